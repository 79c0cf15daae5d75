//! The files and directories over which this client and another have met lately.
//!
//! A program's first changes to a shared directory go straight to the server, and its last ones are queued. The cleaner
//! sends those early wherever another client has shown interest. Otherwise the server would keep a lock file for a
//! whole delay after the program had removed it, and for good if the client died.

use std::time::Duration;

use lru::LruCache;
use spritefs_common::{FileId, Time};

use super::leases::Leases;

/// A client that is still interested after this shows it again, at its next lookup or at our next change.
const MEMORY: Duration = Duration::from_secs(600);
const MAX_FILES: usize = 4096;
/// This is more levels than a tree in use has.
const MAX_LEVELS: usize = 64;

pub struct Interest {
    shown: LruCache<FileId, Time>,
    has_grown: bool,
}

impl Default for Interest {
    fn default() -> Interest {
        Interest { shown: LruCache::unbounded(), has_grown: false }
    }
}

impl Interest {
    pub fn note(&mut self, file: FileId, now: Time) {
        self.has_grown |= self.shown.put(file, now).is_none();
        if self.shown.len() > MAX_FILES {
            self.shown.pop_lru();
        }
    }

    /// Whether interest has been shown in another file since this was last called.
    pub fn take_growth(&mut self) -> bool {
        std::mem::take(&mut self.has_grown)
    }

    /// Forgets old interest, and returns whether any is left.
    pub fn expire(&mut self, now: Time) -> bool {
        while self.shown.peek_lru().is_some_and(|(_, shown)| shown.after(MEMORY) <= now) {
            self.shown.pop_lru();
        }
        !self.shown.is_empty()
    }

    /// Whether there is interest in the file or in a directory above it. Every client passes through the top directory,
    /// so that stands only for itself.
    pub fn covers(&self, file: FileId, leases: &Leases) -> bool {
        let up = |file: &FileId| leases.parent(*file);
        let above = std::iter::successors(up(&file), up).take(MAX_LEVELS).filter(|directory| up(directory).is_some());
        [file].into_iter().chain(above).any(|file| self.shown.contains(&file))
    }
}
