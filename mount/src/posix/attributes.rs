//! Reading and changing attributes.

use std::time::Duration;

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::{ErrorKind, Result};
use spritefs_proto::{Attributes, Kind, SetAttributesRequest};

use super::FileSystem;
use super::opening::OpenFile;
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::Outcome;
use crate::kernel::Described;
use crate::tree::{Located, ROOT};

pub struct Changes {
    pub size: Option<u64>,
    /// The open file that the size is set through.
    pub handle: Option<u64>,
    pub drops_privileges: bool,
    pub rest: SetAttributesRequest,
}

impl Located {
    pub async fn attributes(&self) -> Result<Attributes> {
        Ok(self.client.describe("", true).await?.attributes.unwrap_or_default())
    }

    pub async fn set_attributes(&self, changes: SetAttributesRequest) -> Result<()> {
        self.client.set_attributes("", SetAttributesRequest { no_follow: true, ..changes }).await
    }
}

/// The mode without the bits that a change to the file takes away, if it has any.
fn unprivileged(attributes: &Attributes) -> Option<u32> {
    let mode = attributes.ownership?.mode;
    // Without the right to execute, the group's bit is no privilege.
    let privileges = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
    (mode & privileges != 0).then_some(mode & !privileges)
}

impl FileSystem {
    pub async fn describe(&self, caller: Caller, node: NodeId) -> Outcome<Described> {
        let file = self.tree.locate(node);
        // If this failed, `umount` would go on without the statfs that makes it wait.
        if node == ROOT && self.kernel.describe(&file, None, false).is_none() && caller.is_unmounting() {
            return Ok(Described { node, attributes: self.kernel.last_attributes(node), term: Duration::ZERO });
        }
        if self.kernel.has_unvouched_listing(node) {
            self.kernel.drop_pages(node).await;
        }
        self.describe_as(&file, true).await
    }

    async fn describe_as(&self, file: &Located, may_lend: bool) -> Outcome<Described> {
        if let Some(described) = self.kernel.describe(file, None, may_lend) {
            return Ok(described);
        }
        let attributes = match file.attributes().await {
            // Only regular files are held open at the server, though a program may have any kind open.
            Err(error) if error.kind() == ErrorKind::Stale => match self.kernel.last_attributes(file.node) {
                last if last.kind() == Kind::File => return Err(error.into()),
                last => Attributes { links: 0, ..last },
            },
            asked => asked?,
        };
        Ok(self.kernel.describe(file, Some(attributes), may_lend).ok_or(Errno::ESTALE)?)
    }

    /// The kernel asks this before it reads from its pages, unless it has attributes that are still good.
    pub async fn describe_for_reading(&self, node: NodeId, handle: u64) -> Outcome<Described> {
        let file = self.tree.locate(node);
        let described = loop {
            let has_good_pages = self.kernel.has_good_pages(&file);
            if !has_good_pages {
                self.kernel.drop_pages(node).await;
            }
            let described = match (self.kernel.describe(&file, None, true), file.client.contents(file.file)) {
                (Some(described), _) => described,
                (None, Some(contents)) => {
                    let mut attributes = self.kernel.last_attributes(node);
                    attributes.note_write(contents.size, contents.modified);
                    self.kernel.describe(&file, Some(attributes), false).ok_or(Errno::ESTALE)?
                }
                (None, None) => self.describe_as(&file, true).await?,
            };
            if !has_good_pages || !described.term.is_zero() || self.kernel.has_good_pages(&file) {
                break described;
            }
        };
        self.insist_on_size(&file, handle, described.attributes.size).await.map(|()| described)
    }

    /// The kernel ignores attributes that any notice has overtaken, and would then end the read at the old size.
    async fn insist_on_size(&self, file: &Located, handle: u64, mut size: u64) -> Outcome<()> {
        while self.kernel.may_be_shorter(file.node, size) {
            let Ok(open) = self.files.get(handle) else { break };
            let last = file.client.read(&*open.handle().await?, size - 1, 1).await?;
            match last.first() {
                Some(byte) => {
                    self.kernel.lengthen(file.node, size, *byte).await;
                    break;
                }
                None => size = file.attributes().await?.size.min(size - 1),
            }
        }
        Ok(())
    }

    pub async fn change(&self, caller: Caller, node: NodeId, changes: Changes) -> Outcome<Described> {
        let (file, Changes { size, handle, drops_privileges, mut rest }) = (self.tree.locate(node), changes);
        if let Some(size) = size {
            self.resize(caller, &file, handle, size).await?;
        }
        if drops_privileges && rest.mode.is_none() {
            rest.mode = unprivileged(&file.attributes().await?);
        }
        // Even a change of nothing sets the time of the last change.
        if size.is_none() || rest != SetAttributesRequest::default() {
            file.set_attributes(rest).await?;
        }
        let described = self.describe_as(&file, false).await?;
        self.kernel.reached(node, described.attributes.size);
        Ok(Described { term: Duration::ZERO, ..described })
    }

    async fn resize(&self, caller: Caller, file: &Located, handle: Option<u64>, size: u64) -> Outcome<()> {
        // For O_TRUNC the kernel names no handle, though it has just been given one.
        let named = handle.and_then(|handle| self.files.get(handle).ok()).filter(|open| open.may_write);
        let is_callers =
            |open: &OpenFile| open.may_write && open.opener == caller.thread && open.file.node == file.node;
        if let Some(open) = named.or_else(|| self.files.recent(is_callers))
            && let Ok(handle) = open.handle().await
        {
            file.client.truncate(&handle, size).await?;
            self.recorder.truncated(&open.recorded, size);
            return Ok(());
        }
        let handle = file.client.open_by_number(file.file, true).await?;
        let truncated = file.client.truncate(&handle, size).await;
        truncated.and(file.client.close(handle).await)?;
        self.recorder.truncated(&self.recorder.unopened(caller, file.node), size);
        Ok(())
    }

    /// Before a write by somebody who may not keep the set-user-ID and set-group-ID bits.
    pub(super) async fn drop_privileges(&self, file: &Located) -> Outcome<()> {
        let mode = unprivileged(&self.describe_as(file, false).await?.attributes);
        if mode.is_some() {
            file.set_attributes(SetAttributesRequest { mode, ..SetAttributesRequest::default() }).await?;
            self.describe_as(file, false).await?;
            self.kernel.expire_attributes(file.node).await;
        }
        Ok(())
    }

    pub async fn read_link(&self, node: NodeId) -> Outcome<Bytes> {
        match self.kernel.target(node) {
            Some(target) => Ok(target),
            None => Ok(self.tree.locate(node).client.describe("", true).await?.target),
        }
    }
}
