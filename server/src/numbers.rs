//! Numbers that must never repeat: those of files, clients and versions, and the stamps of grants and callbacks.
//!
//! Each has the store's epoch, which counts the server's starts, in its high bits. So no counter has to be logged.

use std::sync::atomic::{AtomicU64, Ordering};

use spritefs_common::{ClientId, FileId};

const COUNTER_BITS: u32 = 40;

pub struct Numbers {
    /// All numbers of this run are above this one.
    base: u64,
    next_file: AtomicU64,
    next_client: AtomicU64,
    next_stamp: AtomicU64,
}

impl Numbers {
    pub fn new(epoch: u64) -> Numbers {
        let base = epoch << COUNTER_BITS;
        let [next_file, next_client, next_stamp] = [FileId::ROOT.0 + 1, 1, 1].map(|first| AtomicU64::new(base + first));
        Numbers { base, next_file, next_client, next_stamp }
    }

    pub fn new_file(&self) -> FileId {
        FileId(self.next_file.fetch_add(1, Ordering::Relaxed))
    }

    /// The first of `count`, or `None` once half of this run's are gone.
    pub fn new_files(&self, count: u64) -> Option<FileId> {
        let take = |next: u64| (next >> (COUNTER_BITS - 1) & 1 == 0).then_some(next + count);
        self.next_file.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).ok().map(FileId)
    }

    pub fn new_client(&self) -> ClientId {
        ClientId(self.next_client.fetch_add(1, Ordering::Relaxed))
    }

    pub fn new_stamp(&self) -> u64 {
        self.next_stamp.fetch_add(1, Ordering::Relaxed)
    }

    /// A crash can forget a version that a client knows. The epoch keeps it from being given out again.
    pub fn version_after(&self, version: u64) -> u64 {
        version.max(self.base).saturating_add(1)
    }

    /// Whether an earlier run of the server could have given out this number.
    pub fn is_from_earlier_run(&self, number: u64) -> bool {
        number < self.base
    }

    /// What to believe of a version that a client says it saw before the restart.
    pub fn earlier_version(&self, version: u64) -> u64 {
        if self.is_from_earlier_run(version) { version } else { 0 }
    }
}
