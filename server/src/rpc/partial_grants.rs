//! What a caller is granted of a directory that it gets no lease of: a permission lease, and the names of leased files.

use std::collections::BTreeSet;

use spritefs_common::FileId;
use spritefs_proto::{Kind, Lease, LeasedName, Level};

use super::call::Txn;
use super::leases;
use crate::coherence::{Access, Need, leases_in_way};
use crate::namespace::Accesses;
use crate::store::Attempt;
use crate::store::schema::{Entry, Tag};

/// A permission lease of the file that the call found, if that is a contended directory.
pub fn permissions(txn: &mut Txn, accesses: &Accesses) -> Attempt<Option<Lease>> {
    let (client, coherence) = (txn.caller.client, &txn.coherence);
    let is_free = |directory: &FileId| {
        coherence.contention.is_contended(*directory)
            && txn.held(*directory).level < Level::Read
            && coherence.permissions.count(client) < txn.context.config.max_leases
            && !txn.caller.scope().below.contains_key(directory)
            && !txn.is_awaited_by_others(*directory, Need::Change)
            && leases_in_way(&coherence.table, *directory, client, Access::Read).is_empty()
    };
    let Some(directory) = accesses.found.filter(is_free) else { return Ok(None) };
    let found = txn.store.find_inode(directory)?;
    let Some(inode) = found.filter(|inode| inode.kind() == Kind::Directory && inode.attributes.links > 0) else {
        return Ok(None);
    };
    txn.coherence.permissions.give(directory, client);
    Ok(Some(Lease { extended: Vec::new(), ..leases::describe(txn, &inode, Level::None) }))
}

/// Of the names that the call looked up, those that now stand for a file which the same reply leases.
pub fn names<'a>(
    txn: &mut Txn,
    accesses: &Accesses,
    granted: impl Iterator<Item = &'a Lease> + Clone,
) -> Attempt<Vec<LeasedName>> {
    let mut names = Vec::new();
    for (directory, name) in BTreeSet::from_iter(&accesses.steps) {
        if txn.held(*directory).level >= Level::Read {
            continue;
        }
        let entry: Option<Entry> = txn.store.get(&Tag::Entry.key_with(directory.0, name))?;
        // A directory's lease comes and goes with the changes inside it.
        let Some(Entry { file, .. }) = entry.filter(|entry| entry.kind() != Kind::Directory) else { continue };
        let held = txn.held(FileId(file));
        let is_its_lease =
            |lease: &Lease| lease.stamp == held.stamp && lease.attributes.is_some_and(|leased| leased.file == file);
        if held.level >= Level::Read && granted.clone().any(is_its_lease) {
            names.push(LeasedName { directory: directory.0, name: name.clone(), file, stamp: held.stamp });
        }
    }
    Ok(names)
}
