//! Chunks of the bucket's segments, in the slots of one scratch file. It starts empty, and so needs no syncs.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Condvar, Mutex, MutexGuard};
use spritefs_common::Result;

/// A segment, and a chunk's number in it.
type Key = (u64, u64);

#[derive(Clone, Copy)]
struct Slot {
    number: u64,
    /// Less than a chunk only at the segment's end.
    length: u64,
}

struct Slots {
    filled: LruCache<Key, Slot>,
    /// Readers of the same chunk wait for the first.
    coming: BTreeSet<Key>,
}

pub struct ChunkCache {
    file: File,
    chunk: u64,
    most_slots: u64,
    slots: Mutex<Slots>,
    arrived: Condvar,
}

impl ChunkCache {
    pub fn new(file: File, chunk: u64, bytes: u64) -> ChunkCache {
        let slots = Mutex::new(Slots { filled: LruCache::unbounded(), coming: BTreeSet::new() });
        ChunkCache { file, chunk, most_slots: bytes / chunk, slots, arrived: Condvar::new() }
    }

    /// Chunks that are missing side by side are fetched together. Short at the segment's end.
    pub fn read(
        &self,
        segment: u64,
        wanted: Range<u64>,
        fetch: impl Fn(Range<u64>) -> Result<Option<Bytes>>,
    ) -> Result<Option<Vec<u8>>> {
        let (mut out, mut slots) = (Vec::new(), self.slots.lock());
        loop {
            let at = wanted.start + out.len() as u64;
            let (first, skipped) = (at / self.chunk, at % self.chunk);
            if slots.coming.contains(&(segment, first)) {
                self.arrived.wait(&mut slots);
                continue;
            }
            let slot = slots.filled.get(&(segment, first)).copied();
            let is_missing =
                |chunk: &u64| !slots.filled.contains(&(segment, *chunk)) && !slots.coming.contains(&(segment, *chunk));
            let mut chunks = first..first + 1;
            if !slot.is_some_and(|slot| self.copy(slot, skipped..skipped + (wanted.end - at), &mut out)) {
                chunks.end += (first + 1..wanted.end.div_ceil(self.chunk)).take_while(is_missing).count() as u64;
                slots.coming.extend(chunks.clone().map(|chunk| (segment, chunk)));
                let fetched = MutexGuard::unlocked(&mut slots, || fetch(first * self.chunk..chunks.end * self.chunk));
                chunks.clone().for_each(|chunk| _ = slots.coming.remove(&(segment, chunk)));
                self.arrived.notify_all();
                let Some(bytes) = fetched? else { return Ok(None) };
                self.keep(&mut slots, (segment, first), &bytes);
                let rest = bytes.get(skipped as usize..).unwrap_or_default();
                out.extend_from_slice(&rest[..rest.len().min((wanted.end - at) as usize)]);
            }
            let reached = wanted.start + out.len() as u64;
            if reached >= wanted.end || reached < chunks.end * self.chunk {
                return Ok(Some(out));
            }
        }
    }

    pub fn insert(&self, segment: u64, bytes: &[u8]) {
        self.keep(&mut self.slots.lock(), (segment, 0), bytes);
    }

    /// False if the disk fails, which costs only a fetch.
    fn copy(&self, slot: Slot, bytes: Range<u64>, out: &mut Vec<u8>) -> bool {
        let before = out.len();
        out.resize(before + bytes.end.min(slot.length).saturating_sub(bytes.start) as usize, 0);
        let read = self.file.read_exact_at(&mut out[before..], slot.number * self.chunk + bytes.start);
        read.inspect_err(|_| out.truncate(before)).is_ok()
    }

    fn keep(&self, Slots { filled, .. }: &mut Slots, (segment, first): Key, bytes: &[u8]) {
        for (bytes, chunk) in bytes.chunks(self.chunk as usize).zip(first..) {
            let unused = Some(filled.len() as u64).filter(|number| *number < self.most_slots);
            let own = filled.pop(&(segment, chunk)).map(|slot| slot.number);
            let Some(number) = own.or(unused).or_else(|| Some(filled.pop_lru()?.1.number)) else { return };
            if self.file.write_all_at(bytes, number * self.chunk).is_err() {
                // Slots are numbered by the count of those filled, so none may be left out.
                return filled.clear();
            }
            filled.put((segment, chunk), Slot { number, length: bytes.len() as u64 });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn any_range_reads_as_in_the_segment_and_the_file_keeps_its_bound() {
        let (file, mut random) = (tempfile::tempfile().unwrap(), fastrand::Rng::with_seed(1));
        let segments = [0, 7, 30, 95, 100].map(|length| Bytes::from_iter((0..length).map(|_| random.u8(..))));
        let part = |bytes: &Bytes, range: Range<u64>| {
            bytes.slice(bytes.len().min(range.start as usize)..bytes.len().min(range.end as usize))
        };
        let cache = ChunkCache::new(file.try_clone().unwrap(), 10, 65);
        for _ in 0..5000 {
            let (segment, start) = (random.usize(..segments.len()), random.u64(..110));
            let wanted = start..start + random.u64(..60);
            let read = cache.read(segment as u64, wanted.clone(), |range| Ok(Some(part(&segments[segment], range))));
            assert_eq!(read.unwrap().unwrap(), part(&segments[segment], wanted));
        }
        assert_eq!(file.metadata().unwrap().len(), 60);
    }

    #[test]
    fn only_what_is_missing_is_fetched_and_in_one_piece() {
        let (cache, fetches) = (ChunkCache::new(tempfile::tempfile().unwrap(), 10, 100), RefCell::new(Vec::new()));
        let fetch = |range: Range<u64>| {
            fetches.borrow_mut().push(range.clone());
            Ok(Some(Bytes::from_iter(range.map(|byte| byte as u8))))
        };
        [33..35, 5..61, 0..70].into_iter().for_each(|wanted| drop(cache.read(1, wanted, fetch).unwrap()));
        assert_eq!(fetches.into_inner(), [30..40, 0..30, 40..70]);
    }
}
