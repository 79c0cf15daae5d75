//! Changing names.

use fuser::Errno;
use spritefs_client::{Client, Needs, Renaming};
use spritefs_common::{Clock, Error, ErrorKind, FileId, Result, WallClock};
use spritefs_proto::{Attributes, Kind, Ownership};

use super::retries;
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::{Outcome, in_directory};
use crate::kernel::{Lends, Named, recall};
use crate::tree::Located;

/// A file that is to be made.
pub struct New {
    pub kind: Kind,
    pub ownership: Ownership,
    /// Of a symbolic link.
    pub target: Vec<u8>,
}

/// The client, for a change to this directory's entries.
pub(super) fn changer(cx: &Context, caller: Caller, directory: &Located) -> Client {
    let yields = retries::may_yield(cx, caller, &[directory.node]);
    directory.client.needing(Needs { yields, ..Needs::default() })
}

pub async fn make(cx: &Context, caller: Caller, directory: NodeId, name: &[u8], new: New) -> Outcome<Named> {
    let directory = cx.tree.locate(directory);
    let ownership = inherit(cx, &directory, new.kind, new.ownership);
    // The kernel does not retry `bind`, which is what makes a socket.
    let client = if new.kind == Kind::Socket { directory.client.clone() } else { changer(cx, caller, &directory) };
    let made = client.make(name, new.kind, ownership, &new.target).await.map_err(in_directory)?;
    note_change(cx, &directory, name).await;
    let named = introduce_new(cx, &directory, name, made, &New { ownership, ..new }, Lends::Name)?;
    cx.recorder.made(caller, directory.node, name, named.file);
    Ok(named)
}

/// The attributes are not lent, so they need be no more than the file's at its birth.
pub(super) fn introduce_new(
    cx: &Context,
    directory: &Located,
    name: &[u8],
    file: FileId,
    new: &New,
    lends: Lends,
) -> Outcome<Named> {
    let attributes = Attributes::of_new(file, new.kind, new.ownership, &new.target, WallClock.now())?;
    Ok(cx.kernel.introduce(None, (directory, name), &directory.beside(file), attributes, lends))
}

/// What a set-group-ID directory passes on. The kernel has just had its attributes, to check the caller's rights.
pub(super) fn inherit(cx: &Context, directory: &Located, kind: Kind, wanted: Ownership) -> Ownership {
    let above = cx.kernel.last_attributes(directory.node).ownership.unwrap_or_default();
    match (above.mode & libc::S_ISGID != 0, kind) {
        (false, _) => wanted,
        (true, Kind::Directory) => Ownership { group: above.group, mode: wanted.mode | libc::S_ISGID, ..wanted },
        (true, _) => Ownership { group: above.group, ..wanted },
    }
}

pub async fn link(cx: &Context, caller: Caller, file: NodeId, directory: NodeId, name: &[u8]) -> Outcome<Named> {
    let (file, directory) = (cx.tree.locate(file), cx.tree.locate(directory));
    if !file.shares_server_with(&directory) {
        return Err(Errno::EXDEV.into());
    }
    let (there, is_first) = (changer(cx, caller, &directory), cx.kernel.with(file.node, |inode| inode.is_nameless));
    let linked = match is_first {
        Some(true) => there.name_file(file.file, name).await,
        _ => there.within(file.file).link_to("", &there, name).await,
    };
    linked.map_err(in_directory)?;
    cx.kernel.with(file.node, |inode| inode.is_nameless = false);
    note_change(cx, &directory, name).await;
    cx.recorder.linked(caller, file.node, directory.node, name);
    // The link has been made, whatever has become of the file since.
    let attributes = file.attributes().await.unwrap_or_else(|_| cx.kernel.last_attributes(file.node));
    Ok(cx.kernel.introduce(None, (&directory, name), &file, attributes, Lends::Name))
}

pub async fn remove(cx: &Context, caller: Caller, directory: NodeId, name: &[u8], is_directory: bool) -> Outcome<()> {
    let directory = cx.tree.locate(directory);
    let (client, inside) = (changer(cx, caller, &directory), subdirectories(cx, &[(directory.node, name)]));
    let removed = if is_directory { client.remove_directory(name).await } else { client.remove_file(name).await };
    unless_yielded(cx, caller, removed, &inside).await?;
    cx.kernel.state().removed(caller.thread, (directory.node, name));
    note_change(cx, &directory, name).await;
    cx.recorder.removed(caller, directory.node, name, is_directory);
    Ok(())
}

pub async fn rename(
    cx: &Context,
    caller: Caller,
    from: (NodeId, &[u8]),
    to: (NodeId, &[u8]),
    renaming: Renaming,
) -> Outcome<()> {
    let (here, there, is_exchange) = (cx.tree.locate(from.0), cx.tree.locate(to.0), renaming == Renaming::Exchange);
    if !here.shares_server_with(&there) {
        return Err(Errno::EXDEV.into());
    }
    let (inside, yields) = (subdirectories(cx, &[from, to]), retries::may_yield(cx, caller, &[from.0, to.0]));
    let moving = cx.kernel.begin_rename(&[[from, to], [to, from]][..1 + usize::from(is_exchange)], yields);
    let renamed = match &moving {
        Some(moving) => {
            let client = here.client.needing(Needs { yields, watches: moving.moves_lent_name });
            client.rename_to(from.1, &there.client, to.1, renaming).await
        }
        None => Err(Error::new(ErrorKind::Yielded, "the rename waits for its name to be taken back")),
    };
    unless_yielded(cx, caller, renamed, &inside).await?;
    cx.kernel.state().renamed(caller.thread, from, to, is_exchange);
    [from.0, to.0].into_iter().for_each(|directory| cx.kernel.changed(directory));
    // It may hold the lock of a stand-in's real directory, so it cannot wait for notices there.
    if here.is_stand_in() || there.is_stand_in() {
        let kernel = cx.kernel.clone();
        tokio::spawn(async move { recall::let_go_of_all(&kernel).await });
    }
    cx.recorder.renamed(caller, from, to, is_exchange);
    Ok(())
}

/// The directories that the kernel has under these names. Their attributes are noted, in case they are about to go.
fn subdirectories(cx: &Context, places: &[(NodeId, &[u8])]) -> Vec<NodeId> {
    let known = places.iter().filter_map(|(directory, name)| cx.kernel.state().inodes.subdirectory(*directory, name));
    known.inspect(|node| _ = cx.kernel.describe(&cx.tree.locate(*node), None, false)).collect()
}

/// The kernel holds the locks of the directories `inside` too, and will again in a retry.
async fn unless_yielded(cx: &Context, caller: Caller, outcome: Result<()>, inside: &[NodeId]) -> Outcome<()> {
    if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Yielded) {
        recall::expect_retry(&cx.kernel, caller.thread, inside, true).await;
    }
    outcome.map_err(in_directory)
}

/// The kernel knows that this mount has changed the directory's entries, unless that was through a stand-in.
pub(super) async fn note_change(cx: &Context, directory: &Located, name: &[u8]) {
    cx.kernel.changed(directory.node);
    if directory.is_stand_in() {
        recall::let_go_of_entry(&cx.kernel, cx.tree.real(directory.node), name).await;
    }
}
