//! The blocks of volatile memory, in the exact order of their last uses.
//!
//! Each use has a *stamp*, which counts the uses so far. One read or write gives consecutive stamps to consecutive
//! blocks, so the order is kept as runs, and a long file takes few entries.

use std::collections::BTreeMap;

use super::key::BlockKey;

#[derive(Clone, Copy)]
struct Run {
    first: BlockKey,
    length: u64,
}

impl Run {
    fn key(self, place: u64) -> BlockKey {
        BlockKey { index: self.first.index + place, ..self.first }
    }
}

#[derive(Default)]
pub(super) struct Lru {
    /// By the stamp of the first block.
    runs: BTreeMap<u64, Run>,
    len: u64,
}

impl Lru {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// No other block may have this stamp.
    pub fn insert(&mut self, stamp: u64, key: BlockKey) {
        self.len += 1;
        match self.runs.last_entry() {
            Some(mut newest)
                if (newest.key() + newest.get().length, newest.get().key(newest.get().length)) == (stamp, key) =>
            {
                newest.get_mut().length += 1
            }
            _ => _ = self.runs.insert(stamp, Run { first: key, length: 1 }),
        }
    }

    /// Does nothing if no block has this stamp.
    pub fn remove(&mut self, stamp: u64) {
        let found = self.runs.range_mut(..=stamp).next_back();
        let Some((&first, run)) = found.filter(|(first, run)| stamp < *first + run.length) else { return };
        let place = stamp - first;
        let rest = Run { first: run.key(place + 1), length: run.length - place - 1 };
        (run.length, self.len) = (place, self.len - 1);
        if rest.length > 0 {
            self.runs.insert(stamp + 1, rest);
        }
        if place == 0 {
            self.runs.remove(&first);
        }
    }

    pub fn oldest(&self) -> Option<BlockKey> {
        self.runs.first_key_value().map(|(_, run)| run.first)
    }

    /// The blocks from this stamp on, with their stamps.
    pub fn iter_from(&self, stamp: u64) -> impl Iterator<Item = (u64, BlockKey)> {
        let start = self.runs.range(..=stamp).next_back().map_or(stamp, |(first, _)| *first);
        self.runs.range(start..).flat_map(move |(first, run)| {
            (stamp.saturating_sub(*first)..run.length).map(move |place| (first + place, run.key(place)))
        })
    }
}

#[cfg(test)]
mod tests {
    use spritefs_common::FileId;

    use super::*;

    #[test]
    fn the_order_is_that_of_single_blocks() {
        let (mut random, mut lru, mut stamps, mut uses) =
            (fastrand::Rng::with_seed(1), Lru::default(), BTreeMap::new(), 0);
        for _ in 0..3000 {
            let (file, first, action) = (FileId(random.u64(..3)), random.u64(..40), random.u8(..6));
            for key in (first..first + random.u64(1..12)).map(|index| BlockKey { file, index }) {
                let old = stamps.remove(&key).inspect(|old| lru.remove(*old));
                uses += 1;
                // A block that comes back from NVRAM keeps its stamp.
                if let Some(stamp) = [None, old].get(usize::from(action)).copied().unwrap_or(Some(uses)) {
                    lru.insert(stamp, key);
                    stamps.insert(key, stamp);
                }
            }
            let order = BTreeMap::from_iter(stamps.iter().map(|(key, stamp)| (*stamp, *key)));
            let from = uses.saturating_sub(random.u64(..300));
            assert!(lru.iter_from(from).eq(order.range(from..).map(|(stamp, key)| (*stamp, *key))));
            assert_eq!((lru.oldest(), lru.len()), (order.values().next().copied(), order.len() as u64));
        }
    }

    #[test]
    fn a_file_that_is_read_in_order_is_one_run() {
        let mut lru = Lru::default();
        for stamp in 0..2000u64 {
            stamp.checked_sub(1000).inspect(|old| lru.remove(*old));
            lru.insert(stamp, BlockKey { file: FileId(2), index: stamp % 1000 });
        }
        assert_eq!((lru.len(), lru.runs.len()), (1000, 1));
    }
}
