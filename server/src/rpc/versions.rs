//! A file's version and its last writer, which together tell whose cache is current.
//!
//! The version rises before anyone may write the file, so a client whose blocks are of an older version drops them.
//! The last writer is the one client that may hold dirty data of the file.

use rangemap::RangeSet;
use spritefs_common::ClientId;
use spritefs_common::limits::MAX_EXTENTS;
use spritefs_proto::Stretch;

use super::call::Txn;
use crate::store::Attempt;
use crate::store::schema::Inode;

/// The caller puts the inode.
pub fn raise_version(txn: &mut Txn, inode: &mut Inode) {
    let (file, coherence) = (inode.id(), &mut *txn.coherence);
    // A server without leases spends no memory on this.
    if coherence.table.leases().total() > 0 || !coherence.contention.is_empty() {
        coherence.history.note_end(file, inode.attributes.version, txn.store.position());
    }
    coherence.table.set_dirty(file, None);
    coherence.contention.note_new_version(file);
    inode.attributes.version = txn.context.numbers.version_after(inode.attributes.version);
}

/// Puts the inode.
pub fn set_last_writer(txn: &mut Txn, inode: &mut Inode, writer: Option<ClientId>) {
    let sessions = &txn.context.sessions;
    // After a crash, no claim would tell that NVRAM may hold data, or that a lapsed client's data is late.
    if writer.is_some_and(|new| sessions.retains(new))
        || inode.last_writer().is_some_and(|old| sessions.has_lapsed(old))
    {
        txn.store.force();
    }
    if writer != inode.last_writer() {
        txn.coherence.table.set_dirty(inode.id(), None);
    }
    inode.last_writer = writer.unwrap_or_default().0;
    txn.store.put_inode(inode);
}

/// Strikes the caller as last writer if it is clean, and says whether it did. The caller puts the inode.
/// The version shows that the client has not opened the file for writing since it said so.
pub fn note_clean(txn: &mut Txn, inode: &mut Inode, clean_version: u64) -> bool {
    let (client, table) = (txn.caller.client, &mut txn.coherence.table);
    let is_clean = inode.last_writer == client.0
        && clean_version != 0
        && clean_version == inode.attributes.version
        && !table.opens().is_writing(inode.id(), client);
    if is_clean {
        inode.last_writer = 0;
        table.set_dirty(inode.id(), None);
    }
    is_clean
}

/// What is still good of the older version that the caller says it has cached. An extent that the cleaner has moved
/// looks changed, and so does a hole.
pub fn unchanged(txn: &Txn, inode: &Inode) -> Attempt<Vec<Stretch>> {
    let (file, terms) = (inode.id(), txn.caller.terms.as_ref());
    let cached = terms.filter(|terms| terms.cached_file == file.0).map(|terms| terms.cached_version);
    let Some(end) = cached.and_then(|version| txn.coherence.history.end_of(file, version)) else {
        return Ok(Vec::new());
    };
    let old =
        txn.store.extents(file, 0..u64::MAX, MAX_EXTENTS)?.into_iter().filter(|placed| placed.extent.record < end);
    let mut unchanged: RangeSet<u64> =
        old.map(|placed| placed.start..placed.end()).filter(|bytes| !bytes.is_empty()).collect();
    txn.coherence.table.dirty(file).iter().flat_map(|dirty| dirty.ranges()).for_each(|bytes| unchanged.remove(bytes));
    Ok(unchanged.into_iter().map(Stretch::from).collect())
}
