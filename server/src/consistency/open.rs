//! An open: find the file, take its turn, call back whoever is in the way, and grant.

use futures::future::join_all;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Changed, Demand, Kind, OpenReply, OpenRequest, Path};

use super::sharing::Turn;
use crate::caller::Caller;
use crate::namespace::{Blueprint, Namespace, fault};
use crate::server::Server;
use crate::store::schema::{Inode, Tag};

/// Linux's default ceiling on one process's open files.
pub const MAX_HANDLES: usize = 1 << 20;

impl Server {
    pub(crate) async fn open(&self, caller: &Caller, request: OpenRequest) -> Result<OpenReply> {
        if self.sharing.lock().handle_count(caller.client) >= self.config.max_open_files {
            let most = self.config.max_open_files;
            return Err(Error::unavailable(format!("a client can have {most} files open; close some")));
        }
        let mut pinned = None;
        let found = self.change(caller, 0, |namespace| {
            let (file, created) = self.find_or_create(namespace, caller, &request)?;
            pinned = Some((file, self.sharing.lock().pin(file)));
            Ok(created)
        });
        let Some((file, turn)) = pinned else { return found.map(|_| OpenReply::default()) };
        let reply = match found {
            Ok(created) => self.grant(caller, file, &turn, &request).await.map(|reply| OpenReply { created, ..reply }),
            Err(error) => Err(error),
        };
        self.sharing.lock().unpin(file);
        if reply.is_err() {
            // The pin may have been all that kept a removed file.
            let server = Caller::server();
            self.discard(&server, self.release(&server, file, 0)?).await?;
        }
        reply
    }

    /// Also says whether this call created the file.
    fn find_or_create(
        &self,
        namespace: &mut Namespace,
        caller: &Caller,
        request: &OpenRequest,
    ) -> Result<(FileId, bool)> {
        let path = request.path.clone().unwrap_or_default();
        if request.create.is_some()
            && let Some(Changed { made, .. }) = caller.earlier_outcome(namespace.transaction)?
        {
            let inode = namespace.transaction.get::<Inode>(&Tag::Inode.key(made))?;
            return inode.map(|inode| (inode.id(), true)).ok_or_else(|| fault(ErrorKind::NotFound, &path.names));
        }
        if request.unchanged_since.is_some() && path.names.is_empty() {
            let inode = caller.scope.inode_to_write_back(namespace.transaction, FileId(path.start))?;
            return regular_file(&inode, &path).map(|file| (file, false));
        }
        let place = namespace.locate(&path, !request.exclusive)?;
        if let Some(ownership) = request.create.filter(|_| place.entry.is_none() || request.exclusive) {
            let file = self.new_file();
            namespace.make(&place, Blueprint { file, kind: Kind::File, ownership, target: [][..].into() })?;
            caller.record(namespace.transaction, Changed { made: file.0, ..Changed::default() })?;
            return Ok((file, true));
        }
        regular_file(&place.inode(namespace.transaction)?, &path).map(|file| (file, false))
    }

    async fn grant(&self, caller: &Caller, file: FileId, turn: &Turn, request: &OpenRequest) -> Result<OpenReply> {
        let busy = |_| Error::unavailable("the file is waiting for a client that does not answer; try again");
        let _turn = tokio::time::timeout(self.patience(), turn.lock()).await.map_err(busy)?;
        let inode = self.view(caller, |view| view.inode(file))?;
        let last_writer = inode.last_writer();
        if last_writer != Some(caller.client)
            && request.unchanged_since.is_some_and(|known| inode.attributes.version > known)
        {
            return Err(Error::new(ErrorKind::Exists, "another client has opened the file for writing since"));
        }
        let plan = self.sharing.lock().plan_open(file, caller.client, request.write, last_writer);
        let call_back =
            |(client, demand): &(_, _)| self.call_back(caller, *client, file, *demand, last_writer == Some(*client));
        for (answer, (client, demand)) in
            join_all(plan.callbacks.iter().map(call_back)).await.into_iter().zip(&plan.callbacks)
        {
            answer?;
            if *demand == Demand::StopCaching {
                self.sharing.lock().stopped_caching(file, *client);
            }
        }

        self.change(caller, 0, |namespace| {
            let mut inode = namespace.transaction.inode(file)?;
            let (valid_version, old_writer) = (inode.attributes.version, inode.last_writer());
            if request.write {
                inode.attributes.version = self.version_after(valid_version);
            }
            let writing = request.write || self.sharing.lock().is_writing(file, caller.client);
            if (writing && plan.cacheable && !request.writes_through) || request.unchanged_since.is_some() {
                inode.last_writer = caller.client.0;
            } else if inode.last_writer != caller.client.0 {
                inode.last_writer = 0;
            }
            // No claim would restore these after a crash: that NVRAM may hold data, or that a lapsed client's is late.
            let now_retained = inode.last_writer().is_some_and(|writer| self.sessions.retains(writer));
            if now_retained || old_writer.is_some_and(|writer| self.sessions.has_lapsed(writer)) {
                namespace.transaction.force();
            }
            namespace.transaction.mark_essential();
            namespace.transaction.put_inode(&inode);
            let (attributes, stamp) = (Some(inode.attributes), self.sessions.next_stamp());
            // Within the transaction, so that a close cannot find the client idle and strike it as last writer.
            self.sharing.lock().open(file, caller.client, caller.call.sequence, request.write, plan.cacheable);
            Ok(OpenReply { attributes, valid_version, cacheable: plan.cacheable, stamp, ..OpenReply::default() })
        })
    }
}

fn regular_file(inode: &Inode, path: &Path) -> Result<FileId> {
    match inode.kind() {
        Kind::File => Ok(inode.id()),
        Kind::Directory => Err(fault(ErrorKind::IsDirectory, &path.names)),
        Kind::Symlink => Err(fault(ErrorKind::Loop, &path.names)),
    }
}
