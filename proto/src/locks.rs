//! This module defines when two locks on a file conflict: their byte ranges overlap, they are of the same kind, and at
//! least one is exclusive. A byte range is called a `Stretch` in the protocol.

use std::ops::Range;

use crate::{Level, Lock, LockPurpose, Stretch};

impl From<Range<u64>> for Stretch {
    fn from(Range { start, end }: Range<u64>) -> Stretch {
        Stretch { start, end }
    }
}

impl Stretch {
    /// A stretch that ends before it starts gives an empty range.
    pub fn range(self) -> Range<u64> {
        self.start..self.end.max(self.start)
    }
}

impl Lock {
    /// A lock that a client takes for its own use. It covers one byte beyond any that programs can lock, so it also
    /// works on a server that ignores `purpose`.
    pub fn for_purpose(purpose: LockPurpose) -> Lock {
        let (byte, exclusive) = ((1 << 63) + purpose as u64, purpose == LockPurpose::SharedMemory);
        Lock { bytes: Some((byte..byte + 1).into()), exclusive, whole_file: false, purpose: purpose.into() }
    }

    pub fn range(&self) -> Range<u64> {
        self.bytes.unwrap_or_default().range()
    }

    pub fn conflicts_with(&self, other: &Lock) -> bool {
        let (ours, theirs) = (self.range(), other.range());
        let overlaps = ours.start.max(theirs.start) < ours.end.min(theirs.end);
        overlaps
            && (self.whole_file, self.purpose) == (other.whole_file, other.purpose)
            && (self.exclusive || other.exclusive)
    }

    /// The lease under which a client may take this lock without telling the server.
    pub fn level(&self) -> Level {
        if self.exclusive { Level::Write } else { Level::Read }
    }
}
