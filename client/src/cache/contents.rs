//! Changing a file's contents, and taking its dirty blocks out for write-back.

use std::ops::Range;

use spritefs_common::{FileId, Time};
use spritefs_proto::WriteRequest;

use super::state::Cache;
use super::{bases, journaling};
use crate::counts::Cause;
use crate::data::{Batch, Fetched, Obstacle, Selection, Write};
use crate::deltas::Retirement;

/// Makes the part of the write that lies in its first block dirty, and returns how many bytes those are. `room` is the
/// space that the server has granted.
pub fn write_block(cache: &mut Cache, write: &Write, fetched: &Fetched, room: u64) -> Result<usize, Obstacle> {
    let (is_first, room) = (!cache.is_dirty(write.file), room.saturating_sub(cache.queue.reserved()));
    let written = cache.blocks.write(write, fetched, room, |file| cache.files.is_open(file))?;
    journaling::log_write(cache, write.file, &written, is_first);
    Ok((written.end - written.start) as usize)
}

/// Copies a piece of a write that has gone straight to the server into the blocks, if the file may be cached.
pub fn copy_written(cache: &mut Cache, id: FileId, offset: u64, piece: &[u8]) {
    // This keeps out a prefetch that arrives between two pieces.
    cache.note_change(id);
    if cache.size(id).is_some() {
        cache.blocks.copy_written(id, offset, piece);
    }
}

/// This follows the last piece.
pub fn written_through(cache: &mut Cache, id: FileId, bytes: Range<u64>, modified: Time) {
    cache.blocks.note_written_through(id, bytes, modified);
    cache.note_change(id);
}

/// No write-back of the file may be under way.
pub(super) fn truncate(cache: &mut Cache, id: FileId, size: u64, modified: Time) {
    if size == 0 {
        bases::retire(cache, id, Retirement::Own);
    }
    cache.blocks.truncate(id, size, modified);
    cache.unclose_if_clean(id);
}

/// The server has truncated the file.
pub fn truncated(cache: &mut Cache, id: FileId, size: u64, modified: Time) {
    truncate(cache, id, size, modified);
    cache.note_change(id);
}

/// The server has made a hole in a clean file, which then had `holes` bytes of holes in all.
pub fn hole_made(cache: &mut Cache, id: FileId, bytes: Range<u64>, holes: u64, modified: Time) {
    cache.blocks.note_hole(id, bytes, holes, modified);
    cache.note_change(id);
}

/// The server has copied into these bytes of a clean file, which then had `holes` bytes of holes in all.
pub fn copied(cache: &mut Cache, id: FileId, bytes: Range<u64>, holes: u64, modified: Time) {
    cache.blocks.note_written_through(id, bytes.clone(), modified);
    hole_made(cache, id, bytes, holes, modified);
}

/// Takes up to `most` dirty bytes, from block `first` on. The request still lacks the batch's extents. The caller holds
/// the file's `sending` lock.
pub fn take_batch(
    cache: &mut Cache,
    id: FileId,
    selection: Selection,
    first: u64,
    most: u64,
) -> Option<(WriteRequest, Batch)> {
    let batch = cache.blocks.take_batch(id, selection, first, most)?;
    let (table, file) = (cache.blocks.table(), cache.files.entry(id));
    let request = WriteRequest {
        file: id.0,
        modified: table.metadata(id).modified.0,
        clean_version: if batch.block_count() == table.count(id, Selection::All) { file.report_clean() } else { 0 },
        reserved: batch.reserved,
        version: file.known_version().0,
        ..WriteRequest::default()
    };
    Some((request, batch))
}

pub fn batch_arrived(cache: &mut Cache, batch: &Batch, cause: Cause) {
    let cleaned = cache.blocks.batch_arrived(batch, cause);
    cache.files.entry(batch.file).note_write_back(cache.calls.next());
    cache.unclose_if_clean(batch.file);
    journaling::log_clean(cache, batch.file, cleaned);
}

/// Whether a pipeline would have several calls under way for the selection.
pub fn is_long(cache: &Cache, id: FileId, selection: Selection) -> bool {
    let blocks = cache.blocks.table().count(id, selection);
    cache.config.pipeline.is_some_and(|pipeline| blocks > 2 * pipeline.blocks_per_call) && !cache.files.is_late(id)
}

/// A writer has closed the file, so its data goes ahead of later barriers. Nobody can rely on a file that has no name.
pub fn note_closed(cache: &mut Cache, id: FileId) {
    let is_nameless = cache.leases.sole(id).is_some_and(|held| held.attributes.links == 0);
    if cache.config.ordered && !cache.is_clean(id) && !is_nameless {
        cache.closed.note(id, cache.queue.last_number());
    }
}
