//! Reading the tree of directories: a directory's entries, and the way up to the root.

use bytes::Bytes;
use spritefs_common::{Error, FileId};
use spritefs_proto::{self as proto, ListReply, Path};

use crate::store::schema::{Entry, Inode, Tag, split_key};
use crate::store::{Attempt, Transaction};

/// Entries in one reply: at most about 300 KiB.
pub const LIST_PAGE: usize = 1024;
/// Far deeper than a path can name. Only a damaged table could make the walk to the root longer.
const MAX_DEPTH: usize = 1 << 20;

/// Calls `pass` with each directory on the way up.
pub fn lies_within(
    view: &Transaction,
    mut directory: FileId,
    ancestor: FileId,
    mut pass: impl FnMut(FileId),
) -> Attempt<bool> {
    for _ in 0..MAX_DEPTH {
        if directory == ancestor || directory == FileId::ROOT {
            return Ok(directory == ancestor);
        }
        pass(directory);
        directory = FileId(view.inode(directory)?.parent);
    }
    Err(Error::damaged(format!("directory {directory} does not lead to the root; stop the server and run fsck")).into())
}

/// Up to `most` entries, from the first name after `after`.
pub fn page(view: &Transaction, directory: FileId, after: &[u8], most: usize) -> Attempt<ListReply> {
    let mut entries = Vec::new();
    for pair in view.scan(Tag::Entry.under(directory.0).after(&Tag::Entry.key_with(directory.0, after))) {
        let (key, Entry { file, kind }) = pair?;
        if entries.len() == most {
            return Ok(ListReply { entries, more: true });
        }
        entries.push(proto::Entry { name: Bytes::copy_from_slice(split_key(key)?.1), file, kind });
    }
    Ok(ListReply { entries, more: false })
}

pub fn is_empty(view: &Transaction, directory: FileId) -> Attempt<bool> {
    Ok(view.scan::<Entry>(Tag::Entry.under(directory.0)).next().transpose()?.is_none())
}

/// The file's name in the directory where it last got one, if it still has it.
pub fn name_of(view: &Transaction, inode: &Inode) -> Attempt<Option<Path>> {
    for pair in view.scan::<Entry>(Tag::Entry.under(inode.parent)) {
        let (key, entry) = pair?;
        if entry.id() == inode.id() {
            return Ok(Some(Path { start: inode.parent, names: Bytes::copy_from_slice(split_key(key)?.1) }));
        }
    }
    Ok(None)
}
