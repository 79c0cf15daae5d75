//! Keeping the journal in step with the dirty blocks, and taking them back from it.
//!
//! Each change is made in the cache first and then logged. So when the journal is full, a snapshot of the cache
//! stands for the entry that did not fit.

use std::ops::Range;

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Result, Time, Version};
use spritefs_proto::{Identity, TruncateRequest};

use super::{Block, BlockKey, Cache, CachedFile};
use crate::journal::{Change, Entry, Journal, MAX_PATH, Retained};

fn describe(id: FileId, file: &CachedFile) -> Entry {
    // Only the name matters if the path is too long to keep.
    let path = &file.origin.path;
    let name_start = || path.iter().rposition(|byte| *byte == b'/').unwrap_or(0);
    let path = path.slice(if path.len() > MAX_PATH { name_start() } else { 0 }..);
    let path = path.slice(..path.len().min(MAX_PATH));
    Entry {
        number: file.size,
        version: file.known_version.0,
        time: file.modified.0,
        bytes: path,
        ..Entry::of(Change::File, id)
    }
}

fn written(key: BlockKey, block: &Block, span: Range<usize>, time: Time) -> Entry {
    let (number, bytes) = (key.index * BLOCK_SIZE + span.start as u64, block.data[span].to_vec().into());
    Entry { number, bytes, time: time.0, ..Entry::of(Change::Write, key.file) }
}

fn queued(change: Option<&spritefs_proto::Change>) -> Entry {
    Entry { queued: change.cloned(), ..Entry::of(Change::Queued, FileId(0)) }
}

fn cut(change: Change, id: FileId, size: u64) -> Entry {
    Entry { number: size, ..Entry::of(change, id) }
}

impl Cache {
    /// Takes over what an earlier process left. All of it is late.
    pub fn restore(&mut self, journal: Journal, retained: Retained) {
        for change in retained.queue.into_values() {
            self.queue.mark_sent(change.number);
            self.queue.push(change);
        }
        self.relied_on.extend(self.queue.mentioned());
        for (id, kept) in retained.files {
            let file = self.file(id);
            (file.size, file.modified, file.known_version) = (kept.size, kept.modified, Version(kept.version));
            (file.origin.path, file.unfinished_cut, file.stored) = (kept.path, kept.unfinished_cut, kept.size);
            for (index, (span, data)) in kept.blocks {
                let (key, mut block) =
                    (BlockKey { file: id, index }, Block { data, retained: span.clone(), ..Block::default() });
                self.traffic.written += span.len() as u64;
                block.dirty.insert(span);
                self.file(id).blocks.insert(index, block);
                if self.nvram.has_room() {
                    self.nvram.insert(key);
                }
                self.reindex(key);
            }
            self.presume_closed(id);
            self.make_late(id);
        }
        self.journal = Some(journal);
        self.snapshot();
    }

    /// Returns once all that the journal holds would survive a power cut.
    pub fn sync_journal(&mut self) -> Result<()> {
        self.journal.as_mut().map_or(Ok(()), Journal::sync)
    }

    pub fn check_journal(&self) -> Result<()> {
        self.journal.as_ref().map_or(Ok(()), Journal::check)
    }

    /// `None` after a detach.
    pub fn retain_identity(&mut self, identity: Option<Identity>, name: &str, was_evicted: bool) -> Result<()> {
        if let Some(entry) = self.journal.as_mut().and_then(|journal| journal.adopt(identity, name, was_evicted)) {
            self.retain([entry]);
        }
        self.sync_journal()
    }

    /// Before a truncation: a crash that follows it must not bring back dirty bytes that it cut off.
    pub fn begin_cut(&mut self, id: FileId, size: u64) -> Result<()> {
        if self.journal.is_some() && self.file(id).holds_changes() {
            self.file(id).intended_cut = Some(size);
            self.retain([cut(Change::CutBegun, id, size)]);
        }
        self.sync_journal()
    }

    /// After the cache has been cut, or the truncation has failed.
    pub fn end_cut(&mut self, id: FileId, succeeded: bool) {
        let file = self.file(id);
        if let Some(size) = file.intended_cut.take().or(file.unfinished_cut.take()) {
            self.retain([cut(if succeeded { Change::CutMade } else { Change::CutFailed }, id, size)]);
        }
    }

    pub(super) fn unfinished_cut(&self, id: FileId) -> Option<TruncateRequest> {
        let file = self.files.get(&id)?;
        let (size, version) = (file.unfinished_cut?, file.known_version.0);
        Some(TruncateRequest { file: id.0, size, modified: file.modified.0, version, ..TruncateRequest::default() })
    }

    /// A gap between the old span and the new bytes is logged too. The block is whole and ours, so those bytes are
    /// right, and the journal then needs the same room for a block however it was written.
    pub(super) fn retain_write(&mut self, key: BlockKey, part: Range<usize>, is_first: bool) {
        let Some(file) = self.files.get_mut(&key.file).filter(|_| self.journal.is_some()) else { return };
        let description = is_first.then(|| describe(key.file, file));
        let Some(block) = file.blocks.get_mut(&key.index) else { return };
        let old = if block.retained.is_empty() { part.clone() } else { block.retained.clone() };
        block.retained = old.start.min(part.start)..old.end.max(part.end);
        let write = written(key, block, part.start.min(old.end)..part.end.max(old.start), file.modified);
        let write = Entry { version: file.known_version.0, ..write };
        self.retain(description.into_iter().chain([write]));
    }

    /// Of blocks that were sent. Those that are dirty again stay as they are.
    pub(super) fn retain_clean(&mut self, id: FileId, blocks: &[u64]) {
        let Some(file) = self.files.get_mut(&id).filter(|_| self.journal.is_some()) else { return };
        let mut entry = Entry::of(Change::Clean, id);
        for index in blocks {
            if let Some(block) = file.blocks.get_mut(index).filter(|block| block.is_clean()) {
                block.retained = 0..0;
                entry.blocks.push(*index);
            }
        }
        self.retain([entry]);
    }

    pub(super) fn retain_nothing(&mut self, id: FileId) {
        self.retain([Entry::of(Change::Dropped, id)]);
    }

    /// One record, so that a crash keeps all of it or none.
    pub(super) fn retain_queued(
        &mut self,
        change: Option<&spritefs_proto::Change>,
        ended: Vec<u64>,
        dead: Option<FileId>,
    ) {
        if self.journal.is_some() && (change.is_some() || dead.is_some() || !ended.is_empty()) {
            self.retain([Entry { blocks: ended, file: dead.unwrap_or_default().0, ..queued(change) }]);
        }
    }

    fn retain(&mut self, entries: impl IntoIterator<Item = Entry>) {
        if self.journal.as_mut().is_some_and(|journal| !entries.into_iter().all(|entry| journal.append(&entry))) {
            self.snapshot();
        }
    }

    fn snapshot(&mut self) {
        let Some(journal) = &mut self.journal else { return };
        let entries = self.files.iter().filter(|(_, file)| file.holds_changes()).flat_map(|(id, file)| {
            let blocks = file
                .unclean
                .iter()
                .filter_map(|index| Some((BlockKey { file: *id, index: *index }, file.blocks.get(index)?)));
            let writes = blocks.map(|(key, block)| written(key, block, block.retained.clone(), file.modified));
            let begun = file.intended_cut.or(file.unfinished_cut).map(|size| cut(Change::CutBegun, *id, size));
            [describe(*id, file)].into_iter().chain(writes).chain(begun)
        });
        // The queue comes first, or its truncations would cut what has been written since.
        journal.start_over(self.queue.iter().map(|change| queued(Some(change))).chain(entries));
    }
}
