//! How blocks are numbered.

use std::ops::Range;

use spritefs_common::FileId;
use spritefs_common::limits::BLOCK_SIZE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct BlockKey {
    pub file: FileId,
    pub index: u64,
}

/// The blocks that a range of bytes touches.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE) }
}
