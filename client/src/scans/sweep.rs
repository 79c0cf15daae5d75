//! A *sweep* is a program reading the small files of a directory one after another, as `tar` or `grep -r` does. This
//! module detects a sweep, works out its order, and chooses which files to prefetch. It prefetches no more bytes than
//! the program has read, which bounds the waste. It does no I/O itself.

use std::array::from_fn;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use lru::LruCache;
use spritefs_common::FileId;
use spritefs_common::limits::{BLOCK_SIZE, MAX_PREFETCHED_FILES, MAX_TRANSFER};
use spritefs_common::units::{KIB, MIB};

use super::order::{ORDERS, rank};

/// Longer files are left to their own readahead.
pub const LARGEST_FILE: u64 = 256 * KIB;
/// After this many cache misses, the program is taken to be sweeping.
const MIN_MISSES: u64 = 4;
/// The most that waits unread in one directory: as for a stream.
const WINDOW: u64 = 4 * MIB;
/// The most files that are tracked over all directories. They take about 30 MiB, so a small cache tracks fewer.
const MAX_FILES: usize = 1 << 17;
const BYTES_PER_FILE: u64 = 240;
const MAX_DIRECTORIES: usize = 4096;
/// Sorting a directory's files takes time, which a program that hops between huge ones must not pay at each read.
const SORTED_PER_BLOCK: u64 = 256;
/// How many reads in a row must follow an order before it is believed. By chance that happens once in 24.
const CONVINCING_STEPS: u32 = 3;

/// A regular file of a directory, as the leases show it.
#[derive(Clone)]
pub struct Sibling {
    pub name: Bytes,
    pub file: FileId,
    pub size: u64,
}

pub struct Read {
    pub directory: FileId,
    pub file: FileId,
    pub bytes: u64,
    pub is_miss: bool,
}

/// A file's rank in each order.
type Ranks = [u64; ORDERS];

struct Directory {
    /// What was not cached when the program came, and has not been read.
    unread: BTreeMap<FileId, (Sibling, Ranks)>,
    /// Those of them that have not been asked for, in each order.
    unasked: [BTreeSet<(u64, FileId)>; ORDERS],
    /// Files that have been read from, with whether they had been asked for.
    begun: BTreeMap<FileId, bool>,
    last: Ranks,
    /// Bytes that have been prefetched and not yet read.
    ahead: u64,
}

pub struct Sweep {
    directories: LruCache<FileId, Directory>,
    /// For each order, the steps in a row that it explains.
    steps: [u32; ORDERS],
    misses: u64,
    sorted: u64,
    followed: usize,
    read: u64,
    /// Bytes prefetched and not yet read, in all directories. It stays below `read`.
    ahead: u64,
}

impl Default for Sweep {
    fn default() -> Sweep {
        Sweep {
            directories: LruCache::unbounded(),
            steps: [0; ORDERS],
            misses: 0,
            sorted: 0,
            followed: 0,
            read: 0,
            ahead: 0,
        }
    }
}

/// What a file takes of the cache, and of a call.
fn weight(size: u64) -> u64 {
    size.next_multiple_of(BLOCK_SIZE)
}

impl Directory {
    /// `files` are in the order of their names.
    fn of(files: Vec<Sibling>) -> Directory {
        let ranked = |(place, sibling): (u64, Sibling)| {
            let ranks: Ranks = from_fn(|order| rank(order, place, &sibling.name, sibling.file));
            (sibling.file, (sibling, ranks))
        };
        let small = files.into_iter().filter(|sibling| sibling.size <= LARGEST_FILE).take(MAX_FILES);
        let unread = BTreeMap::from_iter((1..).zip(small).map(ranked));
        let unasked = from_fn(|order| unread.iter().map(|(file, (_, ranks))| (ranks[order], *file)).collect());
        Directory { unread, unasked, begun: BTreeMap::new(), last: [0; ORDERS], ahead: 0 }
    }

    /// Returns whether it had not been asked for.
    fn strike(&mut self, file: FileId, ranks: Ranks) -> bool {
        self.unasked.iter_mut().zip(ranks).map(|(unasked, rank)| unasked.remove(&(rank, file))).last() == Some(true)
    }

    /// The next files in that order, as far as they weigh no more than `room`.
    fn ask(&mut self, order: usize, mut room: u64) -> Vec<Sibling> {
        let mut asked = Vec::new();
        loop {
            let unasked = &self.unasked[order];
            let next = unasked.range((self.last[order], FileId(0))..).next().or(unasked.first());
            let next = next.and_then(|(_, file)| self.unread.get(file)).filter(|(next, _)| weight(next.size) <= room);
            let Some((next, ranks)) = next.cloned() else { return asked };
            self.strike(next.file, ranks);
            (room, self.ahead) = (room - weight(next.size), self.ahead + weight(next.size));
            asked.push(next);
        }
    }
}

