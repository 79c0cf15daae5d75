//! What an application does by path. As in Sprite, names are not cached: each of these is a call to the server.

use bytes::Bytes;
use spritefs_common::{FileId, Result};
use spritefs_proto::*;

use crate::Client;
use crate::link::Manner;

pub(crate) fn owned(mode: u32) -> Ownership {
    Ownership { mode, user: 0, group: 0 }
}

impl Client {
    pub async fn stat(&self, path: impl AsRef<[u8]>) -> Result<Attributes> {
        Ok(self.describe(path, false).await?.attributes.unwrap_or_default())
    }

    /// With `no_follow`, a symbolic link is described with its target.
    pub async fn describe(&self, path: impl AsRef<[u8]>, no_follow: bool) -> Result<StatReply> {
        let request = StatRequest { call: None, path: self.path(path), no_follow, locate: false };
        let deadline = self.link.deadline();
        loop {
            let ticket = self.link.ticket();
            let mut reply = self.link.call_as(&ticket, request.clone(), Manner::Waited).await?;
            let attributes = reply.attributes.get_or_insert_default();
            if !self.cache().is_late(FileId(attributes.file)) {
                if reply.caller_writes {
                    self.cache().overlay(attributes, ticket.number);
                }
                return Ok(reply);
            }
            self.link.wait_for(deadline, |state| !state.has_late_data).await?;
        }
    }

    /// In the byte order of the names.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        let (path, mut entries) = (self.path(path), Vec::<Entry>::new());
        loop {
            let after = entries.last().map(|last| last.name.clone()).unwrap_or_default();
            let page = self.link.call(ListRequest { call: None, path: path.clone(), after }, Manner::Waited).await?;
            let more = page.more && !page.entries.is_empty();
            entries.extend(page.entries);
            if !more {
                return Ok(entries);
            }
        }
    }

    pub async fn make_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.make(path, Kind::Directory, 0o755, Bytes::new()).await
    }

    pub async fn symlink(&self, target: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> Result<()> {
        self.make(path, Kind::Symlink, 0o777, Bytes::copy_from_slice(target.as_ref())).await
    }

    pub async fn link(&self, existing: impl AsRef<[u8]>, new: impl AsRef<[u8]>) -> Result<()> {
        self.change(LinkRequest { call: None, existing: self.path(existing), new: self.path(new) }).await
    }

    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.change(RemoveRequest { call: None, path: self.path(path), directory: false }).await
    }

    pub async fn remove_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.change(RemoveRequest { call: None, path: self.path(path), directory: true }).await
    }

    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.change(RenameRequest { call: None, from: self.path(from), to: self.path(to) }).await
    }

    /// Applies the fields of `changes` that are set.
    pub async fn set_attributes(&self, path: impl AsRef<[u8]>, changes: SetAttributesRequest) -> Result<()> {
        self.change(SetAttributesRequest { path: self.path(path), ..changes }).await
    }

    pub(crate) fn path(&self, path: impl AsRef<[u8]>) -> Option<Path> {
        Some(Path { start: self.config.root.0, names: Bytes::copy_from_slice(path.as_ref()) })
    }

    async fn make(&self, path: impl AsRef<[u8]>, kind: Kind, mode: u32, target: Bytes) -> Result<()> {
        let (path, ownership) = (self.path(path), Some(owned(mode)));
        self.change(MakeRequest { call: None, path, kind: kind.into(), ownership, target, file: 0 }).await
    }

    async fn change(&self, request: impl Unary<Reply = Changed>) -> Result<()> {
        let reply = self.link.call(request, Manner::Waited).await?;
        self.discard(FileId(reply.destroyed));
        Ok(())
    }
}
