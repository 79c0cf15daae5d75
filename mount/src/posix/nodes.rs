//! The steps that many requests share: finding a node, describing it, and changing its attributes.

use fuser::Errno;
use spritefs_client::Origin;
use spritefs_common::{Clock, ErrorKind, FileId, Result, WallClock};
use spritefs_proto::{Attributes, Kind, SetAttributesRequest, StatReply, redirection};

use crate::NodeId;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Described, borrow_from, recall};
use crate::tree::Located;

pub(super) async fn find(cx: &Context, directory: &Located, name: &[u8]) -> Outcome<Option<(Located, StatReply)>> {
    let border = match cx.tree.border(directory.node, name) {
        Some(border) => border,
        None => match directory.client.describe(name, true).await {
            Ok(found) => {
                return Ok(Some((directory.beside(FileId(found.attributes.unwrap_or_default().file)), found)));
            }
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Stale) => return Ok(None),
            Err(error) if error.kind() == ErrorKind::Elsewhere => {
                let welcome = |server: &Located| borrow_from(&cx.kernel, server);
                cx.tree.locate(cx.tree.cross((directory.node, name), &redirection(&error), welcome).await?)
            }
            Err(error) => return Err(error.into()),
        },
    };
    let found = border.client.describe("", true).await?;
    Ok(Some((border, found)))
}

pub fn forget(cx: &Context, node: NodeId, lookups: u64) {
    if cx.kernel.state().forget(node, lookups) {
        cx.tree.forget(node);
    }
}

/// Only regular files are held open at the server, though a program may have any kind open. Another kind that has
/// been removed is described as the server remembers it, or else as it was last seen here.
pub(super) async fn stat(cx: &Context, file: &Located) -> Result<StatReply> {
    if let Some(after_removal) = cx.kernel.with(file.node, |inode| inode.after_removal.clone()).flatten() {
        return Ok(*after_removal);
    }
    match (file.client.describe_start().await, cx.kernel.last_attributes(file.node)) {
        (Err(error), last) if error.kind() == ErrorKind::Stale && last.kind() != Kind::File => {
            Ok(StatReply { attributes: Some(Attributes { links: 0, ..last }), ..StatReply::default() })
        }
        (asked, _) => asked,
    }
}

pub(super) async fn set_attributes(cx: &Context, file: &Located, changes: SetAttributesRequest) -> Result<()> {
    let changes = SetAttributesRequest { no_follow: true, ..changes };
    match file.client.set_attributes("", changes.clone()).await {
        Err(error) if error.kind() == ErrorKind::Stale => {}
        changed => return changed,
    }
    let mut after_removal = stat(cx, file).await?;
    changes.extended.iter().try_for_each(|change| change.apply(&mut after_removal.extended))?;
    after_removal.attributes.get_or_insert_default().set(&changes, WallClock.now());
    cx.kernel.with(file.node, |inode| inode.after_removal = Some(Box::new(after_removal)));
    Ok(())
}

pub(super) async fn describe_as(cx: &Context, file: &Located, may_lend: bool) -> Outcome<Described> {
    if let Some(described) = cx.kernel.describe(file, None, may_lend) {
        return Ok(described);
    }
    let asked = stat(cx, file).await?.attributes;
    Ok(cx.kernel.describe(file, asked, may_lend).ok_or(Errno::ESTALE)?)
}

/// Before a write by somebody who may not keep the set-user-ID and set-group-ID bits.
pub(super) async fn drop_privileges(cx: &Context, file: &Located) -> Outcome<()> {
    let mode = unprivileged(&describe_as(cx, file, false).await?.attributes);
    if mode.is_some() {
        set_attributes(cx, file, SetAttributesRequest { mode, ..SetAttributesRequest::default() }).await?;
        describe_as(cx, file, false).await?;
        recall::expire_attributes(&cx.kernel, file.node).await;
    }
    Ok(())
}

/// Tells the client what it would need for a conflict copy, if another client removed or replaced the file.
pub(super) fn note_origin(cx: &Context, file: &Located) {
    let known = cx.kernel.with(file.node, |inode| (inode.parent(), inode.name().clone(), inode.attributes()));
    if let Some((parent, path, attributes)) = known.filter(|(.., attributes)| attributes.kind() == Kind::File) {
        let directory = Some(cx.tree.locate(parent).file);
        file.client.note_origin(file.file, Origin { path, directory, ownership: attributes.ownership });
    }
}

/// The mode without the bits that a change to the file takes away, if it has any.
pub(super) fn unprivileged(attributes: &Attributes) -> Option<u32> {
    let mode = attributes.ownership?.mode;
    // Without the right to execute, the group's bit is no privilege.
    let privileges = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
    (mode & privileges != 0).then_some(mode & !privileges)
}
