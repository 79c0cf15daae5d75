//! A set of changes to the table that is logged and applied as one, or not at all.

use std::collections::BTreeMap;

use prost::Message;
use spritefs_common::{Error, ErrorKind, FileId, Result};

use super::Core;
use super::record::{Position, encode_change};
use super::schema::{Inode, Keys, Tag, decode};

pub struct Transaction<'a> {
    pub(super) core: &'a mut Core,
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    essential: bool,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(core: &'a mut Core) -> Transaction<'a> {
        Transaction { core, changes: BTreeMap::new(), essential: false }
    }

    pub fn get<T: Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        match self.changes.get(key) {
            Some(value) => value.as_deref().map(|value| decode(key, value)).transpose(),
            None => self.core.table.get(key)?.map(|value| decode(key, &value)).transpose(),
        }
    }

    /// Takes the lowest pair out of `keys`.
    pub fn next<T: Message + Default>(&self, keys: &mut Keys) -> Result<Option<(Vec<u8>, T)>> {
        let Some((key, value)) = self.core.table.next(keys, &self.changes)? else { return Ok(None) };
        let value = decode(&key, &value)?;
        Ok(Some((key, value)))
    }

    pub fn put(&mut self, key: Vec<u8>, value: &impl Message) {
        self.changes.insert(key, Some(value.encode_to_vec()));
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.changes.insert(key, None);
    }

    pub fn inode(&self, file: FileId) -> Result<Inode> {
        self.get(&Tag::Inode.key(file.0))?
            .ok_or_else(|| Error::new(ErrorKind::Stale, format!("file {file} no longer exists")))
    }

    pub fn put_inode(&mut self, inode: &Inode) {
        self.put(Tag::Inode.key(inode.attributes.file), inode);
    }

    /// Lets this through a full store: it frees space, or keeps the protocol going.
    pub fn mark_essential(&mut self) {
        self.essential = true;
    }

    /// Returns the end of the log, if anything changed.
    pub(super) fn commit(self) -> Result<Option<Position>> {
        let Transaction { core, changes, essential } = self;
        let prepared = core.table.prepare(changes)?;
        let mut encoded = Vec::new();
        prepared.changes().for_each(|(key, value)| encode_change(&mut encoded, key, value));
        if encoded.is_empty() {
            return Ok(None);
        }
        core.check_writable()?;
        if !essential {
            core.admit(prepared.totals)?;
        }
        core.trimming |= prepared.changes().any(|(key, value)| Tag::Trim.marks(key) && value.is_some());
        core.tail.append_commit(&encoded);
        core.table.apply(prepared);
        Ok(Some(core.tail.end()))
    }
}
