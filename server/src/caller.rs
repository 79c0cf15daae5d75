//! Whose call is being served, and the filter that applies each of its changes exactly once.
//!
//! A change logs its outcome under the call's number, in the same transaction. A call that is sent again, after a
//! lost reply or a restart, finds that outcome and changes nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard};
use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{Call, Changed, Level, Stretch, Suspended, Terms};

use crate::leases::{Dealings, Leases};
use crate::namespace::{Scope, Visit};
use crate::store::schema::{Inode, Keys, Tag};
use crate::store::{Observer, Transaction};

pub struct Caller {
    pub client: ClientId,
    pub call: Call,
    pub observer: Observer,
    pub visit: Visit,
    /// Without them, it is granted no lease.
    pub terms: Option<Terms>,
    /// Set if it applies a queued change, to the file that the change leaves the client no use for.
    queued: Option<Option<FileId>>,
    dealings: Mutex<Dealings>,
    /// The session's outcomes below this are gone, so no change need step over their deletions again.
    forgotten_below: Arc<AtomicU64>,
}

impl Caller {
    pub fn new(scope: Arc<Scope>, call: Call, forgotten_below: Arc<AtomicU64>) -> Caller {
        let client = scope.client;
        let observer = Observer::new(client.0, call.sequence, call.sequence.saturating_sub(call.unanswered));
        let (visit, dealings) = (Visit::new(scope), Mutex::default());
        Caller { client, call, observer, visit, terms: None, queued: None, dealings, forgotten_below }
    }

    /// For one step of an Apply.
    pub fn part(&self, sequence: u64, destroys: Option<FileId>) -> Caller {
        let further = sequence.saturating_sub(self.call.sequence);
        let [unanswered, unsettled] =
            [self.call.unanswered, self.call.unsettled].map(|back| back.saturating_add(further));
        let call = Call { session: self.call.session, sequence, unanswered, unsettled, ..Call::default() };
        Caller { queued: Some(destroys), ..Caller::new(self.visit.scope(), call, self.forgotten_below.clone()) }
    }

    /// Locked after the leases.
    pub fn dealings(&self) -> MutexGuard<'_, Dealings> {
        self.dealings.lock()
    }

    fn suspension(&self, file: FileId) -> Option<&Suspended> {
        self.terms.as_ref()?.suspended.iter().find(|suspended| suspended.file == file.0)
    }

    /// The directories that it needs a watch of.
    pub fn watches(&self) -> impl Iterator<Item = FileId> {
        self.terms.iter().flat_map(|terms| &terms.watches).copied().map(FileId)
    }

    pub fn has_suspended(&self, file: FileId) -> bool {
        self.suspension(file).is_some()
    }

    /// Whether the call may change the file, though the caller has a lease of it with this stamp.
    pub fn waives(&self, file: FileId, stamp: u64) -> bool {
        self.queued.is_some() || self.suspension(file).is_some_and(|suspended| suspended.stamp == stamp)
    }

    /// Whether the caller has no more use for the file, of which it has this lease. One that has been recalled or granted
    /// again since it was suspended may stand for a later open.
    pub fn lets_go_of(&self, file: FileId, level: Level, stamp: u64) -> bool {
        let is_unused = |suspended: &Suspended| !suspended.is_open && suspended.stamp == stamp && level >= Level::Read;
        self.queued == Some(Some(file)) || self.suspension(file).is_some_and(is_unused)
    }

    /// What is still good of the blocks that the caller says it has.
    pub fn unchanged(&self, leases: &Leases, view: &Transaction, inode: &Inode) -> Result<Vec<Stretch>> {
        match self.terms.as_ref().filter(|terms| terms.cached_file == inode.id().0) {
            Some(terms) => leases.unchanged_since(view, inode.id(), terms.cached_version),
            None => Ok(Vec::new()),
        }
    }

    /// The server, acting by itself.
    pub fn server() -> Caller {
        Caller::new(Arc::default(), Call::default(), Arc::default())
    }

    /// What this call did when it was sent before, if it did anything.
    pub fn earlier_outcome(&self, transaction: &Transaction) -> Result<Option<Changed>> {
        let outcome = transaction.get(&self.reply_key(self.call.sequence))?;
        match outcome {
            Some(_) => {
                self.dealings().was_repeated = true;
                transaction.force();
            }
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
