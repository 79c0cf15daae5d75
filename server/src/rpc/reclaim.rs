//! Reclaim: a client tells the server what it holds, after a broken connection or a restart.
//!
//! Claims within a client's reach are believed. They come only from clients whose leases ran unbroken, so they were
//! compatible before the restart, and nothing has been granted since.

use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{Claim, Kind, LeaseClaim, Level, ReclaimRequest};

use super::call::{Call, Txn};
use super::{membership, returns};
use crate::coherence::{Access, Held, leases_in_way};
use crate::config::{MAX_HANDLES, MAX_LEASES};
use crate::sessions::session_ended;
use crate::store::Attempt;
use crate::waiting::blocking;

pub fn reclaim(call: &mut Call, request: ReclaimRequest) -> Result<()> {
    note_claims(call, &request)?;
    // Only a client that the grace period waits for can add to what the server has.
    let is_awaited = call.context.sessions.grace().awaits(call.caller.client);
    let leased = || request.leases.iter().filter(|claim| claim.level() > Level::None).map(|claim| FileId(claim.file));
    if is_awaited {
        let opened = || request.claims.iter().map(|claim| FileId(claim.file));
        check_reach(call, opened().chain(leased()))?;
        call.transact(|txn| {
            txn.store.require_inodes(opened())?;
            request.claims.iter().try_for_each(|claim| restore_handles(txn, claim))
        })?;
    }
    call.view(|txn| {
        txn.store.require_inodes(leased().filter(|_| is_awaited))?;
        request.leases.iter().try_for_each(|claim| restore_lease(txn, claim, is_awaited))
    })?;
    if request.last { blocking(|| end_the_unclaimed(call)) } else { Ok(()) }
}

fn note_claims(call: &Call, request: &ReclaimRequest) -> Result<()> {
    call.context.sessions.with_current(call.caller.attachment.token, |session| {
        let claims = &mut session.claims;
        if claims.handles.len() > MAX_HANDLES || claims.leases.len() > 2 * MAX_LEASES {
            return Err(Error::invalid(format!("a client can claim {MAX_HANDLES} handles and {MAX_LEASES} leases")));
        }
        for claim in &request.claims {
            claims.handles.extend(handles(claim).map(|(handle, _)| (FileId(claim.file), handle)));
        }
        claims.leases.extend(request.leases.iter().map(|claim| FileId(claim.file)));
        Ok(())
    })?
}

fn end_the_unclaimed(call: &Call) -> Result<()> {
    let (context, client, _alone) = (call.context, call.caller.client, call.context.membership.lock());
    let claims =
        context.sessions.with_current(call.caller.attachment.token, |session| std::mem::take(&mut session.claims))?;
    membership::close_handles(context, client, &claims.handles)?;
    if returns::end_leases(context, client, &claims.leases)? {
        membership::reap_orphans(context)?;
    }
    // The client takes this reply to mean that all it has been told of is durable.
    context.syncer.sync_all()?;
    membership::stop_waiting_for(context, client)
}

/// A claim on a file that is out of the client's reach cannot be believed, nor left out in silence: the client would
/// go on caching. So it loses its lease, and opens again what it can.
fn check_reach(call: &mut Call, files: impl Iterator<Item = FileId>) -> Result<()> {
    let (context, client, is_confined) = (call.context, call.caller.client, call.caller.scope().root != FileId::ROOT);
    for file in files.filter(|_| is_confined) {
        let is_in_reach = call.view(|txn| match txn.store.find_inode(file)? {
            Some(inode) if inode.last_writer() != Some(client) => txn.caller.scope().contains(&txn.store, &inode),
            _ => Ok(true),
        })?;
        if !is_in_reach {
            return blocking(|| {
                let _alone = context.membership.lock();
                call.caller.check_session(&context.sessions)?;
                membership::lapse(context, client).and(Err(session_ended()))
            });
        }
    }
    Ok(())
}

fn restore_handles(txn: &mut Txn, claim: &Claim) -> Attempt<()> {
    let (file, client) = (FileId(claim.file), txn.caller.client);
    let Some(mut inode) = txn.store.find_inode(file)?.filter(|inode| inode.kind() == Kind::File) else { return Ok(()) };
    handles(claim)
        .for_each(|(handle, write)| txn.coherence.table.open_handle(file, client, handle, write, claim.caching));
    // The crash may have taken the opens that raised the version and named the last writer.
    let version = txn.context.numbers.earlier_version(claim.version);
    if claim.dirty && version >= inode.attributes.version {
        inode.last_writer = client.0;
    }
    inode.attributes.version = inode.attributes.version.max(version);
    txn.store.mark_essential();
    txn.store.put_inode(&inode);
    Ok(())
}

fn restore_lease(txn: &mut Txn, claim: &LeaseClaim, is_awaited: bool) -> Attempt<()> {
    let (file, client, held) = (FileId(claim.file), txn.caller.client, txn.held(FileId(claim.file)));
    let (table, locks) = (&mut txn.coherence.table, &claim.locks[..]);
    if is_awaited && claim.level() > Level::None && txn.store.find_inode(file)?.is_some() {
        let (level, is_sole) = (claim.level().max(held.level), claim.sole || held.is_sole);
        table.set_lease(file, client, Held { level, is_sole, stamp: claim.stamp, ..held });
    }
    let are_free = || {
        table.locks().conflict(file, client, locks).is_none()
            && leases_in_way(table, file, client, Access::Lock(locks)).is_empty()
    };
    if locks.is_empty() || (table.holds(file, client, Level::Open) && (is_awaited || are_free())) {
        table.locks_mut().replace(file, client, locks)?;
    }
    Ok(())
}

/// Each with whether it may write.
fn handles(claim: &Claim) -> impl Iterator<Item = (u64, bool)> {
    let reading = claim.read_handles.iter().map(|handle| (*handle, false));
    reading.chain(claim.write_handles.iter().map(|handle| (*handle, true)))
}
