//! The client's half of the consistency protocol: when cached blocks may be believed.
//!
//! Replies and callbacks arrive in any order. Stamps say which is the server's later word, and call numbers say
//! whether a reply can have missed a change of our own. When in doubt, the file is not cached, which is always safe.

use bytes::Bytes;
use spritefs_common::{FileId, Time, Version};
use spritefs_proto::{Attributes, Level, OpenReply, Report};

use super::{Cache, CachedFile, OpenState, Unchanged};
use crate::{Contents, Edition, Policy};

impl CachedFile {
    pub(super) fn note_change(&mut self, next_call: u64) {
        (self.changed_before, self.needed_below) = (next_call, next_call);
    }

    pub(super) fn take_size(&mut self, attributes: &Attributes) {
        (self.size, self.server_size, self.modified) = (attributes.size, attributes.size, Time(attributes.modified));
        self.stored = attributes.stored();
    }

    /// Puts in what this client has written.
    pub(super) fn correct(&self, attributes: &mut Attributes) {
        attributes.note_write(self.size, self.modified);
        attributes.note_stored(self.stored);
    }

    pub(super) fn is_leased(&self, write: bool) -> bool {
        self.version.is_some() && self.leased >= if write { Level::Write } else { Level::Read }
    }

    /// The version to report as clean, or 0.
    pub(super) fn clean_version(&self) -> u64 {
        if self.is_writing() || self.holds_changes() { 0 } else { self.known_version.0 }
    }

    /// No other client has written while we had the file open, leased or dirty, or we would have been called back.
    fn has_been_held(&self) -> bool {
        let is_open = self.handles.values().any(|handle| handle.applied);
        is_open || self.leased > Level::None || (self.holds_changes() && !self.renounced)
    }
}

impl Cache {
    /// Notes a handle as soon as it is granted, so that a reclaim names it.
    pub fn granted(&mut self, attributes: &Attributes, call: u64, write: bool) {
        let file = self.file(FileId(attributes.file));
        file.handles.insert(call, OpenState { write, applied: false });
        // Late data is judged by the version that it was written under.
        if !file.late {
            file.known_version = file.known_version.max(Version(attributes.version));
        }
    }

    /// Counts a program's handle, and returns a number that tells it from all others.
    pub fn begin_use(&mut self, id: FileId, write: bool, path: &Bytes) -> u64 {
        let file = self.file(id);
        file.opens += 1;
        if write && !path.is_empty() {
            file.origin.path = path.clone();
        }
        self.opened += 1;
        self.opened
    }

    /// The last number that [`Cache::begin_use`] gave.
    pub fn last_handle(&self) -> u64 {
        self.opened
    }

    pub fn end_use(&mut self, id: FileId) {
        self.file(id).opens -= 1;
        self.linger(id);
    }

    /// Applies the reply to open call number `call`. The caller holds the file's `operation` lock alone.
    pub fn opened(&mut self, reply: &OpenReply, call: u64, unchanged: Option<Unchanged>) {
        let id = FileId(reply.attributes.unwrap_or_default().file);
        let (file, is_overtaken) = (self.file(id), |file: &CachedFile| reply.stamp < file.stamp);
        if !file.handles.contains_key(&call) {
            return;
        } else if is_overtaken(file) {
            // A prefetch since that later word has left blocks that no open has vouched for.
            file.version = file.version.filter(|_| file.has_been_held());
        } else {
            self.validate(id, reply, call, unchanged);
        }
        self.file(id).handles.entry(call).and_modify(|handle| handle.applied = true);
    }

    /// Keeps the blocks that an open's reply shows to be good. Returns whether the file may be cached.
    pub(super) fn validate(&mut self, id: FileId, reply: &OpenReply, call: u64, unchanged: Option<Unchanged>) -> bool {
        let (attributes, cacheable) =
            (reply.attributes.unwrap_or_default(), reply.cacheable && self.policy != Policy::NoCache);
        let file = self.file(id);
        let valid = file.version.is_some_and(|version| file.has_been_held() || version == Version(reply.valid_version));
        file.stamp = reply.stamp;
        if !cacheable || (!valid && (call < file.changed_before || file.holds_changes() || file.late)) {
            file.version = None;
            return false;
        }
        let cached = file.version.replace(Version(attributes.version));
        file.renounced &= !file.is_writing();
        if !valid {
            file.take_size(&attributes);
            let unchanged = unchanged.filter(|unchanged| unchanged.file == id && Some(unchanged.since) == cached);
            self.keep_unchanged(id, attributes.size, unchanged.map_or(&[], |unchanged| unchanged.stretches));
        }
        true
    }

    /// Whether the server has this handle open or a lease stands for it, and the file's data is not late.
    pub fn is_usable(&self, id: FileId, handle: u64, write: bool) -> bool {
        let is_open =
            |file: &CachedFile| file.handles.get(&handle).is_some_and(|open| open.applied && (open.write || !write));
        self.files.get(&id).is_some_and(|file| !file.late && (is_open(file) || file.is_leased(write)))
    }

    pub fn contents(&self, id: FileId) -> Option<Contents> {
        let is_held = |file: &&CachedFile| file.is_leased(false) || file.handles.values().any(|handle| handle.applied);
        let file = self.files.get(&id).filter(is_held)?;
        let edition = Edition { lapses: self.lapses, version: file.version?.0 };
        Some(Contents { edition, size: file.size, modified: file.modified })
    }

    pub fn has_lost_locks(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(|file| file.advisory.has_lost_any())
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
        let clean_version = file.clean_version();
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
        self.closed.forget(id);
        self.linger(id);
        if held_changes {
            self.retain_nothing(id);
        }
    }

    /// The file has ceased to exist.
    pub fn discard(&mut self, id: FileId, next_call: u64) {
        self.forget(id, 0, next_call);
        self.file(id).leased = Level::None;
        self.linger(id);
        if self.is_leasing {
            self.leases.lower(id, Level::None, next_call);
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
        Some(Report { size: file.size, modified: file.modified.0, dirty: Vec::new() })
    }

    /// Corrects the reply to call number `call`, which found us to be the last writer, for what the server had not seen.
    pub fn overlay(&self, attributes: &mut Attributes, call: u64) {
        let newer = |file: &&CachedFile| file.holds_changes() || call < file.written_back_before;
        if let Some(file) = self.files.get(&FileId(attributes.file)).filter(newer) {
            file.correct(attributes);
        }
    }
}
