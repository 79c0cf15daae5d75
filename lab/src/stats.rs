//! This module computes a workload's statistics, such as file sizes, access patterns, lifetimes and sharing. It uses
//! the terms of Baker et al., "Measurements of a Distributed File System" (1991), so that any trace can be compared
//! with Sprite's.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use spritefs_common::units::{KIB, MIB};
use spritefs_common::{Result, Time};

use crate::model::{Model, NodeId, Opened, Step, Survey};
use crate::trace::Trace;

pub const SIZES: [u64; 7] = [100, KIB, 4 * KIB, 10 * KIB, 100 * KIB, MIB, 10 * MIB];
/// In seconds.
pub const AGES: [u64; 7] = [1, 10, 30, 60, 600, 3_600, 86_400];
/// In milliseconds.
pub const DURATIONS: [u64; 7] = [10, 50, 100, 250, 1_000, 10_000, 100_000];
const ACTIVITY_INTERVAL: Duration = Duration::from_secs(600);
/// An open this soon after another client's write would recall it under Sprite's policy.
const RECALL_WINDOW: Duration = Duration::from_secs(30);

/// Amounts at or below each of seven bounds, and in all.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cumulative {
    pub within: [u64; 7],
    pub total: u64,
}

impl Cumulative {
    fn add(&mut self, amount: u64, fits: [bool; 7]) {
        self.total += amount;
        self.within.iter_mut().zip(fits).for_each(|(sum, fits)| *sum += if fits { amount } else { 0 });
    }
}

/// One access lasts from an open to its close.
#[derive(Clone, Copy, Debug, Default)]
pub struct Accesses {
    pub count: u64,
    pub bytes: u64,
    /// Those that were one run over the whole file, and those that were any other single run.
    pub whole: u64,
    pub sequential: u64,
}

#[derive(Debug, Default)]
pub struct Stats {
    pub events: u64,
    pub clients: u64,
    pub duration: Duration,
    pub ops: BTreeMap<&'static str, u64>,
    pub read: u64,
    pub written: u64,
    pub most_live_bytes: u64,
    /// By what was done, not by what the open asked for. Opens that move nothing are in none.
    pub read_only: Accesses,
    pub write_only: Accesses,
    pub read_write: Accesses,
    /// File sizes at close, by [`SIZES`].
    pub sizes_by_access: Cumulative,
    pub sizes_by_bytes: Cumulative,
    /// Lengths of sequential runs, by [`SIZES`].
    pub runs_by_count: Cumulative,
    pub runs_by_bytes: Cumulative,
    /// By [`DURATIONS`].
    pub open_durations: Cumulative,
    /// The mean number of clients that read or write in ten minutes.
    pub active_clients: f64,
    /// By [`AGES`]: of files written here and then deleted or emptied, and of written bytes that died in any way.
    pub file_lifetimes: Cumulative,
    pub byte_lifetimes: Cumulative,
    pub overwritten: u64,
    pub opens: u64,
    pub write_shared_opens: u64,
    pub recalling_opens: u64,
}

#[derive(Default)]
struct Access {
    client: u32,
    may_write: bool,
    since: Time,
    read: u64,
    written: u64,
    /// The last of its sequential runs, and how many there are.
    run: Range<u64>,
    runs: u64,
}

#[derive(Default)]
struct FileUse {
    /// By the open's number.
    opens: BTreeMap<u64, Access>,
    first_write: Option<Time>,
    last_write: Option<(u32, Time)>,
}

#[derive(Default)]
struct Collector {
    stats: Stats,
    files: BTreeMap<NodeId, FileUse>,
}

impl Stats {
    pub fn of(trace: &Trace, survey: &Survey) -> Result<Stats> {
        let (mut model, mut collector) = (Model::new(&survey.beforehand), Collector::default());
        let ((start, end), mut acts) = (survey.span, vec![false; trace.clients.len()]);
        let interval_of = |time: Time| time.since(start).as_secs() / ACTIVITY_INTERVAL.as_secs();
        let (mut interval, mut active, mut activity) = (0, BTreeSet::new(), 0);
        for event in trace.events() {
            let event = event?;
            model.apply(&event)?;
            *collector.stats.ops.entry(event.action.op.name()).or_default() += 1;
            acts[event.action.client as usize] |= !matches!(event.action.op, crate::trace::Op::Exists { .. });
            if std::mem::replace(&mut interval, interval_of(event.slot.time)) != interval {
                active.clear();
            }
            let moves_bytes = model.steps().iter().any(|step| matches!(step, Step::Read { .. } | Step::Write { .. }));
            activity += u64::from(moves_bytes && active.insert(event.action.client));
            model.steps().iter().for_each(|step| collector.take(step, event.action.client, event.slot.time));
        }
        collector.stats.active_clients = activity as f64 / (interval_of(end) + 1) as f64;
        for client in 0..trace.clients.len() as u32 {
            model.end_client(client);
            model.steps().iter().for_each(|step| collector.take(step, client, end));
        }
        let (clients, most_live_bytes) = (acts.into_iter().map(u64::from).sum(), survey.most_live_bytes);
        Ok(Stats { events: trace.events, clients, duration: end.since(start), most_live_bytes, ..collector.stats })
    }

