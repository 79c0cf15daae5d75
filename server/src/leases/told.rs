//! Which entries the waiting changes have told each holder of a watch about. A watch outlasts its callback, so this is
//! what lets a change go on.

use std::collections::BTreeSet;

use bytes::Bytes;
use spritefs_common::{ClientId, FileId};

/// One change, from its first callback to its end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Teller(u64);

#[derive(Default)]
pub struct Told {
    entries: BTreeSet<(FileId, ClientId, Bytes, Teller)>,
    tellers: u64,
}

impl Told {
    pub fn begin(&mut self) -> Teller {
        self.tellers += 1;
        Teller(self.tellers)
    }

    /// Before the callback is sent, so that [`Told::outdate`] covers one that is on its way too.
    pub fn add(&mut self, teller: Teller, directory: FileId, holder: ClientId, names: &[Bytes]) {
        self.entries.extend(names.iter().map(|name| (directory, holder, name.clone(), teller)));
    }

    pub fn has(&self, teller: Teller, directory: FileId, holder: ClientId, name: &Bytes) -> bool {
        self.entries.contains(&(directory, holder, name.clone(), teller))
    }

    /// The holder has renamed something that its kernel caches to this name, so all must tell it again.
    pub fn outdate(&mut self, directory: FileId, holder: ClientId, name: &Bytes) {
        self.entries.retain(|told| (told.0, told.1, &told.2) != (directory, holder, name));
    }

    pub fn end(&mut self, teller: Teller) {
        self.entries.retain(|told| told.3 != teller);
    }
}
