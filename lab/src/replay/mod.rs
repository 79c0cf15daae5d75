//! Replays a trace through the real client and server, once for each of several settings, on all cores.

mod cluster;
mod driver;
mod foresight;
mod machine;
mod run;
mod settings;
mod usage;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub use driver::Verified;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
pub use settings::{Chance, Consistency, Memory, Settings, Sweep};
use spritefs_client::transport::WireMeter;
use spritefs_client::{Replacement, Traffic};
use spritefs_common::{Error, Result};
use spritefs_proto::StatisticsReply;
pub use usage::{Response, SAMPLES_PER_STEP, Usage};

use self::foresight::Foresight;
use crate::model::Survey;
use crate::trace::Trace;

/// A run's runtime, listener and temporary files, with plenty to spare.
const OTHER_DESCRIPTORS: usize = 32;

/// How clients reach their server.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Route {
    #[default]
    Direct,
    /// A server of the run's own, on loopback.
    Grpc,
    /// A server that is running already.
    Server(String),
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub route: Route,
    /// For contents, and for random replacement.
    pub seed: u64,
}

/// Shared with whoever shows a progress bar, or hears an interrupt.
#[derive(Default)]
pub struct Progress {
    /// Events, over all runs.
    pub done: AtomicU64,
    pub total: AtomicU64,
    pub cancelled: AtomicBool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Wire {
    pub to_server: u64,
    pub from_server: u64,
}

impl Wire {
    fn of(meter: &WireMeter) -> Wire {
        Wire { to_server: meter.sent_bytes(), from_server: meter.received_bytes() }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts {
    pub traffic: Traffic,
    pub wire: Wire,
    /// Set-up and read-back.
    pub uncounted: Wire,
    pub disk: StatisticsReply,
    pub verified: Verified,
    /// Empty without a pager.
    pub usage: Usage,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub settings: Settings,
    pub events: u64,
    pub at_socket: bool,
    pub counts: Counts,
}

impl Outcome {
    /// How long applications would wait on the modelled link.
    pub fn stall_seconds(&self) -> f64 {
        self.counts.traffic.stall(self.settings.link()).as_secs_f64()
    }

    /// What is wrong with the run, if anything.
    pub fn fault(&self) -> Option<String> {
        let Verified { mismatches, first_mismatch, .. } = &self.counts.verified;
        let mismatch = first_mismatch.as_ref().map(|first| format!("{mismatches} mismatches; the first: {first}"));
        mismatch.or_else(|| (!self.counts.traffic.balances()).then(|| "written bytes are not all accounted for".into()))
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
    if let Some(excess) = survey.touched.excess.as_ref().filter(|_| runs.iter().any(|run| run.memory.is_some())) {
        return Err(excess.clone());
    }
    let distinct: BTreeSet<Settings> = runs.iter().map(|settings| settings.essence()).collect();
    let omniscient = distinct.iter().any(|settings| settings.replacement == Replacement::Omniscient);
    let foresight = omniscient.then(|| Foresight::of(trace, survey)).transpose()?;
    progress.done.store(0, Ordering::Relaxed);
    progress.total.store(trace.events * distinct.len() as u64, Ordering::Relaxed);
    let counts = Replay { trace, survey, options, progress, foresight }.run_all(distinct)?;
    let outcome = |settings: &Settings| {
        let counts = counts[&settings.essence()].clone();
        let settings = Settings { server_nvram: counts.disk.nvram_size, ..*settings };
        Outcome { settings, events: trace.events, at_socket: options.route != Route::Direct, counts }
    };
    Ok(runs.iter().map(outcome).collect())
}

impl Replay<'_> {
    fn run_all(&self, runs: BTreeSet<Settings>) -> Result<BTreeMap<Settings, Counts>> {
        // A shared server has one set of disk counts, so its runs take turns.
        let shares_server = matches!(self.options.route, Route::Server(_));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = if shares_server { 1 } else { cores.min(runs.len()) }.min(self.runs_that_descriptors_allow()?);
        let (waiting, finished) = (Mutex::new(runs), Mutex::new(Ok(BTreeMap::new())));
        let work = || {
            while let Some(settings) = { waiting.lock().pop_first() } {
                let counts = self.run_one(settings);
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
        std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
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

    /// One thread for clients and server alike, so that the order of everything is the same each time.
    fn run_one(&self, settings: Settings) -> Result<Counts> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|cause| Error::io("start a runtime", cause))?.block_on(run::run(self, settings))
    }
}
