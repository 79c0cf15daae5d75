//! How commands talk to a mount: by reading extended attributes that no file has. That needs no socket, works on a
//! read-only mount, and reaches exactly the mount that a path is on.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use fuser::Errno;
use futures::future::join_all;
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize};
use spritefs_client::transport::WireMeter;
use spritefs_client::{Client, Traffic};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, Result};

use crate::NodeId;
use crate::failure::Outcome;
use crate::posix::FileSystem;

pub(crate) const PREFIX: &str = "system.spritefs.";
/// Linux's `XATTR_SIZE_MAX`.
const LONGEST_ANSWER: usize = 64 * 1024;
/// For `umount` to get from its statfs to its unmount.
const BUSY_FOR: Duration = Duration::from_secs(2);

/// What does not change while it is mounted.
pub struct Identity {
    pub source: String,
    pub directory: PathBuf,
    pub policy: &'static str,
    pub consistency: &'static str,
    pub meter: Arc<WireMeter>,
    /// As in the kernel's table of mounts, once it is there.
    pub device: OnceLock<String>,
}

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

impl FileSystem {
    pub(crate) async fn obey(&self, node: NodeId, command: &[u8]) -> Outcome<Bytes> {
        match command {
            b"status" => Ok(serde_json::to_vec(&self.status()).map_err(|_| Errno::EIO)?.into()),
            b"flush" => {
                let outcome =
                    self.drain().await.and_then(|()| self.tree.clients().iter().try_for_each(Client::check_reports));
                let complaint = Bytes::from(outcome.err().map(|error| error.to_string()).unwrap_or_default());
                Ok(complaint.slice(..complaint.len().min(LONGEST_ANSWER)))
            }
            b"hint" => {
                self.tree.locate(node).client.hint("");
                self.recorder.hinted(node);
                Ok(Bytes::new())
            }
            _ => Err(Errno::ENODATA.into()),
        }
    }

    /// Returns once the servers have all that has been written, through mappings too.
    pub(crate) async fn drain(&self) -> Result<()> {
        let collected = self.collect_stores().await;
        self.recorder.flush();
        join_all(self.tree.clients().iter().map(Client::flush_all)).await.into_iter().chain([collected]).collect()
    }

    pub(crate) async fn collect_stores(&self) -> Result<()> {
        let files = Vec::from_iter(self.kernel.open_files().into_iter().map(|node| self.tree.locate(node)));
        join_all(files.iter().map(|file| self.kernel.collect_stores(file))).await.into_iter().collect()
    }

    /// The kernel does not wait for us at an unmount, but `umount` begins with a statfs. If anything remains, the mount
    /// is kept busy, so that `umount` fails.
    pub(crate) async fn before_unmount(&self) {
        let Err(error) = self.drain().await else { return };
        self.note_trouble(&error.at("not unmounted"));
        let directory = self.identity.directory.clone();
        let hold = move || rustix::fs::open(directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        let held = tokio::task::spawn_blocking(hold).await;
        tokio::spawn(async move {
            tokio::time::sleep(BUSY_FOR).await;
            drop(held);
        });
    }

    fn status(&self) -> MountStatus {
        let Identity { source, directory, policy, consistency, meter, .. } = &self.identity;
        let nodes = self.kernel.state().inodes.count() as u64;
        let mut status = MountStatus {
            source: source.clone(),
            directory: directory.to_string_lossy().into(),
            pid: std::process::id(),
            policy: (*policy).into(),
            consistency: (*consistency).into(),
            wire_to_server: meter.sent_bytes(),
            wire_from_server: meter.received_bytes(),
            open_files: self.kernel.open_files().len() as u64,
            nodes,
            requests: self.requests.load(Ordering::Relaxed),
            recent_errors: self.troubles(),
            ..MountStatus::default()
        };
        for client in self.tree.clients() {
            let activity = client.activity();
            status.traffic += client.traffic();
            status.dirty_bytes += activity.dirty_bytes;
            status.dirty_milliseconds = status.dirty_milliseconds.max(activity.dirty_milliseconds);
            status.queued_changes += client.queued_changes() as u64;
            status.cached_bytes += client.cached_bytes();
            status.leases += client.lease_count() as u64;
            status.disconnected.extend(client.trouble().map(|error| error.to_string()));
            status.conflicts.extend(client.recent_reports());
        }
        status
    }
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
