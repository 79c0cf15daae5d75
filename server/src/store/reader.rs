//! Reading file contents, outside the store's lock.
//!
//! A read first takes a [`FileView`], which fixes what it will return. It then finds each extent in the log's tail, in
//! the read cache, or on disk, where records that lie together share one read.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use spritefs_common::units::KIB;
use spritefs_common::{Error, FileId, Result};

use super::disk::{Disk, Object};
use super::extent::Placed;
use super::log::Log;
use super::log::record::{DATA_PREFIX, Layout, Position, Record};
use super::read_cache::ReadCache;
use super::streams::StreamReads;
use super::transaction::FileView;

/// Reading past this much between two records costs less than a second read.
const WIDEST_GAP: u64 = 16 * KIB;
/// So much in one piece is part of a stream, which would only push everything else out of the cache.
const LONGEST_CACHED: u64 = 256 * KIB;

/// The bytes that a read returns, as they are filled in.
struct Wanted {
    file: FileId,
    offset: u64,
    /// It is not cached anywhere on the way.
    is_direct: bool,
    bytes: Vec<u8>,
}

impl Wanted {
    fn fill(&mut self, placed: &Placed, bytes: &[u8]) {
        let start = (placed.start - self.offset) as usize;
        if start < self.bytes.len() {
            self.bytes[start..][..bytes.len()].copy_from_slice(bytes);
        } else {
            self.bytes.resize(start, 0);
            self.bytes.extend_from_slice(bytes);
        }
    }
}

fn record_of(placed: &Placed) -> Range<Position> {
    placed.extent.record..placed.extent.record.saturating_add(placed.record_size() as u64)
}

pub struct Reader {
    layout: Layout,
    disk: Arc<dyn Disk>,
    cache: ReadCache,
    streams: StreamReads,
}

impl Reader {
    pub fn new(layout: Layout, disk: Arc<dyn Disk>, cache_bytes: u64) -> Reader {
        Reader { layout, disk, cache: ReadCache::new(cache_bytes), streams: StreamReads::default() }
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        self.cache.hits_and_misses()
    }

    pub fn read(&self, log: &Log, view: &FileView) -> Result<Bytes> {
        let (range, mut on_disk) = (view.range(), Vec::new());
        let (file, length) = (view.file(), (range.end - range.start) as usize);
        let is_direct = self.streams.is_first_pass(file, &range);
        let mut wanted = Wanted { file, offset: range.start, is_direct, bytes: Vec::with_capacity(length) };
        for placed in view.extents() {
            let in_memory = log.contents_at(placed.extent.record).or_else(|| self.cache.get(placed.extent.record));
            match in_memory.filter(|contents| contents.len() == placed.extent.record_length as usize) {
                Some(contents) => wanted.fill(&placed, &contents[placed.span()]),
                None => on_disk.push(placed),
            }
        }
        on_disk.sort_by_key(|placed| placed.extent.record);
        let lie_together = |one: &Placed, next: &Placed| {
            self.layout.segment_of(one.extent.record) == self.layout.segment_of(next.extent.record)
                && next.extent.record.saturating_sub(record_of(one).end) <= WIDEST_GAP
        };
        on_disk.chunk_by(lie_together).try_for_each(|stretch| self.read_stretch(stretch, &mut wanted))?;
        wanted.bytes.resize(length, 0);
        Ok(wanted.bytes.into())
    }

    /// `stretch` is in the order of the log, within one segment, and not empty.
    fn read_stretch(&self, stretch: &[Placed], wanted: &mut Wanted) -> Result<()> {
        let first = stretch[0].extent.record;
        let length = stretch.iter().map(|placed| record_of(placed).end - first).max().unwrap_or(0);
        let segment = self.layout.segment_of(first);
        let (object, start) = (Object::Segment(segment), self.layout.start_of(segment));
        let bytes = match wanted.is_direct {
            true => self.disk.read_once(object, first - start, length as usize)?,
            false => self.disk.read(object, first - start, length as usize)?.map(Bytes::from),
        };
        let bytes = bytes.unwrap_or_default();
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
            if length <= LONGEST_CACHED && !wanted.is_direct {
                self.cache.insert(position, Bytes::copy_from_slice(contents));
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
