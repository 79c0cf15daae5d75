//! Who holds which lease.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{ClientId, FileId};
use spritefs_proto::Level;

/// One client's lease of one file. The default is no lease.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Held {
    pub level: Level,
    /// Nobody else holds the file in any way, so the holder may queue changes to it.
    pub is_sole: bool,
    /// The store lists it too, since the holder's NVRAM may have changes to the directory. It outlasts a lapse.
    pub is_persistent: bool,
    /// It was granted while another client kept dirty data of the file.
    pub is_borrowed: bool,
    /// Orders the grant against recalls and returns, which can overtake it on the network.
    pub stamp: u64,
}

impl Held {
    pub fn is_exclusive(&self) -> bool {
        self.is_sole || self.level == Level::Write
    }
}

#[derive(Default)]
pub struct Leases {
    all: BTreeMap<(FileId, ClientId), Held>,
    by_client: BTreeMap<ClientId, BTreeSet<FileId>>,
    /// So that a walk need not go through all who read a directory.
    exclusive: BTreeMap<FileId, ClientId>,
}

impl Leases {
    pub fn total(&self) -> usize {
        self.all.len()
    }

    pub fn count(&self, client: ClientId) -> usize {
        self.by_client.get(&client).map_or(0, BTreeSet::len)
    }

    pub fn get(&self, file: FileId, client: ClientId) -> Held {
        self.all.get(&(file, client)).copied().unwrap_or_default()
    }

    pub fn holders(&self, file: FileId) -> impl Iterator<Item = (ClientId, Held)> {
        let of_file = self.all.range((file, ClientId(0))..=(file, ClientId(u64::MAX)));
        of_file.map(|((_, client), held)| (*client, *held))
    }

    pub fn readers(&self, file: FileId) -> impl Iterator<Item = (ClientId, Held)> {
        self.holders(file).filter(|(_, held)| held.level >= Level::Read)
    }

    pub fn exclusive_holder(&self, file: FileId) -> Option<ClientId> {
        self.exclusive.get(&file).copied()
    }

    pub fn files_of(&self, client: ClientId) -> impl Iterator<Item = FileId> {
        self.by_client.get(&client).into_iter().flatten().copied()
    }

    /// [`Level::None`] removes it.
    pub(super) fn set(&mut self, file: FileId, client: ClientId, held: Held) {
        if held.is_exclusive() {
            self.exclusive.insert(file, client);
        } else if self.exclusive_holder(file) == Some(client) {
            self.exclusive.remove(&file);
        }
        let files = self.by_client.entry(client).or_default();
        if held.level == Level::None {
            self.all.remove(&(file, client));
            files.remove(&file);
        } else {
            self.all.insert((file, client), held);
            files.insert(file);
        }
        if files.is_empty() {
            self.by_client.remove(&client);
        }
    }
}
