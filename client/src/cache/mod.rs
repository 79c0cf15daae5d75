//! The block cache. It does no I/O: where it needs the server, it says so, and is asked again afterwards.
//!
//! Invariants:
//! - Neither memory is over its capacity, and the unclean bytes fit the space that the server has granted.
//! - A block with dirty bytes, or bytes on their way to the server, leaves only with its file's death or truncation.
//! - While a file may be cached, its blocks are whole: bytes past the end of their data are zeros, or past the end of
//!   the file. While it may not, its blocks are only leftovers on their way out, and are never read.

mod access;
mod arbiter;
mod dirty;
mod lapse;
mod leased;
mod memory;
mod placement;
mod prefetched;
mod queueing;
mod retention;
mod validity;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use spritefs_proto::{EXTENT_RESERVATION, Level, Request};

pub use access::{Fetched, Obstacle, blocks_of};
pub use arbiter::{CACHE_FLOOR, Negotiation, Rival};
pub use dirty::{Batch, Selection};
pub use lapse::{Origin, Stranded};
pub use leased::Unchanged;
pub use placement::Victims;
pub use queueing::{IDLE_LIMIT, Local};
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{ByteRanges, Clock, FileId, Time, Version};

use self::memory::Memory;
use crate::advisory::Advisory;
use crate::closed::ClosedFiles;
use crate::interest::Interest;
use crate::leases::Leases;
use crate::queue::Queue;
use crate::{ByFile, Cause, ClientConfig, Fetch, Journal, Pipeline, Policy, Replacement, Traffic};

/// Without NVRAM: about 30,000 changes.
const QUEUE_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockKey {
    pub file: FileId,
    pub index: u64,
}

#[derive(Default)]
struct Block {
    data: Vec<u8>,
    dirty: ByteRanges,
    /// Bytes in a write-back that has not been answered. They may be dirty again too.
    sending: ByteRanges,
    last_use: u64,
    /// Kept only for a negotiation.
    used_at: Time,
    /// When it arrived, until it is first used.
    prefetched: Option<Time>,
    /// When the block will next be written or die, if that was foreseen.
    next_change: u64,
    /// An fsync has vouched for the dirty bytes, so they may not move to volatile memory.
    promised: bool,
    /// The space that its unclean bytes count for against the server's grant.
    reserved: u64,
    /// What the journal holds of it: one span around all that was written since it was last clean.
    retained: Range<usize>,
}

impl Block {
    fn is_clean(&self) -> bool {
        self.dirty.is_empty() && self.sending.is_empty()
    }
}

#[derive(Default)]
pub struct FileLocks {
    pub operation: tokio::sync::RwLock<()>,
    pub sending: Arc<tokio::sync::Mutex<()>>,
    /// Held while the file's advisory locks change. No call that waits for a callback is made under it.
    pub advisory: tokio::sync::Mutex<()>,
    pub unlocked: tokio::sync::Notify,
}

#[derive(Default)]
struct CachedFile {
    locks: Arc<FileLocks>,
    blocks: BTreeMap<u64, Block>,
    /// Blocks that are not clean.
    unclean: BTreeSet<u64>,
    /// Those of them that are only in volatile memory, and since when there have been any.
    exposed: BTreeSet<u64>,
    exposed_since: Option<Time>,
    /// What the blocks and the size are good for. `None` while the file may not be cached.
    version: Option<Version>,
    size: u64,
    /// The server has only zeros from here on.
    server_size: u64,
    /// At most this many bytes are no hole.
    stored: u64,
    modified: Time,
    /// The highest that any reply has shown.
    known_version: Version,
    /// As the server has them, by number.
    handles: BTreeMap<u64, OpenState>,
    /// As programs have them.
    opens: usize,
    /// How far a lease vouches for the blocks and the size.
    leased: Level,
    advisory: Advisory,
    origin: Origin,
    /// A write-back has told the server that we are clean, so being unclean no longer shows that we are up to date.
    renounced: bool,
    /// Its dirty data outlived a lease, and may not be sent until the server has said that nobody else wrote.
    late: bool,
    /// A truncation that an earlier process began, and that the server may not have.
    unfinished_cut: Option<u64>,
    /// Writes and truncations that the server acknowledged and then lost, oldest first. They precede the dirty blocks.
    lost: VecDeque<Request>,
    /// A truncation under way, as the journal knows it.
    intended_cut: Option<u64>,
    /// Of the server's latest word on caching.
    stamp: u64,
    /// Calls numbered below these began before our last change reached the server, and our last write-back.
    changed_before: u64,
    written_back_before: u64,
    /// Calls numbered below this may still need the entry, even if it is empty.
    needed_below: u64,
    lingering: bool,
}

