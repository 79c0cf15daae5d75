//! Keeping huge files out of the operating system's page cache.
//!
//! A file of gigabytes is usually written once and then read once by each client, which caches it itself. In the page
//! cache it would only use up the machine's memory. So past its first part, its segments are dropped from there once
//! they are on disk, and are read directly. A file that is read a second time is cached after all.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;
use spritefs_common::FileId;
use spritefs_common::units::{KIB, MIB};

/// So much of each file is always cached.
const CACHED_PART: u64 = 256 * MIB;
/// A shorter read is no part of a stream.
const SHORTEST_READ: u64 = 256 * KIB;
/// A client's reads ahead overtake each other by less than this.
const WIDEST_DISORDER: u64 = 16 * MIB;
const MAX_FILES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Whether these data records of one segment, each a file with the bytes that it holds, are one run deep in a file.
pub fn is_streamed(mut records: impl Iterator<Item = (FileId, Range<u64>)>) -> bool {
    // A pipeline's calls land in any order, so the segment may end one call and begin another.
    let Some((file, mut last)) = records.next().filter(|(_, first)| first.start >= CACHED_PART) else { return false };
    let mut jumps = 0;
    records.all(|(other, bytes)| {
        jumps += u32::from(std::mem::replace(&mut last, bytes).end != last.start);
        other == file && last.start >= CACHED_PART && jumps <= 2
    })
}

/// How far each huge file has been read.
pub struct StreamReads(Mutex<LruCache<FileId, u64>>);

impl Default for StreamReads {
    fn default() -> StreamReads {
        StreamReads(Mutex::new(LruCache::new(MAX_FILES)))
    }
}

impl StreamReads {
    /// Notes a read, and returns whether it belongs to the first pass over a huge file.
    pub fn is_first_pass(&self, file: FileId, bytes: &Range<u64>) -> bool {
        bytes.start >= CACHED_PART && bytes.end - bytes.start >= SHORTEST_READ && {
            let mut files = self.0.lock();
            let furthest = files.get_or_insert_mut(file, || 0);
            *furthest = bytes.end.max(*furthest);
            *furthest - bytes.start <= WIDEST_DISORDER
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_pass_over_a_huge_file_is_direct() {
        let reads = StreamReads::default();
        let direct = |file, length: u64| {
            (0..1000).filter(|read| reads.is_first_pass(FileId(file), &(read * MIB..read * MIB + length))).count()
        };
        assert_eq!([direct(2, MIB), direct(2, MIB), direct(3, 4 * KIB), direct(3, MIB)], [744, 16, 0, 744]);
    }

    #[test]
    fn only_a_segment_of_one_run_deep_in_a_file_is_dropped() {
        let records = |start: u64, stride: u64, files: u64| {
            (0..8).map(move |record| (FileId(record % files), start + record * stride..start + record * stride + KIB))
        };
        let cases = [(CACHED_PART, KIB, 1), (0, KIB, 1), (CACHED_PART, MIB, 1), (CACHED_PART, KIB, 2)];
        let dropped = cases.map(|(start, stride, files)| is_streamed(records(start, stride, files)));
        assert_eq!(dropped, [true, false, false, false]);
    }
}
