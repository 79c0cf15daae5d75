//! Replay results as figures.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_client::{Cause, Fetch, Policy, Replacement};
use spritefs_common::units::{show_size, spell_duration, spell_size};

use super::figure::{Figure, Section, Series, Shape, Unit};
use super::rows::{Row, file_bytes, rows};
use super::{compared, percent, share, table};
use crate::replay::{Outcome, SAMPLES_PER_STEP, Settings, Usage};
use crate::study::published::{NVRAM_SIZES, TRACE_7_BY_REPLACEMENT};

/// More lines than hues cannot be told apart.
const MOST_LINES: usize = 8;
const PROCESSES_SHOWN: usize = 10;

/// `workload` names what was replayed.
pub fn replay_section(workload: &str, outcomes: &[Outcome], references: &[Outcome]) -> Section {
    let (rows, common) = rows(outcomes, references);
    let heading = rows.first().map(table::heading).unwrap_or_default();
    let paged: Vec<_> = rows.iter().map(|row| (row.label.clone(), &row.outcome.counts.usage)).collect();
    Section {
        name: "replay",
        title: workload.into(),
        about: format!("{heading} Settings: {common}. {}", table::verdict(&rows)),
        figures: [sent(&rows), by_nvram(&rows), fetched(&rows), cache_sizes(&paged)].into_iter().flatten().collect(),
        tables: [table::traffic(&rows)].into_iter().chain(table::details(&rows, PROCESSES_SHOWN)).collect(),
    }
}

fn stacked(
    id: &'static str,
    title: &str,
    finding: String,
    rows: &[Row],
    series: impl Iterator<Item = Series>,
) -> Option<Figure> {
    let series: Vec<Series> = series.filter(|series| series.values.iter().any(|bytes| *bytes > 0.0)).collect();
    let (title, columns, shape) =
        (title.into(), rows.iter().map(|row| row.label.clone()).collect(), Shape::StackedBars);
    (!series.is_empty()).then_some(Figure {
        id,
        title,
        finding,
        axis: "Run",
        columns,
        shape,
        unit: Unit::Bytes,
        series,
    })
}

fn under(best: &Row, rows: &[Row]) -> String {
    format!("{} {}", if rows.len() > 1 { "At best, under" } else { "Under" }, best.label)
}

fn sent(rows: &[Row]) -> Option<Figure> {
    let least = rows.iter().min_by_key(|row| row.traffic().to_server())?;
    let (traffic, usual) = (least.traffic(), least.baseline.counts.traffic.to_server());
    let mut finding = format!(
        "{}, clients send {}, {} under the 30 s policy",
        under(least, rows),
        show_size(traffic.to_server()),
        compared(traffic.to_server() as f64, usual as f64),
    );
    if traffic.written > 0 {
        finding += &format!(
            "; of what applications wrote, {} reaches the server",
            percent(file_bytes(traffic).0, traffic.written)
        );
    }
    let series = Cause::ALL.map(|cause| {
        Series::ours(cause.name(), cause as usize, rows.iter().map(|row| row.traffic().sent(cause) as f64))
    });
    let absorbed = Series::ours(
        "never sent",
        8,
        rows.iter().map(|row| (row.traffic().overwritten + row.traffic().deleted) as f64),
    );
    stacked(
        "to-server",
        "Bytes to the server, by why they left",
        finding + ".",
        rows,
        series.into_iter().chain([absorbed]),
    )
}

fn fetched(rows: &[Row]) -> Option<Figure> {
    let least = rows.iter().min_by_key(|row| row.traffic().from_server())?;
    let finding = format!(
        "{}, clients fetch {}, where applications read {}.",
        under(least, rows),
        show_size(least.traffic().from_server()),
        show_size(least.traffic().read),
    );
    let series = Fetch::ALL.into_iter().zip([0, 1, 2, 5, 6]);
    let series = series
        .map(|(why, hue)| Series::ours(why.name(), hue, rows.iter().map(|row| row.traffic().fetched(why) as f64)));
    stacked("from-server", "Bytes from the server, by why they came", finding, rows, series)
}

