//! This module chooses the figures and tables for a replay's HTML report, and builds them from the results of its runs.

use std::collections::BTreeMap;

use spritefs_client::{Cause, Fetch, Policy, Traffic};
use spritefs_common::units::{show_size, spell_duration};

use super::chart::hue_of_cause;
use super::figure::{Figure, Kind, Section, Series, Shape, Source, Unit};
use super::rows::{Replayed, Row, distinct, sent};
use super::sweeps::Sweeps;
use super::{breakdowns, compared, percent, table};
use crate::replay::{Dimension, SAMPLES_PER_STEP, Usage};

/// More lines than hues cannot be told apart.
const MAX_LINES: usize = 8;
const PROCESSES_SHOWN: usize = 10;
/// With more runs than this, only one has its breakdowns drawn.
const MAX_BROKEN_DOWN: usize = 2;

pub fn replay_section(title: &str, replayed: &Replayed) -> Section {
    let (all, common) = replayed.rows();
    let (sweeps, rows) = (Sweeps::of(&all), distinct(all.iter().cloned()));
    let (featured, mut figures) = (sweeps.featured(), sweeps.figures(replayed.is_generated()));
    let paged: Vec<_> = featured.iter().map(|row| (row.label.clone(), &row.outcome.counts.usage)).collect();
    figures.extend([why_sent(&featured), why_fetched(&featured), cache_sizes(&paged)].into_iter().flatten());
    for dimension in Dimension::ALL {
        figures.extend(broken_down(&featured).into_iter().filter_map(|row| match dimension {
            Dimension::Time => breakdowns::over_time(&table::name_of_run(row), row),
            _ => breakdowns::heaviest(&table::name_of_run(row), dimension, row),
        }));
    }
    number_repeats(&mut figures);

    let mut about = rows.first().map(|row| table::heading(row, replayed)).unwrap_or_default();
    about.extend([format!("Settings: {common}."), table::verdict(&rows)]);
    if rows.iter().any(|row| row.outcome.settings.is_nfs()) {
        about.push("The NFS model imitates Linux's client for NFS version 3; it is no measurement of one.".into());
    }
    let peaks = Some(breakdowns::peaks(&rows)).filter(|peaks| peaks.rows.len() > 1);
    let tables = [table::traffic(&rows)].into_iter().chain(peaks).chain(table::details(&rows, PROCESSES_SHOWN));
    Section { name: "replay", title: title.into(), about: about.join(" "), figures, tables: tables.collect() }
}

/// All of a few runs, or else the usual policy's.
fn broken_down<'r>(rows: &'r [Row<'r>]) -> Vec<&'r Row<'r>> {
    let usual = rows.iter().find(|row| row.outcome.settings.policy == Policy::Delayed).or(rows.first());
    if rows.len() <= MAX_BROKEN_DOWN { rows.iter().collect() } else { usual.into_iter().collect() }
}

/// An id is also a file's name, so the second figure with one gets `-2`.
fn number_repeats(figures: &mut [Figure]) {
    let mut seen = BTreeMap::<String, usize>::new();
    for figure in figures {
        let count = *seen.entry(figure.id.clone()).and_modify(|count| *count += 1).or_insert(1);
        figure.id.extend((count > 1).then(|| format!("-{count}")));
    }
}

