//! The settings of a store in a bucket.

use std::time::Duration;

use spritefs_common::units::{GIB, MIB};

use super::remote::PARALLEL;

/// From where a change is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Durability {
    Nvram,
    Bucket,
}

impl Durability {
    pub const ALL: [Durability; 2] = [Durability::Nvram, Durability::Bucket];

    pub fn name(self) -> &'static str {
        ["nvram", "bucket"][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BucketConfig {
    pub durability: Durability,
    /// The most that segments take on the local disk: those that wait to be shipped, and cached chunks of the others.
    pub local_bytes: u64,
    /// The unit of ranged reads and of the cache.
    pub chunk: u64,
    /// The most of the open segment that the head itself carries, so that a small commit is one put.
    pub most_inline: usize,
    /// Also the longest that shipping may fall behind before writers wait.
    pub tenure: Duration,
}

impl BucketConfig {
    /// A put of this size takes about as long to send as to begin.
    pub const SEGMENT_SIZE: u64 = 8 * MIB;
    pub const LOCAL_BYTES: u64 = GIB;

    /// Clients take most of a lease to notice a frozen server, so a tenure of half adds nothing to a takeover.
    pub fn new(durability: Durability, local_bytes: u64, lease: Duration) -> BucketConfig {
        let tenure = (lease / 2).max(Duration::from_secs(2));
        BucketConfig { durability, local_bytes, chunk: MIB, most_inline: 64 << 10, tenure }
    }

    /// The part of `local_bytes` that is not cache: enough to keep all uploads busy while as many segments fill.
    pub(super) fn stage_bytes(&self, segment_size: u64) -> u64 {
        (self.local_bytes / 2).min((2 * PARALLEL as u64 + 2) * segment_size.max(BucketConfig::SEGMENT_SIZE))
    }
}
