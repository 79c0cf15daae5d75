//! An open that gives a lease, and no handle.

use spritefs_common::{ClientId, FileId, Result};
use spritefs_proto::{Demand, Lease, Level, OpenReply};

use super::grant::describe;
use super::table::{Holding, Need};
use super::{Dealings, Leases};
use crate::caller::Caller;
use crate::consistency::{MAX_RESTARTS, keeps_changing};
use crate::server::Server;
use crate::store::Transaction;
use crate::store::schema::Inode;

enum Attempt {
    Granted(OpenReply),
    Declined,
    /// This file's dirty data is needed first.
    Needs(Inode),
}

impl Server {
    /// `None` if the file is better served by a handle. The caller has the file's turn.
    pub(crate) async fn open_under_lease(
        &self,
        caller: &Caller,
        file: FileId,
        write: bool,
    ) -> Result<Option<OpenReply>> {
        let (level, mut recalled) = (if write { Level::Write } else { Level::Read }, None);
        for _ in 0..MAX_RESTARTS {
            match self
                .change(caller, 0, |namespace| self.try_lease(namespace.transaction, caller, file, level, recalled))?
            {
                Attempt::Granted(reply) => return Ok(Some(reply)),
                Attempt::Declined => return Ok(None),
                Attempt::Needs(dirty) => recalled = self.recall(caller, &dirty).await.map(|()| dirty.last_writer())?,
            }
        }
        Err(keeps_changing())
    }

    fn try_lease(
        &self,
        transaction: &mut Transaction,
        caller: &Caller,
        file: FileId,
        level: Level,
        recalled: Option<ClientId>,
    ) -> Result<Attempt> {
        let (mut inode, client, write) = (transaction.inode(file)?, caller.client, level == Level::Write);
        let (leases, dealings) = (&mut *self.leases.lock(), &mut *caller.dealings());
        let is_owed = !write && leases.debts.correct(&mut inode.attributes.clone());
        let insists = caller.terms.as_ref().is_some_and(|terms| terms.insists);
        if !self.may_lease(leases, caller, dealings, file, level)
            || (!is_owed && !insists && is_contended(leases, dealings, file, client, write))
            || !self.clear_way(leases, dealings, file, client, write)?
        {
            return Ok(Attempt::Declined);
        }
        let other_writer = inode.last_writer().filter(|writer| *writer != client && !is_owed);
        if other_writer.is_some() && other_writer != recalled {
            return Ok(Attempt::Needs(inode));
        }
        let valid_version = inode.attributes.version;
        dealings.grants.unchanged = caller.unchanged(leases, transaction, &inode)?;
        if write {
            self.raise_version(leases, transaction, &mut inode);
        }
        if write || other_writer.is_some() {
            transaction.mark_essential();
            self.set_last_writer(leases, transaction, &mut inode, write.then_some(client));
        }
        let held = leases.table.get(file, client);
        let is_sole = held.is_sole || (write && self.may_be_sole(leases, caller, &inode));
        let stamp = self.sessions.next_stamp();
        self.enter(
            leases,
            transaction,
            caller,
            &inode,
            Holding { level: level.max(held.level), is_sole, stamp, ..held },
        );
        let lease = Lease { level: level.into(), ..describe(leases, caller, &inode) };
        let attributes = dealings.grants.opened.insert(lease).attributes;
        Ok(Attempt::Granted(OpenReply { attributes, valid_version, cacheable: true, stamp, ..OpenReply::default() }))
    }

    /// Fails if there are leases or handles to recall first. False if there are handles that will stay.
    fn clear_way(
        &self,
        leases: &Leases,
        dealings: &mut Dealings,
        file: FileId,
        client: ClientId,
        write: bool,
    ) -> Result<bool> {
        let users = self.sharing.lock().users_in_way(file, write);
        let may_yield =
            !dealings.has_awaited(file, Need::Change) && users.iter().all(|user| self.sessions.leases(*user));
        if !users.is_empty() && !may_yield {
            return Ok(false);
        }
        let (mut obstacles, demand) =
            (leases.in_way_of_looking(file, client), if write { Demand::Surrender } else { Demand::Return });
        let readers = leases.table.readers(file).map(|(reader, _)| reader).filter(|reader| write && *reader != client);
        obstacles.extend(readers.chain(users).map(|holder| (holder, demand)));
        dealings.meet(file, obstacles).map(|()| true)
    }
}

/// The files under a contended directory count as contended too: its names are not cached, so their leases go unused.
fn is_contended(leases: &Leases, dealings: &Dealings, file: FileId, client: ClientId, write: bool) -> bool {
    let is_held = leases.table.get(file, client).level >= if write { Level::Write } else { Level::Read };
    !is_held
        && (leases.heat.will_be_contended(file, client, write)
            || dealings.trail.steps.iter().any(|(directory, _)| leases.heat.is_contended(*directory)))
}
