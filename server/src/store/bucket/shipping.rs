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

use super::disk::BucketDisk;
use super::head::Head;
use super::interface::{Condition, Tag};
use super::progress::{Progress, same};
use super::remote::{PIECES, in_parallel, read_whole};
use crate::store::disk::Object;
use crate::store::health::Health;
use crate::store::log::Log;
use crate::store::log::record::Position;
use crate::store::manifest::{Manifest, State};
use crate::waiting::blocking;

/// Several may fail before the tenure is over.
const CONFIRMATIONS_PER_TENURE: u32 = 4;
/// A commit that nobody waits for comes within this part of the tenure, and within the longest period.
const COMMITS_PER_TENURE: u32 = 8;
const LONGEST_PERIOD: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(20);

/// What lasts from one commit to the next.
struct Shipper<'a> {
    log: &'a Log,
    bucket: &'a BucketDisk,
    /// The last that is known to have been put.
    head: Head,
    tag: Tag,
    /// By a round that failed afterwards.
    uploaded: Mutex<BTreeSet<u64>>,
    /// Those of this run that may exist, and those that the head names.
    pieces: BTreeSet<String>,
}

/// Returns once another server has taken over, and then halts the store.
pub async fn keep_bucket(bucket: &Arc<BucketDisk>, log: &Log, health: &Health) {
    // In a task of its own, since the other parts block on the local disk, and heartbeats need the tenure.
    let (mut apart, tenant) = (JoinSet::new(), bucket.clone());
    apart.spawn(async move { keep_tenure(&tenant).await });
    let why = tokio::select! {
        biased;
        Some(Ok(why)) = apart.join_next() => why,
        why = upload_checkpoints(bucket) => why,
        why = Shipper::new(log, bucket).run() => why,
        why = delete_freed_objects(bucket) => why,
    };
    tracing::error!("{why}");
    health.halt(|| Error::disconnected(why.to_string()));
    bucket.progress.update(|progress| progress.ended = Some(why));
}

fn period(bucket: &BucketDisk) -> Duration {
    (bucket.config.tenure / COMMITS_PER_TENURE).min(LONGEST_PERIOD)
}

/// Pauses after a failure, the longer the more there have been in a row. Fails only if we have been replaced.
async fn ride_out(bucket: &BucketDisk, outcome: Result<()>, failures: &mut u32) -> Result<()> {
    match outcome {
        Ok(()) => *failures = 0,
        Err(error) if error.kind() == ErrorKind::Conflict => return Err(error),
        Err(error) => {
            if bucket.progress.lock().trouble.replace(error.clone()).is_none() {
                tracing::warn!("will try again: {error}");
            }
            sleep((FIRST_PAUSE * (1 << *failures)).min(period(bucket))).await;
            *failures = (*failures + 1).min(8);
        }
    }
    Ok(())
}

fn confirm(bucket: &BucketDisk, sent: Moment) {
    bucket.progress.update(|progress| {
        progress.confirmed = if progress.confirmed.is_before(sent) { sent } else { progress.confirmed };
        progress.trouble.take_if(|_| progress.logged <= progress.shipped);
    });
}

async fn keep_tenure(bucket: &BucketDisk) -> Error {
    let (every, mut failures) = (bucket.config.tenure / CONFIRMATIONS_PER_TENURE, 0);
    loop {
        let age = bucket.progress.look(|progress| progress.confirmed.elapsed());
        if age < every {
            sleep(every - age).await;
            continue;
        }
        // An answer that takes longer would earn nothing.
        let (sent, late) =
            (Moment::now(), || Error::unavailable(format!("{} does not answer", bucket.remote.place(""))));
        let found = timeout(bucket.config.tenure, bucket.remote.own_head()).await.unwrap_or_else(|_| Err(late()));
        if let Err(why) = ride_out(bucket, found.map(|_| confirm(bucket, sent)), &mut failures).await {
            return why;
        }
    }
}

