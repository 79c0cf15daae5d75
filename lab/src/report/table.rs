//! This module formats a replay's results as text for the terminal. A main table compares the traffic of the runs, and
//! further tables appear only where they have something to say.

use spritefs_client::{Cause, Fetch, Trades, Traffic};
use spritefs_common::units::{show_count, show_size, spell_duration};

use super::estimate::Estimate;
use super::figure::{Table, Unit};
use super::rows::{Replayed, Row, distinct, fetched, sent, sent_before_drain};
use super::{Provenance, breakdowns, percent, share};
use crate::nfs::Procedure;
use crate::replay::{Dimension, Response};

/// How many processes are shown for each run: those that waited longest.
const PROCESSES_SHOWN: usize = 3;

pub fn replay_table(command: &[String], replayed: &Replayed) -> String {
    let ((rows, common), provenance) = (replayed.rows(), Provenance { command, input: replayed.common_input() });
    let rows = distinct(rows);
    let Some(first) = rows.first() else { return String::new() };
    let fates = if first.traffic().written == 0 { "Nothing was written.\n".into() } else { fates(&rows).text() };
    let heading = heading(first, replayed).join("\n");
    let mut parts = vec![format!("{}{heading}\n{common}\n", provenance.text()), traffic(&rows).text(), fates];
    parts.extend(details(&rows, PROCESSES_SHOWN).iter().map(Table::text));
    for dimension in &replayed.by {
        let tables = rows.iter().filter_map(|row| breakdowns::table(&name_of_run(row), *dimension, row));
        let peaks =
            Some(breakdowns::peaks(&rows)).filter(|peaks| *dimension == Dimension::Time && peaks.rows.len() > 1);
        parts.extend(tables.chain(peaks).map(|table| table.text()));
    }
    parts.push(verdict(&rows) + "\n");
    parts.join("\n")
}

/// For what is shown of one seed only.
pub(super) fn name_of_run(row: &Row) -> String {
    let seed = if row.seeds.len() > 1 { format!(", seed {}", row.outcome.seed) } else { String::new() };
    format!("under {}{}{seed}", if row.outcome.settings.is_nfs() { "the " } else { "" }, row.label)
}

/// The sentences that say what the figures are of.
pub(super) fn heading(row: &Row, replayed: &Replayed) -> Vec<String> {
    let sizes = |traffic: &Traffic| (show_size(traffic.read), show_size(traffic.written));
    let ((read, written), seeds) = (sizes(row.traffic()), row.seeds.len());
    let events = show_count(row.estimate(|outcome| outcome.events as f64).mean.round() as u64);
    let mut sentences = vec![format!("{events} events. Applications wrote {written} and read {read}.")];
    if !row.outcome.warm_up.is_zero() {
        let ((read, written), time) = (sizes(&row.outcome.counts.warm_up.traffic), spell_duration(row.outcome.warm_up));
        sentences.push(format!("That is after a warm-up of {time}, in which they wrote {written} and read {read}."));
    }
    if seeds > 1 {
        let of = if replayed.is_generated() { " of the built-in workload" } else { "" };
        sentences.push(format!("Figures are means over {seeds} seeds{of}, and ± gives the 95% confidence interval."));
    }
    sentences
}

/// The tables that have anything to say of these runs.
pub(super) fn details(rows: &[Row], processes_shown: usize) -> Vec<Table> {
    let of_one_seed = [paging(rows), trades(rows), processes(rows, processes_shown), paces(rows)].map(|mut table| {
        if let Some(row) = rows.first().filter(|row| row.seeds.len() > 1) {
            table.rows[0][0] += &format!(", seed {}", row.outcome.seed);
        }
        table
    });
    let [paging, trades, processes, paces] = of_one_seed;
    let tables = [
        drains(rows),
        carried_over(rows),
        staleness(rows),
        procedures(rows),
        prefetching(rows),
        paging,
        trades,
        processes,
        costs(rows),
        paces,
    ];
    tables.into_iter().filter(|table| table.rows.len() > 1).collect()
}

