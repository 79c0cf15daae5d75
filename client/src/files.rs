//! What an application does with an open file.
//!
//! Each operation is tried under the file's `operation` lock. If the lease lapses meanwhile, it lets go, has the
//! handle made usable again, and goes on from where it was.

use std::ops::Range;

use bytes::Bytes;
use parking_lot::MutexGuard;
use spritefs_common::limits::{BLOCK_SIZE, MAX_FILE_SIZE, MAX_TRANSFER};
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Extent, ReadRequest, TruncateRequest, WriteRequest};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::cache::{Cache, Fetched, Local, Obstacle, Selection, blocks_of};
use crate::leased::Parcel;
use crate::link::{Manner, State};
use crate::{Cause, Client, Fetch, Handle, Policy};

/// Under one look at the lease, and one hold of the cache.
const WRITTEN_AT_ONCE: usize = 64 << 10;

/// Counts a read for as long as it waits for the server.
pub(crate) struct DemandRead<'a>(&'a watch::Sender<usize>);

impl<'a> DemandRead<'a> {
    pub(crate) fn begin(count: &'a watch::Sender<usize>) -> DemandRead<'a> {
        count.send_modify(|count| *count += 1);
        DemandRead(count)
    }
}

impl Drop for DemandRead<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Client {
    /// Short only at the end of the file.
    pub async fn read(&self, handle: &Handle, offset: u64, length: u64) -> Result<Vec<u8>> {
        let (mut wanted, mut out, deadline) = (offset..offset.saturating_add(length), Vec::new(), self.link.deadline());
        let mut backoff = Backoff::default();
        loop {
            backoff.pause().await;
            self.make_usable(handle, false, deadline).await?;
            if let Some(outcome) =
                self.unless_lapsed(self.try_read(handle, &mut wanted, &mut out).await, deadline).await
            {
                self.note_read(handle.file(), offset..offset.saturating_add(out.len() as u64));
                return outcome.map(|()| out);
            }
        }
    }

    /// On an error, a leading part of `data` may have been written.
    pub async fn write(&self, handle: &Handle, offset: u64, data: &[u8]) -> Result<()> {
        self.write_foreseen(handle, offset, data, &[]).await
    }

    /// `next_changes` says, for each block written, when it will next be written or die, on any rising scale.
    pub async fn write_foreseen(&self, handle: &Handle, offset: u64, data: &[u8], next_changes: &[u64]) -> Result<()> {
        self.write_at(handle, Some(offset), data, next_changes).await
    }

    /// Writes at the end of the file. Up to 1 MiB stays in one piece, whoever else appends.
    pub async fn append(&self, handle: &Handle, data: &[u8]) -> Result<()> {
        self.write_at(handle, None, data, &[]).await
    }

    async fn write_at(&self, handle: &Handle, offset: Option<u64>, data: &[u8], next_changes: &[u64]) -> Result<()> {
        handle.check_writable(offset.unwrap_or(0).checked_add(data.len() as u64))?;
        let (mut done, deadline, mut backoff) = (0, self.link.deadline(), Backoff::default());
        loop {
            backoff.pause().await;
            self.make_usable(handle, true, deadline).await?;
            if let Some(outcome) =
                self.unless_lapsed(self.try_write(handle, offset, data, next_changes, &mut done).await, deadline).await
            {
                return outcome.and_then(|()| self.cache().check_journal());
            }
        }
    }

    pub async fn truncate(&self, handle: &Handle, size: u64) -> Result<()> {
        handle.check_writable(Some(size))?;
        self.persist(handle, true, || self.try_truncate(handle, size, false)).await
    }

    /// Makes the file at least `size` long. Unlike a truncation, it cuts off nothing that another client has added.
    pub async fn lengthen(&self, handle: &Handle, size: u64) -> Result<()> {
        handle.check_writable(Some(size))?;
        self.persist(handle, true, || self.try_truncate(handle, size, true)).await
    }

    /// Returns once the file's data would survive a power cut: on the server, or in this client's NVRAM.
    pub async fn fsync(&self, handle: &Handle) -> Result<()> {
        if self.policy == Policy::Hybrid {
            self.cache().promise(handle.file());
        }
        let parcel = [Parcel { file: handle.file(), selection: Selection::Exposed, cause: Cause::Fsync }];
        // The file's name is in the queue, or depends on what is.
        let names = if self.policy.uses_nvram() { 0 } else { u64::MAX };
        // Even a write-back of nothing would send the file's making, which is as safe in NVRAM as its data.
        if !self.policy.uses_nvram() || self.cache().has_any(handle.file(), Selection::Exposed) {
            self.until_settled(|| self.write_back_all(names, &parcel)).await?;
        }
        self.finish_sync().await?;
        self.reports.lock().take_conflict(handle.file(), handle.id(), &handle.heard)
    }

    pub(crate) async fn finish_sync(&self) -> Result<()> {
        self.cache().sync_journal()?;
        self.sync_unstable().await?;
        self.reports.lock().take_loss()
    }

