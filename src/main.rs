//! The `spritefs` command: arguments and printing only.

mod commands;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::{replay, serve, trace};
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
    /// Run a server
    Serve(serve::Arguments),
}

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    commands::raise_descriptor_limit();
    let outcome = match command {
        Command::Replay(arguments) => replay::run(*arguments),
        Command::Trace(command) => trace::run(command),
        Command::Serve(arguments) => serve::run(arguments),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    commands::note(format_args!("error: {error}"));
    ExitCode::from(if error.kind() == ErrorKind::Invalid { 2 } else { 1 })
}
