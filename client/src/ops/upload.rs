//! Sending one file's dirty data in Write calls. The caller holds the file's `sending` lock.
//!
//! A long file goes with several calls under way, so that the link never idles for a round trip. Those calls carry
//! different blocks, so they may land in any order. The last piece follows them all, and so brings the newest time.
//!
//! The journal is synced between taking a batch and sending it. Otherwise a power cut could leave the journal with
//! older bytes than the server has.

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::WriteRequest;
use tokio::time::Instant;

use super::context::Context;
use super::deltas;
use crate::cache::{contents, lapse};
use crate::config::Pipeline;
use crate::counts::Cause;
use crate::data::{Batch, Selection};
use crate::link::{CallKind, Slot};

/// A call is prompt if it is answered within this part of the lease's term.
const PROMPT_SHARE: u32 = 8;

/// Some of a file's dirty data, and why it is to go.
#[derive(Clone, Copy)]
pub struct Flush<'a> {
    pub file: FileId,
    pub selection: Selection<'a>,
    pub cause: Cause,
}

impl Flush<'_> {
    pub fn all(file: FileId, cause: Cause) -> Flush<'static> {
        Flush { file, selection: Selection::All, cause }
    }

    pub fn call_kind(&self) -> CallKind {
        if matches!(self.cause, Cause::Timer | Cause::Drain) { CallKind::Background } else { CallKind::Waited }
    }
}

/// A batch on its way. It becomes dirty again unless it arrives, also if the caller gives up waiting.
pub struct InFlight<'a> {
    cx: &'a Context,
    pub file: FileId,
    batch: Option<Batch>,
    cause: Cause,
}

