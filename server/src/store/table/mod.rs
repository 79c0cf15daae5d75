//! The table: all that is known about files except their contents, as one ordered map in three layers.
//!
//! `recent` holds the changes since the last checkpoint began, `frozen` those that a checkpoint is writing, and the
//! index the rest. A file that lives and dies between two checkpoints never reaches the index. The table does no I/O,
//! and sees the index only through a cache of its pages.

mod cache;
mod cursor;
pub mod index;
mod layer;
pub(super) mod run;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use cache::{Abort, Attempt, Loader};
pub use cursor::Cursor;
pub use layer::Layer;
use spritefs_common::Result;

use self::cache::{Miss, PageCache};
use self::index::Index;
use self::layer::Version;
use super::schema::{Key, Keys, Tag, decode, split_key};

/// What a pair takes in a run besides its key and value, rounded up.
const PAIR_OVERHEAD: usize = 4;

static NO_CHANGES: Layer = Layer::new();

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// What all live extents cost.
    pub live_bytes: u64,
    /// What the table takes as a single run.
    pub table_bytes: u64,
}

impl Totals {
    /// What one pair adds to the totals.
    pub fn of(key: &[u8], value: Option<&[u8]>) -> Result<Totals> {
        let Some(value) = value else { return Ok(Totals::default()) };
        let live_bytes = if Tag::Usage.marks(key) { decode(key, value)? } else { 0 };
        Ok(Totals { live_bytes, table_bytes: (key.len() + value.len() + PAIR_OVERHEAD) as u64 })
    }

    pub fn replace(&mut self, old: Totals, new: Totals) {
        self.live_bytes = self.live_bytes.saturating_add(new.live_bytes).saturating_sub(old.live_bytes);
        self.table_bytes = self.table_bytes.saturating_add(new.table_bytes).saturating_sub(old.table_bytes);
    }
}

/// Changes whose every lookup has been done, so that applying them cannot fail.
pub struct Prepared {
    changes: Vec<(Key, Version)>,
    emptied: Vec<u64>,
    pub totals: Totals,
}

impl Prepared {
    pub fn changes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.changes.iter().map(|(key, change)| (&key[..], change.value.as_deref()))
    }
}

/// What a checkpoint takes over from the table.
pub struct Frozen {
    pub changes: Arc<Layer>,
    /// What they would take as a run.
    pub bytes: u64,
    /// Segments whose last live extent went with these changes.
    pub emptied: BTreeSet<u64>,
    pub totals: Totals,
}

#[derive(Default)]
pub struct Table {
    recent: Layer,
    frozen: Arc<Layer>,
    cache: PageCache,
    totals: Totals,
    recent_bytes: u64,
    emptied: BTreeSet<u64>,
}

