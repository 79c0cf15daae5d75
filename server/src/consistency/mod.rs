//! Sprite's consistency protocol: every open and close comes here, and the server calls clients back.
//!
//! Invariants:
//! - At most one client holds dirty data of a file, and the inode names it as the last writer.
//! - While a file is open on two clients and one of them writes, none caches it.
//! - Between two grants of caching to different clients, any write came with a new version.

mod open;
mod prefetch;
mod sharing;

pub use open::MAX_HANDLES;
pub use sharing::Sharing;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::{Callback, Changed, CloseRequest, Demand, StatReply, StatRequest};

use crate::caller::Caller;
use crate::leases::Leases;
use crate::namespace::{self, Destroyed};
use crate::server::Server;
use crate::store::Transaction;
use crate::store::schema::{Inode, Tag};

/// How often a request starts over because the file it found was replaced while it waited for a callback.
pub const MAX_RESTARTS: usize = 16;

impl Server {
    pub(crate) async fn close(&self, caller: &Caller, request: CloseRequest) -> Result<Changed> {
        let file = FileId(request.file);
        self.sharing.lock().close(file, caller.client, request.handle);
        let destroyed = self.release(caller, file, request.clean_version)?;
        self.discard(caller, destroyed).await?;
        Ok(outcome(destroyed))
    }

    /// Notes that a client is clean, and destroys a file that was waiting for its last close.
    pub(crate) fn release(&self, caller: &Caller, file: FileId, clean_version: u64) -> Result<Option<Destroyed>> {
        self.change(caller, 0, |namespace| {
            let Some(mut inode) = namespace.transaction.get::<Inode>(&Tag::Inode.key(file.0))? else { return Ok(None) };
            namespace.transaction.mark_essential();
            if self.note_clean(&mut self.leases.lock(), &mut inode, caller.client, clean_version) {
                namespace.transaction.put_inode(&inode);
            }
            namespace.reap(&inode)
        })
    }

    /// The version shows that the client has not opened the file for writing since it said so.
    pub(crate) fn note_clean(
        &self,
        leases: &mut Leases,
        inode: &mut Inode,
        client: ClientId,
        clean_version: u64,
    ) -> bool {
        let clean = inode.last_writer == client.0
            && clean_version != 0
            && clean_version == inode.attributes.version
            && !self.sharing.lock().is_writing(inode.id(), client);
        if clean {
            inode.last_writer = 0;
            leases.debts.forget(inode.id());
        }
        clean
    }

    pub(crate) fn set_last_writer(
        &self,
        leases: &mut Leases,
        transaction: &mut Transaction,
        inode: &mut Inode,
        writer: Option<ClientId>,
    ) {
        // No claim would restore these after a crash: that NVRAM may hold data, or that a lapsed client's is late.
        if writer.is_some_and(|writer| self.sessions.retains(writer))
            || inode.last_writer().is_some_and(|old| self.sessions.has_lapsed(old))
        {
            transaction.force();
        }
        if writer != inode.last_writer() {
            leases.debts.forget(inode.id());
        }
        inode.last_writer = writer.unwrap_or_default().0;
        transaction.put_inode(inode);
    }

    /// Has the last writer drop its dirty data of a destroyed file. The caller itself learns it from the reply.
    pub(crate) async fn discard(&self, caller: &Caller, destroyed: Option<Destroyed>) -> Result<()> {
        let held_by_another = |destroyed: &Destroyed| ![caller.client, ClientId(0)].contains(&destroyed.last_writer);
        if let Some(Destroyed { file, last_writer }) = destroyed.filter(held_by_another) {
            // A crash must not bring back a file whose data has been thrown away.
            self.sync_all()?;
            // If this fails, the writer finds out when it tries to write back.
            let _ = self.call_back(caller, last_writer, Callback::of(file, Demand::Discard), false).await;
        }
        Ok(())
    }

    /// Brings the file's dirty data to the server, whoever holds it.
    pub(crate) async fn recall(&self, caller: &Caller, inode: &Inode) -> Result<()> {
        match inode.last_writer() {
            Some(writer) => {
                self.call_back(caller, writer, Callback::of(inode.id(), Demand::WriteBack), true).await.map(drop)
            }
            None => Ok(()),
        }
    }

    /// The last writer knows the size and the time better than the server does.
    pub(crate) async fn stat(&self, caller: &Caller, request: StatRequest) -> Result<StatReply> {
        let path = request.path.unwrap_or_default();
        let mut asked = None;
        for _ in 0..MAX_RESTARTS {
            let (mut inode, is_told, location) = self.view(caller, |view| {
                let mut inode = match namespace::find(view, &caller.visit, &path, !request.no_follow) {
                    Err(error) if error.kind() == ErrorKind::Stale && request.even_removed && path.names.is_empty() => {
                        let removed = namespace::removed::last_state(view, FileId(path.start))?;
                        removed.filter(|inode| caller.visit.contains(view, inode) == Ok(true)).ok_or(error)?
                    }
                    found => found?,
                };
                let location = if request.locate && caller.visit.contains(view, &inode)? {
                    namespace::name_of(view, &inode)?
                } else {
                    None
                };
                let is_told = self.leases.lock().debts.correct(&mut inode.attributes);
                Ok((inode, is_told, location))
            })?;
            let caller_writes = inode.last_writer() == Some(caller.client);
            let must_ask =
                !caller_writes && !is_told && !request.locate && asked != Some((inode.id(), inode.last_writer));
            if let Some(writer) = inode.last_writer().filter(|_| must_ask) {
                asked = Some((inode.id(), inode.last_writer));
                // With no report, the writer may have written back just now, so look again.
                let answer = self.call_back(caller, writer, Callback::of(inode.id(), Demand::Report), true).await?;
                let Some(report) = answer.and_then(|answer| answer.report) else { continue };
                inode.attributes.note_write(report.size, Time(report.modified));
            }
            let (parent, Inode { attributes, target, extended, .. }) = (caller.visit.parent_of(&inode), inode);
            return Ok(StatReply { attributes: Some(attributes), target, caller_writes, location, extended, parent });
        }
        Err(keeps_changing())
    }
}

pub fn outcome(destroyed: Option<Destroyed>) -> Changed {
    Changed { destroyed: destroyed.map_or(0, |destroyed| destroyed.file.0), ..Changed::default() }
}

pub fn keeps_changing() -> Error {
    Error::unavailable("the file keeps being replaced; try again")
}
