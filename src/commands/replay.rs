//! `spritefs replay`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use spritefs_client::transport::check_address;
use spritefs_client::{Consistency, Policy, Prefetch, Replacement};
use spritefs_common::units::{parse_bandwidth, parse_duration, parse_size, spell_duration};
use spritefs_common::{Clock, Error, ErrorKind, Result, WallClock};
use spritefs_lab::generate::Workload;
use spritefs_lab::replay::{Chance, Options, Route, Sweep, replay};
use spritefs_lab::report::{self, Provenance, ResultFile, ResultsFolder};
use spritefs_lab::study::Subject;
use spritefs_server::store::StoreConfig;

use super::network::Connecting;
use super::reading::Reading;
use super::{command_line, note, one_of, print, warn, watching};

const LONGEST_WAIT: Duration = Duration::from_secs(86_400);
const LISTS: &str = "Settings (each takes a comma-separated list, and every combination is run)";

#[derive(Args)]
// So that arguments after a script's own can replace them.
#[command(args_override_self = true)]
pub struct Arguments {
    /// In any format that --format lists; `-` is standard input [default: a built-in Sprite-like workload]
    #[arg(value_name = "TRACE")]
    traces: Vec<PathBuf>,
    /// How clients reach the server; grpc starts one on loopback
    #[arg(long, value_enum)]
    transport: Option<Transport>,
    /// Use a running server, and the others of its tree. Each run works in a directory of its own, and removes it
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "server_nvram")]
    server: Option<String>,
    /// Spread the trace's clients over running agents
    #[arg(long, value_delimiter = ',', value_parser = parse_address, value_name = "HOST:PORT,...")]
    agents: Vec<String>,
    /// Also use an agent at every address that this name has, as a scaled service's has
    #[arg(long, value_parser = parse_address, value_name = "NAME:PORT")]
    agent_pool: Option<String>,
    /// How long to wait for servers and agents that are still starting
    #[arg(long, default_value = "0s", value_parser = parse_duration, value_name = "TIME")]
    wait: Duration,
    /// Replay at N times real time, with the clients side by side, and report throughput and latency
    #[arg(long, value_parser = parse_speed, value_name = "N")]
    speed: Option<f64>,
    /// For the built-in workload, file contents and random replacement
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON, not a table
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV, not a table
    #[arg(long)]
    csv: bool,
    /// Also write a page with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Also write report.html and result.json into this directory, and keep a copy of them under the time
    #[arg(long, value_name = "DIR")]
    results: Option<PathBuf>,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten, next_help_heading = LISTS)]
    lists: Lists,
    #[command(flatten)]
    connecting: Connecting,
}

fn parse_address(text: &str) -> Result<String> {
    check_address(text).map(|()| text.into())
}

fn parse_speed(text: &str) -> Result<f64> {
    let speed = text.trim_end_matches('x').parse::<f64>().ok().filter(|speed| speed.is_finite() && *speed > 0.0);
    speed.ok_or_else(|| Error::invalid("the speed is a number above 0, such as 60 for a minute a second"))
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
    /// Send the data of closed files ahead of later renames, links and removals, as a mount does [default: off]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&[true, false], |is_on| if is_on { "on" } else { "off" }))]
    #[arg(num_args = 0..=1, default_missing_value = "on")]
    ordered: Vec<bool>,
    /// Each client's volatile cache [default: 8MiB; with --memory, what it can negotiate]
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
    /// Each client's memory for its cache and its processes, which then page [default: none]
    #[arg(long, value_delimiter = ',', value_parser = parse_size, value_name = "SIZE")]
    memory: Vec<u64>,
    /// How much newer a process's page seems when the cache asks for it [default: 20m]
    #[arg(long, value_delimiter = ',', value_parser = parse_duration, value_name = "TIME")]
    vm_penalty: Vec<Duration>,
    /// Keep (rescue) or also fetch (on) the files likely to be opened next; auto needs no tuning [default: off]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Prefetch::ALL, Prefetch::name))]
    prefetch: Vec<Prefetch>,
    /// How many opens ahead rescue and on look [default: 1]
    #[arg(long, value_delimiter = ',', value_name = "OPENS")]
    lookahead: Vec<usize>,
    /// How likely a file must be for rescue and on [default: 0.3]
    #[arg(long, value_delimiter = ',', value_parser = Chance::parse, value_name = "FRACTION")]
    min_chance: Vec<Chance>,
    /// The round trip that prices waits; it changes no count [default: 1ms]
    #[arg(long, value_delimiter = ',', value_parser = parse_duration, value_name = "TIME")]
    rtt: Vec<Duration>,
    /// The link that prices waits; it changes no count [default: 100Mbit]
    #[arg(long, value_delimiter = ',', value_parser = parse_bandwidth, value_name = "RATE")]
    bandwidth: Vec<u64>,
}

