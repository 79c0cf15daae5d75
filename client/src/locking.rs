//! Taking advisory locks. Under a lease that covers them they cost no call, and the server is told when it ends.

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{FileLock, Lock, LockRequest};
use tokio::time::{Instant, timeout, timeout_at};

use crate::advisory::{Advisory, Taken};
use crate::link::Manner;
use crate::{Client, Handle};

/// What stopped a try at a lock.
enum Hindrance {
    Here(Lock),
    There(Lock),
    /// Other clients' leases must be recalled before anything is known.
    Leases,
}

fn check(lock: &Lock) -> Result<()> {
    if lock.range().is_empty() { Err(Error::invalid("a lock must cover at least one byte")) } else { Ok(()) }
}

fn test(handle: &Handle, lock: Lock, waits: bool) -> LockRequest {
    LockRequest { file: handle.file().0, test: Some(lock), waits, ..LockRequest::default() }
}

impl Client {
    /// Returns a lock that is in the way, or `None` once this one is taken. If it `waits`, it gives up as a call does.
    /// The lock ends with [`Client::unlock`], or when the handle is closed.
    pub async fn lock(&self, handle: &Handle, owner: u64, lock: Lock, waits: bool) -> Result<Option<Lock>> {
        check(&lock)?;
        let (deadline, write) = (self.link.deadline(), lock.exclusive && handle.may_write());
        loop {
            let unlocked = handle.locks.unlocked.notified();
            let hindrance = self
                .persist(handle, write, || self.try_lock(handle, Taken { owner, handle: handle.id(), lock }))
                .await?;
            let conflict = match hindrance {
                None => return Ok(None),
                Some(Hindrance::Here(conflict) | Hindrance::There(conflict)) if !waits => Some(conflict),
                Some(Hindrance::Here(conflict)) => timeout_at(deadline, unlocked).await.err().map(|_| conflict),
                Some(Hindrance::There(_) | Hindrance::Leases) => self.test_at_server(handle, lock, waits).await?,
            };
            if Instant::now() >= deadline {
                return Err(Error::unavailable("the lock is still held by another; try again"));
            } else if conflict.is_some() && !waits {
                return Ok(conflict);
            }
        }
    }

    /// Returns when the lock may have become free, or after some seconds. It takes nothing. `holding` cannot end
    /// before this wait does, and the result says whether other clients' waits for those make a deadlock.
    pub async fn await_lock(
        &self,
        handle: &Handle,
        owner: u64,
        lock: Lock,
        mut holding: Vec<FileLock>,
    ) -> Result<bool> {
        let unlocked = handle.locks.unlocked.notified();
        if self.cache().advisory(handle.file()).conflict(owner, &lock).is_none() {
            holding.truncate(MAX_STRETCHES);
            let request = LockRequest { holding, ..test(handle, lock, true) };
            return Ok(self.persist(handle, false, || self.link.call(request.clone(), Manner::Waited)).await?.deadlock);
        }
        let _ = timeout(self.link.look(|state| state.term) / 2, unlocked).await;
        Ok(false)
    }

    pub fn locks_of(&self, file: FileId, owner: u64) -> Vec<FileLock> {
        self.cache().advisory(file).locks_of(owner).map(|lock| FileLock { file: file.0, lock: Some(lock) }).collect()
    }

    /// The owners on this client whose locks are in the way of this one.
    pub fn owners_in_way(&self, file: FileId, owner: u64, lock: Lock) -> Vec<u64> {
        self.cache().advisory(file).in_way(owner, &lock).map(|taken| taken.owner).collect()
    }

    pub fn holds_locks(&self, handle: &Handle, owner: u64) -> bool {
        self.cache().advisory(handle.file()).has_any_by(owner)
    }

    /// A lock that would be in the way of this one.
    pub async fn test_lock(&self, handle: &Handle, owner: u64, lock: Lock) -> Result<Option<Lock>> {
        check(&lock)?;
        let here = self.persist(handle, false, || async {
            let mut cache = self.cache_for(handle, false)?;
            Ok((cache.advisory(handle.file()).conflict(owner, &lock), cache.covers_lock(handle.file(), &lock)))
        });
        match here.await? {
            (None, false) => self.test_at_server(handle, lock, false).await,
            (conflict, _) => Ok(conflict),
        }
    }

