//! This module presents a run's traffic by time, client, file and directory, as tables and as figures.
//! `replay::breakdown` collects the numbers.

use std::time::Duration;

use spritefs_client::{Cause, Fetch, Flows};
use spritefs_common::units::{show_count, show_size, spell_duration};

use super::chart::hue_of_cause;
use super::figure::{Figure, Kind, Series, Shape, Table, Unit};
use super::percent;
use super::rows::Row;
use crate::replay::{Dimension, OTHERS, Ranking, Timeline};

/// The time axis has at most this many labels.
const MAX_LABELS: usize = 8;
/// The most bars in a chart. The tables of `--by` have all that `--top` asks for.
const MAX_BARS: usize = 40;

/// Each reason for which bytes move, in words, with its bytes.
fn causes(flows: &Flows) -> impl Iterator<Item = (String, u64)> + use<> {
    let sent = Cause::ALL.map(|cause| (format!("sent: {}", cause.name()), flows.sent[cause as usize]));
    let fetched = Fetch::ALL.map(|why| (format!("fetched: {}", why.name()), flows.fetched[why as usize]));
    sent.into_iter().chain(fetched)
}

fn main_cause(flows: &Flows) -> String {
    let most = causes(flows).filter(|(_, bytes)| *bytes > 0).max_by_key(|(_, bytes)| *bytes);
    most.map_or("-".into(), |(name, bytes)| format!("{name}, {}", percent(bytes, flows.bytes())))
}

