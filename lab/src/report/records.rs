//! Replay results as JSON and CSV. Scripts depend on every key: add, never rename.

use serde_json::{Map, Value, json};
use spritefs_client::{Cause, Fetch};

use crate::replay::{Counts, Outcome};

pub fn replay_json(outcomes: &[Outcome]) -> String {
    format!("{:#}\n", json!({ "runs": outcomes.iter().map(record).collect::<Vec<_>>() }))
}

/// A row for each run; a column for each JSON key, as `to_server.timer`. No cell holds a comma or a trace's text.
pub fn replay_csv(outcomes: &[Outcome]) -> String {
    let rows: Vec<_> = outcomes.iter().map(|outcome| flatten("", &record(outcome))).collect();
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
        Value::Null => vec![(name.into(), String::new())],
        number => vec![(name.into(), number.to_string())],
    }
}

fn with_total(total: u64, parts: impl IntoIterator<Item = (&'static str, u64)>) -> Map<String, Value> {
    [("total", total)].into_iter().chain(parts).map(|(name, bytes)| (name.into(), bytes.into())).collect()
}

fn record(outcome: &Outcome) -> Value {
    let (settings, Counts { traffic, wire, uncounted, disk, verified }) = (outcome.settings, &outcome.counts);
    json!({
        "config": {
            "policy": settings.policy.name(),
            "consistency": settings.consistency.name(),
            "cache": settings.cache,
            "nvram": settings.nvram,
            "delay": settings.delay.as_secs_f64(),
            "replacement": settings.replacement.name(),
            "server_nvram": settings.server_nvram,
            "rtt": settings.rtt.as_secs_f64(),
            "bandwidth": settings.bandwidth as f64 / 8.0,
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
        "vm": { "page_ins": pages(traffic.fetched(Fetch::Paging)), "page_outs": pages(traffic.sent(Cause::Paging)) },
        "disk": {
            "full_segments": disk.full_segments,
            "partial_segments": disk.partial_segments,
            "bytes": disk.segment_bytes,
            "nvram_syncs": disk.nvram_syncs,
        },
        "verified": { "bytes": verified.bytes, "mismatches": verified.mismatches },
    })
}

fn pages(bytes: u64) -> u64 {
    bytes / spritefs_common::limits::BLOCK_SIZE
}
