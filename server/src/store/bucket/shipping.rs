//! The work that keeps a bucket up to date. Its four parts run side by side, so that neither a large checkpoint nor a
//! wave of deletions holds up a commit, and no upload the tenure.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use spritefs_common::{Error, ErrorKind, Moment, Result};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::head::Head;
use super::remote::{PIECES, in_parallel, read_whole};
use super::{Condition, Progress, Replica, Tag};
use crate::store::disk::Object;
use crate::store::manifest::{Manifest, State};
use crate::store::{Position, Store};
use crate::waiting::blocking;

/// Several may fail before the tenure is over.
const CONFIRMATIONS_PER_TENURE: u32 = 4;
/// A commit that nobody waits for comes within this part of the tenure, and within the longest period.
const COMMITS_PER_TENURE: u32 = 8;
const LONGEST_PERIOD: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(20);

/// What lasts from one commit to the next.
struct Shipper<'a> {
    store: &'a Store,
    replica: &'a Replica,
    /// The last that is known to have been put.
    head: Head,
    tag: Tag,
    /// By a round that failed afterwards.
    uploaded: Mutex<BTreeSet<u64>>,
    /// Those of this run that may exist, and those that the head names.
    pieces: BTreeSet<String>,
}

impl Store {
    /// Returns once another server has taken over; without a bucket, at once.
    pub async fn keep_bucket(&self) {
        let Some(replica) = self.replica.clone() else { return };
        // In a task of its own, since the other parts block on the local disk, and heartbeats need the tenure.
        let (mut apart, tenant) = (JoinSet::new(), replica.clone());
        apart.spawn(async move { tenant.keep_tenure().await });
        let why = tokio::select! {
            biased;
            Some(Ok(why)) = apart.join_next() => why,
            why = replica.upload_checkpoints() => why,
            why = Shipper::new(self, &replica).run() => why,
            why = replica.delete_the_doomed() => why,
        };
        tracing::error!("{why}");
        self.core.lock().halted.get_or_insert_with(|| Error::disconnected(why.to_string()));
        self.halt.notify_one();
        replica.update(|progress| progress.ended = Some(why));
    }
}

impl Replica {
    fn period(&self) -> Duration {
        (self.config.tenure / COMMITS_PER_TENURE).min(LONGEST_PERIOD)
    }

    /// Pauses after a failure, the longer the more there have been in a row. Fails only if we have been replaced.
    async fn ride_out(&self, outcome: Result<()>, failures: &mut u32) -> Result<()> {
        match outcome {
            Ok(()) => *failures = 0,
            Err(error) if error.kind() == ErrorKind::Conflict => return Err(error),
            Err(error) => {
                if self.progress.lock().trouble.replace(error.clone()).is_none() {
                    tracing::warn!("will try again: {error}");
                }
                sleep((FIRST_PAUSE * (1 << *failures)).min(self.period())).await;
                *failures = (*failures + 1).min(8);
            }
        }
        Ok(())
    }

    fn confirm(&self, sent: Moment) {
        self.update(|progress| {
            progress.confirmed = if progress.confirmed.is_before(sent) { sent } else { progress.confirmed };
            progress.trouble.take_if(|_| progress.logged <= progress.shipped);
        });
    }

    async fn keep_tenure(&self) -> Error {
        let (every, mut failures) = (self.config.tenure / CONFIRMATIONS_PER_TENURE, 0);
        loop {
            let age = self.look(|progress| progress.confirmed.elapsed());
            if age < every {
                sleep(every - age).await;
                continue;
            }
            // An answer that takes longer would earn nothing.
            let (sent, late) =
                (Moment::now(), || Error::unavailable(format!("{} does not answer", self.remote.place(""))));
            let found = timeout(self.config.tenure, self.remote.own_head()).await.unwrap_or_else(|_| Err(late()));
            if let Err(why) = self.ride_out(found.map(|_| self.confirm(sent)), &mut failures).await {
                return why;
            }
        }
    }

