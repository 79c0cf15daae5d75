//! Reading directories.
//!
//! A position in a listing is a hash of the name before it. So it stays good whatever is added or removed, and in
//! whichever open of the directory the kernel uses it.

use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use spritefs_common::FileId;
use spritefs_proto::Kind;

use super::{FileSystem, Opened};
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::{Outcome, in_directory};

/// After "." and "..".
const FIRST_POSITION: u64 = 3;

pub struct Listed {
    pub position: u64,
    pub node: NodeId,
    pub kind: Kind,
    pub name: Bytes,
}

pub struct OpenDirectory {
    node: NodeId,
    feeds_kernel: bool,
    /// As of the last rewind, by position.
    entries: Mutex<Option<Arc<[Listed]>>>,
}

/// The entries from `first` on.
pub struct Page {
    pub entries: Arc<[Listed]>,
    pub first: usize,
}

fn position(name: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(name);
    (hasher.finish() >> 2) + FIRST_POSITION
}

impl FileSystem {
    pub fn open_directory(&self, node: NodeId) -> Opened {
        let listing = self.kernel.open_listing(&self.tree.locate(node));
        let handle =
            self.directories.add(OpenDirectory { node, feeds_kernel: listing.is_some(), entries: Mutex::default() });
        Opened { handle, keeps_cache: listing == Some(true), bypasses_cache: listing.is_none() }
    }

    pub async fn list(&self, caller: Caller, handle: u64, after: u64) -> Outcome<Page> {
        let open = self.directories.get(handle)?;
        let known = open.entries.lock().clone().filter(|_| after > 0);
        let entries = match known {
            Some(entries) => entries,
            None => self.entries(caller, open.node).await?,
        };
        *open.entries.lock() = Some(entries.clone());
        Ok(Page { first: entries.partition_point(|entry| entry.position <= after), entries })
    }

    async fn entries(&self, caller: Caller, node: NodeId) -> Outcome<Arc<[Listed]>> {
        let directory = self.tree.locate(node);
        let dot =
            |position, node, name: &'static str| Listed { position, node, kind: Kind::Directory, name: name.into() };
        let mut entries = vec![dot(1, node, "."), dot(2, self.kernel.parent(node), "..")];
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
        self.recorder.listed(caller, node);
        Ok(entries.into())
    }

    pub fn release_directory(&self, handle: u64) -> Outcome<()> {
        let open = self.directories.take(handle)?;
        if open.feeds_kernel {
            self.kernel.close_listing(open.node);
        }
        Ok(())
    }
}