    /// For an operation that can start over.
    pub(crate) async fn persist<T, F: Future<Output = Result<T>>>(
        &self,
        handle: &Handle,
        write: bool,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let (deadline, mut backoff) = (self.link.deadline(), Backoff::default());
        loop {
            backoff.pause().await;
            self.make_usable(handle, write, deadline).await?;
            if let Some(outcome) = self.unless_lapsed(attempt().await, deadline).await {
                return outcome;
            }
        }
    }

    /// `None` if the operation is to be tried again. What stopped it may be another file's late data, in its way.
    async fn unless_lapsed<T>(&self, outcome: Result<T>, deadline: Instant) -> Option<Result<T>> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::Lapsed && Instant::now() >= deadline => {
                Some(Err(self.link.look(State::excuse)))
            }
            Err(error) if error.kind() == ErrorKind::Lapsed => {
                self.link.wait_for(deadline, |state| !state.has_late_data).await.err().map(Err)
            }
            outcome => Some(outcome),
        }
    }

    /// The cache, if the handle may still use it.
    pub(crate) fn cache_for(&self, handle: &Handle, write: bool) -> Result<MutexGuard<'_, Cache>> {
        let cache = self.cache();
        let is_usable = self.link.look(|state| state.lease.is_valid())
            && cache.is_usable(handle.file(), handle.number(), write)
            && !cache.has_lost_locks(handle.file());
        if is_usable { Ok(cache) } else { Err(Error::lapsed()) }
    }

    async fn try_read(&self, handle: &Handle, wanted: &mut Range<u64>, out: &mut Vec<u8>) -> Result<()> {
        let (file, _shared, mut fetched) = (handle.file(), handle.locks.operation.read().await, Fetched::default());
        loop {
            let outcome = {
                let mut cache = self.cache_for(handle, false)?;
                let Some(size) = cache.size(file) else { break };
                *wanted = wanted.start.min(size)..wanted.end.min(size);
                out.reserve((wanted.end - wanted.start).min(MAX_TRANSFER) as usize);
                cache.read(file, wanted, &fetched, out)
            };
            match outcome {
                Ok(()) => return Ok(()),
                Err(obstacle) => self.overcome(obstacle, file, Fetch::Demand, &mut fetched).await?,
            }
        }
        self.clear_leftovers(file).await?;
        while !wanted.is_empty() {
            let asked = wanted.start..wanted.end.min(wanted.start.saturating_add(MAX_TRANSFER));
            let data = self.fetch(file, asked.clone(), Fetch::Uncached).await?;
            let (got, traffic) =
                (asked.start..asked.start.saturating_add(data.len() as u64), &mut self.cache().traffic);
            traffic.read += data.len() as u64;
            traffic.misses += blocks_of(&got).count() as u64;
            out.extend_from_slice(&data);
            wanted.start = if got == asked { asked.end } else { wanted.end };
        }
        Ok(())
    }

    async fn try_write(
        &self,
        handle: &Handle,
        offset: Option<u64>,
        data: &[u8],
        next_changes: &[u64],
        done: &mut usize,
    ) -> Result<()> {
        let (file, _alone, mut fetched) = (handle.file(), handle.locks.operation.write().await, Fetched::default());
        // While the file may be cached, nobody else writes it. Otherwise only the server knows where it ends.
        let end = self.cache_for(handle, true)?.size(file);
        let offset = offset.or(end.map(|end| end.saturating_sub(*done as u64)));
        handle.check_writable(offset.unwrap_or(0).checked_add(data.len() as u64))?;
        while let Some(offset) = offset.filter(|_| *done < data.len() && !self.policy.writes_through()) {
            let outcome = {
                let (mut cache, room) = (self.cache_for(handle, true)?, self.link.look(|state| state.room()));
                if cache.size(file).is_none() {
                    break;
                }
                let (end, mut outcome) = (data.len().min(*done + WRITTEN_AT_ONCE), Ok(()));
                while *done < end && outcome.is_ok() {
                    cache.check_journal()?;
                    let position = offset + *done as u64;
                    let next_change = next_changes.get((position / BLOCK_SIZE - offset / BLOCK_SIZE) as usize);
                    let next_change = next_change.copied().unwrap_or(u64::MAX);
                    let written = cache.write_block(file, position, &data[*done..], &fetched, next_change, room);
                    outcome = written.map(|written| *done += written);
                }
                outcome
            };
            match outcome {
                Ok(()) => {}
                // Removals may be waiting there.
                Err(Obstacle::NoRoom) if !self.cache().queue.is_empty() => self.send_all_for(&[]).await?,
                // The server then decides at once whether there is space.
                Err(Obstacle::NoRoom) if !self.cache().has_any(file, Selection::All) => break,
                Err(obstacle) => self.overcome(obstacle, file, Fetch::WriteFetch, &mut fetched).await?,
            }
        }
        for data in data[*done..].chunks(MAX_TRANSFER as usize) {
            drop(self.cache_for(handle, true)?);
            self.clear_leftovers(file).await?;
            self.send_write(file, offset.map(|offset| offset + *done as u64), data, Manner::Waited).await?;
            *done += data.len();
            let mut cache = self.cache();
            cache.traffic.written += data.len() as u64;
            cache.count_sent(file, Cause::Uncached, data.len() as u64);
        }
        Ok(())
    }

    async fn try_truncate(&self, handle: &Handle, size: u64, only_grows: bool) -> Result<()> {
        let (file, _alone) = (handle.file(), handle.locks.operation.write().await);
        self.clear_leftovers(file).await?;
        // While the file may be cached, nobody else writes it.
        let known = self.cache_for(handle, true)?.size(file);
        match known {
            Some(known) if only_grows && known >= size => return Ok(()),
            None if only_grows => {
                let (modified, version) = (self.config.clock.now().0, self.cache().known_version(file));
                let request =
                    TruncateRequest { file: file.0, size, modified, version, only_grows, ..TruncateRequest::default() };
                return self.link.call(request, Manner::Waited).await.map(drop);
            }
            _ => {}
        }
        let _no_write_back = loop {
            let (no_write_back, room) = (handle.locks.sending.lock().await, self.link.look(|state| state.room()));
            let local = self.cache_for(handle, true)?.truncate(file, size, room)?;
            match local {
                Local::Done => return Ok(()),
                Local::Remote => break no_write_back,
                Local::Blocked => drop(no_write_back),
            }
            self.send_all_for(&[]).await?;
        };
        self.cache_for(handle, true)?.begin_cut(file, size)?;
        let sent = self.send_truncate(file, size, Manner::Waited).await;
        let mut cache = self.cache();
        cache.end_cut(file, sent.is_ok());
        sent.and(cache.sync_journal())
    }

    /// Before the server is asked directly, it must have what is left of a file that may no longer be cached.
    pub(crate) async fn clear_leftovers(&self, file: FileId) -> Result<()> {
        if self.cache().has_leftovers(file) {
            self.write_back(file, Selection::All, Cause::Recall).await?;
            self.cache().distrust(file, 0, self.link.next_call());
        }
        Ok(())
    }

    async fn overcome(&self, obstacle: Obstacle, file: FileId, why: Fetch, fetched: &mut Fetched) -> Result<()> {
        match obstacle {
            Obstacle::Fetch(bytes) => *fetched = Fetched::new(bytes.clone(), self.fetch(file, bytes, why).await?),
            Obstacle::WriteBack(victims) => self.evict_blocks(&victims).await?,
            Obstacle::NoRoom => self.write_back(file, Selection::All, Cause::Eviction).await?,
        }
        Ok(())
    }

    pub(crate) async fn fetch(&self, file: FileId, bytes: Range<u64>, why: Fetch) -> Result<Bytes> {
        let length = (bytes.end - bytes.start) as u32;
        let request = ReadRequest { call: None, file: file.0, offset: bytes.start, length, maps: false };
        self.send_what_precedes_data(file).await?;
        let _ahead_of_prefetches = self.prefetcher.is_some().then(|| DemandRead::begin(&self.demand_reads));
        let reply = self.link.call(request, Manner::Waited).await;
        if reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Lapsed) {
            self.cache().doubt_lease(file, self.link.next_call());
        }
        let mut data = reply?.data;
        data.truncate(length as usize);
        self.cache().count_fetched(file, why, data.len() as u64);
        Ok(data)
    }

    pub(crate) async fn send_what_precedes_data(&self, file: FileId) -> Result<()> {
        let Some(change) = self.cache().queue.last_preceding_data(file) else { return Ok(()) };
        self.send_together(change, Vec::new(), Manner::Waited).await
    }

    /// At most one transfer, past the cache; with no offset, at the end. None of the file's blocks may be dirty.
    pub(crate) async fn send_write(
        &self,
        file: FileId,
        offset: Option<u64>,
        data: &[u8],
        manner: Manner,
    ) -> Result<()> {
        self.send_what_precedes_data(file).await?;
        let (now, version, append) = (self.config.clock.now(), self.cache().known_version(file), offset.is_none());
        let extents = vec![Extent { offset: offset.unwrap_or(0), data: Bytes::copy_from_slice(data) }];
        let request =
            WriteRequest { file: file.0, extents, modified: now.0, version, append, ..WriteRequest::default() };
        let changed = self.link.call(request, manner).await.inspect_err(|error| self.doubt(file, error))?;
        let offset = offset.unwrap_or(changed.offset.min(MAX_FILE_SIZE));
        self.cache().wrote_through(file, offset, data, now, self.link.next_call());
        Ok(())
    }

    pub(crate) async fn send_truncate(&self, file: FileId, size: u64, manner: Manner) -> Result<()> {
        let (now, version) = (self.config.clock.now(), self.cache().known_version(file));
        let request = TruncateRequest { file: file.0, size, modified: now.0, version, ..TruncateRequest::default() };
        self.link.call(request, manner).await.inspect_err(|error| self.doubt(file, error))?;
        self.cache().truncated(file, size, now, self.link.next_call());
        Ok(())
    }

    /// The server may have a change that failed this way, so nothing cached can be believed.
    pub(crate) fn doubt(&self, file: FileId, error: &Error) {
        if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) {
            self.cache().distrust(file, 0, self.link.next_call());
        }
    }
}
