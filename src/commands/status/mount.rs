//! This module formats a mount's status for `spritefs status`, as text for people and as JSON for scripts.

use serde_json::{Value, json};
use spritefs_client::{Cause, Fetch};
use spritefs_common::text::printable;
use spritefs_common::units::{show_count, show_size};
use spritefs_lab::report::{activity_text, with_activity};
use spritefs_mount::control::MountStatus;
use spritefs_proto::Activity;

fn activity(status: &MountStatus) -> Activity {
    let MountStatus { traffic, dirty_bytes, dirty_milliseconds, .. } = *status;
    Activity {
        to_server: Cause::ALL.map(|cause| traffic.sent(cause)).into(),
        from_server: Fetch::ALL.map(|fetch| traffic.fetched(fetch)).into(),
        hits: traffic.hits,
        misses: traffic.misses,
        dirty_bytes,
        dirty_milliseconds,
    }
}

pub fn text(status: &MountStatus) -> String {
    let MountStatus { source, directory, pid, policy, consistency, traffic, .. } = status;
    let [read, written, sent, received, dirty, cached] = [
        traffic.read,
        traffic.written,
        status.wire_to_server,
        status.wire_from_server,
        status.dirty_bytes,
        status.cached_bytes,
    ]
    .map(show_size);
    let [round_trips, changes, leases, open] =
        [traffic.round_trips, status.queued_changes, status.leases, status.open_files].map(show_count);
    let mut text = printable(format!("{source} on {directory}: {policy}, {consistency}, process {pid}"));
    text += &format!(
        "\nPrograms: {written} written, {read} read, open files: {open}\n{}",
        activity_text(&activity(status))
    );
    text += &format!("On the wire: {sent} sent, {received} received, round trips: {round_trips}\n");
    text += &format!(
        "Not yet sent: {dirty}, the oldest for {} s; changes to names: {changes}\n",
        status.dirty_milliseconds / 1000
    );
    text += &format!("Cached: {cached}, leases: {leases}\n");
    for (label, messages) in [
        ("DISCONNECTED", &status.disconnected),
        ("Conflict", &status.conflicts),
        ("Recent error", &status.recent_errors),
    ] {
        text.extend(messages.iter().map(|message| format!("{label}: {}\n", printable(message))));
    }
    text
}

/// Scripts depend on every key: add, never rename.
pub fn record(status: &MountStatus) -> Value {
    let record = json!({
        "source": status.source,
        "directory": status.directory,
        "pid": status.pid,
        "policy": status.policy,
        "consistency": status.consistency,
        "app": { "read": status.traffic.read, "written": status.traffic.written },
        "absorbed": { "overwritten": status.traffic.overwritten, "deleted": status.traffic.deleted, "copied": status.traffic.copied },
        "wire": { "to_server": status.wire_to_server, "from_server": status.wire_from_server },
        "round_trips": status.traffic.round_trips,
        "kernel": { "requests": status.requests, "nodes": status.nodes },
        "open_files": status.open_files,
        "leases": status.leases,
        "disconnected": status.disconnected,
        "recent_errors": status.recent_errors,
        "conflicts": status.conflicts,
    });
    let mut record = with_activity(record, &Some(activity(status)));
    (record["cache"]["bytes"], record["dirty"]["changes"]) = (status.cached_bytes.into(), status.queued_changes.into());
    record
}
