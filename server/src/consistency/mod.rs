//! Sprite's consistency protocol: every open and close comes here, and the server calls clients back.
//!
//! Invariants:
//! - At most one client holds dirty data of a file, and the inode names it as the last writer.
//! - While a file is open on two clients and one of them writes, none caches it.
//! - Between two grants of caching to different clients, any write came with a new version.

mod sharing;

use futures::future::join_all;
pub use sharing::Sharing;
use sharing::Turn;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{Changed, CloseRequest, Demand, Kind, OpenReply, OpenRequest, StatReply, StatRequest};

use crate::namespace::{self, Blueprint, Destroyed, Namespace, fault};
use crate::server::{Caller, Durability, Server};
use crate::store::schema::Inode;

/// Linux's default ceiling on one process's open files.
const MAX_HANDLES: usize = 1 << 20;
/// How often a request starts over because the file it found was replaced while it waited for a callback.
pub const MAX_RESTARTS: usize = 16;

impl Server {
    pub(crate) async fn open(&self, caller: Caller, request: OpenRequest) -> Result<OpenReply> {
        if self.sharing.lock().handle_count(caller.client) >= MAX_HANDLES {
            return Err(Error::unavailable(format!("a client can have {MAX_HANDLES} files open; close some")));
        }
        let mut pinned = None;
        let found = self.change(caller, Durability::Promised, 0, |namespace| {
            let file = self.find_or_create(namespace, &request)?;
            pinned = Some((file, self.sharing.lock().pin(file)));
            Ok(())
        });
        let found = found.await;
        let Some((file, turn)) = pinned else { return found.map(|()| OpenReply::default()) };
        let reply = match found {
            Ok(()) => self.grant(caller, file, &turn, &request).await,
            Err(error) => Err(error),
        };
        self.unpin(file).await?;
        reply
    }

    fn find_or_create(&self, namespace: &mut Namespace, request: &OpenRequest) -> Result<FileId> {
        let path = request.path.clone().unwrap_or_default();
        let place = namespace::locate(namespace.transaction, &path, !request.exclusive)?;
        let inode = match request.create {
            Some(ownership) if place.entry.is_none() || request.exclusive => {
                let blueprint = Blueprint { file: self.new_file(), kind: Kind::File, ownership, target: [][..].into() };
                namespace.make(&place, blueprint)?
            }
            _ => place.inode(namespace.transaction)?,
        };
        match inode.kind() {
            Kind::File => Ok(inode.id()),
            Kind::Directory => Err(fault(ErrorKind::IsDirectory, &path.names)),
            Kind::Symlink => Err(fault(ErrorKind::Loop, &path.names)),
        }
    }

    async fn grant(&self, caller: Caller, file: FileId, turn: &Turn, request: &OpenRequest) -> Result<OpenReply> {
        let _turn = turn.lock().await;
        let last_writer = self.view(|view| view.inode(file))?.last_writer();
        let plan = self.sharing.lock().plan_open(file, caller.client, request.write, last_writer);
        let answers = join_all(plan.callbacks.iter().map(|(client, demand)| self.call_back(*client, file, *demand)));
        for (answer, (client, demand)) in answers.await.into_iter().zip(&plan.callbacks) {
            answer?;
            if *demand == Demand::StopCaching {
                self.sharing.lock().stopped_caching(file, *client);
            }
        }

        let writing = request.write || self.sharing.lock().is_writing(file, caller.client);
        let reply = self.change(caller, Durability::Recoverable, 0, |namespace| {
            let mut inode = namespace.transaction.inode(file)?;
            let valid_version = inode.attributes.version;
            if request.write {
                inode.attributes.version = self.version_after(valid_version);
            }
            if writing && plan.cacheable && !request.writes_through {
                inode.last_writer = caller.client.0;
            } else if inode.last_writer != caller.client.0 {
                inode.last_writer = 0;
            }
            namespace.transaction.mark_essential();
            namespace.transaction.put_inode(&inode);
            let (attributes, stamp) = (Some(inode.attributes), self.sessions.next_stamp());
            // Within the transaction, so that a close cannot find the client idle and strike it as last writer.
            self.sharing.lock().open(file, caller.client, caller.sequence, request.write, plan.cacheable);
            Ok(OpenReply { attributes, valid_version, cacheable: plan.cacheable, stamp })
        });
        let reply = reply.await.and_then(|reply| self.sessions.check_attached(caller.client).map(|()| reply));
        reply.inspect_err(|_| self.sharing.lock().close(file, caller.client, caller.sequence))
    }