fn change(bytes: u64, baseline: u64) -> String {
    match (bytes, baseline) {
        _ if bytes == baseline => "same".into(),
        (_, 0) => "more".into(),
        _ => {
            // A small change gets as many decimals as it takes to show.
            let change = share(bytes.abs_diff(baseline), baseline);
            let decimals = if change < 0.05 { (-change.log10()).ceil() as usize } else { 1 };
            format!("{}{change:.decimals$}%", if bytes > baseline { "+" } else { "-" })
        }
    }
}

/// The bytes, and how they compare with the baseline's.
fn against_baseline(row: &Row, measure: fn(&Traffic) -> u64) -> [String; 2] {
    let bytes = Unit::Bytes.show_estimate(row.estimate(|outcome| measure(&outcome.counts.traffic) as f64));
    match row.change(measure) {
        Estimate { mean, margin: Some(margin) } if margin >= 0.05 => {
            // Adding 0 turns -0 into +0.
            [bytes, format!("{:+.1}% ± {margin:.1}", (mean * 10.0).round() / 10.0 + 0.0)]
        }
        _ => [bytes, change(measure(row.traffic()), measure(&row.baseline.counts.traffic))],
    }
}

pub(super) fn traffic(rows: &[Row]) -> Table {
    let header = ["File bytes", "to server", "of written", "vs 30 s", "from server", "of read", "vs 30 s"];
    let row = |row: &Row| {
        let ([up, up_change], [down, down_change]) = (against_baseline(row, sent), against_baseline(row, fetched));
        let traffic = row.traffic();
        let (of_written, of_read) = (percent(sent(traffic), traffic.written), percent(fetched(traffic), traffic.read));
        [row.label.clone(), up, of_written, up_change, down, of_read, down_change]
    };
    Table::new("Against what applications moved, and against the 30 s policy", header, rows.iter().map(row))
}

/// What is dirty when a trace ends is sent then. A longer trace might have overwritten it, or sent it anyway.
fn drains(rows: &[Row]) -> Table {
    let header = ["Without the final drain", "drain", "of to server", "to server before it", "vs 30 s", "with it"];
    let row = |row: &Row| {
        let (drain, [before, change]) = (row.traffic().sent(Cause::Drain), against_baseline(row, sent_before_drain));
        let [_, with_it] = against_baseline(row, sent);
        [row.label.clone(), show_size(drain), percent(drain, sent(row.traffic())), before, change, with_it]
    };
    Table::new(
        "Where the final drain decides the comparison",
        header,
        rows.iter().filter(|row| row.drain_decides()).map(row),
    )
}

/// Those bytes were written in the warm-up, and count where they are sent after it.
fn carried_over(rows: &[Row]) -> Table {
    let dirty = |row: &Row| row.outcome.counts.warm_up.unsent().max(0) as u64;
    let row = |row: &Row| [row.label.clone(), show_size(dirty(row)), show_size(sent(row.traffic()))];
    let header = ["Left by the warm-up", "dirty at its end", "to server after it"];
    Table::new("What the warm-up left to be sent", header, rows.iter().filter(|row| dirty(row) > 0).map(row))
}

fn staleness(rows: &[Row]) -> Table {
    let header = ["Stale answers", "reads", "wrong bytes", "lookups", "bytes lost"];
    let row = |row: &Row| {
        let nfs = row.outcome.counts.nfs;
        let [reads, lookups] = [nfs.stale_reads, nfs.stale_lookups].map(show_count);
        [row.label.clone(), reads, show_size(nfs.stale_bytes), lookups, show_size(nfs.lost_bytes)]
    };
    let title = "What the NFS model gets wrong, as the real client would";
    Table::new(title, header, rows.iter().filter(|row| row.outcome.settings.is_nfs()).map(row))
}

