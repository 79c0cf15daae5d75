//! The store's disk when it has a bucket, and what the server waits for from that bucket.
//!
//! Writes go to the stage, and older segments are read through a cache. A wait that fails ends the client's session, so
//! that the client asks again, here or at another server.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use spritefs_common::{Error, Moment, Result};
use spritefs_proto::BucketStatus;
use tokio::time::timeout;

use super::cache::ChunkCache;
use super::config::{BucketConfig, Durability};
use super::head::Head;
use super::interface::Tag;
use super::progress::{Progress, SharedProgress, same};
use super::remote::{REQUESTS, Remote};
use crate::store::disk::{Disk, Object};
use crate::store::log::Log;
use crate::store::log::record::Position;
use crate::store::manifest::Manifest;

type Counts<const N: usize> = [(&'static str, u64); N];

/// A server's side of its bucket: the store's disk, and the state of shipping.
pub struct BucketDisk {
    pub(super) config: BucketConfig,
    pub(super) remote: Remote,
    pub(super) stage: Arc<dyn Disk>,
    pub(super) cache: ChunkCache,
    pub(super) segment_size: u64,
    /// As it was claimed.
    pub(super) claimed: (Head, Tag),
    /// The segments in the bucket, for fsck only.
    listed: Vec<Object>,
    pub(super) progress: SharedProgress,
}

/// Room on the stage, until the write is logged.
pub struct Reservation<'a> {
    bucket: &'a BucketDisk,
    log: &'a Log,
    bytes: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.bucket.ask(self.log.end(), 0);
        self.bucket.progress.update(|progress| progress.reserved -= self.bytes);
    }
}

impl BucketDisk {
    pub(in crate::store) fn new(
        config: BucketConfig,
        remote: Remote,
        stage: Arc<dyn Disk>,
        cache: File,
        segment_size: u64,
        claimed: (Head, Tag),
        listed: Vec<Object>,
    ) -> Result<BucketDisk> {
        // A crash can leave segments on the stage that had been shipped. They are shipped again.
        let number = |object| if let Object::Segment(number) = object { Some(number) } else { None };
        let first_staged = stage.list()?.into_iter().filter_map(number).fold(claimed.0.open_segment(), u64::min);
        let progress = SharedProgress::new(Progress::new(first_staged, Manifest::load(&*stage)?));
        let cache = ChunkCache::new(cache, config.chunk, config.local_bytes - config.stage_bytes(segment_size));
        Ok(BucketDisk { config, remote, stage, cache, segment_size, claimed, listed, progress })
    }

    /// Begins the first tenure, from when the claim was sent. `litter` is what earlier servers left to be deleted.
    pub(in crate::store) fn begin_tenure(&self, claimed_at: Moment, litter: Vec<String>) -> Result<()> {
        self.progress.update(|progress| (progress.litter, progress.confirmed) = (litter, claimed_at));
        // A kill can have left its removal unsynced. If a power cut brought it back, the stage would have a gap.
        let last_removed = self.progress.look(|progress| progress.first_staged).checked_sub(1).map(Object::Segment);
        self.stage.remove(last_removed.as_slice())
    }

