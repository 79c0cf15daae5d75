//! The file numbers that the server has granted for files that the client makes by itself.

use spritefs_common::FileId;
use spritefs_proto::{NUMBERS_GRANTED, Numbers};

#[derive(Default)]
pub struct FileNumbers {
    granted: Option<Numbers>,
    used: u64,
}

impl FileNumbers {
    pub fn replace(&mut self, numbers: Numbers) {
        *self = FileNumbers { granted: Some(numbers), used: 0 };
    }

    /// The next number, with the proof that it was granted.
    pub fn peek(&self) -> Option<(FileId, u64)> {
        let numbers = self.granted.filter(|_| self.used < NUMBERS_GRANTED)?;
        Some((FileId(numbers.first.checked_add(self.used)?), numbers.proof))
    }

    pub(super) fn advance(&mut self) {
        self.used += 1;
    }
}
