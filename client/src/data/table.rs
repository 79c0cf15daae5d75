//! The blocks of every file, with indexes of the dirty ones. The totals are kept up to date at each change, so that a
//! heartbeat or the cleaner never has to walk the blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexSet;
use rangemap::RangeSet;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{Clock, FileId, Time};
use spritefs_proto::{Attributes, Stretch};

use super::batch::Selection;
use super::block::{Block, BlockKey, Slice, Usage, blocks_of};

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
    files: BTreeMap<FileId, (Time, BTreeSet<u64>)>,
    oldest_first: BTreeSet<(Time, FileId)>,
    blocks: u64,
}

impl Index {
    fn of(&self, file: FileId) -> &BTreeSet<u64> {
        static NONE: BTreeSet<u64> = BTreeSet::new();
        self.files.get(&file).map_or(&NONE, |(_, blocks)| blocks)
    }

    fn set(&mut self, BlockKey { file, index }: BlockKey, is_member: bool, clock: &dyn Clock) {
        if is_member {
            let (_, blocks) = self.files.entry(file).or_insert_with(|| {
                let now = clock.now();
                self.oldest_first.insert((now, file));
                (now, BTreeSet::new())
            });
            self.blocks += u64::from(blocks.insert(index));
        } else if let Some((since, blocks)) = self.files.get_mut(&file) {
            self.blocks -= u64::from(blocks.remove(&index));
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
    blocks: BTreeMap<u64, Block>,
}

pub struct BlockTable {
    clock: Arc<dyn Clock>,
    files: BTreeMap<FileId, FileBlocks>,
    dirty: Index,
    exposed: Index,
    total: Usage,
    /// The files that have lost their last block since the owner last asked.
    emptied: IndexSet<FileId>,
}

impl BlockTable {
    pub(super) fn new(clock: Arc<dyn Clock>) -> BlockTable {
        let (files, dirty, exposed, total, emptied) = Default::default();
        BlockTable { clock, files, dirty, exposed, total, emptied }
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
        indexed.into_iter().flat_map(move |blocks| blocks.range(first..)).chain(listed).copied()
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
        self.dirty.of(file).range(blocks_of(&bytes)).copied().collect()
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
        let blocks = self.files.get(&file).into_iter().flat_map(|file| &file.blocks);
        blocks.map(|(index, block)| block.slice(*index, 0..block.data.len()))
    }

    pub fn clean_block_count(&self, file: FileId) -> usize {
        self.files.get(&file).map_or(0, |blocks| blocks.blocks.len() - self.dirty.of(file).len())
    }

    /// The data of each of these blocks, if it is cached and clean.
    pub fn clean_data(&self, file: FileId, indexes: Range<u64>) -> Vec<Option<Arc<Vec<u8>>>> {
        let mut found = vec![None; (indexes.end - indexes.start) as usize];
        for (index, block) in self.files.get(&file).into_iter().flat_map(|file| file.blocks.range(indexes.clone())) {
            found[(index - indexes.start) as usize] = block.is_clean().then(|| block.data.clone());
        }
        found
    }

    /// What the journal holds of the file.
    pub fn journaled(&self, file: FileId) -> impl Iterator<Item = Slice> {
        self.dirty_of(file).map(|(index, block)| block.slice(index, block.journaled.clone()))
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

    pub(super) fn dirty_and_exposed_blocks(&self) -> (u64, u64) {
        (self.dirty.blocks, self.exposed.blocks)
    }

    pub(super) fn get(&self, key: BlockKey) -> Option<&Block> {
        self.files.get(&key.file)?.blocks.get(&key.index)
    }

    /// A change to the block's dirty bytes must be followed by [`BlockTable::reindex`].
    pub(super) fn get_mut(&mut self, key: BlockKey) -> Option<&mut Block> {
        self.files.get_mut(&key.file)?.blocks.get_mut(&key.index)
    }

    pub(super) fn metadata_mut(&mut self, file: FileId) -> &mut Metadata {
        &mut self.files.entry(file).or_default().metadata
    }

    pub(super) fn keys(&self, file: FileId, indexes: Range<u64>) -> Vec<BlockKey> {
        let blocks = self.files.get(&file).into_iter().flat_map(|file| file.blocks.range(indexes.clone()));
        blocks.map(|(index, _)| BlockKey { file, index: *index }).collect()
    }

    pub(super) fn insert(&mut self, key: BlockKey, block: Block) {
        self.files.entry(key.file).or_default().blocks.insert(key.index, block);
    }

    /// Returns how many unsent bytes the block had.
    pub(super) fn remove(&mut self, key: BlockKey) -> u64 {
        let Some(file) = self.files.get_mut(&key.file) else { return 0 };
        let Some(block) = file.blocks.remove(&key.index) else { return 0 };
        self.emptied.extend(file.blocks.is_empty().then_some(key.file));
        self.account(key, block.counted, Usage::default(), false);
        block.unsent.bytes()
    }

    /// Brings the indexes and the totals in line with a block that has changed, or has moved between the memories.
    pub(super) fn reindex(&mut self, key: BlockKey, is_in_nvram: bool) {
        if let Some(block) = self.get_mut(key) {
            let new = block.usage();
            let old = std::mem::replace(&mut block.counted, new);
            self.account(key, old, new, is_in_nvram);
        }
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
        self.files.remove(&file);
    }

    fn account(&mut self, key: BlockKey, old: Usage, new: Usage, is_in_nvram: bool) {
        let is_dirty = new.dirty_bytes > 0;
        if is_dirty || old.dirty_bytes > 0 {
            self.total.dirty_bytes = self.total.dirty_bytes + new.dirty_bytes - old.dirty_bytes;
            self.total.reserved = self.total.reserved + new.reserved - old.reserved;
            self.dirty.set(key, is_dirty, &*self.clock);
            self.exposed.set(key, is_dirty && !is_in_nvram, &*self.clock);
        }
    }

    fn dirty_of(&self, file: FileId) -> impl Iterator<Item = (u64, &Block)> {
        self.dirty.of(file).iter().filter_map(move |&index| Some((index, self.get(BlockKey { file, index })?)))
    }
}
