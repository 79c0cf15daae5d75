//! Who holds which lease, and which files calls are waiting for.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{ClientId, FileId};
use spritefs_proto::Level;

#[derive(Clone, Copy, Default)]
pub struct Holding {
    pub level: Level,
    pub is_sole: bool,
    /// The store lists it too, since the holder's NVRAM may have changes to the directory. It outlasts a lapse.
    pub is_marked: bool,
    pub stamp: u64,
}

impl Holding {
    pub fn is_exclusive(&self) -> bool {
        self.is_sole || self.level == Level::Write
    }
}

/// What a call needs of a file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Look,
    Change,
}

#[derive(Default)]
pub struct Table {
    holdings: BTreeMap<(FileId, ClientId), Holding>,
    by_client: BTreeMap<ClientId, BTreeSet<FileId>>,
    /// So that a walk need not go through all who read a directory.
    exclusive: BTreeMap<FileId, ClientId>,
    /// How many calls are waiting.
    wanted: BTreeMap<(FileId, Need), usize>,
}

impl Table {
    pub fn total(&self) -> usize {
        self.holdings.len()
    }

    pub fn count(&self, client: ClientId) -> usize {
        self.by_client.get(&client).map_or(0, BTreeSet::len)
    }

    pub fn get(&self, file: FileId, client: ClientId) -> Holding {
        self.holdings.get(&(file, client)).copied().unwrap_or_default()
    }

    pub fn holders(&self, file: FileId) -> impl Iterator<Item = (ClientId, Holding)> {
        let all = self.holdings.range((file, ClientId(0))..=(file, ClientId(u64::MAX)));
        all.map(|((_, client), holding)| (*client, *holding))
    }

    pub fn readers(&self, file: FileId) -> impl Iterator<Item = (ClientId, Holding)> {
        self.holders(file).filter(|(_, holding)| holding.level >= Level::Read)
    }

    pub fn exclusive_holder(&self, file: FileId) -> Option<ClientId> {
        self.exclusive.get(&file).copied()
    }

    pub fn files_of(&self, client: ClientId) -> impl Iterator<Item = FileId> {
        self.by_client.get(&client).into_iter().flatten().copied()
    }

    /// [`Level::None`] removes it.
    pub fn set(&mut self, file: FileId, client: ClientId, holding: Holding) {
        if holding.is_exclusive() {
            self.exclusive.insert(file, client);
        } else if self.exclusive_holder(file) == Some(client) {
            self.exclusive.remove(&file);
        }
        let files = self.by_client.entry(client).or_default();
        if holding.level == Level::None {
            self.holdings.remove(&(file, client));
            files.remove(&file);
        } else {
            self.holdings.insert((file, client), holding);
            files.insert(file);
        }
        if files.is_empty() {
            self.by_client.remove(&client);
        }
    }

    pub fn waiting(&self, file: FileId, need: Need) -> usize {
        self.wanted.get(&(file, need)).copied().unwrap_or(0)
    }

    pub fn begin_wait(&mut self, file: FileId, need: Need) {
        *self.wanted.entry((file, need)).or_default() += 1;
    }

    pub fn end_wait(&mut self, file: FileId, need: Need) {
        match self.waiting(file, need) {
            0 | 1 => self.wanted.remove(&(file, need)),
            more => self.wanted.insert((file, need), more - 1),
        };
    }
}
