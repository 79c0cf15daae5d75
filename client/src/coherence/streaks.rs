//! Deciding when to recall a tree in bulk, and how much of it.
//!
//! A *streak* is a series of conflicts of one kind, each soon after the last. A program that is going through a tree
//! that another client holds causes one. After the first few conflicts, each further one asks for twice as much as the
//! one before, so a whole tree takes few exchanges. Where those gain little, ever more conflicts must come in between.

use std::time::Duration;

use spritefs_common::limits::MAX_TREE_LEASES;
use spritefs_common::units::KIB;
use spritefs_common::{FileId, Time};
use spritefs_proto::{RecallTreeReply, RecallTreeRequest, TreeCursor, TreeUse};

const FIRST_LEASES: u32 = 64;
/// How much dirty data a reader or a remover asks to have written back, for each lease that it asks for.
const BYTES_PER_LEASE: u64 = 16 * KIB;
/// A recall costs about as much as this many leases save.
const LEAST_GAIN: u32 = 4;
const MAX_DOUBLINGS: u32 = 10;
/// A streak ends after this long without a conflict, and some more for working through each lease that it has gained.
const PAUSE: Duration = Duration::from_secs(2);
const PAUSE_PER_LEASE: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Streak {
    ends: Time,
    conflicts: u32,
    /// The count of conflicts at which the next recall is due.
    due_at: u32,
    recalls: u32,
    /// How many recalls in a row have gained little.
    failures: u32,
    cursor: Option<TreeCursor>,
    /// The cache has overflowed since it began.
    is_cramped: bool,
}

/// One for each [`TreeUse`].
pub struct Streaks {
    streaks: [Streak; 3],
    /// The count of conflicts at which a streak's first recall is due.
    first_due_at: u32,
}

impl Streaks {
    pub fn new(first_due_at: u32) -> Streaks {
        Streaks { streaks: Default::default(), first_due_at }
    }

    /// A program has needed the server for `file`. Returns the call to make, if one is due. No other is due until
    /// [`Streaks::note_reply`], or until the streak has ended.
    pub fn note_conflict(&mut self, purpose: TreeUse, file: FileId, now: Time) -> Option<RecallTreeRequest> {
        let streak = &mut self.streaks[purpose as usize];
        if streak.conflicts == 0 || now > streak.ends {
            *streak = Streak { ends: now, due_at: self.first_due_at, ..Streak::default() };
        }
        (streak.conflicts, streak.ends) = (streak.conflicts.saturating_add(1), streak.ends.max(now.after(PAUSE)));
        if streak.conflicts < streak.due_at {
            return None;
        }
        let leases = (FIRST_LEASES << streak.recalls.min(MAX_DOUBLINGS)).min(MAX_TREE_LEASES);
        let bytes = if purpose == TreeUse::List { 0 } else { u64::from(leases) * BYTES_PER_LEASE };
        streak.due_at = u32::MAX;
        let (purpose, mut cursor) = (purpose.into(), streak.cursor.clone());
        cursor.iter_mut().filter(|_| streak.is_cramped).for_each(|cursor| cursor.ancestors.clear());
        Some(RecallTreeRequest { call: None, file: file.0, purpose, leases, bytes, cursor })
    }

    /// Leases have been given back for lack of room. Those of other directories would go the same way before their turn
    /// came, so the recalls keep to the directory at hand.
    pub fn note_overflow(&mut self) {
        self.streaks.iter_mut().for_each(|streak| streak.is_cramped = true);
    }

    /// A call that has failed counts as one that gained nothing.
    pub fn note_reply(&mut self, purpose: TreeUse, RecallTreeReply { cursor, gained }: RecallTreeReply, now: Time) {
        let streak = &mut self.streaks[purpose as usize];
        let has_paid = gained >= LEAST_GAIN;
        // It may only have passed over a part of a huge directory that was leased already.
        let goes_on = cursor.as_ref().is_some_and(|cursor| !cursor.after.is_empty());
        streak.recalls = streak.recalls.saturating_add((has_paid || goes_on).into());
        streak.failures = if has_paid { 0 } else { MAX_DOUBLINGS.min(streak.failures + u32::from(!goes_on)) };
        streak.due_at = streak.conflicts.saturating_add(1 << streak.failures.saturating_sub(1));
        streak.ends = now.after(PAUSE + PAUSE_PER_LEASE * gained.min(MAX_TREE_LEASES));
        streak.cursor = cursor.or(streak.cursor.take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each recall that these many conflicts cause, its place among them and the leases that it asks for.
    fn recalls(conflicts: u32, gap: Duration, gained: u32) -> Vec<(u32, u32)> {
        let mut streaks = Streaks::new(3);
        let recall = |place| {
            let now = Time(0).after(gap * place);
            let request = streaks.note_conflict(TreeUse::Read, FileId(2), now)?;
            streaks.note_reply(TreeUse::Read, RecallTreeReply { cursor: None, gained }, now);
            Some((place, request.leases))
        };
        (1..=conflicts).filter_map(recall).collect()
    }

    #[test]
    fn recalls_double_while_they_pay() {
        let expected = [(3, 64), (4, 128), (5, 256), (6, 512), (7, 1024), (8, 2048), (9, 4096), (10, 4096)];
        assert_eq!(recalls(10, Duration::from_millis(100), 50), expected);
    }

    #[test]
    fn recalls_that_gain_nothing_become_rare_and_stay_small() {
        assert_eq!(recalls(70, Duration::from_millis(100), 0), [3, 4, 6, 10, 18, 34, 66].map(|place| (place, 64)));
    }

    #[test]
    fn conflicts_that_are_far_apart_make_no_streak() {
        assert_eq!(recalls(100, Duration::from_secs(3), 50), []);
    }
}
