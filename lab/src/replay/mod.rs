//! This module replays a trace through the real client and server, and counts the traffic. A *run* is one replay with
//! one combination of settings, and independent runs are spread over all cores.
//!
//! In a run, `script` turns the trace into jobs, and `lockstep` or `paced` decides when each is performed. `seat`
//! delivers it to its client's `workstation`, where `driver` makes the calls and checks their results.

mod breakdown;
mod calendar;
mod cluster;
mod conflicts;
mod counts;
mod driver;
mod foresight;
mod lockstep;
mod machine;
mod paced;
mod peers;
mod relevance;
mod run;
mod script;
mod seat;
mod settings;
mod usage;
pub(crate) mod workstation;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

pub(crate) use breakdown::TrafficByPath;
pub use breakdown::{Breakdown, Counting, Dimension, OTHERS, Ranking, Timeline};
pub(crate) use cluster::RESTART_PATIENCE;
pub(crate) use counts::combine_disks;
pub use counts::{Counts, Outcome, Tally, Wire};
pub use driver::Verified;
pub(crate) use driver::{Driver, differing_bytes, pieces, refusal};
pub use paced::{PERCENTILES, Pace};
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
pub use settings::{Chance, MAX_RUNS, Memory, Protocol, Settings, Sweep};
use spritefs_client::Replacement;
use spritefs_client::transport::Credentials;
use spritefs_common::{Error, ErrorKind, Result};
pub use usage::{Response, SAMPLES_PER_STEP, Usage};

use self::foresight::Foresight;
use crate::model::Survey;
use crate::trace::Trace;

/// A run's runtime, listener and temporary files, with plenty to spare.
const OTHER_DESCRIPTORS: usize = 32;
/// How often a run is attempted, when agents restart and lose their clients.
const MAX_ATTEMPTS: u64 = 3;

const CANCEL_POLL: Duration = Duration::from_millis(250);

/// How clients reach their server.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Route {
    #[default]
    Direct,
    /// A server of the run's own, on loopback.
    Grpc,
    /// Servers that are running already, by the addresses of any of them.
    Server(String),
}

#[derive(Clone, Default)]
pub struct Options {
    pub route: Route,
    /// For contents, and for random replacement.
    pub seed: u64,
    /// With none, the clients are in this process. With any, the route is not direct.
    pub agents: Vec<String>,
    /// Every address of this name is an agent too.
    pub agent_pool: Option<String>,
    pub credentials: Credentials,
    /// How long servers and agents may take to come up.
    pub wait: Duration,
    /// Trace seconds to a real one. With none, events go in lockstep.
    pub speed: Option<f64>,
    pub counting: Counting,
}

impl Options {
    /// The clients are dealt out in the order of their first calls.
    fn agent_of(&self, rank: u64) -> Option<&str> {
        Some(&self.agents[(rank as usize).checked_rem(self.agents.len())?])
    }
}

/// Shared with whoever shows a progress bar, or hears an interrupt.
#[derive(Default)]
pub struct Progress {
    /// Events, over all runs.
    pub done: AtomicU64,
    pub total: AtomicU64,
    pub cancelled: AtomicBool,
}

impl Progress {
    fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            Err(Error::unavailable("the replay was interrupted"))
        } else {
            Ok(())
        }
    }

    /// For work that may be waiting for a peer that is gone.
    async fn unless_cancelled<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(CANCEL_POLL, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => self.check()?,
            }
        }
    }
}

struct Replay<'a> {
    trace: &'a Trace,
    survey: &'a Survey,
    options: &'a Options,
    progress: &'a Progress,
    foresight: Option<Foresight>,
}

