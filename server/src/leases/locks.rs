//! Advisory locks that clients have told the server of. Those that a lease covers stay with their client.
//!
//! A client always sends all its locks on a file, so a call that is made twice does no harm.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{Demand, Level, Lock, LockPurpose, LockReply, LockRequest};
use tokio::time::{Instant, timeout_at};

use super::Leases;
use super::deadlocks::{LockWait, Verdict};
use crate::caller::Caller;
use crate::server::Server;

/// Of one client.
const MOST_LOCKS: usize = 1 << 18;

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

    fn conflict(&self, file: FileId, client: ClientId, wanted: &[Lock]) -> Option<Lock> {
        self.of_others(file, client).find(|theirs| wanted.iter().any(|ours| ours.conflicts_with(theirs))).copied()
    }

    pub(super) fn is_in_way(&self, file: FileId, holder: ClientId, wanted: &Lock) -> bool {
        self.held.get(&(file, holder)).is_some_and(|locks| locks.iter().any(|theirs| wanted.conflicts_with(theirs)))
    }

    pub fn allow(&self, file: FileId, client: ClientId, level: Level) -> bool {
        self.of_others(file, client).all(|theirs| !theirs.exclusive && level < Level::Write)
    }

    pub fn replace(&mut self, file: FileId, client: ClientId, locks: &[Lock]) -> Result<()> {
        let old = self.held.get(&(file, client)).map_or(0, Vec::len);
        let count = self.counts.get(&client).unwrap_or(&0) - old + locks.len();
        if locks.len() > MAX_STRETCHES || count > MOST_LOCKS {
            let limits = format!("a client can hold {MAX_STRETCHES} locks on a file, and {MOST_LOCKS} in all");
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
}

impl Leases {
    /// Fails if the file is a program that runs on another client.
    pub fn check_not_running(&self, file: FileId, client: ClientId) -> Result<()> {
        match self.locks.of_others(file, client).any(|theirs| theirs.purpose() == LockPurpose::Running) {
            true => Err(Error::new(ErrorKind::Running, "the file is a program that another client is running")),
            false => Ok(()),
        }
    }

    pub(super) fn are_free(&self, file: FileId, client: ClientId, wanted: &[Lock]) -> bool {
        self.locks.conflict(file, client, wanted).is_none() && self.in_way_of_locking(file, client, wanted).is_empty()
    }

    /// Those under which another client may hold a lock that conflicts.
    fn in_way_of_locking(&self, file: FileId, client: ClientId, wanted: &[Lock]) -> Vec<(ClientId, Demand)> {
        let others = self.table.readers(file).filter(|(reader, _)| *reader != client);
        match wanted.iter().map(Lock::level).max() {
            Some(Level::Write) => others.map(|(reader, _)| (reader, Demand::Return)).collect(),
            Some(_) => others
                .filter(|(_, held)| held.level == Level::Write)
                .map(|(writer, _)| (writer, Demand::Share))
                .collect(),
            None => Vec::new(),
        }
    }
}

/// Keeps a wait in the table that deadlocks are found in, until it is dropped.
struct Waiting<'a>(&'a Server, u64);

impl Waiting<'_> {
    fn begin(server: &Server, wait: LockWait) -> Waiting<'_> {
        let Leases { locks, lock_waits, .. } = &mut *server.leases.lock();
        let (number, concerns_others) = lock_waits.begin(wait, locks);
        if concerns_others {
            server.unlocked.notify_waiters();
        }
        Waiting(server, number)
    }

    fn verdict(&self) -> Verdict {
        self.0.leases.lock().lock_waits.verdict(self.1)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.leases.lock().lock_waits.end(self.1);
    }
}

impl Server {
    /// Setting never waits, since the client holds its file's locks still meanwhile, and a recall needs them.
    pub(crate) async fn lock(&self, caller: &Caller, request: LockRequest) -> Result<LockReply> {
        let (deadline, mut waiting) = (Instant::now() + self.config.lease / 2, None);
        loop {
            let unlocked = self.unlocked.notified();
            let reply = self.view(caller, |_| self.try_lock(caller, &request))?;
            let Some(wanted) = request.test.filter(|_| reply.conflict.is_some() && request.waits) else {
                return Ok(reply);
            };
            if waiting.is_none() && !request.holding.is_empty() {
                let (file, holding) = (FileId(request.file), request.holding.clone());
                waiting = Some(Waiting::begin(self, LockWait { client: caller.client, file, wanted, holding }));
            }
            match waiting.as_ref().map(Waiting::verdict) {
                Some(Verdict::Deadlocked) => return Ok(LockReply { deadlock: true, ..reply }),
                Some(Verdict::MustAskAgain) => return Ok(reply),
                _ if timeout_at(deadline, unlocked).await.is_err() => return Ok(reply),
                _ => {}
            }
        }
    }

    fn try_lock(&self, caller: &Caller, request: &LockRequest) -> Result<LockReply> {
        self.sessions.check_current(caller)?;
        let (file, client, mut leases) = (FileId(request.file), caller.client, self.leases.lock());
        let wanted = request.test.as_ref().map_or(&request.locks[..], std::slice::from_ref);
        if wanted.len().max(request.holding.len()) > MAX_STRETCHES {
            return Err(Error::invalid(format!("a client can hold {MAX_STRETCHES} locks on a file")));
        } else if !wanted.is_empty() && !self.may_lock(&leases, file, client) {
            return Err(Error::lapsed());
        }
        let (conflict, obstacles) =
            (leases.locks.conflict(file, client, wanted), leases.in_way_of_locking(file, client, wanted));
        let needs_test = conflict.is_none() && !obstacles.is_empty();
        if conflict.is_none() && request.test.is_some() {
            caller.dealings().meet(file, obstacles)?;
        } else if conflict.is_none() && !needs_test {
            leases.locks.replace(file, client, wanted)?;
            self.unlocked.notify_waiters();
        }
        Ok(LockReply { conflict, needs_test, deadlock: false })
    }

    pub(super) fn may_lock(&self, leases: &Leases, file: FileId, client: ClientId) -> bool {
        leases.table.get(file, client).level > Level::None || self.sharing.lock().has_open(file, client)
    }
}