#[derive(Clone, Copy)]
struct OpenState {
    write: bool,
    /// Its reply has been applied.
    applied: bool,
}

impl CachedFile {
    /// Whether the server lacks anything of it.
    fn holds_changes(&self) -> bool {
        !self.unclean.is_empty() || self.unfinished_cut.is_some() || !self.lost.is_empty()
    }

    fn is_writing(&self) -> bool {
        self.leased == Level::Write || self.handles.values().any(|handle| handle.write)
    }

    fn is_open(&self) -> bool {
        self.opens > 0 || !self.handles.is_empty()
    }

    fn is_unused(&self) -> bool {
        !self.is_open() && !self.is_writing() && self.blocks.is_empty() && !self.holds_changes() && !self.late
    }
}

pub struct Cache {
    policy: Policy,
    clock: Arc<dyn Clock>,
    files: BTreeMap<FileId, CachedFile>,
    volatile: Memory,
    nvram: Memory,
    negotiation: Option<Negotiation>,
    writes_ahead: bool,
    pipeline: Option<Pipeline>,
    /// The count of uses at which the rival last refused a frame.
    refused_at: Option<u64>,
    /// Counts uses of blocks; the order of LRU.
    uses: u64,
    /// Those in volatile memory that are not clean.
    pub exposed_blocks: u64,
    /// Files with exposed blocks, oldest first.
    timers: BTreeSet<(Time, FileId)>,
    /// Files with blocks that are not clean, and since when.
    unclean_since: BTreeMap<FileId, Time>,
    /// Entries that may have become useless.
    lingering: VecDeque<FileId>,
    /// The sum of the blocks' reservations.
    reserved: u64,
    /// How often the lease has lapsed.
    pub lapses: u64,
    pub leases: Leases,
    /// Whether it asks for leases at all, and for sole ones.
    pub is_leasing: bool,
    pub queues: bool,
    pub queue: Queue,
    /// It stays empty unless the client is ordered.
    pub closed: ClosedFiles,
    is_ordered: bool,
    pub interest: Interest,
    /// What late changes have mentioned. The server may be keeping it for them.
    pub relied_on: BTreeSet<FileId>,
    /// When to look for idle leases.
    pub next_review: Option<Time>,
    /// Files made since one last died here.
    births: u64,
    /// Counts handles.
    opened: u64,
    pub journal: Option<Journal>,
    pub traffic: Traffic,
    by_file: Option<Arc<ByFile>>,
    /// The arrivals and sizes of prefetched blocks that reads under way have used.
    pub first_uses: Vec<(Time, u64)>,
}

impl Cache {
    pub fn new(config: &ClientConfig) -> Cache {
        let policy = config.effective_policy();
        let nvram = if policy.uses_nvram() { config.nvram } else { 0 };
        let volatile = if config.negotiation.is_some() { CACHE_FLOOR } else { config.cache / BLOCK_SIZE };
        Cache {
            policy,
            clock: config.clock.clone(),
            files: BTreeMap::new(),
            volatile: Memory::new(volatile, Replacement::Lru, 0),
            nvram: Memory::new(nvram / BLOCK_SIZE, config.replacement, config.seed),
            negotiation: config.negotiation.clone(),
            writes_ahead: config.writes_ahead,
            pipeline: config.pipeline,
            refused_at: None,
            uses: 0,
            exposed_blocks: 0,
            timers: BTreeSet::new(),
            unclean_since: BTreeMap::new(),
            lingering: VecDeque::new(),
            reserved: 0,
            lapses: 0,
            leases: Leases::new(config.cache),
            is_leasing: config.leases(),
            queues: config.leases() && (policy.uses_timer() || policy.uses_nvram()),
            queue: Queue::new(if policy.uses_nvram() { Journal::room_for_changes(nvram) } else { QUEUE_BYTES }),
            closed: ClosedFiles::default(),
            is_ordered: config.ordered,
            interest: Interest::default(),
            relied_on: BTreeSet::new(),
            next_review: None,
            births: 0,
            opened: 0,
            journal: None,
            traffic: Traffic::default(),
            by_file: config.by_file.clone(),
            first_uses: Vec::new(),
        }
    }

    /// The file's entry stays for as long as the result is held.
    pub fn locks(&mut self, file: FileId) -> Arc<FileLocks> {
        let locks = self.file(file).locks.clone();
        self.linger(file);
        locks
    }

