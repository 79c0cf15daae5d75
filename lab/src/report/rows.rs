//! This module groups a replay's runs into the rows that tables and charts show. A row stands for one combination of
//! settings, averaged over the seeds. Its label names only the settings in which it differs from other rows.

use spritefs_client::{Cause, Fetch, Policy, Prefetch, Traffic};
use spritefs_common::units::{spell_bandwidth, spell_duration, spell_size};

use super::estimate::Estimate;
use crate::input::Input;
use crate::replay::{Counts, Dimension, Outcome, Protocol, Settings, combine_disks};

/// A setting as a flag would give it, where it can matter.
type Describe = fn(&Settings) -> Option<String>;

/// The default, which goes without saying unless another run differs.
const UNORDERED: &str = "unordered";

const SETTINGS: [Describe; 18] = [
    |run| run.is_like_mount.then(|| "like a mount".into()),
    |run| Some(run.consistency.name().into()),
    |run| (!run.is_nfs()).then(|| if run.ordered { "ordered" } else { UNORDERED }.into()),
    |run| run.memory.map(|memory| format!("memory {}", spell_size(memory.size))),
    |run| {
        let matters = (run.policy != Policy::NoCache || run.memory.is_some()) && !run.is_negotiated();
        matters.then(|| format!("cache {}", spell_size(run.cache)))
    },
    |run| run.is_negotiated().then(|| format!("penalty {}", spell_duration(run.vm_penalty))),
    |run| run.policy.uses_nvram().then(|| format!("NVRAM {}", spell_size(run.nvram))),
    |run| run.policy.uses_nvram().then(|| run.replacement.name().into()),
    |run| run.policy.uses_timer().then(|| format!("delay {}", spell_duration(run.delay))),
    |run| (run.policy != Policy::NoCache && !run.is_nfs()).then(|| format!("prefetch {}", run.prefetch.name())),
    |run| run.normalized().prefetch.is_tuned().then(|| format!("lookahead {}", run.lookahead)),
    |run| run.normalized().prefetch.is_tuned().then(|| format!("chance {}", run.min_chance.fraction())),
    |run| run.is_nfs().then(|| format!("attributes from {}", spell_duration(run.min_attribute_timeout))),
    |run| run.is_nfs().then(|| format!("attributes up to {}", spell_duration(run.max_attribute_timeout))),
    |run| Some(format!("server buffer {}", spell_size(run.server_nvram))),
    |run| Some(format!("rtt {}", spell_duration(run.rtt))),
    |run| Some(spell_bandwidth(run.bandwidth)),
    |run| run.is_shaped.then(|| "shaped".into()),
];

/// The runs of one seed.
pub struct Trial {
    pub input: Input,
    pub outcomes: Vec<Outcome>,
    /// The outcomes of [`references`], or none if no comparison is wanted.
    pub references: Vec<Outcome>,
}

/// All that one `spritefs replay` found. Every trial has the same settings, in the same order.
pub struct Replayed {
    pub trials: Vec<Trial>,
    /// The breakdowns that the user asked for. The outcomes may have more, for a page.
    pub by: Vec<Dimension>,
}

#[derive(Clone)]
pub struct Row<'a> {
    pub label: String,
    /// These three have the means over the seeds.
    pub outcome: Outcome,
    /// The 30 s policy on the same cache.
    pub baseline: Outcome,
    pub without_prefetch: Outcome,
    /// Each seed's outcome, and its baseline.
    pub seeds: Vec<(&'a Outcome, &'a Outcome)>,
}

impl Row<'_> {
    pub fn traffic(&self) -> &Traffic {
        &self.outcome.counts.traffic
    }

    pub fn prefetches(&self) -> bool {
        self.outcome.settings.normalized().prefetch != Prefetch::Off
    }

    pub fn estimate(&self, measure: impl Fn(&Outcome) -> f64) -> Estimate {
        Estimate::of(self.seeds.iter().map(|(outcome, _)| measure(outcome)))
    }

    /// In percent. Each seed is compared with its own baseline, which takes out most of the spread between seeds.
    pub fn change(&self, measure: fn(&Traffic) -> u64) -> Estimate {
        Estimate::of(self.seeds.iter().map(|(outcome, baseline)| {
            let [ours, usual] = [outcome, baseline].map(|outcome| measure(&outcome.counts.traffic) as f64);
            if ours == usual { 0.0 } else { 100.0 * (ours - usual) / usual }
        }))
    }

    /// Whether the comparison with the baseline comes out otherwise, by a point or more, without the final drain.
    pub fn drain_decides(&self) -> bool {
        let (with, without) = (self.change(sent).mean, self.change(sent_before_drain).mean);
        with != without && (with - without).abs() >= 1.0
    }
}

