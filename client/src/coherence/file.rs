//! One file's consistency state: whether its cached blocks may be believed, and which handles the server has for it.
//!
//! Replies and callbacks arrive in any order. The server's *stamps* say which of two is its later word, and call
//! numbers say whether a reply can have missed a change of our own. When in doubt, the file is not cached, which is
//! always safe.
//!
//! The blocks themselves are in `data`, so a method that depends on them is told whether any `is_dirty`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use spritefs_common::{FileId, Version};
use spritefs_proto::{Claim, Level, OpenReply, Ownership, Request};

use super::advisory::Advisory;

/// This many handles go in one claim, so that a batch of claims fits a message.
const HANDLES_PER_CLAIM: usize = 64;

#[derive(Default)]
enum Caching {
    /// Reads and writes go to the server. Any blocks are leftovers that must be written back first.
    #[default]
    Off,
    /// The blocks and the size are those of `version`, with this client's writes on top.
    On {
        version: Version,
        /// A write-back has told the server that we are clean, so dirty blocks no longer prove that we are up to date.
        has_reported_clean: bool,
    },
    /// The dirty data has outlived a lease. It may not be sent until the server has said that nobody else wrote the
    /// file.
    Late {
        /// Writes and truncations that the server acknowledged and then lost, oldest first. They precede the dirty
        /// blocks.
        redo: VecDeque<Request>,
        /// A truncation that an earlier process began, and that the server may not have.
        unfinished_truncation: Option<u64>,
    },
}

/// What an open's reply says about the cached blocks.
#[derive(Debug, PartialEq)]
pub enum Validation {
    Uncached,
    Current,
    /// The file may be cached, but the blocks are of this other version, if of any.
    Outdated(Option<Version>),
}

/// The locks that are held across calls to the server. They are taken in this order, and before the cache's.
#[derive(Default)]
pub struct FileLocks {
    /// Held across a read, a write or the end of caching, but never across a call that can wait for a callback that
    /// needs it.
    pub operation: tokio::sync::RwLock<()>,
    /// Held across one write-back.
    pub sending: Arc<tokio::sync::Mutex<()>>,
    /// Held while the file's advisory locks change. No call that waits for a callback is made under it.
    pub advisory: tokio::sync::Mutex<()>,
    pub unlocked: tokio::sync::Notify,
}

/// How a file was last opened for writing. If the file is gone, its conflict copy is modelled on this.
#[derive(Clone, Default)]
pub struct Origin {
    pub path: Bytes,
    /// The directory that holds the path, if that is a single name.
    pub directory: Option<FileId>,
    pub ownership: Option<Ownership>,
}

#[derive(Clone, Copy)]
struct ServerHandle {
    write: bool,
    /// The reply that granted it has been applied to the blocks.
    is_applied: bool,
}

/// Calls with numbers below these had begun before something happened to the file here.
#[derive(Default)]
struct Horizons {
    /// Our last change reached the server.
    changed: u64,
    /// Our last write-back reached the server.
    written_back: u64,
    /// Anything happened that their replies must be checked against, so the file's entry has to stay.
    needed: u64,
}

#[derive(Default)]
pub struct FileState {
    caching: Caching,
    /// How far a lease vouches for the blocks and the size.
    lease: Level,
    /// The handles as the server has them, by number.
    handles: BTreeMap<u64, ServerHandle>,
    /// How many handles programs have.
    opens: usize,
    /// The highest version that any reply has shown.
    known_version: Version,
    /// The stamp of the server's latest word on caching.
    stamp: u64,
    horizons: Horizons,
    /// A truncation that is on its way to the server, and is noted in the journal.
    truncation: Option<u64>,
    locks: Arc<FileLocks>,
    pub advisory: Advisory,
    pub origin: Origin,
}

impl FileState {
    /// The version that the blocks are good for, if the file may be cached.
    pub fn version(&self) -> Option<Version> {
        if let Caching::On { version, .. } = self.caching { Some(version) } else { None }
    }

    pub fn known_version(&self) -> Version {
        self.known_version
    }

    pub fn locks(&self) -> &Arc<FileLocks> {
        &self.locks
    }

    pub fn is_late(&self) -> bool {
        matches!(self.caching, Caching::Late { .. })
    }

