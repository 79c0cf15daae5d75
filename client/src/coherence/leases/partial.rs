//! What is known of directories that are too contended to be leased whole.
//!
//! A *permission lease* vouches for such a directory's mode, owner and place. A name in it is known for as long as the
//! lease of its file lasts, because renaming or removing a file recalls that. Any of this may be forgotten at any time.

use bytes::Bytes;
use lru::LruCache;
use spritefs_common::FileId;
use spritefs_proto::{Attributes, LeasedName};

const MAX_DIRECTORIES: usize = 1024;
const MAX_NAMES: usize = 8192;

/// A directory as it was when its permission lease was granted. Its size, times and link count may have changed since.
#[derive(Clone, Copy)]
pub struct Permissions {
    pub attributes: Attributes,
    pub parent: FileId,
}

pub struct PartlyKnown {
    permissions: LruCache<FileId, Permissions>,
    /// For a name in a directory: its file, and the stamp of the lease that vouches for the name.
    names: LruCache<(FileId, Bytes), (FileId, u64)>,
}

impl Default for PartlyKnown {
    fn default() -> PartlyKnown {
        PartlyKnown { permissions: LruCache::unbounded(), names: LruCache::unbounded() }
    }
}

impl PartlyKnown {
    pub fn permissions(&mut self, directory: FileId) -> Option<Permissions> {
        self.permissions.get(&directory).copied()
    }

    pub fn add_permissions(&mut self, permissions: Permissions) {
        self.permissions.put(FileId(permissions.attributes.file), permissions);
        if self.permissions.len() > MAX_DIRECTORIES {
            self.permissions.pop_lru();
        }
    }

    pub fn forget_permissions(&mut self, directory: FileId) {
        self.permissions.pop(&directory);
    }

    pub fn name(&mut self, directory: FileId, name: &Bytes) -> Option<(FileId, u64)> {
        self.names.get(&(directory, name.clone())).copied()
    }

    pub fn add_name(&mut self, LeasedName { directory, name, file, stamp }: &LeasedName) {
        // A copy: a slice would pin the whole message.
        self.names.put((FileId(*directory), Bytes::copy_from_slice(name)), (FileId(*file), *stamp));
        if self.names.len() > MAX_NAMES {
            self.names.pop_lru();
        }
    }

    pub fn forget_name(&mut self, directory: FileId, name: &Bytes) {
        if !self.names.is_empty() {
            self.names.pop(&(directory, name.clone()));
        }
    }
}
