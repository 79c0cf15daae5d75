//! The blocks that count as being in NVRAM, and which would leave first under each kind of replacement.

use std::collections::BTreeSet;

use foldhash::fast::FixedState;
use indexmap::IndexMap;

use super::block::Block;
use super::key::BlockKey;
use crate::config::Replacement;

/// The lowest leaves first.
type Rank = (u64, u64);
/// No block has this rank.
const UNRANKED: Rank = (u64::MAX, u64::MAX);

pub(super) struct Nvram {
    pub capacity: u64,
    replacement: Replacement,
    /// Each access to a block looks it up here several times, so the hash must be cheap.
    ranks: IndexMap<BlockKey, Rank, FixedState>,
    order: BTreeSet<(Rank, BlockKey)>,
    random: fastrand::Rng,
    /// A random victim stays the victim while it is written back.
    drawn: Option<BlockKey>,
}

impl Nvram {
    pub fn new(capacity: u64, replacement: Replacement, seed: u64) -> Nvram {
        let random = fastrand::Rng::with_seed(seed);
        Nvram { capacity, replacement, ranks: IndexMap::default(), order: BTreeSet::new(), random, drawn: None }
    }

    pub fn contains(&self, key: BlockKey) -> bool {
        self.ranks.contains_key(&key)
    }

    pub fn len(&self) -> u64 {
        self.ranks.len() as u64
    }

    pub fn has_room(&self) -> bool {
        self.len() < self.capacity
    }

    /// The block gets its place in the order from the next [`Nvram::reorder`].
    pub fn insert(&mut self, key: BlockKey) {
        self.ranks.entry(key).or_insert(UNRANKED);
        assert!(self.len() <= self.capacity, "room is made before a block is placed");
    }

    pub fn remove(&mut self, key: BlockKey) {
        if let Some(rank) = self.ranks.swap_remove(&key) {
            self.order.remove(&(rank, key));
            self.drawn.take_if(|drawn| *drawn == key);
        }
    }

    /// Does nothing to a block that is not here.
    pub fn reorder(&mut self, key: BlockKey, block: &Block) {
        let Some(rank) = self.ranks.get_mut(&key) else { return };
        let new = match self.replacement {
            // Losing a clean block costs no write, so it ranks with those that never change again, and before them.
            Replacement::Omniscient if !block.is_clean() => ((!block.next_change).saturating_add(1), block.last_use),
            _ => (0, block.last_use),
        };
        if *rank != new {
            self.order.remove(&(*rank, key));
            self.order.insert((new, key));
            *rank = new;
        }
    }

    pub fn victim(&mut self) -> Option<BlockKey> {
        if self.replacement != Replacement::Random {
            return self.order.first().map(|(_, key)| *key);
        }
        if self.drawn.is_none() && !self.ranks.is_empty() {
            self.drawn = self.ranks.get_index(self.random.usize(..self.ranks.len())).map(|(key, _)| *key);
        }
        self.drawn
    }

    /// The coming victims, as far as new blocks cannot get ahead of them.
    pub fn certain_victims(&self) -> impl Iterator<Item = BlockKey> {
        self.order.iter().map(|(_, key)| *key).take_while(|_| self.replacement == Replacement::Lru)
    }
}
