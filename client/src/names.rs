//! What an application does by path. Without leases, as in Sprite, names are not cached: each of these is a call.

use bytes::Bytes;
use spritefs_common::{FileId, Result};
use spritefs_proto::walk::Place;
use spritefs_proto::*;

use crate::cache::{Cache, Local, Selection};
use crate::link::Manner;
use crate::{Cause, Client};

pub(crate) fn owned(mode: u32) -> Ownership {
    Ownership { mode, ..Ownership::default() }
}

/// What a rename does about a file that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renaming {
    Replace,
    Refuse,
    Exchange,
}

/// What a change to names means for the data of [closed files](crate::closed).
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    Any,
    Barrier,
    /// A barrier that removes the file at its last path, if there is one.
    Removal,
}

impl Client {
    pub async fn stat(&self, path: impl AsRef<[u8]>) -> Result<Attributes> {
        Ok(self.describe(path, false).await?.attributes.unwrap_or_default())
    }

    /// With `no_follow`, a symbolic link is described with its target.
    pub async fn describe(&self, path: impl AsRef<[u8]>, no_follow: bool) -> Result<StatReply> {
        self.describe_as(self.origin(path), StatRequest { no_follow, ..StatRequest::default() }).await
    }

    /// Of the file at which this client's paths begin, even if that is a directory that has been removed lately.
    pub async fn describe_start(&self) -> Result<StatReply> {
        let request = StatRequest { no_follow: true, even_removed: true, ..StatRequest::default() };
        self.describe_as(self.origin(""), request).await
    }

    async fn describe_as(&self, path: Path, request: StatRequest) -> Result<StatReply> {
        if self.is_leasing {
            return self.describe_leased(path, request).await;
        }
        let request = StatRequest { path: Some(path), ..request };
        loop {
            let ticket = self.link.ticket();
            let reply = self.link.call_as(&ticket, request.clone(), Manner::Waited).await?;
            if let Some(reply) = self.correct(reply, ticket.number).await? {
                return Ok(reply);
            }
        }
    }

    /// Adds what the server had not seen by call number `call`. `None` if it must be asked again.
    pub(crate) async fn correct(&self, mut reply: StatReply, call: u64) -> Result<Option<StatReply>> {
        let attributes = reply.attributes.get_or_insert_default();
        if self.cache().is_late(FileId(attributes.file)) {
            return self.link.wait_for(self.link.deadline(), |state| !state.has_late_data).await.map(|_| None);
        } else if reply.caller_writes {
            self.cache().overlay(attributes, call);
        }
        Ok(Some(reply))
    }

