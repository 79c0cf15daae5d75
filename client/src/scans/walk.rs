//! A *walk* is a program descending through a directory tree, as `find` does. This module detects a walk, and guesses
//! which directories to list before the program reaches them. Each descent into a subdirectory earns a few guesses,
//! which bounds the waste. It does no I/O itself.

use std::collections::VecDeque;

use lru::LruCache;

use spritefs_common::FileId;

/// Steps from a directory into one of its own that show a walk. Completing a path in a shell takes fewer.
const MIN_DESCENTS: u64 = 4;
const GUESSES_PER_DESCENT: u64 = 2;
/// The most guesses that can be saved up. A long walk through cached directories spends none, and must not earn the
/// listing of a whole other tree.
const MAX_UNSPENT: u64 = 256;
const MAX_UNDER_WAY: usize = 16;
const MAX_DIRECTORIES: usize = 1 << 16;

pub struct Walk {
    /// Programs read what they have listed long before, so this outlasts a walk. With the walk that did it.
    entered: LruCache<FileId, u64>,
    number: u64,
    /// Seen in listings. The last found is the first wanted, since programs go deep first.
    frontier: VecDeque<FileId>,
    guessed: LruCache<FileId, ()>,
    descents: u64,
    guesses: u64,
    under_way: usize,
}

impl Default for Walk {
    fn default() -> Walk {
        let (number, frontier, descents, guesses, under_way) = Default::default();
        Walk {
            entered: LruCache::unbounded(),
            guessed: LruCache::unbounded(),
            number,
            frontier,
            descents,
            guesses,
            under_way,
        }
    }
}

fn remember<T>(known: &mut LruCache<FileId, T>, directory: FileId, value: T) {
    known.put(directory, value);
    if known.len() > MAX_DIRECTORIES {
        known.pop_lru();
    }
}

impl Walk {
    /// A program has opened the directory.
    pub fn enter(&mut self, directory: FileId, parent: Option<FileId>) {
        self.descents += u64::from(parent.is_some_and(|parent| self.is_in_walk(parent)) && !self.is_in_walk(directory));
        self.guesses = self.guesses.max((GUESSES_PER_DESCENT * self.descents).saturating_sub(MAX_UNSPENT));
        remember(&mut self.entered, directory, self.number);
    }

    fn is_in_walk(&self, directory: FileId) -> bool {
        self.entered.peek(&directory) == Some(&self.number)
    }

    pub fn has_entered(&self, directory: FileId) -> bool {
        self.entered.contains(&directory)
    }

    pub fn find(&mut self, inside: impl DoubleEndedIterator<Item = FileId>) {
        self.frontier.extend(inside.rev());
        self.frontier.drain(..self.frontier.len().saturating_sub(MAX_DIRECTORIES));
    }

    /// It counts as under way until [`Walk::arrive`].
    pub fn next(&mut self) -> Option<FileId> {
        let has_earned = self.descents >= MIN_DESCENTS && self.guesses < GUESSES_PER_DESCENT * self.descents;
        while has_earned && self.under_way < MAX_UNDER_WAY {
            let directory = self.frontier.pop_back()?;
            if !self.is_in_walk(directory) && !self.guessed.contains(&directory) {
                remember(&mut self.guessed, directory, ());
                (self.guesses, self.under_way) = (self.guesses + 1, self.under_way + 1);
                return Some(directory);
            }
        }
        None
    }

    pub fn arrive(&mut self) {
        self.under_way -= 1;
    }

    pub fn end(&mut self) {
        (self.number, self.frontier, self.descents, self.guesses) = (self.number + 1, VecDeque::new(), 0, 0);
        self.guessed.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn guesses(walk: &mut Walk) -> Vec<u64> {
        Vec::from_iter(std::iter::from_fn(|| walk.next().inspect(|_| walk.arrive())).map(|directory| directory.0))
    }

    #[test]
    fn guesses_are_earned_by_descents_and_end_with_the_walk() {
        let mut walk = Walk::default();
        walk.enter(FileId(1), Some(FileId(0)));
        walk.find((2..1000).map(FileId));
        [2, 3, 4, 4, 4].into_iter().for_each(|directory| walk.enter(FileId(directory), Some(FileId(1))));
        assert!(guesses(&mut walk).is_empty());
        walk.enter(FileId(5), Some(FileId(1)));
        assert_eq!(guesses(&mut walk), Vec::from_iter(6..14));
        walk.enter(FileId(6), Some(FileId(1)));
        walk.find([FileId(2000)].into_iter());
        assert_eq!(guesses(&mut walk), [2000, 14]);
        walk.end();
        walk.enter(FileId(7), Some(FileId(1)));
        assert!(guesses(&mut walk).is_empty() && walk.has_entered(FileId(6)));
    }

    #[test]
    fn unspent_guesses_do_not_pile_up() {
        let mut walk = Walk::default();
        (1..10_000).for_each(|directory| walk.enter(FileId(directory), Some(FileId(1))));
        walk.find((10_000..30_000).map(FileId));
        assert_eq!(guesses(&mut walk).len() as u64, MAX_UNSPENT);
    }
}
