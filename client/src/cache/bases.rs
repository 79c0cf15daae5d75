//! Finding the contents that a delta can refer to, among the cached blocks and those that have been retired.

use std::ops::Range;

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Version};

use super::state::Cache;
use crate::data::blocks_of;
use crate::deltas::{Excerpt, Retirement};

/// Keeps the file's clean blocks as a base, if most of the file is there. The caller is about to drop all its blocks.
pub(super) fn retire(cache: &mut Cache, file: FileId, why: Retirement) {
    let table = cache.blocks.table();
    if !cache.config.uses_deltas() || table.clean_block_count(file) == 0 {
        return;
    }
    let size = table.metadata(file).size.min(cache.retired.most_bytes());
    if table.clean_block_count(file) as u64 * 2 * BLOCK_SIZE >= size
        && let Some(contents) = cached(cache, file, 0..size)
    {
        cache.retired.insert(contents, why, cache.now());
        cache.lineage.note_new_version(file);
        cache.blocks.hand_over_clean(file);
    }
}

/// What there is of these bytes of `base`, for a delta of `file`. A file's own base is an earlier version of it.
pub fn excerpt(cache: &Cache, file: FileId, base: FileId, bytes: Range<u64>, for_writing: bool) -> Option<Excerpt> {
    let is_cached_base = base != file || (!for_writing && has_old_blocks(cache, file));
    let cached = is_cached_base.then(|| cached(cache, base, bytes.clone())).flatten();
    cached.or_else(|| cache.retired.part(base, bytes, for_writing))
}

fn cached(cache: &Cache, file: FileId, bytes: Range<u64>) -> Option<Excerpt> {
    let table = cache.blocks.table();
    let bytes = bytes.start..bytes.end.min(table.metadata(file).size);
    let has_any = !bytes.is_empty() && table.clean_block_count(file) > 0;
    has_any.then(|| Excerpt::new(file, bytes.clone(), table.clean_data(file, blocks_of(&bytes))))?
}

/// A lookup can bring the lease of a new version before any open has dropped the blocks of the old.
fn has_old_blocks(cache: &Cache, file: FileId) -> bool {
    let versions = cache.files.get(file).and_then(|state| state.version()).zip(cache.leases.get(file));
    versions.is_some_and(|(cached, held)| cached < Version(held.attributes.version))
}
