//! [`ByteRanges`] is a small set of byte offsets, kept as a list of ranges. It records, for example, which bytes of one
//! cached block are dirty.
//!
//! Invariant: the ranges are sorted, not empty, and neither overlap nor touch.

use std::ops::Range;

use smallvec::SmallVec;

/// A block is nearly always dirty in one piece, and that takes no allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ByteRanges(SmallVec<[Range<usize>; 1]>);

impl ByteRanges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|range| range.len() as u64).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        self.0.iter().cloned()
    }

    /// Returns how many of the bytes were in the set already.
    pub fn insert(&mut self, new: Range<usize>) -> u64 {
        if new.is_empty() {
            return 0;
        } else if self.0.is_empty() {
            self.0.push(new);
            return 0;
        }
        let first = self.0.partition_point(|range| range.end < new.start);
        let end = self.0.partition_point(|range| range.start <= new.end);
        let mut merged = new.clone();
        let mut overlap = 0;
        for old in self.0.drain(first..end) {
            overlap += old.end.min(new.end) - old.start.max(new.start);
            merged = merged.start.min(old.start)..merged.end.max(old.end);
        }
        self.0.insert(first, merged);
        overlap as u64
    }

    /// Removes every offset from `end` on, and returns how many there were.
    pub fn cut(&mut self, end: usize) -> u64 {
        let before = self.bytes();
        self.0.retain_mut(|range| {
            range.end = range.end.min(end);
            range.start < range.end
        });
        before - self.bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (mut ranges, mut bitmap) = (ByteRanges::default(), [false; 64]);
            for _ in 0..12 {
                let start = random.usize(0..64);
                let cutting = random.u8(0..6) == 0;
                let end = if cutting { 64 } else { random.usize(start..=64.min(start + 12)) };
                let present = bitmap[start..end].iter().filter(|set| **set).count() as u64;
                bitmap[start..end].fill(!cutting);
                assert_eq!(if cutting { ranges.cut(start) } else { ranges.insert(start..end) }, present);
                let members: Vec<usize> = (0..64).filter(|offset| bitmap[*offset]).collect();
                assert_eq!(ranges.iter().flatten().collect::<Vec<_>>(), members);
                assert!(ranges.0.windows(2).all(|pair| pair[0].end < pair[1].start));
            }
        }
    }
}
