//! Calls that the kernel retries after ESTALE.
//!
//! A call gets that when another client has removed its file since the lookup, or when it has yielded to another
//! client's change. The kernel retries only once. So a retry holds the files that it finds open for a moment, and they
//! cannot vanish again.

use std::sync::Once;
use std::time::Duration;

use spritefs_common::ErrorKind;
use spritefs_proto::{Kind, StatReply};
use tokio::time::{Instant, sleep};

use super::nodes;
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{MOMENT, RequestId, UNKNOWN, recall};
use crate::tree::Located;

/// A drain that is stuck for this many looks, behind a lock that no request explains, is stuck behind its own caller.
const IDLE_LOOKS: u32 = 25;
const LOOK_PERIOD: Duration = Duration::from_millis(10);

/// At a request that the thread waits for. Also returns whether it is retrying.
pub fn note_request(cx: &Context, thread: u32) -> (RequestId, bool) {
    let (threads, now) = (&mut cx.kernel.state().threads, Instant::now());
    let is_retrying = threads.heard(thread, now);
    (threads.mark(thread, now), is_retrying)
}

/// Before the caller gets ESTALE. Its retry may change these directories, of which 0 is none.
pub async fn expect_retry(cx: &Context, caller: Caller, directories: &[NodeId], is_of_change: bool) {
    static WARNING: Once = Once::new();
    if caller.thread == UNKNOWN {
        WARNING.call_once(|| {
            tracing::warn!(
                "programs outside this mount's PID namespace are racing with another client. They cannot be told \
                 apart, so some of their calls may fail with ESTALE; run the mount in their namespace"
            )
        });
    }
    recall::expect_retry(&cx.kernel, caller.thread, directories, is_of_change).await;
    let call = caller.system_call();
    cx.kernel.state().threads.note_call(caller.thread, call);
}

/// Holds a retry up until the kernel has no names of these directories. That needs their locks, and nothing says for
/// certain that the caller holds none: the kernel ignores some ESTALEs, and a retry can end with no sign.
pub(super) async fn drain_for_retry(cx: &Context, caller: Caller, directories: &[NodeId]) {
    tracing::debug!(thread = caller.thread, ?directories, "a drain");
    if caller.system_call().is_some_and(|call| call.locks_its_target()) {
        // It changes no name, so it needs no drain.
        return cx.kernel.state().threads.forget_drains_of(caller.thread, directories);
    }
    let (mut drained, mut idle_looks) = (std::pin::pin!(recall::drain_for_certain(&cx.kernel, directories)), 0);
    let mut lent = usize::MAX;
    while idle_looks < IDLE_LOOKS {
        tokio::select! {
            biased;
            () = &mut drained => return,
            () = sleep(LOOK_PERIOD) => {}
        }
        let left = directories.iter().map(|directory| cx.kernel.state().names.count(*directory)).sum();
        let has_moved_on = std::mem::replace(&mut lent, left) != left;
        let is_explained = has_moved_on || cx.relocator.has_lock_holders() || cx.kernel.has_doubts(directories);
        idle_looks = if is_explained { 0 } else { idle_looks + 1 };
    }
    tracing::info!("a call has waited for a directory's lock that it may hold itself");
}

/// Whether the caller's change to these directories can be given ESTALE.
pub(super) fn may_yield(cx: &Context, caller: Caller, directories: &[NodeId]) -> bool {
    let (call, mut state) = (caller.is_retrying.then(|| caller.system_call()).flatten(), cx.kernel.state());
    call.inspect(|call| state.threads.end_other_call(caller.thread, *call));
    let may_yield = state.may_yield(caller.thread, directories, Instant::now());
    tracing::debug!(thread = caller.thread, ?directories, may_yield, "a change");
    may_yield
}

/// What the name stands for. For a retry, a regular file is held open.
pub(super) async fn find_for(
    cx: &Context,
    caller: Caller,
    directory: &Located,
    name: &[u8],
) -> Outcome<Option<(Located, StatReply)>> {
    let is_file = |(_, found): &(Located, StatReply)| found.attributes.is_some_and(|found| found.kind() == Kind::File);
    let found = nodes::find(cx, directory, name).await?;
    if !caller.is_retrying || !found.as_ref().is_some_and(is_file) || !cx.kernel.state().threads.take_pin(caller.thread)
    {
        return Ok(found);
    }
    let (mut found, deadline) = (found, directory.client.status().deadline());
    while let Some((file, _)) = found.as_ref().filter(|found| is_file(found) && Instant::now() < deadline) {
        match file.client.open_by_number(file.file, false).await {
            Ok(handle) => {
                let client = file.client.clone();
                tokio::spawn(async move {
                    sleep(MOMENT).await;
                    client.close(handle).await
                });
                break;
            }
            Err(error) if error.kind() == ErrorKind::Stale => found = nodes::find(cx, directory, name).await?,
            Err(_) => break,
        }
    }
    Ok(found)
}
