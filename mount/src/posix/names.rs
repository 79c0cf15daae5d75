//! Looking names up, and changing them.

use std::time::Duration;

use fuser::Errno;
use spritefs_client::Renaming;
use spritefs_common::limits::MAX_NAME;
use spritefs_common::{Clock, ErrorKind, FileId, WallClock};
use spritefs_proto::{Attributes, Kind, Ownership, redirection};

use super::FileSystem;
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::{Outcome, in_directory};
use crate::kernel::{Lends, Named};
use crate::tree::Located;

/// A file that is to be made.
pub struct New {
    pub kind: Kind,
    pub ownership: Ownership,
    /// Of a symbolic link.
    pub target: Vec<u8>,
}

const MISSING: Named = Named { file: None, term: Duration::ZERO };

impl FileSystem {
    pub async fn look_up(&self, caller: Caller, directory: NodeId, name: &[u8]) -> Outcome<Named> {
        if name.len() > MAX_NAME {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let directory = self.tree.locate(directory);
        let pinned = self.pin_for_retry(caller, &directory, name).await;
        let named = match (pinned, self.border(&directory, name)) {
            (Some(file), _) | (_, Some(file)) => self.introduce(&directory, name, &file, Lends::Both).await?,
            (None, None) => match self.kernel.look_up(&directory, name) {
                Some(named) => named,
                None => self.ask_for_name(&directory, name).await?,
            },
        };
        self.recorder.looked_up(caller, directory.node, name, named.file);
        Ok(named)
    }

    async fn ask_for_name(&self, directory: &Located, name: &[u8]) -> Outcome<Named> {
        match directory.client.describe(name, true).await {
            Ok(found) => {
                let attributes = found.attributes.unwrap_or_default();
                let file = directory.beside(FileId(attributes.file));
                let named = self.kernel.introduce(directory, name, &file, attributes, Lends::Both);
                self.kernel.keep_target(file.node, &found.target);
                Ok(named)
            }
            Err(error) => match error.kind() {
                ErrorKind::NotFound | ErrorKind::Stale => Ok(self.kernel.look_up(directory, name).unwrap_or(MISSING)),
                ErrorKind::Elsewhere => {
                    let node = self.tree.cross(&redirection(&error), |server| self.borrow_from(server)).await?;
                    self.borders.lock().insert((directory.node, name.to_vec()), node);
                    self.introduce(directory, name, &self.tree.locate(node), Lends::Both).await
                }
                _ => Err(error.into()),
            },
        }
    }

    fn border(&self, directory: &Located, name: &[u8]) -> Option<Located> {
        let borders = self.borders.lock();
        let node = if borders.is_empty() { None } else { borders.get(&(directory.node, name.to_vec())) };
        node.map(|node| self.tree.locate(*node))
    }

    async fn introduce(&self, directory: &Located, name: &[u8], file: &Located, lends: Lends) -> Outcome<Named> {
        let attributes = file.attributes().await?;
        Ok(self.kernel.introduce(directory, name, file, attributes, lends))
    }

    pub async fn make(&self, caller: Caller, directory: NodeId, name: &[u8], new: New) -> Outcome<Named> {
        let directory = self.tree.locate(directory);
        let ownership = self.inherit(&directory, new.kind, new.ownership);
        let made = directory.client.make(name, new.kind, ownership, &new.target).await.map_err(in_directory)?;
        let named = self.introduce_new(&directory, name, made, &New { ownership, ..new }, Lends::Name)?;
        self.recorder.made(caller, directory.node, name, named.file);
        Ok(named)
    }

    /// The attributes are not lent, so they need be no more than the file's at its birth.
    pub(super) fn introduce_new(
        &self,
        directory: &Located,
        name: &[u8],
        file: FileId,
        new: &New,
        lends: Lends,
    ) -> Outcome<Named> {
        let attributes = Attributes::of_new(file, new.kind, new.ownership, &new.target, WallClock.now())?;
        self.kernel.changed(directory.node);
        Ok(self.kernel.introduce(directory, name, &directory.beside(file), attributes, lends))
    }

    /// What a set-group-ID directory passes on. The kernel has just had its attributes, to check the caller's rights.
    pub(super) fn inherit(&self, directory: &Located, kind: Kind, wanted: Ownership) -> Ownership {
        let above = self.kernel.last_attributes(directory.node).ownership.unwrap_or_default();
        match (above.mode & libc::S_ISGID != 0, kind) {
            (false, _) => wanted,
            (true, Kind::Directory) => Ownership { group: above.group, mode: wanted.mode | libc::S_ISGID, ..wanted },
            (true, _) => Ownership { group: above.group, ..wanted },
        }
    }

    pub async fn link(&self, caller: Caller, file: NodeId, directory: NodeId, name: &[u8]) -> Outcome<Named> {
        let (file, directory) = (self.tree.locate(file), self.tree.locate(directory));
        if !file.shares_server_with(&directory) {
            return Err(Errno::EXDEV.into());
        }
        file.client.link_to("", &directory.client, name).await?;
        self.kernel.changed(directory.node);
        self.recorder.linked(caller, file.node, directory.node, name);
        // The link has been made, whatever has become of the file since.
        let attributes = file.attributes().await.unwrap_or_else(|_| self.kernel.last_attributes(file.node));
        Ok(self.kernel.introduce(&directory, name, &file, attributes, Lends::Name))
    }

    pub async fn remove(&self, caller: Caller, directory: NodeId, name: &[u8], is_directory: bool) -> Outcome<()> {
        let client = self.tree.locate(directory).client;
        let removed = if is_directory { client.remove_directory(name).await } else { client.remove_file(name).await };
        removed.map_err(in_directory)?;
        self.kernel.changed(directory);
        self.recorder.removed(caller, directory, name, is_directory);
        Ok(())
    }

    pub async fn rename(
        &self,
        caller: Caller,
        from: (NodeId, &[u8]),
        to: (NodeId, &[u8]),
        renaming: Renaming,
    ) -> Outcome<()> {
        let (here, there) = (self.tree.locate(from.0), self.tree.locate(to.0));
        if !here.shares_server_with(&there) {
            return Err(Errno::EXDEV.into());
        }
        here.client.rename_to(from.1, &there.client, to.1, renaming).await.map_err(in_directory)?;
        let moves = [((&here, from.1), (&there, to.1)), ((&there, to.1), (&here, from.1))];
        for (old, new) in moves.into_iter().take(if renaming == Renaming::Exchange { 2 } else { 1 }) {
            if self.kernel.move_name(old, new) {
                self.kernel.expire_name_next(new.0.node, new.1).await;
            }
        }
        [from.0, to.0].into_iter().for_each(|directory| self.kernel.changed(directory));
        self.recorder.renamed(caller, from, to, renaming == Renaming::Exchange);
        Ok(())
    }
}