    /// Whether the server lacks any change that is not in the dirty blocks.
    pub fn has_redo(&self) -> bool {
        matches!(&self.caching, Caching::Late { redo, unfinished_truncation: size } if !redo.is_empty() || size.is_some())
    }

    pub fn is_leased(&self, write: bool) -> bool {
        self.version().is_some() && self.lease >= if write { Level::Write } else { Level::Read }
    }

    pub fn is_writing(&self) -> bool {
        self.lease == Level::Write || self.handles.values().any(|handle| handle.write)
    }

    pub fn is_open_in_programs(&self) -> bool {
        self.opens > 0
    }

    pub fn is_open(&self) -> bool {
        self.opens > 0 || !self.handles.is_empty()
    }

    /// Whether the server would call back before another client wrote the file.
    pub fn is_guarded(&self) -> bool {
        self.is_leased(false) || self.has_applied_handle()
    }

    /// Whether the server would call back before another client read the file.
    pub fn is_exclusive(&self) -> bool {
        self.is_leased(true) || self.handles.values().any(|handle| handle.is_applied && handle.write)
    }

    /// Whether the server has this handle open or a lease stands in for it, and the file's data is not late.
    pub fn is_usable(&self, handle: u64, write: bool) -> bool {
        let is_open = self.handles.get(&handle).is_some_and(|open| open.is_applied && (open.write || !write));
        !self.is_late() && (is_open || self.is_leased(write))
    }

    /// Whether call number `call` began before our last change reached the server.
    pub fn has_changed_since(&self, call: u64) -> bool {
        call < self.horizons.changed
    }

    pub fn was_written_back_since(&self, call: u64) -> bool {
        call < self.horizons.written_back
    }

    /// The version to report as clean, or 0.
    pub fn clean_version(&self, is_dirty: bool) -> u64 {
        if self.is_writing() || is_dirty || self.has_redo() { 0 } else { self.known_version.0 }
    }

    pub fn raise_known_version(&mut self, version: u64) {
        self.known_version = self.known_version.max(Version(version));
    }

    pub fn note_change(&mut self, next_call: u64) {
        (self.horizons.changed, self.horizons.needed) = (next_call, next_call);
    }

    pub fn note_write_back(&mut self, next_call: u64) {
        self.horizons.written_back = next_call;
        self.note_change(next_call);
    }

    /// A write-back is about to send the last dirty blocks. Returns the version that it reports as clean, or 0.
    pub fn report_clean(&mut self) -> u64 {
        if self.is_writing() {
            return 0;
        } else if let Caching::On { has_reported_clean, .. } = &mut self.caching {
            *has_reported_clean = true;
        }
        self.known_version.0
    }

    pub fn begin_use(&mut self) {
        self.opens += 1;
    }

    pub fn end_use(&mut self) {
        self.opens -= 1;
    }

    /// Notes a handle as soon as the server has granted it, so that a reclaim names it.
    pub fn add_handle(&mut self, number: u64, write: bool, version: u64) {
        self.handles.insert(number, ServerHandle { write, is_applied: false });
        // Late data is judged by the version that it was written under.
        if !self.is_late() {
            self.raise_known_version(version);
        }
    }

    /// Applies the reply that granted handle number `call`. Returns nothing if it is no longer the server's last word.
    pub fn apply_handle(&mut self, reply: &OpenReply, call: u64, is_dirty: bool) -> Option<Validation> {
        self.handles.get(&call)?;
        let validation = self.validate(reply, call, is_dirty);
        // A prefetch since the later word may have left blocks that no open has vouched for.
        if validation.is_none() && !self.has_been_held(is_dirty) {
            self.stop_caching(0);
        }
        self.handles.entry(call).and_modify(|handle| handle.is_applied = true);
        validation
    }

    /// Returns whether the server still had the handle open.
    pub fn remove_handle(&mut self, number: u64, next_call: u64) -> bool {
        self.horizons.needed = next_call;
        self.handles.remove(&number).is_some()
    }

