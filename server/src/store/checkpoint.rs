//! Taking a checkpoint: the recent changes become a run, and segments with nothing live are freed.
//!
//! The order is what keeps it safe: the log is durable, then the run, then the manifest that names it. Only then is
//! anything removed.

use std::sync::Arc;

use spritefs_common::Result;

use super::manifest::{Manifest, State};
use super::run::{self, Changes};
use super::schema::Tag;
use super::space::Checkpointed;
use super::table::Layer;
use super::{Core, Store};

/// A run is merged into the next while it is at most this many times its size, so there are only O(log n) runs.
const RUN_RATIO: u64 = 2;

impl Store {
    /// Returns how many segments it freed.
    pub(super) fn checkpoint(&self, manifest: &mut Manifest, state: State) -> Result<usize> {
        self.stopping_on_error(|| {
            let (mut next, changes, changed_bytes) = self.core.lock().freeze(manifest)?;
            next.set_state(state);
            self.write_full_segments()?;
            self.sync(next.position)?;
            if !changes.is_empty() {
                self.add_run(&mut next, &changes, changed_bytes)?;
            }
            let freed = next.freed_segments.len();
            self.replica().iter().flat_map(|replica| replica.doomed()).for_each(|object| next.add_freed(object));
            next.save(&*self.disk)?;
            *manifest = next;

            if !changes.is_empty() {
                self.index.apply(&mut changes.iter().map(|(key, change)| (&key[..], change.value.as_deref())))?;
                self.index.settle(manifest.index_stamp())?;
            }
            // A read that began before the checkpoint may still be in a freed segment.
            let earlier_readers = std::mem::take(&mut *self.readers.lock());
            drop(earlier_readers.write());
            self.disk.remove(&manifest.freed())?;
            let mut core = self.core.lock();
            core.table.thaw();
            core.checkpointed = Checkpointed::of(manifest);
            Ok(freed)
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
        let newest: Changes = Box::new(changes.iter().map(|(key, change)| Ok((key.clone(), change.value.clone()))));
        let sources = merged.iter().map(|old| run::read(&*self.disk, manifest.store, *old)).chain([newest]);
        // The oldest run has nothing under it for a deletion to hide.
        let needed = run::merge(sources).filter(|change| kept > 0 || !matches!(change, Ok((_, None))));
        manifest.runs.push(run::write(&*self.disk, manifest.store, number, needed)?);
        manifest.freed_runs = merged.iter().map(|old| old.number).collect();
        Ok(())
    }
}

impl Core {
    /// The manifest for this moment, but for its runs; and the changes that it adds, with their size.
    fn freeze(&mut self, last: &Manifest) -> Result<(Manifest, Arc<Layer>, u64)> {
        let position = self.tail.end();
        let closed = self.layout.segment_of(last.position)..self.layout.segment_of(position);
        let emptied = std::mem::take(&mut self.table.emptied);
        let mut freed_segments = Vec::new();
        for segment in emptied.range(..closed.start).copied().chain(closed.clone()) {
            if self.table.get(&Tag::Usage.key(segment))?.is_none() {
                freed_segments.push(segment);
            }
        }
        let next = Manifest {
            position,
            segments: (last.segments + closed.end - closed.start).saturating_sub(freed_segments.len() as u64),
            live_bytes: self.table.totals.live_bytes,
            table_bytes: self.table.totals.table_bytes,
            freed_segments,
            freed_runs: Vec::new(),
            ..last.clone()
        };
        let changed_bytes = self.table.recent_bytes;
        Ok((next, self.table.freeze(), changed_bytes))
    }
}
