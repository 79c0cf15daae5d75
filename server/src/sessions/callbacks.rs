//! Calling a client back, and waiting for its answer or for its lease to lapse.

use std::sync::atomic::Ordering;

use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, Result};
use spritefs_proto::{AnswerRequest, Callback};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::{Sessions, Waiting};
use crate::caller::Caller;
use crate::server::Server;

impl Sessions {
    pub fn answer(&self, client: ClientId, answer: AnswerRequest) {
        let waiting =
            self.roll.lock().sessions.get_mut(&client).and_then(|session| session.waiting.remove(&answer.stamp));
        if let Some(waiting) = waiting {
            let _ = waiting.answer.send(answer);
        }
    }

    /// `None` if the client has nothing to give back: it is gone, or what it held lapsed with its lease.
    fn send(
        &self,
        waiter: ClientId,
        client: ClientId,
        callback: Callback,
        holds_data: bool,
    ) -> Option<oneshot::Receiver<AnswerRequest>> {
        let mut roll = self.roll.lock();
        let session = roll.sessions.get_mut(&client)?;
        if session.member.lapsed && !(session.member.retains && holds_data) {
            return None;
        }
        // Without a stream, it is sent at the next attach.
        session.stream.iter().for_each(|stream| drop(stream.send(Ok(callback.clone()))));
        let (answer, awaited) = oneshot::channel();
        session.waiting.insert(callback.stamp, Waiting { callback, answer, waiter, since: Instant::now() });
        Some(awaited)
    }

    /// Withdraws the callback, and blames the client.
    fn give_up(&self, client: ClientId, stamp: u64, failure: Option<String>) -> Error {
        let mut roll = self.roll.lock();
        let Some(session) = roll.sessions.get_mut(&client) else {
            return Error::unavailable("a client has just left; try again");
        };
        session.waiting.remove(&stamp);
        let name = session.describe(client);
        Error::unavailable(match failure {
            Some(failure) => format!("{name} holds this file and cannot give it back: {}", quoted(failure)),
            None if session.member.lapsed => format!(
                "{name} is silent, and may hold changes to this file or directory in its NVRAM. Start it again, or run `spritefs \
                 recover` on its NVRAM file; `spritefs evict {client}` gives up on that data"
            ),
            None => format!("{name} holds this file and does not answer"),
        })
    }
}

impl Server {
    /// `holds_data` says that the client may have changes of the file, and that they are needed. Gives no answer if
    /// the client is gone.
    pub(crate) async fn call_back(
        &self,
        waiter: &Caller,
        client: ClientId,
        callback: Callback,
        holds_data: bool,
    ) -> Result<Option<AnswerRequest>> {
        self.await_shipped(0).await?;
        let (stamp, deadline) = (self.sessions.next_stamp(), Instant::now() + self.patience());
        let callback = Callback { stamp, own_call: waiter.client == client, ..callback };
        while let Some(answer) = self.sessions.send(waiter.client, client, callback.clone(), holds_data) {
            self.counts.callbacks[callback.demand() as usize].fetch_add(1, Ordering::Relaxed);
            match timeout_at(deadline, answer).await {
                Ok(Ok(answer)) if answer.failure.is_empty() => return Ok(Some(answer)),
                Ok(Ok(answer)) => return Err(self.sessions.give_up(client, stamp, Some(answer.failure))),
                Ok(Err(_lapsed)) => {}
                Err(_) => return Err(self.sessions.give_up(client, stamp, None)),
            }
        }
        Ok(None)
    }
}
