//! One block, and shared references to its bytes. The references let callers copy data after releasing the cache's
//! lock.

use std::ops::Range;
use std::sync::Arc;

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{ByteRanges, FileId, Time};
use spritefs_proto::EXTENT_RESERVATION;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct BlockKey {
    pub file: FileId,
    pub index: u64,
}

/// The blocks that a range of bytes touches.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE) }
}

#[derive(Default)]
pub(super) struct Block {
    /// A write copies this first if a [`Slice`] still refers to it.
    pub data: Arc<Vec<u8>>,
    /// The bytes that have been written since they were last sent.
    pub unsent: ByteRanges,
    /// The bytes in a write-back that has not been answered. They may have been written again, too.
    pub sending: ByteRanges,
    pub last_use: u64,
    /// The time of the last use. It is kept only if the cache trades memory.
    pub used_at: Time,
    /// When a prefetch brought it, until it is first used.
    pub prefetched: Option<Time>,
    /// When the block will next be written or die, if a replay has foreseen that.
    pub next_change: u64,
    /// An fsync relies on the dirty bytes being in NVRAM, so they may not move to volatile memory.
    pub is_pinned: bool,
    /// What the journal holds of it: one span around all that was written since it was last clean.
    pub journaled: Range<usize>,
    /// What the table's totals include for it.
    pub counted: Usage,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub dirty_bytes: u64,
    /// The space that those count for against the server's grant.
    pub reserved: u64,
}

impl Block {
    pub fn holding(data: Arc<Vec<u8>>) -> Block {
        let (unsent, sending, last_use, used_at, prefetched, next_change, is_pinned, journaled, counted) =
            Default::default();
        Block { data, unsent, sending, last_use, used_at, prefetched, next_change, is_pinned, journaled, counted }
    }

    pub fn is_clean(&self) -> bool {
        self.unsent.is_empty() && self.sending.is_empty()
    }

    pub fn usage(&self) -> Usage {
        let ranges = self.unsent.iter().chain(self.sending.iter());
        Usage {
            dirty_bytes: self.unsent.bytes().max(self.sending.bytes()),
            reserved: ranges.map(|range| range.len() as u64 + EXTENT_RESERVATION).sum(),
        }
    }

    pub fn slice(&self, index: u64, part: Range<usize>) -> Slice {
        Slice { offset: index * BLOCK_SIZE + part.start as u64, data: self.data.clone(), part }
    }

    /// Fills `part` from the front of `bytes`.
    pub fn copy_from(&mut self, part: Range<usize>, bytes: &[u8]) {
        let data = Arc::make_mut(&mut self.data);
        if data.len() < part.end {
            data.reserve_exact(part.end.next_power_of_two() - data.len());
            data.resize(part.start, 0);
            data.extend_from_slice(&bytes[..part.len()]);
        } else {
            data[part.clone()].copy_from_slice(&bytes[..part.len()]);
        }
    }

    pub fn truncate(&mut self, length: usize) {
        if length < self.data.len() {
            Arc::make_mut(&mut self.data).truncate(length);
        }
    }
}

/// A part of a block, as it was when the slice was taken.
pub struct Slice {
    /// Where it lies in the file.
    pub offset: u64,
    data: Arc<Vec<u8>>,
    part: Range<usize>,
}

impl Slice {
    pub fn end(&self) -> u64 {
        self.offset + self.part.len() as u64
    }

    pub fn append_to(&self, out: &mut Vec<u8>) {
        let end = out.len() + self.part.len();
        out.extend_from_slice(self.as_ref());
        out.resize(end, 0);
    }
}

/// The bytes, without the zeros that the block does not store.
impl AsRef<[u8]> for Slice {
    fn as_ref(&self) -> &[u8] {
        self.data.get(self.part.start..self.part.end.min(self.data.len())).unwrap_or_default()
    }
}

/// Blocks that have come from the server, ready to enter the cache.
#[derive(Default)]
pub struct Fetched {
    first: u64,
    blocks: Vec<Arc<Vec<u8>>>,
}

impl Fetched {
    /// Splits the reply to a read of `asked`, which begins at a block. Each block is a copy, because a slice would keep
    /// the whole reply in memory for as long as one block is cached.
    pub fn new(asked: &Range<u64>, reply: &[u8]) -> Fetched {
        let (indexes, mut pieces) = (blocks_of(asked), reply.chunks(BLOCK_SIZE as usize));
        Fetched {
            first: indexes.start,
            blocks: indexes.map(|_| Arc::new(pieces.next().unwrap_or_default().to_vec())).collect(),
        }
    }

    pub fn get(&self, index: u64) -> Option<Arc<Vec<u8>>> {
        self.blocks.get(usize::try_from(index.checked_sub(self.first)?).ok()?).cloned()
    }

    /// The blocks that the reply had any bytes of, with their indexes.
    pub fn into_blocks(self) -> impl Iterator<Item = (u64, Arc<Vec<u8>>)> {
        (self.first..).zip(self.blocks).take_while(|(_, data)| !data.is_empty())
    }
}