    pub(crate) async fn close(&self, caller: Caller, request: CloseRequest) -> Result<Changed> {
        let file = FileId(request.file);
        self.sharing.lock().close(file, caller.client, request.handle);
        self.release(caller, file, request.clean_version).await
    }

    /// Notes that a client is clean, and destroys a file that was waiting for its last close.
    pub(crate) async fn release(&self, caller: Caller, file: FileId, clean_version: u64) -> Result<Changed> {
        let destroyed = self.change(caller, Durability::Recoverable, 0, |namespace| {
            let mut inode = match namespace.transaction.inode(file) {
                Err(error) if error.kind() == ErrorKind::Stale => return Ok(None),
                inode => inode?,
            };
            namespace.transaction.mark_essential();
            if self.note_clean(&mut inode, caller.client, clean_version) {
                namespace.transaction.put_inode(&inode);
            }
            namespace.reap(&inode)
        });
        Ok(self.discard(caller, destroyed.await?).await)
    }

    /// The version shows that the client has not opened the file for writing since it said so.
    pub(crate) fn note_clean(&self, inode: &mut Inode, client: ClientId, clean_version: u64) -> bool {
        let clean = inode.last_writer == client.0
            && clean_version != 0
            && clean_version == inode.attributes.version
            && !self.sharing.lock().is_writing(inode.id(), client);
        if clean {
            inode.last_writer = 0;
        }
        clean
    }

    async fn unpin(&self, file: FileId) -> Result<()> {
        let unused = {
            let mut sharing = self.sharing.lock();
            sharing.unpin(file);
            !sharing.in_use(file)
        };
        if unused {
            // The caller is told as any other client would be, since this reply has no place for it.
            self.release(Caller::SERVER, file, 0).await?;
        }
        Ok(())
    }

    /// Has the last writer drop its dirty data of a destroyed file. The caller itself learns it from the reply.
    pub(crate) async fn discard(&self, caller: Caller, destroyed: Option<Destroyed>) -> Changed {
        let Some(Destroyed { file, last_writer }) = destroyed else { return Changed::default() };
        if last_writer != caller.client {
            // If this fails, the writer finds out when it tries to write back.
            let _ = self.call_back(last_writer, file, Demand::Discard).await;
        }
        Changed { destroyed: file.0, ..Changed::default() }
    }

    /// Brings the file's dirty data to the server, whoever holds it.
    pub(crate) async fn recall(&self, inode: &Inode) -> Result<()> {
        match inode.last_writer() {
            Some(writer) => self.call_back(writer, inode.id(), Demand::WriteBack).await.map(drop),
            None => Ok(()),
        }
    }

    /// The last writer knows the size and the time better than the server does.
    pub(crate) async fn stat(&self, caller: Caller, request: StatRequest) -> Result<StatReply> {
        let path = request.path.unwrap_or_default();
        let mut asked = None;
        for _ in 0..MAX_RESTARTS {
            let mut inode = self.view(|view| namespace::find(view, &path, !request.no_follow))?;
            let writer = inode.last_writer().filter(|writer| *writer != caller.client && asked != Some(inode.id()));
            if let Some(writer) = writer {
                asked = Some(inode.id());
                // With no report, the writer may have written back just now, so look again.
                let Some(report) = self.call_back(writer, inode.id(), Demand::Report).await? else { continue };
                inode.attributes.size = report.size;
                inode.attributes.modified = report.modified;
                inode.attributes.changed = inode.attributes.changed.max(report.modified);
            }
            return Ok(StatReply { attributes: Some(inode.attributes), target: inode.target });
        }
        Err(keeps_changing())
    }
}

pub fn keeps_changing() -> Error {
    Error::unavailable("the file keeps being replaced; try again")
}
