//! The survey is a first pass over a trace, on the model alone. It finds which files must exist beforehand, how many
//! bytes applications will move, and which events are anomalies. An error in the trace thus shows before any run
//! starts.

use std::collections::BTreeMap;

use spritefs_common::{Result, Time};

use super::memory::Touched;
use super::{Anomaly, InitialFiles, Model, Step};
use crate::trace::limits::{LIVE_BYTES, check_bytes};
use crate::trace::{Dropped, Moved, Op, Slot, Trace, paths};

const PAST_THE_END: &str = "reads past the end of a file whose size the trace shows";
const REMOVED: &str = "reads of a path that the trace had removed";

/// What a trace needs, and what is odd about it.
pub struct Survey {
    pub beforehand: InitialFiles,
    /// How often each happens, and where first.
    pub anomalies: BTreeMap<Anomaly, (u64, Slot)>,
    pub most_live_bytes: u64,
    /// What applications will read and write in any replay.
    pub moved: Moved,
    /// What reads ask for beyond that.
    pub short_reads: Vec<Dropped>,
    pub touched: Touched,
    /// Of the first and the last action.
    pub span: (Time, Time),
    /// Those that make any call, hint or touch, in the order of their first.
    pub active_clients: Vec<u32>,
}

impl Survey {
    /// Any error that a replay could meet in the trace itself is met here.
    pub fn of(trace: &Trace) -> Result<Survey> {
        let beforehand = InitialFiles::of(trace)?;
        let (mut model, mut anomalies, mut most_live_bytes) = (Model::new(&beforehand), BTreeMap::new(), 0);
        let (mut active_clients, mut is_active) = (Vec::new(), vec![false; trace.clients.len()]);
        let (mut touched, mut span, mut moved) = (Touched::default(), None, Moved::default());
        let mut short_reads = [PAST_THE_END, REMOVED].map(Dropped::none);
        for event in trace.events() {
            let event = event?;
            let placed = |error: spritefs_common::Error| error.at(trace.place(event.slot));
            if let Some(anomaly) = model.apply(&event).map_err(placed)? {
                anomalies.entry(anomaly).or_insert((0, event.slot)).0 += 1;
            }
            if touched.excess.is_none() {
                touched.excess = touched.take(&event.action).map_err(placed).err();
            }
            if !matches!(event.action.op, Op::Exists { .. }) {
                span.get_or_insert((event.slot.time, event.slot.time)).1 = event.slot.time;
            }
            let done: Moved = model.steps().iter().map(Step::moved).sum();
            moved += done;
            if let read @ 1.. = Moved::by(&event.action.op).read - done.read {
                let is_removed = model.steps().iter().any(|step| matches!(step, Step::FailedOpen { .. }));
                let dropped = &mut short_reads[usize::from(is_removed)];
                (dropped.rows, dropped.bytes.read) = (dropped.rows + 1, dropped.bytes.read + read);
            }
            let acts = !model.steps().is_empty() || matches!(event.action.op, Op::Touch { .. } | Op::Hint);
            if acts && !std::mem::replace(&mut is_active[event.action.client as usize], true) {
                active_clients.push(event.action.client);
            }
            most_live_bytes = model.tree.live_bytes.max(most_live_bytes);
            check_bytes(most_live_bytes, LIVE_BYTES, "the files now hold", "replay a part of the trace")
                .map_err(placed)?;
        }
        // Renaming a directory can push what is in it past the limits.
        model
            .tree
            .paths()
            .try_for_each(|(path, _)| paths::check(&path).map_err(|error| error.at("at the end of the trace")))?;
        Ok(Survey {
            beforehand,
            anomalies,
            most_live_bytes,
            moved,
            short_reads: short_reads.into_iter().filter(|dropped| dropped.rows > 0).collect(),
            touched,
            span: span.unwrap_or_default(),
            active_clients,
        })
    }

    pub fn notes(&self, trace: &Trace) -> impl Iterator<Item = String> {
        self.anomalies.iter().map(|(anomaly, (count, first))| {
            let events = if *count == 1 { "1 event".into() } else { format!("{count} events") };
            format!("{events} {}; the first is at {}", anomaly.describe(), trace.place(*first))
        })
    }
}
