//! Which memory a block goes to, and which block makes way. These are the cache models of the NVRAM paper.
//!
//! Volatile memory can also trade frames with a [`Rival`](crate::Rival), such as a pager, as in Nelson's "Virtual
//! Memory vs. The File System". Unused frames go first. After that, the side whose oldest page is older gives it up,
//! with a penalty added to the time of the rival's. Neither side goes below its floor, and no frame is made or lost.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Time};

use super::block::Block;
use super::key::BlockKey;
use super::lru::Lru;
use super::nvram::Nvram;
use super::table::BlockTable;
use crate::config::{CACHE_FLOOR, ClientConfig, Negotiation, Pipeline, Policy};
use crate::counts::Counter;

/// After this many files have been made and none has been destroyed, the oldest are written back before they have to
/// be.
const BULK_CREATIONS: u64 = 64;

/// The dirty blocks that must be written back before there is room. Each file's are sorted.
#[derive(Debug, PartialEq)]
pub struct Victims(pub BTreeMap<FileId, Vec<u64>>);

impl Victims {
    fn only(victim: BlockKey) -> Victims {
        Victims([(victim.file, vec![victim.index])].into())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Memory {
    Volatile,
    Nvram,
}

/// The error is a dirty block that is in the way.
type Placed = Result<(), BlockKey>;

pub struct Placement {
    config: Arc<ClientConfig>,
    counter: Arc<Counter>,
    policy: Policy,
    pub(super) table: BlockTable,
    /// How many blocks volatile memory has room for.
    frames: u64,
    volatile: Lru,
    /// The volatile blocks with lower stamps are all dirty.
    clean_from: u64,
    nvram: Nvram,
    /// Counts the uses of blocks, which gives their stamps.
    uses: u64,
    /// The count of uses at which the rival last refused a frame.
    refused_at: Option<u64>,
    /// How many files the client has made since it last destroyed one.
    creations: u64,
}

impl Placement {
    pub(super) fn new(config: Arc<ClientConfig>, counter: Arc<Counter>) -> Placement {
        let policy = config.effective_policy();
        let nvram = if policy.uses_nvram() { config.nvram / BLOCK_SIZE } else { 0 };
        let frames = if config.negotiation.is_some() { CACHE_FLOOR } else { config.cache / BLOCK_SIZE };
        Placement {
            table: BlockTable::new(config.clock.clone()),
            frames,
            volatile: Lru::default(),
            clean_from: 0,
            nvram: Nvram::new(nvram, config.replacement, config.seed),
            uses: 0,
            refused_at: None,
            creations: 0,
            policy,
            config,
            counter,
        }
    }

    /// Makes room for a clean block that is not cached, and enters it in a memory. After this and the other ways to place
    /// a block, a new one is empty, and must be [touched](Placement::touch) at once.
    pub(super) fn place_clean(&mut self, key: BlockKey) -> Result<(), Victims> {
        let may_use_nvram = matches!(self.policy, Policy::Unified | Policy::Hybrid);
        if may_use_nvram { self.place_in_either(key) } else { self.place_in_volatile(key) }.map_err(Victims::only)
    }

    /// Makes room for `key` to be dirty, and enters it in its memories. `rest` is what the write has yet to cover.
    pub(super) fn place_dirty(
        &mut self,
        key: BlockKey,
        rest: Range<u64>,
        is_open: impl Fn(FileId) -> bool,
    ) -> Result<(), Victims> {
        let placed = match self.policy {
            _ if self.nvram.contains(key) => Ok(()),
            Policy::WriteAside => self.place_in_both(key),
            Policy::Unified | Policy::Hybrid => self.place_in_nvram(key),
            _ => self.place_in_volatile(key),
        };
        placed.map_err(|victim| self.with_followers(victim, key.file, rest, is_open))
    }

    /// A prefetch pushes out no dirty block, because that would cost a write and a lock. Returns whether it found room.
    pub(super) fn place_prefetched(&mut self, key: BlockKey) -> bool {
        if !self.has_free_frame() && !self.try_to_grow() {
            let Some(victim) = self.oldest_clean() else { return false };
            self.remove(victim);
        }
        self.enter_volatile(key);
        true
    }

    /// For a dirty block that an earlier process left in the journal.
    pub(super) fn place_restored(&mut self, key: BlockKey) {
        if self.nvram.has_room() {
            self.nvram.insert(key);
        }
        self.table.get_or_insert(key);
    }

    /// Makes the block the newest, and lets `access` read or change it. Returns nothing if it is not cached.
    pub(super) fn touch<T>(&mut self, key: BlockKey, access: impl FnOnce(&mut Block) -> T) -> Option<T> {
        self.uses += 1;
        let now = self.config.negotiation.as_ref().map_or(Time(0), |_| self.config.clock.now());
        let uses = self.uses;
        self.update(key, |block| {
            (block.last_use, block.used_at) = (uses, now);
            access(block)
        })
    }

    /// Changes the block without making it newer.
    pub(super) fn update<T>(&mut self, key: BlockKey, change: impl FnOnce(&mut Block) -> T) -> Option<T> {
        self.table.update(key, |block| {
            let stamp = block.last_use;
            let outcome = change(block);
            if block.is_volatile && block.last_use != stamp {
                self.volatile.remove(stamp);
                self.volatile.insert(block.last_use, key);
            }
            if block.is_clean() {
                self.clean_from = self.clean_from.min(block.last_use);
                if self.policy == Policy::WriteAside {
                    self.nvram.remove(key);
                }
            }
            self.nvram.reorder(key, block);
            (outcome, self.nvram.contains(key))
        })
    }

    /// Returns how many unsent bytes the block had.
    pub(super) fn remove(&mut self, key: BlockKey) -> u64 {
        let Some(block) = self.table.remove(key) else { return 0 };
        self.volatile.remove(block.last_use);
        self.nvram.remove(key);
        block.unsent.bytes()
    }

    pub fn note_created(&mut self) {
        self.creations += 1;
    }

    pub fn note_destroyed(&mut self) {
        self.creations = 0;
    }

    /// How many frames a rival whose oldest page was used at `theirs` could begin to take.
    pub fn spare_frames(&self, theirs: Option<Time>) -> u64 {
        let Some(Negotiation { penalty, .. }) = &self.config.negotiation else { return 0 };
        let loses = self.oldest_use().zip(theirs).is_some_and(|(ours, theirs)| ours < theirs.after(*penalty));
        self.frames - if loses { CACHE_FLOOR } else { self.volatile.len().max(CACHE_FLOOR) }
    }

    /// Gives up a frame that holds no block, if there is one.
    pub fn concede_unused(&mut self) -> bool {
        let concedes = self.spare_frames(None) > 0;
        self.frames -= u64::from(concedes);
        concedes
    }

    /// Gives up the oldest block's frame, if a rival whose oldest page was used at `theirs` has the better claim.
    pub fn concede(&mut self, theirs: Time) -> Result<bool, Victims> {
        let concedes = self.spare_frames(Some(theirs)) > 0;
        if let Some(victim) = self.volatile.oldest().filter(|_| concedes && !self.has_free_frame()) {
            self.evict(victim).map_err(Victims::only)?;
        }
        self.frames -= u64::from(concedes);
        self.counter.add(|traffic| {
            traffic.trades.rival_asks += 1;
            traffic.trades.rival_grants += u64::from(concedes);
        });
        Ok(concedes)
    }

    /// For a rival that cannot wait for a write-back. Gives up the unused frames, and those of up to `most` of the
    /// oldest clean blocks. Returns how many blocks it dropped.
    pub fn concede_clean(&mut self, most: u64) -> u64 {
        let most = most.min(self.volatile.len().saturating_sub(CACHE_FLOOR));
        let dropped = (0..most).map_while(|_| self.oldest_clean().map(|victim| self.remove(victim))).count() as u64;
        self.frames -= self.spare_frames(None);
        self.counter.add(|traffic| traffic.trades.rival_grants += dropped);
        dropped
    }

    /// The frames that volatile memory has been given.
    pub fn frames(&self) -> u64 {
        self.frames
    }

    /// The frames that volatile memory could fill now, with those that the rival does not use.
    pub fn available_frames(&self) -> u64 {
        self.frames + self.config.negotiation.as_ref().map_or(0, |trade| trade.rival.unused_frames())
    }

    pub fn used_frames(&self) -> u64 {
        self.volatile.len()
    }

    pub fn nvram_blocks(&self) -> u64 {
        self.nvram.len()
    }

    /// The frames of volatile memory that only a write-back can free.
    pub fn dirty_frames(&self) -> u64 {
        let (dirty, exposed) = self.table.dirty_and_exposed_blocks();
        if self.policy == Policy::WriteAside { dirty } else { exposed }
    }

    fn has_free_frame(&self) -> bool {
        self.volatile.len() < self.frames
    }

    fn is_volatile(&self, key: BlockKey) -> bool {
        self.table.get(key).is_some_and(|block| block.is_volatile)
    }

    /// A block that has never been used joins the order when it is touched.
    fn enter_volatile(&mut self, key: BlockKey) {
        let has_room = self.has_free_frame();
        let block = self.table.get_or_insert(key);
        if !std::mem::replace(&mut block.is_volatile, true) {
            assert!(has_room, "room is made before a block is placed");
            if block.last_use > 0 {
                self.volatile.insert(block.last_use, key);
            }
        }
    }

    fn enter_nvram(&mut self, key: BlockKey) {
        self.table.get_or_insert(key);
        self.nvram.insert(key);
    }

    fn place_in_volatile(&mut self, key: BlockKey) -> Placed {
        self.free_volatile_for(key)?;
        self.enter_volatile(key);
        Ok(())
    }

    fn place_in_both(&mut self, key: BlockKey) -> Placed {
        self.free_volatile_for(key)?;
        // A write-aside block leaves NVRAM by itself as soon as it is clean.
        if !self.nvram.has_room() {
            self.nvram.victim().map_or(Ok(()), Err)?;
        }
        self.enter_volatile(key);
        self.enter_nvram(key);
        Ok(())
    }

    fn place_in_either(&mut self, key: BlockKey) -> Placed {
        if !self.has_free_frame() && !self.nvram.has_room() && !self.try_to_grow() {
            self.evict_the_older_victim()?;
        }
        if self.has_free_frame() {
            self.enter_volatile(key)
        } else {
            self.enter_nvram(key)
        }
        Ok(())
    }

    /// The block that NVRAM gives up goes to volatile memory, unless all blocks there are newer.
    fn place_in_nvram(&mut self, key: BlockKey) -> Placed {
        let mut displaced = None;
        if !self.nvram.has_room()
            && let Some(victim) = self.nvram.victim()
        {
            let may_move = |block: &Block| block.is_clean() || (self.policy == Policy::Hybrid && !block.is_pinned);
            if !self.table.get(victim).is_some_and(may_move) {
                return Err(victim);
            }
            if !self.has_free_frame() && !self.is_volatile(key) && !self.try_to_grow() {
                self.evict_the_older_victim()?;
            }
            displaced = self.nvram.contains(victim).then_some(victim);
        }
        if let Some(block) = self.table.get_mut(key).filter(|block| block.is_volatile) {
            block.is_volatile = false;
            self.volatile.remove(block.last_use);
        }
        if let Some(displaced) = displaced {
            self.nvram.remove(displaced);
            self.enter_volatile(displaced);
            self.update(displaced, |_| {});
        }
        self.enter_nvram(key);
        Ok(())
    }

    fn free_volatile_for(&mut self, key: BlockKey) -> Placed {
        if self.is_volatile(key) || self.has_free_frame() || self.try_to_grow() {
            return Ok(());
        }
        self.volatile.oldest().map_or(Ok(()), |victim| self.evict(victim))
    }

    fn evict_the_older_victim(&mut self) -> Placed {
        let victims = [self.volatile.oldest(), self.nvram.victim()].into_iter().flatten();
        let older = victims.min_by_key(|victim| self.table.get(*victim).map(|block| block.last_use));
        older.map_or(Ok(()), |victim| self.evict(victim))
    }

    fn evict(&mut self, victim: BlockKey) -> Placed {
        if !self.table.get(victim).is_none_or(Block::is_clean) {
            return Err(victim);
        }
        self.remove(victim);
        Ok(())
    }

    /// Returns whether volatile memory has gained a frame from the rival.
    fn try_to_grow(&mut self) -> bool {
        // An access that is tried again after a write-back has already had its answer.
        let may_ask = self.refused_at != Some(self.uses);
        let Some(Negotiation { rival, penalty }) = self.config.negotiation.as_ref().filter(|_| may_ask) else {
            return false;
        };
        if rival.unused_frames() == 0 {
            self.counter.add(|traffic| traffic.trades.cache_asks += 1);
            let ages = rival.oldest_use().zip(self.oldest_use());
            if ages.is_none_or(|(theirs, ours)| ours <= theirs.after(*penalty)) {
                self.refused_at = Some(self.uses);
                return false;
            }
            self.counter.add(|traffic| traffic.trades.cache_grants += 1);
        }
        rival.give_up_frame();
        self.frames += 1;
        true
    }

    fn oldest_use(&self) -> Option<Time> {
        self.table.get(self.volatile.oldest()?).map(|block| block.used_at)
    }

    fn oldest_clean(&mut self) -> Option<BlockKey> {
        let is_clean = |(_, key): &(u64, BlockKey)| self.table.get(*key).is_some_and(Block::is_clean);
        let found = self.volatile.iter_from(self.clean_from).find(is_clean);
        self.clean_from = found.map_or(self.uses, |(stamp, _)| stamp);
        found.map(|(_, key)| key)
    }

    fn contains(&self, memory: Memory, key: BlockKey) -> bool {
        if memory == Memory::Nvram { self.nvram.contains(key) } else { self.is_volatile(key) }
    }

    /// How many blocks it has, and how many it has room for.
    fn fill(&self, memory: Memory) -> (u64, u64) {
        if memory == Memory::Nvram {
            (self.nvram.len(), self.nvram.capacity)
        } else {
            (self.volatile.len(), self.frames)
        }
    }

    /// The coming victims, as far as new blocks cannot get ahead of them.
    fn certain_victims(&self, memory: Memory) -> Box<dyn Iterator<Item = BlockKey> + '_> {
        match memory {
            Memory::Nvram => Box::new(self.nvram.certain_victims()),
            Memory::Volatile => Box::new(self.volatile.iter_from(0).map(|(_, key)| key)),
        }
    }

    /// Adds the blocks that the rest of this write is sure to push out too. They cost the same bytes now as later, and
    /// share one round trip. Under leases, even the blocks of other files can share it.
    fn with_followers(
        &self,
        victim: BlockKey,
        writing: FileId,
        rest: Range<u64>,
        is_open: impl Fn(FileId) -> bool,
    ) -> Victims {
        let (config, uses_nvram) = (&self.config, self.policy.uses_nvram());
        let memory = if uses_nvram { Memory::Nvram } else { Memory::Volatile };
        let (used, capacity) = self.fill(memory);
        let newcomers =
            rest.clone().filter(|index| !self.contains(memory, BlockKey { file: writing, index: *index })).count();
        // Under hybrid, the followers may find a place in volatile memory instead. So they may if that memory grows.
        let may_stay = self.policy == Policy::Hybrid || (config.negotiation.is_some() && !uses_nvram);
        let certain = if may_stay || used < capacity { 0 } else { newcomers };
        let creations = if config.writes_ahead { self.creations.max(capacity / 8) } else { self.creations };
        let is_bulk = config.writes_ahead || creations >= BULK_CREATIONS;
        let memory = if is_bulk && !self.contains(memory, victim) { Memory::Volatile } else { memory };
        let at_once =
            config.pipeline.filter(|_| config.writes_ahead).map_or(MAX_TRANSFER / BLOCK_SIZE, Pipeline::blocks);
        let ahead = if is_bulk { (creations / 2).min(self.fill(memory).1 / 2).min(at_once) as usize } else { 0 };
        let untouched = self.certain_victims(memory).filter(|key| key.file != writing || !rest.contains(&key.index));
        let is_follower = |(place, key): &(usize, BlockKey)| {
            let is_dirty = config.leases() && self.table.get(*key).is_some_and(|block| !block.is_clean());
            // Another file that is open may be a temporary one, which is being copied.
            (key.file == victim.file || is_dirty) && (*place < certain || key.file == writing || !is_open(key.file))
        };
        let followers = untouched.take(certain.max(ahead)).enumerate().filter(is_follower).map(|(_, key)| key);
        let mut victims = BTreeMap::<FileId, Vec<u64>>::new();
        for key in BTreeSet::from_iter(followers.chain([victim])) {
            victims.entry(key.file).or_default().push(key.index);
        }
        Victims(victims)
    }
}
