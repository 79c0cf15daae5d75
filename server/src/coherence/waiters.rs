//! Which files calls are waiting to have recalled.
//!
//! While a call waits, nobody is granted a lease that would be in its way again. So a busy file cannot starve it.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::FileId;

/// What a call needs to do with a file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Read,
    Change,
}

/// What one call has waited for.
#[derive(Default)]
pub struct Awaited(BTreeSet<(FileId, Need)>);

impl Awaited {
    pub fn has(&self, file: FileId, need: Need) -> bool {
        self.0.contains(&(file, need))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// How many calls wait for each.
#[derive(Default)]
pub struct Waiters(BTreeMap<(FileId, Need), usize>);

impl Waiters {
    pub fn begin(&mut self, call: &mut Awaited, file: FileId, need: Need) {
        if call.0.insert((file, need)) {
            *self.0.entry((file, need)).or_default() += 1;
        }
    }

    pub fn end(&mut self, call: Awaited) {
        for wait in call.0 {
            let others = self.0.remove(&wait).map(|count| count - 1).filter(|others| *others > 0);
            self.0.extend(others.map(|others| (wait, others)));
        }
    }

    pub fn has_other_than(&self, call: &Awaited, file: FileId, need: Need) -> bool {
        self.0.get(&(file, need)).is_some_and(|count| *count > usize::from(call.has(file, need)))
    }
}