impl<'a> InFlight<'a> {
    /// May copy the batch into the request, so the cache must not be locked.
    pub fn new(cx: &'a Context, request: &mut WriteRequest, mut batch: Batch, cause: Cause) -> InFlight<'a> {
        request.extents = batch.take_extents();
        InFlight { cx, file: batch.file, batch: Some(batch), cause }
    }

    /// Returns the block at which the next batch starts, if there is one.
    pub fn arrive(mut self) -> Option<u64> {
        let batch = self.batch.take()?;
        contents::batch_arrived(&mut self.cx.cache(), &batch, self.cause);
        batch.next
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        if let Some(batch) = &self.batch {
            self.cx.cache().blocks.batch_failed(batch);
        }
    }
}

/// Fails with [`ErrorKind::Lapsed`] if the data is late, unless the server has confirmed since lapse number
/// `confirmed_at` that this client is the last writer.
pub async fn upload(cx: &Context, flush: Flush<'_>, confirmed_at: Option<u64>) -> Result<()> {
    let send_all = async {
        send_pipelined(cx, flush).await?;
        let mut first = Some(0);
        while let Some(from) = first {
            first = send_next(cx, flush, from, confirmed_at).await?;
        }
        Ok::<(), Error>(())
    };
    match send_all.await {
        Err(error) if matches!(error.kind(), ErrorKind::Stale | ErrorKind::Lapsed) => {
            // Whether the file is gone or somebody else's, only the work on late data may give this up.
            let mut cache = cx.cache();
            lapse::make_late(&mut cache, flush.file);
            if !cache.files.is_late(flush.file) {
                return Ok(());
            }
            cx.link.update(|state| state.set_late_data(true));
            Err(Error::lapsed())
        }
        sent => sent,
    }
}

/// Sends one request, from block `first` on. Returns where the next starts, if there is one.
async fn send_next(cx: &Context, flush: Flush<'_>, first: u64, confirmed_at: Option<u64>) -> Result<Option<u64>> {
    let Flush { file, selection, cause } = flush;
    let (redo, taken, is_late, lapses) = {
        let mut cache = cx.cache();
        let (is_late, lapses) = (cache.files.is_late(file), cache.files.lapses());
        if !cache.has_any(file, selection) {
            return Ok(None);
        } else if is_late && confirmed_at != Some(lapses) {
            return Err(Error::lapsed());
        }
        let redo = lapse::next_redo(&cache, file);
        let taken = redo.is_none().then(|| contents::take_batch(&mut cache, file, selection, first, MAX_TRANSFER));
        (redo, taken.flatten(), is_late, lapses)
    };
    if let Some(request) = redo {
        let ticket = cx.link.ticket();
        cx.sync_journal().await?;
        cx.link.exchange(&ticket, request, CallKind::Late).await?;
        lapse::redo_arrived(&mut cx.cache(), file);
        return cx.sync_journal().await.map(|()| Some(first));
    }
    let Some(taken) = taken else { return Ok(None) };
    let kind = match cause {
        _ if is_late => CallKind::Late,
        Cause::Fsync if taken.1.next.is_none() => CallKind::Synced,
        _ => flush.call_kind(),
    };
    deliver(cx, taken, cause, kind, lapses).await
}

/// Sends all but the last piece of a long selection.
async fn send_pipelined(cx: &Context, flush: Flush<'_>) -> Result<()> {
    let Some(Pipeline { calls, blocks_per_call }) = cx.config.pipeline else { return Ok(()) };
    let blocks = {
        let cache = cx.cache();
        if !contents::is_long(&cache, flush.file, flush.selection) {
            return Ok(());
        }
        Vec::from_iter(cache.blocks.table().select(flush.file, flush.selection, 0))
    };
    let mut unsent = blocks.chunks(blocks_per_call).take(blocks.len().saturating_sub(1) / blocks_per_call).peekable();
    let (mut pieces, mut outcome) = (FuturesUnordered::new(), Ok(()));
    loop {
        while outcome.is_ok()
            && unsent.peek().is_some()
            && let Some(slot) = cx.window.take_slot(pieces.is_empty())
        {
            let piece = unsent.next().map(|blocks| Flush { selection: Selection::Blocks(blocks), ..flush });
            pieces.extend(piece.map(|piece| send_piece(cx, piece, slot, calls)));
        }
        // This waits even after a failure, because a call that is dropped halfway would end the session.
        let Some(sent) = pieces.next().await else { return outcome };
        outcome = outcome.and(sent);
    }
}

async fn send_piece(cx: &Context, piece: Flush<'_>, _slot: Slot<'_>, most_calls: usize) -> Result<()> {
    let (taken, lapses) = {
        let mut cache = cx.cache();
        if cache.files.is_late(piece.file) {
            return Ok(());
        }
        (contents::take_batch(&mut cache, piece.file, piece.selection, 0, MAX_TRANSFER), cache.files.lapses())
    };
    let Some(taken) = taken else { return Ok(()) };
    let start = Instant::now();
    let sent = deliver(cx, taken, piece.cause, piece.call_kind(), lapses).await;
    cx.window.adapt(sent.is_ok() && start.elapsed() < cx.link.term() / PROMPT_SHARE, most_calls);
    sent.map(drop)
}

/// `lapses` is the count from when the batch was taken. Returns where the next batch starts, if there is one.
async fn deliver(
    cx: &Context,
    (mut request, batch): (WriteRequest, Batch),
    cause: Cause,
    kind: CallKind,
    lapses: u64,
) -> Result<Option<u64>> {
    let ticket = cx.link.ticket();
    let in_flight = InFlight::new(cx, &mut request, batch, cause);
    cx.sync_journal().await?;
    let reply = deltas::write_back(cx, &ticket, request, kind).await;
    drop(ticket);
    // Under an unbroken lease, a file that is gone was deleted with the whole cluster's knowledge.
    let is_gone = reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stale);
    if is_gone && kind != CallKind::Late && lapses == cx.lapses() {
        cx.discard(in_flight.file).await;
        return Ok(None);
    }
    reply?;
    let next = in_flight.arrive();
    cx.sync_journal().await.map(|()| next)
}
