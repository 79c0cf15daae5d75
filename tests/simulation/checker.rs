//! Judges a finished run. Each cell of each file is a register: a read must return a write that nothing had replaced.
//!
//! A write replaces earlier ones only while it is *firm*. It stops being so at a fault that may lose it, unless an
//! fsync or another client's read has secured it by then. It never returns once it has itself been replaced.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use spritefs_proto::Lock;

use crate::documents::Document;
use crate::ordering::Delivery;
use crate::world::LEASE;

/// Registers that are no file's contents: names that come and go, files' owners, the log, and chains of names.
pub const FLAGS: usize = 100;
pub const OWNERS: usize = 101;
pub const LOG: usize = 102;
pub const FIRST_CHAIN: usize = 1000;
/// Read of a name: it exists.
pub const ANY: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub order: u64,
    pub time: Duration,
}

const NEVER: Moment = Moment { order: u64::MAX, time: Duration::MAX };

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Killed,
    PowerCut,
    /// Dead for good, and evicted.
    Destroyed,
}

/// One client process.
#[derive(Default)]
pub struct Life {
    pub host: usize,
    pub has_journal: bool,
    /// NVRAM that is only modelled makes fsync local, and yet dies with the process.
    pub fsync_secures: bool,
    /// When its calls reached the server.
    pub heard: Vec<Duration>,
    pub ending: Option<(Duration, Ending)>,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub life: usize,
    pub file: usize,
    pub cells: Range<usize>,
    /// 0 for a truncation.
    pub value: u64,
    pub start: Moment,
    /// `None` if it failed or never returned, and so may take effect at any time.
    pub end: Option<Moment>,
    pub synced: Option<Moment>,
}

#[derive(Debug)]
pub struct Read {
    pub life: usize,
    pub file: usize,
    pub first_cell: usize,
    pub values: Vec<u64>,
    pub start: Moment,
    pub end: Moment,
}

/// A time for which a program is known to have had a lock.
#[derive(Debug)]
pub struct Hold {
    pub owner: u64,
    pub file: usize,
    pub lock: Lock,
    pub span: Range<Moment>,
}

#[derive(Default)]
pub struct Ledger {
    pub deliveries: Vec<Delivery>,
    pub documents: Vec<Document>,
    pub holds: Vec<Hold>,
    pub lives: Vec<Life>,
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
}

impl Ledger {
    /// The first time, after `since`, at which the server may have let the life's lease lapse.
    pub fn first_lapse(&self, life: usize, since: Duration) -> Duration {
        let mut heard = self.lives[life].heard.clone();
        heard.sort();
        heard.push(Duration::MAX);
        let silence = heard.windows(2).find(|pair| pair[1] >= since && pair[1] - pair[0] >= LEASE);
        silence.map_or(Duration::MAX, |pair| pair[0] + LEASE)
    }

    /// Whether it has taken over the journal of an earlier process.
    pub fn is_heir(&self, life: usize) -> bool {
        self.lives[..life].iter().any(|earlier| earlier.host == self.lives[life].host && earlier.has_journal)
    }

    pub fn has_lapsed_and_returned(&self, life: usize) -> bool {
        self.lives[life].heard.iter().any(|heard| *heard >= self.first_lapse(life, Duration::ZERO))
    }

    /// From when on the write may be lost.
    fn risk(&self, write: &Write) -> Duration {
        let life = &self.lives[write.life];
        let is_synced_by = |time| life.fsync_secures && write.synced.is_some_and(|synced| synced.time <= time);
        if !life.has_journal {
            let fault =
                self.first_lapse(write.life, write.start.time).min(life.ending.map_or(Duration::MAX, |(time, _)| time));
            return if is_synced_by(fault) { Duration::MAX } else { fault };
        }
        // The journal passes from one process of the host to the next.
        let endings =
            self.lives[write.life..].iter().filter(|later| later.host == life.host).filter_map(|later| later.ending);
        let loses = |(time, ending): &(Duration, Ending)| {
            *ending == Ending::Destroyed || (*ending == Ending::PowerCut && !is_synced_by(*time))
        };
        endings.filter(loses).map(|(time, _)| time).next().unwrap_or(Duration::MAX)
    }

