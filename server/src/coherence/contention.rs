//! Statistics that tell which files are contended. The server serves those itself and grants no leases of them.
//!
//! A lease *bounces* if it is recalled before it has saved enough calls to pay for its grant and its recall. The
//! statistics count calls and read no clock, since clients that take slow turns gain no more from leases than quick
//! ones. They only steer choices that are safe either way, so an abandoned transaction does not roll them back.

use lru::LruCache;
use spritefs_common::{ClientId, FileId};

const FILES: usize = 1 << 16;
/// A lease costs a grant and a callback. One that saved this many calls has paid for both, twice over.
const PAYING_USES: u64 = 4;
/// Recalls in a row of leases that did not pay. One that saved nothing counts twice.
const CONTENDED_BOUNCES: u8 = 4;
/// Calls without a conflict that end contention. They double with each further bounce, up to a limit.
const CALM_CALLS: u32 = 16;
const MAX_DOUBLINGS: u8 = 4;
/// Changes in a row that earn a directory's sole lease. One who makes a file or two there keeps nobody else out.
const EARNING_CHANGES: u32 = 3;

/// Runs of changes in a row that were too short to earn it. What is then made in the directory is not leased.
const TAKING_TURNS: u8 = 3;
/// A version that is read in no more calls than this shows that readers are content with a part of the file.
const FEW_READS: u8 = 2;
/// Files in a row that show this of the next in their directory.
const WIDELY_READ_FILES: u8 = 2;

#[derive(Clone, Copy, Default)]
struct Pattern {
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
    last_kept: FileId,
    widely_read_files: u8,
}

impl Pattern {
    fn after(mut self, client: ClientId, is_change: bool) -> Pattern {
        let conflicts =
            if client == self.client { is_change && self.changes == 0 } else { is_change || self.changes > 0 };
        self.calm_calls = if conflicts { 0 } else { self.calm_calls.saturating_add(1) };
        self.changes = if client == self.client { self.changes } else { 0 }.saturating_add(is_change.into());
        if self.changes >= EARNING_CHANGES {
            self.handovers = 0;
        } else if is_change && std::mem::replace(&mut self.changer, client) != client {
            self.handovers = self.handovers.saturating_add(1);
        }
        Pattern { client, ..self }
    }

    fn more_bounces(self, more: u8) -> u8 {
        (self.bounces + more).min(CONTENDED_BOUNCES + MAX_DOUBLINGS)
    }

    fn is_contended(self) -> bool {
        let doublings = self.bounces.checked_sub(CONTENDED_BOUNCES);
        doublings.is_some_and(|doublings| self.calm_calls < CALM_CALLS << doublings)
    }
}

pub struct Contention(LruCache<FileId, Pattern>);

impl Default for Contention {
    fn default() -> Contention {
        Contention(LruCache::unbounded())
    }
}

impl Contention {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Starts to follow the file.
    pub fn track(&mut self, file: FileId) {
        self.0.get_or_insert(file, Pattern::default);
        if self.0.len() > FILES {
            self.0.pop_lru();
        }
    }

    pub fn note_call(&mut self, file: FileId, client: ClientId, is_change: bool) {
        self.0.get_mut(&file).into_iter().for_each(|known| *known = known.after(client, is_change));
    }

    /// Returns whether the leases had paid.
    pub fn note_recall(&mut self, file: FileId, holders: u64, uses: u64) -> bool {
        self.track(file);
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
    pub fn note_dirty_data_kept(&mut self, file: FileId, directory: FileId) -> bool {
        self.track(directory);
        let of = |contention: &Contention, file| contention.0.peek(&file).copied().unwrap_or_default();
        let Pattern { last_kept, widely_read_files, .. } = of(self, directory);
        let widely_read_files =
            if of(self, last_kept).reads > FEW_READS { widely_read_files.saturating_add(1) } else { 0 };
        self.0
            .get_mut(&directory)
            .into_iter()
            .for_each(|known| (known.last_kept, known.widely_read_files) = (file, widely_read_files));
        of(self, file).is_read_widely || widely_read_files >= WIDELY_READ_FILES
    }

    pub fn is_changed_in_turns(&self, directory: FileId) -> bool {
        self.0.peek(&directory).is_some_and(|known| known.handovers >= TAKING_TURNS)
    }

    pub fn is_contended(&self, file: FileId) -> bool {
        self.0.peek(&file).is_some_and(|known| known.is_contended())
    }

    /// Whether it will be contended once this call has been counted.
    pub fn will_be_contended(&self, file: FileId, client: ClientId, is_change: bool) -> bool {
        self.0.peek(&file).is_some_and(|known| known.after(client, is_change).is_contended())
    }

    pub fn has_earned(&self, directory: FileId, client: ClientId) -> bool {
        self.0.peek(&directory).is_some_and(|known| known.client == client && known.changes >= EARNING_CHANGES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: FileId = FileId(9);

    #[test]
    fn leases_that_save_nothing_make_a_file_contended_until_it_is_calm_again() {
        let mut contention = Contention::default();
        let mut recall = |uses| (contention.note_recall(FILE, 1, uses), contention.is_contended(FILE));
        assert_eq!([0, 4, 0, 0].map(&mut recall), [(false, false), (true, false), (false, false), (false, true)]);
        (1..CALM_CALLS).for_each(|_| contention.note_call(FILE, ClientId(1), false));
        assert!(contention.will_be_contended(FILE, ClientId(2), true));
        assert!(!contention.will_be_contended(FILE, ClientId(2), false));
    }
}