fn procedures(rows: &[Row]) -> Table {
    let rows = Vec::from_iter(rows.iter().filter(|row| row.outcome.settings.is_nfs()));
    let used = |procedure: &usize| rows.iter().any(|row| row.outcome.counts.nfs.calls[*procedure] > 0);
    let used = Vec::from_iter((0..Procedure::NAMES.len()).filter(used));
    let line = |first: &str, cell: &dyn Fn(usize) -> String| {
        [first.into()].into_iter().chain(used.iter().copied().map(cell)).collect()
    };
    let counts =
        rows.iter().map(|row| line(&row.label, &|procedure| show_count(row.outcome.counts.nfs.calls[procedure])));
    let header = line("NFS calls", &|procedure| Procedure::NAMES[procedure].into());
    Table { title: "The NFS model's calls".into(), rows: [header].into_iter().chain(counts).collect() }
}

fn fates(rows: &[Row]) -> Table {
    let occurs = |cause: &Cause| *cause != Cause::Paging && rows.iter().any(|row| row.traffic().sent(*cause) > 0);
    let causes: Vec<Cause> = Cause::ALL.into_iter().filter(occurs).collect();
    let header = ["Why bytes left"].into_iter().chain(causes.iter().map(|cause| cause.name())).chain(["never sent"]);
    let row = |row: &Row| {
        let traffic = row.traffic();
        let bytes = causes.iter().map(|cause| traffic.sent(*cause)).chain([traffic.absorbed()]);
        let shares = bytes.map(|bytes| if bytes == 0 { "-".into() } else { percent(bytes, traffic.written) });
        [row.label.clone()].into_iter().chain(shares).collect()
    };
    Table {
        title: String::new(),
        rows: [header.map(String::from).collect()].into_iter().chain(rows.iter().map(row)).collect(),
    }
}

fn prefetching(rows: &[Row]) -> Table {
    let header = ["Prefetching", "misses", "vs none", "predictions", "accuracy", "used", "late", "wasted"];
    let row = |row: &Row| {
        let (traffic, counts) = (row.traffic(), row.traffic().prefetch);
        let none = row.without_prefetch.counts.traffic.misses;
        let [misses, predictions] = [traffic.misses, counts.predictions].map(show_count);
        let [used, late, wasted] = [counts.used, counts.late, traffic.wasted()].map(show_size);
        let accuracy = percent(counts.correct, counts.predictions);
        [row.label.clone(), misses, change(traffic.misses, none), predictions, accuracy, used, late, wasted]
    };
    Table::new("Prefetching", header, rows.iter().filter(|row| row.prefetches()).map(row))
}

fn paging(rows: &[Row]) -> Table {
    let header = ["Paging", "page-ins", "page-outs", "bytes", "of all bytes", "swap-outs", "largest cache"];
    let row = |row: &Row| {
        let (traffic, usage) = (&row.seeds[0].0.counts.traffic, &row.outcome.counts.usage);
        let bytes = traffic.sent(Cause::Paging) + traffic.fetched(Fetch::Paging);
        let [ins, outs, swaps] =
            [traffic.page_ins, traffic.page_outs, usage.faults.processes_swapped_out].map(show_count);
        let share = percent(bytes, traffic.to_server() + traffic.from_server());
        [row.label.clone(), ins, outs, show_size(bytes), share, swaps, show_size(usage.largest_cache)]
    };
    Table::new("Paging", header, rows.iter().filter(|row| row.outcome.settings.memory.is_some()).map(row))
}

fn trades(rows: &[Row]) -> Table {
    let row = |row: &Row| {
        let Trades { cache_asks, cache_grants, rival_asks, rival_grants } = row.seeds[0].0.counts.traffic.trades;
        let [a, b, c, d] = [cache_asks, cache_grants, rival_asks, rival_grants].map(show_count);
        [row.label.clone(), a, b, c, d]
    };
    let header = ["Frames", "cache asked", "and got", "pager asked", "and got"];
    Table::new("Frames traded", header, rows.iter().filter(|row| row.outcome.settings.is_negotiated()).map(row))
}

