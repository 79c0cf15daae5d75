//! Who has which file open, and who of them may cache it.
//!
//! A file is here only while it is in use. Its last writer is in its inode, so that this table stays small.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spritefs_common::{ClientId, FileId};
use spritefs_proto::Demand;

/// One consistency action runs for a file at a time. Reads and write-backs do not take the turn, so they can land
/// while its holder waits for a callback.
pub type Turn = Arc<tokio::sync::Mutex<()>>;

#[derive(Default)]
struct Shared {
    turn: Turn,
    /// Requests that hold or wait for the turn.
    pins: usize,
    users: BTreeMap<ClientId, User>,
}

#[derive(Default)]
struct User {
    handles: BTreeSet<u64>,
    write_handles: BTreeSet<u64>,
    caching: bool,
}

/// What must happen before an open can be granted.
#[derive(Debug, PartialEq)]
pub struct Plan {
    pub cacheable: bool,
    pub callbacks: Vec<(ClientId, Demand)>,
}

#[derive(Default)]
pub struct Sharing {
    files: BTreeMap<FileId, Shared>,
    handles: BTreeMap<ClientId, BTreeSet<(FileId, u64)>>,
}

impl Sharing {
    pub fn in_use(&self, file: FileId) -> bool {
        self.files.contains_key(&file)
    }

    pub fn is_writing(&self, file: FileId, client: ClientId) -> bool {
        self.user(file, client).is_some_and(|user| !user.write_handles.is_empty())
    }

    pub fn has_writer(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|shared| shared.users.values().any(|user| !user.write_handles.is_empty()))
    }

    pub fn has_users(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|shared| !shared.users.is_empty())
    }

    /// Of a lease for reading, or for writing.
    pub fn users_in_way(&self, file: FileId, write: bool) -> Vec<ClientId> {
        let users = self.files.get(&file).into_iter().flat_map(|shared| &shared.users);
        users.filter(|(_, user)| write || !user.write_handles.is_empty()).map(|(client, _)| *client).collect()
    }

    pub fn has_open(&self, file: FileId, client: ClientId) -> bool {
        self.user(file, client).is_some()
    }

    pub fn handle_count(&self, client: ClientId) -> usize {
        self.handles.get(&client).map_or(0, BTreeSet::len)
    }

    pub fn pin(&mut self, file: FileId) -> Turn {
        let shared = self.files.entry(file).or_default();
        shared.pins += 1;
        shared.turn.clone()
    }

    pub fn unpin(&mut self, file: FileId) {
        self.change(file, |shared| shared.pins -= 1);
    }

    pub fn plan_open(&self, file: FileId, opener: ClientId, write: bool, last_writer: Option<ClientId>) -> Plan {
        let users = self.files.get(&file).into_iter().flat_map(|shared| &shared.users);
        let others: Vec<_> = users.filter(|(client, _)| **client != opener).collect();
        let writing = write || self.is_writing(file, opener);
        let write_shared = others.iter().any(|(_, other)| writing || !other.write_handles.is_empty());

        let mut callbacks = BTreeMap::new();
        callbacks.extend(last_writer.filter(|writer| *writer != opener).map(|writer| (writer, Demand::WriteBack)));
        let must_stop = others.iter().filter(|(_, other)| write_shared && other.caching);
        callbacks.extend(must_stop.map(|(client, _)| (**client, Demand::StopCaching)));
        Plan { cacheable: !write_shared, callbacks: callbacks.into_iter().collect() }
    }

    pub fn stopped_caching(&mut self, file: FileId, client: ClientId) {
        self.change(file, |shared| shared.users.get_mut(&client).into_iter().for_each(|user| user.caching = false));
    }

    pub fn open(&mut self, file: FileId, client: ClientId, handle: u64, write: bool, caching: bool) {
        let user = self.files.entry(file).or_default().users.entry(client).or_default();
        user.handles.insert(handle);
        user.write_handles.extend(write.then_some(handle));
        // Until a callback confirms it, a client that was caching may still be: this reply could be slow.
        user.caching |= caching;
        self.handles.entry(client).or_default().insert((file, handle));
    }

    pub fn close(&mut self, file: FileId, client: ClientId, handle: u64) {
        self.handles.get_mut(&client).map(|handles| handles.remove(&(file, handle)));
        self.change(file, |shared| {
            let Some(user) = shared.users.get_mut(&client) else { return };
            user.write_handles.remove(&handle);
            if user.handles.remove(&handle) && user.handles.is_empty() {
                shared.users.remove(&client);
            }
        });
    }

    /// Closes the client's handles, but for those in `kept`. Returns their files.
    pub fn close_all(&mut self, client: ClientId, kept: &BTreeSet<(FileId, u64)>) -> BTreeSet<FileId> {
        let handles: Vec<_> =
            self.handles.get(&client).into_iter().flat_map(|held| held.difference(kept)).copied().collect();
        handles.iter().for_each(|(file, handle)| self.close(*file, client, *handle));
        if self.handle_count(client) == 0 {
            self.handles.remove(&client);
        }
        handles.into_iter().map(|(file, _)| file).collect()
    }

    fn user(&self, file: FileId, client: ClientId) -> Option<&User> {
        self.files.get(&file)?.users.get(&client)
    }

    fn change(&mut self, file: FileId, change: impl FnOnce(&mut Shared)) {
        let Some(shared) = self.files.get_mut(&file) else { return };
        change(shared);
        if shared.pins == 0 && shared.users.is_empty() {
            self.files.remove(&file);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: FileId = FileId(9);
    const A: ClientId = ClientId(1);
    const B: ClientId = ClientId(2);

    fn plan(cacheable: bool, callbacks: &[(ClientId, Demand)]) -> Plan {
        Plan { cacheable, callbacks: callbacks.to_vec() }
    }

    #[test]
    fn the_last_writer_is_recalled_by_anyone_but_itself() {
        let sharing = Sharing::default();
        assert_eq!(sharing.plan_open(FILE, B, false, Some(A)), plan(true, &[(A, Demand::WriteBack)]));
        assert_eq!(sharing.plan_open(FILE, A, true, Some(A)), plan(true, &[]));
    }

    #[test]
    fn caching_stops_only_while_someone_writes() {
        let mut sharing = Sharing::default();
        sharing.open(FILE, A, 1, false, true);
        assert_eq!(sharing.plan_open(FILE, B, false, None), plan(true, &[]));
        assert_eq!(sharing.plan_open(FILE, B, true, None), plan(false, &[(A, Demand::StopCaching)]));
        sharing.stopped_caching(FILE, A);
        sharing.open(FILE, B, 1, true, false);
        assert_eq!(sharing.plan_open(FILE, A, false, None), plan(false, &[]));
        sharing.close(FILE, B, 1);
        assert_eq!(sharing.plan_open(FILE, A, false, None), plan(true, &[]));
        sharing.close_all(A, &BTreeSet::new());
        assert!(!sharing.in_use(FILE));
    }
}
