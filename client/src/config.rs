//! A client's settings.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::units::MIB;
use spritefs_common::{Clock, FileId, Time, WallClock, fresh_random};

use crate::counts::{ByFile, ModelledLink};

/// The cache keeps this many blocks whatever its rival wants, as in Sprite.
pub const CACHE_FLOOR: u64 = 32;

/// When dirty data leaves the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Policy {
    /// Nothing is cached.
    NoCache,
    /// Reads are cached, and each write goes to the server at once.
    WriteThrough,
    WriteOnClose,
    /// Sprite's: a file's dirty data leaves together, some time after it first became dirty.
    Delayed,
    /// Dirty blocks are in both memories, and NVRAM holds nothing else.
    WriteAside,
    /// Dirty blocks are only in NVRAM, and clean ones in either memory.
    Unified,
    /// As unified, but a dirty block that NVRAM has no room for may move to volatile memory, under the timer.
    Hybrid,
}

impl Policy {
    pub const ALL: [Policy; 7] = {
        use Policy::*;
        [NoCache, WriteThrough, WriteOnClose, Delayed, WriteAside, Unified, Hybrid]
    };

    pub fn name(self) -> &'static str {
        match self {
            Policy::NoCache => "no-cache",
            Policy::WriteThrough => "write-through",
            Policy::WriteOnClose => "write-on-close",
            Policy::Delayed => "delayed",
            Policy::WriteAside => "write-aside",
            Policy::Unified => "unified",
            Policy::Hybrid => "hybrid",
        }
    }

    pub fn uses_nvram(self) -> bool {
        matches!(self, Policy::WriteAside | Policy::Unified | Policy::Hybrid)
    }

    pub fn uses_timer(self) -> bool {
        matches!(self, Policy::Delayed | Policy::Hybrid)
    }

    pub fn writes_through(self) -> bool {
        matches!(self, Policy::NoCache | Policy::WriteThrough)
    }
}

/// How the cache is kept coherent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Consistency {
    /// Every open and close goes to the server, and names are not cached.
    Sprite,
    Lease,
}

impl Consistency {
    pub const ALL: [Consistency; 2] = [Consistency::Sprite, Consistency::Lease];

    pub fn name(self) -> &'static str {
        ["sprite", "lease"][self as usize]
    }
}

/// Which block leaves a full NVRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Replacement {
    Lru,
    Random,
    /// The one whose next change is furthest away. Writes must say when that is, through [`crate::Client::write_owned`].
    Omniscient,
}

impl Replacement {
    pub const ALL: [Replacement; 3] = [Replacement::Lru, Replacement::Random, Replacement::Omniscient];

    pub fn name(self) -> &'static str {
        match self {
            Replacement::Lru => "lru",
            Replacement::Random => "random",
            Replacement::Omniscient => "omniscient",
        }
    }
}

/// What is done about the files that are likely to be opened next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Prefetch {
    Off,
    /// Their cached blocks become the newest. Nothing is fetched.
    Rescue,
    /// The rest is fetched too.
    On,
    /// As on, with a predictor that needs no lookahead or minimum chance.
    Auto,
}

impl Prefetch {
    pub const ALL: [Prefetch; 4] = [Prefetch::Off, Prefetch::Rescue, Prefetch::On, Prefetch::Auto];

    pub fn name(self) -> &'static str {
        ["off", "rescue", "on", "auto"][self as usize]
    }

    /// Whether the lookahead and the minimum chance matter.
    pub fn is_tuned(self) -> bool {
        matches!(self, Prefetch::Rescue | Prefetch::On)
    }
}

/// Whoever else wants the client's memory, such as a pager. It is called with the cache locked, so it must not call the
/// client.
pub trait Rival: Send + Sync {
    /// How many frames it does not use, and could give up without going below its floor.
    fn unused_frames(&self) -> u64;
    /// When the page that it would give up was last used, or `None` if it is at its floor.
    fn oldest_use(&self) -> Option<Time>;
    /// Gives up an unused frame, or else that page's.
    fn give_up_frame(&self);
}

/// Lets the cache trade memory. The cache starts at its floor, and the rival with all other frames.
#[derive(Clone)]
pub struct Negotiation {
    pub rival: Arc<dyn Rival>,
    /// The rival's pages count as this much newer than they are.
    pub penalty: Duration,
}

/// How many calls the write-back of one long file may have under way, and how large they are.
#[derive(Clone, Copy)]
pub struct Pipeline {
    pub calls: usize,
    pub blocks_per_call: usize,
}

impl Pipeline {
    /// Fills a gigabit link with a round trip of 60 ms.
    pub const WIDE: Pipeline = Pipeline { calls: 8, blocks_per_call: (MAX_TRANSFER / BLOCK_SIZE) as usize };

    pub(crate) fn blocks(self) -> u64 {
        (self.calls * self.blocks_per_call) as u64
    }
}

