//! Reading file contents: from the tail, the read cache, or segments, where records that lie together share one read.

use std::ops::Range;

use bytes::Bytes;
use spritefs_common::units::KIB;
use spritefs_common::{Error, FileId, Result};

use super::contents::Placed;
use super::disk::Object;
use super::record::{DATA_PREFIX, HEADER, Position, Record};
use super::{Observer, Store};

/// Reading past this much between two records costs less than a second read.
const WIDEST_GAP: u64 = 16 * KIB;
/// So much in one piece is part of a stream, which would only push everything else out of the cache.
const LONGEST_CACHED: u64 = 256 * KIB;

/// The bytes that a read returns, as they are filled in.
struct Wanted {
    file: FileId,
    offset: u64,
    bytes: Vec<u8>,
}

impl Wanted {
    fn fill(&mut self, placed: &Placed, bytes: &[u8]) {
        self.bytes[(placed.start - self.offset) as usize..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn record_of(placed: &Placed) -> Range<Position> {
    placed.extent.record..placed.extent.record.saturating_add(placed.record_size() as u64)
}

impl Store {
    /// Reads up to `length` bytes, if `allow` succeeds in the same view of the table.
    pub fn read(
        &self,
        observer: &Observer,
        file: FileId,
        offset: u64,
        length: u64,
        allow: impl FnOnce() -> Result<()>,
    ) -> Result<Bytes> {
        let current = self.readers.lock();
        let readers = current.clone();
        let _segments_stay = readers.read();
        drop(current);
        let (mut wanted, mut on_disk) = (Wanted { file, offset, bytes: Vec::new() }, Vec::new());
        self.view(observer, |view| {
            allow()?;
            let range = offset..offset + length.min(view.inode(file)?.attributes.size.saturating_sub(offset));
            wanted.bytes = vec![0; (range.end - range.start) as usize];
            for placed in view.extents(file, range.clone(), usize::MAX)? {
                let Some(placed) = placed.within(range.clone()) else { continue };
                let position = placed.extent.record.saturating_add((HEADER + DATA_PREFIX + placed.span().start) as u64);
                match view.core.tail.read(position, placed.span().len()) {
                    Some(bytes) => wanted.fill(&placed, bytes),
                    None => on_disk.push(placed),
                }
            }
            Ok(())
        })?;
        on_disk.retain(|placed| {
            let is_whole = |cached: &Bytes| cached.len() == placed.extent.record_length as usize;
            let cached = self.read_cache.get(placed.extent.record).filter(is_whole);
            cached.map(|cached| wanted.fill(placed, &cached[placed.span()])).is_none()
        });
        on_disk.sort_by_key(|placed| placed.extent.record);
        let lie_together = |one: &Placed, next: &Placed| {
            self.layout.segment_of(one.extent.record) == self.layout.segment_of(next.extent.record)
                && next.extent.record.saturating_sub(record_of(one).end) <= WIDEST_GAP
        };
        on_disk.chunk_by(lie_together).try_for_each(|stretch| self.read_stretch(stretch, &mut wanted))?;
        Ok(wanted.bytes.into())
    }

    /// `stretch` is in the order of the log, within one segment, and not empty.
    fn read_stretch(&self, stretch: &[Placed], wanted: &mut Wanted) -> Result<()> {
        let first = stretch[0].extent.record;
        let length = stretch.iter().map(|placed| record_of(placed).end - first).max().unwrap_or(0);
        let segment = self.layout.segment_of(first);
        let (object, start) = (Object::Segment(segment), self.layout.start_of(segment));
        let bytes = self.disk.read(object, first - start, length as usize)?.unwrap_or_default();
        for sharing in stretch.chunk_by(|one, next| one.extent.record == next.extent.record) {
            let position = sharing[0].extent.record;
            let rest = bytes.get((position - first) as usize..).unwrap_or_default();
            let record = Record::parse(self.layout.store, position, rest);
            let mut contents = &[][..];
            for placed in sharing {
                let Some(record) = record.filter(|record| placed.is_in(wanted.file, record)) else {
                    return Err(damaged(&self.disk.place(object), position - start, wanted.file, placed));
                };
                contents = &record.body[DATA_PREFIX..];
                wanted.fill(placed, &contents[placed.span()]);
            }
            if length <= LONGEST_CACHED {
                self.read_cache.insert(position, Bytes::copy_from_slice(contents));
            }
        }
        Ok(())
    }
}

fn damaged(place: &str, offset: u64, file: FileId, placed: &Placed) -> Error {
    let (start, end) = (placed.start, placed.end());
    Error::damaged(format!(
        "{place}: the record at byte {offset} is damaged or missing; it held bytes {start}..{end} of file {file}. \
         Overwrite or delete that file, or restore the segment from a backup"
    ))
}
