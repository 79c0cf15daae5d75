//! Reading and changing attributes.

use std::time::Duration;

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::{Clock, Error, ErrorKind, Result, WallClock};
use spritefs_proto::{Attributes, Kind, SetAttributesRequest, StatReply};

use super::FileSystem;
use super::opening::{OpenFile, despite_late_release};
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::Outcome;
use crate::kernel::{Busy, Described, Pages};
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
}

/// The mode without the bits that a change to the file takes away, if it has any.
fn unprivileged(attributes: &Attributes) -> Option<u32> {
    let mode = attributes.ownership?.mode;
    // Without the right to execute, the group's bit is no privilege.
    let privileges = libc::S_ISUID | if mode & libc::S_IXGRP != 0 { libc::S_ISGID } else { 0 };
    (mode & privileges != 0).then_some(mode & !privileges)
}

impl FileSystem {
    /// Only regular files are held open at the server, though a program may have any kind open. Another kind that has
    /// been removed is described as the server remembers it, or else as it was last seen here.
    pub(super) async fn stat(&self, file: &Located) -> Result<StatReply> {
        if let Some(remains) = self.kernel.with(file.node, |inode| inode.remains.clone()).flatten() {
            return Ok(*remains);
        }
        match (file.client.describe_start().await, self.kernel.last_attributes(file.node)) {
            (Err(error), last) if error.kind() == ErrorKind::Stale && last.kind() != Kind::File => {
                Ok(StatReply { attributes: Some(Attributes { links: 0, ..last }), ..StatReply::default() })
            }
            (asked, _) => asked,
        }
    }

    pub(super) async fn set_attributes(&self, file: &Located, changes: SetAttributesRequest) -> Result<()> {
        let changes = SetAttributesRequest { no_follow: true, ..changes };
        match file.client.set_attributes("", changes.clone()).await {
            Err(error) if error.kind() == ErrorKind::Stale => {}
            changed => return changed,
        }
        let mut remains = self.stat(file).await?;
        changes.extended.iter().try_for_each(|change| change.apply(&mut remains.extended))?;
        remains.attributes.get_or_insert_default().set(&changes, WallClock.now());
        self.kernel.with(file.node, |inode| inode.remains = Some(Box::new(remains)));
        Ok(())
    }

    /// With the inode number that a program is to see.
    pub fn shown(&self, described: Outcome<Described>) -> Outcome<Described> {
        described.map(|described| Described { node: self.tree.real(described.node), ..described })
    }

    pub async fn describe(&self, caller: Caller, node: NodeId) -> Outcome<Described> {
        let (file, last) = (self.tree.locate(node), self.kernel.last_attributes(node));
        // If this failed, `umount` would go on without the statfs that makes it wait.
        if node == ROOT && self.kernel.describe(&file, None, false).is_none() && caller.is_unmounting() {
            return Ok(Described::unlent(node, last));
        } else if last.kind() == Kind::Directory {
            return self.describe_directory(caller, &file).await;
        }
        let failure = match self.describe_as(&file, true).await {
            Err(failure) if failure.errno == Errno::ESTALE => failure,
            described => return described,
        };
        // The kernel tells us nothing of a descriptor that is open with `O_PATH`, so its file is not kept. A link
        // asks under its directory's lock, and goes on after ESTALE as if it had got no answer.
        if caller.system_call().is_some_and(|call| call.describes_descriptor() || call.links()) {
            return Ok(Described::unlent(node, Attributes { links: 0, ..last }));
        }
        // The walk that has just found it needs no more than what it was told then.
        let has_just_found = self.kernel.state().has_just_found(caller.thread, node);
        has_just_found.then_some(Described::unlent(node, last)).ok_or(failure)
    }

    async fn describe_as(&self, file: &Located, may_lend: bool) -> Outcome<Described> {
        if let Some(described) = self.kernel.describe(file, None, may_lend) {
            return Ok(described);
        }
        let asked = self.stat(file).await?.attributes;
        Ok(self.kernel.describe(file, asked, may_lend).ok_or(Errno::ESTALE)?)
    }

