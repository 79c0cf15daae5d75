//! Traces hold no file data, so a replay makes it up. Each byte is a function of the seed, the write and the offset, so
//! a read can be checked without storing what was written. The bytes are incompressible, so that compression cannot
//! flatter the counts.

use std::ops::Range;

use super::tree::Node;

/// SplitMix64's increment and finaliser.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Mixing each word would take a fifth of a replay. So one is mixed for each stripe, and laid over this.
const STRIPE: [u64; 64] = {
    let (mut stripe, mut index) = ([0; 64], 0);
    while index < stripe.len() {
        stripe[index] = mix(GOLDEN.wrapping_mul(index as u64 + 1));
        index += 1;
    }
    stripe
};
const STRIPE_BYTES: usize = size_of_val(&STRIPE);

const fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

impl Node {
    /// What `length` bytes from `offset` hold. Holes are zeros.
    pub fn bytes(&self, seed: u64, offset: u64, length: u64) -> Vec<u8> {
        let (mut bytes, wanted) = (Vec::with_capacity(length as usize), offset..offset + length);
        for (range, stamp) in self.contents.overlapping(&wanted).filter(|_| length > 0) {
            let (start, end) = (range.start.max(wanted.start), range.end.min(wanted.end));
            bytes.resize((start - offset) as usize, 0);
            let written = start.wrapping_add(stamp.shift)..end.wrapping_add(stamp.shift);
            append(mix(mix(seed) ^ stamp.number), written, &mut bytes);
        }
        bytes.resize(length as usize, 0);
        bytes
    }
}

/// Contents that belong to no file.
pub fn made_up(seed: u64, number: u64, length: u64) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(length as usize);
    append(mix(mix(seed) ^ number), 0..length, &mut bytes);
    bytes
}

fn append(key: u64, mut bytes: Range<u64>, out: &mut Vec<u8>) {
    while !bytes.is_empty() {
        let (stripe, skipped) = (bytes.start / STRIPE_BYTES as u64, bytes.start as usize % STRIPE_BYTES);
        let mask = mix(key.wrapping_add(stripe.wrapping_mul(GOLDEN)));
        let length = (bytes.end - bytes.start).min((STRIPE_BYTES - skipped) as u64);
        out.extend_from_slice(
            &STRIPE.map(|word| (word ^ mask).to_le_bytes()).as_flattened()[skipped..][..length as usize],
        );
        bytes.start += length;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tree::Stamp;

    fn written(number: u64) -> Node {
        Node {
            contents: [(3..65_536, Stamp { number, time: None, shift: 0 })].into_iter().collect(),
            ..Node::default()
        }
    }

    #[test]
    fn any_part_reads_as_in_the_whole() {
        let whole = written(1).bytes(0, 0, 4096);
        assert_eq!(whole[..3], [0; 3]);
        for (start, length) in (0..32).flat_map(|start| (0..32).map(move |length| (start * 57, length * 64))) {
            assert_eq!(written(1).bytes(0, start, length), whole[start as usize..(start + length) as usize]);
        }
    }

    #[test]
    fn writes_differ_and_do_not_compress() {
        let both = [written(1).bytes(0, 3, 65_000), written(2).bytes(0, 3, 65_000)].concat();
        assert!(zstd::encode_all(&both[..], 3).unwrap().len() >= both.len());
    }
}
