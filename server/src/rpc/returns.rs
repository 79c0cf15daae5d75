//! The ends of leases: a client gives them back, fails to claim them after a restart, or lapses.

use std::collections::BTreeSet;

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{AnswerRequest, Level, Report, Return};

use super::call::{Call, Txn, discard};
use super::context::Context;
use super::{leases, versions};
use crate::coherence::{Coherence, DirtyData, Held};
use crate::durability::Wanted;
use crate::namespace::Destroyed;
use crate::store::Attempt;
use crate::store::schema::{Tag, split_key};

/// So that no transaction outgrows the store's reserve, or holds it up for long.
const RETURNS_PER_TRANSACTION: usize = 128;

/// A client's answer to a callback, which lets the call that waits for it go on.
pub async fn answer(call: &mut Call<'_>, answer: AnswerRequest) -> Result<()> {
    let (context, destroyed) = (call.context, take_back(call, &answer.returns, answer.report.as_ref())?);
    // Whoever waited relies on a persistent lease being gone for good.
    context.syncer.make_durable(&call.caller.observer, Wanted { sync: false, ship: call.caller.header.ship }).await?;
    context.sessions.with(call.caller.client, |session| session.callbacks.answer(answer));
    discard_all(context, destroyed).await
}

/// `report` is of the first. Returns the files that only these leases kept.
pub fn take_back(call: &mut Call, returns: &[Return], mut report: Option<&Report>) -> Result<Vec<Destroyed>> {
    let mut reports = report.into_iter().chain(returns.iter().flat_map(|given| &given.report));
    if reports.any(|report| report.dirty.len() > MAX_STRETCHES) {
        return Err(Error::invalid(format!("a report has at most {MAX_STRETCHES} stretches")));
    }
    let mut orphans = Vec::new();
    for returns in returns.chunks(RETURNS_PER_TRANSACTION) {
        let first_report = report.take();
        orphans.extend(call.transact(|txn| {
            txn.store.require_inodes(returns.iter().map(|given| FileId(given.file)))?;
            let mut report = first_report;
            returns
                .iter()
                .filter_map(|given| take_one_back(txn, given, report.take().or(given.report.as_ref())).transpose())
                .collect::<Attempt<Vec<_>>>()
        })?);
    }
    reap_all(call.context, orphans)
}

/// Destroys those of the files that have no name and are not in use.
pub fn reap_all(context: &Context, files: impl IntoIterator<Item = FileId>) -> Result<Vec<Destroyed>> {
    files.into_iter().filter_map(|file| Call::internal(context).transact(|txn| txn.reap(file)).transpose()).collect()
}

/// Whoever gave the last lease back is told like any other client to drop its dirty data.
pub async fn discard_all(context: &Context, destroyed: Vec<Destroyed>) -> Result<()> {
    discard(context, ClientId(0), destroyed).await
}

/// Returns the file, if it has no name.
fn take_one_back(txn: &mut Txn, given: &Return, report: Option<&Report>) -> Attempt<Option<FileId>> {
    let (file, client) = (FileId(given.file), txn.caller.client);
    let (held, has_handle) = (txn.held(file), txn.coherence.table.opens().has_open(file, client));
    given.handles.iter().for_each(|handle| txn.coherence.table.close_handle(file, client, *handle));
    if held.stamp > given.stamp {
        return Ok(None);
    }
    let level = given.keeps().min(Level::Read).min(held.level.max(if has_handle { Level::Open } else { Level::None }));
    // What stands for an open must outlast an earlier return that has been overtaken.
    let stamp = if level == Level::Open { given.stamp } else { held.stamp };
    leases::lower(txn, file, client, Held { level, stamp, ..Held::default() });
    let Some(mut inode) = txn.store.find_inode(file)? else { return Ok(None) };
    if versions::note_clean(txn, &mut inode, given.clean_version) {
        txn.store.mark_essential();
        txn.store.put_inode(&inode);
    }
    let keeps_dirty_data = held.level == Level::Write && level == Level::Read && inode.last_writer() == Some(client);
    if let Some(report) = report.filter(|_| keeps_dirty_data) {
        let is_recalled_whole = txn.coherence.contention.note_dirty_data_kept(file, FileId(inode.parent));
        txn.coherence.table.set_dirty(file, Some(DirtyData::new(client, report, is_recalled_whole)));
    }
    Ok((inode.attributes.links == 0).then_some(file))
}

/// Ends the client's leases and locks, but for those of the files in `kept`. Returns whether it had any.
pub fn end_leases(context: &Context, client: ClientId, kept: &BTreeSet<FileId>) -> Result<bool> {
    let files = {
        let table = &mut context.coherence.lock().table;
        table.locks_mut().release_all(client, kept);
        Vec::from_iter(table.leases().files_of(client).filter(|file| !kept.contains(file)))
    };
    context.unlocked.notify_waiters();
    let call = &mut Call::internal(context);
    for files in files.chunks(RETURNS_PER_TRANSACTION) {
        call.transact(|txn| {
            files.iter().for_each(|file| leases::lower(txn, *file, client, Held::default()));
            Ok(())
        })?;
    }
    if call.caller.observer.awaits() > context.store.log().durable() {
        context.syncer.sync_all()?;
    }
    Ok(!files.is_empty())
}

/// If the client `may_return`, what its NVRAM holds is still to come, so its persistent leases stay.
pub fn lapse_leases(context: &Context, client: ClientId, may_return: bool) -> Result<bool> {
    let kept = {
        let Coherence { table, permissions, .. } = &mut *context.coherence.lock();
        permissions.end_all_of(client);
        if !may_return {
            table.lose_dirty_data_of(client);
        }
        table
            .leases()
            .files_of(client)
            .filter(|file| may_return && table.leases().get(*file, client).is_persistent)
            .collect()
    };
    end_leases(context, client, &kept)
}

pub fn load_persistent_leases(context: &Context) -> Result<()> {
    Call::internal(context).view(|txn| {
        for pair in txn.store.scan(Tag::Held.all()) {
            let ((key, holder), held) =
                (pair?, Held { level: Level::Read, is_sole: true, is_persistent: true, ..Held::default() });
            txn.coherence.table.set_lease(FileId(split_key(key)?.0), ClientId(holder), held);
        }
        Ok(())
    })
}
