//! The calls of `files.proto`: checks each request, and hands it to the part of the server that does it.

use async_trait::async_trait;
use spritefs_common::limits::{MAX_EXTENTS, MAX_FILE_SIZE, MAX_TRANSFER};
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::*;

use crate::consistency::{MAX_RESTARTS, keeps_changing};
use crate::namespace::{self, Blueprint};
use crate::server::{Caller, Durability::Promised, Server, blocking};
use crate::store::schema::{self, Inode};

#[async_trait]
impl Transport for Server {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.admit(request)
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        let call = request.call();
        let caller = Caller { client: self.sessions.client_of(call.session)?, sequence: call.sequence };
        let must_sync = matches!(request, Request::Sync(_)) || call.sync;
        let reply = self.dispatch(caller, request).await?;
        if must_sync && self.next_sync().is_some() {
            blocking(|| self.store.sync(self.store.log_end()))?;
        }
        Ok(reply)
    }
}

impl Server {
    async fn dispatch(&self, caller: Caller, request: Request) -> Result<Reply> {
        Ok(match request {
            Request::Answer(answer) => {
                self.sessions.answer(caller.client, answer);
                Reply::Answer(Done {})
            }
            Request::Detach(_) => self.dismiss(caller.client).await.map(|()| Reply::Detach(Done {}))?,
            Request::Open(request) => Reply::Open(self.open(caller, request).await?),
            Request::Close(request) => Reply::Close(self.close(caller, request).await?),
            Request::Read(request) => Reply::Read(self.read(caller, request)?),
            Request::Write(request) => Reply::Write(self.write(caller, request).await?),
            Request::Truncate(request) => Reply::Truncate(self.truncate(caller, request).await?),
            Request::Sync(_) => Reply::Sync(Done {}),
            Request::Stat(request) => Reply::Stat(self.stat(caller, request).await?),
            Request::List(ListRequest { path, after, .. }) => {
                Reply::List(self.view(|view| namespace::list(view, &path.unwrap_or_default(), &after))?)
            }
            Request::Make(request) => Reply::Make(self.make(caller, request).await?),
            Request::Link(request) => Reply::Link(self.link(caller, request).await?),
            Request::Remove(request) => Reply::Remove(self.remove(caller, request).await?),
            Request::Rename(request) => Reply::Rename(self.rename(caller, request).await?),
            Request::SetAttributes(request) => Reply::SetAttributes(self.set_attributes(caller, request).await?),
            Request::Statistics(_) => Reply::Statistics(self.statistics()),
        })
    }

    fn read(&self, caller: Caller, request: ReadRequest) -> Result<ReadReply> {
        let (file, length) = (FileId(request.file), u64::from(request.length));
        check_transfer(length, 1)?;
        let is_open = || self.sharing.lock().has_open(file, caller.client).then_some(()).ok_or_else(|| not_open(file));
        Ok(ReadReply { data: blocking(|| self.store.read(file, request.offset, length, is_open))? })
    }

    async fn write(&self, caller: Caller, request: WriteRequest) -> Result<Changed> {
        let file = FileId(request.file);
        let bytes = request.extents.iter().map(|extent| extent.data.len() as u64).sum();
        check_transfer(bytes, request.extents.len())?;
        let ends = request.extents.iter().filter(|extent| !extent.data.is_empty());
        let end = ends.map(|extent| extent.offset.saturating_add(extent.data.len() as u64)).max().unwrap_or(0);
        check_size(end)?;
        let logged = bytes + request.extents.len() as u64 * schema::Extent::OVERHEAD;
        self.change(caller, Promised, logged, |namespace| {
            let mut inode = namespace.transaction.inode(file)?;
            if inode.last_writer != caller.client.0 && !self.sharing.lock().is_writing(file, caller.client) {
                return Err(not_open(file));
            }
            for extent in &request.extents {
                namespace.transaction.write(file, extent.offset, &extent.data)?;
            }
            inode.attributes.size = inode.attributes.size.max(end);
            mark_modified(&mut inode, request.modified);
            self.note_clean(&mut inode, caller.client, request.clean_version);
            namespace.transaction.put_inode(&inode);
            Ok(Changed::default())
        })
        .await
    }

    async fn truncate(&self, caller: Caller, request: TruncateRequest) -> Result<Changed> {
        let file = FileId(request.file);
        check_size(request.size)?;
        self.change(caller, Promised, 0, |namespace| {
            let mut inode = namespace.transaction.inode(file)?;
            if !self.sharing.lock().is_writing(file, caller.client) {
                return Err(not_open(file));
            }
            namespace.transaction.mark_essential();
            namespace.transaction.trim(file, request.size)?;
            inode.attributes.size = request.size;
            mark_modified(&mut inode, request.modified);
            namespace.transaction.put_inode(&inode);
            Ok(Changed::default())
        })
        .await
    }