/// `total` gets its interval drawn, where there are several seeds.
fn stacked(
    (id, title, measure): (&str, &str, &'static str),
    finding: String,
    rows: &[Row],
    series: impl Iterator<Item = Series>,
    total: fn(&Traffic) -> u64,
) -> Option<Figure> {
    let mut series: Vec<Series> = series.filter(|series| series.values.iter().any(|bytes| *bytes > 0.0)).collect();
    series.first()?;
    let totals = rows.iter().map(|row| row.estimate(|outcome| total(&outcome.counts.traffic) as f64));
    let totals = Series { source: Source::Total, ..Series::estimated("total, with its 95% interval", 6, totals) };
    series.extend(Some(totals).filter(|totals| !totals.margins.is_empty()));
    let (columns, shape, unit) = (rows.iter().map(|row| row.label.clone()).collect(), Shape::StackedBars, Unit::Bytes);
    Some(Figure {
        run: None,
        id: id.into(),
        title: title.into(),
        finding,
        axis: "Run",
        measure,
        columns,
        shape,
        unit,
        series,
    })
}

fn under(best: &Row, rows: &[Row]) -> String {
    format!("{} {}", if rows.len() > 1 { "At best, under" } else { "Under" }, best.label)
}

fn why_sent(rows: &[Row]) -> Option<Figure> {
    let least = rows.iter().min_by_key(|row| row.traffic().to_server())?;
    let (traffic, usual) = (least.traffic(), &least.baseline.counts.traffic);
    let mut finding = format!("{}, clients send {}", under(least, rows), show_size(traffic.to_server()));
    if least.outcome.settings.normalized() != least.baseline.settings.normalized() {
        finding +=
            &format!(", {} under the 30 s policy", compared(traffic.to_server() as f64, usual.to_server() as f64));
    }
    if least.drain_decides() {
        let [ours, usual] = [traffic, usual].map(|traffic| (traffic.to_server() - traffic.sent(Cause::Drain)) as f64);
        finding += &format!(" ({} that before the final drain)", compared(ours, usual));
    }
    if traffic.written > 0 {
        finding += &format!("; that is {} of what applications wrote", percent(sent(traffic), traffic.written));
    }
    let series = Cause::ALL.map(|cause| {
        Series::ours(
            cause.name(),
            hue_of_cause(cause as usize),
            rows.iter().map(|row| row.traffic().sent(cause) as f64),
        )
    });
    let absorbed = rows.iter().map(|row| row.traffic().absorbed() as f64);
    let series = series.into_iter().chain([Series::ours("never sent", 8, absorbed)]);
    let names = ("to-server", "Bytes to the server, by why they left", "To the server");
    stacked(names, finding + ".", rows, series, Traffic::to_server)
}

fn why_fetched(rows: &[Row]) -> Option<Figure> {
    let least = rows.iter().min_by_key(|row| row.traffic().from_server())?;
    let finding = format!(
        "{}, clients fetch {}, where applications read {}.",
        under(least, rows),
        show_size(least.traffic().from_server()),
        show_size(least.traffic().read),
    );
    let series = Fetch::ALL.into_iter().zip((Cause::ALL.len()..).map(hue_of_cause));
    let series = series
        .map(|(why, hue)| Series::ours(why.name(), hue, rows.iter().map(|row| row.traffic().fetched(why) as f64)));
    let names = ("from-server", "Bytes from the server, by why they came", "From the server");
    stacked(names, finding, rows, series, Traffic::from_server)
}

pub fn cache_sizes(runs: &[(String, &Usage)]) -> Option<Figure> {
    let runs: Vec<_> = runs
        .iter()
        .filter(|(_, usage)| usage.cache_sizes.len() > 1 && usage.largest_cache > 0)
        .take(MAX_LINES)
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
        run: None,
        id: "cache-size".into(),
        title: "What a client's volatile cache holds, on average over the clients".into(),
        finding: format!("Under {label}, the cache grows to {} and {then}.", show_size(peak)),
        axis: "Time",
        measure: "Cached",
        columns: (0..samples).map(|sample| spell_duration(usage.sample_period * sample)).collect(),
        shape: Shape::Lines {
            places: (0..samples).map(|sample| (usage.sample_period * sample).as_secs_f64()).collect(),
            kind: Kind::Linear,
            columns_per_label: SAMPLES_PER_STEP as usize,
        },
        unit: Unit::Bytes,
        series: runs.iter().enumerate().map(line).collect(),
    })
}
