//! Space reserved for each client's delayed writes, so that a write-back does not find the store full.
//!
//! Both sides count what has been granted and spent since the attach. Those sums only rise, so replies may arrive in
//! any order.

use spritefs_common::ClientId;

use crate::caller::Caller;
use crate::server::Server;

/// A client gets at least this share of a large store, whatever it asked for.
const AMPLE_SHARE: u64 = 1 << 16;

#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    wanted: u64,
    granted: u64,
    /// What the store has set aside now.
    held: u64,
}

impl Server {
    /// Starts the count of a new session. Returns its first grant.
    pub(super) fn open_room(&self, client: ClientId, wanted: u64, held_before_restart: u64) -> u64 {
        let wanted = if wanted == 0 { 0 } else { wanted.max(self.store.capacity() / AMPLE_SHARE) };
        let held = self.with_room(client, |room| room.held).unwrap_or(0);
        let restored = self.store.reserve_again(held_before_restart.saturating_sub(held));
        self.with_room(client, |room| {
            *room = Room { wanted, granted: room.held + restored, held: room.held + restored }
        });
        self.top_up(client);
        self.granted(client)
    }

    pub(super) fn close_room(&self, client: ClientId) {
        self.store.unreserve(self.with_room(client, std::mem::take).map_or(0, |room| room.held));
    }

    pub(crate) fn granted(&self, client: ClientId) -> u64 {
        self.with_room(client, |room| room.granted).unwrap_or(0)
    }

    /// How much of what a write says was reserved for it really is.
    pub(crate) fn credit(&self, client: ClientId, reserved: u64) -> u64 {
        self.with_room(client, |room| room.held.min(reserved)).unwrap_or(0)
    }

    /// A reply to a fenced session never arrives, so the write is spent when it is sent again.
    pub(crate) fn spend(&self, caller: &Caller, reserved: u64) {
        let spent = self.sessions.roll.lock().current(caller).map_or(0, |session| {
            let spent = session.room.held.min(reserved);
            session.room.held -= spent;
            spent
        });
        self.store.unreserve(spent);
    }

    /// Returns whether it granted more.
    pub(crate) fn top_up(&self, client: ClientId) -> bool {
        let Some(room) = self.with_room(client, |room| *room).filter(|room| room.held < room.wanted / 2) else {
            return false;
        };
        let more = self.store.reserve(room.wanted - room.held, room.held);
        let kept = self.with_room(client, |room| {
            (room.held, room.granted) = (room.held + more, room.granted.saturating_add(more));
        });
        self.store.unreserve(if kept.is_some() { 0 } else { more });
        more > 0
    }

    fn with_room<T>(&self, client: ClientId, action: impl FnOnce(&mut Room) -> T) -> Option<T> {
        self.sessions.roll.lock().sessions.get_mut(&client).map(|session| action(&mut session.room))
    }
}
