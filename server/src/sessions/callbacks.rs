//! The callbacks to one client that it has not answered yet, and the stream on which they travel.

use std::collections::BTreeMap;

use spritefs_common::{ClientId, Result};
use spritefs_proto::{AnswerRequest, Callback, Wait};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

pub type CallbackStream = mpsc::UnboundedReceiver<Result<Callback>>;

struct Unanswered {
    callback: Callback,
    answer: oneshot::Sender<AnswerRequest>,
    waiter: ClientId,
    since: Instant,
}

#[derive(Default)]
pub struct CallbackQueue {
    /// What waits in it is bounded by `unanswered`, which is bounded by the calls in progress.
    stream: Option<mpsc::UnboundedSender<Result<Callback>>>,
    /// By their stamps.
    unanswered: BTreeMap<u64, Unanswered>,
}

impl CallbackQueue {
    /// Without a stream, the callback is sent at the next attach. The receiver fails if the client lapses first.
    pub fn send(&mut self, waiter: ClientId, callback: Callback) -> oneshot::Receiver<AnswerRequest> {
        self.stream.iter().for_each(|stream| drop(stream.send(Ok(callback.clone()))));
        let (answer, awaited) = oneshot::channel();
        self.unanswered.insert(callback.stamp, Unanswered { callback, answer, waiter, since: Instant::now() });
        awaited
    }

    pub fn answer(&mut self, answer: AnswerRequest) {
        if let Some(unanswered) = self.unanswered.remove(&answer.stamp) {
            _ = unanswered.answer.send(answer);
        }
    }

    pub fn withdraw(&mut self, stamp: u64) {
        self.unanswered.remove(&stamp);
    }

    /// Starts a new stream, which begins with all that is unanswered.
    pub(super) fn connect(&mut self) -> CallbackStream {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.unanswered.values().for_each(|unanswered| drop(sender.send(Ok(unanswered.callback.clone()))));
        self.stream = Some(sender);
        receiver
    }

    pub(super) fn disconnect(&mut self) {
        self.stream = None;
    }

    pub(super) fn is_connected(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| !stream.is_closed())
    }

    /// Wakes all who wait, with no answer.
    pub(super) fn abandon(&mut self) {
        self.unanswered.clear();
    }

    pub(super) fn waits(&self, holder: ClientId) -> impl ExactSizeIterator<Item = Wait> {
        self.unanswered.values().map(move |Unanswered { callback, waiter, since, .. }| Wait {
            waiter: waiter.0,
            holder: holder.0,
            file: callback.file,
            demand: callback.demand,
            milliseconds: since.elapsed().as_millis() as u64,
        })
    }
}
