//! This module shows a workload's statistics beside those published for Sprite, as a table and as JSON.

use std::time::Duration;

use serde_json::{Value, json};
use spritefs_common::units::{show_count, show_size, spell_duration, spell_size};

use super::grid::Grid;
use super::{Provenance, percent};
use crate::stats::{AGES, Accesses, Cumulative, DURATIONS, SIZES, Stats};
use crate::study::published::workload as sprite;

const KINDS: [&str; 3] = ["read-only", "write-only", "read-write"];

pub fn stats_json(provenance: Provenance, stats: &Stats) -> String {
    let accesses = |kind: Accesses| json!({ "count": kind.count, "bytes": kind.bytes, "whole": kind.whole, "sequential": kind.sequential });
    let curve = |bounds: [Value; 7], curve: Cumulative, sprite: Option<[u8; 7]>| -> Value {
        let point = |(index, bound)| json!({ "up_to": bound, "amount": curve.within[index] });
        json!({ "total": curve.total, "cumulative": bounds.into_iter().enumerate().map(point).collect::<Value>(), "sprite_percent": sprite })
    };
    let by_size = |amounts, sprite| curve(SIZES.map(Value::from), amounts, Some(sprite));
    let by_age = |amounts, sprite| curve(AGES.map(Value::from), amounts, sprite);
    let range = |(name, _, [least, most]): Total| (name.replace(' ', "_"), json!({ "least": least, "most": most }));
    let value = json!({
        "events": stats.events,
        "clients": stats.clients,
        "active_clients": stats.active_clients,
        "duration": stats.duration.as_secs_f64(),
        "ops": stats.ops,
        "app": { "read": stats.read, "written": stats.written },
        "most_live_bytes": stats.most_live_bytes,
        "accesses": {
            "read_only": accesses(stats.read_only),
            "write_only": accesses(stats.write_only),
            "read_write": accesses(stats.read_write),
        },
        "sizes": {
            "accesses": by_size(stats.sizes_by_access, sprite::SIZES_BY_ACCESS),
            "bytes": by_size(stats.sizes_by_bytes, sprite::SIZES_BY_BYTES),
        },
        "runs": {
            "runs": by_size(stats.runs_by_count, sprite::RUNS_BY_COUNT),
            "bytes": by_size(stats.runs_by_bytes, sprite::RUNS_BY_BYTES),
        },
        "open_durations": curve(DURATIONS.map(|bound| (bound as f64 / 1e3).into()), stats.open_durations, Some(sprite::OPEN_DURATIONS)),
        "lifetimes": { "files": by_age(stats.file_lifetimes, Some(sprite::FILE_LIFETIMES)), "bytes": by_age(stats.byte_lifetimes, None) },
        "died": { "overwritten": stats.overwritten, "deleted": stats.byte_lifetimes.total - stats.overwritten },
        "sharing": { "opens": stats.opens, "write_shared": stats.write_shared_opens, "recalling": stats.recalling_opens },
        "sprite_day": Value::Object(totals(stats).into_iter().map(range).collect()),
    });
    provenance.json(value)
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
    let sizes = [
        ("of accesses", stats.sizes_by_access, sprite::SIZES_BY_ACCESS),
        ("of bytes moved", stats.sizes_by_bytes, sprite::SIZES_BY_BYTES),
    ];
    let runs = [
        ("of runs", stats.runs_by_count, sprite::RUNS_BY_COUNT),
        ("of bytes moved", stats.runs_by_bytes, sprite::RUNS_BY_BYTES),
    ];
    let (ages, durations) = (AGES.map(Duration::from_secs), DURATIONS.map(Duration::from_millis));
    let mut lives = curves(
        "Dead within",
        ages.map(spell_duration),
        &[("of files that died", stats.file_lifetimes, sprite::FILE_LIFETIMES)],
    );
    lives.row(
        ["of bytes written".into()]
            .into_iter()
            .chain(stats.byte_lifetimes.within.map(|bytes| percent(bytes, stats.written))),
    );
    lives.row(["  Sprite"].into_iter().chain(sprite::BYTE_LIFETIMES));
    let grids = [
        overview(stats),
        access_mix(stats),
        curves("File size up to", SIZES.map(spell_size), &sizes),
        curves("Sequential run up to", SIZES.map(spell_size), &runs),
        curves(
            "Open for up to",
            durations.map(spell_duration),
            &[("of opens", stats.open_durations, sprite::OPEN_DURATIONS)],
        ),
        lives,
    ];
    let source = "Sprite's figures are Baker et al.'s (1991, 1992), for days that no large simulation dominates.\n";
    [heading].into_iter().chain(grids.iter().map(Grid::render)).chain([source.into()]).collect::<Vec<_>>().join("\n")
}

/// With Sprite's least and most.
type Total = (&'static str, u64, [u64; 2]);

fn totals(stats: &Stats) -> [Total; 6] {
    let count = |op| stats.ops.get(op).copied().unwrap_or(0);
    [
        ("clients", stats.clients, sprite::USERS),
        ("opens", stats.opens, sprite::OPENS),
        ("truncates", count("truncate"), sprite::TRUNCATES),
        ("deletes", count("delete"), sprite::DELETES),
        ("megabytes read", stats.read >> 20, sprite::MEGABYTES_READ),
        ("megabytes written", stats.written >> 20, sprite::MEGABYTES_WRITTEN),
    ]
}

fn overview(stats: &Stats) -> Grid {
    let mut grid = Grid::default();
    grid.row(["In all", "this trace", "a day of Sprite"]);
    for (name, amount, range) in totals(stats) {
        grid.row([name.into(), show_count(amount), range.map(show_count).join(" to ")]);
    }
    let shares = [stats.write_shared_opens, stats.recalling_opens].map(|opens| percent(opens, stats.opens));
    grid.row(["clients active in 10 minutes", &format!("{:.1}", stats.active_clients), sprite::ACTIVE_USERS]);
    grid.row(["opens that make a file write-shared", &shares[0], sprite::WRITE_SHARING_OPENS]);
    grid.row(["opens within 30 s of another's write", &shares[1], sprite::RECALLING_OPENS]);
    grid
}

fn access_mix(stats: &Stats) -> Grid {
    let mut grid = Grid::default();
    grid.row(["Access", "of accesses", "of bytes moved", "whole file", "other sequential", "random"]);
    for ((name, kind), sprite) in
        KINDS.into_iter().zip([stats.read_only, stats.write_only, stats.read_write]).zip(sprite::ACCESSES)
    {
        let shares =
            [percent(kind.count, stats.sizes_by_access.total), percent(kind.bytes, stats.sizes_by_bytes.total)];
        let patterns = [kind.whole, kind.sequential, kind.count - kind.whole - kind.sequential]
            .map(|count| percent(count, kind.count));
        grid.row([name.into()].into_iter().chain(shares).chain(patterns));
        sprite_row(&mut grid, &sprite);
    }
    grid
}

fn curves(title: &str, bounds: [String; 7], rows: &[(&str, Cumulative, [u8; 7])]) -> Grid {
    let mut grid = Grid::default();
    grid.row([title.to_owned()].into_iter().chain(bounds));
    for (name, curve, sprite) in rows {
        grid.row([(*name).into()].into_iter().chain(curve.within.map(|amount| percent(amount, curve.total))));
        sprite_row(&mut grid, sprite);
    }
    grid
}

fn sprite_row(grid: &mut Grid, shares: &[u8]) {
    grid.row(["  Sprite".into()].into_iter().chain(shares.iter().map(|share| format!("{share}%"))));
}
