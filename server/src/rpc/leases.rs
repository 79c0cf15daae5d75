//! Giving one lease and taking one back, within a transaction.
//!
//! Leases are in memory, and clients claim them again after a restart. The exception is the sole lease of a directory
//! whose holder has NVRAM: the holder may be down, with changes in its queue, so the store lists that lease too.

use spritefs_common::{ClientId, FileId};
use spritefs_proto::{Kind, Lease, Level};

use super::call::Txn;
use crate::coherence::{Held, Need};
use crate::store::schema::{Inode, Tag};

/// All clients together have at most this many times the leases that one may.
const FULL_TABLES: usize = 4;

/// Whether the caller may be given `level` of the file, once other clients' leases are out of the way.
pub fn may_lease(txn: &Txn, file: FileId, level: Level) -> bool {
    let (client, table, held) = (txn.caller.client, &txn.coherence.table, txn.held(file));
    let most = txn.context.config.max_leases;
    let has_room = table.leases().count(client) < most && table.leases().total() < FULL_TABLES * most;
    let is_exclusive = level == Level::Write || held.is_exclusive();
    (has_room || held.level > Level::None)
        && !txn.is_awaited_by_others(file, Need::Change)
        && !(is_exclusive && txn.is_awaited_by_others(file, Need::Read))
        && table.locks().allow_lease(file, client, level)
}

pub fn may_be_sole(txn: &Txn, inode: &Inode) -> bool {
    let (file, client, table) = (inode.id(), txn.caller.client, &txn.coherence.table);
    txn.caller.queues()
        && table.leases().holders(file).all(|(holder, _)| holder == client)
        && txn.coherence.permissions.holders(file).all(|holder| holder == client)
        && inode.last_writer().is_none_or(|writer| writer == client)
        && !table.opens().is_open(file)
        && !txn.caller.scope().fixed.contains(&file)
}

pub fn give(txn: &mut Txn, inode: &Inode, level: Level, is_sole: bool, stamp: u64) {
    let (file, client) = (inode.id(), txn.caller.client);
    let is_persistent = is_sole && inode.kind() == Kind::Directory && txn.context.sessions.retains(client);
    if is_persistent && !txn.held(file).is_persistent {
        txn.store.put(Tag::Held.key(file.0), &client.0);
        txn.store.force();
    }
    let is_borrowed = txn.coherence.table.dirty(file).is_some_and(|dirty| dirty.writer() != client);
    txn.coherence.table.set_lease(file, client, Held { level, is_sole, is_persistent, is_borrowed, stamp });
}

/// `held` is no higher than it was.
pub fn lower(txn: &mut Txn, file: FileId, holder: ClientId, held: Held) {
    if txn.coherence.table.leases().get(file, holder).is_persistent {
        txn.store.mark_essential();
        txn.store.delete(Tag::Held.key(file.0));
        // A crash would otherwise bring it back, beside what others have been granted since.
        txn.store.force();
    }
    txn.coherence.table.lower_lease(file, holder, held);
}

/// The caller's lease, as a reply tells of it.
pub fn describe(txn: &Txn, inode: &Inode, level: Level) -> Lease {
    let (held, mut attributes) = (txn.held(inode.id()), inode.attributes);
    let caller_writes = inode.last_writer() == Some(txn.caller.client);
    Lease {
        borrowed: !caller_writes && txn.coherence.table.correct(&mut attributes),
        attributes: Some(attributes),
        level: level.into(),
        sole: held.is_sole,
        stamp: held.stamp,
        caller_writes,
        target: inode.target.clone(),
        extended: inode.extended.clone(),
        parent: txn.caller.scope().parent_of(inode),
        ..Lease::default()
    }
}
