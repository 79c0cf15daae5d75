//! Stretches of bytes, and when locks on them conflict.

use std::ops::Range;

use crate::{Level, Lock, LockPurpose, Stretch};

impl From<Range<u64>> for Stretch {
    fn from(Range { start, end }: Range<u64>) -> Stretch {
        Stretch { start, end }
    }
}

impl Stretch {
    /// Never backwards.
    pub fn range(self) -> Range<u64> {
        self.start..self.end.max(self.start)
    }
}

impl Lock {
    /// One that a client takes for itself. Its byte lies past those of programs, for servers that know no purposes.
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
