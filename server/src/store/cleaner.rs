//! The cleaner: copies what is live out of fragmented segments, so that the next checkpoint can free them.

use std::collections::BTreeSet;

use spritefs_common::{ErrorKind, FileId, Result};

use super::contents::Placed;
use super::disk::Object;
use super::manifest::{Manifest, State};
use super::record::{self, Position};
use super::schema::{Tag, split_key};
use super::{NOBODY, Store, Transaction};

/// Segments weighed in one pass. Bounds how long the table is locked, however large the store.
const SAMPLE: usize = 4096;
/// Segments cleaned in one pass: enough to pay for its checkpoint.
const MOST_VICTIMS: usize = 64;
/// As in Sprite, fuller segments are not worth copying.
const FULLEST_VICTIM: f64 = 0.95;
/// Damaged segments that are remembered, so that they are not read again at every pass.
const MOST_DAMAGED: usize = 4096;

#[derive(Default)]
pub(super) struct Cleaner {
    /// Where the next sample starts.
    cursor: u64,
    damaged: BTreeSet<u64>,
    /// Where the log ended after the last pass, if that gained nothing.
    fruitless_at: Option<Position>,
}

impl Cleaner {
    /// Keeps an idle store that cannot be cleaned any further from taking checkpoints for ever.
    pub fn may_gain(&self, log_end: Position) -> bool {
        self.fruitless_at != Some(log_end)
    }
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

impl Store {
    /// One pass, and its checkpoint. Returns whether it gained space.
    pub(super) fn clean(&self, cleaner: &mut Cleaner, manifest: &mut Manifest) -> Result<bool> {
        self.write_full_segments()?;
        let mut logged = 0;
        let mut was_cut_short = false;
        for victim in self.choose_victims(cleaner)? {
            let copied = match self.copy_live_data(victim) {
                // The bucket does not answer, which is no fault of the segment's or of a waiting writer's.
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    tracing::debug!("cannot clean now: {error}");
                    was_cut_short = true;
                    break;
                }
                copied => copied?,
            };
            match copied {
                (bytes, true) => logged += bytes,
                (bytes, false) => {
                    logged += bytes;
                    let place = self.disk.place(Object::Segment(victim));
                    tracing::error!("{place} is damaged and cannot be cleaned; `spritefs fsck` names the files in it");
                    if cleaner.damaged.len() == MOST_DAMAGED {
                        cleaner.damaged.pop_first();
                    }
                    cleaner.damaged.insert(victim);
                }
            }
            self.write_full_segments()?;
            if !self.can_stage_more() {
                was_cut_short = true;
                break;
            }
        }
        if was_cut_short && logged == 0 {
            return Ok(false);
        }
        let runs_before = manifest.run_bytes();
        let freed = self.checkpoint(manifest, State::Running)? as u64 * self.layout.segment_size;
        let gained = freed + runs_before > logged + manifest.run_bytes();
        cleaner.fruitless_at = (!gained && !was_cut_short).then_some(manifest.position);
        Ok(gained)
    }

    fn choose_victims(&self, cleaner: &mut Cleaner) -> Result<Vec<u64>> {
        let mut wraps = 0;
        let mut candidates = Vec::new();
        // From the middle, two wraps cover every segment.
        while candidates.is_empty() && wraps < 2 {
            candidates = self.view(&NOBODY, |view| self.sample(view, cleaner))?;
            wraps += usize::from(cleaner.cursor == 0);
        }
        candidates.sort_by(|a, b| b.benefit.total_cmp(&a.benefit));
        // The copies must fit before anything is freed. One segment may always be tried, or a store that is over
        // its capacity could never shrink.
        let size = self.layout.segment_size;
        let mut budget = self.core.lock().free().saturating_sub(2 * size).max(size);
        let affordable = candidates.iter().take(MOST_VICTIMS).map_while(|candidate| {
            budget = budget.checked_sub(candidate.live)?;
            Some(candidate.segment)
        });
        Ok(affordable.collect())
    }

    fn sample(&self, view: &Transaction, cleaner: &mut Cleaner) -> Result<Vec<Candidate>> {
        let mut keys = Tag::Usage.all();
        (keys.from, keys.to) = (Tag::Usage.key(cleaner.cursor), Tag::Usage.key(view.core.tail.first_segment()));
        let mut candidates = Vec::new();
        for _ in 0..SAMPLE {
            let Some((key, live)) = view.next::<u64>(&mut keys)? else {
                cleaner.cursor = 0;
                break;
            };
            let segment = split_key(&key)?.0;
            cleaner.cursor = segment + 1;
            let utilization = live as f64 / self.layout.segment_size as f64;
            if utilization <= FULLEST_VICTIM && !cleaner.damaged.contains(&segment) {
                // Age is counted in segments written since: an idle night makes no data colder.
                let age = view.core.tail.first_segment() - segment;
                candidates.push(Candidate { segment, live, benefit: benefit(utilization, age) });
            }
        }
        Ok(candidates)
    }

    /// Returns how much it logged, and whether the segment is empty now.
    fn copy_live_data(&self, segment: u64) -> Result<(u64, bool)> {
        let bytes = match self.disk.read(Object::Segment(segment), 0, self.layout.segment_size as usize) {
            Err(error) if error.kind() == ErrorKind::Io => None,
            other => other?,
        };
        let bytes = bytes.unwrap_or_default();
        let records = record::records(self.layout, segment, &bytes);
        let data: Vec<_> = records.filter_map(|(position, record)| Some((position, record.data()?))).collect();

        let mut core = self.core.lock();
        let before = core.tail.end();
        let mut transaction = Transaction::begin(&mut core, &NOBODY);
        transaction.mark_essential();
        for (position, (file, offset, contents)) in data {
            transaction.copy_record(position, file, offset, contents)?;
        }
        let emptied = transaction.get::<u64>(&Tag::Usage.key(segment))?.is_none();
        transaction.commit()?;
        let logged = core.tail.end() - before;
        (core.cleaned_segments, core.cleaner_bytes) = (core.cleaned_segments + 1, core.cleaner_bytes + logged);
        Ok((logged, emptied))
    }
}

impl Transaction<'_> {
    fn copy_record(&mut self, position: Position, file: FileId, offset: u64, contents: &[u8]) -> Result<()> {
        let extents = self.extents(file, offset..offset.saturating_add(contents.len() as u64), usize::MAX)?;
        let points_here = |placed: &&Placed| placed.extent.record == position && placed.span().end <= contents.len();
        extents.iter().filter(points_here).try_for_each(|live| self.place(file, live.start, &contents[live.span()]))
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
