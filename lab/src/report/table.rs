//! Replay results to read at a glance.

use spritefs_client::{Cause, Fetch, Trades};
use spritefs_common::units::{show_count, show_size};

use super::figure::{Table, Unit};
use super::rows::{Row, file_bytes, rows};
use super::{Provenance, percent, share};
use crate::replay::{Outcome, Response};

/// Of each run, those that waited longest.
const PROCESSES_SHOWN: usize = 3;

/// `references` are the outcomes of [`super::references`].
pub fn replay_table(provenance: Provenance, outcomes: &[Outcome], references: &[Outcome]) -> String {
    let (rows, common) = rows(outcomes, references);
    let Some(first) = rows.first() else { return String::new() };
    let fates = if first.traffic().written == 0 { "Nothing was written.\n".into() } else { fates(&rows).text() };
    let mut parts = vec![format!("{}{}\n{common}\n", provenance.text(), heading(first)), traffic(&rows).text(), fates];
    parts.extend(details(&rows, PROCESSES_SHOWN).iter().map(Table::text));
    parts.push(verdict(&rows) + "\n");
    parts.join("\n")
}

pub(super) fn heading(row: &Row) -> String {
    let (read, written) = (show_size(row.traffic().read), show_size(row.traffic().written));
    format!("{} events. Applications wrote {written} and read {read}.", show_count(row.outcome.events))
}

/// The tables that have anything to say of these runs.
pub(super) fn details(rows: &[Row], processes_shown: usize) -> Vec<Table> {
    let tables =
        [prefetching(rows), paging(rows), trades(rows), processes(rows, processes_shown), costs(rows), paces(rows)];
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

pub(super) fn traffic(rows: &[Row]) -> Table {
    let header = ["File bytes", "to server", "of written", "vs 30 s", "from server", "of read", "vs 30 s"];
    let row = |row: &Row| {
        let ((up, down), (usual_up, usual_down)) =
            (file_bytes(row.traffic()), file_bytes(&row.baseline.counts.traffic));
        let (of_written, of_read) = (percent(up, row.traffic().written), percent(down, row.traffic().read));
        [
            row.label.clone(),
            show_size(up),
            of_written,
            change(up, usual_up),
            show_size(down),
            of_read,
            change(down, usual_down),
        ]
    };
    Table::new("Against what applications moved, and against the 30 s policy", header, rows.iter().map(row))
}

fn fates(rows: &[Row]) -> Table {
    let occurs = |cause: &Cause| *cause != Cause::Paging && rows.iter().any(|row| row.traffic().sent(*cause) > 0);
    let causes: Vec<Cause> = Cause::ALL.into_iter().filter(occurs).collect();
    let header = ["Why bytes left"].into_iter().chain(causes.iter().map(|cause| cause.name())).chain(["never sent"]);
    let row = |row: &Row| {
        let traffic = row.traffic();
        let bytes = causes.iter().map(|cause| traffic.sent(*cause)).chain([traffic.overwritten + traffic.deleted]);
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
        let (traffic, usage) = (row.traffic(), &row.outcome.counts.usage);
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
        let Trades { cache_asks, cache_grants, rival_asks, rival_grants } = row.traffic().trades;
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
    let row = |Row { label, outcome, .. }: &Row| {
        let (counts, stall) = (&outcome.counts, Unit::Seconds.show(outcome.stall_seconds()));
        let [trips, full, partial, syncs] = [
            counts.traffic.round_trips,
            counts.disk.full_segments,
            counts.disk.partial_segments,
            counts.disk.nvram_syncs,
        ]
        .map(show_count);
        [label.clone(), show_size(counts.wire.to_server + counts.wire.from_server), trips, stall, full, partial, syncs]
    };
    Table::new("The link and the server's disk", header, rows.iter().map(row))
}

fn paces(rows: &[Row]) -> Table {
    let header = ["In real time", "took", "operations/s", "bytes/s", "p50", "p90", "p99", "p99.9", "max", "behind"];
    let row = |row: &Row| {
        let pace = row.outcome.counts.pace.as_ref()?;
        let a_second = |amount: u64| (amount as f64 / pace.elapsed.as_secs_f64()) as u64;
        let [p50, p90, p99, p999, max] = pace.latencies.map(|time| format!("{:.2} ms", time.as_secs_f64() * 1e3));
        let [took, behind] = [pace.elapsed, pace.most_behind].map(|time| Unit::Seconds.show(time.as_secs_f64()));
        let (operations, bytes) =
            (show_count(a_second(pace.operations)), show_size(a_second(row.traffic().read + row.traffic().written)));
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
    match mismatches {
        0 => format!("{caveat}Checked {} of reads: no mismatch.", show_size(bytes)),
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
