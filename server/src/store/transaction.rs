//! A set of changes to the table that is logged and applied as one, or not at all.

use std::collections::BTreeMap;

use prost::Message;
use spritefs_common::{Error, ErrorKind, FileId, Result};

use super::record::{Position, encode_change};
use super::schema::{Inode, Keys, Tag, decode};
use super::{Core, Observer};

pub struct Transaction<'a> {
    pub(super) core: &'a mut Core,
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    observer: &'a Observer,
    essential: bool,
    promised: bool,
    credit: u64,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(core: &'a mut Core, observer: &'a Observer) -> Transaction<'a> {
        Transaction { core, changes: BTreeMap::new(), observer, essential: false, promised: false, credit: 0 }
    }

    pub fn get<T: Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        self.core.unsynced.observe(key, self.observer);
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

    /// Whatever is logged from now on lies at or after this.
    pub fn position(&self) -> Position {
        self.core.tail.end()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub(super) fn change_count(&self) -> u64 {
        self.changes.len() as u64
    }

    /// Lets this through a full store: it frees space, or keeps the protocol going.
    pub fn mark_essential(&mut self) {
        self.essential = true;
    }

    /// The reply will promise this change, so no other client may see it before it is durable. The rest is protocol
    /// state, which clients restore after a crash.
    pub fn mark_promised(&mut self) {
        self.promised = true;
    }

    /// The reply must wait until all that has been logged so far, this included, is durable.
    pub fn force(&self) {
        self.observer.must_await(Position::MAX);
        self.observer.must_share(Position::MAX);
    }

    /// This much space was reserved for it.
    pub fn spend(&mut self, credit: u64) {
        self.credit = credit;
    }

    pub(super) fn commit(self) -> Result<()> {
        let Transaction { core, changes, observer, essential, promised, credit } = self;
        let prepared = core.table.prepare(changes)?;
        let mut encoded = Vec::new();
        prepared.changes().for_each(|(key, value)| encode_change(&mut encoded, key, value));
        if encoded.is_empty() {
            return Ok(());
        }
        core.check_writable()?;
        if !essential {
            core.admit(prepared.totals, credit)?;
        }
        core.trimming |= prepared.changes().any(|(key, value)| Tag::Trim.marks(key) && value.is_some());
        core.tail.append_commit(&encoded);
        if promised {
            core.unsynced.note(prepared.changes().map(|(key, _)| key), observer, core.tail.end());
        }
        core.table.apply(prepared);
        Ok(())
    }
}
