//! This module records how a run that simulates paging used memory: its page faults, the size of the caches over time,
//! and how long each process waited.

use std::cmp::Reverse;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_common::Time;

use crate::paging::Faults;

/// A day's trace has tens of thousands of processes, so only those that waited longest are kept.
const MAX_PROCESSES: usize = 200;
/// The trace is cut into at most this many steps of a round length, and each is sampled this often.
const MAX_TIME_STEPS: u32 = 8;
const ROUND_SECONDS: [u64; 13] = [1, 5, 10, 30, 60, 120, 300, 900, 1_800, 3_600, 10_800, 21_600, 86_400];
pub const SAMPLES_PER_STEP: u32 = 40;
/// A process that pauses this long has answered, and its next event begins another response.
const PAUSE: Duration = Duration::from_millis(500);

/// One process's waits on the modelled link, for files and pages alike.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Response {
    pub client: String,
    pub pid: String,
    /// Empty if the trace shows no exec.
    pub program: String,
    pub page_ins: u64,
    pub page_outs: u64,
    pub responses: u64,
    pub total: Duration,
    pub longest: Duration,
    /// When the process last ran, and what it has waited since its last pause.
    current: Option<(Time, Duration)>,
}

impl Response {
    pub(super) fn new(client: &str, pid: &str, program: &str) -> Response {
        Response { client: client.into(), pid: pid.into(), program: program.into(), ..Response::default() }
    }

    pub(super) fn waited(&mut self, now: Time, wait: Duration) {
        let before = self.current.filter(|(last, _)| now.since(*last) < PAUSE).map(|(_, waited)| waited);
        let waited = before.unwrap_or_default().saturating_add(wait);
        self.responses += u64::from(before.is_none());
        (self.current, self.total, self.longest) =
            (Some((now, waited)), self.total.saturating_add(wait), self.longest.max(waited));
    }

    pub fn mean(&self) -> Duration {
        self.total / u32::try_from(self.responses.max(1)).unwrap_or(u32::MAX)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub faults: Faults,
    pub process_count: u64,
    /// The longest total wait first.
    pub processes: Vec<Response>,
    /// The mean over the clients' volatile caches, at even steps from the trace's start to its end.
    pub cache_sizes: Vec<u64>,
    pub sample_period: Duration,
    /// The most that any one held.
    pub largest_cache: u64,
}

impl Usage {
    pub(super) fn over(duration: Duration) -> Usage {
        let least = (duration / MAX_TIME_STEPS).as_secs_f64().ceil() as u64;
        let step = ROUND_SECONDS.into_iter().find(|round| *round >= least).unwrap_or(least.next_multiple_of(86_400));
        Usage { sample_period: Duration::from_secs(step) / SAMPLES_PER_STEP, ..Usage::default() }
    }

    /// Takes the samples that are due `elapsed` into the trace.
    pub(super) fn sample(&mut self, elapsed: Duration, mean_size: impl Fn() -> u64) {
        while self.sample_period * self.cache_sizes.len() as u32 <= elapsed {
            self.cache_sizes.push(mean_size());
        }
    }

    pub(super) fn add_process(&mut self, process: Response) {
        self.process_count += 1;
        let rank = |process: &Response| Reverse(process.total);
        self.processes.insert(self.processes.partition_point(|other| rank(other) <= rank(&process)), process);
        self.processes.truncate(MAX_PROCESSES);
    }

    /// Adds another client's usage, except for the samples of cache sizes.
    pub(super) fn add(&mut self, other: Usage) {
        let (faults, unlisted) = (other.faults, other.process_count.saturating_sub(other.processes.len() as u64));
        other.processes.into_iter().for_each(|process| self.add_process(process));
        (self.process_count, self.largest_cache) =
            (self.process_count + unlisted, self.largest_cache.max(other.largest_cache));
        self.faults.zero_fills += faults.zero_fills;
        self.faults.text_fills += faults.text_fills;
        self.faults.swap_fills += faults.swap_fills;
        self.faults.reclaims += faults.reclaims;
        self.faults.processes_swapped_out += faults.processes_swapped_out;
    }
}
