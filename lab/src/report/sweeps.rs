//! A replay *sweeps* a setting when it tries several values of it, such as a range of cache sizes. This module finds
//! the swept settings, and builds the figures that plot the results against each.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spritefs_client::{Policy, Replacement};
use spritefs_common::units::{spell_bandwidth, spell_duration, spell_size};

use super::chart::HUES;
use super::estimate::Estimate;
use super::figure::{Figure, Series, Shape, Unit};
use super::rows::{Row, distinct, labels, sent};
use super::share;
use crate::replay::{Memory, Outcome, Settings};
use crate::study::published::{NVRAM_SIZES, TRACE_7_BY_REPLACEMENT};

/// Fewer values are drawn as bars, unless those would be more than this many.
const MIN_POINTS: usize = 3;
const MAX_BARS: usize = 18;
/// A curve has done most of what it will do once it has come this far.
const MAX_OF_THE_WAY: f64 = 0.9;

/// A setting that can be swept.
struct Axis {
    id: &'static str,
    title: &'static str,
    /// In bytes, nanoseconds or bits a second.
    get: fn(&Settings) -> u64,
    set: fn(&mut Settings, u64),
    spell: fn(u64) -> String,
    /// How many of those make one of the JSON's unit.
    unit: f64,
    measures: &'static [Measure],
}

/// What a curve shows.
struct Measure {
    id: &'static str,
    /// For the axis, and as the plural subject of a sentence.
    title: &'static str,
    subject: &'static str,
    unit: Unit,
    of: fn(&Outcome) -> f64,
}

macro_rules! measure {
    ($id:literal, $title:literal, $subject:literal, $unit:ident, $of:expr) => {
        Measure { id: $id, title: $title, subject: $subject, unit: Unit::$unit, of: $of }
    };
}

const BEFORE_DRAIN: &str = "before-drain";
const TRAFFIC: &[Measure] = &[
    measure!("from-server", "From the server", "bytes from the server", Bytes, |run| run.counts.traffic.from_server()
        as f64),
    measure!("to-server", "To the server", "bytes to the server", Bytes, |run| run.counts.traffic.to_server() as f64),
    measure!("before-drain", "Sent before the drain", "bytes to the server before the final drain", Bytes, |run| {
        (run.counts.traffic.to_server() - run.counts.traffic.sent(spritefs_client::Cause::Drain)) as f64
    }),
    measure!("round-trips", "Round trips", "round trips", Count, |run| run.counts.traffic.round_trips as f64),
    measure!("stale-reads", "Stale reads", "stale reads", Count, |run| run.counts.nfs.stale_reads as f64),
];
const WAITS: &[Measure] = &[
    measure!("stall", "Applications wait", "applications' waits", Seconds, Outcome::stall_seconds),
    measure!("latency", "Median latency", "measured median latencies", Seconds, |run| {
        run.counts.pace.as_ref().map_or(0.0, |pace| pace.latencies[0].as_secs_f64())
    }),
    measure!("throughput", "Throughput", "measured throughputs", Rate, |run| {
        let moved = (run.counts.traffic.read + run.counts.traffic.written) as f64;
        run.counts.pace.as_ref().map_or(0.0, |pace| moved / pace.elapsed.as_secs_f64())
    }),
];
const DISK: &[Measure] = &[measure!("disk-writes", "Segment writes", "the server's segment writes", Count, |run| {
    (run.counts.disk.full_segments + run.counts.disk.partial_segments) as f64
})];

macro_rules! size {
    ($id:literal, $title:literal, $field:ident, $spell:expr, $unit:literal, $measures:expr) => {
        Axis {
            id: $id,
            title: $title,
            get: |run| run.$field,
            set: |run, value| run.$field = value,
            spell: $spell,
            unit: $unit,
            measures: $measures,
        }
    };
}

macro_rules! time {
    ($id:literal, $title:literal, $field:ident, $measures:expr) => {
        Axis {
            id: $id,
            title: $title,
            get: |run| run.$field.as_nanos() as u64,
            set: |run, value| run.$field = Duration::from_nanos(value),
            spell: |value| spell_duration(Duration::from_nanos(value)),
            unit: 1e9,
            measures: $measures,
        }
    };
}

const AXES: &[Axis] = &[
    Axis {
        get: |run| if run.is_negotiated() { 0 } else { run.cache },
        ..size!("cache", "Cache size", cache, spell_size, 1.0, TRAFFIC)
    },
    size!("nvram", "NVRAM size", nvram, spell_size, 1.0, TRAFFIC),
    time!("delay", "Write-back delay", delay, TRAFFIC),
    Axis {
        id: "memory",
        title: "Memory size",
        get: |run| run.memory.map_or(0, |memory| memory.size),
        set: |run, size| {
            run.memory = run.memory.map(|memory| Memory { size, ..memory });
            run.cache = if run.is_negotiated() { size } else { run.cache };
        },
        spell: spell_size,
        unit: 1.0,
        measures: TRAFFIC,
    },
    time!("vm-penalty", "Pager's penalty", vm_penalty, TRAFFIC),
    time!("min-attribute-timeout", "Least attribute timeout", min_attribute_timeout, TRAFFIC),
    time!("max-attribute-timeout", "Greatest attribute timeout", max_attribute_timeout, TRAFFIC),
    size!("server-nvram", "Server's write buffer", server_nvram, spell_size, 1.0, DISK),
    time!("rtt", "Round trip", rtt, WAITS),
    size!("bandwidth", "Bandwidth", bandwidth, spell_bandwidth, 8.0, WAITS),
];

