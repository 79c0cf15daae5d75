//! Obeying the server's callbacks.

use futures::StreamExt;
use spritefs_common::{FileId, Result};
use spritefs_proto::{AnswerRequest, Callback, Demand};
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
        let is_interest = !order.callback.own_call && order.callback.demand() != Demand::Discard;
        self.note_interest(is_interest.then_some(FileId(order.callback.file)));
        let answer = match self.obey_with_borrower(&order).await {
            Ok(answer) => answer,
            // The server sends it again under the new lease, if it still needs an answer.
            Err(_) if order.lapses != self.cache().lapses => return,
            Err(error) => AnswerRequest { failure: error.to_string(), ..AnswerRequest::default() },
        };
        let answer = AnswerRequest { stamp: order.callback.stamp, ..answer };
        let ticket = self.link.ticket().about(FileId(order.callback.file));
        if let Err(error) = self.link.call_as(&ticket, answer, Manner::Waited).await {
            tracing::warn!("{}: cannot answer a callback: {error}", self.config.name);
        }
        drop(ticket);
        self.sweep();
    }

    async fn obey_with_borrower(&self, order: &Order) -> Result<AnswerRequest> {
        let files = [FileId(order.callback.file)];
        match (Demand::try_from(order.callback.demand), self.borrower.get()) {
            (_, None) | (Ok(Demand::Report | Demand::WriteBack | Demand::Discard), _) => self.obey(order).await,
            (Ok(Demand::Share), Some(borrower)) => {
                borrower.write_back(files[0]).await;
                self.obey(order).await
            }
            (_, Some(borrower)) => {
                let _withdrawal = self.withdraw(&files, order.callback.names()).await;
                let answer = self.obey(order).await;
                // A mapping may have brought pages in again meanwhile.
                borrower.let_go(&files).await;
                answer
            }
        }
    }

    async fn obey(&self, &Order { ref callback, lapses }: &Order) -> Result<AnswerRequest> {
        let file = FileId(callback.file);
        let recall = || self.write_back_late(file, Selection::All, Cause::Recall, Some(lapses));
        match Demand::try_from(callback.demand) {
            Ok(Demand::Report) => {
                let changes = self.cache().queue.last_relying_on(file, false);
                self.send_names_for_callback(changes).await?;
                if !self.cache().is_late(file) {
                    return Ok(AnswerRequest { report: self.cache().report(file), ..AnswerRequest::default() });
                }
                recall().await?
            }
            Ok(Demand::WriteBack) => match callback.bytes.filter(|_| !self.cache().is_late(file)) {
                Some(bytes) => {
                    let blocks = self.cache().dirty_blocks(file, bytes.range());
                    self.write_back_late(file, Selection::Blocks(&blocks), Cause::Recall, Some(lapses)).await?
                }
                None => recall().await?,
            },
            Ok(Demand::Share | Demand::Return | Demand::Surrender) => return self.give_up(callback, lapses).await,
            Ok(Demand::Discard) => self.discard(file),
            // Giving everything up satisfies a demand that we do not know, too.
            Ok(Demand::StopCaching) | Err(_) => {
                let locks = self.cache().locks(file);
                let _alone = locks.operation.write().await;
                recall().await?;
                self.cache().distrust(file, callback.stamp, self.link.next_call());
            }
        }
        Ok(AnswerRequest::default())
    }

    /// Drops a destroyed file. 0 is no file.
    pub(crate) fn discard(&self, file: FileId) {
        if file != FileId(0) {
            self.cache().discard(file, self.link.next_call());
            self.prefetcher.iter().for_each(|prefetcher| prefetcher.lock().forget(file));
        }
        self.sweep();
    }
}
