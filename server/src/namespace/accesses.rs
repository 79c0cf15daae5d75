//! What one transaction read and changed in the namespace. This decides which leases it conflicts with, and which its
//! caller is granted afterwards.

use bytes::Bytes;
use spritefs_common::FileId;

#[derive(Default)]
pub struct Accesses {
    /// Names looked up, each with its directory.
    pub steps: Vec<(FileId, Bytes)>,
    /// Where a whole path led.
    pub found: Option<FileId>,
    /// Files whose attributes or entries the outcome depends on, in the order in which they were read.
    pub read: Vec<FileId>,
    pub changed: Vec<FileId>,
    /// Entries that were added or removed, each with its directory.
    pub entries: Vec<(FileId, Bytes)>,
    pub made: Option<FileId>,
    pub destroyed: Vec<FileId>,
}

impl Accesses {
    /// For a transaction that will not commit.
    pub fn forget_changes(&mut self) {
        (self.changed, self.entries, self.made, self.destroyed) = Default::default();
    }

    /// Sums up a call of several transactions: the last walk of a path stands, with all that any of them changed.
    pub fn absorb(&mut self, mut later: Accesses) {
        if !later.steps.is_empty() || later.found.is_some() {
            later.changed.append(&mut self.changed);
            *self = Accesses { made: later.made.or(self.made), ..later };
        }
    }

    /// The directories that were walked through, in order.
    pub fn directories(&self) -> impl DoubleEndedIterator<Item = FileId> {
        self.steps.iter().map(|(directory, _)| *directory)
    }
}