    /// Forgets entries that hold nothing, and that no call numbered from `oldest_call` on can need.
    pub fn sweep(&mut self, oldest_call: u64) {
        self.leases.forget_floors(oldest_call);
        // A few at each call keep pace, since a call adds few.
        for _ in 0..self.lingering.len().min(8) {
            let Some(id) = self.lingering.pop_front() else { return };
            let file = self.file(id);
            file.lingering = false;
            if !file.is_unused() {
                continue;
            }
            if file.needed_below <= oldest_call && Arc::strong_count(&file.locks) == 1 {
                self.files.remove(&id);
            } else {
                self.linger(id);
            }
        }
    }

    pub fn count_sent(&mut self, file: FileId, cause: Cause, bytes: u64) {
        self.traffic.sent[cause as usize] += bytes;
        self.by_file.iter().for_each(|by_file| by_file.count(Some(file), |flows| flows.sent[cause as usize] += bytes));
    }

    pub fn count_fetched(&mut self, file: FileId, why: Fetch, bytes: u64) {
        self.traffic.fetched[why as usize] += bytes;
        self.by_file.iter().for_each(|by_file| by_file.count(Some(file), |flows| flows.fetched[why as usize] += bytes));
    }

    pub fn knows(&self, file: FileId) -> bool {
        self.files.contains_key(&file) || self.leases.get(file).is_some()
    }

    pub fn known_files(&self) -> usize {
        self.files.len()
    }

    fn linger(&mut self, id: FileId) {
        let file = self.file(id);
        if !file.lingering && file.is_unused() {
            file.lingering = true;
            self.lingering.push_back(id);
        }
    }

    fn file(&mut self, file: FileId) -> &mut CachedFile {
        self.files.entry(file).or_default()
    }

    fn block(&self, key: BlockKey) -> Option<&Block> {
        self.files.get(&key.file)?.blocks.get(&key.index)
    }

    fn block_mut(&mut self, key: BlockKey) -> Option<&mut Block> {
        self.files.get_mut(&key.file)?.blocks.get_mut(&key.index)
    }

    /// Any dirty bytes count as deleted.
    fn remove_block(&mut self, key: BlockKey) {
        let removed = self.file(key.file).blocks.remove(&key.index);
        if let Some(block) = removed {
            self.traffic.deleted += block.dirty.bytes();
            self.reserved -= block.reserved;
        }
        self.volatile.remove(key);
        self.nvram.remove(key);
        self.reindex(key);
        self.linger(key.file);
    }

    fn remove_blocks_from(&mut self, file: FileId, first: u64) {
        while let Some((&index, _)) = self.file(file).blocks.range(first..).next() {
            self.remove_block(BlockKey { file, index });
        }
    }

    /// Brings the memories' order, the dirty sets and the timer in line with a block that has changed.
    fn reindex(&mut self, key: BlockKey) {
        let Some(file) = self.files.get_mut(&key.file) else { return };
        if let Some(block) = file.blocks.get_mut(&key.index) {
            let reserved = reservation(&block.dirty) + reservation(&block.sending);
            self.reserved = self.reserved + reserved - std::mem::replace(&mut block.reserved, reserved);
        }
        let block = file.blocks.get(&key.index);
        let unclean = block.is_some_and(|block| !block.is_clean());
        if self.policy == Policy::WriteAside && !unclean {
            self.nvram.remove(key);
        }
        if let Some(block) = block {
            self.volatile.reorder(key, block);
            self.nvram.reorder(key, block);
        }
        let exposed = unclean && !self.nvram.contains(key);
        let was_clean = file.unclean.is_empty();
        let volatile_dirty =
            |file: &CachedFile| if self.policy == Policy::WriteAside { file.unclean.len() } else { file.exposed.len() } as u64;
        self.exposed_blocks -= volatile_dirty(file);
        for (set, member) in [(&mut file.unclean, unclean), (&mut file.exposed, exposed)] {
            if member {
                set.insert(key.index)
            } else {
                set.remove(&key.index)
            };
        }
        self.exposed_blocks += volatile_dirty(file);
        match (was_clean, file.unclean.is_empty()) {
            (true, false) => drop(self.unclean_since.insert(key.file, self.clock.now())),
            (false, true) => drop(self.unclean_since.remove(&key.file)),
            _ => {}
        }
        if !was_clean && !file.holds_changes() {
            self.closed.forget(key.file);
        }
        match (file.exposed_since, file.exposed.is_empty()) {
            (None, false) => {
                self.timers.insert((*file.exposed_since.insert(self.clock.now()), key.file));
            }
            (Some(since), true) => {
                file.exposed_since = None;
                self.timers.remove(&(since, key.file));
            }
            _ => {}
        }
    }
}

fn reservation(ranges: &ByteRanges) -> u64 {
    ranges.iter().map(|range| range.len() as u64 + EXTENT_RESERVATION).sum()
}