struct Swept {
    axis: &'static Axis,
    values: Vec<u64>,
    /// The value that charts of single runs show: the default if it is there, or else the middle one.
    featured: u64,
}

/// The rows that differ only in one swept setting, by its value.
struct Line<'r> {
    label: String,
    points: BTreeMap<u64, &'r Row<'r>>,
}

pub struct Sweeps<'r> {
    rows: &'r [Row<'r>],
    swept: Vec<Swept>,
}

impl<'r> Sweeps<'r> {
    pub fn of(rows: &'r [Row<'r>]) -> Sweeps<'r> {
        let swept = |axis: &'static Axis| {
            let values = Vec::from_iter(BTreeSet::from_iter(rows.iter().map(|row| (axis.get)(&row.outcome.settings))));
            // Policies can differ in a default, which is no sweep.
            let is_given =
                |row: &Row| (axis.get)(&row.outcome.settings) != (axis.get)(&Settings::of(row.outcome.settings.policy));
            let least = if rows.len() > MAX_BARS { 2 } else { MIN_POINTS };
            let usual = Some((axis.get)(&Settings::of(Policy::Unified))).filter(|usual| values.contains(usual));
            let featured = usual.or(values.get(values.len() / 2).copied())?;
            (values.len() >= least && rows.iter().any(is_given)).then_some(Swept { axis, values, featured })
        };
        Sweeps { rows, swept: AXES.iter().filter_map(swept).collect() }
    }

    fn is_featured(&self, row: &Row, except: Option<&Swept>) -> bool {
        let mut others = self.swept.iter().filter(|swept| except.is_none_or(|except| except.axis.id != swept.axis.id));
        others.all(|swept| (swept.axis.get)(&row.outcome.settings) == swept.featured)
    }

    /// The rows that stand for all, in charts that have a bar for each.
    pub fn featured(&self) -> Vec<Row<'r>> {
        distinct(self.rows.iter().filter(|row| self.is_featured(row, None)).cloned())
    }

    /// Where there are too many, the other swept settings stay at their featured values. Also returns a note of that.
    fn lines(&self, swept: &Swept) -> (Vec<Line<'r>>, String) {
        let group = |is_pinned: bool| {
            let (mut keys, mut lines) = (Vec::new(), BTreeMap::<Settings, BTreeMap<_, _>>::new());
            for row in self.rows.iter().filter(|row| !is_pinned || self.is_featured(row, Some(swept))) {
                let mut key = row.outcome.settings;
                (swept.axis.set)(&mut key, swept.featured);
                keys.extend((!lines.contains_key(&key)).then_some(key));
                lines.entry(key).or_default().insert((swept.axis.get)(&row.outcome.settings), row);
            }
            let (labelled, mut seen) = (labels(&keys).0.into_iter().zip(&keys), BTreeSet::new());
            let labelled = labelled.filter(|(label, _)| seen.insert(label.clone()));
            Vec::from_iter(labelled.map(|(label, key)| Line { label, points: lines[key].clone() }))
        };
        let all = group(false);
        if all.len() <= HUES.len() {
            return (all, String::new());
        }
        let others = self.swept.iter().filter(|other| other.axis.id != swept.axis.id);
        let note =
            others.map(|other| format!(", with {} {}", lower(other.axis.title), (other.axis.spell)(other.featured)));
        (group(true), note.collect())
    }

    /// `is_like_sprite` says whether the workload can be compared with the paper's.
    pub fn figures(&self, is_like_sprite: bool) -> Vec<Figure> {
        let mut figures = Vec::new();
        for swept in &self.swept {
            let (lines, note) = self.lines(swept);
            let is_wanted = |measure: &&Measure| {
                let varies = |line: &Line| !is_flat(&swept.series(line, 0, |row| row.estimate(measure.of)));
                lines.iter().any(varies) && (measure.id != BEFORE_DRAIN || self.rows.iter().any(Row::drain_decides))
            };
            let mut measures = Vec::from_iter(swept.axis.measures.iter().filter(is_wanted));
            // That nothing changes is a finding too.
            if measures.is_empty() {
                measures.extend(swept.axis.measures.iter().take(if swept.axis.measures[0].unit == Unit::Bytes {
                    2
                } else {
                    1
                }));
            }
            for measure in measures {
                figures.extend(lines.chunks(HUES.len()).filter_map(|lines| swept.figure(lines, measure, &note)));
            }
            figures.extend((swept.axis.id == "nvram").then(|| swept.nvram_share(&lines, is_like_sprite)).flatten());
        }
        figures
    }
}

fn lower(title: &str) -> String {
    if title.starts_with("NVRAM") { title.into() } else { title.to_lowercase() }
}

