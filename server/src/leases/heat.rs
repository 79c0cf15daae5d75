//! Which files are contended, and so better served by the server than by leases that bounce.
//!
//! It counts calls and reads no clock, since clients that take slow turns gain no more from leases than quick ones.

use lru::LruCache;
use spritefs_common::{ClientId, FileId};

const FILES: usize = 1 << 16;
/// A lease costs a grant and a callback. One that saved this many calls has paid for both, twice over.
const PAYING_USES: u64 = 4;
/// Recalls in a row of leases that did not pay. One that saved nothing counts twice.
const CONTENDED_BOUNCES: u8 = 4;
/// Calls without a conflict that end contention. They double with each further bounce, up to a limit.
const CALM_CALLS: u32 = 16;
const MOST_DOUBLINGS: u8 = 4;
/// Changes in a row that earn a directory's sole lease. One who makes a file or two there keeps nobody else out.
const EARNING_CHANGES: u32 = 3;

/// Runs of changes in a row that were too short to earn it. What is then made in the directory is not leased.
const TAKING_TURNS: u8 = 3;
/// A version that is read in no more calls than this shows that readers are content with a part of the file.
const FEW_READS: u8 = 2;
/// Files in a row that show this of the next in their directory.
const WIDE_DEBTS: u8 = 2;

#[derive(Clone, Copy, Default)]
struct Use {
    bounces: u8,
    calm_calls: u32,
    /// Who made the latest run of calls, and how many of them changed the file.
    client: ClientId,
    changes: u32,
    /// Who changed it last, and how often in a row that has been another than before.
    changer: ClientId,
    handovers: u8,
    is_read_widely: bool,
    /// Of the current version.
    reads: u8,
    /// Of a directory: its last file whose writer kept the data, and how many before that were read widely in a row.
    last_debt: FileId,
    wide_debts: u8,
}

impl Use {
    fn after(mut self, client: ClientId, is_change: bool) -> Use {
        let conflicts =
            if client == self.client { is_change && self.changes == 0 } else { is_change || self.changes > 0 };
        self.calm_calls = if conflicts { 0 } else { self.calm_calls.saturating_add(1) };
        self.changes = if client == self.client { self.changes } else { 0 }.saturating_add(is_change.into());
        if self.changes >= EARNING_CHANGES {
            self.handovers = 0;
        } else if is_change && std::mem::replace(&mut self.changer, client) != client {
            self.handovers = self.handovers.saturating_add(1);
        }
        Use { client, ..self }
    }

    fn more_bounces(self, more: u8) -> u8 {
        (self.bounces + more).min(CONTENDED_BOUNCES + MOST_DOUBLINGS)
    }

    fn is_contended(self) -> bool {
        let doublings = self.bounces.checked_sub(CONTENDED_BOUNCES);
        doublings.is_some_and(|doublings| self.calm_calls < CALM_CALLS << doublings)
    }
}

pub struct Heat(LruCache<FileId, Use>);

impl Default for Heat {
    fn default() -> Heat {
        Heat(LruCache::unbounded())
    }
}

impl Heat {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Starts to follow the file.
    pub fn watch(&mut self, file: FileId) {
        self.0.get_or_insert(file, Use::default);
        if self.0.len() > FILES {
            self.0.pop_lru();
        }
    }

    pub fn note_call(&mut self, file: FileId, client: ClientId, is_change: bool) {
        self.0.get_mut(&file).into_iter().for_each(|known| *known = known.after(client, is_change));
    }

    /// Returns whether the leases had paid.
    pub fn note_recall(&mut self, file: FileId, holders: u64, uses: u64) -> bool {
        self.watch(file);
        let has_paid = uses >= holders * PAYING_USES;
        if let Some(known) = self.0.get_mut(&file) {
            known.bounces = if has_paid { 0 } else { known.more_bounces(if uses == 0 { 2 } else { 1 }) };
            known.calm_calls = 0;
        }
        has_paid
    }

    /// Files that come and go have no past of their own, so a directory that clients change in turn answers for them.
    pub fn note_bounce_in(&mut self, directory: FileId) {
        if let Some(known) = self.0.get_mut(&directory).filter(|known| known.handovers > 1) {
            known.bounces = known.more_bounces(2);
        }
    }

    pub fn note_read(&mut self, file: FileId) {
        self.0.get_mut(&file).into_iter().for_each(|known| known.reads = known.reads.saturating_add(1));
    }

    pub fn note_wide_reading(&mut self, file: FileId) {
        self.0.get_mut(&file).into_iter().for_each(|known| known.is_read_widely = true);
    }

    pub fn note_new_version(&mut self, file: FileId) {
        if let Some(known) = self.0.get_mut(&file) {
            known.is_read_widely &= !(1..=FEW_READS).contains(&std::mem::take(&mut known.reads));
        }
    }

    /// Notes that the file's writer keeps its data. Returns whether readers are likely to want all of it.
    pub fn note_debt(&mut self, file: FileId, directory: FileId) -> bool {
        self.watch(directory);
        let of = |heat: &Heat, file| heat.0.peek(&file).copied().unwrap_or_default();
        let Use { last_debt, wide_debts, .. } = of(self, directory);
        let wide_debts = if of(self, last_debt).reads > FEW_READS { wide_debts.saturating_add(1) } else { 0 };
        self.0
            .get_mut(&directory)
            .into_iter()
            .for_each(|known| (known.last_debt, known.wide_debts) = (file, wide_debts));
        of(self, file).is_read_widely || wide_debts >= WIDE_DEBTS
    }

    pub fn is_changed_in_turns(&self, directory: FileId) -> bool {
        self.0.peek(&directory).is_some_and(|known| known.handovers >= TAKING_TURNS)
    }

    pub fn is_contended(&self, file: FileId) -> bool {
        self.0.peek(&file).is_some_and(|known| known.is_contended())
    }

    /// Once a call that has not been noted yet is.
    pub fn will_be_contended(&self, file: FileId, client: ClientId, is_change: bool) -> bool {
        self.0.peek(&file).is_some_and(|known| known.after(client, is_change).is_contended())
    }

    pub fn has_earned(&self, directory: FileId, client: ClientId) -> bool {
        self.0.peek(&directory).is_some_and(|known| known.client == client && known.changes >= EARNING_CHANGES)
    }
}
