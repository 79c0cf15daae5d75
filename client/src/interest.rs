//! Sending finished work early, in the trees that other clients have shown interest in.
//!
//! A program's first changes to a shared directory go straight to the server, and its last are queued. Without this,
//! the server would have a lock file for a whole delay after the program had removed it, and for good if the client died.

use std::collections::BTreeSet;
use std::time::Duration;

use lru::LruCache;
use spritefs_common::{FileId, Time};

use crate::cache::{Cache, Selection};
use crate::leases::Leases;
use crate::queue::mentions;
use crate::{Cause, Client};

/// A change that has stood for this long, or a closed file that has not been written, is taken to be finished.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// A client that is still interested after this shows it again, at its next look or our next change.
const MEMORY: Duration = Duration::from_secs(600);
const MOST_FILES: usize = 4096;
/// More than a tree in use has.
const MOST_LEVELS: usize = 64;

/// Files and directories over which this client and another have met, and when.
pub struct Interest(LruCache<FileId, Time>);

impl Default for Interest {
    fn default() -> Interest {
        Interest(LruCache::unbounded())
    }
}

impl Interest {
    fn note(&mut self, file: FileId, now: Time) {
        self.0.put(file, now);
        if self.0.len() > MOST_FILES {
            self.0.pop_lru();
        }
    }

    /// Returns whether any is left.
    fn expire(&mut self, now: Time) -> bool {
        while self.0.peek_lru().is_some_and(|(_, shown)| shown.after(MEMORY) <= now) {
            self.0.pop_lru();
        }
        !self.0.is_empty()
    }

    /// Every client passes through the top directory, so that stands only for itself.
    fn covers(&self, file: FileId, leases: &Leases) -> bool {
        let up = |file: &FileId| leases.get(*file).map(|held| held.parent).filter(|parent| parent.0 != 0);
        let above = std::iter::successors(up(&file), up).take(MOST_LEVELS).filter(|directory| up(directory).is_some());
        [file].into_iter().chain(above).any(|file| self.0.contains(&file))
    }
}

/// What the server lacks of those trees.
#[derive(Default)]
struct Unsent {
    /// The number of the last change, or 0.
    through: u64,
    /// Those that have been closed, with the times of their last writes.
    files: BTreeSet<(FileId, Time)>,
}

impl Unsent {
    fn of(cache: &Cache) -> Unsent {
        let is_covered = |file| cache.interest.covers(file, &cache.leases);
        let last = cache.queue.iter().rev().find(|change| mentions(change).any(is_covered));
        let is_in_covered = |file: &FileId| cache.directory(*file).is_some_and(is_covered);
        let files = cache.closed.files().filter(|file| is_covered(*file) || is_in_covered(file));
        Unsent {
            through: last.map_or(0, |change| change.number),
            files: files.map(|file| (file, cache.modified(file))).collect(),
        }
    }
}

impl Client {
    /// NVRAM keeps work safe where it is, and the other policies hold none back.
    pub(crate) fn sends_when_idle(&self) -> bool {
        self.config.ordered && self.config.runs_cleaner && self.policy.uses_timer()
    }

    /// Another client has asked for these files, or had leases of them that this one's call recalled.
    pub(crate) fn note_interest(&self, files: impl IntoIterator<Item = FileId>) {
        for file in files.into_iter().filter(|_| self.sends_when_idle()) {
            self.cache().interest.note(file, self.config.clock.now());
            self.interest_shown.notify_one();
        }
    }

    /// Until the client is closed.
    pub(crate) async fn send_when_idle(&self) {
        loop {
            self.interest_shown.notified().await;
            let mut before = Unsent::default();
            while self.cache().interest.expire(self.config.clock.now()) {
                let unsent = Unsent::of(&self.cache());
                // Work that goes on elsewhere must not hold back what is finished.
                let idle = Vec::from_iter(unsent.files.intersection(&before.files).map(|(file, _)| *file));
                if let Err(error) = self.flush_many(before.through, &idle, Selection::All, Cause::Timer).await {
                    tracing::warn!("{}: cannot write back yet: {error}", self.config.name);
                    tokio::time::sleep(crate::CLEANER_PERIOD).await;
                }
                before = unsent;
                tokio::time::sleep(IDLE_TIME).await;
            }
        }
    }
}
