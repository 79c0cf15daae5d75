//! Which files are contended, and so better served by the server than by leases that bounce.
//!
//! It counts calls and reads no clock, since clients that take slow turns gain no more from leases than quick ones.

use lru::LruCache;
use spritefs_common::{ClientId, FileId};

const FILES: usize = 1 << 16;
/// A lease costs a grant and a callback. One that saved this many calls has paid for both, twice over.
const PAYING_USES: u64 = 4;
/// Recalls in a row of leases that did not pay.
const CONTENDED_BOUNCES: u8 = 4;
/// Calls without a conflict that end contention. They double with each further bounce, up to a limit.
const CALM_CALLS: u32 = 16;
const MOST_DOUBLINGS: u8 = 4;
/// Changes in a row that earn a directory's sole lease. One who makes a file or two there keeps nobody else out.
const EARNING_CHANGES: u32 = 3;

#[derive(Clone, Copy, Default)]
struct Use {
    bounces: u8,
    calm_calls: u32,
    /// Who made the latest run of calls, and how many of them changed the file.
    client: ClientId,
    changes: u32,
}

impl Use {
    fn after(mut self, client: ClientId, is_change: bool) -> Use {
        let conflicts =
            if client == self.client { is_change && self.changes == 0 } else { is_change || self.changes > 0 };
        self.calm_calls = if conflicts { 0 } else { self.calm_calls.saturating_add(1) };
        self.changes = if client == self.client { self.changes } else { 0 }.saturating_add(is_change.into());
        Use { client, ..self }
    }

    fn is_contended(self) -> bool {
        let doublings = self.bounces.checked_sub(CONTENDED_BOUNCES);
        doublings.is_some_and(|doublings| self.calm_calls < CALM_CALLS << doublings)
    }
}

pub struct Heat(LruCache<FileId, Use>);

impl Default for Heat {
    fn default() -> Heat {
        Heat(LruCache::unbounded())
    }
}

impl Heat {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Starts to follow the file.
    pub fn watch(&mut self, file: FileId) {
        self.0.get_or_insert(file, Use::default);
        if self.0.len() > FILES {
            self.0.pop_lru();
        }
    }

    pub fn note_call(&mut self, file: FileId, client: ClientId, is_change: bool) {
        self.0.get_mut(&file).into_iter().for_each(|known| *known = known.after(client, is_change));
    }

    pub fn note_recall(&mut self, file: FileId, holders: u64, uses: u64) {
        self.watch(file);
        let Some(known) = self.0.get_mut(&file) else { return };
        let bounces = (known.bounces + 1).min(CONTENDED_BOUNCES + MOST_DOUBLINGS);
        (known.bounces, known.calm_calls) = (if uses < holders * PAYING_USES { bounces } else { 0 }, 0);
    }

    pub fn is_contended(&self, file: FileId) -> bool {
        self.0.peek(&file).is_some_and(|known| known.is_contended())
    }

    /// Once a call that has not been noted yet is.
    pub fn will_be_contended(&self, file: FileId, client: ClientId, is_change: bool) -> bool {
        self.0.peek(&file).is_some_and(|known| known.after(client, is_change).is_contended())
    }

    pub fn has_earned(&self, directory: FileId, client: ClientId) -> bool {
        self.0.peek(&directory).is_some_and(|known| known.client == client && known.changes >= EARNING_CHANGES)
    }
}
