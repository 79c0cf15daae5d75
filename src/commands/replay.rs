//! `spritefs replay` replays traces, or a built-in workload, once for each combination of the settings given. This
//! module turns the flags into runs, and writes the results as a table, JSON, CSV or a page with charts.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use spritefs_client::transport::check_address;
use spritefs_client::{Policy, Prefetch, Replacement};
use spritefs_common::units::{parse_duration, show_duration, spell_duration};
use spritefs_common::{Clock, Error, ErrorKind, Result, WallClock};
use spritefs_lab::generate::Workload;
use spritefs_lab::replay::{Chance, Counting, Dimension, MAX_RUNS, Options, Protocol, Route, Settings, Sweep, replay};
use spritefs_lab::report::{self, FiguresFolder, Provenance, Replayed, ResultFile, ResultsFolder, Trial};
use spritefs_lab::study::Subject;
use spritefs_server::store::StoreConfig;

use super::network::Connecting;
use super::ranges::{self, Values, flatten};
use super::reading::Reading;
use super::{command_line, note, on_or_off, one_of, print, warn, watching};

const LONGEST_WAIT: Duration = Duration::from_secs(86_400);
const LISTS: &str = "Settings (each takes a comma-separated list, and every combination is run; a size or a time also takes a range that \
     doubles, such as 1MiB..64MiB)";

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
    /// With --speed: give every client a link that really has --rtt and --bandwidth
    #[arg(long)]
    shape: bool,
    /// For the built-in workload, file contents and random replacement. Several, such as 1..8, give means and intervals
    #[arg(long, default_value = "1", value_parser = ranges::seeds, allow_hyphen_values = true)]
    seed: Values<u64>,
    /// Replay this much of the trace before anything counts
    #[arg(long, value_parser = parse_duration, value_name = "TIME", allow_hyphen_values = true)]
    warm_up: Option<Duration>,
    /// Break the traffic down by any of time, client, file and directory, such as --by time,file
    #[arg(long, value_delimiter = ',', value_parser = parse_dimension, value_name = "WHAT")]
    by: Vec<Dimension>,
    /// The length of each row of --by time [default: 1m; in a report without --by time, what suits the trace]
    #[arg(long, value_parser = parse_interval, value_name = "TIME", allow_hyphen_values = true)]
    interval: Option<Duration>,
    /// How many clients, files and directories get a row of their own; one more row has the rest [default: 20]
    #[arg(long, value_parser = parse_top, value_name = "N", allow_hyphen_values = true)]
    top: Option<usize>,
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
    /// Also write each of the report's charts into this directory as SVG, with its numbers as CSV
    #[arg(long, value_name = "DIR")]
    figures: Option<PathBuf>,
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

fn parse_dimension(text: &str) -> Result<Dimension> {
    let dimension = Dimension::ALL.into_iter().find(|dimension| dimension.name() == text);
    dimension
        .ok_or_else(|| Error::invalid("traffic goes by time, client, file or directory; write it like --by time,file"))
}

fn parse_interval(text: &str) -> Result<Duration> {
    let interval = Some(parse_duration(text)?).filter(|interval| !interval.is_zero());
    interval.ok_or_else(|| Error::invalid("an interval must be longer than 0; write it like 10s or 1m"))
}

