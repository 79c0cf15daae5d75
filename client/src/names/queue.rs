//! Changes to names and attributes that the server does not have yet, in order.
//!
//! Invariants:
//! - Every prefix leaves the server with a tree that could have existed.
//! - A file's making, truncations and new times reach the server before its dirty data does.
//! - A file that replaced another is *sealed* until that rename is applied: its data goes first, so none of that may be
//!   thrown away. So is a file that was [closed](super::closed) before a barrier.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use prost::Message;
use spritefs_common::{FileId, Time};
use spritefs_proto::{Action, Change, Kind, Victim};

/// What an entry takes in the journal besides its message, with room for the fields that are filled in last.
const OVERHEAD: u64 = 64;
/// Changes in a run of removals that is tied. So many fit one batch, with the longest names.
pub const LONGEST_RUN: u64 = 1000;

/// What can be left out, now that a file has no name and no handle.
#[derive(Debug, PartialEq)]
pub enum Fate {
    /// The server need never hear of the file. It had taken the place of `heir`, which must now go in its stead.
    Vanishes {
        cancelled: Vec<u64>,
        heir: Option<Victim>,
    },
    Dies {
        cancelled: Vec<u64>,
    },
    /// The queue must be sent first.
    Sealed,
}

#[derive(Default)]
pub struct Queue {
    changes: BTreeMap<u64, Change>,
    mentions: BTreeSet<(FileId, u64)>,
    /// Of those, the truncations; and the renames that seal their files.
    cuts: BTreeSet<(FileId, u64)>,
    seals: BTreeSet<(FileId, u64)>,
    barriers: BTreeSet<u64>,
    /// The last change that made, moved or cut anything.
    last_constructive: u64,
    /// The first and last numbers of runs of removals that are sent together or not at all.
    tied: BTreeMap<u64, u64>,
    last_number: u64,
    /// Changes up to this may have reached the server, and cannot be cancelled.
    sent_through: u64,
    /// The last change that moves a directory. It relies on the leases of those above its new place.
    last_move: u64,
    bytes: u64,
    most_bytes: u64,
    /// The sum of the changes' reservations.
    reserved: u64,
    /// The files that changes from before a lapse have mentioned. The server may be keeping them for those changes.
    relied_on: BTreeSet<FileId>,
}

pub fn directories(change: &Change) -> impl Iterator<Item = FileId> {
    change.from.iter().chain(&change.to).map(|name| FileId(name.directory))
}

pub fn mentions(change: &Change) -> impl Iterator<Item = FileId> {
    let files = change.victim.map(|victim| victim.file).into_iter().chain([change.file]);
    files.filter(|file| *file != 0).map(FileId).chain(directories(change))
}

fn precedes_data(change: &Change) -> bool {
    let sets_time = change.attributes.as_ref().is_some_and(|attributes| attributes.modified.is_some());
    sets_time || matches!(change.action(), Action::Make | Action::Truncate)
}

fn cost(change: &Change) -> u64 {
    change.encoded_len() as u64 + OVERHEAD
}

