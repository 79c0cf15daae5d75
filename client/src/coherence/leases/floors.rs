//! For each file whose lease has ended lately, the number of the first call whose grant still counts.

use std::collections::{BTreeMap, VecDeque};

use spritefs_common::FileId;

use crate::call_numbers::CallNumbers;

#[derive(Default)]
pub struct Floors {
    calls: CallNumbers,
    by_file: BTreeMap<FileId, u64>,
    oldest_first: VecDeque<(u64, FileId)>,
}

impl Floors {
    pub fn new(calls: CallNumbers) -> Floors {
        Floors { calls, ..Floors::default() }
    }

    pub fn admit(&self, file: FileId, call: u64) -> bool {
        self.by_file.get(&file).is_none_or(|floor| *floor <= call)
    }

    /// Ignores the grants of this file to all calls that have begun.
    pub fn raise(&mut self, file: FileId) {
        let floor = self.calls.next();
        self.by_file.insert(file, floor);
        self.oldest_first.push_back((floor, file));
    }

    /// Forgets those that no call from `oldest_call` on lies below.
    pub fn sweep(&mut self, oldest_call: u64) {
        while let Some((floor, file)) = self.oldest_first.pop_front_if(|(floor, _)| *floor <= oldest_call) {
            if self.by_file.get(&file) == Some(&floor) {
                self.by_file.remove(&file);
            }
        }
    }
}
