//! Sending dirty data and queued changes to the server, in the order that they depend on each other.
//!
//! The `send` functions fail with [`ErrorKind::Lapsed`] if they meet anything late, so a caller may hold a file's
//! `operation` lock. The `flush` functions wait for late work to be settled instead, so their callers may hold none.

use futures::FutureExt;
use futures::future::BoxFuture;
use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::SyncRequest;

use super::batches::Shipment;
use super::context::Context;
use super::upload::{Flush, upload};
use crate::cache::changes;
use crate::counts::Cause;
use crate::data::{Selection, Victims};
use crate::link::CallKind;

/// This is boxed, because a batch and a file that goes by itself can each need the other first.
pub(super) fn send<'a>(cx: &'a Context, flush: Flush<'a>) -> BoxFuture<'a, Result<()>> {
    send_file(cx, flush, None).boxed()
}

/// Sends late data too, if the server has confirmed since lapse number `lapses` that this client is the last writer.
pub(super) async fn send_as_last_writer(cx: &Context, flush: Flush<'_>, lapses: u64) -> Result<()> {
    send_file(cx, flush, Some(lapses)).await
}

async fn send_file(cx: &Context, flush: Flush<'_>, confirmed_at: Option<u64>) -> Result<()> {
    let locks = cx.cache().locks(flush.file);
    loop {
        let sending = locks.sending.lock().await;
        let Some(change) = cx.cache().queue.last_preceding_data(flush.file) else {
            return upload(cx, flush, confirmed_at).await;
        };
        drop(sending);
        if confirmed_at.is_none() {
            return send_together(cx, change, &[flush], flush.call_kind()).await;
        }
        send_queue_for_callback(cx, Some(change)).await?;
    }
}

/// Sends the queue up to change number `through`, and the flushes with whatever must precede them, in batches.
async fn send_together(cx: &Context, through: u64, flushes: &[Flush<'_>], kind: CallKind) -> Result<()> {
    let mut shipment = Shipment::new(cx, through, flushes, kind);
    while let Some(separate) = shipment.advance().await? {
        send(cx, separate).await?;
    }
    Ok(())
}

/// Sends the queue up to change number `through`, and the flushes. They share batches wherever that saves calls.
pub(super) async fn send_many(cx: &Context, through: u64, flushes: &[Flush<'_>]) -> Result<()> {
    if cx.cache().queue.has_any_through(through) || (cx.config.leases() && flushes.len() > 1) {
        return send_together(cx, through, flushes, flushes.first().map_or(CallKind::Background, Flush::call_kind))
            .await;
    }
    for flush in flushes {
        send(cx, *flush).await?;
    }
    Ok(())
}

pub(super) async fn send_victims(cx: &Context, Victims(victims): &Victims) -> Result<()> {
    let flush = |(file, blocks)| Flush { file, selection: Selection::Blocks(blocks), cause: Cause::Eviction };
    send_many(cx, 0, &Vec::from_iter(victims.iter().map(|(file, blocks)| flush((*file, &blocks[..]))))).await
}

/// Sends the whole queue, with the times that it lacks of these directories.
pub(super) async fn send_queue(cx: &Context, directories: &[FileId]) -> Result<()> {
    queue_times(cx, directories).await?;
    send_together(cx, u64::MAX, &[], CallKind::Waited).await
}

/// Sends the changes that must reach the server before the file's data can be read or written there.
pub(super) async fn send_what_precedes_data(cx: &Context, file: FileId) -> Result<()> {
    let Some(change) = cx.cache().queue.last_preceding_data(file) else { return Ok(()) };
    send_together(cx, change, &[], CallKind::Waited).await
}

/// Returns once the server has the queue up to this change.
pub(super) async fn send_queue_for_callback(cx: &Context, number: Option<u64>) -> Result<()> {
    await_late_change(cx, number).await?;
    send_together(cx, number.unwrap_or(0), &[], CallKind::Waited).await
}

/// If this change is late, waits for the work on late changes to get past it.
pub(super) async fn await_late_change(cx: &Context, number: Option<u64>) -> Result<()> {
    let Some(number) = number else { return Ok(()) };
    cx.link.wait_for(cx.link.deadline(), |state| !state.is_late_change(number)).await.map(drop)
}

/// Tries `send` again whenever late data has stopped it, once that is settled.
pub(super) async fn until_settled<F: Future<Output = Result<()>>>(cx: &Context, send: impl Fn() -> F) -> Result<()> {
    let deadline = cx.link.deadline();
    loop {
        match send().await {
            Err(error) if error.kind() == ErrorKind::Lapsed => cx.link.await_late_data(deadline).await?,
            outcome => return outcome,
        }
    }
}

pub(super) async fn flush_file(cx: &Context, file: FileId, cause: Cause) -> Result<()> {
    until_settled(cx, || send(cx, Flush::all(file, cause))).await
}

pub(super) async fn flush_queue(cx: &Context) -> Result<()> {
    until_settled(cx, || send_queue(cx, &[])).await
}

/// Under leases, all goes at once. What that leaves is tried file by file, so that a file that the server refuses does
/// not hold up the others.
pub(super) async fn flush_many(
    cx: &Context,
    through: u64,
    files: &[FileId],
    selection: Selection<'_>,
    cause: Cause,
) -> Result<()> {
    let flushes = Vec::from_iter(files.iter().map(|file| Flush { file: *file, selection, cause }));
    let mut outcome = Ok(());
    if cx.config.leases() {
        outcome = until_settled(cx, || send_many(cx, through, &flushes)).await;
        if !outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::Unavailable) {
            return outcome;
        }
    }
    for flush in flushes {
        match until_settled(cx, || send(cx, flush)).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            flushed => outcome = outcome.and(flushed),
        }
    }
    outcome
}

/// Writes back all that is dirty or queued.
pub async fn drain(cx: &Context) -> Result<()> {
    let untimed = Vec::from_iter(cx.cache().leases.iter().filter(|(_, held)| held.has_unsent_time).map(|(id, _)| id));
    until_settled(cx, || queue_times(cx, &untimed)).await?;
    let files = cx.cache().dirty_files();
    flush_many(cx, u64::MAX, &files, Selection::All, Cause::Drain).await?;
    cx.link.await_late_data(cx.link.deadline()).await
}

/// Has the server make durable whatever it has acknowledged.
pub async fn sync_unstable(cx: &Context) -> Result<()> {
    if !cx.link.look(|state| state.unstable().is_empty()) {
        cx.link.call(SyncRequest::default(), CallKind::Synced).await?;
    }
    Ok(())
}

/// The last step of any fsync: makes the journal and the server's log durable, and reports any loss.
pub(super) async fn finish_sync(cx: &Context) -> Result<()> {
    cx.sync_journal().await?;
    sync_unstable(cx).await?;
    cx.reports.lock().take_loss()
}

async fn queue_times(cx: &Context, directories: &[FileId]) -> Result<()> {
    for directory in directories {
        while !changes::queue_time(&mut cx.cache(), *directory)? {
            send_together(cx, u64::MAX, &[], CallKind::Waited).await?;
        }
    }
    Ok(())
}
