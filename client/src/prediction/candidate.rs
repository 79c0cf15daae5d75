//! What the predictors propose.

use std::ops::Range;

use spritefs_common::FileId;

/// What to do about a file's blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Priority {
    /// The file has just been opened, so what it has cached must not make way for the next file's blocks.
    Protect,
    /// Keep what is cached, but fetch nothing.
    Rescue,
    Fetch,
    /// Fetch it if there is a batch anyway.
    Join,
    /// An application has said that it will read the file.
    Hinted,
}

pub struct Prediction {
    pub file: FileId,
    pub priority: Priority,
}

/// A predicted file, with the blocks that are likely to be read.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub file: FileId,
    pub priority: Priority,
    pub blocks: Vec<Range<u64>>,
}

/// The candidates that did not fit in the cache beside an open file, and wait for its close.
pub struct Deferred {
    pub open_file: FileId,
    pub candidates: Vec<Candidate>,
}
