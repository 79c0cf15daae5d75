//! What the mount does for the `spritefs` command, which `control` describes, and for `umount`.

use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use fuser::Errno;
use futures::future::join_all;
use rustix::fs::{Mode, OFlags};
use spritefs_client::Client;
use spritefs_common::Result;

use crate::NodeId;
use crate::caller::Caller;
use crate::context::{Context, Identity};
use crate::control::{LONGEST_ANSWER, MountStatus};
use crate::failure::Outcome;
use crate::kernel::pages;
use crate::space::Space;

/// For `umount` to get from its statfs to its unmount.
const BUSY_FOR: Duration = Duration::from_secs(2);

/// Answers statfs, which is also how `umount` begins.
pub async fn space(cx: &Context, caller: Caller, node: NodeId) -> Outcome<Space> {
    if caller.is_unmounting() {
        before_unmount(cx).await;
        return Ok(Space { total: 0, free: 0 });
    }
    Ok(cx.space.get(&cx.tree.locate(node).client).await?)
}

pub async fn obey(cx: &Context, node: NodeId, command: &[u8]) -> Outcome<Bytes> {
    match command {
        b"status" => Ok(serde_json::to_vec(&status(cx)).map_err(|_| Errno::EIO)?.into()),
        b"flush" => {
            let outcome = drain(cx)
                .await
                .and_then(|()| cx.tree.clients().iter().try_for_each(|client| client.status().check_reports()));
            let complaint = Bytes::from(outcome.err().map(|error| error.to_string()).unwrap_or_default());
            Ok(complaint.slice(..complaint.len().min(LONGEST_ANSWER)))
        }
        b"hint" => {
            cx.tree.locate(node).client.hint("");
            cx.recorder.hinted(node);
            Ok(Bytes::new())
        }
        _ => Err(Errno::ENODATA.into()),
    }
}

/// Returns once the servers have all that has been written, through mappings too.
pub async fn drain(cx: &Context) -> Result<()> {
    let collected = collect_stores(cx).await;
    cx.recorder.flush();
    join_all(cx.tree.clients().iter().map(Client::flush_all)).await.into_iter().chain([collected]).collect()
}

pub async fn collect_stores(cx: &Context) -> Result<()> {
    let files = Vec::from_iter(cx.kernel.open_files().into_iter().map(|node| cx.tree.locate(node)));
    join_all(files.iter().map(|file| pages::collect_stores(&cx.kernel, file))).await.into_iter().collect()
}

/// The kernel does not wait for us at an unmount, but `umount` begins with a statfs. If anything remains, the mount
/// is kept busy, so that `umount` fails.
pub async fn before_unmount(cx: &Context) {
    let Err(error) = drain(cx).await else { return };
    cx.troubles.note(&error.at("not unmounted"));
    let directory = cx.identity.directory.clone();
    let hold = move || rustix::fs::open(directory, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let held = tokio::task::spawn_blocking(hold).await;
    tokio::spawn(async move {
        tokio::time::sleep(BUSY_FOR).await;
        drop(held);
    });
}

fn status(cx: &Context) -> MountStatus {
    let Identity { source, directory, policy, consistency, meter, .. } = &cx.identity;
    let nodes = cx.kernel.state().inodes.count() as u64;
    let mut status = MountStatus {
        source: source.clone(),
        directory: directory.to_string_lossy().into(),
        pid: std::process::id(),
        policy: (*policy).into(),
        consistency: (*consistency).into(),
        wire_to_server: meter.sent_bytes(),
        wire_from_server: meter.received_bytes(),
        open_files: cx.kernel.open_files().len() as u64,
        nodes,
        requests: cx.requests.load(Ordering::Relaxed),
        recent_errors: cx.troubles.recent(),
        ..MountStatus::default()
    };
    for client in cx.tree.clients() {
        let activity = client.status().activity();
        status.traffic += client.traffic();
        status.dirty_bytes += activity.dirty_bytes;
        status.dirty_milliseconds = status.dirty_milliseconds.max(activity.dirty_milliseconds);
        status.queued_changes += client.status().queued_changes() as u64;
        status.cached_bytes += client.paging().cached_bytes();
        status.leases += client.status().lease_count() as u64;
        status.disconnected.extend(client.status().trouble().map(|error| error.to_string()));
        status.conflicts.extend(client.status().recent_reports());
    }
    status
}
