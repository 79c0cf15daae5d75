//! Reading and writing cached blocks. An access takes its blocks one at a time and in order, so that replacement is
//! exact.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{Clock, FileId, Time};
use spritefs_proto::{EXTENT_RESERVATION, Stretch};

use super::batch::{Batch, Selection};
use super::block::Block;
use super::buffer::View;
use super::key::{BlockKey, blocks_of};
use super::placement::{Placement, Victims};
use super::slice::{Fetched, Slice};
use super::table::{BlockTable, Metadata};
use crate::config::ClientConfig;
use crate::counts::{Cause, Counter};

/// What has to happen before an access can go on.
#[derive(Debug, PartialEq)]
pub enum Obstacle {
    /// These bytes must come from the server.
    Fetch(Range<u64>),
    WriteBack(Victims),
    /// The server has not granted the space for more dirty data.
    NoRoom,
}

/// What is left of an application's write.
pub struct Write<'a> {
    pub file: FileId,
    pub offset: u64,
    pub data: &'a [u8],
    /// A buffer that ends with `data`, and that the blocks may share.
    pub buffer: Option<&'a View>,
    /// When its first block will next be written or die, if a replay has foreseen that.
    pub next_change: u64,
}

impl Write<'_> {
    /// Fills `part` of the block from the front of the data.
    fn fill(&self, block: &mut Block, part: Range<usize>) {
        match self.buffer.filter(|_| part.start == 0 && part.end >= block.data.len()) {
            Some(buffer) => {
                let start = buffer.len() - self.data.len();
                block.data = buffer.slice(start..start + part.end);
            }
            None => block.data.write(part.start, &self.data[..part.len()]),
        }
    }
}

pub struct BlockCache {
    clock: Arc<dyn Clock>,
    counter: Arc<Counter>,
    placement: Placement,
    /// The arrival times and sizes of the prefetched blocks that reads under way were the first to use.
    first_uses: Vec<(Time, u64)>,
}

/// The first block of `bytes`, and the part of it that they cover.
fn first_part(file: FileId, bytes: &Range<u64>) -> (BlockKey, Range<usize>) {
    let start = bytes.start % BLOCK_SIZE;
    let end = (start + (bytes.end - bytes.start)).min(BLOCK_SIZE);
    (BlockKey { file, index: bytes.start / BLOCK_SIZE }, start as usize..end as usize)
}

impl BlockCache {
    pub fn new(config: Arc<ClientConfig>, counter: Arc<Counter>) -> BlockCache {
        let clock = config.clock.clone();
        BlockCache { placement: Placement::new(config, counter.clone()), clock, counter, first_uses: Vec::new() }
    }

    pub fn table(&self) -> &BlockTable {
        &self.placement.table
    }

    pub fn placement(&mut self) -> &mut Placement {
        &mut self.placement
    }

    pub fn metadata_mut(&mut self, file: FileId) -> &mut Metadata {
        self.placement.table.metadata_mut(file)
    }

    /// Takes bytes from the front of `wanted`, which lies within the file, and adds them to `out`.
    pub fn read(
        &mut self,
        file: FileId,
        wanted: &mut Range<u64>,
        fetched: &Fetched,
        out: &mut Vec<Slice>,
    ) -> Result<(), Obstacle> {
        let (start, mut hits, mut misses) = (wanted.start, 0, 0);
        let outcome = loop {
            if wanted.is_empty() {
                break Ok(());
            }
            match self.read_block(file, wanted, fetched, out) {
                Ok(is_hit) => *if is_hit { &mut hits } else { &mut misses } += 1,
                Err(obstacle) => break Err(obstacle),
            }
        };
        self.counter.add(|traffic| {
            traffic.hits += hits;
            traffic.misses += misses;
            traffic.read += wanted.start - start;
        });
        outcome
    }

    /// Takes the part of `wanted` that lies in its first block. Returns whether that was cached.
    fn read_block(
        &mut self,
        file: FileId,
        wanted: &mut Range<u64>,
        fetched: &Fetched,
        out: &mut Vec<Slice>,
    ) -> Result<bool, Obstacle> {
        let (key, part) = first_part(file, wanted);
        let (is_hit, mut arrived) = (self.note_use(key), None);
        if !is_hit {
            arrived = Some(self.absent_block(key, fetched).ok_or_else(|| Obstacle::Fetch(self.misses(file, wanted)))?);
            self.placement.place_clean(key).map_err(Obstacle::WriteBack)?;
        }
        wanted.start += part.len() as u64;
        self.placement.touch(key, |block| {
            if let Some(data) = arrived {
                block.data = data;
            }
            Slice::push(out, key.index, &block.data, part);
        });
        Ok(is_hit)
    }

