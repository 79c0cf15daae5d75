//! A watermark records how far a log is known to be durable. It fits in one word, so it is stored atomically.
//!
//! A bad record at the end of a log is either a torn write, which nobody was promised, or damage. The watermark
//! tells them apart. It is stored after the sync that it speaks of, so it needs no sync of its own: whenever it
//! reaches the medium, it is true.

const POSITION_BITS: u32 = 44;
const POSITION_MASK: u64 = (1 << POSITION_BITS) - 1;

pub struct Watermark;

impl Watermark {
    /// The position's low 44 bits, under 20 bits of checksum.
    pub fn encode(position: u64) -> u64 {
        let low = position & POSITION_MASK;
        u64::from(crc32c::crc32c(&low.to_le_bytes())) << POSITION_BITS | low
    }

    /// `near` must be within 8 TiB of the encoded position. `None` if the word is damaged.
    pub fn decode(word: u64, near: u64) -> Option<u64> {
        let unused = u64::BITS - POSITION_BITS;
        let distance = (word.wrapping_sub(near) << unused).cast_signed() >> unused;
        near.checked_add_signed(distance).filter(|position| Self::encode(*position) == word)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn survives_wrapping_and_notices_any_flipped_bit() {
        for position in [0, 12_345, POSITION_MASK, POSITION_MASK + 7, 5 << 50] {
            let word = Watermark::encode(position);
            assert_eq!(Watermark::decode(word, position + 1_000), Some(position));
            assert_eq!(Watermark::decode(word, position.saturating_sub(1_000)), Some(position));
            assert!((0..64).all(|bit| Watermark::decode(word ^ 1 << bit, position).is_none()));
        }
    }
}
