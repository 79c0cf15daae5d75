//! Finding programs on several clients that wait for each other's locks.
//!
//! The server knows locks only by client. So a call that waits for a lock lists the locks that cannot end before it
//! does.
//!
//! A wait can outlive its program, which a signal may have woken. So a cycle is at first only a suspicion: the call
//! that closed it stays, and the others are answered. If their programs all wait again, the call that stayed is
//! refused.

use std::collections::{BTreeMap, VecDeque};

use spritefs_common::{ClientId, FileId};
use spritefs_proto::{FileLock, Lock};

use super::locks::Locks;

pub struct LockWait {
    pub client: ClientId,
    pub file: FileId,
    pub wanted: Lock,
    pub holding: Vec<FileLock>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Waits,
    /// It has closed a cycle, whose other waits have been asked to come again.
    Suspected,
    MustAskAgain,
    Deadlocked,
}

#[derive(Default)]
pub struct LockWaits {
    /// In the order in which they began.
    waits: BTreeMap<u64, (LockWait, Verdict)>,
    begun: u64,
}

impl LockWait {
    /// What the other says it holds counts only as far as the server agrees.
    fn waits_for(&self, other: &LockWait, locks: &Locks) -> bool {
        let is_in_way = |held: &FileLock| {
            held.file == self.file.0 && held.lock.is_some_and(|lock| lock.conflicts_with(&self.wanted))
        };
        self.client != other.client
            && other.holding.iter().any(is_in_way)
            && locks.is_in_way(self.file, other.client, &self.wanted)
    }
}

impl LockWaits {
    /// Returns the wait's number, and whether the verdict on any other has changed.
    pub fn begin(&mut self, wait: LockWait, locks: &Locks) -> (u64, bool) {
        self.begun += 1;
        let new = self.begun;
        self.waits.insert(new, (wait, Verdict::Waits));
        let cycle = self.cycle_through(new, locks);
        let verdicts = match cycle.iter().min() {
            Some(oldest) if self.verdict(*oldest) == Verdict::Suspected => vec![(*oldest, Verdict::Deadlocked)],
            _ => Vec::from_iter(
                cycle.iter().map(|wait| (*wait, if *wait == new { Verdict::Suspected } else { Verdict::MustAskAgain })),
            ),
        };
        for (wait, verdict) in verdicts {
            self.waits.entry(wait).and_modify(|entry| entry.1 = verdict);
        }
        (new, !cycle.is_empty())
    }

    pub fn verdict(&self, wait: u64) -> Verdict {
        self.waits.get(&wait).map_or(Verdict::MustAskAgain, |(_, verdict)| *verdict)
    }

    pub fn end(&mut self, wait: u64) {
        self.waits.remove(&wait);
    }

    /// The waits of a shortest one, or none.
    fn cycle_through(&self, start: u64, locks: &Locks) -> Vec<u64> {
        let live =
            || self.waits.iter().filter(|(_, (_, verdict))| matches!(verdict, Verdict::Waits | Verdict::Suspected));
        let (mut reached_from, mut next) = (BTreeMap::new(), VecDeque::from([start]));
        while let Some(at) = next.pop_front() {
            for (number, _) in live().filter(|(_, (other, _))| self.waits[&at].0.waits_for(other, locks)) {
                if *number == start {
                    return std::iter::successors(Some(at), |wait| reached_from.get(wait).copied()).collect();
                } else if !reached_from.contains_key(number) {
                    reached_from.insert(*number, at);
                    next.push_back(*number);
                }
            }
        }
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    fn byte(byte: u64) -> Lock {
        Lock { bytes: Some((byte..byte + 1).into()), exclusive: true, ..Lock::default() }
    }

    /// Client N holds byte N of one file.
    fn locks() -> Locks {
        let mut locks = Locks::default();
        (1..=3).for_each(|client| locks.replace(FileId(1), ClientId(client), &[byte(client)]).unwrap());
        locks
    }

    fn wait(waits: &mut LockWaits, client: u64, holds: u64, wants: u64) -> u64 {
        let holding = vec![FileLock { file: 1, lock: Some(byte(holds)) }];
        waits.begin(LockWait { client: ClientId(client), file: FileId(1), wanted: byte(wants), holding }, &locks()).0
    }

    #[test]
    fn the_wait_that_closes_a_cycle_is_refused_once_the_others_have_come_again() {
        let waits = &mut LockWaits::default();
        let first = [(1, 2), (2, 3), (3, 1)].map(|(client, wants)| wait(waits, client, client, wants));
        assert_eq!(first.map(|wait| waits.verdict(wait)), [MustAskAgain, MustAskAgain, Suspected]);
        let one = wait(waits, 1, 1, 2);
        assert_eq!(waits.verdict(first[2]), Suspected);
        let two = wait(waits, 2, 2, 3);
        assert_eq!([one, two, first[2]].map(|wait| waits.verdict(wait)), [Waits, Waits, Deadlocked]);
    }

    #[test]
    fn neither_another_programs_lock_nor_a_false_claim_makes_a_cycle() {
        let waits = &mut LockWaits::default();
        let all = [(1, 9, 2), (2, 2, 1), (3, 1, 2)].map(|(client, holds, wants)| wait(waits, client, holds, wants));
        assert_eq!(all.map(|wait| waits.verdict(wait)), [Waits; 3]);
    }
}
