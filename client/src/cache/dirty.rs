//! Dirty bytes on their way out. They stay in the cache until the server has answered.

use spritefs_common::limits::{BLOCK_SIZE, MAX_EXTENTS, MAX_TRANSFER};
use spritefs_common::{FileId, Time};
use spritefs_proto::{Extent, WriteRequest};

use super::{BlockKey, Cache};
use crate::Cause;

/// One that gets this far is given room for the whole batch, so that it is not copied again each time it doubles.
const LONG_EXTENT: usize = 128 << 10;

/// Which of a file's dirty blocks to write back.
#[derive(Clone, Copy)]
pub enum Selection<'a> {
    All,
    /// Those that a crash would lose.
    Exposed,
    /// Sorted.
    Blocks(&'a [u64]),
}

pub struct Batch {
    pub file: FileId,
    blocks: Vec<u64>,
    bytes: u64,
    /// Where the next batch starts, if the selection has more.
    pub next: Option<u64>,
}

impl Cache {
    /// Takes up to `most` dirty bytes, from block `first` on. The caller holds the file's `sending` lock.
    pub fn take_batch(
        &mut self,
        id: FileId,
        selection: Selection,
        first: u64,
        most: u64,
    ) -> Option<(WriteRequest, Batch)> {
        let file = self.files.get_mut(&id)?;
        let selected: Box<dyn Iterator<Item = &u64>> = match selection {
            Selection::All => Box::new(file.unclean.range(first..)),
            Selection::Exposed => Box::new(file.exposed.range(first..)),
            Selection::Blocks(blocks) => Box::new(blocks.iter().filter(|index| **index >= first)),
        };
        let mut batch = Batch { file: id, blocks: Vec::new(), bytes: 0, next: None };
        let (mut extents, mut reserved) = (Vec::<(u64, Vec<u8>)>::new(), 0);
        for &index in selected {
            let Some(block) = file.blocks.get_mut(&index).filter(|block| !block.dirty.is_empty()) else { continue };
            if batch.bytes + BLOCK_SIZE > most.max(BLOCK_SIZE)
                || extents.len() + block.dirty.iter().count() > MAX_EXTENTS
            {
                batch.next = Some(index);
                break;
            }
            block.sending = std::mem::take(&mut block.dirty);
            for range in block.sending.iter() {
                let offset = index * BLOCK_SIZE + range.start as u64;
                match extents.last_mut() {
                    Some((start, data)) if *start + data.len() as u64 == offset => {
                        if data.len() == LONG_EXTENT {
                            data.reserve_exact(most.min(MAX_TRANSFER).saturating_sub(batch.bytes) as usize);
                        }
                        data.extend_from_slice(&block.data[range])
                    }
                    _ => extents.push((offset, block.data[range].to_vec())),
                }
            }
            batch.bytes += block.sending.bytes();
            reserved += block.reserved;
            batch.blocks.push(index);
        }
        let (last_offset, last_data) = extents.last()?;
        file.server_size = file.server_size.max(last_offset + last_data.len() as u64);
        let leaves_clean = batch.blocks.len() == file.unclean.len() && !file.is_writing();
        file.renounced |= leaves_clean;
        let request = WriteRequest {
            call: None,
            file: id.0,
            extents: extents.into_iter().map(|(offset, data)| Extent { offset, data: data.into() }).collect(),
            modified: file.modified.0,
            clean_version: if leaves_clean { file.known_version.0 } else { 0 },
            reserved,
            version: file.known_version.0,
            append: false,
        };
        Some((request, batch))
    }

    /// Whether nothing stands between the file's dirty blocks and the server.
    pub fn may_send_in_any_order(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(|file| !file.late && file.lost.is_empty() && file.unfinished_cut.is_none())
    }

    /// Whether a pipeline would have several calls under way for it.
    pub fn is_bulky(&self, id: FileId, selection: Selection) -> bool {
        let Some((file, pipeline)) = self.files.get(&id).zip(self.pipeline) else { return false };
        let blocks = match selection {
            Selection::All => file.unclean.len(),
            Selection::Exposed => file.exposed.len(),
            Selection::Blocks(blocks) => blocks.len(),
        };
        blocks > 2 * pipeline.blocks_per_call && self.may_send_in_any_order(id)
    }

    /// The selected blocks, if it [is bulky](Cache::is_bulky).
    pub fn bulk_of(&self, id: FileId, selection: Selection) -> Vec<u64> {
        match (self.files.get(&id).filter(|_| self.is_bulky(id, selection)), selection) {
            (None, _) => Vec::new(),
            (Some(file), Selection::All) => file.unclean.iter().copied().collect(),
            (Some(file), Selection::Exposed) => file.exposed.iter().copied().collect(),
            (Some(_), Selection::Blocks(blocks)) => blocks.to_vec(),
        }
    }

