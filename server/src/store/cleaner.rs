//! The cleaner: copies what is live out of fragmented segments, so that the next checkpoint can free them.
//!
//! It reads, verifies and copies a segment with the store unlocked. A short transaction then points the extents that
//! are still live at the copies.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use spritefs_common::{ErrorKind, Result};

use super::checkpoint::Checkpointer;
use super::disk::{Disk, Object};
use super::engine::Engine;
use super::log::record::{self, Position};
use super::manifest::State;
use super::schema::{Tag, split_key};
use super::table::Attempt;
use super::transaction::Transaction;

/// Segments weighed in one pass. Bounds how long the table is locked, however large the store.
const SAMPLE: usize = 4096;
/// Segments cleaned in one pass: enough to pay for its checkpoint.
const MAX_VICTIMS: usize = 64;
/// As in Sprite, fuller segments are not worth copying.
const FULLEST_VICTIM: f64 = 0.95;
/// Damaged segments that are remembered, so that they are not read again at every pass.
const MAX_DAMAGED: usize = 4096;
/// Records moved in one transaction. It bounds how long the store is locked, however small the records.
const RECORDS_PER_TRANSACTION: usize = 1024;

#[derive(Default)]
pub struct CleanerCounts {
    pub segments: AtomicU64,
    /// What it has logged.
    pub bytes: AtomicU64,
}

pub struct Cleaner {
    disk: Arc<dyn Disk>,
    counts: Arc<CleanerCounts>,
    /// The segment at which the next sample starts.
    next_sample: u64,
    damaged: BTreeSet<u64>,
    /// Where the log ended after the last pass, if that gained nothing.
    fruitless_at: Option<Position>,
}

#[derive(Clone, Copy)]
struct Candidate {
    segment: u64,
    live: u64,
    benefit: f64,
}

/// Rosenblum and Ousterhout's ratio of benefit to cost.
fn benefit(utilization: f64, age: u64) -> f64 {
    (1.0 - utilization) * age as f64 / (1.0 + utilization)
}

impl Cleaner {
    pub fn new(disk: Arc<dyn Disk>, counts: Arc<CleanerCounts>) -> Cleaner {
        Cleaner { disk, counts, next_sample: 0, damaged: BTreeSet::new(), fruitless_at: None }
    }

    /// Keeps an idle store that cannot be cleaned any further from taking checkpoints for ever.
    pub fn may_gain(&self, log_end: Position) -> bool {
        self.fruitless_at != Some(log_end)
    }

