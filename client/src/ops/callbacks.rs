//! Obeying the server's callbacks, which ask the client to report, write back or give up what another client needs.

use futures::StreamExt;
use spritefs_common::{FileId, Result};
use spritefs_proto::{AnswerRequest, Callback, Demand};
use tokio::sync::mpsc;

use super::context::Context;
use super::upload::Flush;
use super::{lending, returns, write_back};
use crate::cache::validity;
use crate::counts::Cause;
use crate::data::Selection;
use crate::link::CallKind;

/// Callbacks are for different files, and one slow write-back should not hold up the rest.
const CONCURRENT_CALLBACKS: usize = 64;
/// Beyond this many, they wait in the transport.
const MAX_QUEUED: usize = 256;

pub struct Received {
    pub callback: Callback,
    /// The count of lapses when it came. A recall shows that we are the last writer only under that lease.
    pub lapses: u64,
}

pub fn channel() -> (mpsc::Sender<Received>, mpsc::Receiver<Received>) {
    mpsc::channel(MAX_QUEUED)
}

/// The background task that obeys. It outlasts the sessions, so that no write-back is dropped halfway.
pub async fn run(cx: &Context, mut received: mpsc::Receiver<Received>) {
    let received = futures::stream::poll_fn(|context| received.poll_recv(context));
    received.for_each_concurrent(CONCURRENT_CALLBACKS, |received| answer(cx, received)).await;
}

async fn answer(cx: &Context, Received { callback, lapses }: Received) {
    let file = FileId(callback.file);
    let shows_interest = !callback.own_call && callback.demand() != Demand::Discard && callback.batch.is_none();
    cx.note_interest(shows_interest.then_some(file));
    let answer = match obey_with_borrower(cx, &callback, lapses).await {
        Ok(answer) => answer,
        // The server sends it again under the new lease, if it still needs an answer.
        Err(_) if lapses != cx.lapses() => return,
        Err(error) => AnswerRequest { failure: error.to_string(), ..AnswerRequest::default() },
    };
    let (ticket, answer) = (cx.link.ticket().about(file), AnswerRequest { stamp: callback.stamp, ..answer });
    if let Err(error) = cx.link.call_as(&ticket, answer, CallKind::Waited).await {
        tracing::warn!("{}: cannot answer a callback: {error}", cx.config.name);
    }
    drop(ticket);
    cx.sweep();
}

async fn obey_with_borrower(cx: &Context, callback: &Callback, lapses: u64) -> Result<AnswerRequest> {
    if let Some(batch) = &callback.batch {
        return returns::obey_batch(cx, batch, callback.demand() == Demand::Share).await;
    }
    let (files, obeyed) = ([FileId(callback.file)], obey(cx, callback, lapses));
    match (Demand::try_from(callback.demand), cx.borrower.get()) {
        (_, None) | (Ok(Demand::Report | Demand::WriteBack | Demand::Discard | Demand::ForgetPermissions), _) => {
            obeyed.await
        }
        (Ok(Demand::Share), Some(borrower)) => {
            borrower.write_back(files[0]).await;
            obeyed.await
        }
        (_, Some(borrower)) => {
            let _withdrawn = lending::withdraw(cx, &files, callback.names()).await;
            let answer = obeyed.await;
            // A mapping may have brought pages in again meanwhile.
            borrower.let_go(&files).await;
            answer
        }
    }
}

async fn obey(cx: &Context, callback: &Callback, lapses: u64) -> Result<AnswerRequest> {
    let file = FileId(callback.file);
    let send = |selection| write_back::send_as_last_writer(cx, Flush { file, selection, cause: Cause::Recall }, lapses);
    let is_late = || cx.cache().files.is_late(file);
    match Demand::try_from(callback.demand) {
        Ok(Demand::Report) => {
            let changes = cx.cache().queue.last_relying_on(file, false);
            write_back::send_queue_for_callback(cx, changes).await?;
            if !is_late() {
                let report = validity::report(&cx.cache(), file);
                if report.is_some() {
                    // The size may be that of a write that has not reached the journal yet.
                    cx.append_journal().await?;
                }
                return Ok(AnswerRequest { report, ..AnswerRequest::default() });
            }
            send(Selection::All).await?
        }
        Ok(Demand::WriteBack) => match callback.bytes.filter(|_| !is_late()) {
            Some(bytes) => {
                let blocks = cx.cache().blocks.table().dirty_blocks(file, bytes.range());
                let flush = Flush { file, selection: Selection::Blocks(&blocks), cause: Cause::Recall };
                write_back::send_as_last_writer(cx, flush, lapses).await?
            }
            None => send(Selection::All).await?,
        },
        Ok(Demand::Share | Demand::Return | Demand::Surrender) => {
            return returns::obey_recall(cx, callback, lapses).await;
        }
        Ok(Demand::Discard) => cx.discard(file).await,
        Ok(Demand::ForgetPermissions) => cx.cache().leases.forget_permissions(file),
        // Giving everything up satisfies a demand that we do not know, too.
        Ok(Demand::StopCaching) | Err(_) => {
            let locks = cx.cache().locks(file);
            let _alone = locks.operation.write().await;
            send(Selection::All).await?;
            validity::distrust(&mut cx.cache(), file, callback.stamp);
        }
    }
    Ok(AnswerRequest::default())
}