    /// The block, if the server need not be asked for it. This does not make it newer.
    pub fn peek(&mut self, file: FileId, index: u64) -> Option<View> {
        let key = BlockKey { file, index };
        self.note_use(key);
        self.table().get(key).map(|block| block.data.clone()).or_else(|| self.absent_block(key, &Fetched::default()))
    }

    /// Makes the part of the write that lies in its first block dirty, and returns which bytes those are. `room` is the
    /// space that the server has granted for dirty data.
    pub fn write(
        &mut self,
        write: &Write,
        fetched: &Fetched,
        room: u64,
        is_open: impl Fn(FileId) -> bool,
    ) -> Result<Range<u64>, Obstacle> {
        let (file, bytes) = (write.file, write.offset..write.offset + write.data.len() as u64);
        let (key, part) = first_part(file, &bytes);
        let written = write.offset..write.offset + part.len() as u64;
        if self.table().reserved() + part.len() as u64 + EXTENT_RESERVATION > room {
            return Err(Obstacle::NoRoom);
        }
        let must_fetch = || Obstacle::Fetch(self.at_server(file, key.index..key.index + 1));
        let base = match self.table().get(key) {
            Some(_) => None,
            None if self.covers_all_there_is(key, &part) => Some(View::default()),
            None => Some(self.absent_block(key, fetched).ok_or_else(must_fetch)?),
        };
        self.placement.place_dirty(key, blocks_of(&bytes), is_open).map_err(Obstacle::WriteBack)?;
        let overwritten = self.placement.touch(key, |block| {
            if let Some(data) = base {
                block.data = data;
            }
            write.fill(block, part.clone());
            (block.next_change, block.prefetched) = (write.next_change, None);
            block.unsent.insert(part)
        });
        self.counter.add(|traffic| {
            traffic.overwritten += overwritten.unwrap_or(0);
            traffic.written += written.end - written.start;
        });
        self.placement.table.metadata_mut(file).note_write(written.clone(), self.clock.now());
        Ok(written)
    }

    /// What the journal must add for these bytes of one block, which have just been written. That includes any gap
    /// between them and what it holds already, so that a block takes the same room in the journal however it was
    /// written.
    pub fn extend_journaled(&mut self, file: FileId, written: &Range<u64>) -> Option<Slice> {
        let (key, part) = first_part(file, written);
        let block = self.placement.table.get_mut(key)?;
        let old = if block.journaled.is_empty() { part.clone() } else { block.journaled.clone() };
        block.journaled = old.start.min(part.start)..old.end.max(part.end);
        Some(Slice::of_block(key.index, &block.data, part.start.min(old.end)..part.end.max(old.start)))
    }

    /// Takes over a dirty block from the journal. It must follow [`BlockCache::restore_metadata`].
    pub fn restore(&mut self, file: FileId, index: u64, span: Range<usize>, data: &[u8]) {
        let key = BlockKey { file, index };
        self.counter.add(|traffic| traffic.written += span.len() as u64);
        self.placement.place_restored(key);
        self.placement.touch(key, |block| {
            (block.data, block.journaled) = (data.to_vec().into(), span.clone());
            block.unsent.insert(span);
        });
    }

    pub fn restore_metadata(&mut self, file: FileId, size: u64, modified: Time) {
        *self.metadata_mut(file) = Metadata { size, modified, server_size: 0, stored: size };
    }

    /// Copies bytes that the server already has into the blocks that need no fetch to be whole.
    pub fn copy_written(&mut self, file: FileId, offset: u64, data: &[u8]) {
        let mut rest = offset..offset + data.len() as u64;
        while !rest.is_empty() {
            let (key, part) = first_part(file, &rest);
            if self.table().get(key).is_none() && self.covers_all_there_is(key, &part) {
                _ = self.placement.place_clean(key);
            }
            let bytes = &data[(rest.start - offset) as usize..][..part.len()];
            self.placement.touch(key, |block| block.data.write(part.start, bytes));
            rest.start += part.len() as u64;
        }
    }

    /// Updates the size and the time after a write that went straight to the server.
    pub fn note_written_through(&mut self, file: FileId, bytes: Range<u64>, modified: Time) {
        let metadata = self.metadata_mut(file);
        metadata.server_size = metadata.server_size.max(bytes.end);
        metadata.note_write(bytes, modified);
    }

