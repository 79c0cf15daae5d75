//! This module puts a mount in the background. The command starts a second copy of itself, and returns only when that
//! process reports that the mount is ready, so a failure still reaches the user's terminal.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use spritefs_common::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};

use super::user_directory;

const MARK: &str = "SPRITEFS_IS_IN_BACKGROUND";

pub fn is_the_one() -> bool {
    std::env::var_os(MARK).is_some()
}

pub fn start() -> Result<()> {
    let (failed, mut arguments) = (|cause| Error::io("start the mount's process", cause), std::env::args_os());
    let mut command = Command::new(std::env::current_exe().map_err(failed)?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(MARK, "1");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().map_err(failed)?;
    if child.stdout.take().is_some_and(|mut said| said.read_exact(&mut [0]).is_ok()) {
        return Ok(());
    }
    match child.wait().map_err(failed)?.code() {
        // The child has already printed its error.
        Some(code) => std::process::exit(code),
        None => Err(Error::unavailable("the mount's process was killed")),
    }
}

/// Resolves when the terminal goes, unless `nohup` has said to carry on.
pub fn hang_up() -> Result<impl Future<Output = ()>> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // SIGHUP is the lowest bit of the mask of ignored signals.
    let listener = (ignored.unwrap_or(0) & 1 == 0).then(|| signal(SignalKind::hangup())).transpose();
    let listener = listener.map_err(|cause| Error::io("listen for signals", cause))?;
    Ok(async move {
        match listener {
            Some(mut listener) => _ = listener.recv().await,
            None => std::future::pending().await,
        }
    })
}

/// Returns the log, which takes over from standard error at [`announce`].
pub fn leave_terminal(log: Option<&Path>, directory: &Path) -> Result<File> {
    _ = rustix::process::setsid();
    let open = |file: &Path| File::options().append(true).create(true).mode(0o600).open(file);
    let usual = || {
        let (folder, whole) = (user_directory("XDG_STATE_HOME", ".local/state")?, std::path::absolute(directory).ok()?);
        std::fs::create_dir_all(&folder).ok()?;
        open(&folder.join(format!("mount{}.log", whole.to_string_lossy().trim_end_matches('/').replace('/', "-")))).ok()
    };
    match log {
        Some(file) => {
            open(file).map_err(|cause| Error::invalid(format!("--log-file {}: {}", file.display(), cause.kind())))
        }
        None => {
            usual().map_or_else(|| open(Path::new("/dev/null")), Ok).map_err(|cause| Error::io("open a log", cause))
        }
    }
}

pub fn announce(log: File) -> Result<()> {
    let failed = |cause: rustix::io::Errno| Error::io("turn to the log", cause.into());
    rustix::stdio::dup2_stderr(&log).map_err(failed)?;
    // The command may have been interrupted, and the mount is up all the same.
    _ = io::stdout().write_all(b"\n");
    rustix::stdio::dup2_stdout(&log).map_err(failed)
}
