//! The table of files that the client keeps any state for, and the sweep that keeps it from growing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use spritefs_common::FileId;

use super::file::FileState;

/// A sweep looks at this many entries. That keeps pace, since each call adds few.
const SWEPT_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Files {
    states: BTreeMap<FileId, FileState>,
    /// The entries that may have become useless, in the order in which to look at them, and as a set.
    candidates: VecDeque<FileId>,
    is_candidate: BTreeSet<FileId>,
    last_handle: u64,
    lapses: u64,
}

impl Files {
    pub fn get(&self, id: FileId) -> Option<&FileState> {
        self.states.get(&id)
    }

    pub fn get_mut(&mut self, id: FileId) -> Option<&mut FileState> {
        self.states.get_mut(&id)
    }

    pub fn entry(&mut self, id: FileId) -> &mut FileState {
        self.states.entry(id).or_default()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (FileId, &FileState)> {
        self.states.iter().map(|(id, file)| (*id, file))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (FileId, &mut FileState)> {
        self.states.iter_mut().map(|(id, file)| (*id, file))
    }

    pub fn is_open(&self, id: FileId) -> bool {
        self.get(id).is_some_and(FileState::is_open)
    }

    pub fn is_late(&self, id: FileId) -> bool {
        self.get(id).is_some_and(FileState::is_late)
    }

    pub fn late(&self) -> Vec<FileId> {
        self.iter().filter(|(_, file)| file.is_late()).map(|(id, _)| id).collect()
    }

    pub fn known_version(&self, id: FileId) -> u64 {
        self.get(id).map_or(0, |file| file.known_version().0)
    }

    /// Counts a program's handle of the file, and returns a number that tells it from all others.
    pub fn open_handle(&mut self, id: FileId) -> u64 {
        self.entry(id).begin_use();
        self.last_handle += 1;
        self.last_handle
    }

    pub fn last_handle(&self) -> u64 {
        self.last_handle
    }

    /// How often the client's lease from the server has lapsed.
    pub fn lapses(&self) -> u64 {
        self.lapses
    }

    pub fn lapse(&mut self) {
        self.lapses += 1;
        self.states.values_mut().for_each(FileState::lapse);
    }

    /// Has a later sweep look at the entry, which has no blocks.
    pub fn mark_for_sweep(&mut self, id: FileId) {
        if self.entry(id).is_unused() && self.is_candidate.insert(id) {
            self.candidates.push_back(id);
        }
    }

    /// Forgets a few entries that hold nothing, and that no call from `oldest_call` on can need. Returns which.
    pub fn sweep(&mut self, oldest_call: u64, has_blocks: impl Fn(FileId) -> bool) -> Vec<FileId> {
        let mut forgotten = Vec::new();
        for _ in 0..self.candidates.len().min(SWEPT_AT_ONCE) {
            let Some(id) = self.candidates.pop_front() else { break };
            self.is_candidate.remove(&id);
            match self.get(id).filter(|file| file.is_unused() && !has_blocks(id)) {
                Some(file) if file.may_be_forgotten(oldest_call) => {
                    forgotten.extend(self.states.remove(&id).map(|_| id))
                }
                Some(_) => self.mark_for_sweep(id),
                None => {}
            }
        }
        forgotten
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_stays_while_an_older_call_or_a_holder_of_its_locks_may_need_it() {
        let (mut files, id) = (Files::default(), FileId(7));
        files.entry(id).note_change(5);
        let locks = files.entry(id).locks().clone();
        files.mark_for_sweep(id);
        assert_eq!(files.sweep(5, |_| false), []);
        drop(locks);
        assert_eq!(files.sweep(4, |_| false), []);
        assert_eq!((files.sweep(5, |_| false), files.iter().len()), (vec![id], 0));
    }
}
