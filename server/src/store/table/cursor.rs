//! Scanning a range of the table's keys: a merge of the layers in memory with the cached pages of the index.

use std::collections::btree_map::Range;
use std::iter::Peekable;
use std::ops::Bound::{Included, Unbounded};

use super::cache::{Abort, Attempt, Cached, Miss, PageCache};
use super::layer::{Layer, Version};
use crate::store::schema::{Key, Keys};

type Pair<'a> = (&'a [u8], &'a [u8]);

pub struct Cursor<'a> {
    /// The newest first.
    layers: [Peekable<Range<'a, Key, Version>>; 3],
    cache: &'a PageCache,
    /// The current page of the index, and the number of its next pair.
    page: Option<(&'a Cached, usize)>,
    /// Where the next page starts. `None` after the last.
    next_page: Option<Key>,
    end: Key,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(layers: [&'a Layer; 3], cache: &'a PageCache, keys: Keys) -> Cursor<'a> {
        let layers = layers.map(|layer| layer.range::<[u8], _>((Included(&keys.from[..]), Unbounded)).peekable());
        Cursor { layers, cache, page: None, next_page: Some(keys.from), end: keys.to }
    }

    pub fn advance(&mut self) -> Attempt<Option<Pair<'a>>> {
        loop {
            let indexed = self.peek_index()?.map(|(key, value)| (key, Some(value)));
            let in_memory = self.layers.iter_mut().filter_map(|layer| layer.peek().copied());
            let in_memory = in_memory.map(|(key, version)| (&key[..], version.value.as_deref()));
            // Of equal keys this keeps the first, which is the newest.
            let lowest = in_memory.chain(indexed).min_by_key(|(key, _)| *key).filter(|(key, _)| *key < &self.end[..]);
            let Some((key, value)) = lowest else { return Ok(None) };
            self.layers.iter_mut().for_each(|layer| _ = layer.next_if(|(next, _)| next[..] == *key));
            if let Some((_, number)) = self.page.as_mut().filter(|_| indexed.is_some_and(|(next, _)| next == key)) {
                *number += 1;
            }
            if let Some(value) = value {
                return Ok(Some((key, value)));
            }
        }
    }

    fn peek_index(&mut self) -> Attempt<Option<Pair<'a>>> {
        loop {
            if let Some((cached, number)) = self.page
                && let Some(pair) = cached.page.pair(number)
                && cached.end.as_deref().is_none_or(|end| pair.0 < end)
            {
                return Ok(Some(pair));
            }
            let Some(key) = self.next_page.as_deref().filter(|key| *key < &self.end[..]) else { return Ok(None) };
            let miss = || Abort::NotCached(vec![Miss { key: key.to_vec(), scan_end: Some(self.end.to_vec()) }]);
            let cached = self.cache.covering(key).ok_or_else(miss)?;
            self.page = Some((cached, cached.page.seek(key)));
            self.next_page = cached.end.clone();
        }
    }
}