    /// Applies the reply to open call number `call`. Returns nothing if a later word has overtaken it.
    pub fn validate(&mut self, reply: &OpenReply, call: u64, is_dirty: bool) -> Option<Validation> {
        if reply.stamp < self.stamp {
            return None;
        }
        let cached = self.version();
        let is_current = cached.is_some_and(|cached| self.has_been_held(is_dirty) || cached.0 == reply.valid_version);
        if !reply.cacheable || (!is_current && (self.has_changed_since(call) || is_dirty || self.is_late())) {
            self.stop_caching(reply.stamp);
            return Some(Validation::Uncached);
        }
        let has_reported_clean = self.has_reported_clean() && !self.is_writing();
        let version = Version(reply.attributes.unwrap_or_default().version);
        (self.caching, self.stamp) = (Caching::On { version, has_reported_clean }, reply.stamp);
        Some(if is_current { Validation::Current } else { Validation::Outdated(cached) })
    }

    /// Caches the file under a version without an open, because it was made here or prefetched.
    pub fn cache_as(&mut self, version: u64) {
        self.caching = Caching::On { version: Version(version), has_reported_clean: false };
    }

    /// Whether a prefetch may replace the blocks with those of `version`.
    pub fn may_replace_with(&self, version: u64) -> bool {
        !self.is_open() && self.lease == Level::None && Version(version) >= self.known_version
    }

    /// Returns the level that the lease had before.
    pub fn set_lease(&mut self, level: Level) -> Level {
        if let (Level::Write, Caching::On { has_reported_clean, .. }) = (level, &mut self.caching) {
            *has_reported_clean = false;
        }
        std::mem::replace(&mut self.lease, level)
    }

    /// Begins to read under a lease of `version` that came with a lookup. Returns false if the server must be asked.
    pub fn use_read_lease(&mut self, version: u64, has_blocks: bool) -> bool {
        // A read from before a lapse may still be bringing blocks.
        let is_blank = !has_blocks && self.handles.is_empty() && self.locks.operation.try_write().is_ok();
        // Blocks of an older version may be partly good, which only the server can tell.
        if self.version() != Some(Version(version)) {
            if self.is_late() || !is_blank {
                return false;
            }
            self.cache_as(version);
        }
        self.lease = Level::Read;
        self.raise_known_version(version);
        true
    }

    /// The lease goes back to the server, but for the level that the client `keeps`.
    pub fn lower_lease(&mut self, keeps: Level, next_call: u64) {
        self.lease = if keeps == Level::Read { self.lease.min(keeps) } else { Level::None };
        self.horizons.needed = next_call;
    }

    /// Gives up the handles that are in use, and returns their numbers.
    pub fn take_handles(&mut self) -> Vec<u64> {
        self.handles.extract_if(.., |_, handle| handle.is_applied).map(|(number, _)| number).collect()
    }

    /// Late data stays late.
    pub fn stop_caching(&mut self, stamp: u64) {
        self.stamp = self.stamp.max(stamp);
        if !self.is_late() {
            self.caching = Caching::Off;
        }
    }

    /// The blocks are gone, and with them all that was late.
    pub fn reset(&mut self, next_call: u64) {
        (self.caching, self.horizons.needed) = (Caching::Off, next_call);
    }

    /// The server has ended every handle, lease and lock.
    pub fn lapse(&mut self) {
        self.handles.clear();
        self.advisory.lapse();
        self.lease = Level::None;
    }

    /// For a file that the server lacks changes of.
    pub fn make_late(&mut self) {
        if !self.is_late() {
            self.caching = Caching::Late { redo: VecDeque::new(), unfinished_truncation: None };
        }
    }

    /// Makes the file late, and lets `change` edit the requests that must be sent again.
    pub fn edit_redo(&mut self, change: impl FnOnce(&mut VecDeque<Request>)) {
        self.make_late();
        if let Caching::Late { redo, .. } = &mut self.caching {
            change(redo);
        }
    }

    pub fn redo(&self) -> impl Iterator<Item = &Request> {
        if let Caching::Late { redo, .. } = &self.caching { Some(redo) } else { None }.into_iter().flatten()
    }

    /// Takes over a file from the journal.
    pub fn restore(&mut self, version: u64, unfinished_truncation: Option<u64>) {
        self.known_version = Version(version);
        self.caching = Caching::Late { redo: VecDeque::new(), unfinished_truncation };
    }

    pub fn unfinished_truncation(&self) -> Option<u64> {
        if let Caching::Late { unfinished_truncation, .. } = self.caching { unfinished_truncation } else { None }
    }

