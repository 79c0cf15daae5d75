//! Giving leases back: when the server recalls them, and in bulk when there are too many or they lie idle.

use spritefs_common::limits::{BLOCK_SIZE, MAX_STRETCHES};
use spritefs_common::{ErrorKind, FileId, Result, Time};
use spritefs_proto::{AnswerRequest, ApplyRequest, BORN_VERSION, Callback, Demand, Level, RecallBatch, Report, Return};

use super::context::Context;
use super::upload::Flush;
use super::{lending, unlock, write_back};
use crate::cache::changes::{self, Local};
use crate::cache::{Cache, leasing, validity};
use crate::coherence::{Mark, Validity};
use crate::counts::Cause;
use crate::data::Selection;
use crate::link::{CallKind, SessionState};

const RETURNS_PER_CALL: usize = 16_384;
/// In a batch, a file with more dirty ranges than this keeps its lease, so that the reports fit one message.
const STRETCHES_PER_REPORT: usize = 8;
/// A file that is about to be removed is written back only up to this many dirty blocks. For a larger one it is
/// cheaper to be called back by itself, and to drop its data unsent.
const MAX_DOOMED_BLOCKS: usize = 16;

/// Obeys a demand to share, return or surrender a lease. `lapses` is the count from when the callback came.
pub async fn obey_recall(cx: &Context, callback: &Callback, lapses: u64) -> Result<AnswerRequest> {
    let (file, demand) = (FileId(callback.file), callback.demand());
    // This comes before any lock is taken, since the work on late changes needs them.
    let late = cx.cache().queue.last_relying_on(file, true);
    write_back::await_late_change(cx, late).await?;
    let locks = cx.cache().locks(file);
    let held = (locks.operation.write().await, cx.mark(file, Mark::Leaving));
    send_relying_on(cx, &[file]).await?;
    unlock::publish(cx, file).await?;
    if demand == Demand::Surrender || (demand == Demand::Share && !can_report(&cx.cache(), file)) {
        match write_back::send_as_last_writer(cx, Flush::all(file, Cause::Recall), lapses).await {
            // A reader is called back too, and its late data may no longer be the file's.
            Err(error) if error.kind() == ErrorKind::Lapsed && lapses == cx.lapses() => {}
            written => written?,
        }
    }
    cx.check_journal()?;
    let answer = give_back(&mut cx.cache(), file, demand == Demand::Share, callback.stamp);
    drop(held);
    // Others are about to be told a size, which a power cut must not take back.
    cx.sync_journal().await.map(|()| answer)
}

/// Whether an answer can say which bytes are dirty, so that they need not be sent.
fn can_report(cache: &Cache, file: FileId) -> bool {
    !cache.files.is_late(file) && cache.blocks.table().dirty_stretches(file).len() <= MAX_STRETCHES
}

fn give_back(cache: &mut Cache, file: FileId, shares: bool, stamp: u64) -> AnswerRequest {
    let uses = cache.leases.get(file).map_or(0, |held| held.uses);
    let report = (shares && !cache.files.is_late(file)).then(|| report_dirty_data(cache, file)).flatten();
    let inside = leasing::share_files_in(cache, file);
    let returns = [leasing::give_back(cache, file, shares, stamp)].into_iter().chain(inside).collect();
    AnswerRequest { report, returns, uses, ..AnswerRequest::default() }
}

/// Gives back those of the batch's leases that no program here is using. If it `shares`, it keeps read leases.
pub async fn obey_batch(cx: &Context, batch: &RecallBatch, shares: bool) -> Result<AnswerRequest> {
    if cx.link.look(SessionState::has_late_data) {
        return Ok(AnswerRequest::default());
    }
    let mut files = Vec::from_iter(batch.files.iter().take(RETURNS_PER_CALL).copied().map(FileId));
    let flushes = {
        let cache = cx.cache();
        files.retain(|file| !cache.files.is_open(*file));
        choose_flushes(&cache, &files, batch.bytes, if shares { usize::MAX } else { MAX_DOOMED_BLOCKS })
    };
    write_back::send_many(cx, 0, &flushes).await?;
    let _withdrawn = if shares { Vec::new() } else { lending::withdraw_wholly(cx, &files).await };
    send_relying_on(cx, &files).await?;
    cx.check_journal()?;
    let returns = Vec::from_iter(files.into_iter().filter_map(|file| spare(&mut cx.cache(), file, shares)));
    // Others are about to be told sizes, which a power cut must not take back.
    cx.sync_journal().await.map(|()| AnswerRequest { returns, ..AnswerRequest::default() })
}

/// The files whose dirty data fits in `bytes`, and that have at most `most_blocks` of it each.
fn choose_flushes(cache: &Cache, files: &[FileId], bytes: u64, most_blocks: usize) -> Vec<Flush<'static>> {
    let mut room = (bytes / BLOCK_SIZE) as usize;
    let fits = |file: &&FileId| {
        let blocks = cache.blocks.table().count(**file, Selection::All);
        let fits = (1..=room.min(most_blocks)).contains(&blocks);
        room -= if fits { blocks } else { 0 };
        fits
    };
    files.iter().filter(fits).map(|file| Flush::all(*file, Cause::Recall)).collect()
}