fn parse_top(text: &str) -> Result<usize> {
    let top = text.parse().ok().filter(|top| *top > 0);
    top.ok_or_else(|| Error::invalid("the number of rows is a whole number above 0, such as 20"))
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Transport {
    Direct,
    Grpc,
}

#[derive(Args, Default)]
struct Lists {
    /// Start from a mount's defaults: delayed, leases, ordering, readahead, scans, prefetching and a cache of 1GiB
    #[arg(long, value_parser = ["mount"], value_name = "WHAT")]
    like: Option<String>,
    /// When dirty data leaves a client [default: all, side by side]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Policy::ALL, Policy::name))]
    policy: Vec<Policy>,
    /// How caches are kept coherent; nfs is a model of Linux's NFS client [default: sprite]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Protocol::ALL, Protocol::name))]
    consistency: Vec<Protocol>,
    /// Send the data of closed files ahead of later renames, links and removals, as a mount does [default: off]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&[true, false], on_or_off))]
    #[arg(num_args = 0..=1, default_missing_value = "on")]
    ordered: Vec<bool>,
    /// Each client's volatile cache [default: 8MiB; with --memory, what it can negotiate]
    #[arg(long, value_delimiter = ',', value_parser = ranges::sizes, value_name = "SIZE")]
    cache: Vec<Values<u64>>,
    /// Each client's NVRAM, under write-aside, unified and hybrid [default: 1MiB]
    #[arg(long, value_delimiter = ',', value_parser = ranges::sizes, value_name = "SIZE")]
    nvram: Vec<Values<u64>>,
    /// The age at which delayed and hybrid write back; the cleaner looks every 5 s [default: 30s]
    #[arg(long, value_delimiter = ',', value_parser = ranges::times, value_name = "TIME")]
    delay: Vec<Values<Duration>>,
    /// Which block leaves a full NVRAM [default: lru]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Replacement::ALL, Replacement::name))]
    replacement: Vec<Replacement>,
    /// The server's write buffer; 0 is none [default: 512KiB]
    #[arg(long, value_delimiter = ',', value_parser = ranges::sizes, value_name = "SIZE")]
    server_nvram: Vec<Values<u64>>,
    /// Each client's memory for its cache and its processes, which then page [default: none]
    #[arg(long, value_delimiter = ',', value_parser = ranges::sizes, value_name = "SIZE")]
    memory: Vec<Values<u64>>,
    /// How much newer a process's page seems when the cache asks for it [default: 20m]
    #[arg(long, value_delimiter = ',', value_parser = ranges::times, value_name = "TIME")]
    vm_penalty: Vec<Values<Duration>>,
    /// Keep (rescue) or also fetch (on) the files likely to be opened next; auto needs no tuning [default: off]
    #[arg(long, value_delimiter = ',', value_parser = one_of(&Prefetch::ALL, Prefetch::name))]
    prefetch: Vec<Prefetch>,
    /// How many opens ahead rescue and on look [default: 1]
    #[arg(long, value_delimiter = ',', value_name = "OPENS")]
    lookahead: Vec<usize>,
    /// How likely a file must be for rescue and on [default: 0.3]
    #[arg(long, value_delimiter = ',', value_parser = Chance::parse, value_name = "FRACTION")]
    min_chance: Vec<Chance>,
    /// The round trip that prices waits, or with --shape delays calls [default: 1ms]
    #[arg(long, value_delimiter = ',', value_parser = ranges::times, value_name = "TIME")]
    rtt: Vec<Values<Duration>>,
    /// The bandwidth that prices waits, or with --shape limits the link [default: 100Mbit]
    #[arg(long, value_delimiter = ',', value_parser = ranges::bandwidths, value_name = "RATE")]
    bandwidth: Vec<Values<u64>>,
    /// How long the NFS model at first trusts a file's attributes; a directory's get ten times that [default: 3s]
    #[arg(long, value_delimiter = ',', value_parser = ranges::times, value_name = "TIME")]
    min_attribute_timeout: Vec<Values<Duration>>,
    /// How long that can grow while nothing changes [default: 60s]
    #[arg(long, value_delimiter = ',', value_parser = ranges::times, value_name = "TIME")]
    max_attribute_timeout: Vec<Values<Duration>>,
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

    fn subject(&self, seed: u64) -> Result<Subject> {
        if !self.traces.is_empty() {
            return self.reading.subject(&self.traces);
        }
        let workload = Workload::built_in(seed);
        let Workload { clients, duration, seed, .. } = workload;
        note(format_args!("the built-in workload: {clients} clients for {}, seed {seed}", spell_duration(duration)));
        Subject::generate(workload)
    }

    /// Every combination of the settings.
    fn runs(&mut self) -> Result<Vec<Settings>> {
        if self.shape && self.speed.is_none() {
            return Err(Error::invalid("--shape needs real time; add a speed, as in --shape --speed 1 --rtt 20ms"));
        }
        let sweep = Sweep { is_shaped: self.shape, ..Sweep::from(std::mem::take(&mut self.lists)) };
        sweep
            .server_nvram
            .iter()
            .try_for_each(|nvram| StoreConfig { nvram: *nvram, ..StoreConfig::default() }.check())?;
        let (runs, warnings) = sweep.runs()?;
        if runs.len() * self.seed.0.len() > MAX_RUNS {
            let most = format!("the lists and the seeds make over {MAX_RUNS} runs; shorten them, as to --seed 1..8");
            return Err(Error::invalid(most));
        }
        warnings.iter().for_each(warn);
        Ok(runs)
    }

    fn has_charts(&self) -> bool {
        self.report.is_some() || self.results.is_some() || self.figures.is_some()
    }

    /// Of the flags that are no settings of a run.
    fn warn_of_unused(&self, route: &Route, runs: &[Settings]) {
        let is_used = |dimensions: &[Dimension]| self.has_charts() || self.by.iter().any(|by| dimensions.contains(by));
        let is_random = runs.iter().any(|run| run.replacement == Replacement::Random);
        let flags = [
            ("--wait", !self.wait.is_zero() && *route == Route::Direct, "--server or --agents"),
            ("--interval", self.interval.is_some() && !is_used(&Dimension::ALL[..1]), "--by time or a report"),
            (
                "--top",
                self.top.is_some() && !is_used(&Dimension::ALL[1..]),
                "--by client, file or directory, or a report",
            ),
        ];
        for (flag, _, needs) in flags.into_iter().filter(|(_, is_unused, _)| *is_unused) {
            warn(format_args!("{flag} has no effect here; it matters only with {needs}"));
        }
        if self.traces.is_empty() {
            self.reading.warn_if_given();
        } else if self.seed.0.len() > 1 && !is_random && self.speed.is_none() {
            warn("every seed gives the same file bytes here; on a trace, seeds matter only with --replacement random");
        }
    }

    /// A report has every breakdown. `span` is how long the trace lasts.
    fn counting(&self, span: Duration) -> Counting {
        let (usual, warm_up) = (Counting::default(), self.warm_up.unwrap_or_default());
        let (has_time, suitable) =
            (self.by.contains(&Dimension::Time), Counting::interval_for(span.saturating_sub(warm_up)));
        if has_time && self.interval.is_none() && span < usual.interval {
            let (span, suitable) = (show_duration(span), spell_duration(suitable));
            note(format_args!("the trace lasts only {span}, so --by time has one row; try --interval {suitable}"));
        }
        Counting {
            by: if self.has_charts() { Dimension::ALL.into() } else { self.by.clone() },
            interval: self.interval.unwrap_or(if has_time { usual.interval } else { suitable }),
            top: self.top.unwrap_or(usual.top),
            warm_up,
        }
    }

    /// Makes the runs for each seed. Also returns the name of what was replayed.
    fn replay_all(&self, mut runs: Vec<Settings>, mut options: Options) -> Result<(String, Vec<Trial>)> {
        let (asked, mut trials, mut last) = (runs.len(), Vec::new(), None::<Subject>);
        if self.has_charts() || self.seed.0.len() > 1 || (!self.json && !self.csv) {
            runs.extend(report::references(&runs));
        }
        for seed in &self.seed.0 {
            // A trace is read once, since it may come through a pipe.
            let subject = last.take().filter(|_| !self.traces.is_empty()).map_or_else(|| self.subject(*seed), Ok)?;
            if trials.is_empty() {
                options.counting = self.counting(subject.input.span);
            }
            options.seed = *seed;
            let mut outcomes = watching(|progress| replay(&subject.trace, &subject.survey, &runs, &options, progress))?;
            trials.push(Trial { input: subject.input.clone(), references: outcomes.split_off(asked), outcomes });
            last = Some(subject);
        }
        let name = last.filter(|_| trials.len() == 1 || !self.traces.is_empty()).map(|subject| subject.name);
        Ok((name.unwrap_or("the built-in workload".into()), trials))
    }
}

impl From<Lists> for Sweep {
    fn from(lists: Lists) -> Sweep {
        Sweep {
            policy: lists.policy,
            is_like_mount: lists.like.is_some(),
            consistency: lists.consistency,
            ordered: lists.ordered,
            cache: flatten(lists.cache),
            nvram: flatten(lists.nvram),
            delay: flatten(lists.delay),
            replacement: lists.replacement,
            server_nvram: flatten(lists.server_nvram),
            memory: flatten(lists.memory),
            vm_penalty: flatten(lists.vm_penalty),
            prefetch: lists.prefetch,
            lookahead: lists.lookahead,
            min_chance: lists.min_chance,
            rtt: flatten(lists.rtt),
            bandwidth: flatten(lists.bandwidth),
            min_attribute_timeout: flatten(lists.min_attribute_timeout),
            max_attribute_timeout: flatten(lists.max_attribute_timeout),
            is_shaped: false,
        }
    }
}

pub fn run(mut arguments: Arguments) -> Result<()> {
    let (route, credentials, runs) = (arguments.route()?, arguments.connecting.credentials()?, arguments.runs()?);
    arguments.warn_of_unused(&route, &runs);
    let Arguments { agents, agent_pool, wait, speed, traces, .. } = &arguments;
    let (agents, agent_pool, wait, speed) = (agents.clone(), agent_pool.clone(), LONGEST_WAIT.min(*wait), *speed);
    let options = Options { route, agents, agent_pool, credentials, wait, speed, ..Options::default() };
    let folder = arguments.results.as_ref().map(|path| ResultsFolder::claim(path, traces)).transpose()?;
    let page_file = arguments.report.clone().map(|path| ResultFile::claim(path, traces)).transpose()?;
    let figures = arguments.figures.as_ref().map(|path| FiguresFolder::claim(path, traces)).transpose()?;

    let (name, trials) = arguments.replay_all(runs, options)?;
    let by = Vec::from_iter(Dimension::ALL.into_iter().filter(|dimension| arguments.by.contains(dimension)));
    let (command, replayed) = (&command_line(), &Replayed { trials, by });
    print(&match (arguments.json, arguments.csv) {
        (true, _) => report::replay_json(command, replayed),
        (_, true) => report::replay_csv(command, replayed),
        _ => report::replay_table(command, replayed),
    })?;
    if arguments.has_charts() {
        let (section, input) =
            (report::replay_section(&format!("A replay of {name}"), replayed), replayed.common_input());
        if let Some((figures, path)) = figures.zip(arguments.figures.as_ref()) {
            let (others, path) = (figures.write(&section)?, path.display());
            note(format_args!("this replay's {} charts are in {path}", section.figures.len()));
            if others > 0 {
                warn(format_args!("{path} also has {others} SVG files that are not from this replay"));
            }
        }
        let page = report::page("What crosses the link", Provenance { command, input }, &[section])?;
        if let Some(folder) = folder {
            let own = folder.write(&page, &report::replay_json(command, replayed), WallClock.now())?;
            note(format_args!("the report and the JSON are kept in {}", own.display()));
        }
        page_file.map_or(Ok(()), |file| file.write(&page))?;
    }
    let mut outcomes = replayed.trials.iter().flat_map(|trial| trial.outcomes.iter().chain(&trial.references));
    let fault = outcomes.find_map(|outcome| Some(format!("under {}: {}", outcome.settings.name(), outcome.fault()?)));
    fault.map_or(Ok(()), |fault| Err(Error::new(ErrorKind::Damaged, fault)))
}