/// One outcome for each of `runs`, in their order.
pub fn replay(
    trace: &Trace,
    survey: &Survey,
    runs: &[Settings],
    options: &Options,
    progress: &Progress,
) -> Result<Vec<Outcome>> {
    runs.iter().try_for_each(Settings::check)?;
    options.counting.check(survey.span.1.since(survey.span.0))?;
    if let Some(excess) = survey.touched.excess.as_ref().filter(|_| runs.iter().any(|run| run.memory.is_some())) {
        return Err(excess.clone());
    }
    let options = &Options { agents: on_one_thread(peers::find_agents(options, progress))?, ..options.clone() };
    let distinct: BTreeSet<Settings> = runs.iter().map(|settings| settings.normalized()).collect();
    let omniscient = distinct.iter().any(|settings| settings.replacement == Replacement::Omniscient);
    let foresight = omniscient.then(|| Foresight::of(trace, survey)).transpose()?;
    progress.done.store(0, Ordering::Relaxed);
    progress.total.store(trace.events * distinct.len() as u64, Ordering::Relaxed);
    let counts = Replay { trace, survey, options, progress, foresight }.run_all(distinct)?;
    let outcome = |settings: &Settings| {
        let counts = counts[&settings.normalized()].clone();
        let settings = Settings { server_nvram: counts.disk.nvram_size, ..*settings };
        Outcome {
            settings,
            seed: options.seed,
            warm_up: options.counting.warm_up,
            events: trace.events,
            expected: survey.moved,
            at_socket: options.route != Route::Direct,
            counts,
        }
    };
    Ok(runs.iter().map(outcome).collect())
}

impl Replay<'_> {
    fn run_all(&self, runs: BTreeSet<Settings>) -> Result<BTreeMap<Settings, Counts>> {
        let servers = on_one_thread(peers::find_servers(self.options, self.progress))?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // A shared server has one set of disk counts, so its runs take turns. Timed runs take turns anywhere.
        let threads = if servers.is_empty() { cores.min(runs.len()) } else { servers.len() };
        let threads =
            threads.min(self.runs_that_descriptors_allow()?).min(self.options.speed.map_or(usize::MAX, |_| 1));
        let (waiting, finished) = (Mutex::new(runs), Mutex::new(Ok(BTreeMap::new())));
        let work = |server: Option<&String>| {
            while let Some(settings) = { waiting.lock().pop_first() } {
                let counts = self.run_one(settings, server.map(String::as_str));
                let mut finished = finished.lock();
                match (&mut *finished, counts) {
                    (Ok(all), Ok(counts)) => drop(all.insert(settings, counts)),
                    (Ok(_), Err(error)) => {
                        *finished = Err(error);
                        waiting.lock().clear();
                        self.progress.cancelled.store(true, Ordering::Relaxed);
                    }
                    (Err(_), _) => {}
                }
            }
        };
        let (work, servers) = (&work, &servers);
        std::thread::scope(|scope| {
            (0..threads).for_each(|thread| drop(scope.spawn(move || work(servers.get(thread)))))
        });
        finished.into_inner()
    }

    fn runs_that_descriptors_allow(&self) -> Result<usize> {
        let sockets_per_client = match self.options.route {
            Route::Direct => return Ok(usize::MAX),
            Route::Grpc => 2,
            Route::Server(_) => 1,
        };
        let (clients, limit) =
            (self.survey.active_clients.len(), getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX));
        let needed = sockets_per_client * clients + OTHER_DESCRIPTORS;
        Some(limit as usize / needed).filter(|runs| *runs > 0).ok_or_else(|| {
            Error::invalid(format!(
                "{clients} clients over gRPC need {needed} open files, and `ulimit -n` allows {limit}; raise it"
            ))
        })
    }

    fn run_one(&self, settings: Settings, server: Option<&str>) -> Result<Counts> {
        let mut attempt = 1;
        loop {
            match on_one_thread(run::run(self, settings, server)) {
                Err(error) if error.kind() == ErrorKind::Lapsed && attempt < MAX_ATTEMPTS => {
                    tracing::warn!("starting the run under {} again: {error}", settings.name());
                    attempt += 1;
                }
                counts => return counts,
            }
        }
    }
}

/// For clients and server alike, so that the order of everything is the same each time.
fn on_one_thread<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| Error::io("start a runtime", cause))?.block_on(work)
}
