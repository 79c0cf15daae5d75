//! `spritefs flush`, `hint` and `unmount` act on a mount that is already running. They ask its process to send what it
//! holds, to fetch files ahead of use, or to drain and unmount.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use rustix::mount::UnmountFlags;
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_mount::{control, mount_table};

/// How long to wait for a drained mount's process to end its sessions.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);
const EXIT_LOOKS: u32 = 1000;

#[derive(Args)]
pub struct Flush {
    /// Anything on the mount
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

#[derive(Args)]
pub struct Hint {
    /// Files that will be read, in that order. A directory stands for all under it
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Unmount {
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Do not wait for the server, and fail whatever is open or waiting. The mount's process goes on trying to drain
    #[arg(long, short)]
    force: bool,
    /// Even if files are open; they keep working
    #[arg(long, short)]
    lazy: bool,
}

pub fn flush(arguments: Flush) -> Result<()> {
    control::flush(&arguments.directory)
}

pub fn hint(arguments: Hint) -> Result<()> {
    arguments.paths.iter().try_for_each(|path| hint_all(path))
}

fn hint_all(path: &Path) -> Result<()> {
    if !path.is_dir() {
        return control::hint(path);
    }
    control::status(path)?;
    let entries = path.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut entries = entries
        .map_err(|cause| Error::io(format_args!("list {}", quoted(path.as_os_str().as_encoded_bytes())), cause))?;
    entries.retain(|entry| entry.file_type().is_ok_and(|kind| kind.is_file() || kind.is_dir()));
    entries.sort_by_key(std::fs::DirEntry::file_name);
    entries.iter().try_for_each(|entry| hint_all(&entry.path()))
}

pub fn unmount(Unmount { directory, force, lazy }: Unmount) -> Result<()> {
    let directory = mount_table::resolve(&directory)?;
    if !mount_table::has_mount_on(&directory) {
        return Err(Error::invalid(format!(
            "no spritefs is mounted on {}",
            quoted(directory.as_os_str().as_encoded_bytes())
        )));
    } else if force {
        return mount_table::unmount(&directory, UnmountFlags::FORCE | UnmountFlags::DETACH);
    }
    // One whose process has died has nothing to drain.
    let process = control::status(&directory).ok().map(|status| PathBuf::from(format!("/proc/{}/exe", status.pid)));
    if process.is_some() {
        let advice = |error: Error| {
            Error::new(ErrorKind::Unavailable, format!("{error}; it stays mounted: try again, or add --force"))
        };
        control::flush(&directory).map_err(advice)?;
    } else if !control::has_died(&directory) {
        eprintln!("warning: only its owner can drain this mount first; its process does so afterwards");
    }
    mount_table::unmount(&directory, if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() })?;
    for _ in (0..EXIT_LOOKS).take_while(|_| !lazy && process.as_ref().is_some_and(|program| program.exists())) {
        std::thread::sleep(EXIT_PATIENCE / EXIT_LOOKS);
    }
    Ok(())
}