    pub fn batch_arrived(&mut self, batch: &Batch, cause: Cause, next_call: u64) {
        self.count_sent(batch.file, cause, batch.bytes);
        for &index in &batch.blocks {
            let key = BlockKey { file: batch.file, index };
            if let Some(block) = self.block_mut(key) {
                block.sending = Default::default();
                block.promised &= !block.dirty.is_empty();
                self.reindex(key);
            }
        }
        let file = self.file(batch.file);
        file.written_back_before = next_call;
        file.note_change(next_call);
        self.retain_clean(batch.file, &batch.blocks);
    }

    /// The bytes are dirty again.
    pub fn batch_failed(&mut self, batch: &Batch) {
        let (mut returned, mut overwritten) = (0, 0);
        for &index in &batch.blocks {
            let key = BlockKey { file: batch.file, index };
            let Some(block) = self.block_mut(key) else { continue };
            let sending = std::mem::take(&mut block.sending);
            returned += sending.bytes();
            overwritten += sending.iter().map(|range| block.dirty.insert(range)).sum::<u64>();
            self.reindex(key);
        }
        self.traffic.overwritten += overwritten;
        self.traffic.deleted += batch.bytes - returned;
    }

    pub fn has_any(&self, id: FileId, selection: Selection) -> bool {
        self.files.get(&id).is_some_and(|file| match selection {
            Selection::Exposed => !file.exposed.is_empty() || !file.lost.is_empty(),
            Selection::All | Selection::Blocks(_) => file.holds_changes(),
        })
    }

    /// A writer has closed the file. Nobody can rely on one that has no name.
    pub fn note_closed(&mut self, id: FileId) {
        let is_nameless = self.leases.sole(id).is_some_and(|held| held.attributes.links == 0);
        if self.is_ordered && !self.is_clean(id) && !is_nameless {
            self.closed.note(id, self.queue.last_number());
        }
    }

    /// For data of which it is not known when it was closed. It then goes as early as it can.
    pub(super) fn presume_closed(&mut self, id: FileId) {
        if self.is_ordered && !self.is_clean(id) {
            self.closed.forget(id);
            self.closed.note(id, self.queue.last_preceding_data(id).unwrap_or(0));
        }
    }

    /// Whether a queued barrier has to follow the file's data.
    pub fn precedes_barrier(&self, id: FileId) -> bool {
        self.queue.barriers_after(self.closed.closed_after(id)).next().is_some()
    }

    /// An fsync relies on the file's blocks in NVRAM.
    pub fn promise(&mut self, id: FileId) {
        let file = self.file(id);
        for index in &file.unclean {
            file.blocks.entry(*index).and_modify(|block| block.promised = true);
        }
    }

    pub fn note_directory(&mut self, id: FileId, directory: FileId) {
        self.files.entry(id).and_modify(|file| file.origin.directory = Some(directory));
    }

    /// Of a regular file, if that is known.
    pub fn directory(&self, id: FileId) -> Option<FileId> {
        let leased = self.leases.get(id).map(|held| held.parent).filter(|parent| parent.0 != 0);
        leased.or(self.files.get(&id)?.origin.directory)
    }

    pub fn modified(&self, id: FileId) -> Time {
        self.files.get(&id).map_or(Time(0), |file| file.modified)
    }

    /// When the file that has been exposed longest became so.
    pub fn oldest_exposure(&self) -> Option<Time> {
        self.timers.first().map(|(since, _)| *since)
    }

    /// The files that `is_due` picks by when they became exposed, oldest first.
    pub fn due_files(&self, is_due: impl Fn(Time) -> bool) -> Vec<FileId> {
        self.timers.iter().take_while(|(since, _)| is_due(*since)).map(|(_, file)| *file).collect()
    }

    /// What was written during a timer's write-back gets a delay of its own.
    pub fn restart_timer(&mut self, id: FileId, now: Time) {
        if let Some(since) = self.files.get_mut(&id).and_then(|file| file.exposed_since.as_mut()) {
            self.timers.remove(&(std::mem::replace(since, now), id));
            self.timers.insert((now, id));
        }
    }

    /// What the server lacks, and since when it has lacked anything of the oldest file.
    pub fn dirty_bytes(&self) -> (u64, Option<Time>) {
        let files = self.unclean_since.keys().filter_map(|id| self.files.get(id));
        let blocks = files.flat_map(|file| file.unclean.iter().filter_map(|index| file.blocks.get(index)));
        (
            blocks.map(|block| block.dirty.bytes().max(block.sending.bytes())).sum(),
            self.unclean_since.values().min().copied(),
        )
    }

    pub fn dirty_files(&self) -> Vec<FileId> {
        self.files.iter().filter(|(_, file)| file.holds_changes()).map(|(id, _)| *id).collect()
    }
}
