//! This module writes a replay's results as JSON and CSV. Users' scripts depend on every key, so keys may be added but
//! never renamed.

use serde::{Serialize, Serializer};
use serde_json::{Map, Value, json};
use spritefs_client::{Cause, Fetch, Flows, Traffic};

use super::Provenance;
use super::estimate::Estimate;
use super::provenance::input_json;
use super::rows::{Replayed, Row, fetched, sent, sent_before_drain};
use crate::nfs::{NfsCounts, Procedure};
use crate::replay::{Counts, Dimension, OTHERS, Outcome, PERCENTILES, Pace, Response, Usage, Wire};
use crate::trace::guard_formula;

/// The parts of a run's record that the summary has the means of.
const SUMMARISED: [&str; 11] = [
    "app",
    "to_server",
    "from_server",
    "absorbed",
    "wire",
    "round_trips",
    "stall_seconds",
    "cache",
    "disk",
    "stale",
    "pace",
];

/// One row of a breakdown.
struct Part<'a> {
    key: Value,
    flows: &'a Flows,
    /// For the last row: how many it stands for.
    others: Option<u64>,
}

fn parts(outcome: &Outcome, dimension: Dimension) -> Vec<Part<'_>> {
    let part = |key: Value, flows| Part { key, flows, others: None };
    let by = &outcome.counts.by;
    match (dimension, by.ranking(dimension)) {
        (Dimension::Time, _) => {
            by.time.iter().flat_map(|time| time.rows()).map(|(start, flows)| part(seconds(start), flows)).collect()
        }
        (_, Some(ranking)) => {
            let others =
                ranking.others.iter().map(|(count, flows)| Part { others: Some(*count), ..part(OTHERS.into(), flows) });
            ranking.top.iter().map(|(key, flows)| part(key.as_str().into(), flows)).chain(others).collect()
        }
        (_, None) => Vec::new(),
    }
}

/// Whole where it can be, so that it can serve as an index.
fn seconds(time: std::time::Duration) -> Value {
    if time.subsec_nanos() == 0 { time.as_secs().into() } else { time.as_secs_f64().into() }
}

/// It becomes a `Value` only while it is written, since a long trace has many.
impl Serialize for Part<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let occurring = |causes: Vec<(&str, u64)>| {
            Map::from_iter(
                causes.into_iter().filter(|(_, bytes)| *bytes > 0).map(|(name, bytes)| (name.into(), bytes.into())),
            )
        };
        let mut row = json!({
            "key": self.key,
            "to_server": self.flows.to_server(),
            "from_server": self.flows.from_server(),
            "round_trips": self.flows.round_trips,
            "why": { "to_server": occurring(why_sent(self.flows)), "from_server": occurring(why_fetched(self.flows)) },
        });
        self.others.into_iter().for_each(|count| row["others"] = count.into());
        row.serialize(serializer)
    }
}

struct By<'a>(&'a Outcome, &'a [Dimension]);

impl Serialize for By<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.1.iter().map(|dimension| (dimension.name(), parts(self.0, *dimension))))
    }
}

#[derive(Serialize)]
struct Run<'a> {
    #[serde(flatten)]
    record: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    input: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by: Option<By<'a>>,
}

#[derive(Serialize)]
struct Runs<'a> {
    runs: Vec<Run<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    summary: Option<Vec<Value>>,
}

pub fn replay_json(command: &[String], replayed: &Replayed) -> String {
    let (provenance, mut runs) = (Provenance { command, input: replayed.common_input() }, Vec::new());
    for trial in &replayed.trials {
        runs.extend(trial.outcomes.iter().map(|outcome| Run {
            record: record(outcome, replayed),
            input: provenance.input.is_none().then(|| input_json(&trial.input)),
            by: (!replayed.by.is_empty()).then_some(By(outcome, &replayed.by)),
        }));
    }
    let summary =
        (replayed.trials.len() > 1).then(|| replayed.rows().0.iter().map(|row| summary(row, replayed)).collect());
    provenance.json(Runs { runs, summary })
}

