//! Calls that name a place in a directory which another client has removed.
//!
//! On a local disk they fail with ENOENT at the lookup. FUSE turns that answer into "the name is free", and the kernel
//! may then refuse a link or a rename for a reason of its own. So the mount gives ENOENT at the call's next request for
//! the directory's attributes. A link makes that request by itself, and a rename makes it when it is retried.
//! A rename that is being retried already cannot be sent round again, so the mount reads its new path instead.

use fuser::Errno;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use tokio::time::Instant;

use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;

/// Before a lookup is told that the name is missing.
pub(super) fn check_miss(cx: &Context, caller: Caller, place: (NodeId, &[u8])) -> Outcome<()> {
    let is_removed = cx.kernel.with(place.0, |directory| directory.attributes().links == 0) == Some(true);
    let Some(call) = is_removed.then(|| caller.system_call()).flatten() else { return Ok(()) };
    let (mut state, now) = (cx.kernel.state(), Instant::now());
    let retries = call.renames() && (!caller.is_retrying || state.has_just_refused(caller.thread, place));
    if retries || call.links() {
        state.threads.get_mut(caller.thread, now).failing_call = Some((place.0, call));
    }
    if retries {
        state.refuse_lookup(caller.thread, place, now);
        return Err(Errno::ESTALE.into());
    }
    Ok(())
}

/// Before the directory's attributes are given.
pub(super) fn check_failing_call(cx: &Context, caller: Caller, directory: NodeId) -> Outcome<()> {
    let failing_call = cx.kernel.state().take_failing_call(caller.thread, directory);
    if failing_call.is_none() || failing_call != caller.system_call() {
        return Ok(());
    }
    cx.kernel.state().threads.end_call(caller.thread);
    Err(Errno::ENOENT.into())
}

/// Before the attributes of a removed directory are given.
pub(super) async fn check_retried_rename(cx: &Context, caller: Caller, directory: NodeId) -> Outcome<()> {
    let call = caller.is_retrying.then(|| caller.system_call()).flatten();
    let Some(rename) = call.filter(|call| call.renames()) else { return Ok(()) };
    // With this flag the kernel answers by itself.
    let find = move || statx(CWD, caller.destination_of(rename)?, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok();
    let Ok(Some(found)) = tokio::task::spawn_blocking(find).await else { return Ok(()) };
    let is_ours = cx.identity.device.get() == Some(&format!("{}:{}", found.stx_dev_major, found.stx_dev_minor));
    if !is_ours || found.stx_ino != cx.tree.real(directory) {
        return Ok(());
    }
    cx.kernel.state().threads.end_call(caller.thread);
    Err(Errno::ENOENT.into())
}