async fn upload_checkpoints(bucket: &BucketDisk) -> Error {
    let (mut there, mut failures) = (bucket.claimed.0.manifest.clone().unwrap_or_default().runs, 0);
    loop {
        let is_new =
            |progress: &mut Progress| progress.staged.clone().filter(|_| !same(&progress.staged, &progress.uploaded));
        let manifest = bucket.progress.until(is_new).await;
        there.retain(|run| manifest.runs.contains(run));
        let upload = async {
            for run in &manifest.runs {
                if !there.contains(run) {
                    bucket.remote.upload_run(&*bucket.stage, *run).await?;
                    there.push(*run);
                }
            }
            bucket.progress.update(|progress| progress.uploaded = Some(manifest.clone()));
            Ok(())
        };
        if let Err(why) = ride_out(bucket, upload.await, &mut failures).await {
            return why;
        }
    }
}

async fn delete_freed_objects(bucket: &BucketDisk) -> Error {
    let mut failures = 0;
    loop {
        let due = |progress: &mut Progress| {
            let committed = progress.committed.as_ref().filter(|_| !progress.doomed.is_empty());
            let freed = committed.map(|committed| committed.freed()).unwrap_or_default();
            let objects = Vec::from_iter(freed.into_iter().filter(|object| progress.doomed.contains(object)));
            (!objects.is_empty() || !progress.litter.is_empty()).then(|| (objects, progress.litter.clone()))
        };
        let (objects, litter) = bucket.progress.until(due).await;
        let delete = async {
            // First, so that a bucket which refuses does not fill the local disk too.
            blocking(|| bucket.stage.remove(&objects))?;
            let count = litter.len();
            bucket.remote.delete(litter).await?;
            bucket.progress.update(|progress| drop(progress.litter.drain(..count)));
            bucket.remote.delete_objects(&objects).await?;
            bucket.progress.update(|progress| objects.iter().for_each(|object| _ = progress.doomed.remove(object)));
            Ok(())
        };
        if let Err(why) = ride_out(bucket, delete.await, &mut failures).await {
            return why;
        }
    }
}

