//! Clients telling the server what they hold, after a broken connection or a restart.
//!
//! Claims within a client's reach are believed. They come only from clients whose leases ran unbroken, so they were
//! compatible before the restart, and nothing has been granted since.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{Claim, Kind, Level, ReclaimRequest};

use crate::caller::Caller;
use crate::consistency::MAX_HANDLES;
use crate::leases::MAX_LEASES;
use crate::namespace::Namespace;
use crate::server::Server;
use crate::store::schema::{Inode, Tag, split_key};
use crate::waiting::blocking;

impl Server {
    pub(crate) fn reclaim(&self, caller: &Caller, request: ReclaimRequest) -> Result<()> {
        let handles =
            request.claims.iter().flat_map(|claim| handles(claim).map(|(handle, _)| (FileId(claim.file), handle)));
        let is_awaited = {
            let mut roll = self.sessions.roll.lock();
            let session = roll.current(caller)?;
            if session.claimed.len() > MAX_HANDLES || session.claimed_leases.len() > 2 * MAX_LEASES {
                return Err(Error::invalid(format!(
                    "a client can claim {MAX_HANDLES} handles and {MAX_LEASES} leases"
                )));
            }
            session.claimed.extend(handles);
            session.claimed_leases.extend(request.leases.iter().map(|claim| FileId(claim.file)));
            roll.awaited.contains(&caller.client)
        };
        if is_awaited {
            let leased = request.leases.iter().filter(|claim| claim.level() > Level::None).map(|claim| claim.file);
            self.check_reach(caller, request.claims.iter().map(|claim| claim.file).chain(leased))?;
            self.change(caller, 0, |namespace| {
                request.claims.iter().try_for_each(|claim| self.restore(namespace, caller.client, claim))
            })?;
        }
        if !request.leases.is_empty() {
            self.view(caller, |view| {
                self.sessions.check_current(caller)?;
                request.leases.iter().try_for_each(|claim| self.restore_lease(view, caller.client, claim, is_awaited))
            })?;
        }
        if !request.last {
            return Ok(());
        }
        blocking(|| {
            let _changing = self.sessions.changing.lock();
            let claimed = std::mem::take(&mut self.sessions.roll.lock().current(caller)?.claimed);
            self.close_unclaimed(caller.client, &claimed)?;
            let claimed = std::mem::take(&mut self.sessions.roll.lock().current(caller)?.claimed_leases);
            if self.end_leases(caller.client, &claimed)? {
                self.reap_orphans()?;
            }
            // The client takes this reply to mean that all it has been told of is durable.
            self.sync_all()?;
            self.sessions.roll.lock().awaited.remove(&caller.client);
            self.end_grace_if_due()
        })
    }

    /// A claim on a file that is out of the client's reach cannot be believed, nor left out in silence: the client would
    /// go on caching. So it loses its lease, and opens again what it can.
    fn check_reach(&self, caller: &Caller, files: impl Iterator<Item = u64>) -> Result<()> {
        for file in files.filter(|_| caller.visit.root != FileId::ROOT) {
            let is_beyond = self.view(caller, |view| match view.get::<Inode>(&Tag::Inode.key(file))? {
                Some(inode) if inode.last_writer() != Some(caller.client) => {
                    Ok(!caller.visit.contains(view, &inode)?)
                }
                _ => Ok(false),
            })?;
            if is_beyond {
                return blocking(|| {
                    let _changing = self.sessions.changing.lock();
                    self.sessions
                        .check_current(caller)
                        .and_then(|()| self.lapse(caller.client))
                        .and(Err(super::ended()))
                });
            }
        }
        Ok(())
    }

    fn restore(&self, namespace: &mut Namespace, client: ClientId, claim: &Claim) -> Result<()> {
        let found = namespace.transaction.get::<Inode>(&Tag::Inode.key(claim.file))?;
        let Some(mut inode) = found.filter(|inode| inode.kind() == Kind::File) else { return Ok(()) };
        let version = self.earlier_version(claim.version);
        handles(claim)
            .for_each(|(handle, write)| self.sharing.lock().open(inode.id(), client, handle, write, claim.caching));
        // The crash may have taken the opens that raised the version and named the last writer.
        if claim.dirty && version >= inode.attributes.version {
            inode.last_writer = client.0;
        }
        inode.attributes.version = inode.attributes.version.max(version);
        namespace.transaction.mark_essential();
        namespace.transaction.put_inode(&inode);
        Ok(())
    }

    pub(super) fn close_unclaimed(&self, client: ClientId, claimed: &BTreeSet<(FileId, u64)>) -> Result<()> {
        // In a transaction, so that it follows any open that a fenced session still had under way.
        let files = self.change(&Caller::server(), 0, |_| Ok(self.sharing.lock().close_all(client, claimed)))?;
        files.into_iter().try_for_each(|file| self.release(&Caller::server(), file, 0).map(drop))
    }

    /// Files that lost their last name are kept through the grace, since a claim may still show them to be open.
    pub(super) fn end_grace_if_due(&self) -> Result<()> {
        if self.sessions.is_in_grace() && self.sessions.roll.lock().awaited.is_empty() {
            self.sessions.in_grace.store(false, Ordering::SeqCst);
            self.sessions.grace_ended.notify_waiters();
            self.reap_orphans()?;
        }
        Ok(())
    }

    pub(super) fn reap_orphans(&self) -> Result<()> {
        let (server, mut orphans) = (Caller::server(), Tag::Orphan.all());
        while let Some((key, ())) = self.view(&server, |view| view.next(&mut orphans))? {
            self.release(&server, FileId(split_key(&key)?.0), 0)?;
        }
        Ok(())
    }
}

/// Each with whether it may write.
fn handles(claim: &Claim) -> impl Iterator<Item = (u64, bool)> {
    claim
        .read_handles
        .iter()
        .map(|handle| (*handle, false))
        .chain(claim.write_handles.iter().map(|handle| (*handle, true)))
}
