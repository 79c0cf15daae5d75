//! Which memory a block goes to, and which block makes way: the cache models of the NVRAM paper.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use spritefs_common::FileId;
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};

use super::{Block, BlockKey, Cache};
use crate::{Pipeline, Policy};

/// After this many files have been made and none has died, the oldest are written back before they have to be.
const BULK_BIRTHS: u64 = 64;

/// Dirty blocks that must be written back before there is room, sorted, by file.
#[derive(Debug, PartialEq)]
pub struct Victims(pub BTreeMap<FileId, Vec<u64>>);

impl Victims {
    pub(super) fn only(victim: BlockKey) -> Victims {
        Victims([(victim.file, vec![victim.index])].into())
    }
}

/// A block that is not clean, and is in the way.
type Blocked = Result<(), BlockKey>;

impl Cache {
    /// Makes room for a clean block that is not cached, and enters it in a memory.
    pub(super) fn place_clean(&mut self, key: BlockKey) -> Result<(), Victims> {
        let placed = if self.nvram_holds_clean() { self.place_in_either(key) } else { self.place_in_volatile(key) };
        placed.map_err(Victims::only)
    }

    /// Makes room for `key` to be dirty, and enters it in its memories. `rest` is what the write has yet to cover.
    pub(super) fn place_dirty(&mut self, key: BlockKey, rest: Range<u64>) -> Result<(), Victims> {
        let placed = match self.policy {
            _ if self.nvram.contains(key) => Ok(()),
            Policy::WriteAside => self.place_in_both(key),
            Policy::Unified | Policy::Hybrid => self.place_in_nvram(key),
            _ => self.place_in_volatile(key),
        };
        placed.map_err(|victim| self.with_certain_followers(victim, key.file, rest))
    }

    fn nvram_holds_clean(&self) -> bool {
        matches!(self.policy, Policy::Unified | Policy::Hybrid)
    }

    fn place_in_volatile(&mut self, key: BlockKey) -> Blocked {
        self.free_volatile_for(key)?;
        self.volatile.insert(key);
        Ok(())
    }

    fn place_in_both(&mut self, key: BlockKey) -> Blocked {
        self.free_volatile_for(key)?;
        // A write-aside block leaves NVRAM by itself as soon as it is clean.
        if !self.nvram.has_room() {
            self.nvram.victim().map_or(Ok(()), Err)?;
        }
        self.volatile.insert(key);
        self.nvram.insert(key);
        Ok(())
    }

    fn place_in_either(&mut self, key: BlockKey) -> Blocked {
        if !self.volatile.has_room() && !self.nvram.has_room() && !self.try_to_grow() {
            self.evict_the_older_victim()?;
        }
        if self.volatile.has_room() { &mut self.volatile } else { &mut self.nvram }.insert(key);
        Ok(())
    }

    /// The block that NVRAM gives up goes to volatile memory, unless all there are newer.
    fn place_in_nvram(&mut self, key: BlockKey) -> Blocked {
        let mut displaced = None;
        if !self.nvram.has_room()
            && let Some(victim) = self.nvram.victim()
        {
            let may_move = |block: &Block| block.is_clean() || (self.policy == Policy::Hybrid && !block.promised);
            if !self.block(victim).is_some_and(may_move) {
                return Err(victim);
            }
            if !self.volatile.has_room() && !self.volatile.contains(key) && !self.try_to_grow() {
                self.evict_the_older_victim()?;
            }
            displaced = self.nvram.contains(victim).then_some(victim);
        }
        self.volatile.remove(key);
        if let Some(displaced) = displaced {
            self.nvram.remove(displaced);
            self.volatile.insert(displaced);
            self.reindex(displaced);
        }
        self.nvram.insert(key);
        Ok(())
    }

    fn free_volatile_for(&mut self, key: BlockKey) -> Blocked {
        if self.volatile.contains(key) || self.volatile.has_room() || self.try_to_grow() {
            return Ok(());
        }
        self.volatile.victim().map_or(Ok(()), |victim| self.evict(victim))
    }

    fn evict_the_older_victim(&mut self) -> Blocked {
        let victims = [self.volatile.victim(), self.nvram.victim()].into_iter().flatten();
        let older = victims.min_by_key(|victim| self.block(*victim).map(|block| block.last_use));
        older.map_or(Ok(()), |victim| self.evict(victim))
    }

    pub(super) fn evict(&mut self, victim: BlockKey) -> Blocked {
        if !self.block(victim).is_none_or(Block::is_clean) {
            return Err(victim);
        }
        self.remove_block(victim);
        Ok(())
    }

    /// Adds the blocks that the rest of this write is sure to push out too. They cost the same bytes now as later, and
    /// share one round trip: under leases, even those of other files.
    fn with_certain_followers(&self, victim: BlockKey, writing: FileId, rest: Range<u64>) -> Victims {
        let memory = if self.policy.uses_nvram() { &self.nvram } else { &self.volatile };
        let newcomers =
            rest.clone().filter(|index| !memory.contains(BlockKey { file: writing, index: *index })).count();
        // Under hybrid, the followers may find a place in volatile memory instead. So they may if that grows.
        let may_stay = self.policy == Policy::Hybrid || (self.negotiation.is_some() && !self.policy.uses_nvram());
        let certain = if may_stay || memory.has_room() { 0 } else { newcomers };
        let births = if self.writes_ahead { self.births.max(memory.capacity / 8) } else { self.births };
        let is_bulk = self.writes_ahead || births >= BULK_BIRTHS;
        let memory = if is_bulk && !memory.contains(victim) { &self.volatile } else { memory };
        let at_once = self.pipeline.filter(|_| self.writes_ahead).map_or(MAX_TRANSFER / BLOCK_SIZE, Pipeline::blocks);
        let most_ahead = (births / 2).min(memory.capacity / 2).min(at_once);
        let ahead = if is_bulk { most_ahead as usize } else { 0 };
        let untouched = memory.certain_victims().filter(|key| key.file != writing || !rest.contains(&key.index));
        let is_follower = |(place, key): &(usize, BlockKey)| {
            let is_dirty = self.is_leasing && self.block(*key).is_some_and(|block| !block.is_clean());
            // Another file that is open may be a temporary one, which is being copied.
            (key.file == victim.file || is_dirty)
                && (*place < certain || key.file == writing || !self.is_open(key.file))
        };
        let followers = untouched.take(certain.max(ahead)).enumerate().filter(is_follower).map(|(_, key)| key);
        let mut victims = BTreeMap::<FileId, Vec<u64>>::new();
        for key in BTreeSet::from_iter(followers.chain([victim])) {
            victims.entry(key.file).or_default().push(key.index);
        }
        Victims(victims)
    }
}