    /// In the byte order of the names.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        if self.is_leasing {
            return self.list_leased(self.origin(path)).await;
        }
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
        self.make(path, Kind::Directory, owned(0o755), b"").await.map(drop)
    }

    pub async fn symlink(&self, target: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> Result<()> {
        self.make(path, Kind::Symlink, owned(0o777), target.as_ref()).await.map(drop)
    }

    pub async fn link(&self, existing: impl AsRef<[u8]>, new: impl AsRef<[u8]>) -> Result<()> {
        self.link_to(existing, self, new).await
    }

    /// `new` begins where the paths of `there` do.
    pub async fn link_to(&self, existing: impl AsRef<[u8]>, there: &Client, new: impl AsRef<[u8]>) -> Result<()> {
        self.link_paths([self.origin(existing), there.origin(new)], false).await
    }

    /// Gives its first name to a file from [`Client::open_nameless`]. Its data goes first, so that the name never shows
    /// less than had been written by then.
    pub async fn name_file(&self, file: FileId, name: impl AsRef<[u8]>) -> Result<()> {
        self.flush(file, Selection::All, Cause::Recall).await?;
        self.link_paths([Path::of_file(file), self.origin(name)], true).await
    }

    async fn link_paths(&self, paths: [Path; 2], is_first: bool) -> Result<()> {
        let request =
            |[existing, new]: [Path; 2]| LinkRequest { call: None, existing: Some(existing), new: Some(new), is_first };
        self.change(Order::Barrier, paths, |cache, places, room| cache.link(&places[0], &places[1], room), request)
            .await
            .map(drop)
    }

    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove(self.origin(path), false).await
    }

    pub async fn remove_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.remove(self.origin(path), true).await
    }

    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.rename_to(from, self, to, Renaming::Replace).await
    }

    /// `to` begins where the paths of `there` do.
    pub async fn rename_to(
        &self,
        from: impl AsRef<[u8]>,
        there: &Client,
        to: impl AsRef<[u8]>,
        renaming: Renaming,
    ) -> Result<()> {
        let (no_replace, exchange) = (renaming == Renaming::Refuse, renaming == Renaming::Exchange);
        let request = |[from, to]: [Path; 2]| RenameRequest {
            from: Some(from),
            to: Some(to),
            no_replace,
            exchange,
            ..RenameRequest::default()
        };
        let is_doubted =
            |place: &Place| place.entry.is_some_and(|node| self.link.look(|state| state.unshipped.doubts(node.file)));
        let locally = |cache: &mut Cache, places: &[Place], room| match renaming {
            _ if is_doubted(&places[0]) => Ok(Local::Remote),
            Renaming::Replace => cache.rename(&places[0], &places[1], room),
            Renaming::Refuse => {
                places[0].node().and(places[1].vacancy()).and_then(|_| cache.rename(&places[0], &places[1], room))
            }
            Renaming::Exchange => Ok(Local::Remote),
        };
        let order = if renaming == Renaming::Replace { Order::Removal } else { Order::Barrier };
        self.change(order, [self.origin(from), there.origin(to)], locally, request).await.map(drop)
    }

    /// Applies the fields of `changes` that are set.
    pub async fn set_attributes(&self, path: impl AsRef<[u8]>, changes: SetAttributesRequest) -> Result<()> {
        match self.is_leasing {
            true => self.set_attributes_leased(self.origin(path), changes).await,
            false => self.send(SetAttributesRequest { path: self.path(path), ..changes }).await.map(drop),
        }
    }

    /// Returns once all changes to names and attributes so far would survive a power cut.
    pub async fn sync_names(&self) -> Result<()> {
        if !self.policy.uses_nvram() {
            self.flush_names().await?;
        }
        self.finish_sync().await
    }

    pub(crate) fn path(&self, path: impl AsRef<[u8]>) -> Option<Path> {
        Some(self.origin(path))
    }

    pub(crate) fn origin(&self, path: impl AsRef<[u8]>) -> Path {
        Path { start: self.start.0, names: Bytes::copy_from_slice(path.as_ref()) }
    }

    /// Only a symbolic link has a `target`.
    pub async fn make(
        &self,
        path: impl AsRef<[u8]>,
        kind: Kind,
        ownership: Ownership,
        target: &[u8],
    ) -> Result<FileId> {
        let request = |[path]: [Path; 1]| {
            let (path, ownership, target) = (Some(path), Some(ownership), Bytes::copy_from_slice(target));
            MakeRequest { call: None, path, kind: kind.into(), ownership, target, file: 0 }
        };
        let locally = |cache: &mut Cache, places: &[Place], room| cache.make(&places[0], kind, ownership, target, room);
        Ok(FileId(self.change(Order::Any, [self.origin(path)], locally, request).await?.made))
    }

    async fn remove(&self, path: Path, directory: bool) -> Result<()> {
        let request = |[path]: [Path; 1]| RemoveRequest { call: None, path: Some(path), directory };
        self.change(Order::Removal, [path], |cache, places, room| cache.remove(&places[0], directory, room), request)
            .await
            .map(drop)
    }

    async fn change<const N: usize, R: Unary<Reply = Changed>>(
        &self,
        order: Order,
        paths: [Path; N],
        locally: impl Fn(&mut Cache, &[Place], u64) -> Result<Local>,
        request: impl Fn([Path; N]) -> R,
    ) -> Result<Changed> {
        if self.is_leasing {
            return self.change_names(order, paths, locally, request).await;
        }
        self.keep_order(order, &paths).await?;
        self.send(request(paths)).await
    }

    /// Before the server is asked for a change to these paths.
    pub(crate) async fn keep_order(&self, order: Order, paths: &[Path]) -> Result<()> {
        match order {
            Order::Any => Ok(()),
            Order::Barrier => self.flush_closed(None).await,
            Order::Removal => self.flush_closed(paths.last()).await,
        }
    }

    async fn send(&self, request: impl Unary<Reply = Changed>) -> Result<Changed> {
        let reply = self.link.call(request, Manner::Waited).await?;
        self.discard(FileId(reply.destroyed));
        Ok(reply)
    }
}