fn interval(Estimate { mean, margin }: Estimate) -> Value {
    json!({ "mean": mean, "low": margin.map(|margin| mean - margin), "high": margin.map(|margin| mean + margin) })
}

/// The values have the same keys. Each number becomes an interval, and the rest is left out.
fn intervals(values: &[&Value]) -> Option<Value> {
    match values.first()? {
        Value::Number(_) => Some(interval(Estimate::of(values.iter().filter_map(|value| value.as_f64())))),
        Value::Object(members) => {
            let member = |key: &String| intervals(&Vec::from_iter(values.iter().map(|value| &value[key])));
            Some(members.keys().filter_map(|key| Some((key.clone(), member(key)?))).collect())
        }
        _ => None,
    }
}

fn summary(row: &Row, replayed: &Replayed) -> Value {
    let records = Vec::from_iter(row.seeds.iter().map(|(outcome, _)| record(outcome, replayed)));
    let mut config = record(&row.outcome, replayed)["config"].take();
    config.as_object_mut().map(|config| config.shift_remove("seed"));
    let seeds = Vec::from_iter(row.seeds.iter().map(|(outcome, _)| outcome.seed));
    let mut summary = json!({ "config": config, "model": model(&row.outcome), "seeds": seeds });
    for key in SUMMARISED {
        summary[key] = intervals(&Vec::from_iter(records.iter().map(|record| &record[key]))).into();
    }
    summary["percent_vs_delayed"] = json!({
        "to_server": interval(row.change(sent)),
        "to_server_before_drain": interval(row.change(sent_before_drain)),
        "from_server": interval(row.change(fetched)),
    });
    summary
}

