//! The `spritefs` command: arguments and printing only.

mod commands;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::{fsck, replay, rescue, serve, study, trace};
use spritefs_common::ErrorKind;

/// A network file system in the line of Berkeley's Sprite, and a replayer that counts its bytes.
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed, 2 bad arguments or input.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Replay traces through the real client and server, and count the bytes
    Replay(Box<replay::Arguments>),
    /// Generate, convert and describe traces
    #[command(subcommand)]
    Trace(trace::Command),
    /// Rerun the papers' experiments, and print their figures beside ours
    Study(study::Arguments),
    /// Run a server
    Serve(serve::Arguments),
    /// Write back what a dead client left in its NVRAM file, from any machine
    Recover(rescue::Recover),
    /// Give up on a silent client, and on what its NVRAM holds
    Evict(rescue::Evict),
    /// Check a store that no server is using; it changes nothing
    Fsck(fsck::Arguments),
}

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    commands::raise_descriptor_limit();
    let outcome = match command {
        Command::Replay(arguments) => replay::run(*arguments),
        Command::Trace(command) => trace::run(command),
        Command::Study(arguments) => study::run(arguments),
        Command::Serve(arguments) => serve::run(arguments),
        Command::Recover(arguments) => rescue::recover(arguments),
        Command::Evict(arguments) => rescue::evict(arguments),
        Command::Fsck(arguments) => fsck::run(arguments),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    commands::note(format_args!("error: {error}"));
    ExitCode::from(if error.kind() == ErrorKind::Invalid { 2 } else { 1 })
}
