//! The last state of directories and special files that were removed lately.
//!
//! Only regular files are held open at the server, but a program can keep any kind open, and ask about it after another
//! client has removed it. A restart forgets these, and the client then answers with what it saw last.

use lru::LruCache;
use spritefs_common::FileId;
use spritefs_proto::Kind;

use crate::store::schema::Inode;

/// About 1 MiB, or 32 MiB if all have the longest targets and extended attributes.
const MOST_KEPT: usize = 4096;

pub struct Removed(LruCache<FileId, Inode>);

impl Default for Removed {
    fn default() -> Removed {
        Removed(LruCache::unbounded())
    }
}

impl Removed {
    pub fn add(&mut self, inode: Inode) {
        if inode.kind() != Kind::File {
            self.0.put(inode.id(), inode);
        }
        if self.0.len() > MOST_KEPT {
            self.0.pop_lru();
        }
    }

    pub fn get(&mut self, file: FileId) -> Option<Inode> {
        self.0.get(&file).cloned()
    }
}
