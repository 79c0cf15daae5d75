//! The books: every file byte, under its cause.
//!
//! Invariant: written = sent + overwritten + deleted + what is still dirty.

use std::ops::AddAssign;

/// Why bytes went to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Timer,
    Fsync,
    Recall,
    Eviction,
    Close,
    /// Write-through, no cache, or a write-shared file.
    Uncached,
    Paging,
    /// Still dirty at the end.
    Drain,
}

impl Cause {
    pub const ALL: [Cause; 8] = {
        use Cause::*;
        [Timer, Fsync, Recall, Eviction, Close, Uncached, Paging, Drain]
    };

    pub fn name(self) -> &'static str {
        ["timer", "fsync", "recall", "eviction", "close", "uncached", "paging", "drain"][self as usize]
    }
}

/// Why bytes came from the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fetch {
    Demand,
    /// The rest of a block that was written in part.
    WriteFetch,
    Prefetch,
    Uncached,
    Paging,
}

impl Fetch {
    pub const ALL: [Fetch; 5] = [Fetch::Demand, Fetch::WriteFetch, Fetch::Prefetch, Fetch::Uncached, Fetch::Paging];

    pub fn name(self) -> &'static str {
        ["demand", "write_fetch", "prefetch", "uncached", "paging"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// By applications.
    pub read: u64,
    pub written: u64,
    pub(crate) sent: [u64; Cause::ALL.len()],
    pub(crate) fetched: [u64; Fetch::ALL.len()],
    /// Dirty bytes that never had to be sent.
    pub overwritten: u64,
    pub deleted: u64,
    /// Blocks that applications read.
    pub hits: u64,
    pub misses: u64,
    pub round_trips: u64,
    /// The round trips that an application waited for, and the size of their messages.
    pub waits: u64,
    pub waited_bytes: u64,
}

impl Traffic {
    pub fn sent(&self, cause: Cause) -> u64 {
        self.sent[cause as usize]
    }

    pub fn fetched(&self, fetch: Fetch) -> u64 {
        self.fetched[fetch as usize]
    }

    pub fn to_server(&self) -> u64 {
        self.sent.iter().sum()
    }

    pub fn from_server(&self) -> u64 {
        self.fetched.iter().sum()
    }

    /// Whether every written byte has been sent or absorbed.
    pub fn balances(&self) -> bool {
        self.written + self.sent(Cause::Paging) == self.to_server() + self.overwritten + self.deleted
    }
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Traffic) {
        self.read += other.read;
        self.written += other.written;
        self.sent.iter_mut().zip(other.sent).for_each(|(sum, bytes)| *sum += bytes);
        self.fetched.iter_mut().zip(other.fetched).for_each(|(sum, bytes)| *sum += bytes);
        self.overwritten += other.overwritten;
        self.deleted += other.deleted;
        self.hits += other.hits;
        self.misses += other.misses;
        self.round_trips += other.round_trips;
        self.waits += other.waits;
        self.waited_bytes += other.waited_bytes;
    }
}
