//! File contents: extents that point into the log.
//!
//! Invariants: a file's extents do not overlap; a segment's usage is the summed cost of the extents that point into
//! it; no extent lies past its file's size, unless a trim is pending, and that ends before the next transaction.

use std::ops::Range;

use spritefs_common::{FileId, Result};

use super::Transaction;
use super::record::{DATA_PREFIX, HEADER, MAX_DATA, Record};
use super::schema::{Extent, Keys, Tag, malformed, split_key};

/// Extents removed in one transaction. Deleting a huge file takes many, so that none outgrows the reserve.
const TRIM_STEP: usize = 256;
/// At most what a changed extent takes in its commit and in the next run.
const EXTENT_CHANGE_BYTES: u64 = 128;

/// An extent, and where it lies in its file.
#[derive(Clone, Copy)]
pub struct Placed {
    pub start: u64,
    pub extent: Extent,
}

impl Placed {
    pub fn from_pair(key: &[u8], extent: Extent) -> Result<Placed> {
        let end = split_key(key)?.1.try_into().map(u64::from_be_bytes).map_err(|_| malformed(key))?;
        let fits = extent.skip.checked_add(extent.length).is_some_and(|used| used <= extent.record_length);
        let start = end.checked_sub(extent.length.into()).filter(|_| fits && extent.record_length as usize <= MAX_DATA);
        Ok(Placed { start: start.ok_or_else(|| malformed(key))?, extent })
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.extent.length)
    }

    /// The part that lies within `range`, if any.
    pub fn within(&self, range: Range<u64>) -> Option<Placed> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| {
            let skip = self.extent.skip + (start - self.start) as u32;
            Placed { start, extent: Extent { length: (end - start) as u32, skip, ..self.extent } }
        })
    }

    /// Where its bytes are in the contents of its record.
    pub fn span(&self) -> Range<usize> {
        self.extent.skip as usize..(self.extent.skip + self.extent.length) as usize
    }
}

fn extent_key(file: FileId, end: u64) -> Vec<u8> {
    Tag::Extent.key_with(file.0, &end.to_be_bytes())
}

fn extents_past(file: FileId, offset: u64) -> Keys {
    Tag::Extent.under(file.0).after(&extent_key(file, offset))
}

impl Transaction<'_> {
    /// The first `most` extents that overlap `range`.
    pub fn extents(&self, file: FileId, range: Range<u64>, most: usize) -> Result<Vec<Placed>> {
        let (mut keys, mut found) = (extents_past(file, range.start), Vec::<Placed>::new());
        while found.len() < most && found.last().is_none_or(|last| last.end() < range.end) {
            match self.next(&mut keys)?.map(|(key, extent)| Placed::from_pair(&key, extent)).transpose()? {
                Some(placed) if placed.start < range.end => found.push(placed),
                _ => break,
            }
        }
        Ok(found)
    }

    /// The caller keeps the file's size.
    pub fn write(&mut self, file: FileId, offset: u64, contents: &[u8]) -> Result<()> {
        self.core.check_room(contents.len() as u64 + self.change_count() * EXTENT_CHANGE_BYTES)?;
        self.place(file, offset, contents)
    }

    /// As [`Transaction::write`], but it may use the reserve.
    pub(super) fn place(&mut self, file: FileId, mut offset: u64, mut contents: &[u8]) -> Result<()> {
        self.core.check_writable()?;
        self.punch(file, offset..offset + contents.len() as u64, usize::MAX)?;
        while !contents.is_empty() {
            let (record, taken) = self.core.tail.append_data(file, offset, contents);
            let extent = Extent { length: taken as u32, record, record_length: taken as u32, skip: 0 };
            self.add_extent(file, Placed { start: offset, extent })?;
            (offset, contents) = (offset + taken as u64, &contents[taken..]);
        }
        Ok(())
    }

    /// Drops the contents from `size` on. The caller keeps the file's size.
    pub fn trim(&mut self, file: FileId, size: u64) -> Result<()> {
        if self.punch(file, size..u64::MAX, TRIM_STEP)? == TRIM_STEP {
            self.put(Tag::Trim.key(file.0), &size);
        } else {
            self.delete(Tag::Trim.key(file.0));
        }
        Ok(())
    }

    /// How many of these bytes are no hole, as far as one step reaches; and where that is.
    pub fn stored_in(&self, file: FileId, range: Range<u64>) -> Result<(u64, u64)> {
        let extents = if range.is_empty() { Vec::new() } else { self.extents(file, range.clone(), TRIM_STEP)? };
        let reach = extents.get(TRIM_STEP - 1).map_or(range.end, |last| last.end().min(range.end));
        Ok((extents.iter().map(|placed| placed.end().min(range.end) - placed.start.max(range.start)).sum(), reach))
    }

    /// `range` is no more than one step of [`Transaction::stored_in`].
    pub fn make_hole(&mut self, file: FileId, range: Range<u64>) -> Result<()> {
        self.punch(file, range, TRIM_STEP).map(drop)
    }

    /// Goes on with a trim that one transaction could not finish. Returns false if there is none.
    pub(super) fn continue_trim(&mut self) -> Result<bool> {
        let Some((key, size)) = self.next(&mut Tag::Trim.all())? else { return Ok(false) };
        self.mark_essential();
        self.trim(FileId(split_key(&key)?.0), size)?;
        Ok(true)
    }

    /// Makes a hole of `range`, or of as much as `most` extents cover. Returns how many there were.
    fn punch(&mut self, file: FileId, range: Range<u64>, most: usize) -> Result<usize> {
        if range.is_empty() {
            return Ok(0);
        }
        let overlapping = self.extents(file, range.clone(), most)?;
        for old in &overlapping {
            self.delete(extent_key(file, old.end()));
            self.change_usage(&old.extent, u64::saturating_sub)?;
            for rest in [old.within(0..range.start), old.within(range.end..u64::MAX)].into_iter().flatten() {
                self.add_extent(file, rest)?;
            }
        }
        Ok(overlapping.len())
    }

    fn add_extent(&mut self, file: FileId, placed: Placed) -> Result<()> {
        self.put(extent_key(file, placed.end()), &placed.extent);
        self.change_usage(&placed.extent, u64::saturating_add)
    }

    fn change_usage(&mut self, extent: &Extent, change: fn(u64, u64) -> u64) -> Result<()> {
        let key = Tag::Usage.key(self.core.layout.segment_of(extent.record));
        match change(self.get(&key)?.unwrap_or(0), extent.cost()) {
            0 => self.delete(key),
            live => self.put(key, &live),
        }
        Ok(())
    }
}

impl Placed {
    pub fn record_size(&self) -> usize {
        HEADER + DATA_PREFIX + self.extent.record_length as usize
    }

    /// Whether `record` says of itself what this extent says of it.
    pub fn is_in(&self, file: FileId, record: &Record) -> bool {
        record.data().is_some_and(|(owner, offset, contents)| {
            owner == file
                && offset.checked_add(self.extent.skip.into()) == Some(self.start)
                && contents.len() == self.extent.record_length as usize
        })
    }
}
