//! Made-up file contents: incompressible, and a function of the write and the offset, so that none is stored.

use super::tree::Node;

/// SplitMix64's increment and finaliser.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

impl Node {
    /// What `length` bytes from `offset` hold. Holes are zeros.
    pub fn bytes(&self, seed: u64, offset: u64, length: u64) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        let wanted = offset..offset + length;
        for (range, stamp) in self.contents.overlapping(&wanted).filter(|_| length > 0) {
            let (start, end) = (range.start.max(wanted.start), range.end.min(wanted.end));
            fill(mix(mix(seed) ^ stamp.number), start, &mut bytes[(start - offset) as usize..(end - offset) as usize]);
        }
        bytes
    }
}

/// Contents that belong to no file.
pub fn made_up(seed: u64, number: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    fill(mix(mix(seed) ^ number), 0, &mut bytes);
    bytes
}

fn fill(key: u64, offset: u64, out: &mut [u8]) {
    let word = |index: u64| mix(key.wrapping_add(index.wrapping_mul(GOLDEN))).to_le_bytes();
    let skipped = (offset % 8) as usize;
    let (head, rest) = out.split_at_mut(out.len().min(8 - skipped));
    head.copy_from_slice(&word(offset / 8)[skipped..skipped + head.len()]);
    let (words, tail) = rest.as_chunks_mut::<8>();
    words.iter_mut().zip(offset / 8 + 1..).for_each(|(out, index)| *out = word(index));
    tail.copy_from_slice(&word(offset / 8 + 1 + words.len() as u64)[..tail.len()]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tree::Stamp;

    fn written(number: u64) -> Node {
        Node { contents: [(3..65_536, Stamp { number, time: None })].into_iter().collect(), ..Node::default() }
    }

    #[test]
    fn any_part_reads_as_in_the_whole() {
        let whole = written(1).bytes(0, 0, 64);
        assert_eq!(whole[..3], [0; 3]);
        for (start, length) in (0..32).flat_map(|start| (0..32).map(move |length| (start, length))) {
            assert_eq!(written(1).bytes(0, start, length), whole[start as usize..(start + length) as usize]);
        }
    }

    #[test]
    fn writes_differ_and_do_not_compress() {
        let both = [written(1).bytes(0, 3, 65_000), written(2).bytes(0, 3, 65_000)].concat();
        assert!(zstd::encode_all(&both[..], 3).unwrap().len() >= both.len());
    }
}
