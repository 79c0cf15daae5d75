//! Sending dirty data to the server.

use std::time::Duration;

use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::{Path, SyncRequest, WriteRequest};

use crate::cache::{Batch, Selection, Victims};
use crate::leased::Parcel;
use crate::link::Manner;
use crate::{Cause, Client, Policy};

/// How often Sprite's block cleaner looks for files that have been dirty long enough.
pub const CLEANER_PERIOD: Duration = Duration::from_secs(5);

/// Makes a batch dirty again unless it arrives, also if the caller gives up waiting.
pub(crate) struct UnderWay<'a> {
    client: &'a Client,
    pub file: FileId,
    batch: Option<Batch>,
    cause: Cause,
}

impl<'a> UnderWay<'a> {
    pub fn new(client: &'a Client, batch: Batch, cause: Cause) -> UnderWay<'a> {
        UnderWay { client, file: batch.file, batch: Some(batch), cause }
    }

    /// Returns where the next batch starts, if there is one.
    pub fn arrive(mut self) -> Option<u64> {
        let batch = self.batch.take()?;
        self.client.cache().batch_arrived(&batch, self.cause, self.client.link.next_call());
        batch.next
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        if let Some(batch) = &self.batch {
            self.client.cache().batch_failed(batch);
        }
    }
}

pub(crate) fn manner_of(cause: Cause) -> Manner {
    if matches!(cause, Cause::Timer | Cause::Drain) { Manner::Background } else { Manner::Waited }
}

impl Client {
    /// Fails with [`ErrorKind::Lapsed`] if the data is late.
    pub(crate) async fn write_back(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<()> {
        Box::pin(self.write_back_late(file, selection, cause, None)).await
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
        let _sending = loop {
            let sending = locks.sending.lock().await;
            let Some(change) = self.cache().queue.last_preceding_data(file) else { break sending };
            drop(sending);
            if vindicated.is_none() {
                return self.send_together(change, vec![Parcel { file, selection, cause }], manner_of(cause)).await;
            }
            self.send_names_for_callback(Some(change)).await?;
        };
        let send_all = async {
            self.send_bulk(file, selection, cause).await?;
            let mut first = Some(0);
            while let Some(from) = first {
                first = self.send_batch(file, selection, from, cause, vindicated).await?;
            }
            Ok::<(), Error>(())
        };
        match send_all.await {
            Err(error) if matches!(error.kind(), ErrorKind::Stale | ErrorKind::Lapsed) => {
                // Whether the file is gone or somebody else's, only the work on late data may give this up.
                let mut cache = self.cache();
                cache.make_late(file);
                self.link.update(|state| state.has_late_data |= cache.is_late(file));
                if cache.is_late(file) { Err(Error::lapsed()) } else { Ok(()) }
            }
            sent => sent,
        }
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
        let Some((request, batch)) = self.cache().take_batch(file, selection, first, MAX_TRANSFER) else {
            return Ok(None);
        };
        let manner = match cause {
            _ if was_late => Manner::Late,
            Cause::Fsync if batch.next.is_none() => Manner::Synced,
            _ => manner_of(cause),
        };
        self.deliver(request, batch, cause, manner, lapses).await
    }

    /// `lapses` is the cache's count when the batch was taken. Returns where the next starts, if there is one.
    pub(crate) async fn deliver(
        &self,
        request: WriteRequest,
        batch: Batch,
        cause: Cause,
        manner: Manner,
        lapses: u64,
    ) -> Result<Option<u64>> {
        let (file, was_late) = (batch.file, manner == Manner::Late);
        let under_way = UnderWay::new(self, batch, cause);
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
        let next = under_way.arrive();
        self.cache().sync_journal().map(|()| next)
    }

    /// The queue up to change number `through`, and some data.
    pub(crate) async fn write_back_all(&self, through: u64, parcels: &[Parcel<'_>]) -> Result<()> {
        let has_names = self.cache().queue.after(0).is_some_and(|first| first.number <= through);
        if has_names || (self.is_leasing && parcels.len() > 1) {
            let manner = parcels.first().map_or(Manner::Background, |first| manner_of(first.cause));
            return self.send_together(through, parcels.to_vec(), manner).await;
        }
        for Parcel { file, selection, cause } in parcels {
            self.write_back(*file, *selection, *cause).await?;
        }
        Ok(())
    }

    pub(crate) async fn evict_blocks(&self, Victims(victims): &Victims) -> Result<()> {
        let parcel = |(file, blocks)| Parcel { file, selection: Selection::Blocks(blocks), cause: Cause::Eviction };
        self.write_back_all(0, &Vec::from_iter(victims.iter().map(|(file, blocks)| parcel((*file, &blocks[..]))))).await
    }

    /// Tries `send` again once late data has been settled. The caller holds none of a file's locks.
    pub(crate) async fn until_settled<F: Future<Output = Result<()>>>(&self, send: impl Fn() -> F) -> Result<()> {
        let deadline = self.link.deadline();
        loop {
            match send().await {
                Err(error) if error.kind() == ErrorKind::Lapsed => {
                    self.link.wait_for(deadline, |state| !state.has_late_data).await?
                }
                outcome => return outcome,
            };
        }
    }

    pub(crate) async fn flush(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<()> {
        self.until_settled(|| self.write_back(file, selection, cause)).await
    }

    /// Under leases, all at once. What that leaves is tried file by file, so that one that the server refuses does not
    /// hold up the others.
    pub(crate) async fn flush_many(
        &self,
        through: u64,
        files: &[FileId],
        selection: Selection<'_>,
        cause: Cause,
    ) -> Result<()> {
        let parcels = Vec::from_iter(files.iter().map(|file| Parcel { file: *file, selection, cause }));
        let mut outcome = Ok(());
        if self.is_leasing {
            outcome = self.until_settled(|| self.write_back_all(through, &parcels)).await;
            if outcome.as_ref().is_ok() || outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
                return outcome;
            }
        }
        for file in files {
            match self.flush(*file, selection, cause).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                flushed => outcome = outcome.and(flushed),
            }
        }
        outcome
    }

    /// Before a barrier that the server is asked for. The name at `doomed` is to go, and if that is the last of a closed
    /// file, then the file's data can die unsent.
    pub(crate) async fn flush_closed(&self, doomed: Option<&Path>) -> Result<()> {
        if self.cache().closed.files().next().is_none() {
            return Ok(());
        }
        let mut spared = None;
        if let Some(Path { start, names }) = doomed {
            let found = Box::pin(self.within(FileId(*start)).describe(names, true)).await.ok();
            spared = found
                .and_then(|reply| reply.attributes)
                .filter(|found| found.links == 1)
                .map(|found| FileId(found.file));
        }
        let files = {
            let cache = self.cache();
            Vec::from_iter(cache.closed.files().filter(|file| Some(*file) != spared || cache.precedes_barrier(*file)))
        };
        Box::pin(self.flush_many(0, &files, Selection::All, Cause::Recall)).await
    }

    /// Before a barrier is queued. A recall could not send it while data that goes ahead of it is late.
    pub(crate) async fn await_closed_late_data(&self) -> Result<()> {
        let has_late_files = || {
            let cache = self.cache();
            cache.closed.files().any(|file| cache.is_late(file))
        };
        if self.link.look(|state| state.has_late_data) && has_late_files() {
            self.link.wait_for(self.link.deadline(), |state| !state.has_late_data).await?;
        }
        Ok(())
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
        let cache = self.cache();
        let oldest = cache.oldest_exposure().into_iter().chain(cache.queue.after(0).map(|first| Time(first.time)));
        let due = oldest.filter(|_| self.policy.uses_timer()).map(|since| since.after(self.config.delay));
        due.chain(cache.next_review).min()
    }

    /// One round of the cleaner: writes back the files and the changes whose delay is over.
    pub async fn tick(&self) -> Result<()> {
        let now = self.config.clock.now();
        let is_due = |since: Time| self.policy.uses_timer() && since.after(self.config.delay) <= now;
        let (due, through) = {
            let cache = self.cache();
            (cache.due_files(is_due), cache.queue.last_due(is_due))
        };
        self.flush_many(through, &due, Selection::Exposed, Cause::Timer).await?;
        due.into_iter().for_each(|file| self.cache().restart_timer(file, now));
        self.share_idle_leases(now).await
    }

    /// Writes back what is dirty in volatile memory, so that it can make way.
    pub async fn clean_volatile_memory(&self) -> Result<()> {
        let (files, is_doubled) = (self.cache().dirty_files(), self.policy == Policy::WriteAside);
        self.flush_many(0, &files, if is_doubled { Selection::All } else { Selection::Exposed }, Cause::Eviction).await
    }

    pub(crate) async fn run_cleaner(&self) {
        loop {
            tokio::time::sleep(CLEANER_PERIOD).await;
            if let Err(error) = self.tick().await {
                tracing::warn!("{}: cannot write back yet: {error}", self.config.name);
            }
        }
    }

    /// Writes back all that is dirty or queued.
    pub async fn drain(&self) -> Result<()> {
        let untimed =
            Vec::from_iter(self.cache().leases.iter().filter(|(_, held)| held.has_unsent_time).map(|(file, _)| file));
        self.until_settled(|| self.queue_times(&untimed)).await?;
        let files = self.cache().dirty_files();
        self.flush_many(u64::MAX, &files, Selection::All, Cause::Drain).await?;
        self.link.wait_for(self.link.deadline(), |state| !state.has_late_data).await.map(drop)
    }
}
