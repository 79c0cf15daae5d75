//! Extents: the stretches of a file, each of which points at a part of one data record in the log.

use std::ops::Range;

use spritefs_common::{FileId, Result};

use super::log::record::{DATA_PREFIX, HEADER, MAX_DATA, Record};
use super::schema::{Extent, Key, Keys, Tag, malformed, split_key};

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

pub fn extent_key(file: FileId, end: u64) -> Key {
    Tag::Extent.key_with(file.0, &end.to_be_bytes())
}

pub fn extents_past(file: FileId, offset: u64) -> Keys {
    Tag::Extent.under(file.0).after(&extent_key(file, offset))
}
