//! The client's half of the consistency protocol: when cached blocks may be believed.
//!
//! Replies and callbacks arrive in any order. Stamps say which is the server's later word, and call numbers say
//! whether a reply can have missed a change of our own. When in doubt, the file is not cached, which is always safe.

use spritefs_common::{FileId, Time, Version};
use spritefs_proto::{Attributes, OpenReply, Report};

use super::{Cache, CachedFile};
use crate::Policy;

impl CachedFile {
    pub(super) fn note_change(&mut self, next_call: u64) {
        (self.changed_before, self.needed_below) = (next_call, next_call);
    }
}

impl Cache {
    /// Applies the reply to open call number `call`. Returns false if caching has to stop.
    pub fn opened(&mut self, reply: &OpenReply, write: bool, call: u64) -> bool {
        let attributes = reply.attributes.unwrap_or_default();
        let (id, cacheable) = (FileId(attributes.file), reply.cacheable && self.policy != Policy::NoCache);
        let file = self.file(id);
        // No other client has written while we had the file open or dirty, or we would have been called back.
        let unbroken = file.version.is_some() && (file.opens > 0 || !file.unclean.is_empty());
        file.opens += 1;
        file.write_opens += usize::from(write);
        if reply.stamp < file.stamp {
            return true;
        }
        file.stamp = reply.stamp;
        let valid = unbroken || file.version == Some(Version(reply.valid_version));
        if !cacheable || (!valid && call < file.changed_before) {
            return file.version.is_none();
        }
        file.version = Some(Version(attributes.version));
        if !valid {
            (file.size, file.server_size, file.modified) =
                (attributes.size, attributes.size, Time(attributes.modified));
            self.remove_blocks_from(id, 0);
        }
        true
    }

    /// Returns the version to report as clean, or 0.
    pub fn closed(&mut self, id: FileId, write: bool, next_call: u64) -> u64 {
        let file = self.file(id);
        file.opens -= 1;
        file.write_opens -= usize::from(write);
        file.needed_below = next_call;
        let clean = file.version.filter(|_| file.write_opens == 0 && file.unclean.is_empty());
        self.linger(id);
        clean.unwrap_or_default().0
    }

    /// Drops the file's blocks. Dirty ones count as deleted, so a file that lives on is written back first.
    pub fn forget(&mut self, id: FileId, stamp: u64, next_call: u64) {
        self.remove_blocks_from(id, 0);
        let file = self.file(id);
        (file.version, file.stamp, file.needed_below) = (None, file.stamp.max(stamp), next_call);
        self.linger(id);
    }

    /// What the server cannot know of a file that is dirty here.
    pub fn report(&self, id: FileId) -> Option<Report> {
        let file = self.files.get(&id).filter(|file| !file.unclean.is_empty())?;
        Some(Report { size: file.size, modified: file.modified.0 })
    }

    /// Corrects the reply to call number `call` for writes that the server had not seen when it answered.
    pub fn overlay(&self, attributes: &mut Attributes, call: u64) {
        let newer = |file: &&CachedFile| !file.unclean.is_empty() || call < file.written_back_before;
        if let Some(file) = self.files.get(&FileId(attributes.file)).filter(newer) {
            (attributes.size, attributes.modified) = (file.size, file.modified.0);
            attributes.changed = attributes.changed.max(file.modified.0);
        }
    }
}
