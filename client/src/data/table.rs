//! The blocks of every file, with indexes of the dirty ones. The totals are kept up to date at each change, so that a
//! heartbeat or the cleaner never has to walk the blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use foldhash::fast::FixedState;
use indexmap::{IndexMap, IndexSet};
use rangemap::RangeSet;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{Clock, FileId, Time};
use spritefs_proto::{Attributes, Stretch};

use super::batch::Selection;
use super::block::{Block, Usage};
use super::block_map::BlockMap;
use super::buffer::{Sharing, Sparse, View};
use super::key::{BlockKey, blocks_of};
use super::slice::Slice;

const ALL: Range<u64> = 0..u64::MAX;
/// The table of files shrinks when most have gone, unless it is about this small.
const MIN_FILES: usize = 1024;

/// A file's size and time, with this client's writes included.
#[derive(Clone, Copy, Default)]
pub struct Metadata {
    pub size: u64,
    pub modified: Time,
    /// The server has only zeros from this offset on.
    pub(super) server_size: u64,
    /// At most this many bytes lie outside holes.
    pub(super) stored: u64,
}

impl Metadata {
    pub fn of(attributes: &Attributes) -> Metadata {
        let (size, modified) = (attributes.size, Time(attributes.modified));
        Metadata { size, modified, server_size: size, stored: attributes.stored() }
    }

    /// Brings attributes from the server up to date with what this client has written.
    pub fn apply_to(&self, attributes: &mut Attributes) {
        attributes.note_write(self.size, self.modified);
        attributes.note_stored(self.stored);
    }

    pub(super) fn note_write(&mut self, bytes: Range<u64>, now: Time) {
        (self.size, self.modified) = (self.size.max(bytes.end), now);
        self.stored = self.size.min(self.stored.saturating_add(bytes.end - bytes.start));
    }
}

/// Some of the blocks of each file, and since when each file has had any.
#[derive(Default)]
struct Index {
    files: BTreeMap<FileId, (Time, BlockMap<()>)>,
    oldest_first: BTreeSet<(Time, FileId)>,
    blocks: u64,
}

impl Index {
    fn of(&self, file: FileId) -> &BlockMap<()> {
        static NONE: BlockMap<()> = BlockMap::new();
        self.files.get(&file).map_or(&NONE, |(_, blocks)| blocks)
    }

    /// `is_member` is the opposite of what the block was.
    fn set(&mut self, BlockKey { file, index }: BlockKey, is_member: bool, clock: &dyn Clock) {
        if is_member {
            let (_, blocks) = self.files.entry(file).or_insert_with(|| {
                let now = clock.now();
                self.oldest_first.insert((now, file));
                (now, BlockMap::new())
            });
            blocks.get_or_default(index);
            self.blocks += 1;
        } else if let Some((since, blocks)) = self.files.get_mut(&file) {
            self.blocks -= u64::from(blocks.remove(index).is_some());
            if blocks.is_empty() {
                self.oldest_first.remove(&(*since, file));
                self.files.remove(&file);
            }
        }
    }
}

#[derive(Default)]
struct FileBlocks {
    metadata: Metadata,
    blocks: BlockMap<Block>,
}

pub struct BlockTable {
    clock: Arc<dyn Clock>,
    files: IndexMap<FileId, FileBlocks, FixedState>,
    sharing: Sharing,
    dirty: Index,
    exposed: Index,
    total: Usage,
    /// The files that have lost their last block since the owner last asked.
    emptied: IndexSet<FileId>,
}

impl BlockTable {
    pub(super) fn new(clock: Arc<dyn Clock>) -> BlockTable {
        let (files, sharing, dirty, exposed, total, emptied) = Default::default();
        BlockTable { clock, files, sharing, dirty, exposed, total, emptied }
    }

    pub fn metadata(&self, file: FileId) -> Metadata {
        self.files.get(&file).map(|file| file.metadata).unwrap_or_default()
    }

    pub fn has_block(&self, file: FileId, index: u64) -> bool {
        self.get(BlockKey { file, index }).is_some()
    }

    /// Whether it is cached, and a program has read or written it.
    pub fn has_used_block(&self, file: FileId, index: u64) -> bool {
        self.get(BlockKey { file, index }).is_some_and(|block| block.prefetched.is_none())
    }