impl Table {
    pub fn new(totals: Totals, index: &dyn Index) -> Table {
        Table { totals, cache: PageCache::new(index.spare_memory()), ..Table::default() }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// What the changes since the last checkpoint would take as a run.
    pub fn recent_bytes(&self) -> u64 {
        self.recent_bytes
    }

    pub fn get(&self, key: &[u8]) -> Attempt<Option<&[u8]>> {
        if let Some(change) = self.recent.get(key).or_else(|| self.frozen.get(key)) {
            return Ok(change.value.as_deref());
        }
        let miss = || Abort::NotCached(vec![Miss { key: key.to_vec(), scan_end: None }]);
        Ok(self.cache.covering(key).ok_or_else(miss)?.page.get(key))
    }

    /// Asks for the pages of many keys at once, so that reading them costs one restart and not one for each.
    pub fn require(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Attempt<()> {
        let is_in_memory = |key: &[u8]| self.recent.contains_key(key) || self.frozen.contains_key(key);
        let is_missing = |key: &[u8]| self.cache.covering(key).is_none() && !is_in_memory(key);
        let missing = keys.into_iter().filter(|key| is_missing(key.as_ref()));
        let misses = Vec::from_iter(missing.map(|key| Miss { key: key.as_ref().to_vec(), scan_end: None }));
        if misses.is_empty() { Ok(()) } else { Err(Abort::NotCached(misses)) }
    }

    /// The pairs of `keys` in order, as they would be after the `uncommitted` changes.
    pub fn scan<'a>(&'a self, keys: Keys, uncommitted: Option<&'a Layer>) -> Cursor<'a> {
        Cursor::new([uncommitted.unwrap_or(&NO_CHANGES), &self.recent, &self.frozen], &self.cache, keys)
    }

    /// Call this before each run of a transaction.
    pub fn admit(&mut self, loader: &mut Loader) {
        self.cache.admit(loader);
    }

    /// Runs `look` until it has all its pages. This is for recovery and fsck, which have the table to themselves.
    pub fn with_index<T>(&mut self, index: &dyn Index, mut look: impl FnMut(&Table) -> Attempt<T>) -> Result<T> {
        let mut loader = Loader::default();
        loop {
            self.admit(&mut loader);
            match look(self) {
                Ok(value) => return Ok(value),
                Err(Abort::Failed(error)) => return Err(error),
                Err(Abort::NotCached(misses)) => loader.read(index, misses)?,
            }
        }
    }

    pub fn prepare(&self, changes: Layer) -> Attempt<Prepared> {
        self.require(changes.keys())?;
        let mut prepared = Prepared { changes: Vec::new(), emptied: Vec::new(), totals: self.totals };
        for (key, Version { value, .. }) in changes {
            let old = self.get(&key)?;
            if old == value.as_deref() {
                continue;
            }
            prepared.totals.replace(Totals::of(&key, old)?, Totals::of(&key, value.as_deref())?);
            if value.is_none() && Tag::Usage.marks(&key) {
                prepared.emptied.push(split_key(&key)?.0);
            }
            let shadows = self.recent.get(&key).map_or(old.is_some(), |change| change.shadows);
            prepared.changes.push((key, Version { value, shadows }));
        }
        Ok(prepared)
    }

    pub fn apply(&mut self, prepared: Prepared) {
        self.totals = prepared.totals;
        self.emptied.extend(prepared.emptied);
        for (key, change) in prepared.changes {
            let key_bytes = key.len() + PAIR_OVERHEAD;
            let size = |change: &Version| (key_bytes + change.value.as_ref().map_or(0, Vec::len)) as u64;
            let old = if change.value.is_some() || change.shadows {
                self.recent_bytes += size(&change);
                self.recent.insert(key, change)
            } else {
                self.recent.remove(&key)
            };
            self.recent_bytes -= old.as_ref().map_or(0, size);
        }
    }

    /// Hands the recent changes to a checkpoint. They stay readable until [`Table::thaw`].
    pub fn freeze(&mut self) -> Frozen {
        assert!(self.frozen.is_empty(), "one checkpoint at a time");
        self.frozen = Arc::new(std::mem::take(&mut self.recent));
        let (bytes, emptied) = (std::mem::take(&mut self.recent_bytes), std::mem::take(&mut self.emptied));
        Frozen { changes: self.frozen.clone(), bytes, emptied, totals: self.totals }
    }

    /// The index has taken the frozen changes. Returns what is now garbage, to be freed outside the lock.
    pub fn thaw(&mut self) -> impl Sized + use<> {
        let frozen = std::mem::take(&mut self.frozen);
        (!frozen.is_empty()).then(|| (self.cache.invalidate(&frozen), frozen))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::index::MemoryIndex;
    use super::*;

    fn key(number: u32) -> Key {
        Tag::Inode.key(number.into())
    }

    fn pairs(table: &Table, keys: Keys) -> Attempt<Vec<(Key, Vec<u8>)>> {
        let (mut cursor, mut pairs) = (table.scan(keys, None), Vec::new());
        while let Some((key, value)) = cursor.advance()? {
            pairs.push((key.into(), value.to_vec()));
        }
        Ok(pairs)
    }

    fn put(table: &mut Table, index: &dyn Index, changes: &[(Key, Option<Vec<u8>>)]) {
        let layer = || changes.iter().map(|(key, value)| (key.clone(), value.clone().into())).collect();
        let prepared = table.with_index(index, |table| table.prepare(layer())).unwrap();
        table.apply(prepared);
    }

    fn write_out(frozen: &Frozen, index: &dyn Index) {
        index.apply(&mut frozen.changes.iter().map(|(key, change)| (&key[..], change.value.as_deref()))).unwrap();
    }

    fn checkpoint(table: &mut Table, index: &dyn Index) {
        write_out(&table.freeze(), index);
        table.thaw();
    }

    #[test]
    fn the_layers_and_the_cache_together_read_as_one_map() {
        let (mut random, index) = (fastrand::Rng::with_seed(1), MemoryIndex::default());
        let (mut table, mut model, mut frozen) = (Table::default(), BTreeMap::new(), None);
        for step in 0..4000 {
            let (changed, value) = (key(random.u32(..1000)), random.bool().then(|| vec![step as u8; 200]));
            put(&mut table, &index, &[(changed.clone(), value.clone())]);
            match value {
                Some(value) => model.insert(changed, value),
                None => model.remove(&changed),
            };
            match step % 300 {
                100 => frozen = Some(table.freeze()),
                150 => write_out(&frozen.take().unwrap(), &index),
                200 => drop(table.thaw()),
                _ => {}
            }
            let first = random.u32(..1000);
            let (from, to) = (key(first), key(first + random.u32(..60)));
            let found = table.with_index(&index, |table| pairs(table, Keys { from: from.clone(), to: to.clone() }));
            let expected = model.range(from.clone()..to).map(|(key, value)| (key.clone(), value.clone()));
            assert_eq!(found.unwrap(), Vec::from_iter(expected));
            let one = table.with_index(&index, |table| Ok(table.get(&from)?.map(<[u8]>::to_vec)));
            assert_eq!(one.unwrap().as_ref(), model.get(&from));
        }
    }

    #[test]
    fn a_transaction_that_needs_more_than_the_cache_holds_restarts_few_times() {
        let (mut table, index) = (Table::default(), MemoryIndex::default());
        put(&mut table, &index, &Vec::from_iter((0..5000).map(|number| (key(number), Some(vec![0; 1100])))));
        let mut runs_of = |look: &dyn Fn(&Table) -> Attempt<()>| {
            checkpoint(&mut table, &index);
            table.cache = PageCache::default();
            let mut runs = 0;
            table.with_index(&index, |table| (runs += 1, look(table)).1).unwrap();
            runs
        };
        assert_eq!(runs_of(&|table| pairs(table, Tag::Inode.all()).map(|all| assert_eq!(all.len(), 5000))), 13);
        assert_eq!(runs_of(&|table| table.require((0..5000).map(key))), 2);
    }

    #[test]
    fn a_long_scan_finishes_though_a_checkpoint_follows_every_third_run() {
        let (mut table, index, mut loader) = (Table::default(), MemoryIndex::default(), Loader::default());
        put(&mut table, &index, &Vec::from_iter((0..100).map(|number| (key(number), Some(vec![0; 1100])))));
        checkpoint(&mut table, &index);
        let finished = (0..200u8).find(|run| {
            table.admit(&mut loader);
            let Err(Abort::NotCached(misses)) = pairs(&table, Keys { from: key(0), to: key(90) }) else { return true };
            loader.read(&index, misses).unwrap();
            if run % 3 == 2 {
                put(&mut table, &index, &[(key(99), Some(vec![*run]))]);
                checkpoint(&mut table, &index);
            }
            false
        });
        assert!(finished.is_some());
    }

    #[test]
    fn a_page_that_was_read_before_a_checkpoint_is_not_used_after_it() {
        let (mut table, index, mut loader) = (Table::default(), MemoryIndex::default(), Loader::default());
        table.admit(&mut loader);
        let Err(Abort::NotCached(misses)) = table.get(&key(1)) else { panic!("nothing is cached") };
        loader.read(&index, misses).unwrap();
        put(&mut table, &index, &[(key(1), Some(vec![1]))]);
        checkpoint(&mut table, &index);
        table.admit(&mut loader);
        assert_eq!(table.with_index(&index, |table| Ok(table.get(&key(1))?.is_some())), Ok(true));
    }
}
