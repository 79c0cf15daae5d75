//! An index in memory, for replays and tests.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use parking_lot::RwLock;
use spritefs_common::Result;

use super::interface::{Index, IndexStamp};
use super::pages::{PAGE, Page};
use crate::store::log::record::{BorrowedChange, encode_change};

#[derive(Default)]
pub struct MemoryIndex {
    pairs: RwLock<BTreeMap<Vec<u8>, Vec<u8>>>,
    stamp: RwLock<Option<IndexStamp>>,
}

impl Index for MemoryIndex {
    fn page(&self, key: &[u8]) -> Result<Page> {
        let (pairs, mut bytes) = (self.pairs.read(), Vec::new());
        let before = pairs.range::<[u8], _>((Unbounded, Excluded(key))).next_back();
        let start = before.map_or_else(Vec::new, |(before, _)| [&before[..], &[0]].concat());
        for (key, value) in pairs.range::<[u8], _>((Included(key), Unbounded)) {
            if bytes.len() >= PAGE {
                return Ok(Page::new(start, Some(key.clone()), bytes));
            }
            encode_change(&mut bytes, key, Some(value));
        }
        Ok(Page::new(start, None, bytes))
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = BorrowedChange<'_>>) -> Result<()> {
        *self.stamp.write() = None;
        let mut pairs = self.pairs.write();
        for (key, value) in changes {
            match value {
                Some(value) => pairs.insert(key.to_vec(), value.to_vec()),
                None => pairs.remove(key),
            };
        }
        Ok(())
    }

    fn settle(&self, stamp: IndexStamp) -> Result<()> {
        *self.stamp.write() = Some(stamp);
        Ok(())
    }

    fn stamp(&self) -> Option<IndexStamp> {
        *self.stamp.read()
    }

    fn clear(&mut self) -> Result<()> {
        *self = MemoryIndex::default();
        Ok(())
    }
}
