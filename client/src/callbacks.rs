//! Obeying the server's callbacks.

use futures::StreamExt;
use spritefs_common::{FileId, Result};
use spritefs_proto::{AnswerRequest, Callback, Demand, Report};
use tokio::sync::mpsc;

use crate::cache::Selection;
use crate::link::Manner;
use crate::{Cause, Client};

/// Callbacks obeyed at once. They are for different files, and one slow write-back should not hold up the rest.
const CONCURRENT_CALLBACKS: usize = 64;
/// Beyond this they wait in the transport.
pub const QUEUE: usize = 256;

pub struct Order {
    pub callback: Callback,
    /// The cache's count when it came. A recall shows that we are the last writer only under that lease.
    pub lapses: u64,
}

impl Client {
    /// These outlast the session that they came in, so that no write-back is dropped halfway.
    pub(crate) async fn obey_all(&self, mut orders: mpsc::Receiver<Order>) {
        let orders = futures::stream::poll_fn(|context| orders.poll_recv(context));
        orders.for_each_concurrent(CONCURRENT_CALLBACKS, |order| self.answer(order)).await;
    }

    async fn answer(&self, order: Order) {
        let (report, failure) = match self.obey(&order).await {
            Ok(report) => (report, String::new()),
            // The server sends it again under the new lease, if it still needs an answer.
            Err(_) if order.lapses != self.cache().lapses => return,
            Err(error) => (None, error.to_string()),
        };
        let answer = AnswerRequest { call: None, stamp: order.callback.stamp, report, failure };
        if let Err(error) = self.link.call(answer, Manner::Waited).await {
            tracing::warn!("{}: cannot answer a callback: {error}", self.config.name);
        }
        self.sweep();
    }

    async fn obey(&self, &Order { callback, lapses }: &Order) -> Result<Option<Report>> {
        let file = FileId(callback.file);
        let recall = || self.write_back_late(file, Selection::All, Cause::Recall, Some(lapses));
        match Demand::try_from(callback.demand) {
            Ok(Demand::Report) if self.cache().is_late(file) => recall().await?,
            Ok(Demand::Report) => return Ok(self.cache().report(file)),
            Ok(Demand::WriteBack) => recall().await?,
            Ok(Demand::Discard) => self.discard(file),
            // Giving everything up satisfies a demand that we do not know, too.
            Ok(Demand::StopCaching) | Err(_) => {
                let locks = self.cache().locks(file);
                let _alone = locks.operation.write().await;
                recall().await?;
                self.cache().distrust(file, callback.stamp, self.link.next_call());
            }
        }
        Ok(None)
    }

    /// Drops a destroyed file. 0 is no file.
    pub(crate) fn discard(&self, file: FileId) {
        if file != FileId(0) {
            self.cache().forget(file, 0, self.link.next_call());
            self.prefetcher.iter().for_each(|prefetcher| prefetcher.lock().forget(file));
        }
        self.sweep();
    }
}
