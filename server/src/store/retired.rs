//! Where the contents of files lay that clients have lately removed or emptied, so that patches can refer to them.
//!
//! The log still has those bytes until a checkpoint frees their segments. Nothing depends on finding them: a record
//! that has gone fails to read, and the client then sends plain data.

use std::collections::BTreeSet;
use std::ops::Range;

use lru::LruCache;
use spritefs_common::FileId;
use spritefs_common::units::MIB;

use super::extent::Placed;
use super::log::record::{Layout, Position};

/// About 3 MiB of memory, and at most 32 GiB of contents.
const MAX_EXTENTS: usize = 1 << 16;
/// Contents count as in use until the log has grown by this much since a patch last referred to them.
const IN_USE_FOR: u64 = 32 * MIB;

struct Contents {
    /// Only the client that retired them is known to have had the right to read them.
    client: u64,
    /// In the order of the file.
    extents: Vec<Placed>,
    used_at: Option<Position>,
}

pub struct Retired {
    files: LruCache<FileId, Contents>,
    extents: usize,
}

impl Default for Retired {
    fn default() -> Retired {
        Retired { files: LruCache::unbounded(), extents: 0 }
    }
}

impl Retired {
    pub fn insert(&mut self, file: FileId, client: u64, extents: Vec<Placed>) {
        self.extents += extents.len();
        let mut gone = self.files.put(file, Contents { client, extents, used_at: None });
        loop {
            self.extents -= gone.map_or(0, |gone| gone.extents.len());
            if self.extents <= MAX_EXTENTS {
                return;
            }
            gone = self.files.pop_lru().map(|(_, oldest)| oldest);
        }
    }

    /// The extents that overlap `bytes`. `now` is the log's end.
    pub fn find(&mut self, file: FileId, client: u64, bytes: &Range<u64>, now: Position) -> Option<Vec<Placed>> {
        let contents = self.files.get_mut(&file).filter(|contents| contents.client == client)?;
        contents.used_at = Some(now);
        let rest = &contents.extents[contents.extents.partition_point(|placed| placed.end() <= bytes.start)..];
        Some(rest.iter().take_while(|placed| placed.start < bytes.end).copied().collect())
    }

    /// The segments of the contents that a write-back is still referring to.
    pub fn segments_in_use(&self, layout: Layout, now: Position) -> BTreeSet<u64> {
        let is_in_use = |contents: &&Contents| contents.used_at.is_some_and(|used_at| now < used_at + IN_USE_FOR);
        let extents =
            self.files.iter().map(|(_, contents)| contents).filter(is_in_use).flat_map(|contents| &contents.extents);
        extents.map(|placed| layout.segment_of(placed.extent.record)).collect()
    }
}