    async fn upload_checkpoints(&self) -> Error {
        let (mut there, mut failures) = (self.claimed.0.manifest.clone().unwrap_or_default().runs, 0);
        loop {
            let is_new = |progress: &mut Progress| {
                progress.staged.clone().filter(|_| !same(&progress.staged, &progress.uploaded))
            };
            let manifest = self.until(is_new).await;
            there.retain(|run| manifest.runs.contains(run));
            let upload = async {
                for run in &manifest.runs {
                    if !there.contains(run) {
                        self.remote.upload_run(&*self.stage, *run).await?;
                        there.push(*run);
                    }
                }
                self.update(|progress| progress.uploaded = Some(manifest.clone()));
                Ok(())
            };
            if let Err(why) = self.ride_out(upload.await, &mut failures).await {
                return why;
            }
        }
    }

    async fn delete_the_doomed(&self) -> Error {
        let mut failures = 0;
        loop {
            let due = |progress: &mut Progress| {
                let committed = progress.committed.as_ref().filter(|_| !progress.doomed.is_empty());
                let freed = committed.map(|committed| committed.freed()).unwrap_or_default();
                let objects = Vec::from_iter(freed.into_iter().filter(|object| progress.doomed.contains(object)));
                (!objects.is_empty() || !progress.litter.is_empty()).then(|| (objects, progress.litter.clone()))
            };
            let (objects, litter) = self.until(due).await;
            let delete = async {
                // First, so that a bucket which refuses does not fill the local disk too.
                blocking(|| self.stage.remove(&objects))?;
                let count = litter.len();
                self.remote.delete(litter).await?;
                self.update(|progress| drop(progress.litter.drain(..count)));
                self.remote.delete_objects(&objects).await?;
                self.update(|progress| objects.iter().for_each(|object| _ = progress.doomed.remove(object)));
                Ok(())
            };
            if let Err(why) = self.ride_out(delete.await, &mut failures).await {
                return why;
            }
        }
    }
}

pub fn same(one: &Option<Arc<Manifest>>, other: &Option<Arc<Manifest>>) -> bool {
    one.as_ref().map(Arc::as_ptr) == other.as_ref().map(Arc::as_ptr)
}

