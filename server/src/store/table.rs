//! The table: all that is known about files except their contents, as one ordered map in three layers.
//!
//! `recent` holds the changes since the last checkpoint began, `frozen` those that a checkpoint is writing, and the
//! index the rest. A file that lives and dies between two checkpoints never reaches the index.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spritefs_common::Result;

use super::index::{Index, Pair, first_of};
use super::record::Change;
use super::schema::{Keys, Tag, decode, split_key};

/// What a pair takes in a run besides its key and value, rounded up.
const PAIR_OVERHEAD: usize = 4;

pub struct Layered {
    pub value: Option<Vec<u8>>,
    /// A lower layer has the key, so deleting it must leave a mark.
    shadows: bool,
}

pub type Layer = BTreeMap<Vec<u8>, Layered>;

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
    changes: Vec<(Vec<u8>, Layered)>,
    emptied: Vec<u64>,
    pub totals: Totals,
}

impl Prepared {
    pub fn changes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.changes.iter().map(|(key, change)| (&key[..], change.value.as_deref()))
    }
}

pub struct Table {
    recent: Layer,
    frozen: Arc<Layer>,
    index: Arc<dyn Index>,
    pub totals: Totals,
    /// What `recent` would take as a run.
    pub recent_bytes: u64,
    /// Segments whose last live extent has gone since the last checkpoint began.
    pub emptied: BTreeSet<u64>,
}

impl Table {
    pub fn new(index: Arc<dyn Index>, totals: Totals) -> Table {
        Table { recent: Layer::new(), frozen: Arc::default(), index, totals, recent_bytes: 0, emptied: BTreeSet::new() }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.recent.get(key).or_else(|| self.frozen.get(key)) {
            Some(change) => Ok(change.value.clone()),
            None => self.index.get(key),
        }
    }

    /// Takes the lowest pair out of `keys`, seeing the table through `overlay`.
    pub fn next(&self, keys: &mut Keys, overlay: &BTreeMap<Vec<u8>, Option<Vec<u8>>>) -> Result<Option<Pair>> {
        let mut indexed = self.index.first_in(&keys.from, &keys.to)?;
        loop {
            let layers = [&self.recent, &*self.frozen].map(|layer| first_of(layer, &keys.from, &keys.to));
            let lowest = first_of(overlay, &keys.from, &keys.to)
                .into_iter()
                .chain(layers.into_iter().flatten().map(|(key, change)| (key, &change.value)))
                .map(|(key, value)| (key, value.as_deref()))
                .chain(indexed.iter().map(|(key, value)| (&key[..], Some(&value[..]))))
                // Of equal keys this keeps the first, which is the newest.
                .min_by_key(|(key, _)| *key);
            let Some((key, value)) = lowest else { return Ok(None) };
            keys.skip_past(key);
            if let Some(value) = value {
                return Ok(Some((key.to_vec(), value.to_vec())));
            }
            if indexed.as_ref().is_some_and(|(key, _)| *key < keys.from) {
                indexed = self.index.first_in(&keys.from, &keys.to)?;
            }
        }
    }

    /// `changes` must name each key once.
    pub fn prepare(&self, changes: impl IntoIterator<Item = Change>) -> Result<Prepared> {
        let mut prepared = Prepared { changes: Vec::new(), emptied: Vec::new(), totals: self.totals };
        for (key, value) in changes {
            let old = self.get(&key)?;
            if old == value {
                continue;
            }
            prepared.totals.replace(Totals::of(&key, old.as_deref())?, Totals::of(&key, value.as_deref())?);
            if value.is_none() && Tag::Usage.marks(&key) {
                prepared.emptied.push(split_key(&key)?.0);
            }
            let shadows = self.recent.get(&key).map_or(old.is_some(), |change| change.shadows);
            prepared.changes.push((key, Layered { value, shadows }));
        }
        Ok(prepared)
    }

    pub fn apply(&mut self, prepared: Prepared) {
        self.totals = prepared.totals;
        self.emptied.extend(prepared.emptied);
        for (key, change) in prepared.changes {
            let key_bytes = key.len() + PAIR_OVERHEAD;
            let size = |change: &Layered| (key_bytes + change.value.as_ref().map_or(0, Vec::len)) as u64;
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
    pub fn freeze(&mut self) -> Arc<Layer> {
        assert!(self.frozen.is_empty(), "one checkpoint at a time");
        self.frozen = Arc::new(std::mem::take(&mut self.recent));
        self.recent_bytes = 0;
        self.frozen.clone()
    }

    /// The index has taken the frozen changes.
    pub fn thaw(&mut self) {
        self.frozen = Arc::default();
    }
}
