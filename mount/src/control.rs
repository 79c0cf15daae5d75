//! How commands talk to a mount: by reading extended attributes that no file has. That needs no socket, works on a
//! read-only mount, and reaches exactly the mount that a path is on.

use std::path::Path;

use serde::{Deserialize, Serialize};
use spritefs_client::Traffic;
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, Result};

pub(crate) const PREFIX: &str = "system.spritefs.";
/// Linux's `XATTR_SIZE_MAX`.
pub(crate) const LONGEST_ANSWER: usize = 64 * 1024;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MountStatus {
    pub source: String,
    pub directory: String,
    pub pid: u32,
    pub policy: String,
    pub consistency: String,
    pub traffic: Traffic,
    pub wire_to_server: u64,
    pub wire_from_server: u64,
    pub dirty_bytes: u64,
    pub dirty_milliseconds: u64,
    pub queued_changes: u64,
    pub cached_bytes: u64,
    pub leases: u64,
    pub open_files: u64,
    /// Files that the kernel knows of.
    pub nodes: u64,
    /// From the kernel.
    pub requests: u64,
    /// Why there is no session, for each server that has none.
    pub disconnected: Vec<String>,
    pub recent_errors: Vec<String>,
    /// The latest conflict copies that were made, and changes that were lost.
    pub conflicts: Vec<String>,
}

fn ask(path: &Path, command: &str) -> Result<Vec<u8>> {
    use rustix::io::Errno;
    let (mut answer, shown) = (vec![0; LONGEST_ANSWER], quoted(path.as_os_str().as_encoded_bytes()));
    match rustix::fs::getxattr(path, format!("{PREFIX}{command}"), &mut answer[..]) {
        Ok(length) => Ok(answer[..length].to_vec()),
        Err(Errno::NODATA | Errno::OPNOTSUPP) => Err(Error::invalid(format!("{shown} is not on a spritefs mount"))),
        Err(Errno::NOENT | Errno::NOTDIR) => Err(Error::invalid(format!("{shown} does not exist"))),
        Err(Errno::NOTCONN | Errno::CONNABORTED) => {
            Err(Error::unavailable(format!("the process behind {shown} has died; mount it again")))
        }
        Err(cause) => Err(Error::io(format_args!("reach {shown}"), cause.into())),
    }
}

pub fn status(path: &Path) -> Result<MountStatus> {
    serde_json::from_slice(&ask(path, "status")?)
        .map_err(|cause| Error::damaged(format!("the mount's status is garbled: {cause}")))
}

/// Any other failure may be that of a live mount, such as one that only its owner may use.
pub fn has_died(path: &Path) -> bool {
    ask(path, "status").is_err_and(|error| error.kind() == ErrorKind::Unavailable)
}

pub fn flush(path: &Path) -> Result<()> {
    let complaint = ask(path, "flush")?;
    if complaint.is_empty() { Ok(()) } else { Err(Error::unavailable(String::from_utf8_lossy(&complaint))) }
}

pub fn hint(path: &Path) -> Result<()> {
    ask(path, "hint").map(drop)
}
