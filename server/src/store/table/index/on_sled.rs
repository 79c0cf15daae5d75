//! The index on sled.
//!
//! sled's flush is not an fsync, and a kill while it writes or opens can leave it unreadable. So it is written only
//! at checkpoints, with no background flusher, and a marker file exists only while its files are synced and still.
//! Without the marker, the folder is emptied and rebuilt.

use std::fs::{self, File};
use std::io::{self, Write};
use std::iter::Peekable;
use std::ops::Bound;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use spritefs_common::{Error, ErrorKind, Result, allocator};

use super::interface::{Index, IndexStamp};
use super::pages::{self, Page};
use crate::store::log::record::BorrowedChange;

/// An index of another layout has another marker, and so is rebuilt.
const MARKER: &str = "settled-pages";
/// The stamp is kept inside sled too, in case sled loses its newest writes. No table key starts with 0.
const STAMP_KEY: &[u8] = b"\0stamp";
/// sled holds more than its `cache_capacity`, which counts nodes as they are on disk.
const MEMORY_PER_CACHED_BYTE: u64 = 4;
/// The table's cache of pages gets half of the memory, since a hit there is many times cheaper than one in sled. It gets
/// no more than this, because each checkpoint looks through that cache under the store's lock.
const MAX_SPARE_MEMORY: u64 = 48 << 20;
/// A node of 16 pages.
const LARGEST_NODE: u64 = 32 << 10;
/// Each of the 256 shards of sled's cache evicts only once it has had this many accesses.
const ACCESSES_PER_EVICTION: usize = 64;
/// Releasing free memory also takes the buffers that calls are about to use again, so small checkpoints share one.
const PAGES_PER_RELEASE: u32 = 256;

pub struct SledIndex {
    folder: PathBuf,
    cache: u64,
    spare_memory: u64,
    db: RwLock<Option<sled::Db>>,
    /// Held alone while pages are replaced, so that a reader finds each pair in one of them.
    replacing: RwLock<()>,
    /// Hashes of the keys of pages read lately, one for each node that the cache has room for.
    warm: Vec<AtomicU32>,
    /// Since free memory was last released.
    pages_changed: AtomicU32,
    stamp: Mutex<Option<IndexStamp>>,
    /// It is never marked again, until it has been emptied.
    has_failed: AtomicBool,
}

impl SledIndex {
    pub fn open(folder: &Path, cache: u64) -> Result<SledIndex> {
        let spare_memory = (cache / 2).min(MAX_SPARE_MEMORY);
        let cache = cache - spare_memory;
        let mut index = SledIndex {
            spare_memory,
            folder: folder.to_owned(),
            cache,
            db: RwLock::default(),
            replacing: RwLock::default(),
            warm: (0..(cache / LARGEST_NODE).clamp(1, 1 << 20)).map(|_| AtomicU32::new(0)).collect(),
            pages_changed: AtomicU32::new(0),
            stamp: Mutex::default(),
            has_failed: AtomicBool::new(false),
        };
        let marked = fs::read(folder.join(MARKER)).ok().and_then(|bytes| decode(&bytes));
        match marked.map(|stamp| index.reopen(stamp)) {
            Some(Ok(())) => {}
            Some(Err(error)) => {
                tracing::warn!("rebuilding the index: {error}");
                index.clear()?;
            }
            None => index.clear()?,
        }
        Ok(index)
    }

    fn reopen(&self, stamp: IndexStamp) -> Result<()> {
        self.unsettle().map_err(|cause| self.failed(cause))?;
        // A reader that found it closed would take that for a failure.
        let no_readers = self.replacing.write();
        *self.db.write() = None;
        self.start()?;
        drop(no_readers);
        if self.page(STAMP_KEY)?.get(STAMP_KEY).and_then(decode) != Some(stamp) {
            return Err(self.failed("it is older than its marker"));
        }
        self.mark(stamp)
    }

    fn start(&self) -> Result<()> {
        let config = sled::Config::new().path(&self.folder).flush_every_ms(None);
        let config = config.cache_capacity((self.cache / MEMORY_PER_CACHED_BYTE).max(1 << 16));
        // sled's pool threads may hold its file lock for a moment after the last handle is dropped.
        for _ in 0..200 {
            match File::open(self.folder.join("db")).map(|file| file.try_lock()) {
                Ok(Err(fs::TryLockError::WouldBlock)) => std::thread::sleep(Duration::from_millis(5)),
                _ => break,
            }
        }
        let opened = std::panic::catch_unwind(AssertUnwindSafe(|| config.open()));
        let db = opened.map_err(|_| self.failed("sled could not read it"))?.map_err(|cause| self.failed(cause))?;
        *self.db.write() = Some(db);
        Ok(())
    }

