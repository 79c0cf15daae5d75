//! Verified data records, by their position in the log. A position is never used twice, so nothing goes stale.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::log::record::Position;

/// What an entry takes besides its contents: the record's header, a list node, a hash slot and a shared count.
const ENTRY_OVERHEAD: u64 = 160;

pub struct ReadCache {
    capacity: u64,
    held: Mutex<(LruCache<Position, Bytes>, u64)>,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl ReadCache {
    pub fn new(capacity: u64) -> ReadCache {
        ReadCache { capacity, held: Mutex::new((LruCache::unbounded(), 0)), hits: 0.into(), misses: 0.into() }
    }

    pub fn get(&self, position: Position) -> Option<Bytes> {
        let found = self.held.lock().0.get(&position).cloned();
        if found.is_some() { &self.hits } else { &self.misses }.fetch_add(1, Ordering::Relaxed);
        found
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.hits.load(Ordering::Relaxed), self.misses.load(Ordering::Relaxed))
    }

    pub fn insert(&self, position: Position, contents: Bytes) {
        let cost = |contents: Bytes| contents.len() as u64 + ENTRY_OVERHEAD;
        let (records, bytes) = &mut *self.held.lock();
        *bytes += cost(contents.clone());
        *bytes -= records.put(position, contents).map_or(0, cost);
        while *bytes > self.capacity
            && let Some((_, oldest)) = records.pop_lru()
        {
            *bytes -= cost(oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_most_recently_used_within_its_bound() {
        let cache = ReadCache::new(2 * (1000 + ENTRY_OVERHEAD));
        let contents = Bytes::from(vec![0; 1000]);
        cache.insert(1, contents.clone());
        cache.insert(2, contents.clone());
        cache.get(1);
        cache.insert(3, contents);
        assert_eq!([1, 2, 3].map(|position| cache.get(position).is_some()), [true, false, true]);
    }
}
