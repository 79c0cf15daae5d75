//! The orders in which programs go through a directory. One of them is that in which a mount lists it.
//!
//! A position in a listing is a hash of the name before it. So it stays good whatever is added or removed, and in
//! whichever open of the directory the kernel uses it.

use std::hash::{DefaultHasher, Hasher};

use spritefs_common::FileId;

/// The orders are those of names, as for a shell's patterns; of the listing, as for tar and grep; and of numbers, as for
/// cp.
pub const ORDERS: usize = 3;

/// After "." and "..".
const FIRST_POSITION: u64 = 3;
/// A 32-bit program has 31 bits for one. Some room is left above, for names whose hashes are equal.
const POSITIONS: u64 = (1 << 31) - (1 << 20);

pub fn listing_position(name: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(name);
    hasher.finish() % POSITIONS + FIRST_POSITION
}

/// What a file is sorted by in one of the orders. `place` is its place among the names.
pub fn rank(order: usize, place: u64, name: &[u8], file: FileId) -> u64 {
    match order {
        0 => place,
        1 => listing_position(name),
        _ => file.0,
    }
}
