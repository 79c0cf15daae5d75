//! This module sums traffic by path, exactly and in bounded memory, however many paths there are. Sums that do not fit
//! go to a temporary file as a sorted run, and the runs are merged at the end.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::ops::Range;

use spritefs_client::Flows;
use spritefs_common::Result;
use spritefs_common::limits::MAX_PATH;

use crate::trace::spool::{Stretch, scratch_failed};

const MAX_BYTES: usize = 2 << 20;
/// What a sum takes in memory besides its path, in a tree whose nodes are two thirds full.
const SUM_BYTES: usize = 220;
/// The size of each run's read buffer during the merge.
const READ_BYTES: usize = 1 << 10;

#[derive(Default)]
pub struct Tallies {
    sums: BTreeMap<String, Flows>,
    bytes: usize,
    file: Option<File>,
    /// Each with its number of sums.
    runs: Vec<(Range<u64>, usize)>,
    longest_path: usize,
}

impl Tallies {
    pub fn add(&mut self, path: &str, flows: Flows) -> Result<()> {
        if let Some(sum) = self.sums.get_mut(path) {
            *sum += flows;
            return Ok(());
        }
        self.sums.insert(path.into(), flows);
        (self.bytes, self.longest_path) = (self.bytes + SUM_BYTES + path.len(), self.longest_path.max(path.len()));
        if self.bytes > MAX_BYTES { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok).map_err(scratch_failed)?;
        let (mut out, count) = (BufWriter::new(&*self.file.insert(file)), self.sums.len());
        for sum in std::mem::take(&mut self.sums) {
            postcard::to_io(&sum, &mut out).map_err(scratch_failed)?;
        }
        let end = out.flush().and_then(|()| out.stream_position()).map_err(scratch_failed)?;
        self.runs.push((self.runs.last().map_or(0, |(run, _)| run.end)..end, count));
        self.bytes = 0;
        Ok(())
    }

    /// Visits each path once, in order, with its sum.
    pub fn for_each(mut self, mut visit: impl FnMut(String, Flows) -> Result<()>) -> Result<()> {
        if self.file.is_some() {
            self.spill()?;
        }
        let Some(file) = &self.file else { return self.sums.into_iter().try_for_each(|(path, sum)| visit(path, sum)) };
        let open = |(range, count)| (BufReader::with_capacity(READ_BYTES, Stretch { file, range }), count);
        let (mut runs, mut scratch) =
            (Vec::from_iter(self.runs.into_iter().map(open)), vec![0; self.longest_path.max(MAX_PATH)]);
        let (mut heads, mut unread) = (BinaryHeap::new(), Vec::from_iter(0..runs.len()));
        loop {
            for run in unread.drain(..) {
                if let (reader, left @ 1..) = &mut runs[run] {
                    *left -= 1;
                    let read = postcard::from_io::<(String, Flows), _>((reader, &mut scratch));
                    heads.push(Reverse((read.map_err(scratch_failed)?.0, run)));
                }
            }
            let Some(Reverse(((path, mut sum), run))) = heads.pop() else { return Ok(()) };
            unread.push(run);
            while let Some(Reverse(((_, flows), run))) = heads.peek().filter(|Reverse(((next, _), _))| *next == path) {
                sum += *flows;
                unread.push(*run);
                heads.pop();
            }
            visit(path, sum)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_exact_beyond_the_bound_on_memory() {
        let (mut tallies, mut expected) = (Tallies::default(), BTreeMap::<String, Flows>::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..60_000 {
            let (path, flows) =
                (format!("/{}", random.u32(..30_000)), Flows { round_trips: random.u64(..9), ..Flows::default() });
            tallies.add(&path, flows).unwrap();
            *expected.entry(path).or_default() += flows;
            assert!(tallies.sums.len() * SUM_BYTES <= MAX_BYTES);
        }
        assert!(tallies.runs.len() >= 3);
        let mut visited = Vec::new();
        let keep = |path, flows| {
            visited.push((path, flows));
            Ok(())
        };
        tallies.for_each(keep).unwrap();
        assert_eq!(visited, Vec::from_iter(expected));
    }
}
