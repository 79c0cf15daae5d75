//! Space: what the store takes, what it may admit, and when it needs a checkpoint or the cleaner.
//!
//! Two measures. The *footprint* is what segments and runs take on disk, garbage included, and stays below the
//! capacity. What is *used* is what would remain after perfect cleaning, and stays far enough below the capacity
//! that the cleaner can always gain.

use spritefs_common::units::show_size;
use spritefs_common::{Error, ErrorKind, Result};

use super::manifest::Manifest;
use super::record::Position;
use super::table::Totals;
use super::{Core, Store};

/// Runs take up to twice the table, and a merge writes it once more.
const TABLE_COPIES: u64 = 3;
/// Sprite LFS stops at 85% of the disk. With the reserve taken off first, this comes to about the same.
const MOST_USED_PERCENT: u64 = 90;
/// The reserve is what the cleaner copies into, and what lets a full store log a delete. Sprite keeps 10 segments.
const RESERVE_SEGMENTS: u64 = 8;
const RESERVE_SHARE: u64 = 32;
/// Grants together stay below this share of the free space, so that idle clients cannot starve busy ones.
const GRANT_SHARE: u64 = 8;
/// Half of that share is kept for grants of up to this size, so that a few large caches leave some for many others.
const MODEST_GRANT: u64 = 64 << 20;
/// The smallest capacity, in segments: four reserves.
pub const LEAST_SEGMENTS: u64 = 4 * RESERVE_SEGMENTS;
/// Recent changes take about five times their encoded size in memory, so they get a small share of the interval.
const INTERVAL_PER_RECENT_BYTE: u64 = 32;

/// The disk as of the last checkpoint.
#[derive(Clone, Copy)]
pub struct Checkpointed {
    position: Position,
    segments: u64,
    run_bytes: u64,
}

impl Checkpointed {
    pub fn of(manifest: &Manifest) -> Checkpointed {
        Checkpointed { position: manifest.position, segments: manifest.segments, run_bytes: manifest.run_bytes() }
    }
}

/// For people and their monitors.
pub struct Condition {
    pub capacity: u64,
    pub used: u64,
    pub footprint: u64,
    pub halted: Option<Error>,
    pub cleaned_segments: u64,
    pub cleaner_bytes: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
}

pub fn used(totals: Totals) -> u64 {
    totals.live_bytes.saturating_add(totals.table_bytes.saturating_mul(TABLE_COPIES))
}

impl Core {
    fn reserve(&self) -> u64 {
        (RESERVE_SEGMENTS * self.layout.segment_size).max(self.config.capacity / RESERVE_SHARE)
    }

    fn usable(&self) -> u64 {
        self.config.capacity.saturating_sub(self.reserve()) / 100 * MOST_USED_PERCENT
    }

    /// Refuses a change that would use more than there is. `credit` is the part of the reservations that is its own.
    pub(super) fn admit(&self, after: Totals, credit: u64) -> Result<()> {
        let grows = used(after) > used(self.table.totals).saturating_add(credit);
        let fits = used(after).saturating_add(self.reserved.saturating_sub(credit)) <= self.usable();
        if grows && !fits { Err(self.full()) } else { Ok(()) }
    }

    /// Contents are logged before their transaction is admitted, so they must fit either way, and leave the cleaner
    /// half its reserve.
    pub(super) fn check_room(&self, bytes: u64) -> Result<()> {
        if self.free() < self.reserve() / 2 + bytes { Err(self.full()) } else { Ok(()) }
    }

    fn full(&self) -> Error {
        let capacity = show_size(self.config.capacity);
        let message = format!("the store is full (capacity {capacity}); delete files or raise the server's --capacity");
        Error::new(ErrorKind::NoSpace, message)
    }

    pub(super) fn footprint(&self) -> u64 {
        let newer = self.layout.segment_of(self.tail.end()) - self.layout.segment_of(self.checkpointed.position) + 1;
        (self.checkpointed.segments + newer) * self.layout.segment_size + self.checkpointed.run_bytes
    }

    /// What the log can still take, leaving room for the next checkpoint's run.
    pub(super) fn free(&self) -> u64 {
        let next_run = self.table.totals.table_bytes + self.table.recent_bytes;
        self.config.capacity.saturating_sub(self.footprint() + next_run)
    }

    /// Whether logging `bytes` more would eat into the reserve.
    pub(super) fn lacks_room_for(&self, bytes: u64) -> bool {
        self.free() < self.reserve() + bytes
    }

    /// The cleaner starts a little before writers would wait for it, and also keeps garbage below the live data.
    pub(super) fn cleaning_is_due(&self) -> bool {
        let tolerated = used(self.table.totals).saturating_add(self.config.checkpoint_interval).saturating_mul(2);
        self.lacks_room_for(self.reserve() / 2) || self.footprint() > tolerated
    }

    /// How many checkpoint intervals have passed. At one a checkpoint is due; at two, writers wait for it.
    pub(super) fn intervals_since_checkpoint(&self) -> u64 {
        let logged = self.tail.end() - self.checkpointed.position;
        logged.max(self.table.recent_bytes * INTERVAL_PER_RECENT_BYTE) / self.config.checkpoint_interval
    }
}

impl Store {
    /// Sets aside up to `wanted` more bytes for the delayed writes of a client that has `held`, and returns how many.
    /// Grants are never taken back, so however often it asks, a client has at most half of what the others have left.
    pub fn reserve(&self, wanted: u64, held: u64) -> u64 {
        let mut core = self.core.lock();
        let pool = core.usable().saturating_sub(used(core.table.totals)) / GRANT_SHARE;
        let left = pool.saturating_add(held).saturating_sub(core.reserved);
        let fair = (left / 2).min(MODEST_GRANT).max(left.saturating_sub(pool / 2) / 2);
        let granted = wanted.min(fair.saturating_sub(held));
        core.reserved += granted;
        granted
    }

    /// Honours a grant from before a restart, as far as the space exists and all such could have been granted.
    /// Returns how much of it.
    pub fn reserve_again(&self, held: u64) -> u64 {
        let mut core = self.core.lock();
        let free = core.usable().saturating_sub(used(core.table.totals));
        let granted = held.min(free.min(core.usable() / GRANT_SHARE).saturating_sub(core.reserved));
        core.reserved += granted;
        granted
    }

    /// What files may take in all, and what they do.
    pub fn space_for_files(&self) -> (u64, u64) {
        let core = self.core.lock();
        (core.usable(), used(core.table.totals))
    }

    pub fn unreserve(&self, bytes: u64) {
        self.core.lock().reserved -= bytes;
    }

    /// Sets the capacity to what the store takes now, and `bytes` more.
    pub fn limit_growth(&self, bytes: u64) {
        let mut core = self.core.lock();
        core.config.capacity = core.footprint().saturating_add(bytes).max(LEAST_SEGMENTS * self.layout.segment_size);
    }

    pub fn condition(&self) -> Condition {
        let ((cache_hits, cache_misses), core) = (self.read_cache.hits_and_misses(), self.core.lock());
        Condition {
            capacity: core.config.capacity,
            used: used(core.table.totals),
            footprint: core.footprint(),
            halted: core.halted.clone(),
            cleaned_segments: core.cleaned_segments,
            cleaner_bytes: core.cleaner_bytes,
            cache_hits,
            cache_misses,
        }
    }

    pub fn capacity(&self) -> u64 {
        self.core.lock().config.capacity
    }
}
