//! Files that were closed with data that the server lacks.
//!
//! Programs take a rename, a link or a removal to mean that what they closed before it is complete: git links an object
//! into place, and gzip removes its input. So such a change is a *barrier*, and an ordered client sends that data
//! first.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use spritefs_common::FileId;

/// A file, after the number of the last change that had been queued when it was closed.
pub type Closing = (u64, FileId);

#[derive(Default)]
pub struct ClosedFiles {
    after: BTreeMap<FileId, u64>,
    in_order: BTreeSet<Closing>,
}

impl ClosedFiles {
    /// Of several closes the first counts, until the file is clean.
    pub fn note(&mut self, file: FileId, last_change: u64) {
        self.in_order.insert((*self.after.entry(file).or_insert(last_change), file));
    }

    pub fn forget(&mut self, file: FileId) {
        self.after.remove(&file).inspect(|after| _ = self.in_order.remove(&(*after, file)));
    }

    /// The file's data goes ahead of all barriers with a higher number.
    pub fn closed_after(&self, file: FileId) -> Option<u64> {
        self.after.get(&file).copied()
    }

    pub fn has_any_since(&self, number: u64) -> bool {
        self.in_order.last().is_some_and(|(after, _)| *after >= number)
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.files_since(0)
    }

    /// Those that were closed once the change with this number had been queued.
    pub fn files_since(&self, number: u64) -> impl Iterator<Item = FileId> {
        self.in_order.range((number, FileId(0))..).map(|(_, file)| *file)
    }

    /// The one after `previous`, if it was closed before the change with this number.
    pub fn next_before(&self, number: u64, previous: Option<Closing>) -> Option<Closing> {
        let start = previous.map_or(Bound::Unbounded, Bound::Excluded);
        self.in_order.range((start, Bound::Unbounded)).next().copied().filter(|(after, _)| *after < number)
    }
}
