//! A replay's runs, each labelled by the settings in which it differs from the others.

use spritefs_client::{Cause, Fetch, Policy, Prefetch, Traffic};
use spritefs_common::units::{spell_bandwidth, spell_duration, spell_size};

use crate::replay::{Outcome, Settings};

/// A setting as a flag would give it, where it can matter.
type Describe = fn(&Settings) -> Option<String>;

/// The default, which goes without saying unless another run differs.
const UNORDERED: &str = "unordered";

const SETTINGS: [Describe; 14] = [
    |run| Some(run.consistency.name().into()),
    |run| Some(if run.ordered { "ordered" } else { UNORDERED }.into()),
    |run| run.memory.map(|memory| format!("memory {}", spell_size(memory.size))),
    |run| {
        let matters = (run.policy != Policy::NoCache || run.memory.is_some()) && !run.is_negotiated();
        matters.then(|| format!("cache {}", spell_size(run.cache)))
    },
    |run| run.is_negotiated().then(|| format!("penalty {}", spell_duration(run.vm_penalty))),
    |run| run.policy.uses_nvram().then(|| format!("NVRAM {}", spell_size(run.nvram))),
    |run| run.policy.uses_nvram().then(|| run.replacement.name().into()),
    |run| run.policy.uses_timer().then(|| format!("delay {}", spell_duration(run.delay))),
    |run| (run.policy != Policy::NoCache).then(|| format!("prefetch {}", run.prefetch.name())),
    |run| run.essence().prefetch.is_tuned().then(|| format!("lookahead {}", run.lookahead)),
    |run| run.essence().prefetch.is_tuned().then(|| format!("chance {}", run.min_chance.fraction())),
    |run| Some(format!("server buffer {}", spell_size(run.server_nvram))),
    |run| Some(format!("rtt {}", spell_duration(run.rtt))),
    |run| Some(spell_bandwidth(run.bandwidth)),
];

pub struct Row<'a> {
    pub label: String,
    pub outcome: &'a Outcome,
    /// The 30 s policy on the same cache.
    pub baseline: &'a Outcome,
    pub without_prefetch: &'a Outcome,
}

impl Row<'_> {
    pub fn traffic(&self) -> &Traffic {
        &self.outcome.counts.traffic
    }

    pub fn prefetches(&self) -> bool {
        self.outcome.settings.essence().prefetch != Prefetch::Off
    }
}

/// To and from the server, paging aside.
pub fn file_bytes(traffic: &Traffic) -> (u64, u64) {
    (traffic.to_server() - traffic.sent(Cause::Paging), traffic.from_server() - traffic.fetched(Fetch::Paging))
}

/// The other runs that a table or a page compares `runs` with.
pub fn references(runs: &[Settings]) -> Vec<Settings> {
    runs.iter().flat_map(|run| [run.baseline(), run.without_prefetch()]).collect()
}

/// `references` are the outcomes of [`references`]. Also returns the settings that all have in common.
pub fn rows<'a>(outcomes: &'a [Outcome], references: &'a [Outcome]) -> (Vec<Row<'a>>, String) {
    let (mut common, mut varying) = (Vec::new(), Vec::new());
    for describe in SETTINGS {
        let values: Vec<String> = outcomes.iter().filter_map(|outcome| describe(&outcome.settings)).collect();
        if values.iter().all(|value| *value == values[0]) {
            common.extend(values.into_iter().next().filter(|value| value != UNORDERED))
        } else {
            varying.push(describe)
        }
    }
    let mut rows: Vec<Row> = Vec::new();
    for (outcome, [baseline, without_prefetch]) in outcomes.iter().zip(references.as_chunks().0) {
        let details = varying.iter().filter_map(|describe| describe(&outcome.settings));
        let label =
            details.fold(outcome.settings.policy.name().to_owned(), |label, detail| format!("{label}, {detail}"));
        if rows.iter().all(|row| row.label != label) {
            rows.push(Row { label, outcome, baseline, without_prefetch });
        }
    }
    (rows, common.join(", "))
}
