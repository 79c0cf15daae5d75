//! Who holds a permission lease of which directory.
//!
//! Such a lease covers a contended directory's mode, owner and place, but not its entries. It is never claimed after a
//! restart. One that is listed but not held costs only a callback, so an abandoned transaction does not roll it back.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{ClientId, FileId};

#[derive(Default)]
pub struct PermissionLeases {
    all: BTreeSet<(FileId, ClientId)>,
    by_client: BTreeMap<ClientId, BTreeSet<FileId>>,
}

impl PermissionLeases {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn count(&self, client: ClientId) -> usize {
        self.by_client.get(&client).map_or(0, BTreeSet::len)
    }

    pub fn holders(&self, directory: FileId) -> impl Iterator<Item = ClientId> {
        self.all.range((directory, ClientId(0))..=(directory, ClientId(u64::MAX))).map(|(_, client)| *client)
    }

    pub fn give(&mut self, directory: FileId, client: ClientId) {
        self.all.insert((directory, client));
        self.by_client.entry(client).or_default().insert(directory);
    }

    pub fn end(&mut self, directory: FileId, client: ClientId) {
        self.all.remove(&(directory, client));
        self.by_client.get_mut(&client).into_iter().for_each(|held| _ = held.remove(&directory));
    }

    pub fn end_all_of(&mut self, client: ClientId) {
        self.by_client.remove(&client).into_iter().flatten().for_each(|held| _ = self.all.remove(&(held, client)));
    }
}
