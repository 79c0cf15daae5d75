//! Space: what the store takes, what it may admit, and when it needs a checkpoint or the cleaner.
//!
//! Two measures. The *footprint* is what segments and runs take on disk, garbage included, and stays below the
//! capacity. What is *used* is what would remain after perfect cleaning, and stays far enough below the capacity
//! that the cleaner can always gain.

use spritefs_common::limits::MAX_MESSAGE;
use spritefs_common::units::show_size;
use spritefs_common::{Error, ErrorKind, Result};

use super::config::{MIN_SEGMENTS, StoreConfig};
use super::log::record::{Layout, Position};
use super::manifest::Manifest;
use super::table::{Table, Totals};

/// Runs take up to twice the table, and a merge writes it once more.
const TABLE_COPIES: u64 = 3;
/// Sprite LFS stops at 85% of the disk. With the reserve taken off first, this comes to about the same.
const MAX_USED_PERCENT: u64 = 90;
/// The reserve is what the cleaner copies into, and what lets a full store log a delete. Sprite keeps 10 segments.
const RESERVE_SEGMENTS: u64 = MIN_SEGMENTS / 4;
const RESERVE_SHARE: u64 = 32;
/// Grants together stay below this share of the free space, so that idle clients cannot starve busy ones.
const GRANT_SHARE: u64 = 8;
/// Half of that share is kept for grants of up to this size, so that a few large caches leave some for many others.
const MODEST_GRANT: u64 = 64 << 20;
/// Recent changes take about five times their encoded size in memory, so they get a small share of the interval.
const INTERVAL_PER_RECENT_BYTE: u64 = 32;

/// The disk as of the last checkpoint.
#[derive(Default)]
struct Checkpointed {
    position: Position,
    segments: u64,
    run_bytes: u64,
}

pub struct Space {
    layout: Layout,
    capacity: u64,
    checkpoint_interval: u64,
    checkpointed: Checkpointed,
    /// These three follow the table and the log, as of the last commit.
    totals: Totals,
    recent_bytes: u64,
    log_end: Position,
    /// Space that clients have been promised for their delayed writes.
    promised: u64,
    /// Freed segments that are kept for patches. They go as soon as their space is needed.
    spared: u64,
}

fn used(totals: Totals) -> u64 {
    totals.live_bytes.saturating_add(totals.table_bytes.saturating_mul(TABLE_COPIES))
}

impl Space {
    pub(super) fn new(layout: Layout, config: &StoreConfig) -> Space {
        let (StoreConfig { capacity, checkpoint_interval, .. }, (checkpointed, totals)) = (*config, Default::default());
        Space {
            layout,
            capacity,
            checkpoint_interval,
            checkpointed,
            totals,
            recent_bytes: 0,
            log_end: 0,
            promised: 0,
            spared: 0,
        }
    }

    pub(super) fn note_commit(&mut self, table: &Table, log_end: Position) {
        (self.totals, self.recent_bytes, self.log_end) = (table.totals(), table.recent_bytes(), log_end);
    }

