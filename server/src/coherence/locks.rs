//! Advisory locks that clients have told the server of. Those that a lease covers stay with their client.
//!
//! A client always sends all its locks on a file, so a call that is made twice does no harm.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{Level, Lock, LockPurpose};

/// Of one client.
const MAX_LOCKS: usize = 1 << 18;

#[derive(Default)]
pub struct Locks {
    held: BTreeMap<(FileId, ClientId), Vec<Lock>>,
    counts: BTreeMap<ClientId, usize>,
}

impl Locks {
    fn of_others(&self, file: FileId, client: ClientId) -> impl Iterator<Item = &Lock> {
        let all = self.held.range((file, ClientId(0))..=(file, ClientId(u64::MAX)));
        all.filter(move |((_, holder), _)| *holder != client).flat_map(|(_, locks)| locks)
    }

    pub fn conflict(&self, file: FileId, client: ClientId, wanted: &[Lock]) -> Option<Lock> {
        self.of_others(file, client).find(|theirs| wanted.iter().any(|ours| ours.conflicts_with(theirs))).copied()
    }

    pub(super) fn is_in_way(&self, file: FileId, holder: ClientId, wanted: &Lock) -> bool {
        self.held.get(&(file, holder)).is_some_and(|locks| locks.iter().any(|theirs| wanted.conflicts_with(theirs)))
    }

    /// Whether the client could take only locks that conflict with nobody's under a lease of this level.
    pub fn allow_lease(&self, file: FileId, client: ClientId, level: Level) -> bool {
        self.of_others(file, client).all(|theirs| !theirs.exclusive && level < Level::Write)
    }

    pub fn replace(&mut self, file: FileId, client: ClientId, locks: &[Lock]) -> Result<()> {
        let old = self.held.get(&(file, client)).map_or(0, Vec::len);
        let count = self.counts.get(&client).unwrap_or(&0) - old + locks.len();
        if locks.len() > MAX_STRETCHES || count > MAX_LOCKS {
            let limits = format!("a client can hold {MAX_STRETCHES} locks on a file, and {MAX_LOCKS} in all");
            return Err(Error::unavailable(limits));
        }
        match locks {
            [] => self.held.remove(&(file, client)),
            _ => self.held.insert((file, client), locks.to_vec()),
        };
        match count {
            0 => self.counts.remove(&client),
            _ => self.counts.insert(client, count),
        };
        Ok(())
    }

    pub fn release_all(&mut self, client: ClientId, kept: &BTreeSet<FileId>) {
        if let Some(count) = self.counts.get_mut(&client) {
            let ended = self.held.extract_if(.., |(file, holder), _| *holder == client && !kept.contains(file));
            *count -= ended.map(|(_, locks)| locks.len()).sum::<usize>();
        }
        self.counts.retain(|_, count| *count > 0);
    }

    /// Fails if the file is a program that runs on another client.
    pub fn check_not_running(&self, file: FileId, client: ClientId) -> Result<()> {
        match self.of_others(file, client).any(|theirs| theirs.purpose() == LockPurpose::Running) {
            true => Err(Error::new(ErrorKind::Running, "the file is a program that another client is running")),
            false => Ok(()),
        }
    }
}
