//! Describes a workload in the terms of Baker et al., "Measurements of a Distributed File System" (1991).

use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_common::units::{KIB, MIB};
use spritefs_common::{Result, Time};

use crate::model::{Model, NodeId, Opened, Step, Survey};
use crate::trace::Trace;

pub const SIZES: [u64; 7] = [100, KIB, 4 * KIB, 10 * KIB, 100 * KIB, MIB, 10 * MIB];
/// In seconds.
pub const AGES: [u64; 7] = [1, 10, 30, 60, 600, 3_600, 86_400];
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
    /// By [`AGES`]: of files written here and then deleted or emptied, and of written bytes that died in any way.
    pub file_lifetimes: Cumulative,
    pub byte_lifetimes: Cumulative,
    pub overwritten: u64,
    pub opens: u64,
    pub write_shared_opens: u64,
    pub recalling_opens: u64,
}

#[derive(Default)]
struct FileUse {
    /// By the open's number: the client, whether it may write, and bytes read and written.
    opens: BTreeMap<u64, (u32, bool, u64, u64)>,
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
        let (mut span, mut acts) = (None, vec![false; trace.clients.len()]);
        for event in trace.events() {
            let event = event?;
            model.apply(&event)?;
            *collector.stats.ops.entry(event.action.op.name()).or_default() += 1;
            if !matches!(event.action.op, crate::trace::Op::Exists { .. }) {
                span.get_or_insert((event.slot.time, event.slot.time)).1 = event.slot.time;
                acts[event.action.client as usize] = true;
            }
            model.steps().iter().for_each(|step| collector.take(step, event.action.client, event.slot.time));
        }
        let (start, end) = span.unwrap_or_default();
        for client in 0..trace.clients.len() as u32 {
            model.end_client(client);
            model.steps().iter().for_each(|step| collector.take(step, client, end));
        }
        let (clients, most_live_bytes) = (acts.into_iter().map(u64::from).sum(), survey.most_live_bytes);
        Ok(Stats { events: trace.events, clients, duration: end.since(start), most_live_bytes, ..collector.stats })
    }
}

fn within_ages(age: Duration) -> [bool; 7] {
    AGES.map(|seconds| age <= Duration::from_secs(seconds))
}

impl Collector {
    fn take(&mut self, step: &Step, client: u32, now: Time) {
        match *step {
            Step::Open { opened, .. } => self.open(opened, client, now),
            Step::Close { opened, size } => self.close(opened, size),
            Step::Read { opened, returned, .. } => {
                self.stats.read += returned;
                self.files.entry(opened.node).or_default().opens.entry(opened.number).or_default().2 += returned;
            }
            Step::Write { opened, length, .. } => {
                self.stats.written += length;
                let file = self.files.entry(opened.node).or_default();
                file.opens.entry(opened.number).or_default().3 += length;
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
        let shared = file.opens.values().any(|(other, other_writes, ..)| *other != client && (writes || *other_writes));
        let recalled = file.last_write.take_if(|(writer, _)| *writer != client);
        self.stats.opens += 1;
        self.stats.write_shared_opens += u64::from(shared);
        self.stats.recalling_opens += u64::from(recalled.is_some_and(|(_, time)| now.since(time) <= RECALL_WINDOW));
        file.opens.insert(opened.number, (client, writes, 0, 0));
    }

    fn close(&mut self, opened: Opened, size: u64) {
        let (_, _, read, written) =
            self.files.entry(opened.node).or_default().opens.remove(&opened.number).unwrap_or_default();
        let kind = match (read > 0, written > 0) {
            (true, false) => &mut self.stats.read_only,
            (false, true) => &mut self.stats.write_only,
            (true, true) => &mut self.stats.read_write,
            (false, false) => return,
        };
        *kind = Accesses { count: kind.count + 1, bytes: kind.bytes + read + written };
        self.stats.sizes_by_access.add(1, SIZES.map(|bound| size <= bound));
        self.stats.sizes_by_bytes.add(read + written, SIZES.map(|bound| size <= bound));
    }

    fn end_life(&mut self, node: NodeId, now: Time) {
        if let Some(born) = self.files.get_mut(&node).and_then(|file| file.first_write.take()) {
            self.stats.file_lifetimes.add(1, within_ages(now.since(born)));
        }
    }
}
