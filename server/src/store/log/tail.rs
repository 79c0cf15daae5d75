//! The end of the log: the records of the segments that are not yet wholly on disk.
//!
//! A transaction only gives its records their positions, in a [`Batch`]. Copying their bytes and computing their
//! checksums is left to whoever writes them out, so that it happens outside the store's lock. A full segment is
//! encoded once, before its writer waits for its turn at the device.
//!
//! Only the last segment is open, an open segment always has room for its summary, and no record spans two segments.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use spritefs_common::FileId;

use super::record::{self, DATA_PREFIX, FORMAT_VERSION, HEADER, Kind, Layout, MAX_DATA, Position, SUMMARY};

const SEGMENT_MAGIC: &[u8; 8] = b"SPRTSEGM";
/// A segment with less room than this for a body is closed, since the header would outweigh what fits.
const MIN_BODY: usize = 64;

/// A record that has its position, but is not encoded yet.
#[derive(Clone)]
struct Pending {
    position: Position,
    kind: Kind,
    /// The file and offset of a data record.
    prefix: Option<(FileId, u64)>,
    body: Bytes,
}

impl Pending {
    fn end(&self) -> Position {
        self.position + (HEADER + self.prefix.map_or(0, |_| DATA_PREFIX) + self.body.len()) as u64
    }
}

/// Where the next record goes.
#[derive(Clone, Copy)]
struct WritePoint {
    segment: u64,
    offset: usize,
    /// How many records the segment has so far.
    records: u32,
}

/// Records that follow the tail's last. Dropping the batch leaves the log as it was.
pub struct Batch {
    layout: Layout,
    next: WritePoint,
    records: Vec<Pending>,
}

impl Batch {
    pub fn end(&self) -> Position {
        self.layout.start_of(self.next.segment) + self.next.offset as u64
    }

    /// Adds as much of `contents` as fits one record. Returns the record's position and how much it took.
    pub fn add_data(&mut self, file: FileId, offset: u64, contents: &Bytes) -> (Position, usize) {
        let taken = contents.len().min(MAX_DATA).min(self.make_room() - DATA_PREFIX);
        (self.push(Kind::Data, Some((file, offset)), contents.slice(..taken)), taken)
    }

    pub fn add_commit(&mut self, mut changes: Bytes) {
        loop {
            let room = self.make_room();
            if changes.len() <= room {
                self.push(Kind::Commit, None, changes);
                return;
            }
            self.push(Kind::Changes, None, changes.split_to(room));
        }
    }

    /// Closes the open segment, if it holds anything.
    pub fn seal(&mut self) {
        if self.next.offset > 0 {
            self.push(Kind::Summary, None, Bytes::copy_from_slice(&self.next.records.to_le_bytes()));
            self.next = WritePoint { segment: self.next.segment + 1, offset: 0, records: 0 };
        }
    }

    /// Returns how long a body the open segment can take now.
    fn make_room(&mut self) -> usize {
        let (size, overhead) = (self.layout.segment_size as usize, HEADER + SUMMARY);
        if self.next.offset + overhead + MIN_BODY > size {
            self.seal();
        }
        if self.next.offset == 0 {
            let (store, number) = (self.layout.store.to_le_bytes(), self.next.segment.to_le_bytes());
            let head = [&SEGMENT_MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &store, &number].concat();
            self.push(Kind::Head, None, head.into());
        }
        size - self.next.offset - overhead
    }

    fn push(&mut self, kind: Kind, prefix: Option<(FileId, u64)>, body: Bytes) -> Position {
        let position = self.end();
        let record = Pending { position, kind, prefix, body };
        self.next.offset += (record.end() - position) as usize;
        self.next.records += 1;
        self.records.push(record);
        position
    }
}

/// Consecutive records of one segment.
struct Records {
    pending: Vec<Pending>,
    /// All of them, if they have been encoded in advance.
    encoded: OnceLock<Bytes>,
}

impl Records {
    fn shared(pending: Vec<Pending>) -> Arc<Records> {
        Arc::new(Records { pending, encoded: OnceLock::new() })
    }
}

/// A stretch of the log within one segment.
pub struct Piece {
    store: u64,
    records: Arc<Records>,
    pub range: Range<Position>,
    pub closes_segment: bool,
}

impl Piece {
    /// Encodes all the records that it was cut from, for the later pieces of the same full segment.
    pub fn encode_in_advance(&self) {
        self.records.encoded.get_or_init(|| encode(self.store, &self.records.pending));
    }

    /// The file and the bytes of each data record that it was cut from.
    pub fn data(&self) -> impl Iterator<Item = (FileId, Range<u64>)> {
        let with_bytes = |record: &Pending| record.prefix.map(|(file, at)| (file, at..at + record.body.len() as u64));
        self.records.pending.iter().filter_map(with_bytes)
    }

    /// Its bytes as they lie on disk.
    pub fn encode(&self) -> Bytes {
        let (records, bytes) = match self.records.encoded.get() {
            Some(all) => (&self.records.pending[..], all.clone()),
            None => {
                let records = overlapping(&self.records.pending, &self.range);
                (records, encode(self.store, records))
            }
        };
        let Some(first) = records.first() else { return Bytes::new() };
        bytes.slice((self.range.start - first.position) as usize..(self.range.end - first.position) as usize)
    }
}

