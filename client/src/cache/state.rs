//! The owners of state that share the cache's lock, and the questions that take two of them to answer.

use std::sync::Arc;

use spritefs_common::{FileId, Time};

use crate::call_numbers::CallNumbers;
use crate::coherence::{FileLocks, FileState, Files, Leases};
use crate::config::ClientConfig;
use crate::counts::Counter;
use crate::data::{BlockCache, Selection};
use crate::deltas::{Lineage, Retired};
use crate::journal::{Journal, Writer};
use crate::names::{ClosedFiles, Queue};

/// The queue's room without NVRAM, which is about 30,000 changes.
const QUEUE_BYTES: u64 = 4 << 20;
/// A change takes several times its room in memory. So where the cache's size bounds all, a small one has a short queue.
const QUEUE_SHARE: u64 = 64;
/// The parts of the cache's size that the bases of deltas, and what is known of files' likeness, may take.
const RETIRED_SHARE: u64 = 2;
const LINEAGE_SHARE: u64 = 32;
const MIN_LINEAGE_BYTES: u64 = 1 << 20;

pub struct Cache {
    pub blocks: BlockCache,
    pub files: Files,
    pub leases: Leases,
    pub queue: Queue,
    /// It stays empty unless the client is ordered.
    pub closed: ClosedFiles,
    /// These two stay empty unless the client uses deltas.
    pub lineage: Lineage,
    pub retired: Retired,
    pub(super) config: Arc<ClientConfig>,
    pub(super) calls: CallNumbers,
    pub(super) journal: Option<Arc<Writer>>,
}

impl Cache {
    pub fn new(
        config: Arc<ClientConfig>,
        calls: CallNumbers,
        counter: Arc<Counter>,
        journal: Option<Arc<Writer>>,
    ) -> Cache {
        let queue_bytes = match config.effective_policy().uses_nvram() {
            true => Journal::room_for_changes(config.nvram),
            false if config.cache_covers_all => (config.cache / QUEUE_SHARE).clamp(QUEUE_BYTES / 8, QUEUE_BYTES),
            false => QUEUE_BYTES,
        };
        Cache {
            blocks: BlockCache::new(config.clone(), counter),
            files: Files::default(),
            leases: Leases::new(config.cache, config.cache_covers_all, calls.clone()),
            queue: Queue::new(queue_bytes),
            closed: ClosedFiles::default(),
            lineage: Lineage::new((config.cache / LINEAGE_SHARE).max(MIN_LINEAGE_BYTES)),
            retired: Retired::new(config.cache / RETIRED_SHARE),
            config,
            calls,
            journal,
        }
    }

    /// The file's state, which is made if need be. A later sweep removes it again if it holds nothing.
    pub fn file(&mut self, id: FileId) -> &mut FileState {
        self.mark_for_sweep(id);
        self.files.entry(id)
    }

    /// The file's state stays for as long as the result is held.
    pub fn locks(&mut self, id: FileId) -> Arc<FileLocks> {
        self.file(id).locks().clone()
    }

    /// The file's size, if it may be cached.
    pub fn size(&self, id: FileId) -> Option<u64> {
        self.files.get(id)?.version().map(|_| self.blocks.table().metadata(id).size)
    }

    /// Whether the server has all that this client has done to the file's contents.
    pub fn is_clean(&self, id: FileId) -> bool {
        !self.has_any(id, Selection::All)
    }

    /// Whether a write-back of the selection could have anything to send.
    pub fn has_any(&self, id: FileId, selection: Selection) -> bool {
        let selection = if let Selection::Blocks(_) = selection { Selection::All } else { selection };
        self.blocks.table().count(id, selection) > 0 || self.files.get(id).is_some_and(FileState::has_redo)
    }

    pub fn dirty_files(&self) -> Vec<FileId> {
        self.files.iter().map(|(id, _)| id).filter(|id| !self.is_clean(*id)).collect()
    }

    /// Whether a queued barrier has to follow the file's data.
    pub fn precedes_barrier(&self, id: FileId) -> bool {
        self.queue.barriers_after(self.closed.closed_after(id)).next().is_some()
    }

    /// Forgets what holds nothing, and what no call from number `oldest_call` on can need.
    pub fn sweep(&mut self, oldest_call: u64) {
        self.leases.floors.sweep(oldest_call);
        self.mark_emptied();
        for id in self.files.sweep(oldest_call, |id| self.blocks.table().has_blocks(id)) {
            self.blocks.forget(id);
        }
    }

    /// This follows any change that may have left the file's state useless.
    pub(super) fn mark_for_sweep(&mut self, id: FileId) {
        self.mark_emptied();
        if !self.blocks.table().has_blocks(id) {
            self.files.mark_for_sweep(id);
        }
    }

    /// This follows any change that may have left the file clean.
    pub(super) fn unclose_if_clean(&mut self, id: FileId) {
        if self.is_clean(id) {
            self.closed.forget(id);
        }
    }

    /// A change of ours to the file has reached the server.
    pub(super) fn note_change(&mut self, id: FileId) {
        self.files.entry(id).note_change(self.calls.next());
    }

    pub(super) fn is_dirty(&self, id: FileId) -> bool {
        self.blocks.table().is_dirty(id)
    }

    pub(super) fn now(&self) -> Time {
        self.config.clock.now()
    }

    fn mark_emptied(&mut self) {
        for id in self.blocks.take_emptied() {
            if !self.blocks.table().has_blocks(id) {
                self.files.mark_for_sweep(id);
            }
        }
    }
}
