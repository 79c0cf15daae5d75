//! The index: an ordered map that holds the table as of the last checkpoint.
//!
//! It is a cache of the checkpoint's runs. Nothing is acknowledged or freed on its word, and it may be deleted
//! whenever the server is stopped.

mod interface;
mod memory;
mod on_sled;
mod pages;

pub use interface::{Index, IndexStamp};
pub use memory::MemoryIndex;
pub use on_sled::SledIndex;
pub use pages::{Page, Pair};

pub use crate::store::log::record::BorrowedChange;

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
            let page = index.page(b"a").unwrap();
            assert_eq!((page.get(b"a"), page.get(b"b")), (Some(&b"value"[..]), None));
            assert_eq!(page.pair(page.seek(b"a\0")).unwrap().0, b"c");
            assert!([&b""[..], b"b", b"d"].iter().all(|key| index.page(key).unwrap().covers(key)));
            index.clear().unwrap();
            assert_eq!(index.page(b"").unwrap().pair(0), None);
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
            assert_eq!(index.page(b"a").unwrap().get(b"a").is_some(), settled);
        }
    }
}
