//! Taking a checkpoint: the recent changes become a run, and segments with nothing live are freed.
//!
//! The order is what keeps it safe: the log is durable, then the run, then the manifest that names it. Only then is
//! anything removed. The store is locked only to freeze the changes and to thaw them.

use std::collections::BTreeSet;
use std::sync::Arc;

use spritefs_common::Result;

use super::bucket::BucketDisk;
use super::disk::{Disk, Object};
use super::engine::Engine;
use super::log::record::Position;
use super::manifest::{Manifest, State};
use super::schema::Tag;
use super::table::index::Index;
use super::table::run::{self, Changes};
use super::table::{Frozen, Layer};

/// A run is merged into the next while it is at most this many times its size, so there are only O(log n) runs.
const RUN_RATIO: u64 = 2;

/// Owns the newest checkpoint's manifest, and is the only writer of the index.
pub struct Checkpointer {
    manifest: Manifest,
    disk: Arc<dyn Disk>,
    bucket: Option<Arc<BucketDisk>>,
    /// Freed segments that have not been removed yet, because patches refer to them. Each manifest lists them again,
    /// so that a crash leaks none.
    spared: BTreeSet<u64>,
}

impl Checkpointer {
    pub fn new(manifest: Manifest, disk: Arc<dyn Disk>, bucket: Option<Arc<BucketDisk>>) -> Checkpointer {
        Checkpointer { manifest, disk, bucket, spared: BTreeSet::new() }
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Returns how many segments it freed.
    pub fn take(&mut self, engine: &Engine, state: State) -> Result<usize> {
        engine.health().guard(|| {
            let (log, index) = (engine.log(), engine.index());
            let (frozen, position) = engine.freeze();
            let mut next = self.next_manifest(&frozen, position, index)?;
            next.set_state(state);
            log.write_full_segments()?;
            log.sync(position)?;
            if !frozen.changes.is_empty() {
                self.add_run(&mut next, &frozen.changes, frozen.bytes)?;
            }
            let freed = next.freed_segments.len();
            next.freed_segments.extend(&self.spared);
            self.bucket.iter().flat_map(|bucket| bucket.doomed()).for_each(|object| next.add_freed(object));
            next.save(&*self.disk)?;
            self.manifest = next;

            if !frozen.changes.is_empty() {
                index.apply(&mut frozen.changes.iter().map(|(key, change)| (&key[..], change.value.as_deref())))?;
                index.settle(self.manifest.index_stamp())?;
            }
            // A read that began before the checkpoint may still be in a freed segment.
            engine.wait_for_readers();
            self.remove_freed(engine, state)?;
            engine.thaw(&self.manifest, self.spared.len());
            Ok(freed)
        })
    }

    /// Erases the write buffer, and makes it `size` bytes. `state` says whether the store goes on or stops.
    ///
    /// The buffer is erased only under a checkpoint that says it is not needed, and is written only under one that says
    /// it is. So a crash at any step, also of a recovery, leaves a store that the next start reads the same way.
    pub fn renew_buffer(&mut self, engine: &Engine, size: u64, state: State) -> Result<()> {
        self.take(engine, State::Whole)?;
        self.manifest.set_state(state);
        self.manifest.epoch += u64::from(state == State::Running);
        engine.log().format_buffer(self.manifest.owner(), size, self.manifest.position)?;
        self.manifest.save(&*self.disk)
    }

    /// A bucket deletes by its own list, so nothing is spared there.
    fn remove_freed(&mut self, engine: &Engine, state: State) -> Result<()> {
        let may_spare = state == State::Running && self.bucket.is_none();
        self.spared = engine.segments_to_spare(if may_spare { &self.manifest.freed_segments } else { &[] });
        let mut objects = self.manifest.freed();
        objects.retain(|object| !matches!(object, Object::Segment(number) if self.spared.contains(number)));
        self.disk.remove(&objects)
    }

    /// The manifest of a checkpoint at `position`, but for its runs.
    fn next_manifest(&self, frozen: &Frozen, position: Position, index: &dyn Index) -> Result<Manifest> {
        let (last, layout) = (&self.manifest, self.manifest.layout());
        let closed = layout.segment_of(last.position)..layout.segment_of(position);
        let mut freed_segments = Vec::new();
        for segment in frozen.emptied.range(..closed.start).copied().chain(closed.clone()) {
            let key = Tag::Usage.key(segment);
            let is_live = match frozen.changes.get(&key) {
                Some(usage) => usage.value.is_some(),
                None => index.page(&key)?.get(&key).is_some(),
            };
            freed_segments.extend((!is_live).then_some(segment));
        }
        Ok(Manifest {
            position,
            segments: (last.segments + closed.end - closed.start).saturating_sub(freed_segments.len() as u64),
            live_bytes: frozen.totals.live_bytes,
            table_bytes: frozen.totals.table_bytes,
            freed_segments,
            freed_runs: Vec::new(),
            ..last.clone()
        })
    }

    /// Merges from the older runs and not from the index, so that no checkpoint rests on sled's word.
    fn add_run(&self, manifest: &mut Manifest, changes: &Layer, changed_bytes: u64) -> Result<()> {
        let number = manifest.next_run();
        let mostly_dead = manifest.run_bytes() + changed_bytes > RUN_RATIO * manifest.table_bytes;
        let (mut kept, mut merged_bytes) = (manifest.runs.len(), changed_bytes);
        while kept > 0 && (mostly_dead || manifest.runs[kept - 1].bytes <= RUN_RATIO * merged_bytes) {
            kept -= 1;
            merged_bytes += manifest.runs[kept].bytes;
        }
        let merged = manifest.runs.split_off(kept);
        let newest: Changes = Box::new(changes.iter().map(|(key, change)| Ok((key.to_vec(), change.value.clone()))));
        let sources = merged.iter().map(|old| run::read(&*self.disk, manifest.store, *old)).chain([newest]);
        // The oldest run has nothing under it for a deletion to hide.
        let needed = run::merge(sources).filter(|change| kept > 0 || !matches!(change, Ok((_, None))));
        manifest.runs.push(run::write(&*self.disk, manifest.store, number, needed)?);
        manifest.freed_runs = merged.iter().map(|old| old.number).collect();
        Ok(())
    }
}