impl Queue {
    pub fn new(most_bytes: u64) -> Queue {
        Queue { most_bytes, ..Queue::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// The space that the changes count for against the server's grant.
    pub fn reserved(&self) -> u64 {
        self.reserved
    }

    /// Whether any change with a number up to this one is still queued.
    pub fn has_any_through(&self, number: u64) -> bool {
        self.after(0).is_some_and(|first| first.number <= number)
    }

    pub fn has_room_for(&self, change: &Change) -> bool {
        self.bytes + cost(change) + OVERHEAD <= self.most_bytes
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Change> + ExactSizeIterator {
        self.changes.values()
    }

    pub fn after(&self, number: u64) -> Option<&Change> {
        self.changes.range(number.saturating_add(1)..).next().map(|(_, change)| change)
    }

    pub fn last_number(&self) -> u64 {
        self.last_number
    }

    /// Numbers up to this one have been used, by this process or an earlier one.
    pub fn go_on_from(&mut self, number: u64) {
        self.last_number = self.last_number.max(number);
    }

    /// The last of the leading changes that `is_due` picks by their time, or 0.
    pub fn last_due(&self, is_due: impl Fn(Time) -> bool) -> u64 {
        self.iter().take_while(|change| is_due(Time(change.time))).last().map_or(0, |change| change.number)
    }

    pub fn push(&mut self, change: Change) {
        self.go_on_from(change.number);
        let directories = Vec::from_iter(directories(&change));
        if change.kind() == Kind::Directory && directories.first() != directories.last() {
            self.last_move = change.number;
        }
        let is_barrier = match change.action() {
            Action::Rename | Action::Link => true,
            Action::Remove => change.victim.is_none_or(|victim| !self.is_private(FileId(victim.file))),
            _ => false,
        };
        if !matches!(change.action(), Action::Remove | Action::Release | Action::SetAttributes) {
            self.last_constructive = change.number;
        }
        self.barriers.extend(is_barrier.then_some(change.number));
        self.mentions.extend(mentions(&change).map(|file| (file, change.number)));
        let key = (FileId(change.file), change.number);
        self.cuts.extend((change.action() == Action::Truncate).then_some(key));
        self.seals.extend(change.follows_data.then_some(key));
        (self.bytes, self.reserved) = (self.bytes + cost(&change), self.reserved.saturating_add(change.reserved));
        self.changes.insert(change.number, change);
    }

    pub fn remove(&mut self, number: u64) -> Option<Change> {
        let change = self.changes.remove(&number)?;
        self.barriers.remove(&number);
        mentions(&change).for_each(|file| _ = self.mentions.remove(&(file, number)));
        [&mut self.cuts, &mut self.seals].into_iter().for_each(|set| _ = set.remove(&(FileId(change.file), number)));
        (self.bytes, self.reserved) = (self.bytes - cost(&change), self.reserved.saturating_sub(change.reserved));
        Some(change)
    }

    pub fn mark_sent(&mut self, number: u64) {
        self.sent_through = self.sent_through.max(number);
    }

    /// The leases under which the changes were made are gone, so the changes are late.
    pub fn lapse(&mut self) {
        self.relied_on.extend(self.mentions.iter().map(|(file, _)| *file));
    }

    /// The files that late changes have mentioned, until [`Queue::forget_relied_on`].
    pub fn relied_on(&self) -> &BTreeSet<FileId> {
        &self.relied_on
    }

    pub fn forget_relied_on(&mut self) {
        self.relied_on.clear();
    }

    fn of(&self, file: FileId) -> impl DoubleEndedIterator<Item = &Change> {
        self.mentions.range((file, 0)..=(file, u64::MAX)).filter_map(|(_, number)| self.changes.get(number))
    }

    /// The last change that must be applied before the file's lease is given back.
    pub fn last_relying_on(&self, file: FileId, is_directory: bool) -> Option<u64> {
        let has_move = is_directory && self.has_any_through(self.last_move);
        self.of(file).next_back().map(|change| change.number).max(has_move.then_some(self.last_move))
    }

    /// The last change that must reach the server before the data of this regular file does.
    pub fn last_preceding_data(&self, file: FileId) -> Option<u64> {
        self.of(file).rfind(|change| change.file == file.0 && precedes_data(change)).map(|change| change.number)
    }

    /// Whether the change that makes the file is still queued.
    pub fn is_being_made(&self, file: FileId) -> bool {
        self.of(file).next().is_some_and(|first| first.file == file.0 && first.action() == Action::Make)
    }

    /// Whether the file has ceased to exist here, though the server may still have it.
    pub fn destroys(&self, file: FileId) -> bool {
        self.of(file).any(|change| change.victim.is_some_and(|victim| victim.file == file.0 && !victim.survives))
    }

    /// Whether the server has not heard of the file, and no barrier can rely on it. Its removal then tells nobody
    /// anything. After a barrier, it may hold the only copy of what that barrier removed.
    fn is_private(&self, file: FileId) -> bool {
        let making = self.of(file).next().filter(|_| self.is_being_made(file)).map(|making| making.number);
        making.is_some_and(|making| making > self.sent_through) && self.barriers_after(making).next().is_none()
    }

    pub fn is_barrier(&self, number: u64) -> bool {
        self.barriers.contains(&number)
    }

    /// Those that must follow the data of a file that was closed after this change, if it was closed.
    pub fn barriers_after(&self, closed_after: Option<u64>) -> impl Iterator<Item = &Change> {
        let numbers = closed_after.into_iter().flat_map(|number| self.barriers.range(number.saturating_add(1)..));
        numbers.filter_map(|number| self.changes.get(number))
    }

    /// The first of those barriers, if it began a short run of removals that is still going on, as in `rm *`.
    pub fn removals_after(&self, closed_after: Option<u64>) -> Option<u64> {
        let first = self.barriers_after(closed_after).next()?.number;
        let first = self.tied_with(first).map_or(first, |run| *run.start());
        (first > self.last_constructive.max(self.sent_through) && self.last_number - first < LONGEST_RUN)
            .then_some(first)
    }

    /// The changes from `first` on are to reach the server in one batch.
    pub fn tie(&mut self, first: u64) {
        let oldest = self.after(0).map_or(u64::MAX, |change| change.number);
        self.tied.retain(|start, end| *start < first && *end >= oldest);
        self.tied.insert(first, self.last_number);
    }

    pub fn tied_with(&self, number: u64) -> Option<RangeInclusive<u64>> {
        self.tied.range(..=number).next_back().map(|(start, end)| *start..=*end).filter(|run| run.contains(&number))
    }

    pub fn is_sealed(&self, file: FileId, closed_after: Option<u64>) -> bool {
        self.seals.range((file, 0)..=(file, u64::MAX)).next().is_some()
            || self.barriers_after(closed_after).next().is_some()
    }

    /// The truncations that one to `size` makes needless.
    pub fn undone_by_truncation(&self, file: FileId, size: u64) -> Vec<u64> {
        let is_undone =
            |number: &u64| *number > self.sent_through && self.changes.get(number).is_some_and(|cut| cut.size >= size);
        // Those that are left are in the order of their sizes.
        self.cuts.range((file, 0)..=(file, u64::MAX)).rev().map(|(_, number)| *number).take_while(is_undone).collect()
    }

    /// `has_successor` says that a change is about to take the file's last name, and can take an heir's instead.
    pub fn fate(&self, file: FileId, closed_after: Option<u64>, has_successor: bool) -> Fate {
        let is_own = |change: &Change| change.file == file.0 || change.action() == Action::Remove;
        let may_vanish = self.is_being_made(file)
            && self.barriers_after(closed_after).all(|barrier| mentions(barrier).any(|other| other == file))
            && self.of(file).all(|change| {
                change.number > self.sent_through
                    && is_own(change)
                    && directories(change).all(|directory| directory != file)
            });
        if may_vanish {
            let namings = Vec::from_iter(self.of(file).filter(|change| change.to.is_some()));
            let replacing = |change: &&Change| change.victim.is_some_and(|victim| victim.file != file.0);
            let heir = namings.iter().copied().find(replacing).and_then(|change| change.victim);
            let is_still_there = namings.iter().copied().position(|change| replacing(&change))
                == Some(namings.len() - 1)
                && namings.iter().all(|change| matches!(change.action(), Action::Make | Action::Rename));
            if heir.is_none_or(|heir| has_successor && is_still_there && !heir.survives) {
                return Fate::Vanishes { cancelled: self.of(file).map(|change| change.number).collect(), heir };
            }
        }
        if self.is_sealed(file, closed_after) {
            Fate::Sealed
        } else {
            Fate::Dies { cancelled: self.undone_by_truncation(file, 0) }
        }
    }
}