/// File bytes to the server, paging aside.
pub fn sent(traffic: &Traffic) -> u64 {
    traffic.to_server() - traffic.sent(Cause::Paging)
}

pub fn sent_before_drain(traffic: &Traffic) -> u64 {
    sent(traffic) - traffic.sent(Cause::Drain)
}

pub fn fetched(traffic: &Traffic) -> u64 {
    traffic.from_server() - traffic.fetched(Fetch::Paging)
}

/// The other runs that a table or a page compares `runs` with.
pub fn references(runs: &[Settings]) -> Vec<Settings> {
    runs.iter().flat_map(|run| [run.baseline(), run.without_prefetch()]).collect()
}

/// What was checked is summed. What has no mean, such as a breakdown, is the first seed's.
fn mean<'a>(first: &Outcome, all: impl ExactSizeIterator<Item = &'a Outcome>) -> Outcome {
    let (count, mut sum) = (all.len() as u64, Counts::default());
    for counts in all.map(|outcome| &outcome.counts) {
        sum.set_tally(sum.tally().combine(counts.tally(), u64::saturating_add));
        sum.warm_up = sum.warm_up.combine(counts.warm_up, u64::saturating_add);
        sum.disk = combine_disks(counts.disk, sum.disk, u64::saturating_add);
        sum.verified.add(counts.verified.clone());
        sum.restarts += counts.restarts;
    }
    let (share, mut mean) = (|sum: u64, _| (sum + count / 2) / count, first.clone());
    mean.counts.set_tally(sum.tally().combine(sum.tally(), share));
    mean.counts.warm_up = sum.warm_up.combine(sum.warm_up, share);
    mean.counts.disk = combine_disks(sum.disk, sum.disk, share);
    (mean.counts.verified, mean.counts.restarts) = (sum.verified, sum.restarts);
    mean
}

/// A label for each of `runs`, and the settings that all have in common.
pub fn labels(runs: &[Settings]) -> (Vec<String>, String) {
    let is_in_name = |detail: &str| detail == Protocol::Nfs.name();
    let (mut common, mut varying) = (Vec::new(), Vec::new());
    for describe in SETTINGS {
        let values: Vec<String> = runs.iter().filter_map(describe).collect();
        if values.iter().all(|value| *value == values[0]) {
            common.extend(values.into_iter().next().filter(|value| value != UNORDERED && !is_in_name(value)))
        } else {
            varying.push(describe)
        }
    }
    let label = |run: &Settings| {
        varying
            .iter()
            .filter_map(|describe| describe(run))
            .filter(|detail| !is_in_name(detail))
            .fold(run.name().into(), |label, detail| format!("{label}, {detail}"))
    };
    (runs.iter().map(label).collect(), common.join(", "))
}

/// Without those that differ from an earlier one only in a setting that they do not use.
pub fn distinct<'a>(rows: impl IntoIterator<Item = Row<'a>>) -> Vec<Row<'a>> {
    let mut seen = std::collections::BTreeSet::new();
    rows.into_iter().filter(|row| seen.insert(row.label.clone())).collect()
}

impl Replayed {
    /// One for each combination of settings, and the settings that all have in common. It needs the references.
    pub fn rows(&self) -> (Vec<Row<'_>>, String) {
        let Some(first) = self.trials.first().filter(|first| !first.references.is_empty()) else {
            return Default::default();
        };
        let (labels, common) = labels(&Vec::from_iter(first.outcomes.iter().map(|outcome| outcome.settings)));
        let row = |(run, label): (usize, String)| {
            let mean_of = |pick: &dyn Fn(&Trial) -> &Outcome| mean(pick(first), self.trials.iter().map(pick));
            Row {
                label,
                outcome: mean_of(&|trial| &trial.outcomes[run]),
                baseline: mean_of(&|trial| &trial.references[2 * run]),
                without_prefetch: mean_of(&|trial| &trial.references[2 * run + 1]),
                seeds: self.trials.iter().map(|trial| (&trial.outcomes[run], &trial.references[2 * run])).collect(),
            }
        };
        (labels.into_iter().enumerate().map(row).collect(), common)
    }

    /// Whether the workload is the built-in one.
    pub fn is_generated(&self) -> bool {
        self.trials.iter().any(|trial| trial.input.workload.is_some())
    }

    /// `None` if each seed has generated its own.
    pub fn common_input(&self) -> Option<&Input> {
        self.trials.first().map(|first| &first.input).filter(|_| self.trials.len() == 1 || !self.is_generated())
    }
}
