//! What one client can reach: its root, and the borders with other servers.
//!
//! Every file that a call names, by path or by number, has a name under the client's root, or had its last
//! one there. A file that has left can still be sent that client's dirty data.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{ClientId, Error, ErrorKind, FileId};
use spritefs_proto::Kind;

use super::directories::{lies_within, name_of};
use crate::store::schema::Inode;
use crate::store::{Attempt, Transaction};

pub struct Scope {
    pub root: FileId,
    pub client: ClientId,
    /// Where `..` leads from the root, if to another server. This and `below` are paths as the client sees the tree.
    pub above: Option<String>,
    pub below: BTreeMap<FileId, String>,
    /// Directories that may not be moved.
    pub fixed: BTreeSet<FileId>,
}

impl Default for Scope {
    fn default() -> Scope {
        Scope { root: FileId::ROOT, client: ClientId(0), above: None, below: BTreeMap::new(), fixed: BTreeSet::new() }
    }
}

impl Scope {
    /// A file that is out of reach looks like one that is gone.
    pub fn inode(&self, view: &Transaction, file: FileId) -> Attempt<Inode> {
        let inode = view.inode(file)?;
        if self.contains(view, &inode)? {
            return Ok(inode);
        }
        Err(Error::new(ErrorKind::Stale, format!("file {file} no longer exists")).into())
    }

    pub fn inode_to_write_back(&self, view: &Transaction, file: FileId) -> Attempt<Inode> {
        let inode = view.inode(file)?;
        if inode.last_writer() == Some(self.client) { Ok(inode) } else { self.inode(view, file) }
    }

    /// Of a directory that is not the client's root. Otherwise 0.
    pub fn parent_of(&self, inode: &Inode) -> u64 {
        if inode.kind() == Kind::Directory && inode.id() != self.root { inode.parent } else { 0 }
    }

    pub fn contains(&self, view: &Transaction, inode: &Inode) -> Attempt<bool> {
        if self.root == FileId::ROOT {
            return Ok(true);
        }
        let is_live_directory = inode.kind() == Kind::Directory && inode.attributes.links > 0;
        let directory = if is_live_directory || inode.id() == self.root { inode.id() } else { FileId(inode.parent) };
        match lies_within(view, directory, self.root, drop) {
            Ok(true) if inode.may_have_left_parent => Ok(name_of(view, inode)?.is_some()),
            Err(abort) if abort.is(ErrorKind::Stale) => Ok(false),
            within => within,
        }
    }
}
