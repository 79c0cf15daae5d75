//! The ends of leases: given back, not claimed, or lapsed. And their restoring after a restart.

use std::collections::BTreeSet;

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{LeaseClaim, Level, Report, Return};

use super::Leases;
use super::table::Holding;
use crate::caller::Caller;
use crate::namespace::Destroyed;
use crate::server::Server;
use crate::store::Transaction;
use crate::store::schema::{Inode, Tag, split_key};

/// So that no transaction outgrows the store's reserve, or holds it up for long.
const RETURNS_PER_TRANSACTION: usize = 128;

impl Leases {
    /// `holding` is no higher than it was.
    pub(super) fn lower(&mut self, transaction: &mut Transaction, file: FileId, client: ClientId, holding: Holding) {
        if self.table.get(file, client).is_marked {
            transaction.mark_essential();
            transaction.delete(Tag::Held.key(file.0));
            // A crash would otherwise bring it back, beside what others have been granted since.
            transaction.force();
        }
        self.table.set(file, client, holding);
        if self.table.readers(file).next().is_none() {
            self.debts.forget(file);
        }
    }

    pub(super) fn forget_file(&mut self, file: FileId) {
        for holder in Vec::from_iter(self.table.holders(file).map(|(holder, _)| holder)) {
            self.table.set(file, holder, Holding::default());
        }
        self.debts.forget(file);
    }
}

impl Server {
    /// `report` is of the first. Returns the files that only these leases kept.
    pub(crate) fn take_back(
        &self,
        caller: &Caller,
        returns: &[Return],
        mut report: Option<&Report>,
    ) -> Result<Vec<Destroyed>> {
        if report.is_some_and(|report| report.dirty.len() > MAX_STRETCHES) {
            return Err(Error::invalid(format!("a report has at most {MAX_STRETCHES} stretches")));
        }
        let mut orphans = Vec::new();
        for returns in returns.chunks(RETURNS_PER_TRANSACTION) {
            self.change(caller, 0, |namespace| {
                for given in returns {
                    orphans.extend(self.take_one_back(namespace.transaction, caller.client, given, report.take())?);
                }
                Ok(())
            })?;
        }
        orphans.into_iter().filter_map(|file| self.release(&Caller::server(), file, 0).transpose()).collect()
    }

    /// Whoever gave the last lease back is told like any other to drop its dirty data.
    pub(crate) async fn discard_all(&self, destroyed: Vec<Destroyed>) -> Result<()> {
        for one in destroyed {
            self.discard(&Caller::server(), Some(one)).await?;
        }
        Ok(())
    }

    /// Returns the file, if it has no name.
    fn take_one_back(
        &self,
        transaction: &mut Transaction,
        client: ClientId,
        given: &Return,
        report: Option<&Report>,
    ) -> Result<Option<FileId>> {
        let (file, mut leases) = (FileId(given.file), self.leases.lock());
        let (held, has_handle) = (leases.table.get(file, client), self.sharing.lock().has_open(file, client));
        given.handles.iter().for_each(|handle| self.sharing.lock().close(file, client, *handle));
        if held.stamp > given.stamp {
            return Ok(None);
        }
        let level =
            given.keeps().min(Level::Read).min(held.level.max(if has_handle { Level::Open } else { Level::None }));
        // What stands for an open must outlast an earlier return that has been overtaken.
        let stamp = if level == Level::Open { given.stamp } else { held.stamp };
        leases.lower(transaction, file, client, Holding { level, stamp, ..Holding::default() });
        let Some(mut inode) = transaction.get::<Inode>(&Tag::Inode.key(file.0))? else { return Ok(None) };
        if self.note_clean(&mut leases, &mut inode, client, given.clean_version) {
            transaction.mark_essential();
            transaction.put_inode(&inode);
        }
        let is_debtor = held.level == Level::Write && level == Level::Read && inode.last_writer() == Some(client);
        if let Some(report) = report.filter(|_| is_debtor) {
            let is_recalled_whole = leases.heat.note_debt(file, FileId(inode.parent));
            leases.debts.incur(file, client, report, is_recalled_whole);
        }
        Ok((inode.attributes.links == 0).then_some(file))
    }

    /// Ends the client's leases and locks, but for those of the files in `kept`. Returns whether it had any.
    pub(crate) fn end_leases(&self, client: ClientId, kept: &BTreeSet<FileId>) -> Result<bool> {
        // In a transaction, so that it follows any grant that a fenced session still had under way.
        let files = self.change(&Caller::server(), 0, |_| {
            let mut leases = self.leases.lock();
            leases.locks.release_all(client, kept);
            Ok(Vec::from_iter(leases.table.files_of(client).filter(|file| !kept.contains(file))))
        })?;
        self.unlocked.notify_waiters();
        let server = Caller::server();
        for files in files.chunks(RETURNS_PER_TRANSACTION) {
            self.change(&server, 0, |namespace| {
                let mut leases = self.leases.lock();
                files.iter().for_each(|file| leases.lower(namespace.transaction, *file, client, Holding::default()));
                Ok(())
            })?;
        }
        if server.observer.awaits() > self.store.durable() {
            self.sync_all()?;
        }
        Ok(!files.is_empty())
    }

    /// What the NVRAM of a client that `may_return` holds is still to come.
    pub(crate) fn lapse_leases(&self, client: ClientId, may_return: bool) -> Result<bool> {
        let marked = {
            let mut leases = self.leases.lock();
            if !may_return {
                leases.debts.void_all_of(client);
            }
            leases
                .table
                .files_of(client)
                .filter(|file| may_return && leases.table.get(*file, client).is_marked)
                .collect()
        };
        self.end_leases(client, &marked)
    }

    pub(crate) fn load_marks(&self) -> Result<()> {
        let mut keys = Tag::Held.all();
        while let Some((key, client)) = self.view(&Caller::server(), |view| view.next(&mut keys))? {
            let holding = Holding { level: Level::Read, is_sole: true, is_marked: true, stamp: 0 };
            self.leases.lock().table.set(FileId(split_key(&key)?.0), ClientId(client), holding);
        }
        Ok(())
    }

    /// Only a client that `is_awaited` after a restart can add to what the table has.
    pub(crate) fn restore_lease(
        &self,
        view: &Transaction,
        client: ClientId,
        claim: &LeaseClaim,
        is_awaited: bool,
    ) -> Result<()> {
        let (file, mut leases) = (FileId(claim.file), self.leases.lock());
        if is_awaited && claim.level() > Level::None && view.get::<Inode>(&Tag::Inode.key(file.0))?.is_some() {
            let held = leases.table.get(file, client);
            let (level, is_sole) = (claim.level().max(held.level), claim.sole || held.is_sole);
            leases.table.set(file, client, Holding { level, is_sole, stamp: claim.stamp, ..held });
        }
        let is_fair = || is_awaited || leases.are_free(file, client, &claim.locks);
        if claim.locks.is_empty() || (self.may_lock(&leases, file, client) && is_fair()) {
            leases.locks.replace(file, client, &claim.locks)?;
        }
        Ok(())
    }
}
