//! Changes to a file's contents, with its size and its count of holes kept in step.

use std::ops::Range;

use bytes::Bytes;
use spritefs_common::Time;

use crate::store::schema::Inode;
use crate::store::{Attempt, Transaction};

/// The caller puts the inode.
pub fn write(
    transaction: &mut Transaction,
    inode: &mut Inode,
    offset: u64,
    data: &Bytes,
    modified: Time,
) -> Attempt<()> {
    let bytes = offset..offset + data.len() as u64;
    let stored =
        inode.attributes.stored().saturating_sub(stored_in(transaction, inode, bytes.clone())?) + data.len() as u64;
    transaction.write(inode.id(), offset, data)?;
    inode.attributes.note_write(inode.attributes.size.max(bytes.end), modified);
    inode.attributes.note_stored(stored);
    Ok(())
}

pub fn truncate(transaction: &mut Transaction, mut inode: Inode, size: u64, modified: Time) -> Attempt<()> {
    let stored = inode.attributes.stored().saturating_sub(stored_in(transaction, &inode, size..u64::MAX)?);
    transaction.mark_essential();
    transaction.trim(inode.id(), size)?;
    inode.attributes.note_write(size, modified);
    inode.attributes.note_stored(stored);
    transaction.put_inode(&inode);
    Ok(())
}

/// Makes the file at least `size` long, with a hole. The caller puts the inode.
pub fn lengthen(inode: &mut Inode, size: u64, modified: Time) {
    let stored = inode.attributes.stored();
    inode.attributes.note_write(inode.attributes.size.max(size), modified);
    inode.attributes.note_stored(stored);
}

/// Returns how far it got.
pub fn make_hole(transaction: &mut Transaction, inode: &mut Inode, bytes: Range<u64>, modified: Time) -> Attempt<u64> {
    let (freed, reach) = transaction.stored_in(inode.id(), bytes.clone())?;
    let stored = inode.attributes.stored().saturating_sub(freed);
    transaction.mark_essential();
    transaction.make_hole(inode.id(), bytes.start..reach)?;
    inode.attributes.note_write(inode.attributes.size, modified);
    inode.attributes.note_stored(stored);
    transaction.put_inode(inode);
    Ok(reach)
}

/// Too few where there are very many extents, which errs on the side of fewer holes.
fn stored_in(view: &Transaction, inode: &Inode, bytes: Range<u64>) -> Attempt<u64> {
    let within = bytes.start.min(inode.attributes.size)..bytes.end.min(inode.attributes.size);
    match inode.attributes.holes {
        0 => Ok(within.end - within.start),
        _ => Ok(view.stored_in(inode.id(), within)?.0),
    }
}