    pub(super) fn note_checkpoint(&mut self, manifest: &Manifest) {
        self.checkpointed =
            Checkpointed { position: manifest.position, segments: manifest.segments, run_bytes: manifest.run_bytes() };
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Sets the capacity to what the store takes now, and `bytes` more.
    pub fn limit_growth(&mut self, bytes: u64) {
        self.capacity = self.footprint().saturating_add(bytes).max(MIN_SEGMENTS * self.layout.segment_size);
    }

    /// The most that files may use.
    pub fn usable(&self) -> u64 {
        self.capacity.saturating_sub(self.reserve()) / 100 * MAX_USED_PERCENT
    }

    pub fn used(&self) -> u64 {
        used(self.totals)
    }

    pub fn footprint(&self) -> u64 {
        let newer = self.layout.segment_of(self.log_end) - self.layout.segment_of(self.checkpointed.position) + 1;
        (self.checkpointed.segments + newer) * self.layout.segment_size + self.checkpointed.run_bytes
    }

    /// Sets aside up to `wanted` more bytes for the delayed writes of a client that has `held`, and returns how many.
    /// Grants are never taken back, so however often it asks, a client has at most half of what the others have left.
    pub fn promise(&mut self, wanted: u64, held: u64) -> u64 {
        let pool = self.usable().saturating_sub(self.used()) / GRANT_SHARE;
        let left = pool.saturating_add(held).saturating_sub(self.promised);
        let fair = (left / 2).min(MODEST_GRANT).max(left.saturating_sub(pool / 2) / 2);
        let granted = wanted.min(fair.saturating_sub(held));
        self.promised += granted;
        granted
    }

    /// Honours a grant from before a restart, as far as the space exists and all such could have been granted.
    /// Returns how much of it.
    pub fn promise_again(&mut self, held: u64) -> u64 {
        let free = self.usable().saturating_sub(self.used());
        let granted = held.min(free.min(self.usable() / GRANT_SHARE).saturating_sub(self.promised));
        self.promised += granted;
        granted
    }

    pub fn release(&mut self, promised: u64) {
        self.promised -= promised;
    }

    /// Refuses a change that would use more than there is. `credit` is how much was promised for this change.
    pub(super) fn admit(&self, after: Totals, credit: u64) -> Result<()> {
        let grows = used(after) > self.used().saturating_add(credit);
        let fits = used(after).saturating_add(self.promised.saturating_sub(credit)) <= self.usable();
        if grows && !fits { Err(self.full()) } else { Ok(()) }
    }

    /// Refuses to log `bytes` at `position` unless that leaves the cleaner half its reserve.
    pub(super) fn check_room(&self, position: Position, bytes: u64) -> Result<()> {
        let begun = self.layout.start_of(self.layout.segment_of(position) - self.layout.segment_of(self.log_end));
        if self.free().saturating_sub(begun) < self.reserve() / 2 + bytes { Err(self.full()) } else { Ok(()) }
    }

    /// What the log can still take, leaving room for the next checkpoint's run.
    pub(super) fn free(&self) -> u64 {
        self.capacity.saturating_sub(self.footprint() + self.spared + self.totals.table_bytes + self.recent_bytes)
    }

    /// Whether this many freed segments can stay, and still leave room for any write.
    pub(super) fn can_spare(&self, segments: u64) -> bool {
        segments * self.layout.segment_size + 2 * self.reserve() + MAX_MESSAGE as u64 <= self.free()
    }

    pub(super) fn note_spared(&mut self, segments: u64) {
        self.spared = segments * self.layout.segment_size;
    }

    /// What the background work should do next. The cleaner starts a little before writers would wait for it, and also
    /// keeps garbage below the live data.
    pub(super) fn due(&self) -> Option<Chore> {
        let tolerated = self.used().saturating_add(self.checkpoint_interval).saturating_mul(2);
        self.chore(1, self.lacks_room_for(self.reserve() / 2) || self.footprint() > tolerated)
    }

    /// What a writer of `bytes` must do first, because it has outrun the background work.
    pub(super) fn overdue_for(&self, bytes: u64) -> Option<Chore> {
        self.chore(2, self.lacks_room_for(bytes))
    }

    fn chore(&self, checkpoint_intervals: u64, needs_cleaning: bool) -> Option<Chore> {
        let logged = (self.log_end - self.checkpointed.position).max(self.recent_bytes * INTERVAL_PER_RECENT_BYTE);
        let needs_spared = self.spared > 0 && needs_cleaning && !self.can_spare(0);
        match logged / self.checkpoint_interval >= checkpoint_intervals || needs_spared {
            true => Some(Chore::Checkpoint),
            false => needs_cleaning.then_some(Chore::Clean),
        }
    }

    fn reserve(&self) -> u64 {
        (RESERVE_SEGMENTS * self.layout.segment_size).max(self.capacity / RESERVE_SHARE)
    }

    /// Whether logging `bytes` more would eat into the reserve.
    fn lacks_room_for(&self, bytes: u64) -> bool {
        self.free() < self.reserve() + bytes
    }

    fn full(&self) -> Error {
        let capacity = show_size(self.capacity);
        let message = format!("the store is full (capacity {capacity}); delete files or raise the server's --capacity");
        Error::new(ErrorKind::NoSpace, message)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Chore {
    Checkpoint,
    Clean,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 100 segments of 1,000 bytes, of which 8 are the reserve, and of which `logged` have been written.
    fn space(logged: u64, checkpoint_interval: u64) -> Space {
        let config = StoreConfig { capacity: 100_000, checkpoint_interval, ..StoreConfig::default() };
        let mut space = Space::new(Layout { store: 1, segment_size: 1000 }, &config);
        space.note_commit(&Table::default(), logged * 1000);
        space
    }

    #[test]
    fn background_work_falls_due_before_writers_have_to_do_it() {
        let chores = |logged, interval| (space(logged, interval).due(), space(logged, interval).overdue_for(0));
        let (checkpoint, clean) = (Some(Chore::Checkpoint), Some(Chore::Clean));
        assert_eq!(
            [9, 10, 20].map(|at| chores(at, 10_000)),
            [(None, None), (checkpoint, None), (checkpoint, checkpoint)]
        );
        assert_eq!([87, 88, 92].map(|at| chores(at, 1 << 20)), [(None, None), (clean, None), (clean, clean)]);
    }

    #[test]
    fn spared_segments_take_space_until_a_checkpoint_is_needed_to_free_them() {
        let mut space = space(50, 1 << 20);
        let free = space.free();
        space.note_spared(45);
        assert_eq!(
            (space.free(), space.overdue_for(0), space.can_spare(1)),
            (free - 45_000, Some(Chore::Checkpoint), false)
        );
    }

    #[test]
    fn promised_space_is_kept_for_the_change_that_it_was_promised_to() {
        let mut space = space(0, 1 << 20);
        let (promised, all) = (space.promise(1000, 0), Totals { live_bytes: space.usable(), table_bytes: 0 });
        assert_eq!((promised, space.admit(all, 0).is_ok(), space.admit(all, promised).is_ok()), (1000, false, true));
    }
}
