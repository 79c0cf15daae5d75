//! Applying each change exactly once.
//!
//! A change logs its outcome under the call's number, in the same transaction. A call that is sent again, after a
//! lost reply or a restart, finds that outcome and changes nothing.

use std::ops::Range;
use std::sync::atomic::Ordering;

use spritefs_common::{ClientId, Error};
use spritefs_proto::Changed;

use super::call::Txn;
use crate::store::schema::{Key, Keys, Tag};
use crate::store::{Attempt, Transaction};

/// What this call did when it was sent before, if it did anything.
pub fn earlier_outcome(txn: &mut Txn) -> Attempt<Option<Changed>> {
    let outcome = txn.store.get(&key(txn.caller.client, txn.caller.header.sequence))?;
    match outcome {
        Some(_) => {
            txn.note_repeat();
            txn.store.force();
        }
        None if txn.caller.header.probe => return Err(Error::lapsed().into()),
        None => {}
    }
    Ok(outcome)
}

/// Also forgets the outcomes that the client says it will never ask for again.
pub fn record(txn: &mut Txn, outcome: Changed) -> Attempt<()> {
    let (caller, header) = (txn.caller, txn.caller.header);
    txn.forgets_below = header.sequence.saturating_sub(header.unsettled);
    let forgotten = caller.attachment.forgotten_below.load(Ordering::Relaxed);
    forget_outcomes(&mut txn.store, caller.client, forgotten..txn.forgets_below)?;
    txn.store.put(key(caller.client, header.sequence), &outcome);
    txn.store.mark_promised();
    Ok(())
}

pub fn forget_outcomes(store: &mut Transaction, client: ClientId, calls: Range<u64>) -> Attempt<()> {
    if calls.is_empty() {
        return Ok(());
    }
    let pairs = store.scan::<Changed>(Keys { from: key(client, calls.start), to: key(client, calls.end) });
    let keys: Vec<_> = pairs.map(|pair| Ok(pair?.0.into())).collect::<Attempt<_>>()?;
    keys.into_iter().for_each(|key| store.delete(key));
    Ok(())
}

fn key(client: ClientId, sequence: u64) -> Key {
    Tag::Reply.key_with(client.0, &sequence.to_be_bytes())
}