impl<'a> Shipper<'a> {
    fn new(store: &'a Store, replica: &'a Replica) -> Shipper<'a> {
        let (head, tag) = replica.claimed.clone();
        Shipper { store, replica, pieces: head.pieces.iter().cloned().collect(), head, tag, uploaded: Mutex::default() }
    }

    /// One commit at a time takes all that is logged, for all who wait: that is the group commit.
    async fn run(mut self) -> Error {
        let (replica, mut failures) = (self.replica, 0);
        loop {
            // No head may name an earlier run's checkpoint with this run's log.
            let manifest = replica.until(|progress| progress.uploaded.clone()).await;
            let (due, is_wanted) =
                replica.look(|progress| (progress.caught_up + replica.period(), progress.wanted > progress.shipped));
            let outcome = self.ship(manifest, is_wanted || due <= Instant::now()).await;
            if let Err(why) = replica.ride_out(outcome, &mut failures).await {
                return why;
            }
            let has_work = |progress: &mut Progress| {
                let has_sealed = progress.logged / replica.segment_size > progress.first_staged;
                (has_sealed || progress.wanted > progress.shipped || !same(&progress.uploaded, &progress.committed))
                    .then_some(())
            };
            _ = timeout_at(replica.look(|progress| progress.caught_up) + replica.period(), replica.until(has_work))
                .await;
        }
    }

    /// Unless `takes_all`, the open segment is left for when it is sealed, so that its bytes travel once.
    async fn ship(&mut self, manifest: Arc<Manifest>, takes_all: bool) -> Result<()> {
        let (store, replica, layout) = (self.store, self.replica, self.store.layout);
        let (begun, logged) = (Instant::now(), store.log_end());
        let (shipped, first, committed) =
            replica.look(|progress| (progress.shipped, progress.first_staged, progress.committed.clone()));
        let open = layout.segment_of(logged);
        let end = if takes_all { logged } else { layout.start_of(open).max(manifest.position).max(shipped) };
        if end > shipped || !same(&committed, &Some(manifest.clone())) {
            blocking(|| store.write_full_segments().and_then(|()| store.sync(end)))?;
            let mut head = Head { serial: self.head.serial.wrapping_add(1), end, ..self.head.clone() };
            self.head.serial = head.serial;
            let is_stopped = manifest.state() == State::Stopped;
            head.tenure_milliseconds = if is_stopped { 0 } else { replica.config.tenure.as_millis() as u32 };
            head.manifest = Some(Manifest::clone(&manifest));
            let piece = self.extend_open_segment(&mut head, shipped)?;
            let put_piece = async {
                let Some((name, bytes)) = piece else { return Ok(()) };
                replica.remote.put(&name, bytes, Condition::Anything).await.map(drop)
            };
            futures::future::try_join(self.upload_segments(first..open, &manifest), put_piece).await?;
            let sent = Moment::now();
            replica.remote.commit(&head, &mut self.tag).await?;
            replica.confirm(sent);
            let litter = Vec::from_iter(self.pieces.extract_if(.., |piece| !head.pieces.contains(piece)));
            self.head = head;
            replica.update(|progress| {
                (progress.shipped, progress.trouble) = (end, None);
                progress.litter.extend(litter);
            });
        }
        // In order, so that those on the stage are always the newest; and before any of them can be deleted.
        for segment in first..open {
            replica.progress.lock().first_staged = segment + 1;
            let removed = blocking(|| replica.stage.remove(&[Object::Segment(segment)]));
            removed.inspect_err(|_| replica.progress.lock().first_staged = segment)?;
            self.uploaded.lock().remove(&segment);
        }
        replica.update(|progress| {
            progress.committed = Some(manifest);
            progress.caught_up = if end == logged { begun } else { progress.caught_up };
        });
        Ok(())
    }

    /// Gives `head` the log from `shipped` to its end. Returns the piece that it needs for that, if any.
    fn extend_open_segment(&mut self, head: &mut Head, shipped: Position) -> Result<Option<(String, Bytes)>> {
        let start = self.store.layout.start_of(head.open_segment());
        let from = if shipped > start { shipped - head.inline.len() as u64 } else { start };
        if from == start {
            head.pieces.clear();
        }
        head.inline = self.store.log_within_segment(from..head.end)?;
        if head.inline.len() <= self.replica.config.most_inline {
            return Ok(None);
        }
        let name = format!("{PIECES}/{:016x}-{from}-{}", head.term, head.end);
        head.pieces.push(name.clone());
        self.pieces.insert(name.clone());
        Ok(Some((name, std::mem::take(&mut head.inline))))
    }

    async fn upload_segments(&self, segments: std::ops::Range<u64>, manifest: &Manifest) -> Result<()> {
        let replica = self.replica;
        let is_needed = |segment: &u64| {
            let is_doomed = replica.look(|progress| progress.doomed.contains(&Object::Segment(*segment)));
            let is_freed = is_doomed && manifest.freed_segments.contains(segment);
            !is_freed && !self.uploaded.lock().contains(segment)
        };
        let upload = |segment| async move {
            let object = Object::Segment(segment);
            let bytes = read_whole(&*replica.stage, object, 0, replica.segment_size)?;
            replica.remote.upload(&object.name(), bytes.clone()).await?;
            blocking(|| replica.cache.insert(segment, &bytes));
            self.uploaded.lock().insert(segment);
            Ok(())
        };
        in_parallel(Vec::from_iter(segments.filter(is_needed).map(upload)).into_iter()).await
    }
}

impl Store {
    /// These bytes are in the open segment, or were a moment ago.
    fn log_within_segment(&self, bytes: std::ops::Range<Position>) -> Result<Bytes> {
        let (segment, length) = (self.layout.segment_of(bytes.start), bytes.end - bytes.start);
        let in_memory = self.core.lock().tail.read(bytes.start, length as usize).map(Bytes::copy_from_slice);
        let offset = bytes.start - self.layout.start_of(segment);
        in_memory.map_or_else(|| read_whole(&*self.disk, Object::Segment(segment), offset, length), Ok)
    }
}