    /// The back-pressure, which bounds both the stage and how far the bucket is behind.
    pub(crate) async fn await_room<'a>(
        &'a self,
        log: &'a Log,
        bytes: u64,
        patience: Duration,
    ) -> Result<Reservation<'a>> {
        self.ask(log.end(), 0);
        let take = |progress: &mut Progress| {
            let has_room = progress.caught_up.elapsed() < self.config.tenure && self.fits(progress, bytes);
            progress.reserved += if has_room { bytes } else { 0 };
            has_room
        };
        self.within_tenure(patience, take).await.map(|()| Reservation { bucket: self, log, bytes })
    }

    pub(crate) fn durability(&self) -> Durability {
        self.config.durability
    }

    pub(crate) fn shipped(&self) -> Position {
        self.progress.look(|progress| progress.shipped)
    }

    /// Whether a takeover has lost what a run of the server acknowledged at this position.
    pub(crate) fn has_cut_off(&self, epoch: u64, position: Position) -> bool {
        self.claimed.0.has_cut_off(epoch, position)
    }

    pub(crate) fn raise_barrier(&self, position: Position) {
        self.progress.update(|progress| progress.barrier = progress.barrier.max(position));
    }

    fn is_tenured(&self, progress: &Progress) -> bool {
        progress.ended.is_none() && !progress.is_stopping && progress.confirmed.elapsed() < self.config.tenure
    }

    pub(crate) fn check_tenure(&self) -> Result<()> {
        self.progress.look(|progress| if self.is_tenured(progress) { Ok(()) } else { Err(self.excuse(progress)) })
    }

    fn excuse(&self, progress: &Progress) -> Error {
        Error::disconnected(match (&progress.ended, &progress.trouble) {
            (Some(why), _) => why.to_string(),
            _ if progress.is_stopping => "the server is stopping".into(),
            (_, Some(trouble)) => format!("the server is waiting for its bucket: {trouble}"),
            _ => format!("the server is waiting for {}", self.remote.place("")),
        })
    }

    async fn within_tenure(&self, patience: Duration, test: impl Fn(&mut Progress) -> bool) -> Result<()> {
        let outcome = |progress: &mut Progress| match progress.ended.is_some() || progress.is_stopping {
            true => Some(Err(self.excuse(progress))),
            false => (self.is_tenured(progress) && test(progress)).then_some(Ok(())),
        };
        timeout(patience, self.progress.until(outcome))
            .await
            .unwrap_or_else(|_| Err(self.progress.look(|progress| self.excuse(progress))))
    }

    pub(crate) async fn await_tenure(&self, patience: Duration) -> Result<()> {
        self.within_tenure(patience, |_| true).await
    }

    /// Tells the shipping how far the log has come, and how much of it is awaited.
    fn ask(&self, logged: Position, wanted: Position) {
        let mut progress = self.progress.lock();
        let is_news = wanted > progress.wanted || logged / self.segment_size > progress.logged / self.segment_size;
        (progress.logged, progress.wanted) = (progress.logged.max(logged), progress.wanted.max(wanted));
        drop(progress);
        is_news.then(|| self.progress.wake());
    }

    /// Waits for the barrier too.
    pub(crate) async fn await_shipped(&self, position: Position, logged: Position, patience: Duration) -> Result<()> {
        let wanted = self.progress.look(|progress| progress.barrier).max(position).min(logged);
        self.ask(logged, wanted);
        self.within_tenure(patience, |progress| progress.shipped >= wanted).await
    }

    fn fits(&self, progress: &Progress, bytes: u64) -> bool {
        let taken = progress.logged.saturating_sub(progress.first_staged * self.segment_size) + progress.reserved;
        let most = self.config.stage_bytes(self.segment_size).saturating_sub(2 * self.segment_size);
        // Only sealed segments leave, so a write that never fits goes in alone.
        taken + bytes <= most || (progress.reserved == 0 && taken < self.segment_size)
    }

    /// For the cleaner, which does not wait.
    pub(in crate::store) fn has_room(&self, logged: Position) -> bool {
        self.ask(logged, 0);
        self.progress.look(|progress| self.is_tenured(progress) && self.fits(progress, 0))
    }

    /// What checkpoints have freed, and the next must still list, since a crash would forget to delete it.
    pub(in crate::store) fn doomed(&self) -> Vec<Object> {
        self.progress.look(|progress| progress.doomed.iter().copied().collect())
    }

    /// Before the store stops: its last head lets the next server start at once.
    pub(crate) fn retire(&self) {
        self.progress.update(|progress| progress.is_stopping = true);
    }

    /// After the store has stopped. It waits for as long as the bucket makes some progress within `patience`.
    pub(crate) async fn await_last_commit(&self, patience: Duration) -> Result<()> {
        let is_committed = |progress: &Progress| same(&progress.staged, &progress.committed);
        let is_over = |progress: &mut Progress| {
            let is_tidy = progress.doomed.is_empty() && progress.litter.is_empty();
            (progress.ended.is_some() || (is_committed(progress) && is_tidy)).then_some(())
        };
        let mut stored = u64::MAX;
        while std::mem::replace(&mut stored, self.remote.stored_bytes.load(Ordering::Relaxed)) != stored
            && timeout(patience, self.progress.until(is_over)).await.is_err()
        {}
        self.progress.look(|progress| match (&progress.ended, &progress.trouble) {
            _ if is_committed(progress) => Ok(()),
            (Some(why), _) => Err(why.clone()),
            (None, trouble) => Err(Error::unavailable(format!(
                "{} lacks the newest changes; keep --data, and start on it again to send them{}",
                self.remote.place(""),
                trouble.as_ref().map(|trouble| format!(": {trouble}")).unwrap_or_default()
            ))),
        })
    }

    pub(crate) fn status(&self, logged: Position) -> BucketStatus {
        self.progress.look(|progress| BucketStatus {
            url: self.remote.place(""),
            is_awaited: self.config.durability == Durability::Bucket,
            unshipped_bytes: logged.saturating_sub(progress.shipped.max(progress.first_staged * self.segment_size)),
            lag_milliseconds: if logged > progress.shipped {
                progress.caught_up.elapsed().as_millis() as u64
            } else {
                0
            },
            trouble: progress.trouble.as_ref().map(Error::to_string).unwrap_or_default(),
        })
    }

    /// Requests by kind, and bytes by direction.
    pub(crate) fn counts(&self) -> (Counts<{ REQUESTS.len() }>, Counts<2>) {
        let (remote, count) = (&self.remote, |count: &AtomicU64| count.load(Ordering::Relaxed));
        let bytes = [("to_bucket", count(&remote.stored_bytes)), ("from_bucket", count(&remote.received_bytes))];
        (std::array::from_fn(|kind| (REQUESTS[kind], count(&remote.requests[kind]))), bytes)
    }

    /// Its number, if it is a segment that has left the stage.
    fn in_bucket(&self, object: Object) -> Option<u64> {
        let Object::Segment(number) = object else { return None };
        self.progress.look(|progress| number < progress.first_staged).then_some(number)
    }
}

