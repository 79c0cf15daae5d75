//! The pages of the index that are in memory, which are all of it that a transaction can see.
//!
//! Transactions run under the store's lock, so they must not wait for the disk. One that needs a page that is not here
//! ends with [`Abort::NotCached`]. Its thread unlocks the store, reads the page with a [`Loader`], and runs the
//! transaction again. H-Store calls this anti-caching.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use spritefs_common::{Error, ErrorKind, Result};

use super::index::{Index, Page};
use super::layer::Layer;
use crate::store::schema::Key;

/// About what a page takes in memory.
const PAGE_BYTES: u64 = 3 << 10;
/// The cache has room for this many pages at the least. A transaction that needs more at once, such as a scan of a huge
/// directory, keeps them all.
const MIN_PAGES: usize = 1024;

/// Why a transaction ended early. It has changed nothing.
#[derive(Debug)]
pub enum Abort {
    Failed(Error),
    NotCached(Vec<Miss>),
}

/// The result of one run of a transaction, or of a step in one.
pub type Attempt<T> = std::result::Result<T, Abort>;

impl From<Error> for Abort {
    fn from(error: Error) -> Abort {
        Abort::Failed(error)
    }
}

impl Abort {
    pub fn is(&self, kind: ErrorKind) -> bool {
        matches!(self, Abort::Failed(error) if error.kind() == kind)
    }
}

/// A key that no cached page covers.
#[derive(Debug)]
pub struct Miss {
    pub(super) key: Vec<u8>,
    /// Where the scan that came to the key ends, if it was a scan.
    pub(super) scan_end: Option<Vec<u8>>,
}

pub(super) struct Cached {
    pub page: Arc<Page>,
    /// The page answers only up to here, which is before its own end if it overlaps the next one in the cache.
    pub end: Option<Key>,
    was_used: Cell<bool>,
}

#[derive(Default)]
pub(super) struct PageCache {
    /// By the first key that each answers for. Their ranges do not overlap.
    pages: BTreeMap<Key, Cached>,
    /// The order of eviction, by the clock algorithm.
    clock: VecDeque<Key>,
    /// Rises whenever the index has changed.
    generation: u64,
    most_pages: usize,
}

impl PageCache {
    pub fn new(bytes: u64) -> PageCache {
        PageCache { most_pages: (bytes / PAGE_BYTES) as usize, ..PageCache::default() }
    }

    pub fn covering(&self, key: &[u8]) -> Option<&Cached> {
        let cached = self.last_up_to(key).filter(|cached| cached.end.as_deref().is_none_or(|end| key < end))?;
        cached.was_used.set(true);
        Some(cached)
    }

    /// The index has taken these changes, so the pages that they fall in are out of date. The others stay, which lets a
    /// long scan make progress across checkpoints. Returns the old pages, to be freed outside the lock.
    pub fn invalidate(&mut self, changes: &Layer) -> impl Sized + use<> {
        let is_changed = |page: &Page| {
            let range = (Included(page.start()), page.end().map_or(Unbounded, Excluded));
            changes.range::<[u8], _>(range).next().is_some()
        };
        let old = Vec::from_iter(self.pages.extract_if(.., |_, cached| is_changed(&cached.page)));
        self.clock.retain(|start| self.pages.contains_key(start));
        self.generation += 1;
        old
    }

    /// Takes the pages that `loader` has read, unless the index has changed since it missed them.
    pub fn admit(&mut self, loader: &mut Loader) {
        let fresh = std::mem::take(&mut loader.fresh);
        if std::mem::replace(&mut loader.generation, self.generation) != self.generation {
            return;
        }
        for (key, page) in fresh {
            let known = self.covering(&key).map(|cached| cached.page.clone());
            loader.pinned.push(known.unwrap_or_else(|| self.insert(&key, page)));
        }
        if !loader.pinned.is_empty() {
            self.evict();
        }
    }

    fn last_up_to(&self, key: &[u8]) -> Option<&Cached> {
        self.pages.range::<[u8], _>((Unbounded, Included(key))).next_back().map(|(_, cached)| cached)
    }

    /// Lets the page answer for as much of its range as lies in the gap around `key`.
    fn insert(&mut self, key: &[u8], page: Arc<Page>) -> Arc<Page> {
        let gap_start = self.last_up_to(key).and_then(|before| before.end.as_deref()).unwrap_or_default();
        let gap_end = self.pages.range::<[u8], _>((Excluded(key), Unbounded)).next().map(|(start, _)| &start[..]);
        let (start, end) = (Key::from(page.start().max(gap_start)), gap_end.into_iter().chain(page.end()).min());
        let cached = Cached { page: page.clone(), end: end.map(Key::from), was_used: Cell::new(false) };
        self.clock.push_back(start.clone());
        self.pages.insert(start, cached);
        page
    }

    /// A page stays while a loader pins it, so a transaction never has to load it twice.
    fn evict(&mut self) {
        for _ in 0..2 * self.clock.len() {
            let Some(start) = self.clock.pop_front_if(|_| self.pages.len() > self.most_pages.max(MIN_PAGES)) else {
                return;
            };
            let is_kept = |cached: &Cached| cached.was_used.take() || Arc::strong_count(&cached.page) > 1;
            if self.pages.get(&start).is_some_and(is_kept) {
                self.clock.push_back(start);
            } else {
                self.pages.remove(&start);
            }
        }
    }
}

/// Reads the pages that one transaction has missed, and keeps them in the cache until it is done.
#[derive(Default)]
pub struct Loader {
    generation: u64,
    /// Each with the key that it was read for.
    fresh: Vec<(Vec<u8>, Arc<Page>)>,
    pinned: Vec<Arc<Page>>,
    /// The end of the last page that was read for a scan, and how many pages were read with it.
    readahead: (Option<Vec<u8>>, usize),
}

impl Loader {
    /// Waits for the disk. A scan that keeps missing gets twice as many pages each time, so it restarts few times.
    pub fn read(&mut self, index: &dyn Index, mut misses: Vec<Miss>) -> Result<()> {
        misses.sort_by(|one, other| one.key.cmp(&other.key));
        for Miss { key, scan_end } in misses {
            if let Some((_, page)) = self.fresh.last().filter(|(_, page)| page.covers(&key)) {
                self.fresh.push((key, page.clone()));
                continue;
            }
            let count = if self.readahead.0.as_ref() == Some(&key) { 2 * self.readahead.1 } else { 1 };
            let mut next = Some(key);
            for _ in 0..count {
                let Some(key) = next.take() else { break };
                let page = Arc::new(index.page(&key)?);
                next = page.end().filter(|end| scan_end.as_deref().is_some_and(|last| *end < last)).map(<[u8]>::to_vec);
                self.fresh.push((key, page));
            }
            self.readahead = (next, count);
        }
        Ok(())
    }
}
