//! An open: find the file, take its turn, call back whoever is in the way, and grant.

use futures::future::join_all;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::walk::{Node, fault};
use spritefs_proto::{Callback, Changed, Demand, Kind, Level, OpenReply, OpenRequest};

use super::sharing::Turn;
use crate::caller::Caller;
use crate::namespace::{Blueprint, Namespace};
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
            caller.visit.trail().found = Some(file);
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
        if let Some(ownership) = request.create.filter(|_| request.nameless) {
            let file = self.new_file();
            namespace.make_nameless(&path, Blueprint { file, kind: Kind::File, ownership, target: [][..].into() })?;
            caller.record(namespace.transaction, Changed { made: file.0, ..Changed::default() })?;
            return Ok((file, true));
        }
        // A lease stands for a handle, which keeps working wherever its file goes.
        let is_leased = || self.leases.lock().table.get(FileId(path.start), caller.client).level > Level::None;
        if path.names.is_empty() && (request.unchanged_since.is_some() || is_leased()) {
            let inode = match is_leased() {
                true => namespace.transaction.inode(FileId(path.start))?,
                false => caller.visit.inode_to_write_back(namespace.transaction, FileId(path.start))?,
            };
            return Node { file: inode.id().0, kind: inode.attributes.kind }
                .regular_file(b"")
                .map(|file| (file, false));
        }
        let place = namespace.locate(&path, !request.exclusive)?;
        if let Some(ownership) = request.create.filter(|_| place.entry.is_none() || request.exclusive) {
            let file = self.new_file();
            namespace.make(&place, Blueprint { file, kind: Kind::File, ownership, target: [][..].into() })?;
            caller.record(namespace.transaction, Changed { made: file.0, ..Changed::default() })?;
            return Ok((file, true));
        }
        place.node()?.regular_file(&path.names).map(|file| (file, false))
    }

    async fn grant(&self, caller: &Caller, file: FileId, turn: &Turn, request: &OpenRequest) -> Result<OpenReply> {
        let busy = |_| Error::unavailable("the file is waiting for a client that does not answer; try again");
        let _turn = tokio::time::timeout(self.patience(), turn.lock()).await.map_err(busy)?;
        if caller.terms.as_ref().is_some_and(|terms| !terms.wants_handle)
            && request.unchanged_since.is_none()
            && let Some(reply) = self.open_under_lease(caller, file, request.write).await?
        {
            return Ok(reply);
        }
        let inode = self.view(caller, |view| view.inode(file))?;
        let last_writer = inode.last_writer();
        if last_writer != Some(caller.client)
            && request.unchanged_since.is_some_and(|known| inode.attributes.version > known)
        {
            return Err(Error::new(ErrorKind::Exists, "another client has opened the file for writing since"));
        }
        self.check_leases_for_handle(caller, file, request.write)?;
        if request.write && request.unchanged_since.is_none() && !request.reopens {
            self.leases.lock().check_not_running(file, caller.client)?;
        }
        let plan = self.sharing.lock().plan_open(file, caller.client, request.write, last_writer);
        let call_back = |(client, demand): &(_, _)| {
            self.call_back(caller, *client, Callback::of(file, *demand), last_writer == Some(*client))
        };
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
            self.check_leases_for_handle(caller, file, request.write)?;
            let (valid_version, leases) = (inode.attributes.version, &mut *self.leases.lock());
            caller.dealings().grants.unchanged = caller.unchanged(leases, namespace.transaction, &inode)?;
            if request.write {
                self.raise_version(leases, namespace.transaction, &mut inode);
            }
            let writing = request.write || self.sharing.lock().is_writing(file, caller.client);
            let may_be_dirty = (writing && plan.cacheable && !request.writes_through)
                || request.unchanged_since.is_some()
                || inode.last_writer() == Some(caller.client);
            namespace.transaction.mark_essential();
            self.set_last_writer(leases, namespace.transaction, &mut inode, may_be_dirty.then_some(caller.client));
            let (attributes, stamp) = (Some(inode.attributes), self.sessions.next_stamp());
            // Within the transaction, so that a close cannot find the client idle and strike it as last writer.
            let caching = plan.cacheable || request.wants_callback;
            self.sharing.lock().open(file, caller.client, caller.call.sequence, request.write, caching);
            Ok(OpenReply { attributes, valid_version, cacheable: plan.cacheable, stamp, ..OpenReply::default() })
        })
    }
}
