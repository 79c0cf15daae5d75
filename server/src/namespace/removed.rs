//! The last state of directories and special files that were removed lately.
//!
//! Only regular files are held open at the server, but a program can keep any kind open, and ask about it after another
//! client has removed it. They are in the table so that the answer outlasts a restart. The oldest make way for new
//! ones.

use prost::Message;
use spritefs_common::FileId;
use spritefs_proto::Kind;

use crate::store::schema::{Inode, RemovalQueue, Tag};
use crate::store::{Attempt, Transaction};

/// About 3,000 plain directories.
const MAX_BYTES: u64 = 256 << 10;
/// What the two keys of a removed file take, and the value that keeps its turn.
const OVERHEAD: u64 = 32;

pub fn remember(transaction: &mut Transaction, inode: &Inode) -> Attempt<()> {
    if inode.kind() == Kind::File || last_state(transaction, inode.id())?.is_some() {
        return Ok(());
    }
    // The bound makes this safe, and a full store must still let files go.
    transaction.mark_essential();
    let mut queue: RemovalQueue = transaction.get(&Tag::Removed.key(0))?.unwrap_or_default();
    transaction.put(Tag::Removed.key(inode.id().0), inode);
    transaction.put(Tag::RemovalOrder.key(queue.end), &inode.id().0);
    (queue.end, queue.bytes) = (queue.end.saturating_add(1), queue.bytes.saturating_add(cost(inode)));
    while queue.bytes > MAX_BYTES
        && let Some(oldest) = transaction.get::<u64>(&Tag::RemovalOrder.key(queue.start))?
    {
        let freed = last_state(transaction, FileId(oldest))?.as_ref().map_or(0, cost);
        transaction.delete(Tag::Removed.key(oldest));
        transaction.delete(Tag::RemovalOrder.key(queue.start));
        (queue.start, queue.bytes) = (queue.start.saturating_add(1), queue.bytes.saturating_sub(freed));
    }
    transaction.put(Tag::Removed.key(0), &queue);
    Ok(())
}

pub fn last_state(view: &Transaction, file: FileId) -> Attempt<Option<Inode>> {
    // No file has this number, and the queue is kept under it.
    if file.0 == 0 { Ok(None) } else { view.get(&Tag::Removed.key(file.0)) }
}

fn cost(inode: &Inode) -> u64 {
    inode.encoded_len() as u64 + OVERHEAD
}
