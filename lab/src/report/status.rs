//! This module formats the status that servers report, as tables for people and as JSON for scripts.

use std::time::Duration;

use serde_json::{Map, Value, json};
use spritefs_common::Result;
use spritefs_common::text::printable;
use spritefs_common::units::{show_count, show_size};
use spritefs_proto::{Activity, BucketStatus, CAUSES, ClientStatus, FETCHES, Prefix, StatusReply, Wait};
use spritefs_server::DEMANDS;

use super::figure::Table;
use super::percent;

pub type ServerStatus = (Prefix, Result<StatusReply>);

fn demand(wait: &Wait) -> &'static str {
    DEMANDS.get(wait.demand as usize).unwrap_or(&"unknown")
}

fn total(bytes: &[u64]) -> u64 {
    bytes.iter().fold(0, |sum, bytes| sum.saturating_add(*bytes))
}

fn age(milliseconds: u64) -> String {
    match Duration::from_millis(milliseconds).as_secs() {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds => format!("{} h", seconds / 3600),
    }
}

pub fn status_text(servers: &[ServerStatus]) -> String {
    let server = |(prefix, status): &ServerStatus| {
        let name = printable(format!("{} at {}", prefix.path, prefix.address));
        status
            .as_ref()
            .map_or_else(|error| format!("{name}: {error}\n"), |status| format!("{name}: {}", describe(status)))
    };
    servers.iter().map(server).collect::<Vec<_>>().join("\n")
}

fn describe(status: &StatusReply) -> String {
    let (activity, [used, capacity]) =
        (status.activity.clone().unwrap_or_default(), [status.used, status.capacity].map(show_size));
    let mut text = format!(
        "up {}, {used} of {capacity} used, clients: {}\n",
        age(status.uptime_milliseconds),
        show_count(status.client_count)
    );
    if status.in_grace {
        text += "It has restarted, and is waiting for clients to reclaim their files.\n";
    }
    if !status.halted.is_empty() {
        text += &format!("HALTED: {}\n", printable(&status.halted));
    }
    if let Some(bucket) = &status.bucket {
        let (url, lacking) = (printable(&bucket.url), show_size(bucket.unshipped_bytes));
        text += &format!("Its bucket is {url}, with --durable {}, and lacks {lacking}.\n", durability(bucket));
        text.extend((!bucket.trouble.is_empty()).then(|| format!("BEHIND: {}\n", printable(&bucket.trouble))));
    }
    text += &activity_text(&activity);
    for table in [clients(status), waits(status)].iter().filter(|table| table.rows.len() > 1) {
        text += &format!("\n{}", table.text());
    }
    text
}

pub fn activity_text(activity: &Activity) -> String {
    let line = |way: &str, names: &[&str], bytes: &[u64]| {
        let causes = names.iter().zip(bytes).filter(|(_, bytes)| **bytes > 0);
        let causes = causes.map(|(name, bytes)| format!(", {name} {}", show_size(*bytes)));
        format!("{way}: {} in all{}\n", show_size(total(bytes)), causes.collect::<String>())
    };
    line("To the server", &CAUSES, &activity.to_server) + &line("From the server", &FETCHES, &activity.from_server)
}

fn name_of(status: &StatusReply, number: u64) -> String {
    let client = status.clients.iter().find(|client| client.number == number);
    client.map_or(if number == 0 { "the server".into() } else { number.to_string() }, |client| {
        format!("{number} ({})", client.name)
    })
}

fn clients(status: &StatusReply) -> Table {
    let row = |client: &ClientStatus| {
        let Activity { to_server, from_server, hits, misses, dirty_bytes, dirty_milliseconds } =
            client.activity.clone().unwrap_or_default();
        let state =
            format!("{}{}", if client.lapsed { "lapsed" } else { "live" }, if client.retains { ", NVRAM" } else { "" });
        let [sent, fetched, dirty] = [total(&to_server), total(&from_server), dirty_bytes].map(show_size);
        let (oldest, hits) = (
            if dirty_bytes > 0 { age(dirty_milliseconds) } else { "-".into() },
            percent(hits, hits.saturating_add(misses)),
        );
        [
            name_of(status, client.number),
            state,
            age(client.silent_milliseconds),
            show_count(client.open_files),
            show_count(client.leases),
            sent,
            fetched,
            hits,
            dirty,
            oldest,
        ]
    };
    Table::new(
        "",
        ["Client", "state", "silent", "open", "leases", "sent", "fetched", "hits", "dirty", "oldest"],
        status.clients.iter().map(row),
    )
}

