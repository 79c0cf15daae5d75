//! Sending dirty data to the server.

use std::time::Duration;

use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::SyncRequest;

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
    /// Fails with [`ErrorKind::Lapsed`] if the data is late.
    pub(crate) async fn write_back(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<()> {
        self.write_back_late(file, selection, cause, None).await
    }

    /// Sends late data too, if the server has named us the last writer since lapse number `vindicated`.
    pub(crate) async fn write_back_late(
        &self,
        file: FileId,
        selection: Selection<'_>,
        cause: Cause,
        vindicated: Option<u64>,
    ) -> Result<()> {
        let locks = self.cache().locks(file);
        let _sending = locks.sending.lock().await;
        let mut first = Some(0);
        while let Some(from) = first {
            let sent = self.send_batch(file, selection, from, cause, vindicated).await;
            match sent.as_ref().map_err(Error::kind) {
                Err(ErrorKind::Stale | ErrorKind::Lapsed) => {
                    // Whether the file is gone or somebody else's, only the work on late data may give this up.
                    let mut cache = self.cache();
                    cache.make_late(file);
                    self.link.update(|state| state.has_late_data |= cache.is_late(file));
                    return if cache.is_late(file) { Err(Error::lapsed()) } else { Ok(()) };
                }
                _ => first = sent?,
            }
        }
        Ok(())
    }

    /// Returns where the next batch starts, if there is one.
    async fn send_batch(
        &self,
        file: FileId,
        selection: Selection<'_>,
        first: u64,
        cause: Cause,
        vindicated: Option<u64>,
    ) -> Result<Option<u64>> {
        let (owed, was_late, lapses) = {
            let mut cache = self.cache();
            if !cache.has_any(file, selection) {
                return Ok(None);
            } else if cache.is_late(file) && vindicated != Some(cache.lapses) {
                return Err(Error::lapsed());
            }
            // After a power cut, the journal must not hold older bytes than the server does.
            cache.sync_journal()?;
            (cache.next_owed(file), cache.is_late(file), cache.lapses)
        };
        if let Some(request) = owed {
            self.link.exchange(&self.link.ticket(), request, Manner::Late).await?;
            let mut cache = self.cache();
            cache.owed_arrived(file);
            return cache.sync_journal().map(|()| Some(first));
        }
        let Some((request, batch)) = self.cache().take_batch(file, selection, first) else { return Ok(None) };
        let next = batch.next;
        let manner = match cause {
            _ if was_late => Manner::Late,
            Cause::Timer | Cause::Drain => Manner::Background,
            Cause::Fsync if next.is_none() => Manner::Synced,
            _ => Manner::Waited,
        };
        let mut under_way = UnderWay { client: self, batch: Some(batch) };
        let reply = self.link.call(request, manner).await;
        // Under an unbroken lease, a file that is gone was deleted with the whole cluster's knowledge.
        if reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Stale)
            && !was_late
            && lapses == self.cache().lapses
        {
            self.discard(file);
            return Ok(None);
        }
        reply?;
        let mut cache = self.cache();
        under_way.batch.take().inspect(|batch| cache.batch_arrived(batch, cause, self.link.next_call()));
        cache.sync_journal().map(|()| next)
    }

    /// As [`Client::write_back`], but waits for late data to be settled. The caller holds none of the file's locks.
    pub(crate) async fn flush(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<()> {
        let deadline = self.link.deadline();
        loop {
            match self.write_back(file, selection, cause).await {
                Err(error) if error.kind() == ErrorKind::Lapsed => {
                    self.link.wait_for(deadline, |state| !state.has_late_data).await?
                }
                outcome => return outcome,
            };
        }
    }

    /// Has the server make durable whatever it has acknowledged.
    pub(crate) async fn sync_unstable(&self) -> Result<()> {
        if !self.link.look(|state| state.unstable.is_empty()) {
            self.link.call(SyncRequest::default(), Manner::Synced).await?;
        }
        Ok(())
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
            match self.flush(file, Selection::Exposed, Cause::Timer).await {
                Ok(()) => self.cache().restart_timer(file, now),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        outcome
    }

    pub(crate) async fn run_cleaner(&self) {
        loop {
            tokio::time::sleep(CLEANER_PERIOD).await;
            if let Err(error) = self.tick().await {
                tracing::warn!("{}: cannot write back yet: {error}", self.config.name);
            }
        }
    }

    /// Writes back all that is dirty. A file that the server refuses does not keep the others from being tried.
    pub async fn drain(&self) -> Result<()> {
        let (files, mut outcome) = (self.cache().dirty_files(), Ok(()));
        for file in files {
            match self.flush(file, Selection::All, Cause::Drain).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                flushed => outcome = outcome.and(flushed),
            }
        }
        outcome?;
        self.link.wait_for(self.link.deadline(), |state| !state.has_late_data).await.map(drop)
    }
}
