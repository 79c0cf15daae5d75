//! A workload's statistics, as a table and as JSON.

use std::time::Duration;

use serde_json::{Value, json};
use spritefs_common::units::{show_count, show_size, spell_duration, spell_size};

use super::grid::Grid;
use super::percent;
use crate::stats::{AGES, Accesses, Cumulative, SIZES, Stats};

pub fn stats_json(stats: &Stats) -> String {
    let accesses = |accesses: Accesses| json!({ "count": accesses.count, "bytes": accesses.bytes });
    let curve = |bounds: [u64; 7], curve: Cumulative| -> Value {
        let points =
            bounds.into_iter().zip(curve.within).map(|(bound, amount)| json!({ "up_to": bound, "amount": amount }));
        json!({ "total": curve.total, "cumulative": points.collect::<Vec<_>>() })
    };
    let value = json!({
        "events": stats.events,
        "clients": stats.clients,
        "duration": stats.duration.as_secs_f64(),
        "ops": stats.ops,
        "app": { "read": stats.read, "written": stats.written },
        "most_live_bytes": stats.most_live_bytes,
        "accesses": {
            "read_only": accesses(stats.read_only),
            "write_only": accesses(stats.write_only),
            "read_write": accesses(stats.read_write),
        },
        "sizes": { "accesses": curve(SIZES, stats.sizes_by_access), "bytes": curve(SIZES, stats.sizes_by_bytes) },
        "lifetimes": { "files": curve(AGES, stats.file_lifetimes), "bytes": curve(AGES, stats.byte_lifetimes) },
        "died": { "overwritten": stats.overwritten, "deleted": stats.byte_lifetimes.total - stats.overwritten },
        "sharing": { "opens": stats.opens, "write_shared": stats.write_shared_opens, "recalling": stats.recalling_opens },
    });
    format!("{value:#}\n")
}

pub fn stats_table(stats: &Stats) -> String {
    let ops: Vec<String> = stats.ops.iter().map(|(op, count)| format!("{} {op}", show_count(*count))).collect();
    let heading = format!(
        "{} events from {} client{} over {:.1} s:\n{}\nApplications wrote {} ({} bytes) and read {} ({} bytes). Files held at most {}.\n",
        show_count(stats.events),
        show_count(stats.clients),
        if stats.clients == 1 { "" } else { "s" },
        stats.duration.as_secs_f64(),
        ops.chunks(6).map(|line| format!("  {}", line.join(", "))).collect::<Vec<_>>().join(",\n"),
        show_size(stats.written),
        show_count(stats.written),
        show_size(stats.read),
        show_count(stats.read),
        show_size(stats.most_live_bytes),
    );
    let sharing = format!(
        "Of {} opens, {} made a file write-shared, and {} came within 30 s of another client's write.\n",
        show_count(stats.opens),
        percent(stats.write_shared_opens, stats.opens),
        percent(stats.recalling_opens, stats.opens),
    );
    let (by_access, by_bytes, files) = (stats.sizes_by_access, stats.sizes_by_bytes, stats.file_lifetimes);
    let sizes = [("of accesses", by_access, by_access.total), ("of bytes moved", by_bytes, by_bytes.total)];
    let lives = [("of files that died", files, files.total), ("of bytes written", stats.byte_lifetimes, stats.written)];
    let ages = AGES.map(|seconds| spell_duration(Duration::from_secs(seconds)));
    [
        heading,
        access_mix(stats),
        curves("File size up to", SIZES.map(spell_size), sizes),
        curves("Dead within", ages, lives),
        sharing,
    ]
    .join("\n")
}

fn access_mix(stats: &Stats) -> String {
    let mut grid = Grid::default();
    grid.row(["Access", "of accesses", "of bytes moved"]);
    for (name, kind) in
        [("read-only", stats.read_only), ("write-only", stats.write_only), ("read-write", stats.read_write)]
    {
        grid.row([
            name.into(),
            percent(kind.count, stats.sizes_by_access.total),
            percent(kind.bytes, stats.sizes_by_bytes.total),
        ]);
    }
    grid.render()
}

fn curves(title: &str, bounds: [String; 7], rows: [(&str, Cumulative, u64); 2]) -> String {
    let mut grid = Grid::default();
    grid.row([title.to_owned()].into_iter().chain(bounds));
    for (name, curve, whole) in rows {
        grid.row([name.to_owned()].into_iter().chain(curve.within.map(|amount| percent(amount, whole))));
    }
    grid.render()
}
