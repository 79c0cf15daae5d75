//! The last contents of files that have just been truncated, removed or outdated, kept for a short while as bases.

use std::ops::Range;
use std::time::Duration;

use lru::LruCache;
use spritefs_common::{FileId, Time};

use super::excerpt::Excerpt;

/// Several times the usual delay of a write-back.
const KEPT_FOR: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq)]
pub enum Retirement {
    /// This client has emptied or removed the file, so the server keeps the same contents at hand for its patches.
    Own,
    /// Another client has rewritten it, so the contents are of use only for reading.
    Outdated,
}

pub struct Retired {
    /// The oldest go first.
    files: LruCache<FileId, (Excerpt, Retirement, Time)>,
    bytes: u64,
    most_bytes: u64,
}

impl Retired {
    pub fn new(most_bytes: u64) -> Retired {
        Retired { files: LruCache::unbounded(), bytes: 0, most_bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn most_bytes(&self) -> u64 {
        self.most_bytes
    }

    pub fn insert(&mut self, contents: Excerpt, why: Retirement, now: Time) {
        self.bytes += contents.footprint();
        self.bytes -= self.files.put(contents.file, (contents, why, now)).map_or(0, |(old, ..)| old.footprint());
        self.give_up(self.bytes.saturating_sub(self.most_bytes));
    }

    pub fn part(&self, file: FileId, bytes: Range<u64>, for_writing: bool) -> Option<Excerpt> {
        let (contents, ..) = self.files.peek(&file).filter(|(_, why, _)| !for_writing || *why == Retirement::Own)?;
        contents.part(bytes)
    }

    /// Drops the oldest until at least `bytes` are free, or nothing is left. Returns how many it freed.
    pub fn give_up(&mut self, bytes: u64) -> u64 {
        let before = self.bytes;
        while before - self.bytes < bytes
            && let Some((_, (oldest, ..))) = self.files.pop_lru()
        {
            self.bytes -= oldest.footprint();
        }
        before - self.bytes
    }

    pub fn expire(&mut self, now: Time) {
        while self.files.peek_lru().is_some_and(|(_, (.., since))| since.after(KEPT_FOR) <= now) {
            self.give_up(1);
        }
    }
}
