//! Deciding whether a listing also answers the lookups of its files, as NFS's READDIRPLUS does.
//!
//! That saves a request for each file that a program goes on to use, and is wasted on one that wants only the names. So
//! each real lookup of a file earns some such answers, and listings give no more than have been earned.

use std::sync::atomic::{AtomicU32, Ordering};

/// A lookup costs about what a dozen answers in a listing do, but a program that makes one tends to make thousands.
const EARNED_BY_LOOKUP: u32 = 64;
const MOST: u32 = 4096;
/// What it costs to make the kernel list a directory that it has cached.
const COST_OF_RELISTING: u32 = 16;

#[derive(Default)]
pub struct LookupCredit(AtomicU32);

impl LookupCredit {
    pub fn note_lookup(&self) {
        self.0.update(Ordering::Relaxed, Ordering::Relaxed, |credit| (credit + EARNED_BY_LOOKUP).min(MOST));
    }

    pub fn take_answer(&self) -> bool {
        self.take(1)
    }

    pub fn take_relisting(&self) -> bool {
        self.take(COST_OF_RELISTING)
    }

    fn take(&self, cost: u32) -> bool {
        self.0.try_update(Ordering::Relaxed, Ordering::Relaxed, |credit| credit.checked_sub(cost)).is_ok()
    }
}
