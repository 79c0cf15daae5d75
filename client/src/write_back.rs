//! Sending dirty data to the server.

use std::sync::Arc;
use std::time::Duration;

use spritefs_common::{ErrorKind, FileId, Result, Time};

use crate::cache::{Batch, Selection};
use crate::link::Manner;
use crate::{Cause, Client};

/// How often Sprite's block cleaner looks for files that have been dirty long enough.
pub const CLEANER_PERIOD: Duration = Duration::from_secs(5);

/// Makes a batch dirty again unless it arrives, also if the caller gives up waiting.
struct UnderWay<'a> {
    client: &'a Client,
    batch: Option<Batch>,
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        if let Some(batch) = &self.batch {
            self.client.cache().batch_failed(batch);
        }
    }
}

impl Client {
    /// Returns whether it sent anything.
    pub(crate) async fn write_back(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<bool> {
        let locks = self.cache().locks(file);
        let _sending = locks.sending.lock().await;
        let (mut first, mut sent) = (Some(0), false);
        while let Some((request, batch)) = first.and_then(|first| self.cache().take_batch(file, selection, first)) {
            first = batch.next;
            let manner = match cause {
                Cause::Timer | Cause::Drain => Manner::Background,
                Cause::Fsync if first.is_none() => Manner::Synced,
                _ => Manner::Waited,
            };
            let mut under_way = UnderWay { client: self, batch: Some(batch) };
            match self.link.call(request, manner).await {
                Ok(_) => sent = true,
                Err(error) if error.kind() == ErrorKind::Stale => {
                    self.discard(file);
                    break;
                }
                Err(error) => return Err(error),
            }
            if let Some(batch) = under_way.batch.take() {
                self.cache().batch_arrived(&batch, cause, self.link.next_call());
            }
        }
        Ok(sent)
    }

    /// When the timer will next have work.
    pub fn next_write_back(&self) -> Option<Time> {
        let oldest = self.cache().oldest_exposure().filter(|_| self.policy.uses_timer());
        oldest.map(|since| since.after(self.config.delay))
    }

    /// One round of the cleaner: writes back the files whose delay is over.
    pub async fn tick(&self) -> Result<()> {
        let now = self.config.clock.now();
        let due = self.cache().due_files(|since| self.policy.uses_timer() && since.after(self.config.delay) <= now);
        let mut outcome = Ok(());
        for file in due {
            match self.write_back(file, Selection::Exposed, Cause::Timer).await {
                Ok(_) => self.cache().restart_timer(file, now),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    /// Runs the cleaner in real time, for as long as the client exists.
    pub fn start_cleaner(&self) {
        let client = Arc::downgrade(&self.0);
        self.tasks.lock().spawn(async move {
            loop {
                tokio::time::sleep(CLEANER_PERIOD).await;
                let Some(client) = client.upgrade().map(Client) else { return };
                if let Err(error) = client.tick().await {
                    tracing::warn!("cannot write back yet: {error}");
                }
            }
        });
    }

    /// Writes back all that is dirty. A file that fails does not keep the others from being tried.
    pub async fn drain(&self) -> Result<()> {
        let (files, mut outcome) = (self.cache().dirty_files(), Ok(()));
        for file in files {
            outcome = outcome.and(self.write_back(file, Selection::All, Cause::Drain).await.map(drop));
        }
        outcome
    }
}
