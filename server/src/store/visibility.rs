//! Keeping changes invisible until they are durable: nobody learns of another call's change before that change is
//! durable.
//!
//! So what a crash can undo was seen only by the client that made it, and each client can redo its own changes with no
//! regard to the others'.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use super::log::record::Position;
use super::schema::{Key, Tag};

/// Past this many keys, durable ones are weeded out even while newer ones wait.
const WEED_ABOVE: usize = 16_384;

/// Collects, for one call, how far the log must be durable before the reply may leave.
pub struct Observer {
    client: u64,
    sequence: u64,
    /// The client has the replies to its calls below this, and so will redo them first.
    answered_below: u64,
    awaits: AtomicU64,
    shares: AtomicU64,
    promised: AtomicU64,
}

/// For the store's own work, which tells nobody what it saw.
pub static NOBODY: Observer = Observer::new(0, 0, 0);

impl Observer {
    pub const fn new(client: u64, sequence: u64, answered_below: u64) -> Observer {
        Observer {
            client,
            sequence,
            answered_below,
            awaits: AtomicU64::new(0),
            shares: AtomicU64::new(0),
            promised: AtomicU64::new(0),
        }
    }

    pub fn must_await(&self, position: Position) {
        self.awaits.fetch_max(position, Ordering::Relaxed);
    }

    /// How far the log must be durable before the reply leaves. It may lie past the log's end.
    pub fn awaits(&self) -> Position {
        self.awaits.load(Ordering::Relaxed)
    }

    /// With a bucket, the reply waits until the log is there up to `position`. This is for what other clients rely on.
    pub fn must_share(&self, position: Position) {
        self.shares.fetch_max(position, Ordering::Relaxed);
    }

    /// How far the log must be in the bucket, if there is one. It may lie past the log's end.
    pub fn shares(&self) -> Position {
        self.shares.load(Ordering::Relaxed)
    }

    /// The end of the call's own promised changes, or 0.
    pub fn promised(&self) -> Position {
        self.promised.load(Ordering::Relaxed)
    }
}

struct Author {
    client: u64,
    sequence: u64,
    position: Position,
    /// What its call had seen of other clients' changes, which whoever sees this one learns of too.
    shares: Position,
}

/// Who last changed each inode and directory entry, as far as that may not be durable yet.
#[derive(Default)]
pub struct Unsynced {
    keys: BTreeMap<Key, Author>,
    newest: Position,
    weeded_to: usize,
}

impl Unsynced {
    pub fn note<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>, by: &Observer, position: Position) {
        for key in keys.filter(|key| Tag::Inode.marks(key) || Tag::Entry.marks(key)) {
            self.keys
                .insert(key.into(), Author { client: by.client, sequence: by.sequence, position, shares: by.shares() });
        }
        self.newest = position;
        by.promised.store(position, Ordering::Relaxed);
    }

    pub fn observe(&self, key: &[u8], by: &Observer) {
        let is_own = |author: &Author| {
            author.client == by.client && (author.sequence == by.sequence || author.sequence < by.answered_below)
        };
        if let Some(author) = self.keys.get(key).filter(|author| !is_own(author)) {
            by.must_await(author.position);
            by.must_share(if author.client == by.client { author.shares } else { author.position });
        }
    }

    pub fn forget_up_to(&mut self, durable: Position) {
        if self.newest <= durable || self.keys.len() > WEED_ABOVE + 2 * self.weeded_to {
            self.keys.retain(|_, author| author.position > durable);
            self.weeded_to = self.keys.len();
        }
    }
}
