//! What is being fetched ahead of programs, so that nothing is fetched twice and a read can wait for it.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::FileId;

/// Stands for a directory's listing, or for a small file that is fetched whole.
pub const WHOLE: Range<u64> = 0..u64::MAX;

#[derive(Default)]
pub struct UnderWay(BTreeMap<FileId, RangeSet<u64>>);

impl UnderWay {
    /// Returns the parts of `bytes` that were not under way yet. Each must come to [`UnderWay::end`].
    pub fn begin(&mut self, file: FileId, bytes: Range<u64>) -> Vec<Range<u64>> {
        let pieces = self.0.entry(file).or_default();
        let fresh = pieces.gaps(&bytes).collect();
        pieces.insert(bytes);
        fresh
    }

    pub fn end(&mut self, file: FileId, bytes: Range<u64>) {
        let pieces = self.0.entry(file).or_default();
        pieces.remove(bytes);
        if pieces.is_empty() {
            self.0.remove(&file);
        }
    }

    pub fn has_any(&self, file: FileId, bytes: &Range<u64>) -> bool {
        !bytes.is_empty() && self.0.get(&file).is_some_and(|pieces| pieces.overlaps(bytes))
    }
}
