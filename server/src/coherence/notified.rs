//! Which names the waiting changes have announced to each client that watches their directory.
//!
//! A watch is not taken away by its callback, as a lease is. So this record is what lets the change go on afterwards.

use std::collections::BTreeSet;

use bytes::Bytes;
use spritefs_common::{ClientId, FileId};

/// One change, from its first callback to its end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Notifier(u64);

#[derive(Default)]
pub struct Notified {
    entries: BTreeSet<(FileId, ClientId, Bytes, Notifier)>,
    notifiers: u64,
}

impl Notified {
    pub fn begin(&mut self) -> Notifier {
        self.notifiers += 1;
        Notifier(self.notifiers)
    }

    /// Before the callback is sent, so that [`Notified::outdate`] covers one that is on its way too.
    pub fn add(&mut self, notifier: Notifier, directory: FileId, holder: ClientId, names: &[Bytes]) {
        self.entries.extend(names.iter().map(|name| (directory, holder, name.clone(), notifier)));
    }

    pub fn has(&self, notifier: Notifier, directory: FileId, holder: ClientId, name: &Bytes) -> bool {
        self.entries.contains(&(directory, holder, name.clone(), notifier))
    }

    /// The holder has renamed something that its kernel caches to this name, so all must notify it again.
    pub fn outdate(&mut self, directory: FileId, holder: ClientId, name: &Bytes) {
        self.entries.retain(|entry| (entry.0, entry.1, &entry.2) != (directory, holder, name));
    }

    pub fn end(&mut self, notifier: Notifier) {
        self.entries.retain(|entry| entry.3 != notifier);
    }
}
