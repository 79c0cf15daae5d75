//! A map from a file's block indexes to values. Neighbouring blocks share one entry of a tree, so the blocks of a long
//! file cost few allocations and no rebalancing.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

const GROUP: u64 = u64::BITS as u64;

struct Group<T> {
    /// One bit for each block.
    present: u64,
    /// Those of the blocks that are present, in order.
    values: VecDeque<T>,
}

impl<T> Group<T> {
    /// Where the block's value is, or else where it would go.
    fn place(&self, index: u64) -> Result<usize, usize> {
        let place = (self.present & (bit(index) - 1)).count_ones() as usize;
        if self.present & bit(index) == 0 { Err(place) } else { Ok(place) }
    }

    /// `start` is the index of the group's first block.
    fn iter_from(&self, start: u64, first: u64) -> impl Iterator<Item = (u64, &T)> {
        let skipped = self.present & if first > start { bit(first) - 1 } else { 0 };
        let mut left = self.present & !skipped;
        self.values.range(skipped.count_ones() as usize..).map(move |value| {
            let index = start + u64::from(left.trailing_zeros());
            left &= left - 1;
            (index, value)
        })
    }
}

fn bit(index: u64) -> u64 {
    1 << (index % GROUP)
}

pub(super) struct BlockMap<T> {
    groups: BTreeMap<u64, Group<T>>,
    len: usize,
}

impl<T> Default for BlockMap<T> {
    fn default() -> BlockMap<T> {
        BlockMap::new()
    }
}

impl<T> BlockMap<T> {
    pub const fn new() -> BlockMap<T> {
        BlockMap { groups: BTreeMap::new(), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get(&self, index: u64) -> Option<&T> {
        let group = self.groups.get(&(index / GROUP))?;
        group.values.get(group.place(index).ok()?)
    }

    pub fn get_mut(&mut self, index: u64) -> Option<&mut T> {
        let group = self.groups.get_mut(&(index / GROUP))?;
        group.values.get_mut(group.place(index).ok()?)
    }

    pub fn get_or_default(&mut self, index: u64) -> &mut T
    where
        T: Default,
    {
        // Most files have one block.
        let empty = || Group { present: 0, values: VecDeque::with_capacity(1) };
        let group = self.groups.entry(index / GROUP).or_insert_with(empty);
        let place = group.place(index).unwrap_or_else(|place| {
            group.present |= bit(index);
            group.values.insert(place, T::default());
            self.len += 1;
            place
        });
        &mut group.values[place]
    }

    pub fn remove(&mut self, index: u64) -> Option<T> {
        let group = self.groups.get_mut(&(index / GROUP))?;
        let value = group.values.remove(group.place(index).ok()?);
        (group.present, self.len) = (group.present & !bit(index), self.len - 1);
        if group.present == 0 {
            self.groups.remove(&(index / GROUP));
        } else if group.values.len() * 4 <= group.values.capacity() {
            group.values.shrink_to_fit();
        }
        value
    }

    pub fn range(&self, indexes: Range<u64>) -> impl Iterator<Item = (u64, &T)> {
        let groups = self.groups.range(indexes.start / GROUP..);
        let onwards = groups.flat_map(move |(number, group)| group.iter_from(number * GROUP, indexes.start));
        onwards.take_while(move |(index, _)| *index < indexes.end)
    }

    pub fn indexes(&self, indexes: Range<u64>) -> impl Iterator<Item = u64> {
        self.range(indexes).map(|(index, _)| index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_an_ordered_map() {
        let (mut random, mut map, mut model) = (fastrand::Rng::with_seed(1), BlockMap::<u32>::new(), BTreeMap::new());
        for step in 0..20_000 {
            let index = random.u64(..300);
            if random.u32(..2000) < step % 2000 {
                assert_eq!(map.remove(index), model.remove(&index));
            } else {
                *map.get_or_default(index) += step;
                *model.entry(index).or_default() += step;
            }
            let first = random.u64(..300);
            let indexes = first..first + random.u64(..150);
            assert!(map.range(indexes.clone()).eq(model.range(indexes).map(|(index, value)| (*index, value))));
            assert_eq!((map.get(first), map.len()), (model.get(&first), model.len()));
        }
    }
}
