//! The totals of one client: every file byte, under its cause.
//!
//! Invariant: written = sent + overwritten + deleted + copied + what is still dirty.

use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_proto::{CAUSES, FETCHES};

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
        CAUSES[self as usize]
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
        FETCHES[self as usize]
    }
}

/// A network link on paper, which turns counts of round trips and bytes into time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModelledLink {
    pub rtt: Duration,
    /// In bits a second.
    pub bandwidth: u64,
}

impl ModelledLink {
    pub fn price(self, round_trips: u64, bytes: u64) -> Duration {
        let seconds = round_trips as f64 * self.rtt.as_secs_f64() + bytes as f64 * 8.0 / self.bandwidth as f64;
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PrefetchCounts {
    /// Files named as likely to be opened within the lookahead, and those that were.
    pub predictions: u64,
    pub correct: u64,
    /// Prefetched bytes that were there when they were first read, and those that were still on their way.
    pub used: u64,
    pub late: u64,
    /// For the late ones, on the modelled link.
    pub waited: Duration,
}

/// How often each side wanted a frame when none was unused, and how often it got one from the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trades {
    pub cache_asks: u64,
    pub cache_grants: u64,
    pub rival_asks: u64,
    pub rival_grants: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// By applications.
    pub read: u64,
    pub written: u64,
    /// By [`Cause`], and by [`Fetch`].
    pub sent: [u64; Cause::ALL.len()],
    pub fetched: [u64; Fetch::ALL.len()],
    /// Dirty bytes that never had to be sent.
    pub overwritten: u64,
    pub deleted: u64,
    /// By the server, for applications. They count as read and written too.
    #[serde(default)]
    pub copied: u64,
    /// Blocks that applications read.
    pub hits: u64,
    pub misses: u64,
    pub round_trips: u64,
    /// The round trips that an application waited for, and the size of their messages.
    pub waits: u64,
    pub waited_bytes: u64,
    /// Pages that crossed the link.
    pub page_ins: u64,
    pub page_outs: u64,
    pub prefetch: PrefetchCounts,
    pub trades: Trades,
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

    /// Written bytes that never had to be sent.
    pub fn absorbed(&self) -> u64 {
        self.overwritten + self.deleted + self.copied
    }

    /// Prefetched bytes that nobody has read.
    pub fn wasted(&self) -> u64 {
        self.fetched(Fetch::Prefetch).saturating_sub(self.prefetch.used + self.prefetch.late)
    }

    /// How long applications would have waited on `link`.
    pub fn stall(&self, link: ModelledLink) -> Duration {
        link.price(self.waits, self.waited_bytes).saturating_add(self.prefetch.waited)
    }

    /// Whether every written byte has been sent or absorbed.
    pub fn balances(&self) -> bool {
        self.written + self.sent(Cause::Paging) == self.to_server() + self.absorbed()
    }

    /// Applies `each` to every count and its counterpart, as for a sum or a difference.
    pub fn combine(self, other: Traffic, each: impl Fn(u64, u64) -> u64) -> Traffic {
        let nanoseconds = |traffic: Traffic| u64::try_from(traffic.prefetch.waited.as_nanos()).unwrap_or(u64::MAX);
        Traffic {
            read: each(self.read, other.read),
            written: each(self.written, other.written),
            sent: std::array::from_fn(|cause| each(self.sent[cause], other.sent[cause])),
            fetched: std::array::from_fn(|why| each(self.fetched[why], other.fetched[why])),
            overwritten: each(self.overwritten, other.overwritten),
            deleted: each(self.deleted, other.deleted),
            copied: each(self.copied, other.copied),
            hits: each(self.hits, other.hits),
            misses: each(self.misses, other.misses),
            round_trips: each(self.round_trips, other.round_trips),
            waits: each(self.waits, other.waits),
            waited_bytes: each(self.waited_bytes, other.waited_bytes),
            page_ins: each(self.page_ins, other.page_ins),
            page_outs: each(self.page_outs, other.page_outs),
            prefetch: PrefetchCounts {
                predictions: each(self.prefetch.predictions, other.prefetch.predictions),
                correct: each(self.prefetch.correct, other.prefetch.correct),
                used: each(self.prefetch.used, other.prefetch.used),
                late: each(self.prefetch.late, other.prefetch.late),
                waited: Duration::from_nanos(each(nanoseconds(self), nanoseconds(other))),
            },
            trades: Trades {
                cache_asks: each(self.trades.cache_asks, other.trades.cache_asks),
                cache_grants: each(self.trades.cache_grants, other.trades.cache_grants),
                rival_asks: each(self.trades.rival_asks, other.trades.rival_asks),
                rival_grants: each(self.trades.rival_grants, other.trades.rival_grants),
            },
        }
    }
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, other: Traffic) {
        *self = self.combine(other, u64::saturating_add);
    }
}