impl Sweep {
    /// What to ask for, in calls, now that these bytes are read.
    pub fn advance(
        &mut self,
        read: Read,
        cache_room: u64,
        uncached: impl FnOnce() -> Vec<Sibling>,
    ) -> Vec<Vec<Sibling>> {
        self.misses += u64::from(read.is_miss);
        let may_follow = self.misses >= MIN_MISSES && self.sorted <= self.read / BLOCK_SIZE * SORTED_PER_BLOCK;
        if read.is_miss && may_follow && !self.directories.contains(&read.directory) {
            self.follow(read.directory, Directory::of(uncached()), cache_room);
        }
        let Some(directory) = self.directories.get_mut(&read.directory) else {
            self.read += if read.is_miss { weight(read.bytes) } else { 0 };
            return Vec::new();
        };
        let first = directory.unread.remove(&read.file);
        if let Some((sibling, ranks)) = &first {
            for ((steps, rank), last) in self.steps.iter_mut().zip(ranks).zip(directory.last) {
                *steps = if *rank > last { steps.saturating_add(1) } else { 0 };
            }
            let was_asked = !directory.strike(read.file, *ranks);
            (directory.last, directory.ahead) =
                (*ranks, directory.ahead - if was_asked { weight(sibling.size) } else { 0 });
            directory.begun.insert(read.file, was_asked);
        }
        let Some(&was_asked) = directory.begun.get(&read.file) else { return Vec::new() };
        self.read += weight(read.bytes);
        self.ahead = self.ahead.saturating_sub(if was_asked { weight(read.bytes) } else { 0 });
        let room = self.read.saturating_sub(self.ahead).min(WINDOW.min(cache_room).saturating_sub(directory.ahead));
        // Between misses, only calls that are worth their own round trip.
        if was_asked && room < directory.ahead.min(MAX_TRANSFER) {
            return Vec::new();
        }
        let order =
            (0..ORDERS).rev().max_by_key(|order| self.steps[*order].saturating_sub(CONVINCING_STEPS - 1)).unwrap_or(0);
        let asked = directory.ask(order, room);
        self.ahead += asked.iter().map(|sibling| weight(sibling.size)).sum::<u64>();
        // The file itself shares the call, unless it is read only in part.
        let own = first.map(|(own, _)| own).filter(|own| !was_asked && !asked.is_empty() && read.bytes == own.size);
        calls(own.into_iter().chain(asked))
    }

    /// The next miss in the directory has its files looked at anew.
    pub fn forget(&mut self, directory: FileId) {
        if let Some(old) = self.directories.pop(&directory) {
            self.followed -= old.unread.len() + old.begun.len();
            self.ahead = self.ahead.saturating_sub(old.ahead);
        }
    }

    pub fn forget_all(&mut self) {
        Vec::from_iter(self.directories.iter().map(|(id, _)| *id)).into_iter().for_each(|id| self.forget(id));
    }

    fn follow(&mut self, id: FileId, directory: Directory, cache_room: u64) {
        let most = (cache_room / BYTES_PER_FILE).min(MAX_FILES as u64) as usize;
        (self.sorted, self.followed) =
            (self.sorted + directory.unread.len() as u64, self.followed + directory.unread.len());
        self.directories.put(id, directory);
        while (self.followed > most || self.directories.len() > MAX_DIRECTORIES)
            && self.directories.len() > 1
            && let Some((_, oldest)) = self.directories.pop_lru()
        {
            self.followed -= oldest.unread.len() + oldest.begun.len();
        }
    }
}

fn calls(files: impl Iterator<Item = Sibling>) -> Vec<Vec<Sibling>> {
    let (mut calls, mut bytes) = (Vec::<Vec<Sibling>>::new(), 0);
    for sibling in files {
        bytes += weight(sibling.size);
        match calls.last_mut().filter(|call| call.len() < MAX_PREFETCHED_FILES && bytes <= MAX_TRANSFER) {
            Some(call) => call.push(sibling),
            None => {
                bytes = weight(sibling.size);
                calls.push(vec![sibling]);
            }
        }
    }
    calls
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scans::listing_position;

    const SIZE: u64 = 8 * KIB;

    fn files() -> Vec<Sibling> {
        let file = |place: u64| Sibling {
            name: format!("{place:05}").into(),
            file: FileId(place * 37 % 5000 + 1),
            size: SIZE,
        };
        (0..5000).map(file).collect()
    }

    /// Returns the reads that had not been asked for, the calls, and the files that were asked for in vain.
    fn follow(reads: &[Sibling], bytes: u64) -> [usize; 3] {
        let (mut sweep, mut asked, mut misses, mut calls) = (Sweep::default(), BTreeSet::new(), 0, 0);
        for (place, Sibling { file, .. }) in reads.iter().enumerate() {
            let is_miss = !asked.contains(file);
            let is_unread = |sibling: &Sibling| reads[..place].iter().all(|read| read.file != sibling.file);
            let uncached = || files().into_iter().filter(is_unread).collect();
            misses += usize::from(is_miss);
            for call in sweep.advance(Read { directory: FileId(1), file: *file, bytes, is_miss }, u64::MAX, uncached) {
                assert!(call.iter().all(|sibling| asked.insert(sibling.file)), "a file is asked for twice");
                calls += 1;
            }
            asked.remove(file);
        }
        [misses, calls, asked.len()]
    }

    #[test]
    fn each_usual_order_is_followed() {
        let mut orders = [files(), files(), files()];
        orders[1].sort_by_key(|sibling| listing_position(&sibling.name));
        orders[2].sort_by_key(|sibling| sibling.file);
        for reads in orders {
            let [misses, calls, wasted] = follow(&reads, SIZE);
            assert!(misses <= 12 && calls <= 100 && wasted == 0, "{misses} misses, {calls} calls, {wasted} wasted");
        }
    }

    #[test]
    fn no_more_is_wasted_than_is_read() {
        let mut reads = files();
        fastrand::Rng::with_seed(1).shuffle(&mut reads);
        assert_eq!(follow(&reads[..3], SIZE), [3, 0, 0]);
        for count in [4, 20, 300] {
            assert!(follow(&reads[..count], SIZE)[2] <= count);
            assert!(follow(&reads[..count], SIZE / 2)[2] <= count / 2);
        }
    }
}