    pub fn has_blocks(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|file| !file.blocks.is_empty())
    }

    pub fn is_dirty(&self, file: FileId) -> bool {
        self.dirty.files.contains_key(&file)
    }

    /// The selected blocks from block `first` on.
    pub fn select<'a>(&'a self, file: FileId, selection: Selection<'a>, first: u64) -> impl Iterator<Item = u64> {
        let (indexed, listed) = match selection {
            Selection::All => (Some(self.dirty.of(file)), &[][..]),
            Selection::Exposed => (Some(self.exposed.of(file)), &[][..]),
            Selection::Blocks(blocks) => (None, &blocks[blocks.partition_point(|index| *index < first)..]),
        };
        indexed.into_iter().flat_map(move |blocks| blocks.indexes(first..u64::MAX)).chain(listed.iter().copied())
    }

    pub fn count(&self, file: FileId, selection: Selection) -> usize {
        match selection {
            Selection::All => self.dirty.of(file).len(),
            Selection::Exposed => self.exposed.of(file).len(),
            Selection::Blocks(blocks) => blocks.len(),
        }
    }

    /// The dirty blocks that these bytes touch.
    pub fn dirty_blocks(&self, file: FileId, bytes: Range<u64>) -> Vec<u64> {
        self.dirty.of(file).indexes(blocks_of(&bytes)).collect()
    }

    pub fn dirty_stretches(&self, file: FileId) -> Vec<Stretch> {
        let mut dirty = RangeSet::new();
        for (index, block) in self.dirty_of(file) {
            let (start, parts) = (index * BLOCK_SIZE, block.unsent.iter().chain(block.sending.iter()));
            dirty.extend(parts.map(|part| start + part.start as u64..start + part.end as u64));
        }
        dirty.into_iter().map(Stretch::from).collect()
    }

    /// All that is cached of the file.
    pub fn slices(&self, file: FileId) -> impl Iterator<Item = Slice> {
        self.blocks_of_file(file)
            .range(ALL)
            .map(|(index, block)| Slice::of_block(index, &block.data, 0..block.data.len()))
    }

    pub fn clean_block_count(&self, file: FileId) -> usize {
        self.files.get(&file).map_or(0, |blocks| blocks.blocks.len() - self.dirty.of(file).len())
    }

    /// The data of each of these blocks, if it is cached and clean.
    pub fn clean_data(&self, file: FileId, indexes: Range<u64>) -> Vec<Option<View>> {
        let mut found = vec![None; (indexes.end - indexes.start) as usize];
        for (index, block) in self.blocks_of_file(file).range(indexes.clone()) {
            found[(index - indexes.start) as usize] = block.is_clean().then(|| block.data.clone());
        }
        found
    }

    /// What the journal holds of the file.
    pub fn journaled(&self, file: FileId) -> impl Iterator<Item = Slice> {
        self.dirty_of(file).map(|(index, block)| Slice::of_block(index, &block.data, block.journaled.clone()))
    }

    /// How many bytes the server lacks, and since when it has lacked anything of the oldest file.
    pub fn dirty_bytes(&self) -> (u64, Option<Time>) {
        (self.total.dirty_bytes, self.dirty.oldest_first.first().map(|(since, _)| *since))
    }

    /// The files with exposed blocks, and since when they have had any, oldest first.
    pub fn exposed_files(&self) -> impl Iterator<Item = (Time, FileId)> {
        self.exposed.oldest_first.iter().copied()
    }

    /// The space that the dirty bytes count for against the server's grant.
    pub fn reserved(&self) -> u64 {
        self.total.reserved
    }

    /// The memory that the blocks' buffers take beyond their frames.
    pub fn unused_bytes(&self) -> u64 {
        self.sharing.unused_bytes()
    }

    pub(super) fn dirty_and_exposed_blocks(&self) -> (u64, u64) {
        (self.dirty.blocks, self.exposed.blocks)
    }

    pub(super) fn get(&self, key: BlockKey) -> Option<&Block> {
        self.files.get(&key.file)?.blocks.get(key.index)
    }

    /// A change to the block's data or to the number of its dirty bytes needs [`BlockTable::update`].
    pub(super) fn get_mut(&mut self, key: BlockKey) -> Option<&mut Block> {
        self.files.get_mut(&key.file)?.blocks.get_mut(key.index)
    }

    pub(super) fn metadata_mut(&mut self, file: FileId) -> &mut Metadata {
        &mut self.files.entry(file).or_default().metadata
    }

    pub(super) fn keys(&self, file: FileId, indexes: Range<u64>) -> Vec<BlockKey> {
        self.blocks_of_file(file).indexes(indexes).map(|index| BlockKey { file, index }).collect()
    }

    /// A block that was not cached is empty.
    pub(super) fn get_or_insert(&mut self, key: BlockKey) -> &mut Block {
        self.files.entry(key.file).or_default().blocks.get_or_default(key.index)
    }

    pub(super) fn remove(&mut self, key: BlockKey) -> Option<Block> {
        let file = self.files.get_mut(&key.file)?;
        let block = file.blocks.remove(key.index)?;
        self.emptied.extend(file.blocks.is_empty().then_some(key.file));
        self.sharing.note_change(key, &block.data, &View::default());
        self.account(key, block.counted, Usage::default());
        Some(block)
    }

    /// Changes a block, and keeps the indexes and the totals in line. `change` also says whether it is in NVRAM now.
    pub(super) fn update<T>(&mut self, key: BlockKey, change: impl FnOnce(&mut Block) -> (T, bool)) -> Option<T> {
        let block = self.files.get_mut(&key.file)?.blocks.get_mut(key.index)?;
        // A second reference to a buffer of the block's own would keep it from being written in place.
        let shared = if block.data.is_shared() { block.data.clone() } else { View::default() };
        let (outcome, is_in_nvram) = change(block);
        self.sharing.note_change(key, &shared, &block.data);
        let new = block.usage(is_in_nvram);
        let old = std::mem::replace(&mut block.counted, new);
        self.account(key, old, new);
        Some(outcome)
    }

    pub(super) fn restart_timer(&mut self, file: FileId, now: Time) {
        if let Some((since, _)) = self.exposed.files.get_mut(&file) {
            self.exposed.oldest_first.remove(&(std::mem::replace(since, now), file));
            self.exposed.oldest_first.insert((now, file));
        }
    }

    pub(super) fn take_emptied(&mut self) -> Vec<FileId> {
        self.emptied.drain(..).collect()
    }

    /// The file must have no blocks.
    pub(super) fn forget(&mut self, file: FileId) {
        self.files.swap_remove(&file);
        if MIN_FILES.max(self.files.len()) < self.files.capacity() / 8 {
            self.files.shrink_to_fit();
        }
    }

    fn account(&mut self, key: BlockKey, old: Usage, new: Usage) {
        self.total.dirty_bytes = self.total.dirty_bytes + new.dirty_bytes - old.dirty_bytes;
        self.total.reserved = self.total.reserved + new.reserved - old.reserved;
        if (old.dirty_bytes > 0) != (new.dirty_bytes > 0) {
            self.dirty.set(key, new.dirty_bytes > 0, &*self.clock);
        }
        if old.is_exposed != new.is_exposed {
            self.exposed.set(key, new.is_exposed, &*self.clock);
        }
        while let Some(sparse) = self.sharing.take_excess() {
            self.copy_out(sparse);
        }
    }

    fn copy_out(&mut self, Sparse { view, file, indexes }: Sparse) {
        for key in self.keys(file, indexes) {
            if let Some(block) = self.get_mut(key).filter(|block| block.data.has_buffer_of(&view)) {
                block.data = block.data.to_vec().into();
                self.sharing.note_change(key, &view, &View::default());
            }
        }
    }

    fn blocks_of_file(&self, file: FileId) -> &BlockMap<Block> {
        static NONE: BlockMap<Block> = BlockMap::new();
        self.files.get(&file).map_or(&NONE, |file| &file.blocks)
    }

    fn dirty_of(&self, file: FileId) -> impl Iterator<Item = (u64, &Block)> {
        self.dirty.of(file).indexes(ALL).filter_map(move |index| Some((index, self.get(BlockKey { file, index })?)))
    }
}
