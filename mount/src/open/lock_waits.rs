//! Which owners on this mount are waiting for which locks, so that a deadlock among them can be refused.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use spritefs_proto::Lock;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::tree::Located;

/// A lock that a process asks for through one of its open files.
#[derive(Clone, Copy)]
pub struct Locking {
    pub handle: u64,
    pub owner: u64,
    pub process: u32,
    pub lock: Lock,
}

/// What the owners on this mount are waiting for, by their threads and handles.
#[derive(Default)]
pub struct LockWaits {
    waits: Mutex<BTreeMap<(u32, u64), (Located, Locking)>>,
    added: Notify,
}

pub struct Waiting<'a>(&'a LockWaits, (u32, u64));

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waits.lock().remove(&self.1);
    }
}

fn in_way(file: &Located, wanted: &Locking) -> Vec<u64> {
    file.client.locks().owners_in_way(file.file, wanted.owner, wanted.lock)
}

impl LockWaits {
    /// Ends when another wait begins.
    pub fn next_wait(&self) -> Notified<'_> {
        self.added.notified()
    }

    /// The owner, and those that are waiting for it, themselves or through others.
    pub fn held_up_by(&self, owner: u64) -> BTreeSet<u64> {
        let (waits, mut owners) = (self.waits.lock(), BTreeSet::from([owner]));
        while let Some((_, wanted)) = waits.values().find(|(file, wanted)| {
            !owners.contains(&wanted.owner) && in_way(file, wanted).iter().any(|holder| owners.contains(holder))
        }) {
            owners.insert(wanted.owner);
        }
        owners
    }

    /// `None` if those in the way are waiting for this owner, themselves or through others.
    pub fn begin(&self, thread: u32, file: &Located, locking: Locking) -> Option<Waiting<'_>> {
        let (mut waits, mut seen, mut next) = (self.waits.lock(), BTreeSet::new(), in_way(file, &locking));
        while let Some(owner) = next.pop() {
            if owner == locking.owner {
                return None;
            } else if seen.insert(owner) {
                let theirs = waits.values().filter(|(_, wanted)| wanted.owner == owner);
                next.extend(theirs.flat_map(|(file, wanted)| in_way(file, wanted)));
            }
        }
        waits.insert((thread, locking.handle), (file.clone(), locking));
        self.added.notify_waiters();
        Some(Waiting(self, (thread, locking.handle)))
    }
}