    /// Ends the owner's locks of this kind on these bytes.
    pub async fn unlock(&self, handle: &Handle, owner: u64, lock: Lock) -> Result<()> {
        self.let_go(handle, |advisory| advisory.release(owner, &lock)).await
    }

    /// Ends those that were taken through this handle.
    pub async fn unlock_all(&self, handle: &Handle) -> Result<()> {
        let has_any = self.cache().advisory(handle.file()).has_any_of(handle.id());
        if has_any { self.let_go(handle, |advisory| advisory.close(handle.id())).await } else { Ok(()) }
    }

    async fn let_go(&self, handle: &Handle, change: impl FnOnce(&mut Advisory)) -> Result<()> {
        let (file, _still) = (handle.file(), handle.locks.advisory.lock().await);
        let is_published = {
            let mut cache = self.cache();
            let mut after = cache.advisory(file).clone();
            change(&mut after);
            *cache.advisory(file) = within_limit(after)?;
            cache.advisory(file).is_published
        };
        handle.locks.unlocked.notify_waiters();
        if is_published { self.tell_of_locks(file).await } else { Ok(()) }
    }

    /// Before the lease that covers them ends.
    pub(crate) async fn publish_locks(&self, file: FileId) -> Result<()> {
        let locks = self.cache().locks(file);
        let _still = locks.advisory.lock().await;
        let is_due = {
            let mut cache = self.cache();
            !cache.advisory(file).is_empty() && !cache.advisory(file).is_published
        };
        if is_due { self.tell_of_locks(file).await } else { Ok(()) }
    }

    /// For locks that cannot conflict. The caller holds the file's `advisory` lock.
    async fn tell_of_locks(&self, file: FileId) -> Result<()> {
        let locks = self.cache().advisory(file).publish();
        let is_empty = locks.is_empty();
        match self.link.call(LockRequest { file: file.0, locks, ..LockRequest::default() }, Manner::Waited).await {
            // They have ended with the lease.
            Err(error) if error.kind() == ErrorKind::Lapsed => Ok(()),
            told => told.map(|_| self.cache().advisory(file).is_published &= !is_empty),
        }
    }

    async fn try_lock(&self, handle: &Handle, wanted: Taken) -> Result<Option<Hindrance>> {
        let (file, _still) = (handle.file(), handle.locks.advisory.lock().await);
        let (mut after, lapses) = {
            let mut cache = self.cache_for(handle, false)?;
            let mut after = cache.advisory(file).clone();
            if let Some(conflict) = after.conflict(wanted.owner, &wanted.lock) {
                return Ok(Some(Hindrance::Here(conflict)));
            }
            after.take(wanted);
            let after = within_limit(after)?;
            if !after.is_published && cache.covers_lock(file, &wanted.lock) {
                *cache.advisory(file) = after;
                handle.locks.unlocked.notify_waiters();
                return Ok(None);
            }
            (after, cache.lapses)
        };
        let (ticket, request) =
            (self.link.ticket(), LockRequest { file: file.0, locks: after.publish(), ..LockRequest::default() });
        let (reply, mut cache) = (self.link.call_as(&ticket, request, Manner::Waited).await?, self.cache());
        // A reclaim since the reply has left the new lock out; after a lapse, the server has been told of lost ones.
        if !ticket.is_current() || lapses != cache.lapses {
            cache.advisory(file).is_published = true;
            return Err(Error::lapsed());
        }
        let hindrance = reply.conflict.map(Hindrance::There).or(reply.needs_test.then_some(Hindrance::Leases));
        if hindrance.is_none() {
            *cache.advisory(file) = after;
            handle.locks.unlocked.notify_waiters();
        }
        Ok(hindrance)
    }

    async fn test_at_server(&self, handle: &Handle, lock: Lock, waits: bool) -> Result<Option<Lock>> {
        Ok(self.persist(handle, false, || self.link.call(test(handle, lock, waits), Manner::Waited)).await?.conflict)
    }
}

fn within_limit(advisory: Advisory) -> Result<Advisory> {
    let is_within = advisory.locks().len() <= MAX_STRETCHES;
    is_within
        .then_some(advisory)
        .ok_or_else(|| Error::unavailable(format!("a client can hold {MAX_STRETCHES} locks on a file")))
}
