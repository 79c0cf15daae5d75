//! This module tracks the names that the kernel has been lent, which it may use without asking. It also chooses the
//! notice that takes each one back: a notice either *expires* a name, so that the kernel asks again, or *drops* it.
//!
//! A notice for a name needs its directory's lock, so it cannot overtake the answer to a first lookup, which is made
//! under that lock. A *renewal* is different: the kernel asks again about a name that it has, and takes the answer
//! under no lock. That can undo an expiry which was sent later. So until the thread that asked is known to have gone
//! on, the name is *in doubt*, and only dropping it is certain.
//!
//! Dropping detaches what is mounted at or below a name, and makes `getcwd` fail there. So a name is dropped only when
//! it is itself about to change.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::threads::{RequestId, SLACK, Threads};
use crate::NodeId;

/// A kernel that cannot expire names is lent them for this long, since it keeps those that do not change to the end.
const BRIEF_TERM: Duration = Duration::from_secs(1);
/// After this many recalls with nothing lent between, the other names go too, so that the watch can end.
const RECALLS_BEFORE_DRAINING: u8 = 2;

#[derive(Clone)]
struct Lent {
    until: Instant,
    /// Tells this loan from later ones of the same name.
    serial: u64,
    renewals: Vec<RequestId>,
    /// The file that all of these loans were for, if there is one.
    file: Option<NodeId>,
}

#[derive(Default)]
struct Directory {
    lent: BTreeMap<Bytes, Lent>,
    renames: u32,
    recalls: u8,
    is_draining: bool,
}

/// One message to the kernel. It waits for the directory's lock.
#[derive(Clone, Debug)]
pub struct Notice {
    pub directory: NodeId,
    pub name: Bytes,
    /// Otherwise it only expires the name, so that the kernel asks again at its next use.
    pub drops: bool,
    /// When the loan ends by itself.
    pub until: Instant,
    /// The loan that is certain to have ended once this has landed.
    ends: Option<u64>,
}

pub struct Names {
    directories: BTreeMap<NodeId, Directory>,
    loans: u64,
    can_expire: bool,
}

impl Lent {
    fn is_in_doubt(&self, threads: &Threads, now: Instant) -> bool {
        self.renewals.iter().any(|renewal| !threads.is_past(renewal, now))
    }
}

impl Names {
    pub fn new(can_expire: bool) -> Names {
        Names { directories: BTreeMap::new(), loans: 0, can_expire }
    }

    /// Returns the time to live that the answer may have. `renewal` is its request, if that may be one.
    pub fn lend(
        &mut self,
        (directory, name): (NodeId, &[u8]),
        file: Option<NodeId>,
        term: Duration,
        renewal: Option<RequestId>,
        threads: &Threads,
        now: Instant,
    ) -> Duration {
        if term.is_zero() || self.directories.get(&directory).is_some_and(|directory| directory.renames > 0) {
            return Duration::ZERO;
        }
        let term = if self.can_expire { term } else { term.min(BRIEF_TERM) };
        let lent = self.extend(directory, name, file, now + term + SLACK);
        lent.renewals
            .retain(|earlier| !threads.is_past(earlier, now) && !renewal.is_some_and(|new| new.follows(earlier)));
        lent.renewals.extend(renewal);
        self.directories.entry(directory).or_default().recalls = 0;
        term
    }

    fn extend(&mut self, directory: NodeId, name: &[u8], file: Option<NodeId>, until: Instant) -> &mut Lent {
        self.loans += 1;
        let names = &mut self.directories.entry(directory).or_default().lent;
        let lent =
            names.entry(Bytes::copy_from_slice(name)).or_insert(Lent { until, serial: 0, renewals: Vec::new(), file });
        lent.file.take_if(|earlier| Some(*earlier) != file);
        (lent.until, lent.serial) = (lent.until.max(until), self.loans);
        lent
    }

    fn running(&self, directory: NodeId, name: &[u8], now: Instant) -> Option<&Lent> {
        self.directories.get(&directory)?.lent.get(name).filter(|lent| lent.until > now)
    }

    pub fn is_lent(&self, (directory, name): (NodeId, &[u8]), now: Instant) -> bool {
        self.running(directory, name, now).is_some()
    }

