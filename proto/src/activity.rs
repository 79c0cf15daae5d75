//! Clients report their traffic and their dirty data in `Activity` messages, and this module adds those reports up. The
//! numbers come from a peer and cannot be trusted, so all arithmetic saturates instead of overflowing.

use crate::Activity;

/// The order of [`Activity::to_server`].
pub const CAUSES: [&str; 8] = ["timer", "fsync", "recall", "eviction", "close", "uncached", "paging", "drain"];
/// The order of [`Activity::from_server`].
pub const FETCHES: [&str; 5] = ["demand", "write_fetch", "prefetch", "uncached", "paging"];

impl Activity {
    /// Adds what one client's counts have risen by.
    pub fn add_growth(&mut self, old: &Activity, new: &Activity) {
        let add = |sum: &mut u64, old: u64, new: u64| *sum = sum.saturating_add(new.saturating_sub(old));
        for (sums, old, new) in [
            (&mut self.to_server, &old.to_server, &new.to_server),
            (&mut self.from_server, &old.from_server, &new.from_server),
        ] {
            sums.resize(sums.len().max(new.len()), 0);
            new.iter()
                .enumerate()
                .for_each(|(cause, new)| add(&mut sums[cause], old.get(cause).copied().unwrap_or(0), *new));
        }
        add(&mut self.hits, old.hits, new.hits);
        add(&mut self.misses, old.misses, new.misses);
    }

    pub fn add_dirty(&mut self, other: &Activity) {
        self.dirty_bytes = self.dirty_bytes.saturating_add(other.dirty_bytes);
        self.dirty_milliseconds = self.dirty_milliseconds.max(other.dirty_milliseconds);
    }
}
