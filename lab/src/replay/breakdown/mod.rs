//! This module breaks a run's traffic down by time, client, file and directory. Each breakdown sums to the run's
//! totals.
//!
//! Time and client follow from each client's own totals, which are read at the end of each interval. For files, the
//! client counts by file number, and `paths` turns those into the paths that the client knew them by. `tallies` adds
//! those up in bounded memory.

mod paths;
mod tallies;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use spritefs_client::{Cause, Flows};
use spritefs_common::units::{show_count, show_duration, spell_duration};
use spritefs_common::{Error, Result};

pub use self::paths::{Paths, TrafficByPath};
use self::tallies::Tallies;
use crate::trace::paths::split;

/// Ten weeks of minutes.
const MAX_INTERVALS: u128 = 100_000;
/// A chart that is not told an interval gets the shortest of these that gives it no more points than this.
const CHART_POINTS: u32 = 150;
const ROUND_MILLISECONDS: [u64; 21] = {
    const S: u64 = 1000;
    [
        1,
        2,
        5,
        10,
        20,
        50,
        100,
        200,
        500,
        S,
        2 * S,
        5 * S,
        10 * S,
        30 * S,
        60 * S,
        120 * S,
        300 * S,
        600 * S,
        1800 * S,
        3600 * S,
        21_600 * S,
    ]
};
/// The key of the row for all that `top` leaves out.
pub const OTHERS: &str = "(others)";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dimension {
    Time,
    Client,
    File,
    Directory,
}

impl Dimension {
    pub const ALL: [Dimension; 4] = [Dimension::Time, Dimension::Client, Dimension::File, Dimension::Directory];

    pub fn name(self) -> &'static str {
        ["time", "client", "file", "directory"][self as usize]
    }
}

/// What is to be counted besides the totals, and from when.
#[derive(Clone, Debug)]
pub struct Counting {
    pub by: Vec<Dimension>,
    pub interval: Duration,
    /// How many clients, files and directories get a row of their own.
    pub top: usize,
    /// So much of the trace is replayed before anything counts.
    pub warm_up: Duration,
}

impl Default for Counting {
    fn default() -> Counting {
        Counting { by: Vec::new(), interval: Duration::from_secs(60), top: 20, warm_up: Duration::ZERO }
    }
}

impl Counting {
    pub fn has(&self, dimension: Dimension) -> bool {
        self.by.contains(&dimension)
    }

    pub(super) fn needs_files(&self) -> bool {
        self.has(Dimension::File) || self.has(Dimension::Directory)
    }

    /// A round interval that suits a chart of a trace this long.
    pub fn interval_for(span: Duration) -> Duration {
        let least = span / CHART_POINTS;
        let round = ROUND_MILLISECONDS.into_iter().map(Duration::from_millis).find(|round| *round >= least);
        round.unwrap_or(Duration::from_secs((least.as_secs() + 1).next_multiple_of(86_400)))
    }

    /// The number of the interval that has this moment of the trace.
    pub(super) fn interval_at(&self, elapsed: Duration) -> u64 {
        (elapsed.as_nanos() / self.interval.as_nanos().max(1)) as u64
    }