    pub fn begin_truncation(&mut self, size: u64) {
        self.truncation = Some(size);
    }

    /// The size of a truncation that the journal has as begun, by this process or an earlier one.
    pub fn journaled_truncation(&self) -> Option<u64> {
        self.truncation.or(self.unfinished_truncation())
    }

    pub fn end_truncation(&mut self) {
        self.truncation = None;
        if let Caching::Late { unfinished_truncation, .. } = &mut self.caching {
            *unfinished_truncation = None;
        }
    }

    /// What to tell the server about the file at the start of a session.
    pub fn claims(&self, id: FileId, is_dirty: bool, writes_through: bool) -> impl Iterator<Item = Claim> {
        let caching = self.version().is_some();
        // A client that writes through is the last writer only under a lease, or if its data is late.
        let may_be_dirty = !writes_through && (is_dirty || (caching && self.is_writing()));
        let dirty = !self.is_late() && (may_be_dirty || self.lease == Level::Write);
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

    pub(super) fn is_unused(&self) -> bool {
        !self.is_open() && !self.is_writing() && !self.is_late()
    }

    /// Whether no call from `oldest_call` on can need the entry, and nobody holds its locks.
    pub(super) fn may_be_forgotten(&self, oldest_call: u64) -> bool {
        self.horizons.needed <= oldest_call && Arc::strong_count(&self.locks) == 1
    }

    fn has_applied_handle(&self) -> bool {
        self.handles.values().any(|handle| handle.is_applied)
    }

    fn has_reported_clean(&self) -> bool {
        matches!(self.caching, Caching::On { has_reported_clean: true, .. })
    }

    /// No other client has written while we had the file open, leased or dirty, or we would have been called back.
    fn has_been_held(&self, is_dirty: bool) -> bool {
        self.has_applied_handle() || self.lease > Level::None || (is_dirty && !self.has_reported_clean())
    }
}

#[cfg(test)]
mod tests {
    use spritefs_proto::Attributes;

    use super::*;

    fn reply(stamp: u64, valid_version: u64, version: u64) -> OpenReply {
        let attributes = Some(Attributes { version, ..Attributes::default() });
        OpenReply { stamp, valid_version, attributes, cacheable: true, ..OpenReply::default() }
    }

    fn cached(version: u64) -> FileState {
        let mut file = FileState::default();
        file.cache_as(version);
        file
    }

    #[test]
    fn an_open_keeps_the_blocks_only_of_the_version_that_the_server_calls_valid() {
        assert_eq!(cached(3).validate(&reply(1, 3, 4), 1, false), Some(Validation::Current));
        assert_eq!(cached(2).validate(&reply(1, 3, 4), 1, false), Some(Validation::Outdated(Some(Version(2)))));
    }

    #[test]
    fn dirty_blocks_prove_that_nobody_else_wrote_until_a_write_back_reports_the_file_clean() {
        let mut file = cached(2);
        assert_eq!(file.validate(&reply(1, 3, 3), 1, true), Some(Validation::Current));
        file.report_clean();
        assert_eq!((file.validate(&reply(2, 4, 4), 2, true), file.version()), (Some(Validation::Uncached), None));
    }

    #[test]
    fn a_reply_that_a_callback_or_a_change_of_ours_has_overtaken_allows_no_caching() {
        let mut file = FileState::default();
        file.add_handle(1, false, 3);
        file.stop_caching(9);
        assert_eq!((file.apply_handle(&reply(8, 3, 3), 1, false), file.version()), (None, None));
        assert!(file.is_usable(1, false) && !file.is_usable(1, true));
        file.note_change(5);
        assert_eq!(file.validate(&reply(10, 3, 3), 4, false), Some(Validation::Uncached));
        assert_eq!(file.validate(&reply(11, 3, 3), 5, false), Some(Validation::Outdated(None)));
    }

    #[test]
    fn only_a_reset_ends_the_late_state() {
        let mut file = cached(3);
        file.make_late();
        file.stop_caching(1);
        file.add_handle(1, true, 9);
        assert_eq!(file.apply_handle(&reply(2, 3, 9), 1, true), Some(Validation::Uncached));
        assert!(!file.use_read_lease(9, false) && file.is_late() && !file.is_usable(1, true));
        file.reset(2);
        assert!(file.is_usable(1, true));
    }
}
