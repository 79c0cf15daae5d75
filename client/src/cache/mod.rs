//! The block cache. It does no I/O: where it needs the server, it says so, and is asked again afterwards.
//!
//! Invariants:
//! - Every block is in at least one memory, and neither memory is over its capacity.
//! - A block with dirty bytes, or bytes on their way to the server, leaves only with its file's death or truncation.
//! - A cached block is whole: bytes past the end of its data are zeros, or past the end of the file.

mod access;
mod dirty;
mod memory;
mod placement;
mod validity;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

pub use access::{Fetched, Obstacle, blocks_of};
pub use dirty::{Batch, Selection};
pub use placement::Victims;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{ByteRanges, Clock, FileId, Time, Version};

use self::memory::Memory;
use crate::{ClientConfig, Policy, Replacement, Traffic};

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
    /// When the block will next be written or die, if that was foreseen.
    next_change: u64,
    /// An fsync has vouched for the dirty bytes, so they may not move to volatile memory.
    promised: bool,
}

impl Block {
    fn is_clean(&self) -> bool {
        self.dirty.is_empty() && self.sending.is_empty()
    }
}

#[derive(Default)]
pub struct FileLocks {
    pub operation: tokio::sync::RwLock<()>,
    pub sending: tokio::sync::Mutex<()>,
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
    modified: Time,
    opens: usize,
    write_opens: usize,
    /// Of the server's latest word on caching.
    stamp: u64,
    /// Calls numbered below these began before our last change reached the server, and our last write-back.
    changed_before: u64,
    written_back_before: u64,
    /// Calls numbered below this may still need the entry, even if it is empty.
    needed_below: u64,
    lingering: bool,
}

pub struct Cache {
    policy: Policy,
    clock: Arc<dyn Clock>,
    files: BTreeMap<FileId, CachedFile>,
    volatile: Memory,
    nvram: Memory,
    /// Counts uses of blocks; the order of LRU.
    uses: u64,
    /// Files with exposed blocks, oldest first.
    timers: BTreeSet<(Time, FileId)>,
    /// Entries that may have become useless.
    lingering: VecDeque<FileId>,
    pub traffic: Traffic,
}

impl Cache {
    pub fn new(config: &ClientConfig) -> Cache {
        let policy = config.effective_policy();
        let nvram = if policy.uses_nvram() { config.nvram } else { 0 };
        Cache {
            policy,
            clock: config.clock.clone(),
            files: BTreeMap::new(),
            volatile: Memory::new(config.cache / BLOCK_SIZE, Replacement::Lru, 0),
            nvram: Memory::new(nvram / BLOCK_SIZE, config.replacement, config.seed),
            uses: 0,
            timers: BTreeSet::new(),
            lingering: VecDeque::new(),
            traffic: Traffic::default(),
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
        // A few at each call keep pace, since a call adds few.
        for _ in 0..self.lingering.len().min(8) {
            let Some(id) = self.lingering.pop_front() else { return };
            let file = self.file(id);
            file.lingering = false;
            if file.opens > 0 || !file.blocks.is_empty() {
                continue;
            }
            if file.needed_below <= oldest_call && Arc::strong_count(&file.locks) == 1 {
                self.files.remove(&id);
            } else {
                self.linger(id);
            }
        }
    }

    pub fn known_files(&self) -> usize {
        self.files.len()
    }

    fn linger(&mut self, id: FileId) {
        let file = self.file(id);
        if !file.lingering && file.opens == 0 && file.blocks.is_empty() {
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
        self.traffic.deleted += removed.map_or(0, |block| block.dirty.bytes());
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
        for (set, member) in [(&mut file.unclean, unclean), (&mut file.exposed, exposed)] {
            if member {
                set.insert(key.index)
            } else {
                set.remove(&key.index)
            };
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
