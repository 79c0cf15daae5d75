//! Makes the log durable, in the NVRAM buffer or on disk.
//!
//! Whoever holds the flusher syncs everything logged so far, for all who wait: that is the group commit.
//!
//! Invariants: `on_disk <= durable`; what lies between them is in the ring, and fits it; a segment is synced before
//! the next one is begun on disk.

use std::ops::Range;
use std::sync::atomic::Ordering;

use spritefs_common::Result;

use super::Store;
use super::buffer::{Buffer, Watermarks};
use super::disk::Object;
use super::record::Position;
use super::turns::Turn;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskCounts {
    pub full_segments: u64,
    pub partial_segments: u64,
    pub segment_bytes: u64,
    pub nvram_syncs: u64,
}

pub(super) struct Flusher {
    pub buffer: Buffer,
    pub on_disk: Position,
    pub counts: DiskCounts,
}

impl Store {
    /// How far the log would survive a power cut.
    pub fn durable(&self) -> Position {
        self.durable.load(Ordering::Acquire)
    }

    /// Returns once the log is durable up to `position`.
    pub fn sync(&self, position: Position) -> Result<()> {
        if self.durable() >= position {
            return Ok(());
        }
        let position = position.min(self.log_end());
        while let Some(mut flusher) = self.flusher.take_unless(|| self.durable() >= position) {
            self.stopping_on_error(|| self.flush(&mut flusher))?;
        }
        Ok(())
    }

    fn flush(&self, flusher: &mut Turn<Flusher>) -> Result<()> {
        let (open_start, end) = self.tail_bounds();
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

    /// Writes the full segments that wait in memory.
    pub(super) fn write_full_segments(&self) -> Result<()> {
        let end = self.tail_bounds().0;
        let are_written = || self.layout.start_of(self.core.lock().tail.first_segment()) >= end;
        while let Some(mut flusher) = self.flusher.take_unless(are_written) {
            self.stopping_on_error(|| self.write_to_disk(&mut flusher, end))?;
        }
        Ok(())
    }

    pub fn disk_counts(&self) -> DiskCounts {
        self.flusher.take().counts
    }

    fn tail_bounds(&self) -> (Position, Position) {
        let core = self.core.lock();
        (core.tail.open_start(), core.tail.end())
    }

    /// Stops after a segment if others are waiting: their replies may need no more, and let their clients send on.
    fn write_to_disk(&self, flusher: &mut Turn<Flusher>, mut end: Position) -> Result<()> {
        if end <= flusher.on_disk {
            return Ok(());
        }
        let pieces = self.core.lock().tail.pieces(flusher.on_disk..end);
        for piece in pieces {
            let segment = self.layout.segment_of(piece.position);
            let offset = piece.position - self.layout.start_of(segment);
            self.disk.write(Object::Segment(segment), offset, &piece.bytes)?;
            self.disk.sync(Object::Segment(segment))?;
            if offset == 0 && piece.closes_segment {
                flusher.counts.full_segments += 1;
            } else {
                flusher.counts.partial_segments += 1;
            }
            flusher.counts.segment_bytes += piece.bytes.len() as u64;
            if piece.closes_segment && flusher.is_awaited() {
                end = end.min(self.layout.start_of(segment + 1));
                break;
            }
        }
        flusher.on_disk = end;
        self.core.lock().tail.release(end);
        self.announce(flusher, end);
        Ok(())
    }

    fn write_to_buffer(&self, flusher: &mut Flusher, range: Range<Position>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let pieces = self.core.lock().tail.pieces(range.clone());
        pieces.iter().for_each(|piece| flusher.buffer.store(piece.position, &piece.bytes));
        flusher.buffer.sync()?;
        flusher.counts.nvram_syncs += 1;
        self.announce(flusher, range.end);
        Ok(())
    }

    fn announce(&self, flusher: &mut Flusher, durable: Position) {
        let durable = durable.max(self.durable());
        flusher.buffer.raise_watermarks(Watermarks { durable, on_disk: flusher.on_disk });
        self.durable.store(durable, Ordering::Release);
    }
}
