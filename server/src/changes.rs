//! The calls that change contents, names and attributes. Each is one transaction, applied exactly once.

use spritefs_common::limits::{MAX_EXTENTS, MAX_FILE_SIZE, MAX_TRANSFER};
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::*;

use crate::caller::Caller;
use crate::consistency::{MAX_RESTARTS, keeps_changing, outcome};
use crate::namespace::{Blueprint, Destroyed, Namespace};
use crate::server::Server;
use crate::store::schema::{self, Inode, Tag};

/// What came of a try at a change.
enum Attempt {
    Done(Changed),
    Destroyed(Option<Destroyed>),
    /// Nothing was changed: this file's dirty data is needed first.
    Needs(Inode),
}

const DONE: Attempt = Attempt::Destroyed(None);

impl Server {
    pub(crate) async fn write(&self, caller: &Caller, request: WriteRequest) -> Result<Changed> {
        let bytes = request.extents.iter().map(|extent| extent.data.len() as u64).sum();
        check_transfer(bytes, request.extents.len())?;
        let extents = || request.extents.iter().filter(|extent| !extent.data.is_empty());
        let end = extents().map(|extent| extent.offset.saturating_add(extent.data.len() as u64)).max().unwrap_or(0);
        let logged = bytes + request.extents.len() as u64 * schema::Extent::OVERHEAD;
        let _room = self.await_room(logged).await?;
        let changed = self.once(caller, logged, |namespace, _| {
            let mut inode = self.writable(namespace, caller, FileId(request.file), request.version)?;
            let (modified, offset) = (Time(request.modified), if request.append { inode.attributes.size } else { 0 });
            check_size(end.saturating_add(offset))?;
            namespace.transaction.spend(self.credit(caller.client, request.reserved));
            extents()
                .try_for_each(|extent| namespace.write(&mut inode, offset + extent.offset, &extent.data, modified))?;
            inode.attributes.note_write(inode.attributes.size, modified);
            // By the time of a redo, the client may have opened the file again without the server knowing.
            let clean_version = if caller.call.redo { 0 } else { request.clean_version };
            self.note_clean(&mut self.leases.lock(), &mut inode, caller.client, clean_version);
            namespace.transaction.put_inode(&inode);
            Ok(Attempt::Done(Changed { offset, ..Changed::default() }))
        });
        changed.await.inspect(|_| self.spend(caller, request.reserved))
    }

    pub(crate) async fn truncate(&self, caller: &Caller, request: TruncateRequest) -> Result<Changed> {
        check_size(request.size)?;
        let truncate = |namespace: &mut Namespace, _: &dyn Fn(&Inode) -> bool| {
            let mut inode = self.writable(namespace, caller, FileId(request.file), request.version)?;
            let Some(hole) = request.hole else {
                let size = if request.only_grows { request.size.max(inode.attributes.size) } else { request.size };
                return namespace.truncate(inode, size, Time(request.modified)).map(|()| DONE);
            };
            let offset = namespace.make_hole(&mut inode, hole.range(), Time(request.modified))?;
            Ok(Attempt::Done(Changed { offset, holes: inode.attributes.holes, ..Changed::default() }))
        };
        self.once(caller, 0, truncate).await
    }

    /// The inode, if the caller may write it.
    fn writable(&self, namespace: &Namespace, caller: &Caller, file: FileId, version: u64) -> Result<Inode> {
        let mut inode = namespace.transaction.inode(file)?;
        if caller.call.redo && inode.kind() == Kind::File {
            caller.visit.inode_to_write_back(namespace.transaction, file)?;
            inode.attributes.version = inode.attributes.version.max(self.earlier_version(version));
        } else if inode.last_writer != caller.client.0 && !self.sharing.lock().is_writing(file, caller.client) {
            return Err(Error::lapsed());
        }
        Ok(inode)
    }

    pub(crate) async fn make(&self, caller: &Caller, request: MakeRequest) -> Result<Changed> {
        let kind =
            Kind::try_from(request.kind).map_err(|_| Error::invalid(format!("no file is of kind {}", request.kind)))?;
        let (path, ownership) = (request.path.unwrap_or_default(), request.ownership.unwrap_or_default());
        let make = |namespace: &mut Namespace, _: &dyn Fn(&Inode) -> bool| {
            let file = if caller.call.redo { FileId(request.file) } else { self.new_file() };
            let is_vacant = || namespace.transaction.get::<Inode>(&Tag::Inode.key(file.0)).map(|old| old.is_none());
            if caller.call.redo && !(file > FileId::ROOT && self.is_from_earlier_run(file.0) && is_vacant()?) {
                return Err(Error::invalid(format!("file {file} cannot be made again")));
            }
            // An open creates through a dangling symbolic link, and so does its redo.
            let place = namespace.locate(&path, caller.call.redo && kind == Kind::File)?;
            namespace.make(&place, Blueprint { file, kind, ownership, target: request.target.clone() })?;
            Ok(Attempt::Done(Changed { made: file.0, ..Changed::default() }))
        };
        self.once(caller, 0, make).await
    }