    /// One pass, and its checkpoint. It ends early once `may_log_more` says no. Returns whether it gained space.
    pub fn clean(
        &mut self,
        engine: &Engine,
        checkpointer: &mut Checkpointer,
        may_log_more: impl Fn() -> bool,
    ) -> Result<bool> {
        engine.log().write_full_segments()?;
        let (mut logged, mut was_cut_short) = (0, false);
        for victim in self.choose_victims(engine)? {
            match self.copy_live_data(engine, victim) {
                // The bucket does not answer, which is no fault of the segment's or of a waiting writer's.
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    tracing::debug!("cannot clean now: {error}");
                    was_cut_short = true;
                    break;
                }
                copied => logged += copied?,
            }
            if engine.view(|view| view.get::<u64>(&Tag::Usage.key(victim)))?.is_some() {
                self.note_damage(victim);
            }
            engine.log().write_full_segments()?;
            if !may_log_more() {
                was_cut_short = true;
                break;
            }
        }
        if was_cut_short && logged == 0 {
            return Ok(false);
        }
        let runs_before = checkpointer.manifest().run_bytes();
        let freed = checkpointer.take(engine, State::Running)? as u64 * engine.log().layout().segment_size;
        let gained = freed + runs_before > logged + checkpointer.manifest().run_bytes();
        self.fruitless_at = (!gained && !was_cut_short).then_some(checkpointer.manifest().position);
        Ok(gained)
    }

    /// The segment still has live data after all its good records were copied.
    fn note_damage(&mut self, segment: u64) {
        let place = self.disk.place(Object::Segment(segment));
        tracing::error!("{place} is damaged and cannot be cleaned; `spritefs fsck` names the files in it");
        if self.damaged.len() == MAX_DAMAGED {
            self.damaged.pop_first();
        }
        self.damaged.insert(segment);
    }

    fn choose_victims(&mut self, engine: &Engine) -> Result<Vec<u64>> {
        let (size, written) = (engine.log().layout().segment_size, engine.log().unwritten_segments().start);
        let (mut wraps, mut candidates) = (0, Vec::new());
        // From the middle, two wraps cover every segment.
        while candidates.is_empty() && wraps < 2 {
            let usage = engine.view(|view| self.sample(view, written))?;
            self.next_sample = usage.get(SAMPLE - 1).map_or(0, |(last, _)| last + 1);
            wraps += usize::from(self.next_sample == 0);
            candidates.extend(usage.into_iter().filter_map(|(segment, live)| {
                // Age is counted in segments written since: an idle night makes no data colder.
                let (utilization, age) = (live as f64 / size as f64, written - segment);
                let is_worthwhile = utilization <= FULLEST_VICTIM && !self.damaged.contains(&segment);
                is_worthwhile.then(|| Candidate { segment, live, benefit: benefit(utilization, age) })
            }));
        }
        candidates.sort_by(|a, b| b.benefit.total_cmp(&a.benefit));
        // The copies must fit before anything is freed. One segment may always be tried, or a store that is over
        // its capacity could never shrink.
        let mut budget = engine.space().free().saturating_sub(2 * size).max(size);
        let affordable = candidates.iter().take(MAX_VICTIMS).map_while(|candidate| {
            budget = budget.checked_sub(candidate.live)?;
            Some(candidate.segment)
        });
        Ok(affordable.collect())
    }

    /// The next segments below `end`, each with its live bytes.
    fn sample(&self, view: &Transaction, end: u64) -> Attempt<Vec<(u64, u64)>> {
        let mut keys = Tag::Usage.all();
        (keys.from, keys.to) = (Tag::Usage.key(self.next_sample), Tag::Usage.key(end));
        view.scan(keys).take(SAMPLE).map(|pair| pair.and_then(|(key, live)| Ok((split_key(key)?.0, live)))).collect()
    }

    /// Returns how much it logged.
    fn copy_live_data(&self, engine: &Engine, segment: u64) -> Result<u64> {
        let layout = engine.log().layout();
        let bytes = match self.disk.read(Object::Segment(segment), 0, layout.segment_size as usize) {
            Err(error) if error.kind() == ErrorKind::Io => None,
            other => other?,
        };
        let (bytes, mut live, mut logged) = (bytes.unwrap_or_default(), Vec::new(), 0);
        for (position, record) in record::records(layout, segment, &bytes) {
            let Some((file, offset, contents)) = record.data() else { continue };
            if !engine.view(|view| view.extents_in_record(position, file, offset, contents.len()))?.is_empty() {
                // The log's tail keeps what it is given, and a slice would keep the whole segment in memory.
                live.push((position, file, offset, Bytes::copy_from_slice(contents)));
            }
        }
        for records in live.chunks(RECORDS_PER_TRANSACTION) {
            logged += engine.transact(|mut transaction| {
                let start = transaction.position();
                transaction.mark_essential();
                for (position, file, offset, contents) in records {
                    transaction.move_record(*position, *file, *offset, contents)?;
                }
                Ok(transaction.commit()? - start)
            })?;
        }
        self.counts.segments.fetch_add(1, Ordering::Relaxed);
        self.counts.bytes.fetch_add(logged, Ordering::Relaxed);
        Ok(logged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cold_segments_are_cleaned_while_fuller_than_hot_ones() {
        assert!(benefit(0.75, 100) > benefit(0.15, 10));
        assert!(benefit(0.15, 10) > benefit(0.75, 10));
    }
}