fn processes(rows: &[Row], shown: usize) -> Table {
    let header = ["Longest waits", "process", "page-ins", "responses", "mean", "longest"];
    let process = |label: &str, process: &Response| {
        let [mean, longest] = [process.mean(), process.longest].map(|wait| Unit::Seconds.show(wait.as_secs_f64()));
        let name = [&process.client, &process.pid, process.program.rsplit('/').next().unwrap_or_default()].join(" ");
        [label.into(), name.trim().into(), show_count(process.page_ins), show_count(process.responses), mean, longest]
    };
    let each = rows
        .iter()
        .flat_map(|row| row.outcome.counts.usage.processes.iter().take(shown).map(|each| process(&row.label, each)));
    Table::new("Response times of the processes that waited longest", header, each)
}

fn costs(rows: &[Row]) -> Table {
    let wire = if rows.iter().any(|row| row.outcome.at_socket) { "at socket" } else { "in messages" };
    let header = ["All costs", wire, "round trips", "stall", "full segments", "partial", "buffer syncs"];
    let row = |row @ Row { label, outcome, .. }: &Row| {
        let (counts, stall) = (&outcome.counts, Unit::Seconds.show(outcome.stall_seconds()));
        let trips = Unit::Count.show_estimate(row.estimate(|outcome| outcome.counts.traffic.round_trips as f64));
        let [full, partial, syncs] =
            [counts.disk.full_segments, counts.disk.partial_segments, counts.disk.nvram_syncs].map(show_count);
        [label.clone(), show_size(counts.wire.to_server + counts.wire.from_server), trips, stall, full, partial, syncs]
    };
    Table::new("The link and the server's disk", header, rows.iter().map(row))
}

fn paces(rows: &[Row]) -> Table {
    let header = ["In real time", "took", "operations/s", "bytes/s", "p50", "p90", "p99", "p99.9", "max", "behind"];
    let row = |row: &Row| {
        let (pace, traffic) = (row.outcome.counts.pace.as_ref()?, row.seeds[0].0.counts.traffic);
        let a_second = |amount: u64| (amount as f64 / pace.elapsed.as_secs_f64()) as u64;
        let [p50, p90, p99, p999, max] = pace.latencies.map(|time| format!("{:.2} ms", time.as_secs_f64() * 1e3));
        let [took, behind] = [pace.elapsed, pace.most_behind].map(|time| Unit::Seconds.show(time.as_secs_f64()));
        let (operations, bytes) =
            (show_count(a_second(pace.operations)), show_size(a_second(traffic.read + traffic.written)));
        Some([row.label.clone(), took, operations, bytes, p50, p90, p99, p999, max, behind])
    };
    Table::new("Throughput and latency", header, rows.iter().filter_map(row))
}

pub(super) fn verdict(rows: &[Row]) -> String {
    let verified = rows.iter().map(|row| &row.outcome.counts.verified);
    let (bytes, mismatches) =
        verified.fold((0, 0), |sums, verified| (sums.0 + verified.bytes, sums.1 + verified.mismatches));
    let restarted = rows.iter().any(|row| row.outcome.counts.restarts > 0);
    let caveat = if restarted { "Clients were restarted, so counts are higher than usual. " } else { "" };
    let is_stale = |row: &Row| row.outcome.counts.nfs.stale_reads > 0 || row.outcome.counts.nfs.lost_bytes > 0;
    let aside = if rows.iter().any(is_stale) { ", apart from what is stale in the NFS model" } else { "" };
    match mismatches {
        0 => format!("{caveat}Checked {} of reads: no mismatch{aside}.", show_size(bytes)),
        _ => format!("Checked {} of reads: {} MISMATCHES.", show_size(bytes), show_count(mismatches)),
    }
}

#[cfg(test)]
mod tests {
    use super::change;

    #[test]
    fn a_small_change_is_still_a_number() {
        let changes = [999_600, 1_000_003, 1_500_000].map(|bytes| change(bytes, 1_000_000));
        assert_eq!(changes, ["-0.04%", "+0.0003%", "+50.0%"]);
    }
}
