//! Keeping each client's reservation of space filled from the store's free space, and spending it on write-backs.

use spritefs_common::ClientId;

use super::call::{Call, Txn};
use super::context::Context;

/// A client gets at least this share of a large store, whatever it asked for.
const AMPLE_SHARE: u64 = 1 << 16;

/// Starts the count of a new session. Returns its first grant.
pub fn open(context: &Context, client: ClientId, wanted: u64, held_before_restart: u64) -> u64 {
    let wanted = if wanted == 0 { 0 } else { wanted.max(context.store.space().capacity() / AMPLE_SHARE) };
    let restored = held_before_restart.saturating_sub(held(context, client));
    let restored = context.store.space().promise_again(restored);
    context.sessions.with(client, |session| session.reservation.restart(wanted, restored));
    top_up(context, client);
    granted(context, client)
}

pub fn close(context: &Context, client: ClientId) {
    let held = context.sessions.with(client, |session| std::mem::take(&mut session.reservation).held());
    context.store.space().release(held.unwrap_or(0));
}

pub fn granted(context: &Context, client: ClientId) -> u64 {
    context.sessions.with(client, |session| session.reservation.granted()).unwrap_or(0)
}

/// Lets the transaction use what the client says was reserved for it, as far as that is true.
pub fn apply_credit(txn: &mut Txn, reserved: u64) {
    txn.store.spend(held(txn.context, txn.caller.client).min(reserved));
}

/// A reply to a session that has ended never arrives, so the write is spent when it is sent again.
pub fn spend(call: &Call, reserved: u64) {
    let spent =
        call.context.sessions.with_current(call.caller.attachment.token, |session| session.reservation.spend(reserved));
    if let Ok(spent @ 1..) = spent {
        call.context.store.space().release(spent);
    }
}

/// Returns whether it granted more.
pub fn top_up(context: &Context, client: ClientId) -> bool {
    let reservation = context.sessions.with(client, |session| session.reservation).unwrap_or_default();
    let Some(shortfall) = reservation.shortfall() else { return false };
    let more = context.store.space().promise(shortfall, reservation.held());
    if context.sessions.with(client, |session| session.reservation.add(more)).is_none() {
        context.store.space().release(more);
    }
    more > 0
}

fn held(context: &Context, client: ClientId) -> u64 {
    context.sessions.with(client, |session| session.reservation.held()).unwrap_or(0)
}