fn is_flat(series: &Series) -> bool {
    series.values.iter().all(|value| *value == series.values[0])
}

impl Swept {
    fn series(&self, line: &Line, hue: usize, measure: impl Fn(&Row) -> Estimate) -> Series {
        let missing = Estimate { mean: f64::NAN, margin: None };
        let points = self.values.iter().map(|value| line.points.get(value).map_or(missing, |row| measure(row)));
        Series::estimated(&line.label, hue, points)
    }

    fn curves(
        &self,
        id: String,
        title: String,
        finding: String,
        measure: (&'static str, Unit),
        series: Vec<Series>,
    ) -> Figure {
        Figure {
            run: None,
            id,
            title,
            finding,
            axis: self.axis.title,
            measure: measure.0,
            columns: self.values.iter().copied().map(self.axis.spell).collect(),
            shape: Shape::logarithmic(self.values.iter().copied()).in_units_of(self.axis.unit),
            unit: measure.1,
            series,
        }
    }

    fn figure(&self, lines: &[Line], measure: &Measure, note: &str) -> Option<Figure> {
        let mut series = Vec::<Series>::new();
        for (hue, line) in lines.iter().enumerate() {
            let new = self.series(line, hue, |row| row.estimate(measure.of));
            // Of two lines with equal values, one would hide the other.
            match series.iter_mut().find(|earlier| earlier.values == new.values) {
                Some(earlier) => earlier.name += &format!(" = {}", new.name),
                None => series.push(new),
            }
        }
        let last = |series: &&Series| (is_flat(series), series.values.last().map(|last| last.to_bits()));
        let finding = self.finding(series.iter().min_by_key(last)?, measure)?;
        let (subject, axis) = (measure.subject, lower(self.axis.title));
        let title = format!("{}{}, by {axis}{note}", subject[..1].to_uppercase(), &subject[1..]);
        Some(self.curves(
            format!("{}-by-{}", measure.id, self.axis.id),
            title,
            finding,
            (measure.title, measure.unit),
            series,
        ))
    }

    fn finding(&self, series: &Series, measure: &Measure) -> Option<String> {
        let (first, last, spell) = (*series.values.first()?, *series.values.last()?, self.axis.spell);
        let (name, subject, [from, to]) =
            (series.name.split(" = ").next()?, measure.subject, [first, last].map(|value| measure.unit.show(value)));
        let (least, most) = (spell(*self.values.first()?), spell(*self.values.last()?));
        if from == to {
            return Some(format!("Under {name}, {subject} are {from} both at {least} and at {most}."));
        }
        let knee = series.values.iter().position(|value| (value - first) / (last - first) >= MAX_OF_THE_WAY)?;
        let knee = match self.values[knee] {
            value if spell(value) == most => String::new(),
            value => format!("; nine tenths of that has happened by {}", spell(value)),
        };
        let verb = if last < first { "fall" } else { "rise" };
        Some(format!("Under {name}, {subject} {verb} from {from} at {least} to {to} at {most}{knee}."))
    }

    /// The paper's experiment. Its curve is drawn only beside a run with its settings, at mostly the same sizes.
    fn nvram_share(&self, lines: &[Line], is_like_sprite: bool) -> Option<Figure> {
        let settings = |line: &Line| Some(line.points.last_key_value()?.1.outcome.settings);
        let is_unified = |line: &&Line| {
            line.points.values().all(|row| row.outcome.settings.policy == Policy::Unified && row.traffic().written > 0)
        };
        let lines = Vec::from_iter(lines.iter().filter(is_unified).take(HUES.len()));
        let of_written = |run: &Outcome| share(sent(&run.counts.traffic), run.counts.traffic.written);
        let ours = lines.iter().enumerate().map(|(hue, line)| self.series(line, hue, |row| row.estimate(of_written)));
        let mut series = Vec::from_iter(ours);
        let (size, first) = (spell_size(*self.values.last()?), series.first()?);
        let finding = format!(
            "With {size} of NVRAM, {:.1}% of written bytes reach the server under {}.",
            first.values.last()?,
            first.name
        );
        for (hue, run) in lines.iter().filter_map(|line| settings(line)).enumerate().filter(|_| is_like_sprite) {
            let Settings { nvram, replacement, .. } = run;
            let published = TRACE_7_BY_REPLACEMENT[Replacement::ALL.iter().position(|each| *each == replacement)?];
            let at = |size: &u64| NVRAM_SIZES.iter().position(|theirs| theirs == size).map(|column| published[column]);
            let is_theirs = run.normalized() == Settings { nvram, replacement, ..Settings::of(Policy::Unified) };
            if is_theirs && 2 * self.values.iter().filter_map(at).count() > self.values.len() {
                let values = self.values.iter().map(|size| at(size).unwrap_or(f64::NAN));
                series.push(Series::paper(&format!("Sprite's trace 7, {}", replacement.name()), hue, values));
            }
        }
        let title = "Share of written bytes that reach the server, by the size of unified NVRAM".into();
        Some(self.curves("nvram-size".into(), title, finding, ("Of written bytes, sent", Unit::Percent), series))
    }
}
