//! The order in which a mount lists a directory, and so in which many programs go through it.
//!
//! A position in a listing is a hash of the name before it. So it stays good whatever is added or removed, and in
//! whichever open of the directory the kernel uses it.

use std::hash::{DefaultHasher, Hasher};

/// After "." and "..".
const FIRST_POSITION: u64 = 3;
/// A 32-bit program has 31 bits for one. Some room is left above, for names whose hashes are equal.
const POSITIONS: u64 = (1 << 31) - (1 << 20);

pub fn listing_position(name: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(name);
    hasher.finish() % POSITIONS + FIRST_POSITION
}