/// Gives the lease back if nothing is in the way. Dirty data can stay only beside a read lease.
fn spare(cache: &mut Cache, file: FileId, shares: bool) -> Option<Return> {
    let report = report_dirty_data(cache, file);
    let may_stay =
        |report: &Report| shares && leasing::has_write_lease(cache, file) && report.dirty.len() <= STRETCHES_PER_REPORT;
    let is_spare =
        leasing::can_spare(cache, file) && !cache.files.is_late(file) && report.as_ref().is_none_or(may_stay);
    is_spare.then(|| Return { report, ..leasing::give_back(cache, file, shares, 0) })
}

fn report_dirty_data(cache: &Cache, file: FileId) -> Option<Report> {
    validity::report(cache, file).map(|report| Report { dirty: cache.blocks.table().dirty_stretches(file), ..report })
}

/// This follows a file's last close, or a change that may have taken its last name. The server frees its space only
/// once the lease is back.
pub async fn release_if_nameless(cx: &Context, file: FileId) {
    let released = write_back::until_settled(cx, || async {
        loop {
            let local = {
                let mut cache = cx.cache();
                let held = cache.leases.get(file).filter(|_| !changes::is_in_use(&cache, file));
                match held.map(|held| (held.validity, held.attributes.links)) {
                    Some((Validity::Unknown, _)) => Local::Remote,
                    Some((Validity::Valid, 0)) => changes::release(&mut cache, file)?,
                    _ => return Ok(()),
                }
            };
            match local {
                Local::Done => return cx.append_journal().await,
                Local::Blocked => Box::pin(write_back::send_queue(cx, &[])).await?,
                Local::Remote => return Box::pin(return_leases(cx, &[file], false)).await,
            }
        }
    });
    if let Err(error) = released.await {
        tracing::warn!("{}: cannot give a lease back yet: {error}", cx.config.name);
    }
}

pub async fn return_surplus(cx: &Context) {
    let surplus = leasing::surplus(&mut cx.cache());
    if surplus.is_empty() {
        return;
    }
    cx.streaks.iter().for_each(|streaks| streaks.lock().note_overflow());
    match Box::pin(write_back::until_settled(cx, || return_leases(cx, &surplus, false))).await {
        Ok(()) => cx.borrower.get().into_iter().for_each(|borrower| borrower.shed(&surplus)),
        Err(error) => tracing::warn!("{}: cannot give leases back yet: {error}", cx.config.name),
    }
}

/// Leaves the client only read leases of what it has not changed for some time.
pub async fn share_idle(cx: &Context, now: Time) -> Result<()> {
    let idle = {
        let mut cache = cx.cache();
        let Some(idle) = cache.leases.review(now) else { return Ok(()) };
        Vec::from_iter(idle.into_iter().filter(|file| cache.is_clean(*file) && !cache.files.is_open(*file)))
    };
    write_back::until_settled(cx, || return_leases(cx, &idle, true)).await
}

/// This follows the late changes. The server has kept their directories for them, or leased what they made.
pub async fn return_relied_on(cx: &Context) -> Result<()> {
    let files = Vec::from_iter(cx.cache().queue.relied_on().iter().copied());
    for files in files.chunks(RETURNS_PER_CALL) {
        let given = |&file: &FileId| {
            let cache = cx.cache();
            let clean_version =
                if cache.is_clean(file) { cache.files.known_version(file).max(BORN_VERSION) } else { 0 };
            Return { file: file.0, stamp: u64::MAX, keeps: Level::None.into(), clean_version, ..Return::default() }
        };
        send_returns(cx, files.iter().map(given).collect(), CallKind::Late).await?;
    }
    let mut cache = cx.cache();
    // A prefetch may have been granted one of these meanwhile, which the server has now ended too.
    for file in files {
        match cache.leases.get(file).is_some_and(|held| held.level >= Level::Read) {
            true => cache.leases.lower(file, Level::None),
            false => cache.leases.floors.raise(file),
        }
    }
    cache.queue.forget_relied_on();
    Ok(())
}

/// The leases that have come into use meanwhile stay.
async fn return_leases(cx: &Context, files: &[FileId], keeps_reading: bool) -> Result<()> {
    let _withdrawn = lending::withdraw(cx, if keeps_reading { &[] } else { files }, &[]).await;
    send_relying_on(cx, files).await?;
    for files in files.chunks(RETURNS_PER_CALL) {
        let returns = {
            let mut cache = cx.cache();
            let is_spare =
                |file: &FileId| leasing::can_spare(&cache, *file) && (!keeps_reading || cache.is_clean(*file));
            let spare = Vec::from_iter(files.iter().copied().filter(is_spare));
            spare.into_iter().map(|file| leasing::give_back(&mut cache, file, keeps_reading, 0)).collect()
        };
        send_returns(cx, returns, CallKind::Background).await?;
    }
    Ok(())
}

/// Sends the queue, if any of it relies on these files' leases.
async fn send_relying_on(cx: &Context, files: &[FileId]) -> Result<()> {
    let is_due = files.iter().any(|file| leasing::is_relied_on(&cx.cache(), *file));
    if is_due { write_back::send_queue(cx, files).await } else { Ok(()) }
}

async fn send_returns(cx: &Context, returns: Vec<Return>, kind: CallKind) -> Result<()> {
    if !returns.is_empty() {
        cx.link.call(ApplyRequest { returns, ..ApplyRequest::default() }, kind).await?;
        cx.sweep();
    }
    Ok(())
}
