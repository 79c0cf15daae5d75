//! What opens, closes, prefetches and callbacks mean for a file's cached blocks.

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Time, Version};
use spritefs_proto::{Attributes, Level, OpenReply, Report, Stretch};

use super::state::Cache;
use super::{bases, journaling};
use crate::coherence::{FileState, Validation};
use crate::config::Policy;
use crate::data::{Metadata, View};
use crate::deltas::Retirement;

/// The parts of a file that the server says are as they were under an older version.
#[derive(Clone, Copy)]
pub struct Unchanged<'a> {
    pub file: FileId,
    pub since: Version,
    pub stretches: &'a [Stretch],
}

/// Applies the reply that granted handle number `call`. The caller holds the file's `operation` lock alone.
pub fn apply_handle(cache: &mut Cache, reply: OpenReply, call: u64, unchanged: Option<Unchanged>) {
    let attributes = reply.attributes.unwrap_or_default();
    let (id, cacheable) =
        (FileId(attributes.file), reply.cacheable && cache.config.effective_policy() != Policy::NoCache);
    let is_dirty = cache.is_dirty(id);
    if let Some(Validation::Outdated(cached)) =
        cache.files.entry(id).apply_handle(&OpenReply { cacheable, ..reply }, call, is_dirty)
    {
        drop_outdated(cache, &attributes, cached, unchanged);
    }
}

/// The blocks are of version `cached`, and the file is now as `attributes` say.
pub(super) fn drop_outdated(
    cache: &mut Cache,
    attributes: &Attributes,
    cached: Option<Version>,
    unchanged: Option<Unchanged>,
) {
    let id = FileId(attributes.file);
    let unchanged = unchanged.filter(|unchanged| unchanged.file == id && Some(unchanged.since) == cached);
    if unchanged.is_none_or(|unchanged| unchanged.stretches.is_empty()) {
        bases::retire(cache, id, Retirement::Outdated);
    }
    *cache.blocks.metadata_mut(id) = Metadata::of(attributes);
    cache.blocks.keep_only(id, unchanged.map_or(&[], |unchanged| unchanged.stretches));
}

/// A program has closed a handle that the server may know by this number. If the server must be told, this returns the
/// version to report as clean, or 0.
pub fn close_handle(cache: &mut Cache, id: FileId, number: u64) -> Option<u64> {
    let is_dirty = cache.is_dirty(id);
    let file = cache.files.entry(id);
    file.end_use();
    let clean_version = file.remove_handle(number, cache.calls.next()).then(|| file.clean_version(is_dirty));
    cache.mark_for_sweep(id);
    clean_version
}

/// Whether the file has blocks or changes left, although it may no longer be cached.
pub fn has_leftovers(cache: &Cache, id: FileId) -> bool {
    cache.size(id).is_none() && (cache.blocks.table().has_blocks(id) || !cache.is_clean(id))
}

/// Stops caching the file, but keeps whatever the server lacks of it.
pub fn distrust(cache: &mut Cache, id: FileId, stamp: u64) {
    cache.files.entry(id).stop_caching(stamp);
    if cache.is_clean(id) {
        forget(cache, id);
    }
}

/// The file has ceased to exist.
pub fn discard(cache: &mut Cache, id: FileId) {
    bases::retire(cache, id, Retirement::Own);
    cache.files.entry(id).set_lease(Level::None);
    forget(cache, id);
    if cache.config.leases() {
        cache.leases.lower(id, Level::None);
    }
}

/// Drops the file's blocks. Dirty ones count as deleted, so a file that lives on is written back first.
pub(super) fn forget(cache: &mut Cache, id: FileId) {
    if !cache.is_clean(id) {
        journaling::log_dropped(cache, id);
    }
    cache.blocks.clear(id);
    cache.files.entry(id).reset(cache.calls.next());
    cache.closed.forget(id);
    cache.mark_for_sweep(id);
}

/// What the server cannot know of a file that is dirty here.
pub fn report(cache: &Cache, id: FileId) -> Option<Report> {
    let Metadata { size, modified, .. } = cache.blocks.table().metadata(id);
    (!cache.is_clean(id)).then(|| Report { size, modified: modified.0, dirty: Vec::new() })
}

/// The reply to call number `call` found us to be the last writer. This adds what the server had not seen by then.
pub fn overlay(cache: &Cache, attributes: &mut Attributes, call: u64) {
    let id = FileId(attributes.file);
    if !cache.is_clean(id) || cache.files.get(id).is_some_and(|file| file.was_written_back_since(call)) {
        cache.blocks.table().metadata(id).apply_to(attributes);
    }
}

/// Whether, as far as is known here, the server has the block and would part with it.
pub fn may_prefetch(cache: &Cache, id: FileId, index: u64) -> bool {
    cache.files.get(id).is_none_or(|file| {
        let is_there = cache.size(id).map_or(!file.is_open(), |size| index * BLOCK_SIZE < size);
        is_there && cache.is_clean(id) && !file.is_writing()
    })
}

/// Whether a read from the start of a leased file would have to ask the server, and a prefetch may do so instead.
pub fn lacks_start(cache: &Cache, id: FileId) -> bool {
    cache.leases.get(id).is_some_and(|held| {
        let is_current = cache.files.get(id).and_then(FileState::version) == Some(Version(held.attributes.version));
        let has_it = is_current && cache.blocks.table().has_block(id, 0);
        held.attributes.stored() > 0 && may_prefetch(cache, id, 0) && !has_it
    })
}

/// Takes a block from the reply to prefetch call number `call`, unless the file has moved on since.
pub fn insert_prefetched(
    cache: &mut Cache,
    attributes: &Attributes,
    (index, data): (u64, View),
    call: u64,
    arrival: Time,
) {
    let (id, version) = (FileId(attributes.file), Some(Version(attributes.version)));
    let length = attributes.size.saturating_sub(index.saturating_mul(BLOCK_SIZE)).min(BLOCK_SIZE);
    let is_whole_and_clean = data.len() as u64 == length && cache.is_clean(id);
    let file = cache.file(id);
    if !is_whole_and_clean || file.is_late() || file.has_changed_since(call) {
        return;
    } else if file.version() != version {
        if !file.may_replace_with(attributes.version) {
            return;
        }
        file.cache_as(attributes.version);
        drop_outdated(cache, attributes, None, None);
    }
    cache.blocks.insert_prefetched(id, index, data, arrival);
}
