//! Reading directories.
//!
//! A position in a listing is a hash of the name before it. So it stays good whatever is added or removed, and in
//! whichever open of the directory the kernel uses it.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use spritefs_common::FileId;
use spritefs_proto::Kind;

use super::{FileSystem, Opened};
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::{Outcome, in_directory};

/// After "." and "..".
const FIRST_POSITION: u64 = 3;
/// A 32-bit program has 31 bits for one. Some room is left above, for names whose hashes are equal.
const POSITIONS: u64 = (1 << 31) - (1 << 20);
/// About 10 MiB, with their names.
const MOST_KEPT_ENTRIES: usize = 128 * 1024;
/// However long, so that programs that list at once do not start over at every page.
const LEAST_KEPT_SNAPSHOTS: usize = 8;

pub struct Listed {
    pub position: u64,
    pub node: NodeId,
    pub kind: Kind,
    pub name: Bytes,
}

pub struct OpenDirectory {
    node: NodeId,
    feeds_kernel: bool,
}

/// What each open directory held at its last rewind, by position. One that has been let go is made again.
pub struct Snapshots {
    by_handle: LruCache<u64, Arc<[Listed]>>,
    entries: usize,
}

impl Default for Snapshots {
    fn default() -> Snapshots {
        Snapshots { by_handle: LruCache::unbounded(), entries: 0 }
    }
}

impl Snapshots {
    fn keep(&mut self, handle: u64, entries: Arc<[Listed]>) {
        self.remove(handle);
        self.entries += entries.len();
        self.by_handle.put(handle, entries);
        while self.entries > MOST_KEPT_ENTRIES && self.by_handle.len() > LEAST_KEPT_SNAPSHOTS {
            self.entries -= self.by_handle.pop_lru().map_or(0, |(_, oldest)| oldest.len());
        }
    }

    fn remove(&mut self, handle: u64) {
        self.entries -= self.by_handle.pop(&handle).map_or(0, |entries| entries.len());
    }
}

/// The entries from `first` on.
pub struct Page {
    pub entries: Arc<[Listed]>,
    pub first: usize,
}

pub fn position(name: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(name);
    hasher.finish() % POSITIONS + FIRST_POSITION
}

impl FileSystem {
    pub fn open_directory(&self, node: NodeId) -> Opened {
        self.scans.opened_directory(node, self.kernel.parent(node));
        let listing = self.kernel.open_directory(&self.tree.locate(node));
        let handle = self.directories.add(OpenDirectory { node, feeds_kernel: listing.is_some() });
        Opened { handle, keeps_cache: listing == Some(true), bypasses_cache: listing.is_none() }
    }

    pub async fn list(&self, caller: Caller, handle: u64, after: u64) -> Outcome<Page> {
        let open = self.directories.get(handle)?;
        let known = self.snapshots.lock().by_handle.get(&handle).cloned().filter(|_| after > 0);
        let entries = match known {
            Some(entries) => entries,
            None => self.entries(caller, open.node).await?,
        };
        // A request that was given up can end after the close.
        if self.directories.get(handle).is_ok() {
            self.snapshots.lock().keep(handle, entries.clone());
        }
        Ok(Page { first: entries.partition_point(|entry| entry.position <= after), entries })
    }

    async fn entries(&self, caller: Caller, node: NodeId) -> Outcome<Arc<[Listed]>> {
        let directory = self.tree.locate(node);
        self.scans.before_listing(&directory).await;
        let dot =
            |position, node, name: &'static str| Listed { position, node, kind: Kind::Directory, name: name.into() };
        let mut entries =
            vec![dot(1, self.tree.real(node), "."), dot(2, self.tree.real(self.kernel.parent(node)), "..")];
        entries.extend(directory.client.list("").await.map_err(in_directory)?.into_iter().map(|entry| Listed {
            position: position(&entry.name),
            node: directory.numbering.node(FileId(entry.file)),
            kind: entry.kind(),
            name: entry.name,
        }));
        entries.sort_by_key(|entry| entry.position);
        for index in 1..entries.len() {
            entries[index].position = entries[index].position.max(entries[index - 1].position + 1);
        }
        self.scans.listed(
            &directory,
            entries[2..].iter().filter(|entry| entry.kind == Kind::Directory).map(|entry| entry.node),
        );
        self.recorder.listed(caller, node);
        Ok(entries.into())
    }

    pub fn release_directory(&self, handle: u64) -> Outcome<()> {
        let open = self.directories.take(handle)?;
        self.snapshots.lock().remove(handle);
        self.kernel.state().inodes.close_directory(open.node, open.feeds_kernel);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_snapshots_make_way() {
        let of = |count| {
            Arc::from_iter((0..count).map(|position| Listed {
                position,
                node: 1,
                kind: Kind::File,
                name: Bytes::new(),
            }))
        };
        for (count, kept) in [(10, 300), (1024, 128), (200_000, 8)] {
            let (mut snapshots, entries) = (Snapshots::default(), of(count));
            (0..600).for_each(|handle| snapshots.keep(handle / 2, entries.clone()));
            assert_eq!((snapshots.by_handle.len(), snapshots.entries), (kept, kept * count as usize));
            assert!(snapshots.by_handle.contains(&299));
        }
    }
}
