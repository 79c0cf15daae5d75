//! One call in progress, and the server's one retry loop.
//!
//! A handler gives [`Call::run`] the body of a transaction. The body never waits. If it needs something of another
//! client, it says so in its [`Outcome`]; the loop makes the callbacks with no lock held, and runs the body again.

mod callbacks;
mod caller;
mod outcome;
mod progress;
mod recalls;
mod txn;

use std::sync::Arc;

pub use callbacks::{call_back, discard};
pub use caller::Caller;
pub use outcome::{DataRecall, Outcome, Recall};
pub use progress::Summary;
use spritefs_common::{ClientId, Error, Result};
use tokio::time::{Instant, timeout};
pub use txn::Txn;

use self::progress::{Pinned, Progress};
use super::context::Context;
use crate::store::{Attempt, Intent};

/// Each round settles a file for good, and a path can lead through this many directories.
const MAX_ROUNDS: usize = 2100;

pub struct Call<'a> {
    pub context: &'a Context,
    pub caller: Caller,
    progress: Progress,
}

impl<'a> Call<'a> {
    pub fn new(context: &'a Context, caller: Caller) -> Call<'a> {
        Call { context, caller, progress: Progress::default() }
    }

    /// The server, acting by itself. No lease is in its way.
    pub fn internal(context: &'a Context) -> Call<'a> {
        Call::new(context, Caller::new(Arc::default(), Default::default(), None))
    }

    pub fn summary(&mut self) -> &mut Summary {
        &mut self.progress.summary
    }

    /// Runs `body` until nobody is in its way.
    pub async fn run<T>(&mut self, intent: Intent, body: impl FnMut(&mut Txn) -> Attempt<Outcome<T>>) -> Result<T> {
        let result = self.retry(intent, body).await;
        self.progress.answers.clear();
        self.end_waits();
        self.unlock_opens(result.is_ok()).await?;
        result
    }

    /// Runs `body` once, and calls nobody back.
    pub fn attempt<T>(
        &mut self,
        intent: Intent,
        body: impl FnMut(&mut Txn) -> Attempt<Outcome<T>>,
    ) -> Result<Outcome<T>> {
        txn::execute(self.context, &self.caller, &mut self.progress, intent, body)
    }

    /// For a change that cannot wait. It fails if a lease is in its way, which takes a body that uses names.
    pub fn transact<T>(&mut self, body: impl FnMut(&mut Txn) -> Attempt<T>) -> Result<T> {
        self.at_once(Intent::Write(0), body)
    }

    /// The same, for a body that changes nothing in the store.
    pub fn view<T>(&mut self, body: impl FnMut(&mut Txn) -> Attempt<T>) -> Result<T> {
        self.at_once(Intent::Read, body)
    }

    fn at_once<T>(&mut self, intent: Intent, mut body: impl FnMut(&mut Txn) -> Attempt<T>) -> Result<T> {
        match self.attempt(intent, |txn| body(txn).map(Outcome::Done))? {
            Outcome::Done(value) => Ok(value),
            _ => Err(Error::unavailable("another client has a lease of the file")),
        }
    }

    async fn retry<T>(&mut self, intent: Intent, mut body: impl FnMut(&mut Txn) -> Attempt<Outcome<T>>) -> Result<T> {
        let (context, deadline) = (self.context, Instant::now() + self.context.config.patience());
        for _ in 0..MAX_ROUNDS {
            match self.attempt(intent, &mut body)? {
                Outcome::Done(value) => return Ok(value),
                Outcome::Resume(rest) => {
                    // The protocol sends this beside an error.
                    self.summary().grants.resume = Some(rest);
                    return Err(Error::unavailable(
                        "the path goes on in a directory of which the caller has the sole lease",
                    ));
                }
                Outcome::LockOpens(_) => self.lock_opens().await?,
                // An open may have spent its time waiting for the lock, and still gets to ask.
                Outcome::Recall(Recall::Data(recalls))
                    if Instant::now() <= deadline || self.progress.answers.is_empty() =>
                {
                    Box::pin(recalls::recall_data(context, &self.caller, &mut self.progress, recalls)).await?;
                }
                Outcome::Recall(Recall::Leases(recall)) if Instant::now() <= deadline => {
                    // The holders may be waiting for the open lock, and may write again before they give way.
                    self.unlock_opens(false).await?;
                    self.progress.answers.clear();
                    Box::pin(recalls::recall_leases(context, &self.caller, &mut self.progress, recall)).await?;
                }
                Outcome::Recall(_) => break,
            }
        }
        Err(Error::unavailable("the file keeps being replaced; try again"))
    }

    async fn lock_opens(&mut self) -> Result<()> {
        let busy = |_| Error::unavailable("the file is waiting for a client that does not answer; try again");
        if let Some(Pinned { lock, guard, .. }) = &mut self.progress.pinned {
            *guard = Some(timeout(self.context.config.patience(), lock.clone().lock_owned()).await.map_err(busy)?);
        }
        Ok(())
    }

    async fn unlock_opens(&mut self, is_opened: bool) -> Result<()> {
        let Some(file) = self.progress.pinned.take().map(|pinned| pinned.file) else { return Ok(()) };
        self.context.coherence.lock().table.unpin(file);
        if is_opened {
            return Ok(());
        }
        // The pin may have been all that kept a removed file.
        let destroyed = Call::internal(self.context).transact(|txn| txn.reap(file))?;
        Box::pin(discard(self.context, ClientId(0), destroyed)).await
    }

    fn end_waits(&mut self) {
        if self.progress.has_waits() {
            self.progress.end_waits(&mut self.context.coherence.lock());
        }
    }
}

/// A client in the same process can drop a call halfway.
impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.end_waits();
        self.progress.pinned.take().inspect(|pinned| self.context.coherence.lock().table.unpin(pinned.file));
    }
}