    /// No write-back of the file may be under way.
    pub fn truncate(&mut self, file: FileId, size: u64, modified: Time) {
        self.remove(file, size.div_ceil(BLOCK_SIZE)..u64::MAX);
        let (last, kept) = (BlockKey { file, index: size / BLOCK_SIZE }, (size % BLOCK_SIZE) as usize);
        let deleted = self.placement.update(last, |block| {
            block.truncate(kept);
            block.journaled = block.journaled.start.min(kept)..block.journaled.end.min(kept);
            block.unsent.cut(kept)
        });
        self.counter.add(|traffic| traffic.deleted += deleted.unwrap_or(0));
        let old = self.table().metadata(file);
        *self.metadata_mut(file) =
            Metadata { size, modified, server_size: old.server_size.min(size), stored: old.stored.min(size) };
    }

    /// The server has made a hole of these bytes of a clean file, which then had `holes` bytes of holes in all.
    pub fn note_hole(&mut self, file: FileId, bytes: Range<u64>, holes: u64, modified: Time) {
        self.remove(file, blocks_of(&bytes));
        let metadata = self.metadata_mut(file);
        (metadata.stored, metadata.modified) = (metadata.size.saturating_sub(holes), modified);
    }

    /// Drops the file's blocks. Their unsent bytes count as deleted.
    pub fn clear(&mut self, file: FileId) {
        self.remove(file, 0..u64::MAX);
    }

    /// Drops the file's clean blocks, whose data lives on elsewhere. So their frames go back to the rival too.
    pub fn hand_over_clean(&mut self, file: FileId) {
        for key in self.table().keys(file, 0..u64::MAX) {
            if self.table().get(key).is_some_and(Block::is_clean) {
                self.placement.remove(key);
                self.placement.concede_unused();
            }
        }
    }

    /// Drops the file's blocks, whose unsent bytes have reached the server in a conflict copy.
    pub fn clear_saved(&mut self, file: FileId) {
        let saved = self.table().keys(file, 0..u64::MAX).into_iter().map(|key| self.placement.remove(key)).sum();
        self.counter.sent(file, Cause::Recall, saved);
    }

    /// Of a clean file that another client has changed, keeps only the blocks that lie within the `unchanged`
    /// stretches.
    pub fn keep_only(&mut self, file: FileId, unchanged: &[Stretch]) {
        let unchanged =
            RangeSet::from_iter(unchanged.iter().map(|bytes| bytes.range()).filter(|bytes| !bytes.is_empty()));
        let size = self.table().metadata(file).size;
        for key in self.table().keys(file, 0..u64::MAX) {
            let bytes = key.index * BLOCK_SIZE..size.min((key.index + 1) * BLOCK_SIZE);
            if !bytes.is_empty() && unchanged.get(&bytes.start).is_some_and(|around| bytes.end <= around.end) {
                self.placement.update(key, |block| block.truncate((bytes.end - bytes.start) as usize));
            } else {
                self.placement.remove(key);
            }
        }
    }

    /// Marks up to `most` bytes as being sent, from block `first` on. Only one batch may hold a block at a time.
    pub fn take_batch(&mut self, file: FileId, selection: Selection, first: u64, most: u64) -> Option<Batch> {
        let (table, mut batch) = (&mut self.placement.table, Batch::new(file));
        for index in table.select(file, selection, first) {
            let unsent = table.get(BlockKey { file, index }).filter(|block| !block.unsent.is_empty());
            if unsent.is_some_and(|block| !batch.add(index, block, most)) {
                break;
            }
        }
        let end = batch.end()?;
        for &index in &batch.blocks {
            if let Some(block) = table.get_mut(BlockKey { file, index }) {
                block.sending = std::mem::take(&mut block.unsent);
            }
        }
        let metadata = table.metadata_mut(file);
        metadata.server_size = metadata.server_size.max(end);
        Some(batch)
    }

    /// The server has the batch. Returns the blocks that are clean now.
    pub fn batch_arrived(&mut self, batch: &Batch, cause: Cause) -> Vec<u64> {
        self.counter.sent(batch.file, cause, batch.bytes);
        let arrive = |block: &mut Block| {
            block.sending = Default::default();
            if block.is_clean() {
                (block.is_pinned, block.journaled) = (false, 0..0);
            }
            block.is_clean()
        };
        let is_clean = |&index: &u64| self.placement.update(BlockKey { file: batch.file, index }, arrive) == Some(true);
        batch.blocks.iter().copied().filter(is_clean).collect()
    }