impl Disk for BucketDisk {
    fn place(&self, object: Object) -> String {
        self.in_bucket(object).map_or_else(|| self.stage.place(object), |_| self.remote.place(&object.name()))
    }

    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        // In this order, since a segment can leave the stage at any moment.
        let staged = if self.in_bucket(object).is_none() { self.stage.read(object, offset, length)? } else { None };
        let Some(segment) = self.in_bucket(object).filter(|_| staged.is_none()) else { return Ok(staged) };
        let end = offset.saturating_add(length as u64).min(self.segment_size).max(offset);
        self.cache.read(segment, offset..end, |bytes| self.remote.read(segment, bytes))
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        self.stage.write(object, offset, bytes)
    }

    fn sync(&self, object: Object) -> Result<()> {
        self.in_bucket(object).map_or_else(|| self.stage.sync(object), |_| Ok(()))
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.stage.replace(object, bytes)?;
        match object {
            Object::Checkpoint => {
                let manifest = Arc::new(Manifest::parse(bytes, &self.stage.place(object))?);
                self.progress.update(|progress| progress.staged = Some(manifest));
            }
            // An accepted loss can end the log in a segment that had been shipped.
            Object::Segment(number) => {
                self.progress.update(|progress| progress.first_staged = progress.first_staged.min(number))
            }
            Object::Run(_) | Object::Owner => {}
        }
        Ok(())
    }

    /// What a checkpoint has freed stays until a head names that checkpoint. Anything else was never shipped.
    fn remove(&self, objects: &[Object]) -> Result<()> {
        let freed =
            self.progress.look(|progress| progress.staged.clone()).map(|staged| staged.freed()).unwrap_or_default();
        let freed = std::collections::BTreeSet::from_iter(freed);
        let (doomed, others): (Vec<_>, Vec<_>) = objects.iter().partition(|object| freed.contains(object));
        self.progress.update(|progress| progress.doomed.extend(doomed));
        self.stage.remove(&others)
    }

    fn list(&self) -> Result<Vec<Object>> {
        let mut objects = self.stage.list()?;
        objects.retain(|object| *object != Object::Owner);
        objects.extend(self.listed.iter().filter(|object| self.in_bucket(**object).is_some()));
        objects.sort();
        Ok(objects)
    }

    fn least_log_end(&self) -> Position {
        self.claimed.0.end
    }
}
