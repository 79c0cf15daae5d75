//! The dirty bytes of one file that go to the server in one message. They stay in the cache until the server answers.

use spritefs_common::FileId;
use spritefs_common::limits::{BLOCK_SIZE, MAX_EXTENTS};
use spritefs_proto::Extent;

use super::block::Block;
use super::slice::Slice;

/// Which of a file's dirty blocks to write back.
#[derive(Clone, Copy)]
pub enum Selection<'a> {
    All,
    /// Those that a crash would lose.
    Exposed,
    /// These, which are sorted.
    Blocks(&'a [u64]),
}

#[derive(Default)]
pub struct Batch {
    pub file: FileId,
    /// The block at which the next batch starts, if the selection has more.
    pub next: Option<u64>,
    /// The space that the bytes count for against the server's grant.
    pub reserved: u64,
    pub(super) blocks: Vec<u64>,
    pub(super) bytes: u64,
    slices: Vec<Slice>,
    /// How many runs of adjoining slices there are.
    extents: usize,
}

impl Batch {
    pub(super) fn new(file: FileId) -> Batch {
        Batch { file, ..Batch::default() }
    }

    /// Adds the block's unsent bytes, unless the batch might then exceed `most` bytes. One block always fits.
    pub(super) fn add(&mut self, index: u64, block: &Block, most: u64) -> bool {
        if self.bytes + BLOCK_SIZE > most.max(BLOCK_SIZE) || self.extents + block.unsent.iter().count() > MAX_EXTENTS {
            self.next = Some(index);
            return false;
        }
        for part in block.unsent.iter() {
            self.extents += usize::from(self.end() != Some(index * BLOCK_SIZE + part.start as u64));
            Slice::push(&mut self.slices, index, &block.data, part);
        }
        self.bytes += block.unsent.bytes();
        self.reserved += block.counted.reserved;
        self.blocks.push(index);
        true
    }

    pub(super) fn end(&self) -> Option<u64> {
        self.slices.last().map(Slice::end)
    }

    pub fn block_count(&self) -> usize {
        self.blocks.len()
    }

    /// The bytes for the message. They may have to be copied, so call this after releasing the cache's lock.
    pub fn take_extents(&mut self) -> Vec<Extent> {
        let join = |run: &[Slice]| Extent { offset: run[0].offset, data: Slice::into_message(run) };
        std::mem::take(&mut self.slices).chunk_by(|one, next| one.end() == next.offset).map(join).collect()
    }
}
