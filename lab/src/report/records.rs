//! Replay results as JSON and CSV. Scripts depend on every key: add, never rename.

use serde_json::{Map, Value, json};
use spritefs_client::{Cause, Fetch, Traffic};

use super::Provenance;
use crate::replay::{Counts, Outcome, PERCENTILES, Pace, Response, Usage, Wire};
use crate::trace::guard_formula;

pub fn replay_json(provenance: Provenance, outcomes: &[Outcome]) -> String {
    provenance.json(json!({ "runs": outcomes.iter().map(record).collect::<Vec<_>>() }))
}

/// A row for each run; a column for each JSON key, as `to_server.timer`, lists aside.
///
/// Only the last columns, of the provenance, can hold a comma or the user's text. So a script can split the rest at commas.
pub fn replay_csv(provenance: Provenance, outcomes: &[Outcome]) -> String {
    let quote =
        |text: String| if text.contains([',', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text };
    let last: Vec<_> =
        provenance.cells().into_iter().map(|(name, text)| (name.to_owned(), quote(guard_formula(&text)))).collect();
    let rows: Vec<_> = outcomes.iter().map(|outcome| [flatten("", &record(outcome)), last.clone()].concat()).collect();
    let header = rows.first().map(|row| row.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>());
    let values = rows.iter().map(|row| row.iter().map(|(_, value)| value.as_str()).collect());
    header.into_iter().chain(values).map(|cells| cells.join(",") + "\n").collect()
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

fn record(outcome: &Outcome) -> Value {
    let (settings, Counts { traffic, wire, uncounted, disk, verified, usage, agents, restarts, pace }) =
        (outcome.settings, &outcome.counts);
    let agent = |(address, wire): &(String, Wire)| json!({ "address": address, "to_server": wire.to_server, "from_server": wire.from_server });
    json!({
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
        },
        "events": outcome.events,
        "app": { "read": traffic.read, "written": traffic.written },
        "to_server": with_total(traffic.to_server(), Cause::ALL.map(|cause| (cause.name(), traffic.sent(cause)))),
        "from_server": with_total(traffic.from_server(), Fetch::ALL.map(|fetch| (fetch.name(), traffic.fetched(fetch)))),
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
    })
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
