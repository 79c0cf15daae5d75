//! What the server waits for from its bucket. A wait that fails ends the client's session, so that it asks again, here
//! or at another server.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use spritefs_common::{Error, Result};
use spritefs_proto::BucketStatus;
use tokio::time::timeout;

use super::remote::REQUESTS;
use super::shipping::same;
use super::{Durability, Progress, Replica, stage_bytes};
use crate::store::disk::Object;
use crate::store::{Position, Store};

/// Room on the stage, until the write is logged.
pub struct Reservation<'a>(&'a Store, u64);

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let Some(replica) = self.0.replica() else { return };
        replica.ask(self.0.log_end(), 0);
        replica.update(|progress| progress.reserved -= self.1);
    }
}

type Counts<const N: usize> = [(&'static str, u64); N];

impl Store {
    /// The back-pressure, which bounds both the stage and how far the bucket is behind.
    pub(crate) async fn await_room(&self, bytes: u64, patience: Duration) -> Result<Option<Reservation<'_>>> {
        let Some(replica) = self.replica() else { return Ok(None) };
        replica.ask(self.log_end(), 0);
        let take = |progress: &mut Progress| {
            let has_room = progress.caught_up.elapsed() < replica.config.tenure && replica.fits(progress, bytes);
            progress.reserved += if has_room { bytes } else { 0 };
            has_room
        };
        replica.within_tenure(patience, take).await.map(|()| Some(Reservation(self, bytes)))
    }
}

impl Replica {
    pub(crate) fn durability(&self) -> Durability {
        self.config.durability
    }

    pub(crate) fn shipped(&self) -> Position {
        self.look(|progress| progress.shipped)
    }

    /// Whether a takeover has lost what a run of the server acknowledged at this position.
    pub(crate) fn has_cut_off(&self, epoch: u64, position: Position) -> bool {
        self.claimed.0.has_cut_off(epoch, position)
    }

    pub(crate) fn raise_barrier(&self, position: Position) {
        self.update(|progress| progress.barrier = progress.barrier.max(position));
    }

    fn is_tenured(&self, progress: &Progress) -> bool {
        progress.ended.is_none() && !progress.is_stopping && progress.confirmed.elapsed() < self.config.tenure
    }

    pub(crate) fn check_tenure(&self) -> Result<()> {
        self.look(|progress| if self.is_tenured(progress) { Ok(()) } else { Err(self.excuse(progress)) })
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
        timeout(patience, self.until(outcome))
            .await
            .unwrap_or_else(|_| Err(self.look(|progress| self.excuse(progress))))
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
        is_news.then(|| self.changed.notify_waiters());
    }

    /// Waits for the barrier too.
    pub(crate) async fn await_shipped(&self, position: Position, logged: Position, patience: Duration) -> Result<()> {
        let wanted = self.look(|progress| progress.barrier).max(position).min(logged);
        self.ask(logged, wanted);
        self.within_tenure(patience, |progress| progress.shipped >= wanted).await
    }

    fn fits(&self, progress: &Progress, bytes: u64) -> bool {
        let taken = progress.logged.saturating_sub(progress.first_staged * self.segment_size) + progress.reserved;
        let most = stage_bytes(self.config.local_bytes, self.segment_size).saturating_sub(2 * self.segment_size);
        // Only sealed segments leave, so a write that never fits goes in alone.
        taken + bytes <= most || (progress.reserved == 0 && taken < self.segment_size)
    }

    /// For the cleaner, which does not wait.
    pub(in crate::store) fn has_room(&self, logged: Position) -> bool {
        self.ask(logged, 0);
        self.look(|progress| self.is_tenured(progress) && self.fits(progress, 0))
    }

    /// What checkpoints have freed, and the next must still list, since a crash would forget to delete it.
    pub(in crate::store) fn doomed(&self) -> Vec<Object> {
        self.look(|progress| progress.doomed.iter().copied().collect())
    }

    /// Before the store stops: its last head lets the next server start at once.
    pub(crate) fn retire(&self) {
        self.update(|progress| progress.is_stopping = true);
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
            && timeout(patience, self.until(is_over)).await.is_err()
        {}
        self.look(|progress| match (&progress.ended, &progress.trouble) {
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
        self.look(|progress| BucketStatus {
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
}