fn waits(status: &StatusReply) -> Table {
    let row = |wait: &Wait| {
        [
            name_of(status, wait.waiter),
            name_of(status, wait.holder),
            demand(wait).replace('_', " "),
            wait.file.to_string(),
            age(wait.milliseconds),
        ]
    };
    Table::new("", ["Waiting", "for", "to", "file", "since"], status.waits.iter().map(row))
}

/// Scripts depend on every key: add, never rename.
pub fn status_json(servers: &[ServerStatus]) -> Value {
    let server = |(prefix, status): &ServerStatus| {
        let mut record = status.as_ref().map_or_else(|error| json!({ "error": error.to_string() }), record);
        (record["prefix"], record["address"]) = (json!(prefix.path), json!(prefix.address));
        record
    };
    json!({ "servers": servers.iter().map(server).collect::<Value>() })
}

fn seconds(milliseconds: u64) -> f64 {
    milliseconds as f64 / 1e3
}

pub fn with_activity(mut record: Value, activity: &Option<Activity>) -> Value {
    let activity = activity.clone().unwrap_or_default();
    let by_cause = |names: &[&str], bytes: &[u64]| -> Map<String, Value> {
        let causes = names.iter().enumerate().map(|(cause, name)| (*name, bytes.get(cause).copied().unwrap_or(0)));
        [("total", total(bytes))].into_iter().chain(causes).map(|(name, bytes)| (name.into(), bytes.into())).collect()
    };
    record["to_server"] = by_cause(&CAUSES, &activity.to_server).into();
    record["from_server"] = by_cause(&FETCHES, &activity.from_server).into();
    record["cache"] = json!({ "hits": activity.hits, "misses": activity.misses });
    record["dirty"] = json!({ "bytes": activity.dirty_bytes, "oldest_seconds": seconds(activity.dirty_milliseconds) });
    record
}

fn record(status: &StatusReply) -> Value {
    let client = |client: &ClientStatus| {
        let ClientStatus { number, name, lapsed, retains, open_files, leases, .. } = client;
        let silent = seconds(client.silent_milliseconds);
        let record = json!({ "number": number, "name": name, "lapsed": lapsed, "nvram": retains, "silent_seconds": silent, "open_files": open_files, "leases": leases });
        with_activity(record, &client.activity)
    };
    let wait = |wait: &Wait| json!({ "waiter": wait.waiter, "holder": wait.holder, "file": wait.file, "demand": demand(wait), "seconds": seconds(wait.milliseconds) });
    let disk = status.disk.unwrap_or_default();
    let record = json!({
        "version": status.version,
        "uptime_seconds": seconds(status.uptime_milliseconds),
        "in_grace": status.in_grace,
        "halted": (!status.halted.is_empty()).then_some(&status.halted),
        "space": { "capacity": status.capacity, "used": status.used, "footprint": status.footprint },
        "disk": { "full_segments": disk.full_segments, "partial_segments": disk.partial_segments, "bytes": disk.segment_bytes, "nvram_syncs": disk.nvram_syncs },
        "bucket": status.bucket.as_ref().map(|bucket| json!({
            "url": bucket.url,
            "durable": durability(bucket),
            "unshipped_bytes": bucket.unshipped_bytes,
            "lag_seconds": seconds(bucket.lag_milliseconds),
            "trouble": (!bucket.trouble.is_empty()).then_some(&bucket.trouble),
        })),
        "client_count": status.client_count,
        "clients": status.clients.iter().map(client).collect::<Value>(),
        "waits": status.waits.iter().map(wait).collect::<Value>(),
    });
    with_activity(record, &status.activity)
}

fn durability(bucket: &BucketStatus) -> &'static str {
    if bucket.is_awaited { "bucket" } else { "nvram" }
}
