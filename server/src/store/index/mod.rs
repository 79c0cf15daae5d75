//! The index seam: an ordered map that holds the table as of the last checkpoint.
//!
//! It is a cache of the checkpoint's runs. Nothing is acknowledged or freed on its word, and it may be deleted
//! whenever the server is stopped.

mod on_sled;
mod pages;

use std::collections::BTreeMap;
use std::ops::Bound;

pub use on_sled::SledIndex;
use parking_lot::RwLock;
use spritefs_common::Result;

use super::record::BorrowedChange;

pub type Pair = (Vec<u8>, Vec<u8>);

/// Which contents an index holds: those of this store, up to this run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexStamp {
    pub store: u64,
    pub run: u64,
}

pub trait Index: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// The pair with the lowest key in `from..to`.
    fn first_in(&self, from: &[u8], to: &[u8]) -> Result<Option<Pair>>;
    /// Puts and deletes, in the order of their keys, which nobody asks for meanwhile. The index has no stamp until the
    /// next [`Index::settle`].
    fn apply(&self, changes: &mut dyn Iterator<Item = BorrowedChange<'_>>) -> Result<()>;
    fn settle(&self, stamp: IndexStamp) -> Result<()>;
    /// `None` if the contents cannot be trusted.
    fn stamp(&self) -> Option<IndexStamp>;
    fn clear(&mut self) -> Result<()>;
    /// Does now what would slow the next start.
    fn prepare_for_restart(&self) -> Result<()> {
        Ok(())
    }
}

#[derive(Default)]
pub struct MemoryIndex {
    pairs: RwLock<BTreeMap<Vec<u8>, Vec<u8>>>,
    stamp: RwLock<Option<IndexStamp>>,
}

impl Index for MemoryIndex {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.pairs.read().get(key).cloned())
    }

    fn first_in(&self, from: &[u8], to: &[u8]) -> Result<Option<Pair>> {
        Ok(first_of(&self.pairs.read(), from, to).map(|(key, value)| (key.to_vec(), value.clone())))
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

/// The entry with the lowest key in `from..to`.
pub(super) fn first_of<'a, V>(map: &'a BTreeMap<Vec<u8>, V>, from: &[u8], to: &[u8]) -> Option<(&'a [u8], &'a V)> {
    let (key, value) = map.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)).next()?;
    (key.as_slice() < to).then_some((key, value))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAMP: IndexStamp = IndexStamp { store: 7, run: 3 };

    fn put_and_delete(index: &dyn Index) {
        let puts = [b"a", b"b", b"c"].map(|key| (&key[..], Some(&b"value"[..])));
        index.apply(&mut puts.into_iter()).unwrap();
        index.settle(STAMP).unwrap();
        index.apply(&mut [(&b"b"[..], None)].into_iter()).unwrap();
    }

    #[test]
    fn both_indexes_behave_alike() {
        let folder = tempfile::tempdir().unwrap();
        let indexes: [Box<dyn Index>; 2] =
            [Box::new(MemoryIndex::default()), Box::new(SledIndex::open(folder.path(), 1 << 20).unwrap())];
        for mut index in indexes {
            put_and_delete(&*index);
            assert_eq!(index.stamp(), None);
            assert_eq!((index.get(b"a").unwrap(), index.get(b"b").unwrap()), (Some(b"value".to_vec()), None));
            assert_eq!(index.first_in(b"a\0", b"d").unwrap().unwrap().0, b"c");
            assert_eq!(index.first_in(b"a\0", b"c").unwrap(), None);
            assert_eq!(index.first_in(b"d", b"a").unwrap(), None);
            index.clear().unwrap();
            assert_eq!(index.first_in(b"", b"z").unwrap(), None);
        }
    }

    #[test]
    fn sled_is_trusted_only_if_it_was_left_settled() {
        for settled in [true, false] {
            let folder = tempfile::tempdir().unwrap();
            let index = SledIndex::open(folder.path(), 1 << 20).unwrap();
            put_and_delete(&index);
            if settled {
                index.settle(STAMP).unwrap();
            }
            drop(index);
            let index = SledIndex::open(folder.path(), 1 << 20).unwrap();
            assert_eq!(index.stamp(), settled.then_some(STAMP));
            assert_eq!(index.get(b"a").unwrap().is_some(), settled);
        }
    }
}