/// The paper's experiment, as far as the runs repeat it.
fn by_nvram(rows: &[Row]) -> Option<Figure> {
    let mut lines = BTreeMap::<Settings, (String, BTreeMap<u64, f64>)>::new();
    let unified = rows.iter().filter(|row| row.outcome.settings.policy == Policy::Unified && row.traffic().written > 0);
    for row in unified.filter(|row| row.outcome.settings.nvram > 0) {
        let settings = row.outcome.settings;
        let label = row.label.replace(&format!(", NVRAM {}", spell_size(settings.nvram)), "");
        let (_, points) = lines.entry(Settings { nvram: 0, ..settings }).or_insert((label, BTreeMap::new()));
        points.insert(settings.nvram, share(file_bytes(row.traffic()).0, row.traffic().written));
    }
    let (first, (label, points)) = lines.first_key_value()?;
    let (size, sent) = points.last_key_value()?;
    let finding =
        format!("With {} of NVRAM, {sent:.1}% of written bytes reach the server under {label}.", spell_size(*size));
    let sizes: BTreeSet<u64> = points.keys().copied().chain(NVRAM_SIZES).collect();
    let along = |points: &BTreeMap<u64, f64>| {
        Vec::from_iter(sizes.iter().map(|size| points.get(size).copied().unwrap_or(f64::NAN)))
    };
    let ours = lines
        .values()
        .take(MOST_LINES)
        .enumerate()
        .map(|(hue, (label, points))| Series::ours(label, hue, along(points)));
    let published = TRACE_7_BY_REPLACEMENT[Replacement::ALL.iter().position(|each| *each == first.replacement)?];
    let paper = along(&NVRAM_SIZES.into_iter().zip(published).collect());
    Some(Figure {
        id: "nvram-size",
        title: "Share of written bytes that reach the server, by the size of unified NVRAM".into(),
        finding,
        axis: "NVRAM",
        columns: sizes.iter().copied().map(spell_size).collect(),
        shape: Shape::logarithmic(sizes.iter().copied()),
        unit: Unit::Percent,
        series: ours
            .chain([Series::paper(&format!("Sprite's trace 7, {}", first.replacement.name()), 0, paper)])
            .collect(),
    })
}

pub fn cache_sizes(runs: &[(String, &Usage)]) -> Option<Figure> {
    let runs: Vec<_> = runs
        .iter()
        .filter(|(_, usage)| usage.cache_sizes.len() > 1 && usage.largest_cache > 0)
        .take(MOST_LINES)
        .collect();
    let (label, usage) = runs.first()?;
    let samples = usage.cache_sizes.len() as u32;
    let since_peak = usage.cache_sizes.iter().skip_while(|size| Some(*size) < usage.cache_sizes.iter().max());
    let [peak, trough] = [usage.cache_sizes.iter().max(), since_peak.min()].map(|size| size.copied().unwrap_or(0));
    let then =
        if trough < peak { format!("falls as low as {} afterwards", show_size(trough)) } else { "stays there".into() };
    let line = |(hue, (label, usage)): (usize, &&(String, &Usage))| {
        Series::ours(label, hue, usage.cache_sizes.iter().map(|size| *size as f64))
    };
    Some(Figure {
        id: "cache-size",
        title: "What a client's volatile cache holds, on average over the clients".into(),
        finding: format!("Under {label}, the cache grows to {} and {then}.", show_size(peak)),
        axis: "Time",
        columns: (0..samples).map(|sample| spell_duration(usage.sample_period * sample)).collect(),
        shape: Shape::Lines {
            places: (0..samples).map(f64::from).collect(),
            columns_per_label: SAMPLES_PER_STEP as usize,
        },
        unit: Unit::Bytes,
        series: runs.iter().enumerate().map(line).collect(),
    })
}
