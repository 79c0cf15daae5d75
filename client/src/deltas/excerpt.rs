//! A part of a base, held by references to its blocks, and the search for new bytes in it.

use std::ops::Range;

use memchr::memmem::Finder;
use spritefs_common::FileId;
use spritefs_common::limits::BLOCK_SIZE;

use crate::data::{View, blocks_of};

const SAMPLES: usize = 8;
/// Long enough to be rare in text, and short enough to fit between the changed addresses of a rebuilt program.
const SAMPLE_BYTES: usize = 24;
/// Most samples are looked for only this many blocks to either side of where they are expected.
const NEAR_BLOCKS: usize = 8;
/// Two samples are looked for everywhere in an excerpt up to this long, and one in a longer. So unrelated bytes cost
/// little more than one pass over it.
const SHORT_EXCERPT: u64 = 2 << 20;

/// A block that is not cached, or is dirty, is `None`.
type Block = Option<View>;

pub struct Excerpt {
    pub file: FileId,
    /// Which bytes of the file it stands for.
    bytes: Range<u64>,
    /// The blocks that those touch.
    blocks: Vec<Block>,
}

impl Excerpt {
    pub fn new(file: FileId, bytes: Range<u64>, blocks: Vec<Block>) -> Option<Excerpt> {
        blocks.iter().any(Option::is_some).then_some(Excerpt { file, bytes, blocks })
    }

    pub fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// The memory that it keeps in use, counting at least a frame for each block.
    pub fn footprint(&self) -> u64 {
        let blocks = Vec::from_iter(self.blocks.iter().flatten());
        let buffers = blocks.chunk_by(|one, next| one.has_buffer_of(next)).map(|sharing| sharing[0].buffer_size());
        buffers.sum::<u64>().max(self.length().next_multiple_of(BLOCK_SIZE))
    }

    pub fn part(&self, bytes: Range<u64>) -> Option<Excerpt> {
        let (bytes, blocks) = self.clip(bytes)?;
        Excerpt::new(self.file, bytes, blocks.to_vec())
    }

    /// As much of `bytes` as it stands for, unless a block of that is missing.
    pub fn copy(&self, bytes: Range<u64>) -> Option<(Range<u64>, Vec<u8>)> {
        let (bytes, blocks) = self.clip(bytes)?;
        let (start, mut data) =
            (bytes.start / BLOCK_SIZE * BLOCK_SIZE, Vec::with_capacity(blocks.len() * BLOCK_SIZE as usize));
        for block in blocks {
            let end = data.len() + BLOCK_SIZE as usize;
            data.extend_from_slice(block.as_ref()?);
            data.resize(end, 0);
        }
        data.truncate((bytes.end - start) as usize);
        Some((start..bytes.end, data))
    }

    /// Looks for samples of `data`, which is expected to begin at `expected`. If at least one in `share` is found, it
    /// returns where the data does begin, going by the middle one of them. That can be before the start of the file.
    pub fn locate(&self, data: &[u8], expected: i64, share: usize) -> Option<i64> {
        let step = data.len().checked_sub(SAMPLE_BYTES)? / SAMPLES;
        // The first few are far apart, so that one change does not spoil them all.
        let numbers = (0..SAMPLES).map(|number| (3 * number + 2) % SAMPLES);
        let samples = numbers.filter_map(|number| sample(data, number * step + step / 2..(number + 1) * step));
        let (far_samples, mut tried, mut starts) = (1 + usize::from(self.length() <= SHORT_EXCERPT), 0, Vec::new());
        for (at, sample) in samples {
            // Bytes that are related are worth a longer search.
            let reach = if tried < far_samples || !starts.is_empty() { self.blocks.len() } else { NEAR_BLOCKS };
            let place = expected.saturating_add(at as i64);
            starts.extend(self.find(sample, place, reach).map(|found| found - at as i64));
            tried += 1;
        }
        starts.sort_unstable();
        starts.get(starts.len() / 2).copied().filter(|_| starts.len() * share >= tried)
    }

    /// It looks outwards from `expected` for `reach` blocks, since that is where it usually is, and text repeats itself.
    fn find(&self, sample: &[u8], expected: i64, reach: usize) -> Option<i64> {
        let (finder, first) = (Finder::new(sample), self.bytes.start / BLOCK_SIZE);
        let middle = (expected.max(0) as u64 / BLOCK_SIZE).saturating_sub(first).min(self.blocks.len() as u64) as usize;
        let outwards = (0..reach).flat_map(|step| [Some(middle + step), middle.checked_sub(step + 1)]);
        outwards.flatten().find_map(|place| {
            let (block, start) = (self.blocks.get(place)?.as_ref()?, (first + place as u64) * BLOCK_SIZE);
            finder.find_iter(block).map(|at| (start + at as u64) as i64).min_by_key(|found| found.abs_diff(expected))
        })
    }

    fn clip(&self, bytes: Range<u64>) -> Option<(Range<u64>, &[Block])> {
        let bytes =
            Some(bytes.start.max(self.bytes.start)..bytes.end.min(self.bytes.end)).filter(|bytes| !bytes.is_empty())?;
        let (blocks, first) = (blocks_of(&bytes), self.bytes.start / BLOCK_SIZE);
        Some((bytes, self.blocks.get((blocks.start - first) as usize..(blocks.end - first) as usize)?))
    }
}

/// The first sample that begins in `within` and is not mostly padding, which would be found anywhere.
fn sample(data: &[u8], within: Range<usize>) -> Option<(usize, &[u8])> {
    let is_varied = |sample: &[u8]| sample.windows(2).filter(|pair| pair[0] != pair[1]).count() >= SAMPLE_BYTES / 2;
    let places = within.step_by(SAMPLE_BYTES).take(256);
    places.map(|at| (at, &data[at..at + SAMPLE_BYTES])).find(|(_, sample)| is_varied(sample))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(seed: u64) -> Vec<u8> {
        let mut bytes = vec![0; 100_000];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    fn whole(data: &[u8]) -> Excerpt {
        let blocks = data.chunks(BLOCK_SIZE as usize).map(|block| Some(block.to_vec().into()));
        Excerpt::new(FileId(2), 0..data.len() as u64, blocks.collect()).unwrap()
    }

    #[test]
    fn bytes_are_found_wherever_they_have_moved() {
        let (old, other) = (noise(1), noise(2));
        let base = whole(&old);
        assert_eq!(base.locate(&old[70_001..90_000], 0, 2), Some(70_001));
        assert_eq!(base.locate(&[&other[..3000], &old[..9000]].concat(), 50_000, 2), Some(-3000));
        assert_eq!(base.part(0..60_000).unwrap().locate(&old[70_001..90_000], 0, 8), None);
        assert_eq!((base.locate(&other, 0, 8), base.locate(&old[..10], 0, 8)), (None, None));
        assert_eq!(whole(&[0; 9000]).locate(&[0; 9000], 0, 8), None);
    }

    #[test]
    fn a_copy_begins_at_a_block_and_has_no_gaps() {
        let old = noise(1);
        let mut part = whole(&old).part(5000..200_000).unwrap();
        assert_eq!(part.copy(0..9000), Some((4096..9000, old[4096..9000].to_vec())));
        assert_eq!(part.copy(99_000..u64::MAX), Some((98_304..100_000, old[98_304..].to_vec())));
        part.blocks[1] = None;
        assert_eq!((part.copy(0..9000), part.copy(100_000..100_001)), (None, None));
    }
}