#[derive(Clone)]
pub struct ClientConfig {
    /// How the server's messages name this client.
    pub name: String,
    /// The directory that paths start from; 0 is the server's root.
    pub root: FileId,
    pub policy: Policy,
    pub consistency: Consistency,
    /// The data of closed files reaches the server ahead of later renames, links and removals.
    pub ordered: bool,
    /// Room for data blocks in volatile memory; with a negotiation, the most that it can come to.
    pub cache: u64,
    /// The leases and names count towards it too, at their real cost. The rival sees to it that the blocks make way.
    pub cache_covers_all: bool,
    pub negotiation: Option<Negotiation>,
    /// Room for data blocks in NVRAM.
    pub nvram: u64,
    pub delay: Duration,
    pub replacement: Replacement,
    /// A dirty block that is evicted takes up to a pipeline of the next with it, and a long file is sent while it is
    /// being written.
    pub writes_ahead: bool,
    /// The client fetches ahead of a sequential reader, and if it prefetches, ahead of a scan too.
    pub reads_ahead: bool,
    /// No kernel is in front of the client, so it adds the readahead that Linux would.
    pub models_kernel: bool,
    /// After this many conflicts in a row with other clients, the leases of the tree around them are recalled in bulk.
    pub tree_recall_after: Option<u32>,
    /// In a contended directory, it takes a permission lease, and leases of the files with their names.
    pub partial_leases: bool,
    /// A file that is like one in the cache travels as its difference from that. It needs leases.
    pub deltas: bool,
    /// Without one, a write-back has one call under way at a time.
    pub pipeline: Option<Pipeline>,
    pub prefetch: Prefetch,
    /// In opens.
    pub lookahead: usize,
    pub min_chance: f32,
    /// Where calls take no time on `clock`: says which prefetches would have come late.
    pub modelled_link: Option<ModelledLink>,
    /// Where traffic is also counted for each file.
    pub by_file: Option<Arc<ByFile>>,
    pub clock: Arc<dyn Clock>,
    pub seed: u64,
    /// Tells this process from every other that ever attaches. Not 0.
    pub process: u64,
    /// Whether the client runs its own cleaner and prefetcher, in real time. A replay calls [`crate::Cleaner::tick`]
    /// and [`crate::Prefetching::run_once`] instead.
    pub runs_cleaner: bool,
    /// How long the first attach keeps trying to reach the server.
    pub attach_patience: Duration,
}

impl ClientConfig {
    /// Sprite's client: 8 MiB of cache was typical, and the NVRAM paper's headline adds 1 MiB.
    pub fn new(name: impl Into<String>, policy: Policy) -> ClientConfig {
        ClientConfig {
            name: name.into(),
            root: FileId(0),
            policy,
            consistency: Consistency::Sprite,
            ordered: false,
            cache: 8 * MIB,
            cache_covers_all: false,
            negotiation: None,
            nvram: MIB,
            delay: Duration::from_secs(30),
            replacement: Replacement::Lru,
            writes_ahead: false,
            reads_ahead: false,
            models_kernel: false,
            tree_recall_after: None,
            partial_leases: false,
            deltas: false,
            pipeline: None,
            prefetch: Prefetch::Off,
            lookahead: 1,
            min_chance: 0.3,
            modelled_link: None,
            by_file: None,
            clock: Arc::new(WallClock),
            seed: 0,
            process: fresh_random() | 1,
            runs_cleaner: false,
            attach_patience: Duration::ZERO,
        }
    }

    /// Turns on what a mount does beyond Sprite's client, apart from leases and prefetching.
    pub fn like_mount(self) -> ClientConfig {
        ClientConfig {
            ordered: true,
            writes_ahead: true,
            reads_ahead: true,
            tree_recall_after: Some(3),
            partial_leases: true,
            deltas: true,
            ..self
        }
    }

    /// A client that caches nothing has no use for them.
    pub(crate) fn leases(&self) -> bool {
        self.consistency == Consistency::Lease && self.effective_policy() != Policy::NoCache
    }

    pub(crate) fn follows_scans(&self) -> bool {
        self.reads_ahead && self.leases() && self.prefetch >= Prefetch::On
    }

    pub(crate) fn uses_deltas(&self) -> bool {
        self.deltas && self.leases()
    }

    /// Whether the client changes names by itself under sole leases, and tells the server later.
    pub(crate) fn queues(&self) -> bool {
        self.leases() && (self.effective_policy().uses_timer() || self.effective_policy().uses_nvram())
    }

    /// Whether finished work goes early to where other clients are looking. NVRAM keeps work safe where it is, and the
    /// policies without a timer hold none back.
    pub(crate) fn sends_when_idle(&self) -> bool {
        self.ordered && self.runs_cleaner && self.effective_policy().uses_timer()
    }

    /// What the policy comes to when a memory that it needs has no room for even one block.
    pub(crate) fn effective_policy(&self) -> Policy {
        match (self.policy, self.cache >= BLOCK_SIZE, self.nvram >= BLOCK_SIZE) {
            (Policy::Unified | Policy::Hybrid, false, true) => self.policy,
            (_, false, _) => Policy::NoCache,
            (Policy::Hybrid, _, false) => Policy::Delayed,
            (Policy::Unified | Policy::WriteAside, _, false) => Policy::WriteThrough,
            _ => self.policy,
        }
    }
}
