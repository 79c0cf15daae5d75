//! Keeping the journal in step with the cache.
//!
//! Each change is made in the cache first and logged afterwards. So when the journal is full, a snapshot of the cache
//! stands for the entries that did not fit. Logging only queues an entry, which `journal::Writer` commits later.

use std::ops::Range;

use bytes::Bytes;
use spritefs_common::{FileId, Result, Time};
use spritefs_proto::Change;

use super::state::Cache;
use crate::data::Slice;
use crate::journal::{Entry, EntryKind, MAX_PATH};

/// Fails once the journal can no longer keep anything.
pub(super) fn check(cache: &Cache) -> Result<()> {
    cache.journal.as_ref().map_or(Ok(()), |journal| journal.check())
}

/// All that the server lacks. It replaces the entries that wait.
pub fn snapshot(cache: &Cache) -> Vec<Entry> {
    cache.journal.iter().for_each(|journal| journal.discard_backlog());
    // The queue comes first, or its truncations would cut what has been written since.
    let mut entries = Vec::from_iter(cache.queue.iter().map(|change| queued(Some(change))));
    for (id, file) in cache.files.iter().filter(|(id, _)| !cache.is_clean(*id)) {
        let table = cache.blocks.table();
        entries.push(description(cache, id));
        entries.extend(table.journaled(id).map(|slice| written(id, slice, table.metadata(id).modified)));
        entries.extend(file.journaled_truncation().map(|size| truncation(EntryKind::TruncationBegun, id, size)));
    }
    entries
}

/// This precedes a truncation at the server. A crash after it must not bring back dirty bytes that it cut off.
pub fn begin_truncation(cache: &mut Cache, id: FileId, size: u64) {
    if cache.journal.is_some() && !cache.is_clean(id) {
        cache.files.entry(id).begin_truncation(size);
        log(cache, || truncation(EntryKind::TruncationBegun, id, size));
    }
}

/// This follows the truncation of the cached blocks, or the failure of the call.
pub fn end_truncation(cache: &mut Cache, id: FileId, succeeded: bool) {
    let file = cache.files.entry(id);
    if let Some(size) = file.journaled_truncation() {
        file.end_truncation();
        let kind = if succeeded { EntryKind::TruncationMade } else { EntryKind::TruncationFailed };
        log(cache, || truncation(kind, id, size));
    }
}

/// `bytes` lie within one block. `is_first` says that the file had no dirty block before.
pub(super) fn log_write(cache: &mut Cache, id: FileId, bytes: &Range<u64>, is_first: bool) {
    if cache.journal.is_none() {
        return;
    } else if is_first {
        log(cache, || description(cache, id));
    }
    if let Some(slice) = cache.blocks.extend_journaled(id, bytes) {
        let (version, modified) = (cache.files.known_version(id), cache.blocks.table().metadata(id).modified);
        log(cache, || Entry { version, ..written(id, slice, modified) });
    }
}

pub(super) fn log_clean(cache: &Cache, id: FileId, blocks: Vec<u64>) {
    log(cache, || Entry { blocks, ..Entry::of(EntryKind::Clean, id) });
}

pub(super) fn log_dropped(cache: &Cache, id: FileId) {
    log(cache, || Entry::of(EntryKind::Dropped, id));
}

/// A change joins the queue, others leave it, and a file is destroyed. It is one record, so a crash keeps all or none.
pub(super) fn log_queued(cache: &Cache, change: Option<&Change>, ended: Vec<u64>, destroyed: Option<FileId>) {
    if change.is_some() || destroyed.is_some() || !ended.is_empty() {
        log(cache, || Entry { blocks: ended, file: destroyed.unwrap_or_default().0, ..queued(change) });
    }
}

fn log(cache: &Cache, entry: impl FnOnce() -> Entry) {
    if let Some(journal) = &cache.journal {
        journal.push(entry());
    }
}

fn description(cache: &Cache, id: FileId) -> Entry {
    let path = cache.files.get(id).map(|file| file.origin.path.clone()).unwrap_or_default();
    // Only the name matters if the path is too long to keep.
    let name_start = || path.iter().rposition(|byte| *byte == b'/').unwrap_or(0);
    let path = path.slice(if path.len() > MAX_PATH { name_start() } else { 0 }..);
    let metadata = cache.blocks.table().metadata(id);
    Entry {
        number: metadata.size,
        version: cache.files.known_version(id),
        time: metadata.modified.0,
        bytes: path.slice(..path.len().min(MAX_PATH)),
        ..Entry::of(EntryKind::File, id)
    }
}

fn written(id: FileId, slice: Slice, time: Time) -> Entry {
    Entry { number: slice.offset, bytes: Bytes::from_owner(slice), time: time.0, ..Entry::of(EntryKind::Write, id) }
}

fn queued(change: Option<&Change>) -> Entry {
    Entry { queued: change.cloned(), ..Entry::of(EntryKind::Queued, FileId(0)) }
}

fn truncation(kind: EntryKind, id: FileId, size: u64) -> Entry {
    Entry { number: size, ..Entry::of(kind, id) }
}
