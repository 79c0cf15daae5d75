//! File numbers for clients to give out. A grant is signed, not recorded, so it outlasts restarts and evictions.

use bytes::Bytes;
use spritefs_common::{FileId, Result};
use spritefs_proto::{NUMBERS_GRANTED, Numbers};

use crate::access::signature;
use crate::server::Server;
use crate::store::Transaction;
use crate::store::schema::Tag;

impl Server {
    /// None once half of this run's numbers are gone. Clients then make their files through the server.
    pub(super) fn grant_numbers(&self, transaction: &mut Transaction) -> Result<Option<Numbers>> {
        let Some(first) = self.new_files(2 * NUMBERS_GRANTED) else { return Ok(None) };
        let key = transaction.get::<Bytes>(&Tag::Key.key(0))?.unwrap_or_else(|| self.sessions.draw_key());
        transaction.mark_essential();
        transaction.put(Tag::Key.key(0), &key);
        transaction.force();
        let first = first.0.next_multiple_of(NUMBERS_GRANTED);
        Ok(Some(Numbers { first, proof: signature(&key, first) }))
    }
}

pub fn was_granted(view: &Transaction, file: FileId, proof: u64) -> Result<bool> {
    let key = view.get::<Bytes>(&Tag::Key.key(0))?;
    Ok(key.is_some_and(|key| signature(&key, file.0 - file.0 % NUMBERS_GRANTED) == proof))
}
