//! What the client counts: every file byte under its cause, and every round trip. A replay reports these figures.

mod by_file;
mod traffic;

use std::sync::Arc;

pub use by_file::{ByFile, FileCounts, Flows, subject_of};
use parking_lot::Mutex;
use spritefs_common::FileId;
pub use traffic::{Cause, Fetch, ModelledLink, PrefetchCounts, Trades, Traffic};

/// The totals and the counts by file change under one lock, so that nobody sees a byte in only one of them.
#[derive(Default)]
pub struct Counter {
    totals: Mutex<Traffic>,
    by_file: Option<Arc<ByFile>>,
}

impl Counter {
    pub fn new(by_file: Option<Arc<ByFile>>) -> Counter {
        Counter { totals: Mutex::default(), by_file }
    }

    pub fn totals(&self) -> Traffic {
        *self.totals.lock()
    }

    /// Adds to counts that are not kept by file.
    pub fn add(&self, add: impl FnOnce(&mut Traffic)) {
        add(&mut self.totals.lock())
    }

    pub fn sent(&self, file: FileId, cause: Cause, bytes: u64) {
        let mut totals = self.totals.lock();
        totals.sent[cause as usize] += bytes;
        self.add_to_file(Some(file), |flows| flows.sent[cause as usize] += bytes);
    }

    pub fn fetched(&self, file: FileId, why: Fetch, bytes: u64) {
        let mut totals = self.totals.lock();
        totals.fetched[why as usize] += bytes;
        self.add_to_file(Some(file), |flows| flows.fetched[why as usize] += bytes);
    }

    /// `waited_bytes` is the size of both messages, if an application waited for them.
    pub fn round_trip(&self, file: Option<FileId>, waited_bytes: Option<u64>) {
        let mut totals = self.totals.lock();
        totals.round_trips += 1;
        totals.waits += u64::from(waited_bytes.is_some());
        totals.waited_bytes += waited_bytes.unwrap_or(0);
        self.add_to_file(file, |flows| flows.round_trips += 1);
    }

    fn add_to_file(&self, file: Option<FileId>, add: impl FnOnce(&mut Flows)) {
        if let Some(by_file) = &self.by_file {
            by_file.count(file, add);
        }
    }
}
