//! The log: its newest records in memory, and the writing that makes them durable in the NVRAM buffer or on disk.
//!
//! Appending waits for no device. One thread at a time is the flusher. It syncs everything that has been logged so far,
//! for all who wait, which is the group commit.
//!
//! The log is on disk up to one position, and durable up to the same or a later one. What lies between them is in the
//! buffer, and fits it. A segment is synced before the next one is begun on disk.

pub(super) mod buffer;
mod group_lock;
pub(super) mod record;
mod tail;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use spritefs_common::Result;
pub(super) use tail::Batch;

use self::buffer::{Buffer, Owner, Watermarks};
use self::group_lock::{GroupGuard, GroupLock};
use self::record::{Layout, Position};
use self::tail::{Piece, Tail};
use super::disk::{Disk, Object};
use super::health::Health;
use super::streams;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounts {
    pub full_segments: u64,
    pub partial_segments: u64,
    pub segment_bytes: u64,
    pub nvram_syncs: u64,
}

struct Flusher {
    buffer: Buffer,
    on_disk: Position,
}

pub struct Log {
    layout: Layout,
    disk: Arc<dyn Disk>,
    health: Arc<Health>,
    /// The only lock here that is held across writes to a device. It is taken before the others.
    flusher: GroupLock<Flusher>,
    tail: Mutex<Tail>,
    counts: Mutex<DiskCounts>,
    durable: AtomicU64,
}

impl Log {
    pub(super) fn new(layout: Layout, segment: u64, disk: Arc<dyn Disk>, buffer: Buffer, health: Arc<Health>) -> Log {
        let start = layout.start_of(segment);
        Log {
            layout,
            disk,
            health,
            flusher: GroupLock::new(Flusher { buffer, on_disk: start }),
            tail: Mutex::new(Tail::starting_at(layout, segment)),
            counts: Mutex::default(),
            durable: AtomicU64::new(start),
        }
    }

    pub fn end(&self) -> Position {
        self.tail.lock().end()
    }

    /// How far the log would survive a power cut.
    pub fn durable(&self) -> Position {
        self.durable.load(Ordering::Acquire)
    }

    pub fn counts(&self) -> DiskCounts {
        *self.counts.lock()
    }

    /// Returns once the log is durable up to `position`, which may lie past its end.
    pub fn sync(&self, position: Position) -> Result<()> {
        if self.durable() >= position {
            return Ok(());
        }
        let position = position.min(self.end());
        self.encode_full_segments(self.durable()..position);
        while let Some(mut flusher) = self.flusher.lock_unless(|| self.durable() >= position) {
            self.health.guard(|| self.flush(&mut flusher))?;
        }
        Ok(())
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout
    }

    /// Only the holder of the store's lock may begin a batch and append it, so that nothing comes between.
    pub(super) fn begin_batch(&self) -> Batch {
        self.tail.lock().begin_batch()
    }

    pub(super) fn append(&self, batch: Batch) {
        self.tail.lock().append(batch);
    }

    /// The full segments that wait in memory.
    pub(super) fn unwritten_segments(&self) -> Range<u64> {
        let tail = self.tail.lock();
        tail.first_segment()..self.layout.segment_of(tail.open_start())
    }

    pub(super) fn write_full_segments(&self) -> Result<()> {
        let Range { start, end } = self.unwritten_segments();
        self.encode_full_segments(self.layout.start_of(start)..self.layout.start_of(end));
        while let Some(mut flusher) = self.flusher.lock_unless(|| self.unwritten_segments().start >= end) {
            self.health.guard(|| self.write_to_disk(&mut flusher, self.layout.start_of(end)))?;
        }
        Ok(())
    }

    /// The contents of the data record at `position`, if that is still in memory.
    pub(super) fn contents_at(&self, position: Position) -> Option<Bytes> {
        self.tail.lock().contents_at(position)
    }

    /// The bytes of `range`, which lies within one segment, if they are still in memory.
    pub(super) fn bytes_in(&self, range: Range<Position>) -> Option<Bytes> {
        let piece = self.tail.lock().pieces(range.clone()).pop().filter(|piece| piece.range == range);
        piece.map(|piece| piece.encode())
    }

    /// Erases the buffer, and makes it `size` bytes that continue the log from `position`.
    pub(super) fn format_buffer(&self, owner: Owner, size: u64, position: Position) -> Result<()> {
        self.flusher.lock().buffer.format(owner, size, position)
    }

    #[cfg(test)]
    pub(super) fn buffer_image(&self) -> Vec<u8> {
        self.flusher.lock().buffer.image()
    }

    /// Does the copying and the checksums before the flusher's lock is taken, while the device may be busy.
    fn encode_full_segments(&self, range: Range<Position>) {
        let pieces = {
            let tail = self.tail.lock();
            tail.pieces(range.start..range.end.min(tail.open_start()).max(range.start))
        };
        pieces.iter().for_each(Piece::encode_in_advance);
    }

    fn flush(&self, flusher: &mut GroupGuard<Flusher>) -> Result<()> {
        let (open_start, end) = {
            let tail = self.tail.lock();
            (tail.open_start(), tail.end())
        };
        let room = flusher.buffer.size();
        let fills_a_segment = open_start >= self.durable() + self.layout.segment_size;
        if (fills_a_segment || end - flusher.on_disk > room) && flusher.on_disk < open_start {
            self.write_to_disk(flusher, open_start)?;
            if flusher.on_disk < open_start || flusher.is_awaited() {
                return Ok(());
            }
        }
        if end - flusher.on_disk > room {
            self.write_to_disk(flusher, end)
        } else {
            self.write_to_buffer(flusher, self.durable()..end)
        }
    }

    /// Stops after a segment if others are waiting: their replies may need no more, and let their clients send on.
    fn write_to_disk(&self, flusher: &mut GroupGuard<Flusher>, mut end: Position) -> Result<()> {
        if end <= flusher.on_disk {
            return Ok(());
        }
        let pieces = self.tail.lock().pieces(flusher.on_disk..end);
        for piece in pieces {
            let (segment, bytes) = (self.layout.segment_of(piece.range.start), piece.encode());
            let offset = piece.range.start - self.layout.start_of(segment);
            self.disk.write(Object::Segment(segment), offset, &bytes)?;
            self.disk.sync(Object::Segment(segment))?;
            if piece.closes_segment && streams::is_streamed(piece.data()) {
                self.disk.drop_cached(Object::Segment(segment));
            }
            let counts = &mut *self.counts.lock();
            match offset == 0 && piece.closes_segment {
                true => counts.full_segments += 1,
                false => counts.partial_segments += 1,
            }
            counts.segment_bytes += bytes.len() as u64;
            if piece.closes_segment && flusher.is_awaited() {
                end = end.min(self.layout.start_of(segment + 1));
                break;
            }
        }
        flusher.on_disk = end;
        let _released = self.tail.lock().release(end);
        self.announce(flusher, end);
        Ok(())
    }

    fn write_to_buffer(&self, flusher: &mut Flusher, range: Range<Position>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let pieces = self.tail.lock().pieces(range.clone());
        pieces.iter().for_each(|piece| flusher.buffer.store(piece.range.start, &piece.encode()));
        flusher.buffer.sync()?;
        self.counts.lock().nvram_syncs += 1;
        self.announce(flusher, range.end);
        Ok(())
    }

    fn announce(&self, flusher: &mut Flusher, durable: Position) {
        let durable = durable.max(self.durable());
        flusher.buffer.raise_watermarks(Watermarks { durable, on_disk: flusher.on_disk });
        self.durable.store(durable, Ordering::Release);
    }
}