impl<'a> Shipper<'a> {
    fn new(log: &'a Log, bucket: &'a BucketDisk) -> Shipper<'a> {
        let (head, tag) = bucket.claimed.clone();
        Shipper { log, bucket, pieces: head.pieces.iter().cloned().collect(), head, tag, uploaded: Mutex::default() }
    }

    /// One commit at a time takes all that is logged, for all who wait: that is the group commit.
    async fn run(mut self) -> Error {
        let (bucket, mut failures) = (self.bucket, 0);
        loop {
            // No head may name an earlier run's checkpoint with this run's log.
            let manifest = bucket.progress.until(|progress| progress.uploaded.clone()).await;
            let (due, is_wanted) = bucket
                .progress
                .look(|progress| (progress.caught_up + period(bucket), progress.wanted > progress.shipped));
            let outcome = self.ship(manifest, is_wanted || due <= Instant::now()).await;
            if let Err(why) = ride_out(bucket, outcome, &mut failures).await {
                return why;
            }
            let has_work = |progress: &mut Progress| {
                let has_sealed = progress.logged / bucket.segment_size > progress.first_staged;
                (has_sealed || progress.wanted > progress.shipped || !same(&progress.uploaded, &progress.committed))
                    .then_some(())
            };
            _ = timeout_at(
                bucket.progress.look(|progress| progress.caught_up) + period(bucket),
                bucket.progress.until(has_work),
            )
            .await;
        }
    }

    /// Unless `takes_all`, the open segment is left for when it is sealed, so that its bytes travel once.
    async fn ship(&mut self, manifest: Arc<Manifest>, takes_all: bool) -> Result<()> {
        let (log, bucket, layout) = (self.log, self.bucket, self.log.layout());
        let (begun, logged) = (Instant::now(), log.end());
        let (shipped, first, committed) =
            bucket.progress.look(|progress| (progress.shipped, progress.first_staged, progress.committed.clone()));
        let open = layout.segment_of(logged);
        let end = if takes_all { logged } else { layout.start_of(open).max(manifest.position).max(shipped) };
        if end > shipped || !same(&committed, &Some(manifest.clone())) {
            blocking(|| log.write_full_segments().and_then(|()| log.sync(end)))?;
            let mut head = Head { serial: self.head.serial.wrapping_add(1), end, ..self.head.clone() };
            self.head.serial = head.serial;
            let is_stopped = manifest.state() == State::Stopped;
            head.tenure_milliseconds = if is_stopped { 0 } else { bucket.config.tenure.as_millis() as u32 };
            head.manifest = Some(Manifest::clone(&manifest));
            let piece = self.extend_open_segment(&mut head, shipped)?;
            let put_piece = async {
                let Some((name, bytes)) = piece else { return Ok(()) };
                bucket.remote.put(&name, bytes, Condition::Anything).await.map(drop)
            };
            futures::future::try_join(self.upload_segments(first..open, &manifest), put_piece).await?;
            let sent = Moment::now();
            bucket.remote.commit(&head, &mut self.tag).await?;
            confirm(bucket, sent);
            let litter = Vec::from_iter(self.pieces.extract_if(.., |piece| !head.pieces.contains(piece)));
            self.head = head;
            bucket.progress.update(|progress| {
                (progress.shipped, progress.trouble) = (end, None);
                progress.litter.extend(litter);
            });
        }
        // In order, so that those on the stage are always the newest; and before any of them can be deleted.
        for segment in first..open {
            bucket.progress.lock().first_staged = segment + 1;
            let removed = blocking(|| bucket.stage.remove(&[Object::Segment(segment)]));
            removed.inspect_err(|_| bucket.progress.lock().first_staged = segment)?;
            self.uploaded.lock().remove(&segment);
        }
        bucket.progress.update(|progress| {
            progress.committed = Some(manifest);
            progress.caught_up = if end == logged { begun } else { progress.caught_up };
        });
        Ok(())
    }

    /// Gives `head` the log from `shipped` to its end. Returns the piece that it needs for that, if any.
    fn extend_open_segment(&mut self, head: &mut Head, shipped: Position) -> Result<Option<(String, Bytes)>> {
        let start = self.log.layout().start_of(head.open_segment());
        let from = if shipped > start { shipped - head.inline.len() as u64 } else { start };
        if from == start {
            head.pieces.clear();
        }
        head.inline = self.log_within_segment(from..head.end)?;
        if head.inline.len() <= self.bucket.config.most_inline {
            return Ok(None);
        }
        let name = format!("{PIECES}/{:016x}-{from}-{}", head.term, head.end);
        head.pieces.push(name.clone());
        self.pieces.insert(name.clone());
        Ok(Some((name, std::mem::take(&mut head.inline))))
    }

    async fn upload_segments(&self, segments: std::ops::Range<u64>, manifest: &Manifest) -> Result<()> {
        let bucket = self.bucket;
        let is_needed = |segment: &u64| {
            let is_doomed = bucket.progress.look(|progress| progress.doomed.contains(&Object::Segment(*segment)));
            let is_freed = is_doomed && manifest.freed_segments.contains(segment);
            !is_freed && !self.uploaded.lock().contains(segment)
        };
        let upload = |segment| async move {
            let object = Object::Segment(segment);
            let bytes = read_whole(&*bucket.stage, object, 0, bucket.segment_size)?;
            bucket.remote.upload(&object.name(), bytes.clone()).await?;
            blocking(|| bucket.cache.insert(segment, &bytes));
            self.uploaded.lock().insert(segment);
            Ok(())
        };
        in_parallel(Vec::from_iter(segments.filter(is_needed).map(upload)).into_iter()).await
    }

    /// These bytes are in the open segment, or were a moment ago.
    fn log_within_segment(&self, bytes: std::ops::Range<Position>) -> Result<Bytes> {
        let (layout, length) = (self.log.layout(), bytes.end - bytes.start);
        let segment = layout.segment_of(bytes.start);
        let offset = bytes.start - layout.start_of(segment);
        let in_memory = if length == 0 { Some(Bytes::new()) } else { self.log.bytes_in(bytes) };
        in_memory.map_or_else(|| read_whole(self.bucket, Object::Segment(segment), offset, length), Ok)
    }
}