    async fn make(&self, caller: Caller, request: MakeRequest) -> Result<Changed> {
        let kind =
            Kind::try_from(request.kind).map_err(|_| Error::invalid(format!("no file is of kind {}", request.kind)))?;
        self.change(caller, Promised, 0, |namespace| {
            let place = namespace::locate(namespace.transaction, &request.path.unwrap_or_default(), false)?;
            let ownership = request.ownership.unwrap_or_default();
            let made =
                namespace.make(&place, Blueprint { file: self.new_file(), kind, ownership, target: request.target })?;
            Ok(Changed { made: made.id().0, ..Changed::default() })
        })
        .await
    }

    async fn link(&self, caller: Caller, request: LinkRequest) -> Result<Changed> {
        let (existing, new) = (request.existing.unwrap_or_default(), request.new.unwrap_or_default());
        self.change(caller, Promised, 0, |namespace| namespace.link(&existing, &new)).await?;
        Ok(Changed::default())
    }

    async fn remove(&self, caller: Caller, request: RemoveRequest) -> Result<Changed> {
        let path = request.path.unwrap_or_default();
        let destroyed =
            self.change(caller, Promised, 0, |namespace| namespace.remove(&path, request.directory)).await?;
        Ok(self.discard(caller, destroyed).await)
    }

    /// A file replaces another only once its contents are here, so that its writer's death leaves no empty file.
    async fn rename(&self, caller: Caller, request: RenameRequest) -> Result<Changed> {
        let (from, to) = (request.from.unwrap_or_default(), request.to.unwrap_or_default());
        let renamed = self.after_recall(caller, |namespace, recalled| {
            let from = namespace::locate(namespace.transaction, &from, false)?;
            let to = namespace::locate(namespace.transaction, &to, false)?;
            let moved = from.inode(namespace.transaction)?;
            let replaces = to.entry.is_some_and(|old| old.kind() != Kind::Directory && old.file != moved.id().0);
            if replaces && !recalled(&moved) { Ok(Err(moved)) } else { namespace.rename(&from, &to).map(Ok) }
        });
        Ok(self.discard(caller, renamed.await?).await)
    }

    /// A write-back that came later would undo the new time.
    async fn set_attributes(&self, caller: Caller, request: SetAttributesRequest) -> Result<Changed> {
        let path = request.path.clone().unwrap_or_default();
        self.after_recall(caller, |namespace, recalled| {
            let inode = namespace::find(namespace.transaction, &path, !request.no_follow)?;
            if request.modified.is_some() && !recalled(&inode) {
                return Ok(Err(inode));
            }
            namespace.set_attributes(inode, &request);
            Ok(Ok(Changed::default()))
        })
        .await
    }

    /// Runs `attempt` until it stops naming a file whose dirty data it needs first.
    async fn after_recall<T>(
        &self,
        caller: Caller,
        attempt: impl Fn(&mut namespace::Namespace, &dyn Fn(&Inode) -> bool) -> Result<Result<T, Inode>>,
    ) -> Result<T> {
        let mut last = None;
        for _ in 0..MAX_RESTARTS {
            let recalled =
                |inode: &Inode| inode.last_writer().is_none() || last == Some((inode.id(), inode.last_writer));
            match self.change(caller, Promised, 0, |namespace| attempt(namespace, &recalled)).await? {
                Ok(done) => return Ok(done),
                Err(dirty) => {
                    self.recall(&dirty).await?;
                    last = Some((dirty.id(), dirty.last_writer));
                }
            }
        }
        Err(keeps_changing())
    }

    fn statistics(&self) -> StatisticsReply {
        let counts = blocking(|| self.store.disk_counts());
        StatisticsReply {
            full_segments: counts.full_segments,
            partial_segments: counts.partial_segments,
            segment_bytes: counts.segment_bytes,
            nvram_syncs: counts.nvram_syncs,
            nvram_size: self.config.store.nvram,
        }
    }
}

fn mark_modified(inode: &mut Inode, modified: i64) {
    inode.attributes.modified = modified;
    inode.attributes.changed = inode.attributes.changed.max(modified);
}

fn not_open(file: FileId) -> Error {
    Error::invalid(format!("this client does not have file {file} open for that"))
}

fn check_transfer(bytes: u64, extents: usize) -> Result<()> {
    if bytes > MAX_TRANSFER || extents > MAX_EXTENTS {
        return Err(Error::invalid(format!("one call moves at most {MAX_TRANSFER} bytes in {MAX_EXTENTS} extents")));
    }
    Ok(())
}

fn check_size(size: u64) -> Result<()> {
    if size > MAX_FILE_SIZE {
        return Err(Error::invalid(format!("a file holds at most {MAX_FILE_SIZE} bytes")));
    }
    Ok(())
}
