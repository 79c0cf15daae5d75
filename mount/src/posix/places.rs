//! Keeping directories where they belong in the kernel's tree, when other clients move them.
//!
//! Before the kernel takes any step from a directory, `..` included, it checks the caller's right to search it. For
//! that it asks for the attributes, unless a lease vouches for them. So that question is where a move is noticed, and
//! its answer waits until the kernel has been made to follow.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::{Error, FileId};
use spritefs_proto::{Attributes, StatReply};
use tokio::time::Instant;

use super::{nodes, removed, retries};
use crate::caller::{Caller, SystemCall};
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Described, Place, pages};
use crate::tree::{Located, ROOT};
use crate::{NodeId, mount_table};

/// No path has more names.
const MAX_ANCESTORS: usize = 2048;

/// A server older than 0.2 gives no parent with a directory's attributes.
async fn ask_for_parent(directory: &Located) -> Option<Located> {
    let parent = FileId(directory.client.describe("..", true).await.ok()?.attributes?.file);
    (parent != directory.file).then(|| directory.beside(parent))
}

pub(super) async fn describe_directory(cx: &Context, caller: Caller, directory: &Located) -> Outcome<Described> {
    let (node, now) = (directory.node, Instant::now());
    removed::check_failing_call(cx, caller, node)?;
    let preparation = cx.kernel.state().preparation(caller.thread, node, now);
    // The thread that a walker works for may hold any lock.
    let may_wait = !cx.relocator.is_walker(caller.thread);
    if may_wait && !preparation.to_drain.is_empty() {
        retries::drain_for_retry(cx, caller, &preparation.to_drain).await;
    }
    for moved in preparation.moved.into_iter().filter(|_| may_wait) {
        relocate(cx, &cx.tree.locate(moved)).await;
    }
    let look = cx.kernel.with(node, |inode| {
        let (last, was_lent, own) = (inode.attributes(), inode.loan(now).is_some(), inode.directory()?);
        Some((last, own.has_unleased_listing(), was_lent, own.is_open()))
    });
    let (last, has_old_listing, was_lent, is_open) = look.flatten().ok_or(Errno::ESTALE)?;
    if has_old_listing {
        pages::drop_all(&cx.kernel, node).await;
    }
    let found = match for_rights_alone(caller, directory) {
        Some(found) => found,
        None => nodes::stat(cx, directory).await?,
    };
    let attributes = found.attributes.unwrap_or_default();
    let is_movable = node != ROOT && !directory.is_stand_in() && !cx.kernel.state().inodes.is_dead(node);
    if may_wait && is_movable && attributes.links > 0 {
        let is_misplaced = is_misplaced(cx, directory, FileId(found.parent))
            || cx.kernel.state().inodes.has_doubtful_ancestor(node)
            || (!was_lent && attributes.changed != last.changed && has_been_renamed(cx, node).await)
            // The kernel decides by its own tree whether a directory would be moved into itself.
            || (((is_open && !was_lent) || caller.is_retrying) && has_misplaced_ancestor(cx, node).await);
        if is_misplaced {
            relocate(cx, directory).await;
        }
    } else if may_wait && attributes.links == 0 {
        unlink_in_kernel(cx, node);
        removed::check_retried_rename(cx, caller, node).await?;
    }
    if may_wait && attributes.links > 0 {
        insist_on_rights(cx, node, &attributes).await;
    }
    Ok(cx.kernel.describe(directory, Some(attributes), true).ok_or(Errno::ESTALE)?)
}

/// The kernel drops an answer that a notice or another thread's answer has overtaken, and checks the caller's rights
/// against the mode that it had. So it must have a new mode or owner before it gets this answer.
async fn insist_on_rights(cx: &Context, directory: NodeId, found: &Attributes) {
    let Some(changes) = cx.kernel.with(directory, |inode| inode.doubt_rights(found)).flatten() else { return };
    let names = cx.kernel.state().inodes.names_up_from(directory);
    if let Some(path) = names.and_then(|names| path_to(cx, names.iter())) {
        cx.relocator.refresh_rights(path).await;
    }
    cx.kernel.with(directory, |inode| inode.note_rights_taken(changes));
}

/// What a permission lease says of a contended directory, if that is all that the kernel wants to know.
fn for_rights_alone(caller: Caller, directory: &Located) -> Option<StatReply> {
    let known = || directory.client.lender().permissions(directory.file);
    // The first look saves the one into `/proc`, which can take a while.
    known().and_then(|_| caller.system_call()).filter(SystemCall::only_checks_rights)?;
    known().map(|known| StatReply {
        attributes: Some(known.attributes),
        parent: known.parent.0,
        ..StatReply::default()
    })
}

