//! `spritefs replay`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use spritefs_client::transport::check_address;
use spritefs_client::{Policy, Replacement};
use spritefs_common::units::{parse_bandwidth, parse_duration, parse_size, spell_duration};
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_lab::generate::Workload;
use spritefs_lab::model::Survey;
use spritefs_lab::replay::{Consistency, Options, Progress, Route, Sweep, replay};
use spritefs_lab::report;
use spritefs_lab::trace::Trace;
use spritefs_server::store::StoreConfig;

use super::trace::Reading;
use super::{interruption, note, one_of, print, runtime};

const LISTS: &str = "Settings (each takes a comma-separated list, and every combination is run)";

#[derive(Args)]
pub struct Arguments {
    /// Native, strace, dbench or fio; `-` is standard input [default: a built-in Sprite-like workload]
    #[arg(value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// How clients reach the server; grpc starts one on loopback
    #[arg(long, value_enum)]
    transport: Option<Transport>,
    /// Use a running server. Each run works in a directory of its own, and removes it
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "server_nvram")]
    server: Option<String>,
    /// For the built-in workload, file contents and random replacement
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON, not a table
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV, not a table
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten, next_help_heading = LISTS)]
    lists: Lists,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Transport {
    Direct,
    Grpc,
}

#[derive(Args, Default)]
struct Lists {
    /// When dirty data leaves a client [default: all, side by side]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Policy::ALL, Policy::name))]
    policy: Vec<Policy>,
    /// How caches are kept coherent [default: sprite]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Consistency::ALL, Consistency::name))]
    consistency: Vec<Consistency>,
    /// Each client's volatile cache [default: 8MiB]
    #[arg(long, value_delimiter = ',', value_parser = parse_size, value_name = "SIZE")]
    cache: Vec<u64>,
    /// Each client's NVRAM, under write-aside, unified and hybrid [default: 1MiB]
    #[arg(long, value_delimiter = ',', value_parser = parse_size, value_name = "SIZE")]
    nvram: Vec<u64>,
    /// The age at which delayed and hybrid write back; the cleaner looks every 5 s [default: 30s]
    #[arg(long, value_delimiter = ',', value_parser = parse_duration, value_name = "TIME")]
    delay: Vec<Duration>,
    /// Which block leaves a full NVRAM [default: lru]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Replacement::ALL, Replacement::name))]
    replacement: Vec<Replacement>,
    /// The server's write buffer; 0 is none [default: 512KiB]
    #[arg(long, value_delimiter = ',', value_parser = parse_size, value_name = "SIZE")]
    server_nvram: Vec<u64>,
    /// The round trip that prices waits; it changes no count [default: 1ms]
    #[arg(long, value_delimiter = ',', value_parser = parse_duration, value_name = "TIME")]
    rtt: Vec<Duration>,
    /// The link that prices waits; it changes no count [default: 100Mbit]
    #[arg(long, value_delimiter = ',', value_parser = parse_bandwidth, value_name = "RATE")]
    bandwidth: Vec<u64>,
}

impl Arguments {
    fn route(&self) -> Result<Route> {
        match (&self.server, self.transport) {
            (Some(_), Some(Transport::Direct)) => {
                Err(Error::invalid("--server is reached over gRPC; leave out --transport direct"))
            }
            (Some(address), _) => check_address(address).map(|()| Route::Server(address.clone())),
            (None, Some(Transport::Grpc)) => Ok(Route::Grpc),
            (None, _) => Ok(Route::Direct),
        }
    }

    fn trace(&self) -> Result<(Trace, Survey)> {
        if !self.traces.is_empty() {
            return self.reading.read(&self.traces);
        }
        let workload = Workload::built_in(self.seed);
        let Workload { clients, duration, seed, .. } = workload;
        note(format_args!("the built-in workload: {clients} clients for {}, seed {seed}", spell_duration(duration)));
        let trace = workload.generate()?;
        Survey::of(&trace).map(|survey| (trace, survey))
    }
}

pub fn run(mut arguments: Arguments) -> Result<()> {
    let options = Options { route: arguments.route()?, seed: arguments.seed };
    let Lists { policy, consistency, cache, nvram, delay, replacement, server_nvram, rtt, bandwidth } =
        std::mem::take(&mut arguments.lists);
    server_nvram.iter().try_for_each(|nvram| StoreConfig { nvram: *nvram, ..StoreConfig::default() }.check())?;
    let mut runs =
        Sweep { policy, consistency, cache, nvram, delay, replacement, server_nvram, rtt, bandwidth }.combinations()?;
    let asked = runs.len();
    if !arguments.json && !arguments.csv {
        runs.extend(runs.clone().into_iter().map(|settings| settings.baseline()));
    }
    let (trace, survey) = arguments.trace()?;

    let outcomes = watching(|progress| replay(&trace, &survey, &runs, &options, progress))?;
    let (shown, baselines) = outcomes.split_at(asked);
    print(&match (arguments.json, arguments.csv) {
        (true, _) => report::replay_json(shown),
        (_, true) => report::replay_csv(shown),
        _ => report::replay_table(shown, baselines),
    })?;
    let fault = outcomes
        .iter()
        .find_map(|outcome| Some(format!("under {}: {}", outcome.settings.policy.name(), outcome.fault()?)));
    fault.map_or(Ok(()), |fault| Err(Error::new(ErrorKind::Damaged, fault)))
}

/// Shows a bar on a terminal. An interrupt lets the runs clean up after themselves; a second one does not wait.
fn watching<T>(work: impl FnOnce(&Progress) -> Result<T>) -> Result<T> {
    let (runtime, progress) = (runtime()?, Arc::new(Progress::default()));
    let style = ProgressStyle::with_template("replaying {wide_bar} {percent:>3}%, {eta} left");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let (first, watched) = (runtime.block_on(async { interruption() })?, progress.clone());
    runtime.spawn(async move {
        first.await;
        watched.cancelled.store(true, Ordering::Relaxed);
        if let Ok(second) = interruption() {
            second.await;
            std::process::exit(1);
        }
    });
    let (shown, watched) = (bar.clone(), progress.clone());
    runtime.spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            shown.set_length(watched.total.load(Ordering::Relaxed).max(1));
            shown.set_position(watched.done.load(Ordering::Relaxed));
        }
    });
    let outcome = work(&progress);
    drop(runtime);
    bar.finish_and_clear();
    outcome
}
