//! Stretches of bytes, and when locks on them conflict.

use std::ops::Range;

use crate::{Level, Lock, Stretch};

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
    pub fn range(&self) -> Range<u64> {
        self.bytes.unwrap_or_default().range()
    }

    pub fn conflicts_with(&self, other: &Lock) -> bool {
        let (ours, theirs) = (self.range(), other.range());
        let overlaps = ours.start.max(theirs.start) < ours.end.min(theirs.end);
        overlaps && self.whole_file == other.whole_file && (self.exclusive || other.exclusive)
    }

    /// The lease under which a client may take this lock without telling the server.
    pub fn level(&self) -> Level {
        if self.exclusive { Level::Write } else { Level::Read }
    }
}