    fn with<T>(&self, action: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        let db = self.db.read();
        let db = db.as_ref().ok_or_else(|| self.failed("it is closed"))?;
        let outcome = std::panic::catch_unwind(AssertUnwindSafe(|| action(db)));
        outcome.map_err(|_| self.failed("sled could not read it"))?.map_err(|cause| self.failed(cause))
    }

    /// The page that `key` falls in, with its own key. Left to itself, sled would keep up to 16,384 cold nodes beyond
    /// its capacity; so a cold page is touched until its shard evicts.
    fn page_from(&self, db: &sled::Db, key: &[u8]) -> sled::Result<Option<(sled::IVec, sled::IVec)>> {
        let Some((last, page)) = db.range(key..).next().transpose()? else { return Ok(None) };
        let hash = crc32c::crc32c(&last);
        if self.warm[hash as usize % self.warm.len()].swap(hash, Ordering::Relaxed) != hash {
            (0..ACCESSES_PER_EVICTION).try_for_each(|_| db.get(&last).map(drop))?;
        }
        Ok(Some((last, page)))
    }

    /// Applies the changes that fall in the page of `first`, the next one's key.
    fn change_page<'a>(
        &self,
        db: &sled::Db,
        first: &[u8],
        changes: &mut Peekable<impl Iterator<Item = BorrowedChange<'a>>>,
    ) -> sled::Result<()> {
        let covering = self.page_from(db, first)?;
        let is_past_the_end = covering.is_none();
        let mut old = Vec::from_iter(if is_past_the_end { db.last()? } else { covering });
        if let Some((key, _)) = old.first().filter(|(_, page)| pages::is_sparse(page)) {
            old.extend(db.range::<&[u8], _>((Bound::Excluded(&key[..]), Bound::Unbounded)).next().transpose()?);
        }
        let joined = old.iter().map(|(_, page)| &page[..]).collect::<Vec<_>>().concat();
        let last = old.last().filter(|_| !is_past_the_end).map(|(key, _)| &key[..]);
        let new = pages::rewrite(&joined, last, changes);

        self.pages_changed.fetch_add(new.len().max(1) as u32, Ordering::Relaxed);
        let _alone = self.replacing.write();
        for (key, _) in old.iter().filter(|(key, _)| new.iter().all(|(kept, _)| key != kept)) {
            db.remove(key)?;
        }
        new.into_iter().try_for_each(|(key, page)| db.insert(key, page).map(drop))
    }

    fn failed(&self, cause: impl std::fmt::Display) -> Error {
        // Whatever went wrong, the next start must not trust the folder.
        self.has_failed.store(true, Ordering::SeqCst);
        let _ = self.unsettle();
        let message = format!("the index in {} failed ({cause}); a restart rebuilds it", self.folder.display());
        Error::new(ErrorKind::Io, message)
    }

    fn unsettle(&self) -> io::Result<()> {
        *self.stamp.lock() = None;
        match fs::remove_file(self.folder.join(MARKER)) {
            Ok(()) => File::open(&self.folder)?.sync_all(),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(cause) => Err(cause),
        }
    }

    fn mark(&self, stamp: IndexStamp) -> Result<()> {
        self.with(|db| db.flush())?;
        sync_tree(&self.folder)
            .and_then(|()| File::create(self.folder.join(MARKER))?.write_all(&encode(stamp)))
            .map_err(|cause| self.failed(cause))?;
        *self.stamp.lock() = Some(stamp);
        // Checked last, so that a failure meanwhile is not covered up.
        if self.has_failed.load(Ordering::SeqCst) {
            self.unsettle().map_err(|cause| self.failed(cause))
        } else {
            Ok(())
        }
    }
}

fn sync_tree(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| sync_tree(&entry?.path()))?;
    }
    match File::open(path) {
        // sled removes old blobs in the background.
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        file => file?.sync_all(),
    }
}

fn encode(stamp: IndexStamp) -> Vec<u8> {
    [stamp.store.to_le_bytes(), stamp.run.to_le_bytes()].concat()
}

