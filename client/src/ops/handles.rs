//! Keeping an open file usable across recalls and lapses, and closing it.

use parking_lot::MutexGuard;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::CloseRequest;
use tokio::time::Instant;

use super::backoff::Backoff;
use super::context::Context;
use super::lending::{Lender, Stall};
use super::open::{self, Purpose};
use super::{returns, unlock, write_back};
use crate::cache::{Cache, contents, leasing, validity};
use crate::config::Policy;
use crate::counts::Cause;
use crate::handle::Handle;
use crate::link::{CallKind, SessionState};

/// The one retry loop of operations on an open file. An attempt fails with [`ErrorKind::Lapsed`] if the lease has
/// lapsed meanwhile, or if late data is in its way.
pub(super) struct Retry<'a> {
    cx: &'a Context,
    handle: &'a Handle,
    write: bool,
    deadline: Instant,
    backoff: Backoff,
}

impl<'a> Retry<'a> {
    pub fn new(cx: &'a Context, handle: &'a Handle, write: bool) -> Retry<'a> {
        Retry { cx, handle, write, deadline: cx.link.deadline(), backoff: Backoff::default() }
    }

    /// Makes the handle usable, and then polls `attempt`. Returns nothing if there is to be another try.
    pub async fn once<T>(&mut self, attempt: impl Future<Output = Result<T>>) -> Result<Option<T>> {
        self.backoff.pause().await;
        make_usable(self.cx, self.handle, self.write, self.deadline).await?;
        match attempt.await {
            Err(error) if error.kind() != ErrorKind::Lapsed => Err(error),
            Err(_) if Instant::now() >= self.deadline => Err(self.cx.link.look(SessionState::why_unavailable)),
            Err(_) => self.cx.link.await_late_data(self.deadline).await.map(|()| None),
            Ok(outcome) => Ok(Some(outcome)),
        }
    }

    /// For an operation that starts over at each try.
    pub async fn run<T, F: Future<Output = Result<T>>>(mut self, attempt: impl Fn() -> F) -> Result<T> {
        loop {
            if let Some(outcome) = self.once(attempt()).await? {
                return Ok(outcome);
            }
        }
    }
}

/// The cache, if the handle may still use it.
pub(super) fn cache_for<'a>(cx: &'a Context, handle: &Handle, write: bool) -> Result<MutexGuard<'a, Cache>> {
    let cache = cx.cache();
    let file = cache.files.get(handle.file()).filter(|file| !file.advisory.has_lost_any());
    let is_usable =
        cx.link.look(SessionState::has_lease) && file.is_some_and(|file| file.is_usable(handle.number(), write));
    if is_usable { Ok(cache) } else { Err(Error::lapsed()) }
}

/// Waits until the client has its lease from the server, and either a lease of the file or a handle that the server
/// knows. The caller holds no lock of the file.
async fn make_usable(cx: &Context, handle: &Handle, write: bool, deadline: Instant) -> Result<()> {
    let (file, is_leasing, mut backoff) = (handle.file(), cx.config.leases(), Backoff::default());
    let is_usable = |cache: &mut Cache| cache.files.entry(file).is_usable(handle.number(), write);
    loop {
        cx.link.wait_for(deadline, SessionState::has_lease).await?;
        let (may_use, is_cached) = {
            let mut cache = cx.cache();
            if cache.files.entry(file).advisory.has_lost_any() {
                let lost = "a lock on this file lapsed while the client was away; unlock or close it";
                return Err(Error::new(ErrorKind::Conflict, lost));
            }
            let may_use = is_usable(&mut cache) || (is_leasing && leasing::use_for_contents(&mut cache, file, write));
            (may_use, cache.size(file).is_some())
        };
        let wants_lease = may_use && !is_cached && is_leasing && handle.count_uncached_call();
        if may_use && !wants_lease {
            return Ok(());
        } else if Instant::now() >= deadline {
            return Err(cx.link.look(SessionState::why_unavailable));
        }
        let _stall = Stall::begin(cx, file);
        if cx.cache().files.is_late(file) {
            cx.link.await_late_data(deadline).await?;
            continue;
        }
        backoff.pause().await;
        let _alone = handle.lock_for_reopening().await;
        if wants_lease || !is_usable(&mut cx.cache()) {
            // A lease for reading is shared, so a handle that may write asks for no more than it needs.
            reopen(cx, handle, write || (handle.may_write() && (wants_lease || !is_leasing)), false).await?;
        }
    }
}

/// Asks the server whether a file that could not be cached now can. Either way, a callback precedes the next open for
/// writing.
pub async fn try_caching(cx: &Context, handle: &Handle) -> Result<()> {
    let (_stall, _alone) = (Stall::begin(cx, handle.file()), handle.lock_for_reopening().await);
    let is_due = cx.policy() != Policy::NoCache && Lender(cx).contents(handle.file()).is_none();
    if is_due { reopen(cx, handle, false, true).await } else { Ok(()) }
}

/// The caller holds the handle's lock for reopening.
async fn reopen(cx: &Context, handle: &Handle, write: bool, insists: bool) -> Result<()> {
    let fresh = Box::pin(open::by_number(cx, handle.file(), write, Purpose { reopens: true, insists })).await?;
    handle.swap_numbers(&fresh);
    release(cx, fresh).await
}

/// Does what a close owes its caller, who cannot wait for the handle's end: the policy's write-back, and the news of a
/// conflict.
pub async fn before_close(cx: &Context, handle: &Handle) -> Result<()> {
    write_on_close(cx, handle).await.and_then(|()| check_conflict(cx, handle))
}

/// The handle is closed even if this fails. Data that could not be written stays dirty.
pub async fn close(cx: &Context, handle: Handle) -> Result<()> {
    let (file, written) = (handle.file(), write_on_close(cx, &handle).await);
    let outcome = written.and(unlock::release_all(cx, &handle).await);
    let conflict = check_conflict(cx, &handle);
    cx.prefetcher.iter().for_each(|prefetcher| prefetcher.tell(|planner| planner.closed(file)));
    release(cx, handle).await?;
    if cx.config.leases() {
        returns::release_if_nameless(cx, file).await;
        cx.sweep();
    }
    outcome.and(conflict)
}

/// Ends a handle, and tells the server if that knows it.
pub(super) async fn release(cx: &Context, handle: Handle) -> Result<()> {
    let (file, number) = (handle.file(), handle.number());
    drop(handle);
    let Some(clean_version) = validity::close_handle(&mut cx.cache(), file, number) else { return Ok(()) };
    let request = CloseRequest { call: None, file: file.0, handle: number, clean_version };
    cx.discard(FileId(cx.link.call(request, CallKind::Waited).await?.destroyed)).await;
    Ok(())
}

async fn write_on_close(cx: &Context, handle: &Handle) -> Result<()> {
    if !handle.may_write() {
        return Ok(());
    }
    contents::note_closed(&mut cx.cache(), handle.file());
    let is_due = cx.policy() == Policy::WriteOnClose && !cx.cache().files.is_late(handle.file());
    if is_due { write_back::flush_file(cx, handle.file(), Cause::Close).await } else { Ok(()) }
}

fn check_conflict(cx: &Context, handle: &Handle) -> Result<()> {
    if handle.may_write() {
        cx.reports.lock().check_conflict(handle.file(), handle.id(), handle.errors())
    } else {
        Ok(())
    }
}
