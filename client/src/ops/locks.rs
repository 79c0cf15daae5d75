//! Taking advisory locks. Under a lease that covers them they cost no call, and the server is told when the lease ends.

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{FileLock, Lock, LockReply, LockRequest};
use tokio::time::{Instant, timeout, timeout_at};

use super::context::Context;
use super::handles::{Retry, cache_for};
use super::unlock;
use crate::cache::leasing;
use crate::coherence::{Advisory, HeldLock};
use crate::handle::Handle;
use crate::link::CallKind;

/// What stopped a try at a lock.
enum Conflict {
    Local(Lock),
    Remote(Lock),
    /// Other clients' leases must be recalled before anything is known.
    Unknown,
}

/// A client's advisory locks. An *owner* is whoever holds some, such as a process. Its locks never conflict with each
/// other.
#[derive(Clone, Copy)]
pub struct Locks<'a>(pub(crate) &'a Context);

impl Locks<'_> {
    /// Returns a lock that is in the way, or `None` once this one is taken. If it `waits`, it gives up as a call does.
    /// The lock ends with [`Locks::unlock`], or when the handle is closed.
    pub async fn lock(self, handle: &Handle, owner: u64, lock: Lock, waits: bool) -> Result<Option<Lock>> {
        check(&lock)?;
        let (deadline, write) = (self.0.link.deadline(), lock.exclusive && handle.may_write());
        let wanted = HeldLock { owner, handle: handle.id(), lock };
        loop {
            let unlocked = handle.locks().unlocked.notified();
            let conflict = match Retry::new(self.0, handle, write).run(|| self.try_lock(handle, wanted)).await? {
                None => return Ok(None),
                Some(Conflict::Local(conflict) | Conflict::Remote(conflict)) if !waits => Some(conflict),
                Some(Conflict::Local(conflict)) => timeout_at(deadline, unlocked).await.err().map(|_| conflict),
                Some(Conflict::Remote(_) | Conflict::Unknown) => {
                    self.ask(handle, lock, waits, Vec::new()).await?.conflict
                }
            };
            if Instant::now() >= deadline {
                return Err(Error::unavailable("the lock is still held by another; try again"));
            } else if conflict.is_some() && !waits {
                return Ok(conflict);
            }
        }
    }

    /// Returns when the lock may have become free, or after some seconds. It takes nothing. The locks in `holding`
    /// cannot end before this wait does, and the result says whether other clients' waits for those make a deadlock.
    pub async fn wait(self, handle: &Handle, owner: u64, lock: Lock, mut holding: Vec<FileLock>) -> Result<bool> {
        let unlocked = handle.locks().unlocked.notified();
        if self.look(handle.file(), |advisory| advisory.conflict(owner, &lock)).is_none() {
            holding.truncate(MAX_STRETCHES);
            return Ok(self.ask(handle, lock, true, holding).await?.deadlock);
        }
        let _ = timeout(self.0.link.term() / 2, unlocked).await;
        Ok(false)
    }

    /// Returns a lock that would be in the way of this one.
    pub async fn test(self, handle: &Handle, owner: u64, lock: Lock) -> Result<Option<Lock>> {
        check(&lock)?;
        let locally = || async {
            let (file, mut cache) = (handle.file(), cache_for(self.0, handle, false)?);
            Ok((cache.file(file).advisory.conflict(owner, &lock), leasing::covers_lock(&cache, file, &lock)))
        };
        match Retry::new(self.0, handle, false).run(locally).await? {
            (None, false) => Ok(self.ask(handle, lock, false, Vec::new()).await?.conflict),
            (conflict, _) => Ok(conflict),
        }
    }

    /// Ends the owner's locks of this kind on these bytes.
    pub async fn unlock(self, handle: &Handle, owner: u64, lock: Lock) -> Result<()> {
        unlock::release(self.0, handle, |advisory| advisory.release(owner, &lock)).await
    }

    /// Ends the locks that were taken through this handle.
    pub async fn unlock_all(self, handle: &Handle) -> Result<()> {
        unlock::release_all(self.0, handle).await
    }

    pub fn held_by(self, file: FileId, owner: u64) -> Vec<FileLock> {
        self.look(file, |advisory| {
            advisory.locks_of(owner).map(|lock| FileLock { file: file.0, lock: Some(lock) }).collect()
        })
    }

    /// The owners on this client whose locks are in the way of this one.
    pub fn owners_in_way(self, file: FileId, owner: u64, lock: Lock) -> Vec<u64> {
        self.look(file, |advisory| advisory.in_way(owner, &lock).map(|held| held.owner).collect())
    }

    /// Locks that have lapsed count too.
    pub fn holds_any(self, handle: &Handle, owner: u64) -> bool {
        self.look(handle.file(), |advisory| advisory.has_any_by(owner))
    }

    fn look<T>(self, file: FileId, look: impl FnOnce(&Advisory) -> T) -> T {
        look(&self.0.cache().file(file).advisory)
    }

    async fn try_lock(self, handle: &Handle, wanted: HeldLock) -> Result<Option<Conflict>> {
        let (cx, file, _still) = (self.0, handle.file(), handle.locks().advisory.lock().await);
        let (mut after, lapses) = {
            let mut cache = cache_for(cx, handle, false)?;
            let mut after = cache.file(file).advisory.clone();
            if let Some(conflict) = after.conflict(wanted.owner, &wanted.lock) {
                return Ok(Some(Conflict::Local(conflict)));
            }
            after.take(wanted);
            let after = unlock::within_limit(after)?;
            if !after.is_published() && leasing::covers_lock(&cache, file, &wanted.lock) {
                cache.file(file).advisory = after;
                handle.locks().unlocked.notify_waiters();
                return Ok(None);
            }
            (after, cache.files.lapses())
        };
        let (ticket, request) =
            (cx.link.ticket(), LockRequest { file: file.0, locks: after.publish(), ..Default::default() });
        let (reply, mut cache) = (cx.link.call_as(&ticket, request, CallKind::Waited).await?, cx.cache());
        // A reclaim since the reply has left the new lock out. After a lapse, the server has been told of lost ones.
        if !ticket.is_current() || lapses != cache.files.lapses() {
            cache.file(file).advisory.publish();
            return Err(Error::lapsed());
        }
        let conflict = reply.conflict.map(Conflict::Remote).or(reply.needs_test.then_some(Conflict::Unknown));
        if conflict.is_none() {
            cache.file(file).advisory = after;
            handle.locks().unlocked.notify_waiters();
        }
        Ok(conflict)
    }

    /// Has the server test the lock, without taking it.
    async fn ask(self, handle: &Handle, lock: Lock, waits: bool, holding: Vec<FileLock>) -> Result<LockReply> {
        let request = LockRequest { file: handle.file().0, test: Some(lock), waits, holding, ..LockRequest::default() };
        Retry::new(self.0, handle, false).run(|| self.0.link.call(request.clone(), CallKind::Waited)).await
    }
}

fn check(lock: &Lock) -> Result<()> {
    if lock.range().is_empty() { Err(Error::invalid("a lock must cover at least one byte")) } else { Ok(()) }
}