impl Arguments {
    fn route(&self) -> Result<Route> {
        let has_agents = !self.agents.is_empty() || self.agent_pool.is_some();
        match (&self.server, self.transport) {
            (Some(_), Some(Transport::Direct)) => {
                Err(Error::invalid("--server is reached over gRPC; leave out --transport direct"))
            }
            (Some(addresses), _) => {
                addresses.split(',').try_for_each(check_address).map(|()| Route::Server(addresses.clone()))
            }
            (None, Some(Transport::Direct)) if has_agents => {
                Err(Error::invalid("agents use gRPC; leave out --transport direct"))
            }
            (None, Some(Transport::Direct) | None) if !has_agents => Ok(Route::Direct),
            (None, _) => Ok(Route::Grpc),
        }
    }

    fn subject(&self) -> Result<Subject> {
        if !self.traces.is_empty() {
            return self.reading.subject(&self.traces);
        }
        self.reading.warn_if_given();
        let workload = Workload::built_in(self.seed);
        let Workload { clients, duration, seed, .. } = workload;
        note(format_args!("the built-in workload: {clients} clients for {}, seed {seed}", spell_duration(duration)));
        Subject::generate(workload)
    }
}

impl From<Lists> for Sweep {
    fn from(lists: Lists) -> Sweep {
        Sweep {
            policy: lists.policy,
            consistency: lists.consistency,
            ordered: lists.ordered,
            cache: lists.cache,
            nvram: lists.nvram,
            delay: lists.delay,
            replacement: lists.replacement,
            server_nvram: lists.server_nvram,
            memory: lists.memory,
            vm_penalty: lists.vm_penalty,
            prefetch: lists.prefetch,
            lookahead: lists.lookahead,
            min_chance: lists.min_chance,
            rtt: lists.rtt,
            bandwidth: lists.bandwidth,
        }
    }
}

pub fn run(mut arguments: Arguments) -> Result<()> {
    let Arguments { seed, wait, speed, .. } = arguments;
    let (route, credentials) = (arguments.route()?, arguments.connecting.credentials()?);
    if !wait.is_zero() && route == Route::Direct {
        warn("--wait has no effect here; it matters only with --server or --agents");
    }
    let (agents, agent_pool) = (arguments.agents.clone(), arguments.agent_pool.clone());
    let options = Options { route, seed, agents, agent_pool, credentials, wait: wait.min(LONGEST_WAIT), speed };
    let sweep = Sweep::from(std::mem::take(&mut arguments.lists));
    sweep.server_nvram.iter().try_for_each(|nvram| StoreConfig { nvram: *nvram, ..StoreConfig::default() }.check())?;
    let (mut runs, warnings) = sweep.runs()?;
    warnings.iter().for_each(warn);
    let folder = arguments.results.as_ref().map(|path| ResultsFolder::claim(path, &arguments.traces)).transpose()?;
    let page_file = arguments.report.clone().map(|path| ResultFile::claim(path, &arguments.traces)).transpose()?;
    let (asked, wants_page) = (runs.len(), folder.is_some() || page_file.is_some());
    if wants_page || (!arguments.json && !arguments.csv) {
        runs.extend(report::references(&runs));
    }
    let Subject { name, trace, survey, input } = arguments.subject()?;

    let outcomes = watching(|progress| replay(&trace, &survey, &runs, &options, progress))?;
    let (shown, references) = outcomes.split_at(asked);
    let provenance = Provenance { command: &command_line(), input: Some(&input) };
    print(&match (arguments.json, arguments.csv) {
        (true, _) => report::replay_json(provenance, shown),
        (_, true) => report::replay_csv(provenance, shown),
        _ => report::replay_table(provenance, shown, references),
    })?;
    if wants_page {
        let section = report::replay_section(&format!("A replay of {name}"), shown, references);
        let page = report::page("What crosses the link", provenance, &[section])?;
        if let Some(folder) = folder {
            let own = folder.write(&page, &report::replay_json(provenance, shown), WallClock.now())?;
            note(format_args!("the report and the JSON are kept in {}", own.display()));
        }
        page_file.map_or(Ok(()), |file| file.write(&page))?;
    }
    let fault = outcomes
        .iter()
        .find_map(|outcome| Some(format!("under {}: {}", outcome.settings.policy.name(), outcome.fault()?)));
    fault.map_or(Ok(()), |fault| Err(Error::new(ErrorKind::Damaged, fault)))
}