    pub(crate) async fn link(&self, caller: &Caller, request: LinkRequest) -> Result<Changed> {
        let (existing, new) = (request.existing.unwrap_or_default(), request.new.unwrap_or_default());
        self.once(caller, 0, |namespace, _| namespace.link(&existing, &new, request.is_first).map(|()| DONE)).await
    }

    pub(crate) async fn remove(&self, caller: &Caller, request: RemoveRequest) -> Result<Changed> {
        let path = request.path.unwrap_or_default();
        self.once(caller, 0, |namespace, _| namespace.remove(&path, request.directory).map(Attempt::Destroyed)).await
    }

    /// A file replaces another only once its contents are here, so that its writer's death leaves no empty file.
    pub(crate) async fn rename(&self, caller: &Caller, request: RenameRequest) -> Result<Changed> {
        let (from, to) = (request.from.unwrap_or_default(), request.to.unwrap_or_default());
        let rename = |namespace: &mut Namespace, is_recalled: &dyn Fn(&Inode) -> bool| {
            let from = namespace.locate(&from, false)?;
            let to = namespace.locate(&to, false)?;
            let moved = namespace.transaction.inode(from.node()?.id())?;
            if request.exchange {
                let both = [moved, namespace.transaction.inode(to.node()?.id())?];
                both.iter().try_for_each(|inode| check_whole(inode, &request.doubted))?;
                return match both.into_iter().find(|inode| !is_recalled(inode)) {
                    Some(dirty) => Ok(Attempt::Needs(dirty)),
                    None => namespace.exchange(&from, &to).map(|()| DONE),
                };
            } else if request.no_replace {
                to.vacancy()?;
            }
            let replaces = to.entry.is_some_and(|old| old.kind() != Kind::Directory && old.file != moved.id().0);
            if replaces {
                check_whole(&moved, &request.doubted)?;
                if !is_recalled(&moved) {
                    return Ok(Attempt::Needs(moved));
                }
            }
            namespace.rename(&from, &to).map(Attempt::Destroyed)
        };
        self.once(caller, 0, rename).await
    }

    /// A write-back that came later would undo the new time.
    pub(crate) async fn set_attributes(&self, caller: &Caller, request: SetAttributesRequest) -> Result<Changed> {
        let path = request.path.clone().unwrap_or_default();
        let set = |namespace: &mut Namespace, is_recalled: &dyn Fn(&Inode) -> bool| {
            let inode = namespace.find(&path, !request.no_follow)?;
            if request.modified.is_some() && !is_recalled(&inode) {
                return Ok(Attempt::Needs(inode));
            }
            namespace.set_attributes(inode, &request).map(|()| DONE)
        };
        self.once(caller, 0, set).await
    }

    /// Runs `attempt`, unless the call has been applied before, until it stops naming a file to recall.
    async fn once(
        &self,
        caller: &Caller,
        bytes: u64,
        attempt: impl Fn(&mut Namespace, &dyn Fn(&Inode) -> bool) -> Result<Attempt>,
    ) -> Result<Changed> {
        let mut recalled = Vec::new();
        for _ in 0..MAX_RESTARTS {
            // A redo follows the redo of the writes that were recalled for it.
            let is_recalled = |inode: &Inode| {
                caller.call.redo || inode.last_writer().is_none() || recalled.contains(&(inode.id(), inode.last_writer))
            };
            let tried = self.change(caller, bytes, |namespace| {
                if let Some(earlier) = caller.earlier_outcome(namespace.transaction)? {
                    return Ok(Attempt::Done(earlier));
                }
                let tried = attempt(namespace, &is_recalled)?;
                match &tried {
                    Attempt::Done(changed) => caller.record(namespace.transaction, *changed)?,
                    Attempt::Destroyed(destroyed) => caller.record(namespace.transaction, outcome(*destroyed))?,
                    Attempt::Needs(_) => {}
                }
                if caller.call.redo {
                    namespace.transaction.mark_essential();
                }
                Ok(tried)
            });
            match tried? {
                Attempt::Done(changed) => return Ok(changed),
                Attempt::Destroyed(destroyed) => {
                    return self.discard(caller, destroyed).await.map(|()| outcome(destroyed));
                }
                Attempt::Needs(dirty) => {
                    self.recall(caller, &dirty).await?;
                    recalled.retain(|(file, _)| *file != dirty.id());
                    recalled.push((dirty.id(), dirty.last_writer));
                }
            }
        }
        Err(keeps_changing())
    }
}

pub fn check_transfer(bytes: u64, extents: usize) -> Result<()> {
    if bytes > MAX_TRANSFER || extents > MAX_EXTENTS {
        return Err(Error::invalid(format!("one call moves at most {MAX_TRANSFER} bytes in {MAX_EXTENTS} extents")));
    }
    Ok(())
}

pub fn check_size(size: u64) -> Result<()> {
    if size > MAX_FILE_SIZE {
        return Err(Error::invalid(format!("a file holds at most {MAX_FILE_SIZE} bytes")));
    }
    Ok(())
}

fn check_whole(inode: &Inode, doubted: &[u64]) -> Result<()> {
    let refusal = "the file may have lost its newest contents in a takeover, so it replaces no other; write it anew";
    if doubted.contains(&inode.id().0) { Err(Error::new(ErrorKind::Conflict, refusal)) } else { Ok(()) }
}
