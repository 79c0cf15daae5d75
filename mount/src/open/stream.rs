//! Recognizing a sequential reader, and deciding what to fetch ahead of it. This module does no I/O.

use std::ops::Range;

use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::units::{KIB, MIB};
use tokio::sync::watch;

/// Fills a gigabit link with a round trip of 60 ms.
pub const WIDEST_WINDOW: u64 = 8 * MIB;
/// A reader that has come this far in a row is taken to go on. The kernel's reads may overtake each other by as much.
pub const STRIDE: u64 = 256 * KIB;

#[derive(Default)]
pub struct Stream {
    run: Range<u64>,
    asked_until: u64,
    /// Each sender is dropped when its bytes have come.
    under_way: Vec<(Range<u64>, watch::Receiver<()>)>,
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
            pieces.extend(self.not_under_way(self.asked_until..size.min(self.asked_until + piece)));
            self.asked_until += piece;
        }
        pieces
    }

    /// Notes a piece that is being fetched. Dropping the result says that it has come.
    pub fn begin(&mut self, piece: Range<u64>) -> watch::Sender<()> {
        let (arrived, arrival) = watch::channel(());
        self.under_way.push((piece, arrival));
        arrived
    }

    pub fn forget_arrived(&mut self) {
        self.under_way.retain(|(_, arrival)| arrival.has_changed().is_ok());
    }

    /// The pieces under way that overlap these bytes. Each closes when it has come.
    pub fn arrivals(&self, bytes: &Range<u64>) -> Vec<watch::Receiver<()>> {
        let overlapping = self.under_way.iter().filter(|(piece, _)| piece.start < bytes.end && bytes.start < piece.end);
        overlapping.map(|(_, arrival)| arrival.clone()).collect()
    }

    /// A run that has started over comes to bytes that the last one asked for.
    fn not_under_way(&self, piece: Range<u64>) -> Vec<Range<u64>> {
        self.under_way.iter().fold(vec![piece], |parts, (taken, _)| {
            let around =
                |part: Range<u64>| [part.start..part.end.min(taken.start), part.start.max(taken.end)..part.end];
            parts.into_iter().flat_map(around).filter(|part| !part.is_empty()).collect()
        })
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
        for start in reads.into_iter().map(|read| read * 128 * KIB) {
            let pieces = stream.advance(&(start..start + 128 * KIB), 32 * MIB, WIDEST_WINDOW);
            stream.under_way.extend(pieces.into_iter().map(|piece| (piece, watch::channel(()).1)));
        }
        assert_eq!(stream.under_way.iter().map(|(piece, _)| piece.end - piece.start).sum::<u64>(), 32 * MIB - STRIDE);
    }

    #[test]
    fn scattered_reads_ask_for_nothing() {
        assert_eq!(asked((0..512).map(|read| read * 37 % 512 * 128 * KIB), 4 * KIB), []);
        assert_eq!(asked((0..512).map(|read| read * 128 * KIB), 4 * KIB), []);
    }
}