    pub fn violations(&self) -> Vec<String> {
        let risks: Vec<Duration> = self.writes.iter().map(|write| self.risk(write)).collect();
        // By value and cell: when another host first saw it, which it can do only once it is durable.
        let mut shared = BTreeMap::<(u64, usize), Moment>::new();
        let authors: BTreeMap<u64, usize> =
            self.writes.iter().map(|write| (write.value, self.lives[write.life].host)).collect();
        for read in &self.reads {
            let foreign = |(value, _): &(u64, usize)| {
                ![0, ANY].contains(value) && authors.get(value) != Some(&self.lives[read.life].host)
            };
            read.values
                .iter()
                .copied()
                .zip(read.first_cell..)
                .filter(foreign)
                .for_each(|seen| _ = shared.entry(seen).or_insert(read.end));
        }

        let mut violations = self.clashing_locks();
        for (read, value, cell) in self
            .reads
            .iter()
            .flat_map(|read| read.values.iter().zip(read.first_cell..).map(move |(value, cell)| (read, *value, cell)))
        {
            let writes = || {
                self.writes
                    .iter()
                    .zip(&risks)
                    .filter(|(write, _)| write.file == read.file && write.cells.contains(&cell))
            };
            let is_firm = |(write, risk): &(&Write, &Duration)| {
                (write.end.is_some_and(|end| end < read.start) && read.end.time < **risk)
                    || shared.get(&(write.value, cell)).is_some_and(|seen| *seen < read.start)
            };
            let newest = writes().filter(is_firm).map(|(write, _)| write).max_by_key(|write| write.start);
            // A late name that finds its place empty overwrites nothing.
            let is_vacant = read.file == FLAGS && newest.is_some_and(|newest| newest.value == 0);
            let may_stand = |write: &Write, risk: Duration| {
                let is_newer = newest.is_none_or(|newest| write.end.unwrap_or(NEVER) > newest.start);
                write.start < read.end && (is_newer || (is_vacant && risk <= read.end.time))
            };
            let is_initial = value == 0 && newest.is_none();
            let is_read = |write: &Write| write.value == value || (value == ANY && write.value != 0);
            if !is_initial && !writes().any(|(write, risk)| is_read(write) && may_stand(write, *risk)) {
                let (host, file, time) = (self.lives[read.life].host, read.file, read.end.time);
                violations.push(format!(
                    "at {time:?}, host {host} read {value} in cell {cell} of file {file}, after {newest:?}"
                ));
            }
        }
        violations
    }

    fn clashing_locks(&self) -> Vec<String> {
        let pairs = self.holds.iter().flat_map(|one| self.holds.iter().map(move |other| (one, other)));
        let clash = |(one, other): &(&Hold, &Hold)| {
            one.owner != other.owner
                && one.file == other.file
                && one.lock.conflicts_with(&other.lock)
                && one.span.contains(&other.span.start)
        };
        pairs.filter(clash).map(|pair| format!("two locks were held at once: {pair:?}")).collect()
    }

    pub fn misplaced_appends(&self, log: &[u64]) -> Vec<String> {
        let is_misplaced = |write: &&Write| match log.iter().filter(|value| **value == write.value).count() {
            0 => {
                write.end.is_some() && self.risk(write) > self.reads.last().map_or(Duration::ZERO, |read| read.end.time)
            }
            count => count > 1,
        };
        let appends = self.writes.iter().filter(|write| write.file == LOG);
        appends.filter(is_misplaced).map(|write| format!("the log has lost or repeated {write:?}")).collect()
    }

    /// Writes of processes that never died, which nothing may have replaced, as (file, cell, value).
    pub fn last_words(&self) -> Vec<(usize, usize, u64)> {
        let survivors = self
            .writes
            .iter()
            .filter(|write| write.value != 0 && write.end.is_some() && self.lives[write.life].ending.is_none());
        let is_last = |write: &Write, cell: usize| {
            let rivals = self
                .writes
                .iter()
                .filter(|other| other.file == write.file && other.cells.contains(&cell) && other.start != write.start);
            rivals.into_iter().all(|other| other.end.unwrap_or(NEVER) < write.start)
        };
        survivors
            .flat_map(|write| {
                write
                    .cells
                    .clone()
                    .filter(move |cell| is_last(write, *cell))
                    .map(|cell| (write.file, cell, write.value))
            })
            .collect()
    }
}
