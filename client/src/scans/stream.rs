//! Recognizing a program that reads or writes one open file in order, and deciding what to move ahead of it or behind it.

use std::ops::Range;

use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::readahead::Readahead;
use spritefs_common::units::{KIB, MIB};

/// Fills a gigabit link with a round trip of 60 ms.
pub const WIDEST_WINDOW: u64 = 8 * MIB;
/// A reader that has come this far in a row is taken to go on. The kernel's reads may overtake each other by as much.
pub const STRIDE: u64 = 256 * KIB;
/// Temporary files are mostly shorter, and may die in the cache. A longer file is sent while it is being written.
const WRITTEN_BEHIND_AFTER: u64 = 64 * MIB;

#[derive(Default)]
pub struct Stream {
    run: Range<u64>,
    asked_until: u64,
    written: Range<u64>,
    /// For a client with no kernel in front of it. Reading the marked page starts the next window.
    kernel: Readahead,
    marked: Option<u64>,
    /// The last run of pages that it has read ahead.
    kernel_pages: Range<u64>,
}

impl Stream {
    /// What to ask for, now that these bytes are read. The window grows with the run.
    pub fn advance(&mut self, read: &Range<u64>, size: u64, widest: u64) -> Vec<Range<u64>> {
        // On a busy machine, a read may be overtaken by many.
        let is_straggler = self.run.contains(&read.start) && self.run.end - read.start <= widest;
        if !is_straggler && read.start.abs_diff(self.run.end) > STRIDE.min(self.run.end - self.run.start) {
            (self.run, self.asked_until) = (read.start..read.start, 0);
        }
        self.run.end = self.run.end.max(read.end);
        let (window, mut pieces) = (widest.min(self.run.end - self.run.start), Vec::new());
        let (piece, limit) = ((window / 2).clamp(STRIDE, MAX_TRANSFER), self.run.end.saturating_add(window));
        self.asked_until = self.asked_until.max(self.run.end);
        while window >= STRIDE && self.asked_until < size && self.asked_until.saturating_add(piece) <= limit {
            pieces.push(self.asked_until..size.min(self.asked_until + piece));
            self.asked_until += piece;
        }
        pieces
    }

    /// The reads that Linux would pass on to a mount, for a program's read of these pages. It has those that
    /// any program `has_used`.
    pub fn kernel_reads(&mut self, pages: Range<u64>, has_used: impl Fn(u64) -> bool) -> Vec<Range<u64>> {
        let mut reads = Vec::new();
        for page in pages.clone() {
            let is_there = |page| self.kernel_pages.contains(&page) || has_used(page);
            let is_marked = self.marked.take_if(|marked| *marked == page).is_some();
            if is_marked || !is_there(page) {
                let window = self.kernel.window(page, pages.end - page, is_marked, is_there);
                self.marked = window.marked.or(self.marked);
                let start =
                    if window.pages.start == self.kernel_pages.end { &self.kernel_pages } else { &window.pages }.start;
                self.kernel_pages = start..window.pages.end;
                reads.push(window.pages);
            }
            self.kernel.last_page = Some(page);
        }
        reads
    }

    /// Returns the run that a sequential writer has finished, each time that it is worth sending some more of it.
    pub fn note_write(&mut self, bytes: Range<u64>) -> Option<Range<u64>> {
        let start = if bytes.start == self.written.end { self.written.start } else { bytes.start };
        self.written = start..bytes.end;
        let is_due =
            bytes.end - start >= WRITTEN_BEHIND_AFTER && bytes.start / WIDEST_WINDOW != bytes.end / WIDEST_WINDOW;
        is_due.then_some(start..bytes.end / BLOCK_SIZE * BLOCK_SIZE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(reads: impl Iterator<Item = u64>, length: u64) -> Vec<Range<u64>> {
        let mut stream = Stream::default();
        reads.flat_map(|start| stream.advance(&(start..start + length), 64 * MIB + 1, WIDEST_WINDOW)).collect()
    }

    #[test]
    fn a_stream_is_asked_for_once_and_to_its_end() {
        let pieces = asked((0..512).map(|read| read * 128 * KIB), 128 * KIB);
        assert_eq!((pieces[0].start, pieces[pieces.len() - 1].end), (STRIDE, 64 * MIB + 1));
        assert!(pieces.windows(2).all(|pair| pair[0].end == pair[1].start));
    }

    #[test]
    fn reads_that_overtake_each_other_ask_for_nothing_twice() {
        let (mut stream, mut reads) = (Stream::default(), Vec::from_iter(0..256u64));
        reads[100..110].rotate_left(1);
        reads[200..210].rotate_right(1);
        let mut under_way = crate::scans::UnderWay::default();
        let pieces = reads.into_iter().map(|read| read * 128 * KIB..(read + 1) * 128 * KIB);
        let pieces = pieces.flat_map(|read| stream.advance(&read, 32 * MIB, WIDEST_WINDOW));
        let fresh = pieces.flat_map(|piece| under_way.begin(spritefs_common::FileId(2), piece));
        assert_eq!(fresh.map(|piece| piece.end - piece.start).sum::<u64>(), 32 * MIB - STRIDE);
    }

    #[test]
    fn only_a_long_sequential_writer_is_written_behind() {
        let (mut stream, mut scattered) = (Stream::default(), Stream::default());
        let runs = Vec::from_iter((0..81).filter_map(|write| stream.note_write(write * MIB..(write + 1) * MIB)));
        assert_eq!(runs, [0..64 * MIB, 0..72 * MIB, 0..80 * MIB]);
        assert!((0..500).map(|write| write * 2 * MIB).all(|start| scattered.note_write(start..start + MIB).is_none()));
    }

    #[test]
    fn scattered_reads_ask_for_nothing() {
        assert_eq!(asked((0..512).map(|read| read * 37 % 512 * 128 * KIB), 4 * KIB), []);
        assert_eq!(asked((0..512).map(|read| read * 128 * KIB), 4 * KIB), []);
    }
}
