//! What the cache claims after a broken connection, and what becomes of it when the lease has lapsed.

use bytes::Bytes;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Version};
use spritefs_proto::{Claim, Extent, Level, Ownership, Request};

use super::{Cache, CachedFile};
use crate::Cause;

/// Handles in one claim, so that a batch of claims fits a message.
const HANDLES_PER_CLAIM: usize = 64;

/// How a file was last opened for writing. If the file is gone, its conflict copy is made after this.
#[derive(Clone, Default)]
pub struct Origin {
    pub path: Bytes,
    /// Where the path begins, if it is a single name.
    pub directory: Option<FileId>,
    pub ownership: Option<Ownership>,
}

/// This client's version of a file, as far as it has it.
#[derive(Default)]
pub struct Stranded {
    pub origin: Origin,
    pub size: u64,
    pub extents: Vec<Extent>,
}

impl CachedFile {
    fn claims(&self, id: FileId, writes_through: bool) -> impl Iterator<Item = Claim> {
        let caching = self.version.is_some();
        // A client that writes through is the last writer only under a lease, or if its data is late.
        let may_be_dirty = !writes_through && (self.holds_changes() || (caching && self.is_writing()));
        let dirty = !self.late && (may_be_dirty || self.leased == Level::Write);
        let mut handles = self.handles.iter().peekable();
        let mut is_needed = dirty || handles.peek().is_some();
        std::iter::from_fn(move || {
            let mut claim = Claim { file: id.0, version: self.known_version.0, caching, dirty, ..Claim::default() };
            for (number, handle) in handles.by_ref().take(HANDLES_PER_CLAIM) {
                if handle.write { &mut claim.write_handles } else { &mut claim.read_handles }.push(*number);
            }
            std::mem::replace(&mut is_needed, handles.peek().is_some()).then_some(claim)
        })
    }

    fn make_late(&mut self) {
        if self.holds_changes() {
            (self.version, self.late) = (None, true);
        }
    }
}

impl Cache {
    pub fn claims(&self) -> Vec<Claim> {
        self.files.iter().flat_map(|(id, file)| file.claims(*id, self.policy.writes_through())).collect()
    }

    /// The server has ended every handle, lease and lock. Clean blocks stay, since the next open checks their version.
    pub fn lapse(&mut self) {
        self.lapses += 1;
        // What a program has unlinked was private to it, and so is a copy.
        for (id, _) in self.leases.iter().filter(|(_, held)| held.attributes.links == 0) {
            self.files.entry(id).and_modify(|file| file.origin.path = Bytes::new());
        }
        self.leases.lapse();
        self.relied_on.extend(self.queue.mentioned());
        for id in self.files.keys().copied().collect::<Vec<_>>() {
            let file = self.file(id);
            file.handles.clear();
            file.advisory.lapse();
            file.leased = Level::None;
            self.make_late(id);
        }
    }

    /// The server has lost changes that it acknowledged, so not even an equal version vouches for a block.
    pub fn distrust_all(&mut self, next_call: u64) {
        Vec::from_iter(self.files.keys().copied()).into_iter().for_each(|id| self.distrust(id, 0, next_call));
    }

    pub fn make_late(&mut self, id: FileId) {
        self.file(id).make_late();
        self.linger(id);
    }

    pub fn is_late(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(|file| file.late)
    }

    pub fn late_files(&self) -> Vec<FileId> {
        self.files.iter().filter(|(_, file)| file.late).map(|(id, _)| *id).collect()
    }

    /// The server has made us the last writer again.
    pub fn vindicated(&mut self, id: FileId, version: u64) {
        let file = self.file(id);
        file.known_version = file.known_version.max(Version(version));
    }

    pub fn note_origin(&mut self, id: FileId, origin: Origin) {
        self.files.entry(id).and_modify(|file| file.origin = origin);
    }

    pub fn stranded(&self, id: FileId) -> Stranded {
        let Some(file) = self.files.get(&id) else { return Stranded::default() };
        let extent = |(index, block): (&u64, &super::Block)| Extent {
            offset: index * BLOCK_SIZE,
            data: block.data.clone().into(),
        };
        let (mut size, mut extents) = (file.size, Vec::new());
        for request in &file.lost {
            if let Request::Write(write) = request {
                size = write.extents.iter().map(|extent| extent.offset + extent.data.len() as u64).fold(size, u64::max);
                extents.extend(write.extents.iter().cloned());
            }
        }
        extents.extend(file.blocks.iter().map(extent));
        Stranded { origin: file.origin.clone(), size, extents }
    }

    /// `requests` were made under `version` at the latest.
    pub fn lose(&mut self, id: FileId, version: u64, requests: Vec<Request>) {
        let file = self.file(id);
        (file.lost, file.known_version) = (requests.into(), file.known_version.max(Version(version)));
        self.presume_closed(id);
        self.make_late(id);
    }

    /// What must reach the server before the file's dirty blocks do.
    pub fn next_owed(&self, id: FileId) -> Option<Request> {
        self.files.get(&id)?.lost.front().cloned().or_else(|| self.unfinished_cut(id).map(Request::from))
    }

    pub fn owed_arrived(&mut self, id: FileId) {
        if self.file(id).lost.pop_front().is_none() {
            self.end_cut(id, true);
        }
        if self.is_clean(id) {
            self.closed.forget(id);
        }
    }

    /// The file's dirty bytes have reached the server, in a conflict copy.
    pub fn saved_elsewhere(&mut self, id: FileId, next_call: u64) {
        let deleted = self.traffic.deleted;
        self.forget(id, 0, next_call);
        let saved = std::mem::replace(&mut self.traffic.deleted, deleted) - deleted;
        self.count_sent(id, Cause::Recall, saved);
    }
}