fn decode(bytes: &[u8]) -> Option<IndexStamp> {
    let ([store, run], []) = bytes.as_chunks() else { return None };
    Some(IndexStamp { store: u64::from_le_bytes(*store), run: u64::from_le_bytes(*run) })
}

impl Index for SledIndex {
    fn spare_memory(&self) -> u64 {
        self.spare_memory
    }

    fn page(&self, key: &[u8]) -> Result<Page> {
        let _whole = self.replacing.read();
        Ok(match self.with(|db| self.page_from(db, key))? {
            Some((last, page)) => {
                let start = pages::pairs(&page).next().map_or(key, |(first, _)| first.min(key));
                Page::new(start.to_vec(), Some([&last[..], &[0]].concat()), page.to_vec())
            }
            None => Page::new(key.to_vec(), None, Vec::new()),
        })
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = BorrowedChange<'_>>) -> Result<()> {
        self.unsettle().map_err(|cause| self.failed(cause))?;
        // Not a batch: the marker makes this atomic, and a batch would lock readers out.
        self.with(|db| {
            let mut changes = changes.peekable();
            while let Some(&(first, _)) = changes.peek() {
                self.change_page(db, first, &mut changes)?;
            }
            Ok(())
        })
    }

    fn settle(&self, stamp: IndexStamp) -> Result<()> {
        self.apply(&mut [(STAMP_KEY, Some(&encode(stamp)[..]))].into_iter())?;
        // Each checkpoint runs on another thread, whose arena would keep all that it ever took.
        if self.pages_changed.load(Ordering::Relaxed) >= PAGES_PER_RELEASE {
            self.pages_changed.store(0, Ordering::Relaxed);
            allocator::release_free_pages();
        }
        self.mark(stamp)
    }

    fn stamp(&self) -> Option<IndexStamp> {
        *self.stamp.lock()
    }

    fn clear(&mut self) -> Result<()> {
        self.unsettle().map_err(|cause| self.failed(cause))?;
        *self.db.write() = None;
        if self.folder.exists() {
            fs::remove_dir_all(&self.folder).map_err(|cause| self.failed(cause))?;
        }
        *self.has_failed.get_mut() = false;
        self.start()
    }

    /// sled takes its snapshot only when it opens, at a cost that follows all that was written since the last one.
    fn prepare_for_restart(&self) -> Result<()> {
        self.stamp().map_or(Ok(()), |stamp| self.reopen(stamp))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::store::table::index::MemoryIndex;

    #[test]
    fn pages_split_and_join_and_hold_what_a_map_would() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let (index, map) = (SledIndex::open(folder.path(), 1 << 20).unwrap(), MemoryIndex::default());
        let key = |number: u32| number.to_be_bytes().to_vec();
        let page_count = || index.with(|db| Ok(db.len())).unwrap();
        for (round, deleted_percent) in [0, 0, 30, 30, 100, 100, 100, 100, 100, 100].into_iter().enumerate() {
            let changes: BTreeMap<_, _> = (0..12_000)
                .map(|_| (key(random.u32(..10_000)), (random.u8(..100) >= deleted_percent).then(|| random.usize(..90))))
                .map(|(key, length)| (key, length.map(|length| vec![round as u8; length])))
                .collect();
            for each in [&index as &dyn Index, &map] {
                each.apply(&mut changes.iter().map(|(key, value)| (&key[..], value.as_deref()))).unwrap();
            }
            for number in 0..10_001 {
                let pages = [index.page(&key(number)).unwrap(), map.page(&key(number)).unwrap()];
                let [found, expected] = pages.each_ref().map(|page| page.pair(page.seek(&key(number))));
                assert!(found == expected && pages[0].covers(&key(number)), "{number}");
            }
            assert!(page_count() < 500, "{} pages", page_count());
        }
        assert!(page_count() < 20, "{} pages for a handful of pairs", page_count());
    }

    #[test]
    fn a_later_checkpoint_does_not_vouch_for_an_index_that_failed() {
        let folder = tempfile::tempdir().unwrap();
        let index = SledIndex::open(folder.path(), 1 << 20).unwrap();
        index.failed("a bad page");
        index.settle(IndexStamp { store: 1, run: 1 }).unwrap();
        drop(index);
        assert_eq!(SledIndex::open(folder.path(), 1 << 20).unwrap().stamp(), None);
    }
}
