//! Whose call is being served, and the filter that applies each of its changes exactly once.
//!
//! A change logs its outcome under the call's number, in the same transaction. A call that is sent again, after a
//! lost reply or a restart, finds that outcome and changes nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use spritefs_common::{ClientId, Error, Result};
use spritefs_proto::{Call, Changed};

use crate::namespace::Scope;
use crate::store::schema::{Keys, Tag};
use crate::store::{Observer, Transaction};

pub struct Caller {
    pub client: ClientId,
    pub call: Call,
    pub observer: Observer,
    pub scope: Arc<Scope>,
    /// The session's outcomes below this are gone, so no change need step over their deletions again.
    forgotten_below: Arc<AtomicU64>,
}

impl Caller {
    pub fn new(scope: Arc<Scope>, call: Call, forgotten_below: Arc<AtomicU64>) -> Caller {
        let client = scope.client;
        let observer = Observer::new(client.0, call.sequence, call.sequence.saturating_sub(call.unanswered));
        Caller { client, call, observer, scope, forgotten_below }
    }

    /// The server, acting by itself.
    pub fn server() -> Caller {
        Caller::new(Arc::default(), Call::default(), Arc::default())
    }

    /// What this call did when it was sent before, if it did anything.
    pub fn earlier_outcome(&self, transaction: &Transaction) -> Result<Option<Changed>> {
        let outcome = transaction.get(&self.reply_key(self.call.sequence))?;
        match outcome {
            Some(_) => transaction.force(),
            None if self.call.probe => return Err(Error::lapsed()),
            None => {}
        }
        Ok(outcome)
    }

    pub fn record(&self, transaction: &mut Transaction, outcome: Changed) -> Result<()> {
        let settled = self.call.sequence.saturating_sub(self.call.unsettled);
        forget_outcomes(transaction, self.client, self.forgotten_below.fetch_max(settled, Ordering::Relaxed)..settled)?;
        transaction.put(self.reply_key(self.call.sequence), &outcome);
        transaction.mark_promised();
        Ok(())
    }

    fn reply_key(&self, sequence: u64) -> Vec<u8> {
        Tag::Reply.key_with(self.client.0, &sequence.to_be_bytes())
    }
}

pub fn forget_outcomes(transaction: &mut Transaction, client: ClientId, calls: Range<u64>) -> Result<()> {
    let [from, to] = [calls.start, calls.end].map(|call| Tag::Reply.key_with(client.0, &call.to_be_bytes()));
    let mut keys = Keys { from, to };
    while let Some((key, _)) = transaction.next::<Changed>(&mut keys)? {
        transaction.delete(key);
    }
    Ok(())
}
