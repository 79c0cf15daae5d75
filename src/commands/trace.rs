//! `spritefs trace` works on traces without replaying them: it generates one, converts other formats to the native one,
//! or prints a workload's statistics.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use spritefs_common::units::{parse_duration, show_count};
use spritefs_common::{Error, Result};
use spritefs_lab::generate::{Profile, Workload};
use spritefs_lab::report::{self, Provenance};
use spritefs_lab::stats::Stats;
use spritefs_lab::study::Subject;
use spritefs_lab::trace::Trace;

use super::reading::Reading;
use super::{command_line, note, one_of, print};

#[derive(Subcommand)]
pub enum Command {
    /// Make up a Sprite-like trace
    Generate {
        /// Where to write it: `-` is standard output, and .gz, .zst, .bz2 or .xz compresses
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
        /// [default: 8; 1 for ecd and ifs]
        #[arg(long)]
        clients: Option<u64>,
        /// [default: 2h; for ecd and ifs, two rounds]
        #[arg(long, value_parser = parse_duration, value_name = "TIME")]
        duration: Option<Duration>,
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// An ordinary day, one with large simulations, a database benchmark, or one of Nelson's two benchmarks
        #[arg(long, default_value = "typical", value_parser = one_of(&Profile::ALL, Profile::name))]
        profile: Profile,
        /// How long the interactive program of ifs sleeps
        #[arg(long, default_value = "30s", value_parser = parse_duration, value_name = "TIME")]
        sleep: Duration,
    },
    /// Turn traces of any supported format into one native trace
    Convert {
        /// In any format that --format lists; `-` is standard input
        #[arg(required = true, value_name = "IN")]
        inputs: Vec<PathBuf>,
        /// Where to write it: `-` is standard output, and .gz, .zst, .bz2 or .xz compresses
        #[arg(short, long, value_name = "OUT")]
        output: PathBuf,
        #[command(flatten)]
        reading: Reading,
    },
    /// Describe a workload beside Sprite's: sizes, lifetimes, sharing
    Stats {
        /// In any format that --format lists; `-` is standard input
        #[arg(required = true, value_name = "TRACE")]
        traces: Vec<PathBuf>,
        /// Print JSON, not a table
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        reading: Reading,
    },
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Generate { output, clients, duration, seed, profile, sleep } => {
            let usual = Workload::of(profile, seed);
            let (clients, duration) = (clients.unwrap_or(usual.clients), duration.unwrap_or(usual.duration));
            save(&Workload { clients, duration, sleep, ..usual }.generate()?, output)
        }
        Command::Convert { inputs, output, reading } => {
            if let Ok(target) = output.canonicalize()
                && target.is_file()
                && inputs.iter().any(|input| input.canonicalize().is_ok_and(|input| input == target))
            {
                return Err(Error::invalid(format!("{} is an input too; give -o another name", output.display())));
            }
            save(&reading.subject(&inputs)?.trace, output)
        }
        Command::Stats { traces, json, reading } => {
            let Subject { trace, survey, input, .. } = reading.subject(&traces)?;
            let stats = Stats::of(&trace, &survey)?;
            let provenance = Provenance { command: &command_line(), input: Some(&input) };
            print(&if json {
                report::stats_json(provenance, &stats)
            } else {
                provenance.text() + &report::stats_table(&stats)
            })
        }
    }
}

fn save(trace: &Trace, output: PathBuf) -> Result<()> {
    trace.save(&output)?;
    note(format_args!("wrote {} events", show_count(trace.events)));
    Ok(())
}
