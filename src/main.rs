//! This is the entry point of the `spritefs` command. The binary only parses arguments and prints results, and the
//! other crates do the work.

mod commands;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use commands::logging::Logging;
use commands::{agent, fsck, manual, migrate, mount, mounted, replay, rescue, serve, status, study, token, trace};
use spritefs_common::ErrorKind;

/// A network file system in the line of Berkeley's Sprite, and a replayer that counts its bytes.
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed, 2 bad arguments or input.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: Logging,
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
    Serve(Box<serve::Arguments>),
    /// Mount a server's files on a directory
    Mount(Box<mount::Arguments>),
    /// Send all that a mount holds to its servers
    Flush(mounted::Flush),
    /// Have a mount fetch files that will be read soon
    Hint(mounted::Hint),
    /// Drain a mount and unmount it; or say what remains, and leave it mounted
    #[command(alias = "umount")]
    Unmount(mounted::Unmount),
    /// Host clients for `replay --agents`
    Agent(agent::Arguments),
    /// Show a mount, or servers' clients: their bytes by cause, their dirty data, and who is waiting for whom
    Status(status::Status),
    /// Ask a server or an agent whether it is up
    Health(status::Health),
    /// Make a token
    Token(token::Arguments),
    /// Write back what a dead client left in its NVRAM file, from any machine
    Recover(rescue::Recover),
    /// Give up on a silent client, and on what its NVRAM holds
    Evict(rescue::Evict),
    /// Check a store that no server is using; it changes nothing
    Fsck(fsck::Arguments),
    /// Copy a stopped store from its directory into a bucket, or back, and check the copy
    Migrate(migrate::Arguments),
    /// Print a script that completes this command's arguments
    Completions { shell: clap_complete::Shell },
    /// Write this command's manual pages into a directory
    Man {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

fn main() -> ExitCode {
    let definition = Arguments::command();
    let flags =
        definition.find_subcommand("mount").into_iter().chain([&definition]).flat_map(clap::Command::get_arguments);
    let flags = Vec::from_iter(flags.filter_map(clap::Arg::get_long));
    let Arguments { command, logging } =
        Arguments::parse_from(mount::conventions::translate(std::env::args_os().collect(), &flags));
    logging.start();
    commands::raise_descriptor_limit();
    let outcome = match command {
        Command::Replay(arguments) => replay::run(*arguments),
        Command::Trace(command) => trace::run(command),
        Command::Study(arguments) => study::run(arguments),
        Command::Serve(arguments) => serve::run(*arguments),
        Command::Mount(arguments) => mount::run(*arguments),
        Command::Flush(arguments) => mounted::flush(arguments),
        Command::Hint(arguments) => mounted::hint(arguments),
        Command::Unmount(arguments) => mounted::unmount(arguments),
        Command::Agent(arguments) => agent::run(arguments),
        Command::Status(arguments) => status::status(arguments),
        Command::Health(arguments) => status::health(arguments),
        Command::Token(arguments) => token::run(arguments),
        Command::Recover(arguments) => rescue::recover(arguments),
        Command::Evict(arguments) => rescue::evict(arguments),
        Command::Fsck(arguments) => fsck::run(arguments),
        Command::Migrate(arguments) => migrate::run(arguments),
        Command::Completions { shell } => manual::completions(shell, Arguments::command()),
        Command::Man { folder } => manual::pages(&folder, Arguments::command()),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    commands::note(format_args!("error: {error}"));
    ExitCode::from(if error.kind() == ErrorKind::Invalid { 2 } else { 1 })
}
