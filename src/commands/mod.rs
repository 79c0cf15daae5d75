//! The subcommands of `spritefs` live in the modules below. This module holds what they share: printing, flag parsing
//! and signal handling. Results go to standard output, and everything else to standard error.

pub mod agent;
pub mod fsck;
pub mod logging;
pub mod manual;
pub mod migrate;
pub mod mount;
pub mod mounted;
mod network;
mod progress;
mod ranges;
mod reading;
pub mod replay;
pub mod rescue;
pub mod serve;
pub mod status;
pub mod study;
pub mod token;
pub mod trace;

use std::fmt::Display;
use std::io::{self, Write};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use spritefs_common::text::printable;
use spritefs_common::{Error, Result};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use self::progress::watching;

/// A result, on standard output. A reader that has seen enough, as `head` has, is no error.
pub fn print(text: &str) -> Result<()> {
    print_while_read(text).map(drop)
}

/// Returns whether anyone is still reading.
fn print_while_read(text: &str) -> Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(Error::io("write the result", cause)),
        written => Ok(written.is_ok()),
    }
}

/// Anything else, on standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn warn(text: impl Display) {
    note(format_args!("warning: {text}"))
}

/// The arguments, for results to say where they came from.
fn command_line() -> Vec<String> {
    std::env::args_os().skip(1).map(|word| printable(word.as_encoded_bytes())).collect()
}

fn on_or_off(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}

/// A flag that takes one of `all`, by name.
fn one_of<T: Copy + Send + Sync + 'static>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    let named = move |given: String| all.iter().copied().find(|value| name(*value) == given).ok_or("unknown name");
    PossibleValuesParser::new(all.iter().copied().map(name)).try_map(named)
}

fn runtime() -> Result<Runtime> {
    Runtime::new().map_err(|cause| Error::io("start a runtime", cause))
}

/// Takes over SIGINT and SIGTERM now, and resolves at the next one.
fn interruption() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).map_err(|cause| Error::io("listen for signals", cause));
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Each client is a socket, and the usual soft limit is 1,024.
pub fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
