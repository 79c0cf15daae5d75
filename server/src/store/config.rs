//! The store's settings, and their limits.

use spritefs_common::units::{GIB, KIB, MIB, spell_size};
use spritefs_common::{Error, Result};

use super::log::record::SEGMENT_SIZES;

/// The smallest capacity, in segments. It is four times what is kept in reserve for the cleaner.
pub const MIN_SEGMENTS: u64 = 32;
/// The buffer is mirrored in memory.
const MAX_NVRAM: u64 = GIB;

#[derive(Clone, Copy, Debug)]
pub struct StoreConfig {
    /// Of a new store. An existing one keeps its own.
    pub segment_size: u64,
    /// The write buffer; 0 is none.
    pub nvram: u64,
    /// The most that segments and checkpoints may take.
    pub capacity: u64,
    pub read_cache: u64,
    /// Bytes of log between checkpoints. A restart after a crash reads at most about twice this.
    pub checkpoint_interval: u64,
    /// Open a store whose newest acknowledged changes are damaged, without them.
    pub accept_loss: bool,
}

impl Default for StoreConfig {
    /// Segment and buffer are the NVRAM paper's.
    fn default() -> StoreConfig {
        StoreConfig {
            segment_size: 512 * KIB,
            nvram: 512 * KIB,
            capacity: u64::MAX,
            read_cache: 64 * MIB,
            checkpoint_interval: 64 * MIB,
            accept_loss: false,
        }
    }
}

impl StoreConfig {
    pub fn check(&self) -> Result<()> {
        let (least, most) = (*SEGMENT_SIZES.start(), *SEGMENT_SIZES.end());
        let problem = if !SEGMENT_SIZES.contains(&self.segment_size) {
            format!("the segment size must be from {} to {}", spell_size(least), spell_size(most))
        } else if self.nvram > MAX_NVRAM {
            format!("the server's NVRAM buffer can be at most {}", spell_size(MAX_NVRAM))
        } else if self.capacity < MIN_SEGMENTS * self.segment_size {
            let least = spell_size(MIN_SEGMENTS * self.segment_size);
            format!("the capacity must be at least {MIN_SEGMENTS} segments, which is {least}")
        } else {
            return Ok(());
        };
        Err(Error::invalid(problem))
    }
}
