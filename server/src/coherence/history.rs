//! Where the log stood when each recent version of a file ended.
//!
//! That tells which of a client's cached bytes are still good after the version has moved on: an extent that was logged
//! before the client's version ended, and is still in the file, has not changed since.

use lru::LruCache;
use spritefs_common::FileId;

const VERSIONS: usize = 1 << 16;

pub struct History(LruCache<(FileId, u64), u64>);

impl Default for History {
    fn default() -> History {
        History(LruCache::unbounded())
    }
}

impl History {
    /// An abandoned transaction may leave a position that is too early. That only makes more bytes look changed.
    pub fn note_end(&mut self, file: FileId, version: u64, log_position: u64) {
        self.0.put((file, version), log_position);
        if self.0.len() > VERSIONS {
            self.0.pop_lru();
        }
    }

    pub fn end_of(&self, file: FileId, version: u64) -> Option<u64> {
        self.0.peek(&(file, version)).copied()
    }
}