/// `parent` is its true one, or 0 where another server's part begins.
fn is_misplaced(cx: &Context, directory: &Located, parent: FileId) -> bool {
    let is_wrong = cx.kernel.with(directory.node, |inode| {
        let (known, own, actual) = (inode.parent(), inode.directory()?, directory.numbering.node(parent));
        Some(own.unreachable_parent != actual && (own.is_in_doubt || own.is_move_pending || known != actual))
    });
    parent != FileId(0) && is_wrong == Some(Some(true))
}

async fn has_been_renamed(cx: &Context, directory: NodeId) -> bool {
    let Some((parent, name)) = cx.kernel.state().inodes.place(directory) else { return false };
    let found = nodes::find(cx, &cx.tree.locate(parent), &name).await;
    found.is_ok_and(|found| found.is_none_or(|(found, _)| found.node != directory))
}

async fn has_misplaced_ancestor(cx: &Context, directory: NodeId) -> bool {
    let ancestors = Vec::from_iter(cx.kernel.state().inodes.ancestors(directory));
    for above in ancestors.into_iter().filter(|above| *above != ROOT).map(|above| cx.tree.locate(above)) {
        let parent = match above.client.lender().parent(above.file) {
            Some(parent) => parent,
            None => FileId(nodes::stat(cx, &above).await.map_or(0, |found| found.parent)),
        };
        if is_misplaced(cx, &above, parent) {
            return true;
        }
    }
    false
}

/// If it fails, the next use of the directory tries again.
async fn relocate(cx: &Context, directory: &Located) {
    let Some(steps) = find_way(cx, directory).await else { return };
    let Some(path) = path_to(cx, steps.iter().map(|((_, name), _)| name)) else {
        let hidden = "a directory has been moved, and this mount cannot reach its own mount point; `..` is wrong there";
        return cx.troubles.note(&Error::invalid(hidden));
    };
    if cx.relocator.visit(path).await {
        let inodes = &mut cx.kernel.state().inodes;
        steps.iter().for_each(|(place, node)| inodes.confirm(place, *node));
    }
}

/// Has the kernel look up the old name of a removed directory, so that `getcwd` fails there. No call waits for that.
fn unlink_in_kernel(cx: &Context, directory: NodeId) {
    let Some(inside) = cx.kernel.state().inodes.vacate(directory) else { return };
    if let Some(path) = path_to(cx, inside.iter()) {
        let relocator = cx.relocator.clone();
        tokio::spawn(async move { relocator.visit(path).await });
    }
}

/// Through this mount's own mount point. `names` begin with the last.
fn path_to<'a>(cx: &Context, names: impl DoubleEndedIterator<Item = &'a Bytes>) -> Option<PathBuf> {
    let inside = PathBuf::from_iter(names.rev().map(|name| OsStr::from_bytes(name)));
    mount_table::path_to(cx.identity.device.get()?, &inside)
}

/// The true places of the directory and of all above it. `None` if another change has been in the way.
async fn find_way(cx: &Context, directory: &Located) -> Option<Vec<(Place, NodeId)>> {
    let (mut steps, mut at) = (Vec::<(Place, NodeId)>::new(), directory.clone());
    while at.node != ROOT && steps.len() < MAX_ANCESTORS {
        let (found, known) = (nodes::stat(cx, &at).await.ok()?, cx.kernel.state().inodes.place(at.node));
        let place = match FileId(found.parent) {
            _ if found.attributes?.links == 0 => return None,
            FileId(0) => match (cx.tree.border_at(at.node), ask_for_parent(&at).await) {
                (None, Some(parent)) => Some(find_name(cx, &parent, &at, known).await?),
                (border, _) => border,
            },
            parent => Some(find_name(cx, &at.beside(parent), &at, known).await?),
        };
        let Some(place) = place else {
            let unreachable_parent = steps.first().map_or(0, |((parent, _), _)| *parent);
            cx.kernel.state().inodes.directory(directory.node)?.unreachable_parent = unreachable_parent;
            let lost =
                "a directory that is in use has been moved out of the mounted tree; its `..` still leads into it";
            cx.troubles.note(&Error::invalid(lost));
            return None;
        };
        let parent = cx.tree.locate(place.0);
        steps.push((place, std::mem::replace(&mut at, parent).node));
    }
    Some(steps)
}

/// `known` is where the kernel has it, which saves listing the parent if it is right.
async fn find_name(cx: &Context, parent: &Located, directory: &Located, known: Option<Place>) -> Option<Place> {
    if let Some((_, name)) = known
        && nodes::find(cx, parent, &name).await.ok()?.is_some_and(|(found, _)| found.node == directory.node)
    {
        return Some((parent.node, name));
    }
    let entries = parent.client.list("").await.ok()?;
    Some((parent.node, entries.into_iter().find(|entry| entry.file == directory.file.0)?.name))
}
