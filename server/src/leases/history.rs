//! Which of a client's cached bytes are still good, when the file's version has moved on.
//!
//! The log tells: an extent that was logged before a version ended, and is still in the file, has not changed since.
//! One that the cleaner has moved looks changed, and so does a hole.

use lru::LruCache;
use rangemap::RangeSet;
use spritefs_common::limits::MAX_EXTENTS;
use spritefs_common::{FileId, Result};
use spritefs_proto::Stretch;

use super::Leases;
use crate::server::Server;
use crate::store::schema::Inode;
use crate::store::{Position, Transaction};

const VERSIONS: usize = 1 << 16;

/// Where the log stood at the end of each recent version.
pub struct History(LruCache<(FileId, u64), Position>);

impl Default for History {
    fn default() -> History {
        History(LruCache::unbounded())
    }
}

impl Leases {
    pub fn unchanged_since(&self, view: &Transaction, file: FileId, version: u64) -> Result<Vec<Stretch>> {
        let Some(end) = self.history.0.peek(&(file, version)) else { return Ok(Vec::new()) };
        let old =
            view.extents(file, 0..u64::MAX, MAX_EXTENTS)?.into_iter().filter(|placed| placed.extent.record < *end);
        let mut unchanged: RangeSet<u64> =
            old.map(|placed| placed.start..placed.end()).filter(|bytes| !bytes.is_empty()).collect();
        self.debts.owed(file).for_each(|bytes| unchanged.remove(bytes));
        Ok(unchanged.into_iter().map(Stretch::from).collect())
    }
}

impl Server {
    /// Before anyone may write the file.
    pub(crate) fn raise_version(&self, leases: &mut Leases, view: &Transaction, inode: &mut Inode) {
        let History(history) = &mut leases.history;
        // A server without leases spends no memory on this.
        if leases.table.total() > 0 || !leases.heat.is_empty() {
            history.put((inode.id(), inode.attributes.version), view.position());
        }
        if history.len() > VERSIONS {
            history.pop_lru();
        }
        leases.debts.forget(inode.id());
        leases.heat.note_new_version(inode.id());
        inode.attributes.version = self.version_after(inode.attributes.version);
    }
}
