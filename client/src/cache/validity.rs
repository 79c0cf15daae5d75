//! The client's half of the consistency protocol: when cached blocks may be believed.
//!
//! Replies and callbacks arrive in any order. Stamps say which is the server's later word, and call numbers say
//! whether a reply can have missed a change of our own. When in doubt, the file is not cached, which is always safe.

use bytes::Bytes;
use spritefs_common::{FileId, Time, Version};
use spritefs_proto::{Attributes, OpenReply, Report};

use super::{Cache, CachedFile, OpenState};
use crate::Policy;

impl CachedFile {
    pub(super) fn note_change(&mut self, next_call: u64) {
        (self.changed_before, self.needed_below) = (next_call, next_call);
    }
}

impl Cache {
    /// Notes a handle as soon as it is granted, so that a reclaim names it.
    pub fn granted(&mut self, attributes: &Attributes, call: u64, write: bool, path: &Bytes) {
        let file = self.file(FileId(attributes.file));
        file.handles.insert(call, OpenState { write, applied: false });
        // Late data is judged by the version that it was written under.
        if !file.late {
            file.known_version = file.known_version.max(Version(attributes.version));
        }
        if write && !path.is_empty() {
            file.path = path.clone();
        }
    }

    /// Applies the reply to open call number `call`. The caller holds the file's `operation` lock alone.
    pub fn opened(&mut self, reply: &OpenReply, call: u64) {
        let attributes = reply.attributes.unwrap_or_default();
        let (id, cacheable) = (FileId(attributes.file), reply.cacheable && self.policy != Policy::NoCache);
        let file = self.file(id);
        // No other client has written while we had the file open or dirty, or we would have been called back.
        let held = file.handles.values().any(|handle| handle.applied) || (file.holds_changes() && !file.renounced);
        let valid = file.version.is_some_and(|version| held || version == Version(reply.valid_version));
        let Some(handle) = file.handles.get_mut(&call) else { return };
        handle.applied = true;
        if reply.stamp < file.stamp {
            // A prefetch since that later word has left blocks that no open has vouched for.
            file.version = file.version.filter(|_| held);
            return;
        }
        file.stamp = reply.stamp;
        if !cacheable || (!valid && (call < file.changed_before || file.holds_changes() || file.late)) {
            file.version = None;
            return;
        }
        file.version = Some(Version(attributes.version));
        file.renounced &= !file.is_writing();
        if !valid {
            (file.size, file.server_size, file.modified) =
                (attributes.size, attributes.size, Time(attributes.modified));
            self.remove_blocks_from(id, 0);
        }
    }

    /// Whether the server has this handle open, and the file's data is not late.
    pub fn is_usable(&self, id: FileId, handle: u64) -> bool {
        self.files.get(&id).is_some_and(|file| !file.late && file.handles.get(&handle).is_some_and(|open| open.applied))
    }

    pub fn has_handle(&self, id: FileId, handle: u64) -> bool {
        self.files.get(&id).is_some_and(|file| file.handles.contains_key(&handle))
    }

    pub fn has_leftovers(&self, id: FileId) -> bool {
        self.files
            .get(&id)
            .is_some_and(|file| file.version.is_none() && (!file.blocks.is_empty() || file.holds_changes()))
    }

    pub fn known_version(&self, id: FileId) -> u64 {
        self.files.get(&id).map_or(0, |file| file.known_version.0)
    }

    /// Returns the version to report as clean, or 0; or nothing, if the server has closed the handle already.
    pub fn closed(&mut self, id: FileId, handle: u64, next_call: u64) -> Option<u64> {
        let file = self.file(id);
        let was_open = file.handles.remove(&handle).is_some();
        file.needed_below = next_call;
        let clean_version = if file.is_writing() || file.holds_changes() { 0 } else { file.known_version.0 };
        self.linger(id);
        was_open.then_some(clean_version)
    }

    /// Drops the file's blocks. Dirty ones count as deleted, so a file that lives on is written back first.
    pub fn forget(&mut self, id: FileId, stamp: u64, next_call: u64) {
        let held_changes = self.file(id).holds_changes();
        self.remove_blocks_from(id, 0);
        let file = self.file(id);
        (file.version, file.stamp, file.needed_below) = (None, file.stamp.max(stamp), next_call);
        (file.late, file.unfinished_cut, file.lost) = (false, None, Default::default());
        self.linger(id);
        if held_changes {
            self.retain_nothing(id);
        }
    }

    /// Stops caching the file, but keeps whatever the server lacks of it.
    pub fn distrust(&mut self, id: FileId, stamp: u64, next_call: u64) {
        let file = self.file(id);
        (file.version, file.stamp) = (None, file.stamp.max(stamp));
        if !file.holds_changes() {
            self.forget(id, stamp, next_call);
        }
    }

    /// What the server cannot know of a file that is dirty here.
    pub fn report(&self, id: FileId) -> Option<Report> {
        let file = self.files.get(&id).filter(|file| file.holds_changes())?;
        Some(Report { size: file.size, modified: file.modified.0 })
    }

    /// Corrects the reply to call number `call`, which found us to be the last writer, for what the server had not seen.
    pub fn overlay(&self, attributes: &mut Attributes, call: u64) {
        let newer = |file: &&CachedFile| file.holds_changes() || call < file.written_back_before;
        if let Some(file) = self.files.get(&FileId(attributes.file)).filter(newer) {
            (attributes.size, attributes.modified) = (file.size, file.modified.0);
            attributes.changed = attributes.changed.max(file.modified.0);
        }
    }
}