/// A cell that holds the user's text.
pub(super) fn csv_text(text: &str) -> String {
    let text = guard_formula(&spritefs_common::text::printable(text));
    if text.contains([',', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

/// A row for each run; a column for each JSON key, as `to_server.timer`, lists aside. With breakdowns, each of their
/// rows follows its run's, and has only the settings and its own counts.
///
/// Only the last columns, from the provenance on, can hold a comma or the user's text. So a script can split the rest
/// at commas.
pub fn replay_csv(command: &[String], replayed: &Replayed) -> String {
    let mut text = String::new();
    for (trial, outcome) in replayed.trials.iter().flat_map(|trial| trial.outcomes.iter().map(move |run| (trial, run)))
    {
        let mut whole = flatten("", &record(outcome, replayed));
        let origin = Provenance { command, input: Some(&trial.input) }.cells();
        whole.extend(origin.into_iter().map(|(name, text)| (name.to_owned(), csv_text(&text))));
        let mut add_line = |cells: Vec<&str>, tail: [&str; 2]| {
            let tail = tail.into_iter().filter(|_| !replayed.by.is_empty());
            text += &(Vec::from_iter(cells.into_iter().chain(tail)).join(",") + "\n");
        };
        if std::ptr::eq(outcome, &replayed.trials[0].outcomes[0]) {
            add_line(whole.iter().map(|(name, _)| &name[..]).collect(), ["by", "key"]);
        }
        add_line(whole.iter().map(|(_, cell)| &cell[..]).collect(), ["total", ""]);
        for dimension in &replayed.by {
            for Part { key, flows, .. } in parts(outcome, *dimension) {
                let (to_server, from_server) = directions(flows);
                let own =
                    json!({ "to_server": to_server, "from_server": from_server, "round_trips": flows.round_trips });
                let own = std::collections::BTreeMap::from_iter(flatten("", &own));
                let cells = whole.iter().map(|(name, cell)| match own.get(name) {
                    None if name.starts_with("config.") || name == "model" => cell,
                    own => own.map_or("", |own| own),
                });
                add_line(cells.collect(), [dimension.name(), &key.as_str().map_or_else(|| key.to_string(), csv_text)]);
            }
        }
    }
    text
}

fn flatten(name: &str, value: &Value) -> Vec<(String, String)> {
    match value {
        Value::Object(members) => members
            .iter()
            .flat_map(|(key, value)| flatten(format!("{name}.{key}").trim_start_matches('.'), value))
            .collect(),
        Value::String(text) => vec![(name.into(), text.clone())],
        Value::Array(_) => Vec::new(),
        Value::Null => vec![(name.into(), String::new())],
        number => vec![(name.into(), number.to_string())],
    }
}

fn with_total(total: u64, parts: impl IntoIterator<Item = (&'static str, u64)>) -> Map<String, Value> {
    [("total", total)].into_iter().chain(parts).map(|(name, bytes)| (name.into(), bytes.into())).collect()
}

fn why_sent(flows: &Flows) -> Vec<(&'static str, u64)> {
    Cause::ALL.map(Cause::name).into_iter().zip(flows.sent).collect()
}

fn why_fetched(flows: &Flows) -> Vec<(&'static str, u64)> {
    Fetch::ALL.map(Fetch::name).into_iter().zip(flows.fetched).collect()
}

/// To the server, and from it.
fn directions(flows: &Flows) -> (Map<String, Value>, Map<String, Value>) {
    (with_total(flows.to_server(), why_sent(flows)), with_total(flows.from_server(), why_fetched(flows)))
}

/// What the run's clients are a model of, unless they are the real thing.
fn model(outcome: &Outcome) -> Option<&'static str> {
    outcome.settings.is_nfs().then_some("a model of Linux's NFS client")
}

fn record(outcome: &Outcome, replayed: &Replayed) -> Value {
    let (
        settings,
        Counts { traffic, wire, uncounted, disk, verified, usage, agents, restarts, pace, nfs, warm_up, .. },
    ) = (outcome.settings, &outcome.counts);
    let agent = |(address, wire): &(String, Wire)| json!({ "address": address, "to_server": wire.to_server, "from_server": wire.from_server });
    let (to_server, from_server) = directions(&Flows::of(traffic));
    let mut record = json!({
        "config": {
            "policy": settings.policy.name(),
            "consistency": settings.consistency.name(),
            "cache": (!settings.is_negotiated()).then_some(settings.cache),
            "nvram": settings.nvram,
            "delay": settings.delay.as_secs_f64(),
            "replacement": settings.replacement.name(),
            "server_nvram": settings.server_nvram,
            "rtt": settings.rtt.as_secs_f64(),
            "bandwidth": settings.bandwidth as f64 / 8.0,
            "memory": settings.memory.map(|memory| memory.size),
            "vm_penalty": settings.vm_penalty.as_secs_f64(),
            "prefetch": settings.prefetch.name(),
            "lookahead": settings.lookahead,
            "min_chance": settings.min_chance.fraction(),
            "ordered": settings.ordered,
            "seed": outcome.seed,
            "shape": settings.is_shaped,
            "min_attribute_timeout": settings.min_attribute_timeout.as_secs_f64(),
            "max_attribute_timeout": settings.max_attribute_timeout.as_secs_f64(),
        },
        "events": outcome.events,
        "app": { "read": traffic.read, "written": traffic.written },
        "to_server": to_server,
        "from_server": from_server,
        "absorbed": { "overwritten": traffic.overwritten, "deleted": traffic.deleted },
        "wire": {
            "to_server": wire.to_server,
            "from_server": wire.from_server,
            "measured_at": if outcome.at_socket { "socket" } else { "message" },
        },
        "uncounted_wire": { "to_server": uncounted.to_server, "from_server": uncounted.from_server },
        "round_trips": traffic.round_trips,
        "stall_seconds": (outcome.stall_seconds() * 1e9).round() / 1e9,
        "cache": { "hits": traffic.hits, "misses": traffic.misses },
        "vm": vm(traffic, usage),
        "disk": {
            "full_segments": disk.full_segments,
            "partial_segments": disk.partial_segments,
            "bytes": disk.segment_bytes,
            "nvram_syncs": disk.nvram_syncs,
        },
        "verified": { "bytes": verified.bytes, "mismatches": verified.mismatches },
        "prefetch": {
            "predictions": traffic.prefetch.predictions,
            "correct": traffic.prefetch.correct,
            "accuracy": traffic.prefetch.correct as f64 / traffic.prefetch.predictions.max(1) as f64,
            "used": traffic.prefetch.used,
            "late": traffic.prefetch.late,
            "wasted": traffic.wasted(),
        },
        "agents": agents.iter().map(agent).collect::<Value>(),
        "restarts": restarts,
        "pace": pace.as_ref().map(|pace| paced(pace, traffic)),
        "unused_settings": settings.unused().collect::<Vec<_>>().join(" "),
    });
    record["warm_up"] = json!({
        "seconds": outcome.warm_up.as_secs_f64(),
        "read": warm_up.traffic.read,
        "written": warm_up.traffic.written,
        "to_server": warm_up.traffic.to_server(),
        "from_server": warm_up.traffic.from_server(),
        "round_trips": warm_up.traffic.round_trips,
        "dirty": warm_up.unsent().max(0) as u64,
    });
    // Other commands leave these out, so that their CSV columns keep their places.
    if replayed.trials.iter().take(1).flat_map(|trial| &trial.outcomes).any(|run| run.settings.is_like_mount) {
        record["config"]["like"] = settings.is_like_mount.then_some("mount").into();
        record["absorbed"]["copied"] = traffic.copied.into();
    }
    record["model"] = model(outcome).into();
    (record["stale"], record["nfs"]) = nfs_counts(nfs);
    if let Some(timeline) = outcome.counts.by.time.as_ref().filter(|_| replayed.by.contains(&Dimension::Time)) {
        let ((start, bytes, rate), interval) = (timeline.peak().unwrap_or_default(), timeline.interval);
        record["peak"] = json!({
            "start": seconds(start),
            "seconds": seconds(interval),
            "bytes": bytes,
            "bytes_per_second": rate,
        });
    }
    record
}

fn nfs_counts(nfs: &NfsCounts) -> (Value, Value) {
    let calls =
        Map::from_iter(Procedure::NAMES.into_iter().zip(nfs.calls).map(|(name, count)| (name.into(), count.into())));
    let stale = json!({ "reads": nfs.stale_reads, "bytes": nfs.stale_bytes, "lookups": nfs.stale_lookups, "lost_bytes": nfs.lost_bytes });
    (stale, json!({ "padding": nfs.padding, "calls": calls }))
}

fn paced(pace: &Pace, traffic: &Traffic) -> Value {
    let seconds = pace.elapsed.as_secs_f64();
    let latencies =
        PERCENTILES.iter().zip(pace.latencies).map(|((name, _), time)| ((*name).into(), time.as_secs_f64().into()));
    json!({
        "speed": pace.speed,
        "seconds": seconds,
        "operations": pace.operations,
        "operations_per_second": pace.operations as f64 / seconds,
        "bytes_per_second": (traffic.read + traffic.written) as f64 / seconds,
        "latency_seconds": latencies.collect::<Map<_, _>>(),
        "most_behind_seconds": pace.most_behind.as_secs_f64(),
    })
}

fn vm(traffic: &Traffic, usage: &Usage) -> Value {
    let process = |process: &Response| {
        json!({
            "client": process.client,
            "pid": process.pid,
            "program": process.program,
            "page_ins": process.page_ins,
            "page_outs": process.page_outs,
            "responses": process.responses,
            "total_seconds": process.total.as_secs_f64(),
            "mean_seconds": process.mean().as_secs_f64(),
            "longest_seconds": process.longest.as_secs_f64(),
        })
    };
    json!({
        "page_ins": traffic.page_ins,
        "page_outs": traffic.page_outs,
        "zero_fills": usage.faults.zero_fills,
        "text_fills": usage.faults.text_fills,
        "swap_fills": usage.faults.swap_fills,
        "reclaims": usage.faults.reclaims,
        "swap_outs": usage.faults.processes_swapped_out,
        "cache_asks": traffic.trades.cache_asks,
        "cache_grants": traffic.trades.cache_grants,
        "pager_asks": traffic.trades.rival_asks,
        "pager_grants": traffic.trades.rival_grants,
        "largest_cache": usage.largest_cache,
        "cache_sizes": usage.cache_sizes,
        "sample_seconds": usage.sample_period.as_secs_f64(),
        "process_count": usage.process_count,
        "processes": usage.processes.iter().map(process).collect::<Value>(),
    })
}
