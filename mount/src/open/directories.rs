//! The open directories, and the listings that programs are reading through them.

use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use spritefs_proto::Kind;

use super::table::HandleTable;
use crate::NodeId;
use crate::failure::Outcome;

/// About 10 MiB, with their names.
const MAX_KEPT_ENTRIES: usize = 128 * 1024;
/// However long, so that programs that list at once do not start over at every page.
const MIN_KEPT_SNAPSHOTS: usize = 8;

pub struct Listed {
    pub position: u64,
    pub node: NodeId,
    pub kind: Kind,
    pub name: Bytes,
}

pub struct OpenDirectory {
    pub node: NodeId,
    /// The kernel caches the listing that it reads through this handle.
    pub feeds_kernel: bool,
}

/// What each open directory held at its last rewind, by position. One that has been let go is made again.
struct Snapshots {
    by_handle: LruCache<u64, Arc<Vec<Listed>>>,
    entries: usize,
}

impl Default for Snapshots {
    fn default() -> Snapshots {
        Snapshots { by_handle: LruCache::unbounded(), entries: 0 }
    }
}

impl Snapshots {
    fn keep(&mut self, handle: u64, entries: Arc<Vec<Listed>>) {
        self.remove(handle);
        self.entries += entries.len();
        self.by_handle.put(handle, entries);
        while self.entries > MAX_KEPT_ENTRIES && self.by_handle.len() > MIN_KEPT_SNAPSHOTS {
            self.entries -= self.by_handle.pop_lru().map_or(0, |(_, oldest)| oldest.len());
        }
    }

    fn remove(&mut self, handle: u64) {
        self.entries -= self.by_handle.pop(&handle).map_or(0, |entries| entries.len());
    }
}

#[derive(Default)]
pub struct OpenDirectories {
    open: HandleTable<OpenDirectory>,
    snapshots: Mutex<Snapshots>,
}

impl OpenDirectories {
    pub fn add(&self, directory: OpenDirectory) -> u64 {
        self.open.add(directory)
    }

    /// The directory, and its listing if that has been kept.
    pub fn get(&self, handle: u64) -> Outcome<(NodeId, Option<Arc<Vec<Listed>>>)> {
        Ok((self.open.get(handle)?.node, self.snapshots.lock().by_handle.get(&handle).cloned()))
    }

    pub fn keep_listing(&self, handle: u64, entries: Arc<Vec<Listed>>) {
        // A request that was given up can end after the close.
        if self.open.get(handle).is_ok() {
            self.snapshots.lock().keep(handle, entries);
        }
    }

    pub fn take(&self, handle: u64) -> Outcome<Arc<OpenDirectory>> {
        self.open.take(handle).inspect(|_| self.snapshots.lock().remove(handle))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_snapshots_make_way() {
        let of = |count| {
            Arc::new(Vec::from_iter((0..count).map(|position| Listed {
                position,
                node: 1,
                kind: Kind::File,
                name: Bytes::new(),
            })))
        };
        for (count, kept) in [(10, 300), (1024, 128), (200_000, 8)] {
            let (mut snapshots, entries) = (Snapshots::default(), of(count));
            (0..600).for_each(|handle| snapshots.keep(handle / 2, entries.clone()));
            assert_eq!((snapshots.by_handle.len(), snapshots.entries), (kept, kept * count as usize));
            assert!(snapshots.by_handle.contains(&299));
        }
    }
}