    /// The kernel asks this before it reads from its pages or seeks to the end, unless its attributes are still good.
    pub async fn describe_for_reading(&self, caller: Caller, node: NodeId, handle: u64) -> Outcome<Described> {
        let (file, _undisturbed) = (self.tree.locate(node), self.kernel.occupy(node, Busy::Description));
        self.files.get(handle)?.expect_read();
        let before = self.kernel.pages(node, |pages| pages.size_now());
        let asked = match (file.client.lend_attributes(file.file), file.client.contents(file.file)) {
            (Some(loan), _) => loan.lent,
            (None, Some(contents)) => {
                let mut attributes = self.kernel.last_attributes(node);
                attributes.note_write(contents.size, contents.modified);
                attributes
            }
            (None, None) => file.attributes().await?,
        };
        self.insist_on_shortening(caller, node, asked.size).await;
        let other_time =
            |pages: &mut Pages| pages.take_shortening(before, asked.size).then(|| pages.other_time(asked.modified));
        if let Some(modified) = self.kernel.pages(node, other_time) {
            return Ok(Described::unlent(node, Attributes { modified, ..asked }));
        } else if self.kernel.has_old_pages(&file) {
            self.kernel.drop_pages(node).await;
        }
        let described = self.kernel.describe(&file, Some(asked), true).ok_or(Errno::ESTALE)?;
        self.insist_on_size(&file, handle, described.attributes.size).await.map(|()| described)
    }

    /// Any notice can make the kernel ignore our answer. A read finds the true end by itself, but a seek would use the old.
    async fn insist_on_shortening(&self, caller: Caller, node: NodeId, size: u64) {
        if self.kernel.pages(node, |pages| pages.may_be_longer(size))
            && let Some(descriptor) = caller.system_call().and_then(|call| call.seeks_end_of())
            && !self.relocator.refresh_size(format!("/proc/{}/fd/{descriptor}", caller.thread).into()).await
        {
            self.note_trouble(&Error::unavailable("a seek may have missed that another client has shortened its file"));
        }
    }

    /// The kernel ignores attributes that any notice has overtaken, and would then end the read at the old size.
    async fn insist_on_size(&self, file: &Located, handle: u64, mut size: u64) -> Outcome<()> {
        while self.kernel.pages(file.node, |pages| pages.may_be_shorter(size)) {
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
            rest.mode = unprivileged(&self.stat(&file).await?.attributes.unwrap_or_default());
        }
        // Even a change of nothing sets the time of the last change.
        if size.is_none() || rest != SetAttributesRequest::default() {
            self.set_attributes(&file, rest).await?;
        }
        let described = self.describe_as(&file, false).await?;
        self.kernel.pages(node, |pages| pages.set_size(described.attributes.size));
        self.note_origin(&file);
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
        let handle = despite_late_release(|| file.client.open_by_number(file.file, true)).await?;
        let truncated = file.client.truncate(&handle, size).await;
        truncated.and(file.client.close(handle).await)?;
        self.recorder.truncated(&self.recorder.unopened(caller, file.node), size);
        Ok(())
    }

    /// Before a write by somebody who may not keep the set-user-ID and set-group-ID bits.
    pub(super) async fn drop_privileges(&self, file: &Located) -> Outcome<()> {
        let mode = unprivileged(&self.describe_as(file, false).await?.attributes);
        if mode.is_some() {
            self.set_attributes(file, SetAttributesRequest { mode, ..SetAttributesRequest::default() }).await?;
            self.describe_as(file, false).await?;
            self.kernel.expire_attributes(file.node).await;
        }
        Ok(())
    }

    pub async fn read_link(&self, node: NodeId) -> Outcome<Bytes> {
        // It never changes.
        match self.kernel.with(node, |inode| inode.target.clone()).filter(|target| !target.is_empty()) {
            Some(target) => Ok(target),
            None => Ok(self.tree.locate(node).client.describe_start().await?.target),
        }
    }
}