    /// The batch's bytes have to be sent again.
    pub fn batch_failed(&mut self, batch: &Batch) {
        let (mut returned, mut overwritten) = (0, 0);
        for &index in &batch.blocks {
            self.placement.update(BlockKey { file: batch.file, index }, |block| {
                let sending = std::mem::take(&mut block.sending);
                returned += sending.bytes();
                overwritten += sending.iter().map(|range| block.unsent.insert(range)).sum::<u64>();
            });
        }
        self.counter.add(|traffic| {
            traffic.overwritten += overwritten;
            traffic.deleted += batch.bytes - returned;
        });
    }

    /// An fsync relies on the file's dirty blocks staying in NVRAM.
    pub fn pin(&mut self, file: FileId) {
        for index in Vec::from_iter(self.table().select(file, Selection::All, 0)) {
            self.placement.table.get_mut(BlockKey { file, index }).into_iter().for_each(|block| block.is_pinned = true);
        }
    }

    /// Gives what was written during a timer's write-back a delay of its own.
    pub fn restart_timer(&mut self, file: FileId, now: Time) {
        self.placement.table.restart_timer(file, now);
    }

    /// The first run of `bytes` that only the server has.
    pub fn first_absent(&self, file: FileId, bytes: Range<u64>) -> Option<Range<u64>> {
        let Metadata { size, server_size, .. } = self.table().metadata(file);
        let end = bytes.end.min(server_size).min(size);
        let first = blocks_of(&(bytes.start..end)).find(|index| !self.table().has_block(file, *index))?;
        Some(self.misses(file, &(first * BLOCK_SIZE..end)))
    }

    /// Makes a block the newest, so that it stays. Returns whether it is cached.
    pub fn rescue(&mut self, file: FileId, index: u64) -> bool {
        self.table().has_block(file, index) && self.placement.touch(BlockKey { file, index }, |_| {}).is_some()
    }

    /// Takes a current block that nobody has asked for yet, if a clean one can make way.
    pub fn insert_prefetched(&mut self, file: FileId, index: u64, data: View, arrival: Time) {
        let key = BlockKey { file, index };
        if self.table().has_block(file, index) {
            // A demand read has overtaken it.
            self.counter.add(|traffic| traffic.prefetch.late += data.len() as u64);
        } else if self.placement.place_prefetched(key) {
            self.placement.touch(key, |block| (block.data, block.prefetched) = (data, Some(arrival)));
        }
    }

    pub fn take_first_uses(&mut self) -> Vec<(Time, u64)> {
        std::mem::take(&mut self.first_uses)
    }

    /// The files that have lost their last block since this was last called.
    pub fn take_emptied(&mut self) -> Vec<FileId> {
        self.placement.table.take_emptied()
    }

    /// Forgets the size and time of a file that has no blocks.
    pub fn forget(&mut self, file: FileId) {
        self.placement.table.forget(file);
    }

    fn remove(&mut self, file: FileId, indexes: Range<u64>) {
        let deleted: u64 = self.table().keys(file, indexes).into_iter().map(|key| self.placement.remove(key)).sum();
        self.counter.add(|traffic| traffic.deleted += deleted);
    }

    /// An application has come for the block. Returns whether it is cached.
    fn note_use(&mut self, key: BlockKey) -> bool {
        let Some(block) = self.placement.table.get_mut(key) else { return false };
        self.first_uses.extend(block.prefetched.take().map(|arrival| (arrival, block.data.len() as u64)));
        true
    }

    fn covers_all_there_is(&self, key: BlockKey, part: &Range<usize>) -> bool {
        let existing = self.at_server(key.file, key.index..key.index + 1);
        existing.is_empty() || (part.start == 0 && part.end as u64 >= existing.end - existing.start)
    }

    /// The contents of a block that is not cached, if they have been fetched or must be zeros.
    fn absent_block(&self, key: BlockKey, fetched: &Fetched) -> Option<View> {
        fetched
            .get(key.index)
            .or_else(|| self.at_server(key.file, key.index..key.index + 1).is_empty().then(View::default))
    }

    /// The leading blocks of `wanted` that are absent. They would miss whatever is evicted meanwhile, so they share a
    /// call.
    fn misses(&self, file: FileId, wanted: &Range<u64>) -> Range<u64> {
        let blocks = blocks_of(wanted);
        let absent = blocks.clone().take_while(|index| !self.table().has_block(file, *index));
        let count = absent.take((MAX_TRANSFER / BLOCK_SIZE) as usize).count() as u64;
        self.at_server(file, blocks.start..blocks.start + count)
    }

    fn at_server(&self, file: FileId, blocks: Range<u64>) -> Range<u64> {
        blocks.start * BLOCK_SIZE..(blocks.end * BLOCK_SIZE).min(self.table().metadata(file).server_size)
    }
}