    fn end_run(&mut self, run: Range<u64>) {
        let length = run.end - run.start;
        self.runs_by_count.add(u64::from(length > 0), SIZES.map(|bound| length <= bound));
        self.runs_by_bytes.add(length, SIZES.map(|bound| length <= bound));
    }
}

fn within_ages(age: Duration) -> [bool; 7] {
    AGES.map(|seconds| age <= Duration::from_secs(seconds))
}

impl Collector {
    fn take(&mut self, step: &Step, client: u32, now: Time) {
        match *step {
            Step::Open { opened, .. } => self.open(opened, client, now),
            Step::Close { opened, size } => self.close(opened, size, now),
            Step::Read { opened, offset, returned, .. } => {
                self.stats.read += returned;
                self.transfer(opened, offset..offset + returned).read += returned;
            }
            Step::Write { opened, offset, length } => {
                self.stats.written += length;
                self.transfer(opened, offset..offset + length).written += length;
                let file = self.files.entry(opened.node).or_default();
                (file.first_write, file.last_write) = (file.first_write.or(Some(now)), Some((client, now)));
            }
            Step::Truncate { opened, size: 0 } => self.end_life(opened.node, now),
            Step::Gone { node } => {
                self.end_life(node, now);
                self.files.remove(&node);
            }
            Step::Died { bytes, age, overwritten } => {
                self.stats.byte_lifetimes.add(bytes, within_ages(age));
                self.stats.overwritten += if overwritten { bytes } else { 0 };
            }
            _ => {}
        }
    }

    fn open(&mut self, opened: Opened, client: u32, now: Time) {
        let (file, writes) = (self.files.entry(opened.node).or_default(), opened.access.writes());
        let shared = file.opens.values().any(|other| other.client != client && (writes || other.may_write));
        let recalled = file.last_write.take_if(|(writer, _)| *writer != client);
        self.stats.opens += 1;
        self.stats.write_shared_opens += u64::from(shared);
        self.stats.recalling_opens += u64::from(recalled.is_some_and(|(_, time)| now.since(time) <= RECALL_WINDOW));
        file.opens.insert(opened.number, Access { client, may_write: writes, since: now, ..Access::default() });
    }

    fn transfer(&mut self, opened: Opened, bytes: Range<u64>) -> &mut Access {
        let access = self.files.entry(opened.node).or_default().opens.entry(opened.number).or_default();
        if access.runs > 0 && access.run.end == bytes.start {
            access.run.end = bytes.end;
        } else if !bytes.is_empty() {
            self.stats.end_run(std::mem::replace(&mut access.run, bytes));
            access.runs += 1;
        }
        access
    }

    fn close(&mut self, opened: Opened, size: u64, now: Time) {
        let Access { since, read, written, run, runs, .. } =
            self.files.entry(opened.node).or_default().opens.remove(&opened.number).unwrap_or_default();
        let is_whole = runs == 1 && run == (0..size);
        self.stats.end_run(run);
        self.stats.open_durations.add(1, DURATIONS.map(|bound| now.since(since) <= Duration::from_millis(bound)));
        let kind = match (read > 0, written > 0) {
            (true, false) => &mut self.stats.read_only,
            (false, true) => &mut self.stats.write_only,
            (true, true) => &mut self.stats.read_write,
            (false, false) => return,
        };
        (kind.count, kind.bytes) = (kind.count + 1, kind.bytes + read + written);
        kind.whole += u64::from(is_whole);
        kind.sequential += u64::from(runs == 1 && !is_whole);
        self.stats.sizes_by_access.add(1, SIZES.map(|bound| size <= bound));
        self.stats.sizes_by_bytes.add(read + written, SIZES.map(|bound| size <= bound));
    }

    fn end_life(&mut self, node: NodeId, now: Time) {
        if let Some(born) = self.files.get_mut(&node).and_then(|file| file.first_write.take()) {
            self.stats.file_lifetimes.add(1, within_ages(now.since(born)));
        }
    }
}