    /// The kernel keeps a name's time to live when it renames it, so the new name counts as lent from now on. Returns
    /// whether it is. Nothing is lent in the old directory until [`Names::end_move`].
    pub fn begin_move(&mut self, from: (NodeId, &[u8]), to: (NodeId, &[u8]), now: Instant) -> bool {
        self.directories.entry(from.0).or_default().renames += 1;
        let Some(moved) = self.running(from.0, from.1, now).cloned() else { return false };
        self.extend(to.0, to.1, None, moved.until).renewals.extend(moved.renewals);
        true
    }

    pub fn end_move(&mut self, from: NodeId) {
        self.directories.entry(from).and_modify(|directory| directory.renames = directory.renames.saturating_sub(1));
    }

    /// What must land before another client may change the name.
    pub fn recall(&self, directory: NodeId, name: &Bytes, threads: &Threads, now: Instant) -> Option<Notice> {
        let lent = self.running(directory, name, now)?;
        let drops = !self.can_expire || lent.is_in_doubt(threads, now);
        Some(Notice { directory, name: name.clone(), drops, until: lent.until, ends: Some(lent.serial) })
    }

    /// Notices for all names of the directory. Those in doubt count as lent even afterwards.
    pub fn drain(&self, directory: NodeId, threads: &Threads, now: Instant) -> Vec<Notice> {
        let lent = self.directories.get(&directory).filter(|_| self.can_expire).into_iter().flat_map(|all| &all.lent);
        let notice = |(name, lent): (&Bytes, &Lent)| {
            let ends = (!lent.is_in_doubt(threads, now)).then_some(lent.serial);
            Notice { directory, name: name.clone(), drops: false, until: lent.until, ends }
        };
        lent.filter(|(_, lent)| lent.until > now).map(notice).collect()
    }

    /// The renewals that keep names of the directory in doubt.
    pub fn doubts(&self, directory: NodeId, threads: &Threads, now: Instant) -> Vec<RequestId> {
        let lent = self.directories.get(&directory).into_iter().flat_map(|directory| directory.lent.values());
        lent.flat_map(|lent| &lent.renewals).filter(|renewal| !threads.is_past(renewal, now)).copied().collect()
    }

    /// Whether another notice has ended the loan. A recall must not wait for this one then: a retry may have taken the
    /// directory's lock in between, in the belief that no recall needs it.
    pub fn is_overtaken(&self, notice: &Notice, now: Instant) -> bool {
        !self.is_lent((notice.directory, &notice.name), now)
    }

    pub fn landed(&mut self, notice: &Notice) {
        if let Some(directory) = self.directories.get_mut(&notice.directory)
            && directory.lent.get(&notice.name).is_some_and(|lent| Some(lent.serial) == notice.ends)
        {
            directory.lent.remove(&notice.name);
        }
    }

    /// How many of the directory's names are still to be taken back, at most.
    pub fn count(&self, directory: NodeId) -> usize {
        self.directories.get(&directory).map_or(0, |directory| directory.lent.len())
    }

    pub fn has_any(&self, directory: NodeId, now: Instant) -> bool {
        self.directories.get(&directory).is_some_and(|directory| directory.lent.values().any(|lent| lent.until > now))
    }

    /// Counts a recall. Returns whether a drain is to begin, which [`Names::end_drain`] ends.
    pub fn note_recall(&mut self, directory: NodeId) -> bool {
        self.directories.get_mut(&directory).is_some_and(|directory| {
            directory.recalls = directory.recalls.saturating_add(1);
            directory.recalls >= RECALLS_BEFORE_DRAINING && !std::mem::replace(&mut directory.is_draining, true)
        })
    }

    pub fn end_drain(&mut self, directory: NodeId) {
        self.directories.entry(directory).and_modify(|directory| directory.is_draining = false);
    }

    pub fn directories(&self) -> impl Iterator<Item = NodeId> {
        self.directories.keys().copied()
    }

    /// The kernel no longer has the directory.
    pub fn forget(&mut self, directory: NodeId) {
        self.directories.remove(&directory);
    }

    /// The kernel no longer has the file, and so has no name of it. This was the last.
    pub fn forget_file(&mut self, (directory, name): (NodeId, &[u8]), file: NodeId) {
        if let Some(directory) = self.directories.get_mut(&directory)
            && directory.lent.get(name).is_some_and(|lent| lent.file == Some(file))
        {
            directory.lent.remove(name);
        }
    }

    /// The kernel says nothing when a name's time runs out.
    pub fn forget_expired(&mut self, now: Instant) {
        self.directories.retain(|_, directory| {
            directory.lent.retain(|_, lent| lent.until > now);
            !directory.lent.is_empty() || directory.renames > 0
        });
    }
}
