//! Dirty data that stays with its writer while others read the file. It is recalled range by range, as they ask for it.
//!
//! The writer is the file's last writer, and cannot write it again without a new version.

use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::{ClientId, Time};
use spritefs_proto::{Attributes, Report};

/// After this many range recalls, the size of a recall doubles each time, so that a whole file needs few more.
const EXACT_RECALLS: u32 = 16;
/// Each recall costs a callback and a write. Past this many, a file's later versions are recalled whole.
const CHEAP_RECALLS: u32 = 2;

/// What the writer of one file has reported, less what it has sent since.
pub struct DirtyData {
    writer: ClientId,
    size: u64,
    modified: Time,
    ranges: RangeSet<u64>,
    /// The writer is gone, so those who were told the size must be called back before anyone is told another.
    is_lost: bool,
    is_recalled_whole: bool,
    /// The recalls so far, and the bytes that they asked for.
    recalls: u32,
    recalled: u64,
}

impl DirtyData {
    pub fn new(writer: ClientId, report: &Report, is_recalled_whole: bool) -> DirtyData {
        let ranges = report.dirty.iter().map(|dirty| dirty.range()).filter(|dirty| !dirty.is_empty()).collect();
        let (size, modified) = (report.size, Time(report.modified));
        DirtyData { writer, size, modified, ranges, is_lost: false, is_recalled_whole, recalls: 0, recalled: 0 }
    }

    pub fn writer(&self) -> ClientId {
        self.writer
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.ranges.iter().cloned()
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Whether it has taken more recalls than one of the whole file would have cost.
    pub fn is_read_widely(&self) -> bool {
        self.recalls > CHEAP_RECALLS
    }

    /// Makes the stored attributes what they will be once the data has arrived.
    pub fn correct(&self, attributes: &mut Attributes) {
        let stored =
            self.ranges.iter().fold(attributes.stored(), |sum, dirty| sum.saturating_add(dirty.end - dirty.start));
        attributes.note_write(self.size, self.modified);
        attributes.note_stored(stored);
    }

    /// What must be recalled before `reader` is given `bytes`, if anything. It counts that recall.
    pub fn begin_recall(&mut self, reader: ClientId, bytes: &Range<u64>) -> Option<Range<u64>> {
        if self.writer == reader || bytes.is_empty() || !self.ranges.overlaps(bytes) {
            return None;
        }
        self.recalls = self.recalls.saturating_add(1);
        let window = if self.recalls > EXACT_RECALLS { self.recalled } else { 1 };
        let due = match self.is_recalled_whole {
            true => 0..u64::MAX,
            false => bytes.start / window * window..bytes.end.checked_next_multiple_of(window).unwrap_or(u64::MAX),
        };
        self.recalled = self.recalled.saturating_add(due.end - due.start);
        Some(due)
    }

    pub fn note_arrived(&mut self, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.ranges.remove(bytes);
        }
    }

    pub(super) fn note_gone(&mut self, client: ClientId) {
        self.is_lost |= self.writer == client;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_of_the_whole_file_causes_few_recalls_and_its_writer_none() {
        let report = Report { size: 1 << 20, dirty: vec![(0..1 << 20).into()], ..Report::default() };
        let (mut dirty, mut sizes) = (DirtyData::new(ClientId(1), &report, false), Vec::new());
        assert_eq!(dirty.begin_recall(ClientId(1), &(0..1024)), None);
        for kib in 0..1024 {
            if let Some(due) = dirty.begin_recall(ClientId(2), &(kib * 1024..(kib + 1) * 1024)) {
                sizes.push((due.end - due.start) / 1024);
                dirty.note_arrived(due);
            }
        }
        assert_eq!(sizes, [&[1; 16][..], &[16, 32, 64, 128, 256, 512]].concat());
    }
}