    /// Against a trace that lasts for `span`.
    pub(super) fn check(&self, span: Duration) -> Result<()> {
        let intervals = span.as_nanos() / self.interval.as_nanos().max(1) + 1;
        let (lasts, round) = (show_duration(span), Counting::interval_for(span));
        if self.has(Dimension::Time) && intervals > MAX_INTERVALS {
            let (interval, most) = (spell_duration(self.interval), show_count(MAX_INTERVALS as u64));
            return Err(Error::invalid(format!(
                "the trace lasts {lasts}, which is over {most} intervals of {interval}; give a longer one, such as \
                 --interval {}",
                spell_duration(round)
            )));
        } else if !self.warm_up.is_zero() && self.warm_up > span {
            return Err(Error::invalid(format!(
                "the trace lasts {lasts}, so a warm-up of {} leaves nothing to count; give a shorter one, such as \
                 --warm-up {}",
                spell_duration(self.warm_up),
                spell_duration(if round * 10 < span { round * 10 } else { span / 2 })
            )));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline {
    pub interval: Duration,
    /// The number of the first interval, which is the one in which the warm-up ends.
    pub first: u64,
    /// The part of the trace that counts. The first and the last interval may reach beyond it.
    pub counted: Range<Duration>,
    /// The final drain is in the last.
    pub flows: Vec<Flows>,
}

impl Timeline {
    /// Each interval with its start, which is counted from the trace's first event.
    pub fn rows(&self) -> impl Iterator<Item = (Duration, &Flows)> {
        let start = |number: u64| Duration::from_nanos_u128(self.interval.as_nanos() * u128::from(number));
        (self.first..).map(start).zip(&self.flows)
    }

    /// What the bytes of the interval at `start` are spread over. A sliver of one would make any transfer look like a
    /// peak.
    pub fn seconds_from(&self, start: Duration) -> f64 {
        let length = (start + self.interval).min(self.counted.end).saturating_sub(start.max(self.counted.start));
        length.as_secs_f64().max(self.seconds().min(self.interval.as_secs_f64() / 10.0))
    }

    /// Of all that counts. A trace of one moment gets one interval.
    pub fn seconds(&self) -> f64 {
        let whole = Some(self.counted.end.saturating_sub(self.counted.start)).filter(|whole| !whole.is_zero());
        whole.unwrap_or(self.interval).as_secs_f64()
    }

    /// The busiest interval's start, bytes and rate. The drain is left out, since only the end of the trace causes it.
    pub fn peak(&self) -> Option<(Duration, u64, f64)> {
        let bytes = self.rows().map(|(start, flows)| (start, flows.bytes() - flows.sent[Cause::Drain as usize]));
        let rates = bytes.map(|(start, bytes)| (start, bytes, bytes as f64 / self.seconds_from(start)));
        rates.min_by(|one, other| other.2.total_cmp(&one.2)).filter(|(_, bytes, _)| *bytes > 0)
    }
}

/// The clients, files or directories that moved the most bytes, in that order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ranking {
    pub top: Vec<(String, Flows)>,
    /// How many more there are, and what they moved.
    pub others: Option<(u64, Flows)>,
}

impl Ranking {
    pub fn rows(&self) -> impl Iterator<Item = (&str, &Flows)> {
        let top = self.top.iter().map(|(key, flows)| (&key[..], flows));
        top.chain(self.others.iter().map(|(_, flows)| (OTHERS, flows)))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Breakdown {
    pub time: Option<Timeline>,
    /// In the order of [`Dimension::ALL`].
    pub rankings: Vec<(Dimension, Ranking)>,
}

impl Breakdown {
    pub fn ranking(&self, dimension: Dimension) -> Option<&Ranking> {
        self.rankings.iter().find(|(each, _)| *each == dimension).map(|(_, ranking)| ranking)
    }
}

/// Fewer bytes, fewer round trips, and a longer or later key make a row lighter. So `rank2` comes before `rank10`.
type Weight = (Reverse<(u64, u64)>, usize, String);

/// Keeps the heaviest of the rows that it is shown.
struct TopN {
    /// The lightest is on top.
    kept: BinaryHeap<(Weight, Flows)>,
    most: usize,
    dropped: u64,
}

impl TopN {
    fn new(most: usize) -> TopN {
        TopN { kept: BinaryHeap::new(), most, dropped: 0 }
    }

    fn enter(&mut self, key: String, flows: Flows) {
        self.kept.push(((Reverse((flows.bytes(), flows.round_trips)), key.len(), key), flows));
        if self.kept.len() > self.most {
            self.kept.pop();
            self.dropped += 1;
        }
    }

    /// An agent that was killed takes its latest counts by file with it. They are then among the others.
    fn finish(self, total: Flows) -> Ranking {
        let top = Vec::from_iter(self.kept.into_sorted_vec().into_iter().map(|((.., key), flows)| (key, flows)));
        let rest = top.iter().fold(total, |rest, (_, flows)| rest.since(*flows));
        Ranking { top, others: (self.dropped > 0 || rest != Flows::default()).then_some((self.dropped, rest)) }
    }
}

/// Collects one run's breakdown while it goes on.
pub(super) struct Collector {
    counting: Counting,
    timeline: Timeline,
    clients: TopN,
    files: Tallies,
    total: Flows,
}

impl Collector {
    pub fn new(counting: &Counting, span: Duration) -> Collector {
        let (first, last) = (counting.interval_at(counting.warm_up), counting.interval_at(span));
        let intervals = if counting.has(Dimension::Time) { last + 1 - first } else { 0 };
        let timeline = Timeline {
            interval: counting.interval,
            first,
            counted: counting.warm_up..span,
            flows: vec![Flows::default(); intervals as usize],
        };
        let (clients, files, total) = (TopN::new(counting.top), Tallies::default(), Flows::default());
        Collector { counting: counting.clone(), timeline, clients, files, total }
    }

    pub fn add_to_interval(&mut self, number: u64, flows: Flows) {
        if let Some(sum) = self.timeline.flows.get_mut(number.saturating_sub(self.timeline.first) as usize) {
            *sum += flows;
        }
    }

    pub fn add_charges(&mut self, charges: TrafficByPath) -> Result<()> {
        charges.into_iter().try_for_each(|(path, flows)| self.files.add(&path, flows))
    }

    pub fn add_client(&mut self, name: &str, flows: Flows) {
        self.clients.enter(name.into(), flows);
        self.total += flows;
    }

    pub fn finish(self) -> Result<Breakdown> {
        let Collector { counting, timeline, clients, total, .. } = self;
        let (mut files, mut directories, mut by_directory) =
            (TopN::new(counting.top), TopN::new(counting.top), Tallies::default());
        self.files.for_each(|path, flows| {
            let parent = split(&path).map(|(parent, _)| parent).filter(|parent| !parent.is_empty());
            by_directory.add(parent.unwrap_or("/"), flows).map(|()| files.enter(path, flows))
        })?;
        by_directory.for_each(|path, flows| {
            directories.enter(path, flows);
            Ok(())
        })?;
        let contests = [(Dimension::Client, clients), (Dimension::File, files), (Dimension::Directory, directories)];
        let asked = contests.into_iter().filter(|(dimension, _)| counting.has(*dimension));
        Ok(Breakdown {
            time: counting.has(Dimension::Time).then_some(timeline),
            rankings: asked.map(|(dimension, contest)| (dimension, contest.finish(total))).collect(),
        })
    }
}
