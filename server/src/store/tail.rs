//! The end of the log: the segments that are not yet wholly on disk.
//!
//! Invariants: only the last segment is open; an open segment always has room for its summary; no record spans two
//! segments.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use spritefs_common::FileId;

use super::FORMAT_VERSION;
use super::record::{self, DATA_PREFIX, HEADER, Kind, Layout, MAX_DATA, Position, SUMMARY};

const SEGMENT_MAGIC: &[u8; 8] = b"SPRTSEGM";
/// A segment with less room than this for a body is closed, since the header would outweigh what fits.
const LEAST_BODY: usize = 64;

pub struct Tail {
    layout: Layout,
    /// The segments just before the open one.
    sealed: VecDeque<Bytes>,
    open_number: u64,
    open: Vec<u8>,
    open_records: u32,
}

/// A stretch of the log within one segment.
pub struct Piece {
    pub position: Position,
    pub bytes: Bytes,
    pub closes_segment: bool,
}

impl Tail {
    pub fn starting_at(layout: Layout, segment: u64) -> Tail {
        Tail { layout, sealed: VecDeque::new(), open_number: segment, open: Vec::new(), open_records: 0 }
    }

    pub fn end(&self) -> Position {
        self.open_start() + self.open.len() as u64
    }

    pub fn open_start(&self) -> Position {
        self.layout.start_of(self.open_number)
    }

    /// Segments below this one are on disk only.
    pub fn first_segment(&self) -> u64 {
        self.open_number - self.sealed.len() as u64
    }

    /// Logs as much of `contents` as fits one record. Returns the record's position and how much it took.
    pub fn append_data(&mut self, file: FileId, offset: u64, contents: &[u8]) -> (Position, usize) {
        let taken = contents.len().min(MAX_DATA).min(self.make_room() - DATA_PREFIX);
        (self.push(Kind::Data, &[&file.0.to_le_bytes(), &offset.to_le_bytes(), &contents[..taken]]), taken)
    }

    pub fn append_commit(&mut self, mut changes: &[u8]) {
        loop {
            let room = self.make_room();
            if changes.len() <= room {
                self.push(Kind::Commit, &[changes]);
                return;
            }
            self.push(Kind::Changes, &[&changes[..room]]);
            changes = &changes[room..];
        }
    }

    /// Closes the open segment, if it holds anything.
    pub fn seal(&mut self) {
        if !self.open.is_empty() {
            self.push(Kind::Summary, &[&self.open_records.to_le_bytes()]);
            self.sealed.push_back(std::mem::take(&mut self.open).into());
            self.open_number += 1;
            self.open_records = 0;
        }
    }

    /// The log within `range`, which must not start before [`Tail::first_segment`].
    pub fn pieces(&self, range: Range<Position>) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for segment in self.layout.segment_of(range.start)..=self.layout.segment_of(range.end) {
            let start = self.layout.start_of(segment);
            let sealed = self.sealed.get((segment - self.first_segment()) as usize);
            let length = sealed.map_or(self.open.len(), Bytes::len);
            let within = range.start.saturating_sub(start) as usize..length.min((range.end - start) as usize);
            if !within.is_empty() {
                let closes_segment = sealed.is_some() && within.end == length;
                let position = start + within.start as u64;
                let bytes = match sealed {
                    Some(bytes) => bytes.slice(within),
                    None => Bytes::copy_from_slice(&self.open[within]),
                };
                pieces.push(Piece { position, bytes, closes_segment });
            }
        }
        pieces
    }

    /// `None` if those bytes are not in the tail.
    pub fn read(&self, position: Position, length: usize) -> Option<&[u8]> {
        let segment = self.layout.segment_of(position);
        let index = segment.checked_sub(self.first_segment()).filter(|_| segment <= self.open_number)?;
        let bytes = self.sealed.get(index as usize).map_or(&self.open[..], |sealed| &sealed[..]);
        bytes.get((position - self.layout.start_of(segment)) as usize..)?.get(..length)
    }

    /// Lets go of the segments that lie wholly before `on_disk`.
    pub fn release(&mut self, on_disk: Position) {
        let written = self.layout.segment_of(on_disk).saturating_sub(self.first_segment());
        self.sealed.drain(..written as usize);
    }

    /// Returns how long a body the open segment can take now.
    fn make_room(&mut self) -> usize {
        let overhead = HEADER + SUMMARY;
        if self.open.len() + overhead + LEAST_BODY > self.layout.segment_size as usize {
            self.seal();
        }
        if self.open.is_empty() {
            self.open.reserve_exact(self.layout.segment_size as usize);
            let (store, number) = (self.layout.store.to_le_bytes(), self.open_number.to_le_bytes());
            self.push(Kind::Head, &[SEGMENT_MAGIC, &FORMAT_VERSION.to_le_bytes(), &store, &number]);
        }
        self.layout.segment_size as usize - self.open.len() - overhead
    }

    fn push(&mut self, kind: Kind, body: &[&[u8]]) -> Position {
        let position = self.end();
        record::append(&mut self.open, self.layout.store, position, kind, body);
        self.open_records += 1;
        position
    }
}