fn encode(store: u64, records: &[Pending]) -> Bytes {
    let length = records.first().zip(records.last()).map_or(0, |(first, last)| last.end() - first.position);
    let mut bytes = Vec::with_capacity(length as usize);
    for Pending { position, kind, prefix, body } in records {
        let prefix = prefix.map(|(file, offset)| [file.0.to_le_bytes(), offset.to_le_bytes()]);
        let prefix = prefix.as_ref().map_or(&[][..], |prefix| prefix.as_flattened());
        record::append(&mut bytes, store, *position, *kind, &[prefix, body]);
    }
    bytes.into()
}

fn overlapping<'a>(records: &'a [Pending], range: &Range<Position>) -> &'a [Pending] {
    let records = &records[records.partition_point(|record| record.end() <= range.start)..];
    &records[..records.partition_point(|record| record.position < range.end)]
}

pub struct Tail {
    layout: Layout,
    /// The segments just before the open one.
    sealed: VecDeque<Arc<Records>>,
    open: Vec<Pending>,
    next: WritePoint,
}

impl Tail {
    pub fn starting_at(layout: Layout, segment: u64) -> Tail {
        Tail { layout, sealed: VecDeque::new(), open: Vec::new(), next: WritePoint { segment, offset: 0, records: 0 } }
    }

    pub fn end(&self) -> Position {
        self.open_start() + self.next.offset as u64
    }

    pub fn open_start(&self) -> Position {
        self.layout.start_of(self.next.segment)
    }

    /// Segments below this one are on disk only.
    pub fn first_segment(&self) -> u64 {
        self.next.segment - self.sealed.len() as u64
    }

    pub fn begin_batch(&self) -> Batch {
        Batch { layout: self.layout, next: self.next, records: Vec::new() }
    }

    /// No other batch may have been appended since this one began.
    pub fn append(&mut self, batch: Batch) {
        debug_assert!(batch.records.first().is_none_or(|first| first.position == self.end()));
        for record in batch.records {
            let closes_segment = record.kind.closes_segment();
            self.open.push(record);
            if closes_segment {
                self.sealed.push_back(Records::shared(std::mem::take(&mut self.open)));
            }
        }
        self.next = batch.next;
    }

    /// As much of `range` as the tail has.
    pub fn pieces(&self, range: Range<Position>) -> Vec<Piece> {
        let first = self.layout.segment_of(range.start).max(self.first_segment());
        let piece = |segment: u64| {
            let records = match self.sealed.get((segment - self.first_segment()) as usize) {
                Some(sealed) => sealed.clone(),
                None => Records::shared(overlapping(&self.open, &range).to_vec()),
            };
            let last = records.pending.last()?;
            let range = range.start.max(self.layout.start_of(segment))..range.end.min(last.end());
            let closes_segment = last.kind.closes_segment() && range.end == last.end();
            (!range.is_empty()).then(|| Piece { store: self.layout.store, records, range, closes_segment })
        };
        (first..=self.layout.segment_of(range.end).min(self.next.segment)).filter_map(piece).collect()
    }

    /// The contents of the data record at `position`, if the tail has it.
    pub fn contents_at(&self, position: Position) -> Option<Bytes> {
        let index = self.layout.segment_of(position).checked_sub(self.first_segment())?;
        let records = self.sealed.get(index as usize).map_or(&self.open, |sealed| &sealed.pending);
        let found = &records[records.binary_search_by_key(&position, |record| record.position).ok()?];
        found.prefix.map(|_| found.body.clone())
    }

    /// Takes out the segments that lie wholly before `on_disk`, for the caller to free after it has unlocked the tail.
    pub fn release(&mut self, on_disk: Position) -> impl Sized + use<> {
        let written = self.layout.segment_of(on_disk).saturating_sub(self.first_segment());
        Vec::from_iter(self.sealed.drain(..written as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYOUT: Layout = Layout { store: 7, segment_size: 1000 };

    /// One transaction that writes 1,500 bytes, and so fills a segment and begins the next.
    fn write(tail: &Tail) -> Batch {
        let (mut batch, contents) = (tail.begin_batch(), Bytes::from(vec![5; 1500]));
        let (_, taken) = batch.add_data(FileId(2), 0, &contents);
        batch.add_data(FileId(2), taken as u64, &contents.slice(taken..));
        batch.add_commit(Bytes::from_static(b"changes"));
        batch
    }

    #[test]
    fn a_batch_is_in_the_log_only_once_it_is_appended() {
        let mut tail = Tail::starting_at(LAYOUT, 3);
        drop(write(&tail));
        assert_eq!((tail.end(), tail.pieces(3000..5000).len()), (3000, 0));
        tail.append(write(&tail));
        let pieces = tail.pieces(3000..tail.end());
        let kinds = |piece: &Piece| {
            let (segment, bytes) = (LAYOUT.segment_of(piece.range.start), piece.encode());
            (Vec::from_iter(record::records(LAYOUT, segment, &bytes).map(|found| found.1.kind)), piece.closes_segment)
        };
        use Kind::*;
        let expected = [(vec![Head, Data, Summary], true), (vec![Head, Data, Commit], false)];
        assert_eq!(Vec::from_iter(pieces.iter().map(kinds)), expected);
        assert_eq!(tail.pieces(4010..4100)[0].encode(), pieces[1].encode()[10..100]);
    }

    #[test]
    fn contents_can_be_read_until_their_segment_is_released() {
        let mut tail = Tail::starting_at(LAYOUT, 0);
        tail.append(write(&tail));
        let lengths = |tail: &Tail| [0, 37, 1037, 9037].map(|at| tail.contents_at(at).map(|contents| contents.len()));
        assert_eq!(lengths(&tail), [None, Some(925), Some(575), None]);
        tail.release(1200);
        assert_eq!(lengths(&tail), [None, None, Some(575), None]);
    }
}