/// As a clock shows it, from the start of the trace.
fn show_moment(moment: Duration) -> String {
    let (seconds, fraction) =
        (moment.as_secs(), format!("{:.9}", Duration::new(0, moment.subsec_nanos()).as_secs_f64()));
    let fraction = fraction.trim_matches('0').trim_end_matches('.');
    format!("{}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

fn labelled(ranking: &Ranking) -> Vec<(String, Flows)> {
    let others = ranking.others.map(|(count, flows)| match count {
        0 => (OTHERS.into(), flows),
        _ => (format!("({} more)", show_count(count)), flows),
    });
    ranking.top.iter().cloned().chain(others).collect()
}

/// `run` names it.
pub fn table(run: &str, dimension: Dimension, row: &Row) -> Option<Table> {
    let by = &row.outcome.counts.by;
    let rows = match dimension {
        Dimension::Time => by.time.as_ref()?.rows().map(|(start, flows)| (show_moment(start), *flows)).collect(),
        _ => labelled(by.ranking(dimension)?),
    };
    let all: u64 = rows.iter().map(|(_, flows)| flows.bytes()).sum();
    let line = |(key, flows): (String, Flows)| {
        let [up, down] = [flows.to_server(), flows.from_server()].map(show_size);
        [key, up, down, percent(flows.bytes(), all), show_count(flows.round_trips), main_cause(&flows)]
    };
    let title = format!("By {}, {run}", dimension.name());
    let header = [&title, "to server", "from server", "of all", "round trips", "mostly"];
    Some(Table::new(&title, header, rows.into_iter().map(line)))
}

pub fn peaks(rows: &[Row]) -> Table {
    let line = |row: &Row| {
        let timeline = row.outcome.counts.by.time.as_ref()?;
        let (start, bytes, rate) = timeline.peak()?;
        let [peak, mean] = [rate, mean_rate(timeline)].map(|rate| Unit::Rate.show(rate));
        Some([row.label.clone(), spell_duration(timeline.interval), show_moment(start), show_size(bytes), peak, mean])
    };
    let seed = rows.first().filter(|row| row.seeds.len() > 1).map(|row| format!(", seed {}", row.outcome.seed));
    let header = [
        &format!("Peak, both ways{}", seed.unwrap_or_default()),
        "interval",
        "starts at",
        "bytes",
        "rate",
        "mean rate",
    ];
    Table::new("The busiest interval, without the final drain", header, rows.iter().filter_map(line))
}

fn before_drain(flows: &Flows) -> u64 {
    flows.to_server() - flows.sent[Cause::Drain as usize]
}

fn mean_rate(timeline: &Timeline) -> f64 {
    let bytes: u64 = timeline.flows.iter().map(|flows| before_drain(flows) + flows.from_server()).sum();
    bytes as f64 / timeline.seconds()
}

/// `run` names it.
pub fn over_time(run: &str, row: &Row) -> Option<Figure> {
    let timeline = row.outcome.counts.by.time.as_ref()?;
    let ((start, _, peak), count) = (timeline.peak()?, timeline.flows.len());
    let interval = timeline.interval.as_secs_f64();
    let units =
        [(86_400.0, "Time (days)"), (3600.0, "Time (hours)"), (60.0, "Time (minutes)"), (1.0, "Time (seconds)")];
    let length = interval * count as f64;
    let (unit, axis) = units.into_iter().find(|(unit, _)| length >= 3.0 * unit).unwrap_or((1e-3, "Time (ms)"));
    let places = Vec::from_iter(timeline.rows().map(|(start, _)| start.as_secs_f64()));
    // The first step that falls on round times, if any does.
    let least = count.div_ceil(MAX_LABELS);
    let is_round = |step: &usize| {
        let units = *step as f64 * interval / unit;
        [1.0, 2.0, 5.0].iter().any(|round| (units / round).log10().fract().abs() < 1e-9)
    };
    let columns_per_label = (least..3 * least).find(is_round).unwrap_or(least);
    let series = |name, hue, bytes: fn(&Flows) -> u64| {
        Series::ours(
            name,
            hue,
            timeline.rows().map(|(start, flows)| bytes(flows) as f64 / timeline.seconds_from(start)),
        )
    };
    Some(Figure {
        run: Some(run.into()),
        id: "over-time".into(),
        title: format!(
            "Traffic over time {run}, in intervals of {} and without the final drain",
            spell_duration(timeline.interval)
        ),
        finding: format!(
            "Traffic {run} peaks at {} from {}, which is {:.1} times its mean.",
            Unit::Rate.show(peak),
            show_moment(start),
            peak / mean_rate(timeline)
        ),
        axis,
        measure: "Traffic",
        columns: places.iter().map(|place| format!("{}", (place / unit * 1e3).round() / 1e3)).collect(),
        shape: Shape::Lines { places, columns_per_label, kind: Kind::Steps { width: interval } },
        unit: Unit::Rate,
        series: vec![series("from the server", 0, Flows::from_server), series("to the server", 1, before_drain)],
    })
}

/// `run` names it. One client or one directory is no comparison, and has no figure.
pub fn heaviest(run: &str, dimension: Dimension, row: &Row) -> Option<Figure> {
    let ranking = row.outcome.counts.by.ranking(dimension)?;
    let all: u64 = ranking.rows().map(|(_, flows)| flows.bytes()).sum();
    let shown = Vec::from_iter(ranking.top.iter().filter(|(_, flows)| flows.bytes() > 0).take(MAX_BARS));
    let (first, flows) = shown.first().filter(|_| ranking.rows().count() > 1 || dimension == Dimension::File)?;
    let (noun, plural, axis) = match dimension {
        Dimension::Directory => ("directory", "directories", "Directory"),
        Dimension::File => ("file", "files", "File"),
        Dimension::Client | Dimension::Time => ("client", "clients", "Client"),
    };
    let (share, is_like_first) = (percent(flows.bytes(), all), |bytes: u64| bytes >= flows.bytes() / 20 * 19);
    let mut finding = match shown.len() {
        count @ 2.. if shown.iter().all(|(_, flows)| is_like_first(flows.bytes())) => {
            format!("No {noun} stands out {run}: {count} of them move about {share} of all bytes each")
        }
        _ => format!("The heaviest {noun} {run} is {first}, with {share} of all bytes ({})", main_cause(flows)),
    };
    let together = shown.iter().map(|(_, flows)| flows.bytes()).sum();
    if together < all && shown.len() > 1 {
        finding += &format!("; these {} {plural} move {}", shown.len(), percent(together, all));
    }
    Some(Figure {
        run: Some(run.into()),
        id: format!("by-{noun}"),
        title: format!("The heaviest {plural} {run}, by why their bytes moved"),
        finding: finding + ".",
        axis,
        measure: "Traffic",
        columns: shown.iter().map(|(key, _)| key.clone()).collect(),
        shape: Shape::StackedBars,
        unit: Unit::Bytes,
        series: by_cause(&Vec::from_iter(shown.iter().map(|(_, flows)| *flows))),
    })
}

fn by_cause(bars: &[Flows]) -> Vec<Series> {
    let series = causes(&Flows::default()).enumerate().map(|(place, (name, _))| {
        let bytes = bars.iter().map(|flows| causes(flows).nth(place).map_or(0.0, |(_, bytes)| bytes as f64));
        Series::ours(name, hue_of_cause(place), bytes)
    });
    series.filter(|series| series.values.iter().any(|bytes| *bytes > 0.0)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_reads_as_on_a_clock() {
        let shown = [0, 20, 61_500, 90_000_000].map(|milliseconds| show_moment(Duration::from_millis(milliseconds)));
        assert_eq!(shown, ["0:00:00", "0:00:00.02", "0:01:01.5", "25:00:00"]);
    }
}
