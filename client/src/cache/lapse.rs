//! What the cache claims after a broken connection, and what becomes of it when the lease has lapsed.
//!
//! Dirty data that outlives the lease, or the process that wrote it, is *late*. `ops::late` settles it.

use std::collections::BTreeMap;

use bytes::Bytes;
use spritefs_common::FileId;
use spritefs_proto::{Change, Claim, Extent, LeaseClaim, Request, TruncateRequest};

use super::state::Cache;
use super::{journaling, leasing, validity};
use crate::coherence::Origin;
use crate::data::Metadata;
use crate::journal::Retained;

/// This client's version of a file, as far as it has it. A conflict copy is made from this.
#[derive(Default)]
pub struct LocalVersion {
    pub origin: Origin,
    pub size: u64,
    pub extents: Vec<Extent>,
}

/// What to tell the server at the start of a session: the handles and dirty files, and the leases and locks.
pub fn claims(cache: &mut Cache) -> (Vec<Claim>, Vec<LeaseClaim>) {
    for id in Vec::from_iter(cache.leases.iter().filter(|(_, held)| held.is_borrowed).map(|(id, _)| id)) {
        leasing::doubt(cache, id);
    }
    let mut leases = BTreeMap::from_iter(cache.queue.relied_on().iter().map(|id| (*id, LeaseClaim::default())));
    for (id, held) in cache.leases.iter() {
        let (level, sole, stamp) = (held.level.into(), held.is_sole, held.stamp);
        leases.insert(id, LeaseClaim { level, sole, stamp, ..LeaseClaim::default() });
    }
    for (id, file) in cache.files.iter_mut() {
        // The server would drop the locks of a file that it has not heard of. The file's lease covers them.
        if !file.advisory.is_empty() && !cache.queue.is_being_made(id) {
            leases.entry(id).or_default().locks = file.advisory.publish();
        }
    }
    let writes_through = cache.config.effective_policy().writes_through();
    let files = cache.files.iter().flat_map(|(id, file)| file.claims(id, cache.is_dirty(id), writes_through));
    (files.collect(), leases.into_iter().map(|(id, claim)| LeaseClaim { file: id.0, ..claim }).collect())
}

/// The server has ended every handle, lease and lock. Clean blocks stay, since the next open checks their version.
pub fn lapse(cache: &mut Cache) {
    // What a program has unlinked was private to it, so its conflict copy must not take the old name.
    for (id, _) in cache.leases.iter().filter(|(_, held)| held.attributes.links == 0) {
        cache.files.get_mut(id).into_iter().for_each(|file| file.origin.path = Bytes::new());
    }
    cache.leases.lapse();
    cache.queue.lapse();
    cache.files.lapse();
    all_files(cache).into_iter().for_each(|id| make_late(cache, id));
}

/// The server has lost changes that it acknowledged, so not even an equal version vouches for a block.
pub fn distrust_all(cache: &mut Cache) {
    all_files(cache).into_iter().for_each(|id| validity::distrust(cache, id, 0));
}

/// Takes over what an earlier process left in the journal. All of it is late.
pub fn restore(cache: &mut Cache, retained: Retained) {
    for change in retained.queue.into_values() {
        cache.queue.mark_sent(change.number);
        cache.queue.push(change);
    }
    cache.queue.lapse();
    for (id, kept) in retained.files {
        let file = cache.files.entry(id);
        file.restore(kept.version, kept.unfinished_truncation);
        file.origin.path = kept.path;
        cache.blocks.restore_metadata(id, kept.size, kept.modified);
        kept.blocks.into_iter().for_each(|(index, (span, data))| cache.blocks.restore(id, index, span, &data));
        presume_closed(cache, id);
    }
}

/// Does nothing to a clean file.
pub fn make_late(cache: &mut Cache, id: FileId) {
    if !cache.is_clean(id) {
        cache.files.entry(id).make_late();
    }
    cache.mark_for_sweep(id);
}

/// The server has lost these writes and truncations, which were made under `version` at the latest.
pub fn lose(cache: &mut Cache, id: FileId, version: u64, requests: Vec<Request>) {
    let file = cache.files.entry(id);
    file.edit_redo(|redo| *redo = requests.into());
    file.raise_known_version(version);
    presume_closed(cache, id);
}

/// The server has refused this queued truncation, since the lease has lapsed. It shares the fate of the file's late
/// data.
pub fn truncation_refused(cache: &mut Cache, number: u64) {
    let Some(&Change { file, size, time: modified, version, .. }) = cache.queue.after(number.saturating_sub(1)) else {
        return;
    };
    let (id, request) = (FileId(file), TruncateRequest { file, size, modified, version, ..Default::default() });
    if !cache.is_dirty(id) {
        cache.blocks.metadata_mut(id).size = size;
    }
    cache.files.entry(id).edit_redo(|redo| redo.push_back(request.into()));
    cache.files.entry(id).raise_known_version(version);
}

/// The next request that must reach the server before the file's dirty blocks do.
pub fn next_redo(cache: &Cache, id: FileId) -> Option<Request> {
    let file = cache.files.get(id)?;
    file.redo().next().cloned().or_else(|| {
        let (size, version) = (file.unfinished_truncation()?, file.known_version().0);
        let modified = cache.blocks.table().metadata(id).modified.0;
        Some(TruncateRequest { file: id.0, size, modified, version, ..TruncateRequest::default() }.into())
    })
}

pub fn redo_arrived(cache: &mut Cache, id: FileId) {
    let file = cache.files.entry(id);
    if file.redo().next().is_some() {
        file.edit_redo(|redo| _ = redo.pop_front());
    } else {
        journaling::end_truncation(cache, id, true);
    }
    cache.unclose_if_clean(id);
}

pub fn local_version(cache: &Cache, id: FileId) -> LocalVersion {
    let Some(file) = cache.files.get(id) else { return LocalVersion::default() };
    let writes = file.redo().filter_map(|request| if let Request::Write(write) = request { Some(write) } else { None });
    let mut extents = Vec::from_iter(writes.flat_map(|write| write.extents.iter().cloned()));
    let Metadata { size, .. } = cache.blocks.table().metadata(id);
    let size = extents.iter().map(|extent| extent.offset + extent.data.len() as u64).fold(size, u64::max);
    let blocks = cache.blocks.table().slices(id);
    extents.extend(blocks.map(|slice| Extent { offset: slice.offset, data: Bytes::from_owner(slice) }));
    LocalVersion { origin: file.origin.clone(), size, extents }
}

/// The file's dirty bytes have reached the server, in a conflict copy.
pub fn saved_as_copy(cache: &mut Cache, id: FileId) {
    journaling::log_dropped(cache, id);
    cache.blocks.clear_saved(id);
    validity::forget(cache, id);
}

/// For data of which it is not known when it was closed. It then goes as early as it can.
fn presume_closed(cache: &mut Cache, id: FileId) {
    if cache.config.ordered && !cache.is_clean(id) {
        cache.closed.forget(id);
        cache.closed.note(id, cache.queue.last_preceding_data(id).unwrap_or(0));
    }
}

fn all_files(cache: &Cache) -> Vec<FileId> {
    cache.files.iter().map(|(id, _)| id).collect()
}
