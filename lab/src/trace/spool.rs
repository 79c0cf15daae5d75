//! The spool sorts a trace's events by time, and keeps them in a temporary file. Memory holds only one batch, so a
//! trace of any length can be sorted, and every run can read it again.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use spritefs_common::{Error, Result};

use super::event::{Event, Slot};

/// The size of one batch of events, as they would be stored. In memory they take about four times as much.
const BATCH_BYTES: usize = 4 << 20;

pub fn scratch_failed(cause: impl std::fmt::Display) -> Error {
    let folder = std::env::temp_dir();
    Error::io(
        format_args!("use temporary space in {} (TMPDIR moves it)", folder.display()),
        io::Error::other(cause.to_string()),
    )
}

/// Sorted stretches of events, one after another in a file.
struct Runs {
    out: BufWriter<File>,
    runs: Vec<Range<u64>>,
    last: Option<Slot>,
}

impl Runs {
    fn new() -> Result<Runs> {
        Ok(Runs { out: BufWriter::new(tempfile::tempfile().map_err(scratch_failed)?), runs: Vec::new(), last: None })
    }

    fn push(&mut self, slot: Slot, encoded: &[u8]) -> Result<()> {
        self.out.write_all(&(encoded.len() as u32).to_le_bytes()).map_err(scratch_failed)?;
        self.out.write_all(encoded).map_err(scratch_failed)?;
        let start = self.runs.last().map_or(0, |run| run.end);
        let end = start + 4 + encoded.len() as u64;
        match self.runs.last_mut() {
            Some(run) if self.last <= Some(slot) => run.end = end,
            _ => self.runs.push(start..end),
        }
        self.last = Some(slot);
        Ok(())
    }

    fn finish(self) -> Result<(File, Vec<Range<u64>>)> {
        Ok((self.out.into_inner().map_err(scratch_failed)?, self.runs))
    }
}

pub struct Sorter {
    batch: Vec<(Slot, Range<usize>)>,
    encoded: Vec<u8>,
    runs: Runs,
}

impl Sorter {
    pub fn new() -> Result<Sorter> {
        Ok(Sorter { batch: Vec::new(), encoded: Vec::new(), runs: Runs::new()? })
    }

    pub fn push(&mut self, event: &Event) -> Result<()> {
        let start = self.encoded.len();
        postcard::to_io(event, &mut self.encoded).map_err(scratch_failed)?;
        self.batch.push((event.slot, start..self.encoded.len()));
        if self.encoded.len() >= BATCH_BYTES { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        self.batch.sort_unstable_by_key(|(slot, _)| *slot);
        self.batch.drain(..).try_for_each(|(slot, bytes)| self.runs.push(slot, &self.encoded[bytes]))?;
        self.encoded.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Spool> {
        self.spill()?;
        let (mut file, mut runs) = self.runs.finish()?;
        if runs.len() > 1 {
            (file, runs) = merge(&file, runs)?.finish()?;
        }
        Ok(Spool { file, length: runs.last().map_or(0, |run| run.end) })
    }
}

fn merge(file: &File, runs: Vec<Range<u64>>) -> Result<Runs> {
    let mut readers: Vec<Events> = runs.into_iter().map(|run| Events::new(file, run)).collect();
    let (mut heads, mut merged) = (BinaryHeap::new(), Runs::new()?);
    for (index, reader) in readers.iter_mut().enumerate() {
        heads.extend(reader.next().transpose()?.map(|event| Reverse((event.slot, index))));
    }
    while let Some(Reverse((slot, index))) = heads.pop() {
        merged.push(slot, &readers[index].encoded)?;
        heads.extend(readers[index].next().transpose()?.map(|event| Reverse((event.slot, index))));
    }
    Ok(merged)
}

pub struct Spool {
    file: File,
    length: u64,
}

impl Spool {
    pub fn events(&self) -> Events<'_> {
        Events::new(&self.file, 0..self.length)
    }
}

/// A part of a file, read without moving the file's own offset, so that readers do not disturb each other.
pub struct Stretch<'a> {
    pub file: &'a File,
    pub range: Range<u64>,
}

impl Read for Stretch<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (buffer.len() as u64).min(self.range.end - self.range.start) as usize;
        let read = self.file.read_at(&mut buffer[..wanted], self.range.start)?;
        self.range.start += read as u64;
        Ok(read)
    }
}

pub struct Events<'a> {
    reader: BufReader<Stretch<'a>>,
    /// The last event read.
    encoded: Vec<u8>,
}

impl<'a> Events<'a> {
    fn new(file: &'a File, range: Range<u64>) -> Events<'a> {
        Events { reader: BufReader::new(Stretch { file, range }), encoded: Vec::new() }
    }

    fn read(&mut self) -> Result<Event> {
        let mut length = [0; 4];
        self.reader.read_exact(&mut length).map_err(scratch_failed)?;
        self.encoded.resize(u32::from_le_bytes(length) as usize, 0);
        self.reader.read_exact(&mut self.encoded).map_err(scratch_failed)?;
        postcard::from_bytes(&self.encoded).map_err(scratch_failed)
    }
}

impl Iterator for Events<'_> {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        (!self.reader.buffer().is_empty() || !self.reader.get_ref().range.is_empty()).then(|| self.read())
    }
}

#[cfg(test)]
mod tests {
    use spritefs_common::Time;

    use super::*;
    use crate::trace::{Action, Op};

    #[test]
    fn sorts_more_than_one_batch_and_keeps_ties_in_order() {
        let (mut sorter, mut random) = (Sorter::new().unwrap(), fastrand::Rng::with_seed(1));
        let action = Action {
            client: 0,
            pid: "1".into(),
            handle: String::new(),
            path: "/x".repeat(1000),
            op: Op::Stat,
            is_copy: false,
        };
        let mut slots: Vec<Slot> =
            (0..7000).map(|order| Slot { time: Time(random.i64(-50..50)), order, input: 0, line: 0 }).collect();
        slots.iter().for_each(|slot| sorter.push(&Event { slot: *slot, action: action.clone() }).unwrap());
        assert!(sorter.runs.runs.len() >= 3);
        slots.sort_by_key(|slot| slot.time);
        assert_eq!(sorter.finish().unwrap().events().map(|event| event.unwrap().slot).collect::<Vec<_>>(), slots);
    }
}
