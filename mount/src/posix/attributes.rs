//! Reading and changing attributes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::Error;
use spritefs_proto::{Attributes, Kind, SetAttributesRequest};
use tokio::time::Instant;

use super::nodes::unprivileged;
use super::opening::despite_late_release;
use super::{growth, nodes, places};
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Busy, Described, Pages, pages};
use crate::open::OpenFile;
use crate::tree::{Located, ROOT};

pub struct Changes {
    pub size: Option<u64>,
    /// The open file that the size is set through.
    pub handle: Option<u64>,
    pub drops_privileges: bool,
    pub rest: SetAttributesRequest,
}

/// With the inode number that a program is to see.
pub fn shown(cx: &Context, described: Outcome<Described>) -> Outcome<Described> {
    described.map(|described| Described { node: cx.tree.real(described.node), ..described })
}

pub async fn describe(cx: &Arc<Context>, caller: Caller, node: NodeId) -> Outcome<Described> {
    let (file, last) = (cx.tree.locate(node), cx.kernel.last_attributes(node));
    // If this failed, `umount` would go on without the statfs that makes it wait.
    if node == ROOT && cx.kernel.describe(&file, None, false).is_none() && caller.is_unmounting() {
        return Ok(Described::unlent(node, last));
    } else if last.kind() == Kind::Directory {
        return places::describe_directory(cx, caller, &file).await;
    }
    let failure = match describe_file(cx, caller, file).await {
        Err(failure) if failure.errno == Errno::ESTALE => failure,
        described => return described,
    };
    // The kernel tells us nothing of a descriptor that is open with `O_PATH`, so its file is not kept. A link
    // asks under its directory's lock, and goes on after ESTALE as if it had got no answer.
    if caller.system_call().is_some_and(|call| call.describes_descriptor() || call.links()) {
        return Ok(Described::unlent(node, Attributes { links: 0, ..last }));
    }
    // The walk that has just found it needs no more than what it was told then.
    let has_just_found = cx.kernel.state().has_just_found(caller.thread, node);
    has_just_found.then_some(Described::unlent(node, last)).ok_or(failure)
}

async fn describe_file(cx: &Arc<Context>, caller: Caller, file: Located) -> Outcome<Described> {
    let asked = match file.client.lender().attributes(file.file) {
        Some(loan) => loan.lent,
        None => nodes::stat(cx, &file).await?.attributes.ok_or(Errno::ESTALE)?,
    };
    Ok(growth::describe(cx, caller, file, asked).await.ok_or(Errno::ESTALE)?)
}

/// The kernel asks this before it reads from its pages or seeks to the end, unless its attributes are still good.
pub async fn describe_for_reading(cx: &Context, caller: Caller, node: NodeId, handle: u64) -> Outcome<Described> {
    let (file, _undisturbed) = (cx.tree.locate(node), cx.kernel.occupy(node, Busy::Description));
    let open = cx.files.get(handle)?;
    open.expect_read();
    let before = cx.kernel.pages(node, |pages| pages.size_now());
    let asked = match (file.client.lender().attributes(file.file), file.client.lender().contents(file.file)) {
        (Some(loan), _) => loan.lent,
        (None, Some(contents)) => {
            let mut attributes = cx.kernel.last_attributes(node);
            attributes.note_write(contents.size, contents.modified);
            attributes
        }
        (None, None) => file.attributes().await?,
    };
    insist_on_shortening(cx, caller, node, asked.size).await;
    let other_time =
        |pages: &mut Pages| pages.take_shortening(before, asked.size).then(|| pages.other_time(asked.modified));
    if let Some(modified) = cx.kernel.pages(node, other_time) {
        return Ok(Described::unlent(node, Attributes { modified, ..asked }));
    } else if cx.kernel.has_old_pages(&file) {
        pages::drop_all(&cx.kernel, node).await;
    }
    growth::allow_size(cx, caller, &file, asked.size).await;
    let described = cx.kernel.describe(&file, Some(asked), true).ok_or(Errno::ESTALE)?;
    growth::insist_on_size(cx, &open, described.attributes.size).await?;
    cx.kernel.with(node, |inode| inode.readers.begin(caller.thread, Instant::now()));
    Ok(described)
}

/// Any notice can make the kernel ignore our answer. A read finds the true end by itself, but a seek would use the old.
async fn insist_on_shortening(cx: &Context, caller: Caller, node: NodeId, size: u64) {
    if cx.kernel.pages(node, |pages| pages.may_be_longer(size))
        && let Some(descriptor) = caller.system_call().and_then(|call| call.seeks_end_of())
        && !cx.relocator.refresh_size(format!("/proc/{}/fd/{descriptor}", caller.thread).into()).await
    {
        cx.troubles.note(&Error::unavailable("a seek may have missed that another client has shortened its file"));
    }
}

pub async fn change(cx: &Context, caller: Caller, node: NodeId, changes: Changes) -> Outcome<Described> {
    let (file, Changes { size, handle, drops_privileges, mut rest }) = (cx.tree.locate(node), changes);
    if let Some(size) = size {
        resize(cx, caller, &file, handle, size).await?;
        pages::wait_for_lengthening(&cx.kernel, node).await;
        cx.kernel.pages(node, |pages| pages.allow_size(size));
    }
    if drops_privileges && rest.mode.is_none() {
        rest.mode = unprivileged(&nodes::stat(cx, &file).await?.attributes.unwrap_or_default());
    }
    // Even a change of nothing sets the time of the last change.
    if size.is_none() || rest != SetAttributesRequest::default() {
        nodes::set_attributes(cx, &file, rest).await?;
    }
    let described = nodes::describe_as(cx, &file, false).await?;
    cx.kernel.pages(node, |pages| pages.set_size(described.attributes.size));
    // The kernel takes this answer whatever has overtaken it.
    cx.kernel
        .with(node, |inode| inode.doubt_rights(&described.attributes).map(|changes| inode.note_rights_taken(changes)));
    nodes::note_origin(cx, &file);
    Ok(Described { term: Duration::ZERO, ..described })
}

async fn resize(cx: &Context, caller: Caller, file: &Located, handle: Option<u64>, size: u64) -> Outcome<()> {
    // For O_TRUNC the kernel names no handle, though it has just been given one.
    let named = handle.and_then(|handle| cx.files.get(handle).ok()).filter(|open| open.may_write);
    let is_callers = |open: &OpenFile| open.may_write && open.opener == caller.thread && open.file.node == file.node;
    if let Some(open) = named.or_else(|| cx.files.recent(is_callers))
        && let Ok(handle) = open.handle().await
    {
        file.client.truncate(&handle, size).await?;
        cx.recorder.truncated(&open.recorded, size);
        return Ok(());
    }
    let handle = despite_late_release(|| file.client.open_by_number(file.file, true)).await?;
    let truncated = file.client.truncate(&handle, size).await;
    truncated.and(file.client.close(handle).await)?;
    cx.recorder.truncated(&cx.recorder.unopened(caller, file.node), size);
    Ok(())
}

pub async fn read_link(cx: &Context, node: NodeId) -> Outcome<Bytes> {
    // It never changes.
    match cx.kernel.with(node, |inode| inode.target.clone()).filter(|target| !target.is_empty()) {
        Some(target) => Ok(target),
        None => Ok(cx.tree.locate(node).client.describe_start().await?.target),
    }
}
