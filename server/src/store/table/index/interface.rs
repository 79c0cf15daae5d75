//! What the store needs of an index.

use spritefs_common::Result;

use super::pages::Page;
use crate::store::log::record::BorrowedChange;

/// Which contents an index holds: those of this store, up to this run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexStamp {
    pub store: u64,
    pub run: u64,
}

pub trait Index: Send + Sync {
    /// The pairs around `key`. The page covers that key, whether or not the index has it.
    fn page(&self, key: &[u8]) -> Result<Page>;
    /// Puts and deletes, in the order of their keys. Pages that are read meanwhile may have these keys either way.
    /// The index has no stamp until the next [`Index::settle`].
    fn apply(&self, changes: &mut dyn Iterator<Item = BorrowedChange<'_>>) -> Result<()>;
    fn settle(&self, stamp: IndexStamp) -> Result<()>;
    /// `None` if the contents cannot be trusted.
    fn stamp(&self) -> Option<IndexStamp>;
    fn clear(&mut self) -> Result<()>;
    /// Does now what would slow the next start.
    fn prepare_for_restart(&self) -> Result<()> {
        Ok(())
    }

    /// How many bytes of its cache's size it leaves for the table to keep pages in.
    fn spare_memory(&self) -> u64 {
        0
    }
}
