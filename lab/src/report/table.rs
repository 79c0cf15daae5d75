//! Replay results to read at a glance.

use spritefs_client::{Cause, Policy};
use spritefs_common::units::{show_count, show_size, spell_bandwidth, spell_duration, spell_size};

use super::grid::Grid;
use super::percent;
use crate::replay::{Outcome, Settings};

/// A setting as a flag would give it, where it can matter to the policy.
type Describe = fn(&Settings) -> Option<String>;

const SETTINGS: [Describe; 8] = [
    |run| Some(format!("{} consistency", run.consistency.name())),
    |run| (run.policy != Policy::NoCache).then(|| format!("cache {}", spell_size(run.cache))),
    |run| run.policy.uses_nvram().then(|| format!("NVRAM {}", spell_size(run.nvram))),
    |run| run.policy.uses_nvram().then(|| run.replacement.name().into()),
    |run| run.policy.uses_timer().then(|| format!("delay {}", spell_duration(run.delay))),
    |run| Some(format!("server buffer {}", spell_size(run.server_nvram))),
    |run| Some(format!("rtt {}", spell_duration(run.rtt))),
    |run| Some(spell_bandwidth(run.bandwidth)),
];

struct Row<'a> {
    label: String,
    outcome: &'a Outcome,
}

/// `baselines` has, for each outcome, that of the 30 s policy on the same cache.
pub fn replay_table(outcomes: &[Outcome], baselines: &[Outcome]) -> String {
    let Some(first) = outcomes.first() else { return String::new() };
    let (mut common, mut varying) = (Vec::new(), Vec::new());
    for describe in SETTINGS {
        let values: Vec<String> = outcomes.iter().filter_map(|outcome| describe(&outcome.settings)).collect();
        if values.iter().all(|value| *value == values[0]) {
            common.extend(values.into_iter().next())
        } else {
            varying.push(describe)
        }
    }
    let mut rows: Vec<(Row, &Outcome)> = Vec::new();
    for (outcome, baseline) in outcomes.iter().zip(baselines) {
        let details = varying.iter().filter_map(|describe| describe(&outcome.settings));
        let label =
            details.fold(outcome.settings.policy.name().to_owned(), |label, detail| format!("{label}, {detail}"));
        if rows.iter().all(|(row, _)| row.label != label) {
            rows.push((Row { label, outcome }, baseline));
        }
    }

    let (read, written) = (show_size(first.counts.traffic.read), show_size(first.counts.traffic.written));
    let heading = format!(
        "{} events. Applications wrote {written} and read {read}.\n{}\n",
        show_count(first.events),
        common.join(", ")
    );
    let (rows, baselines): (Vec<Row>, Vec<&Outcome>) = rows.into_iter().unzip();
    [heading, traffic(&rows, &baselines), fates(&rows), costs(&rows), verdict(&rows)].join("\n")
}

fn change(bytes: u64, baseline: u64) -> String {
    match (bytes, baseline) {
        _ if bytes == baseline => "same".into(),
        (_, 0) => "more".into(),
        _ => format!("{}{}", if bytes > baseline { "+" } else { "-" }, percent(bytes.abs_diff(baseline), baseline)),
    }
}

fn traffic(rows: &[Row], baselines: &[&Outcome]) -> String {
    let mut grid = Grid::default();
    grid.row(["File bytes", "to server", "of written", "vs 30 s", "from server", "of read", "vs 30 s"]);
    for (Row { label, outcome }, baseline) in rows.iter().zip(baselines) {
        let (traffic, baseline) = (outcome.counts.traffic, baseline.counts.traffic);
        let side = |bytes, whole, baseline| [show_size(bytes), percent(bytes, whole), change(bytes, baseline)];
        let up = side(traffic.to_server(), traffic.written, baseline.to_server());
        grid.row([label.clone()].into_iter().chain(up).chain(side(
            traffic.from_server(),
            traffic.read,
            baseline.from_server(),
        )));
    }
    grid.render()
}

fn fates(rows: &[Row]) -> String {
    let occurs = |cause: &Cause| rows.iter().any(|row| row.outcome.counts.traffic.sent(*cause) > 0);
    let causes: Vec<Cause> = Cause::ALL.into_iter().filter(occurs).collect();
    if rows.iter().all(|row| row.outcome.counts.traffic.written == 0) {
        return "Nothing was written.\n".into();
    }
    let mut grid = Grid::default();
    grid.row(["Why bytes left"].into_iter().chain(causes.iter().map(|cause| cause.name())).chain(["never sent"]));
    for Row { label, outcome } in rows {
        let traffic = outcome.counts.traffic;
        let bytes = causes.iter().map(|cause| traffic.sent(*cause)).chain([traffic.overwritten + traffic.deleted]);
        let shares = bytes.map(|bytes| if bytes == 0 { "-".into() } else { percent(bytes, traffic.written) });
        grid.row([label.clone()].into_iter().chain(shares));
    }
    grid.render()
}

fn costs(rows: &[Row]) -> String {
    let mut grid = Grid::default();
    let wire = if rows.iter().any(|row| row.outcome.at_socket) { "at socket" } else { "in messages" };
    grid.row(["All costs", wire, "round trips", "stall", "full segments", "partial", "buffer syncs"]);
    for Row { label, outcome } in rows {
        let counts = &outcome.counts;
        let link = [
            label.clone(),
            show_size(counts.wire.to_server + counts.wire.from_server),
            show_count(counts.traffic.round_trips),
            format!("{:.*} s", if outcome.stall_seconds() < 1.0 { 3 } else { 1 }, outcome.stall_seconds()),
        ];
        let disk = [counts.disk.full_segments, counts.disk.partial_segments, counts.disk.nvram_syncs];
        grid.row(link.into_iter().chain(disk.map(show_count)));
    }
    grid.render()
}

fn verdict(rows: &[Row]) -> String {
    let verified = rows.iter().map(|row| &row.outcome.counts.verified);
    let (bytes, mismatches) =
        verified.fold((0, 0), |sums, verified| (sums.0 + verified.bytes, sums.1 + verified.mismatches));
    match mismatches {
        0 => format!("Checked {} of reads: no mismatch.\n", show_size(bytes)),
        _ => format!("Checked {} of reads: {} MISMATCHES.\n", show_size(bytes), show_count(mismatches)),
    }
}
