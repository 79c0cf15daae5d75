//! One transaction of a call. It changes the store and the conflict table together, or neither.
//!
//! A handler's body does its work as if it were alone. Before the commit, what the body read and changed in the
//! namespace is checked against other clients' leases. If one is in the way, the work is undone and the lease recalled.

use std::sync::atomic::Ordering;

use spritefs_common::{ClientId, FileId, Result, Time};
use spritefs_proto::{Demand, Kind, Level, Report};

use super::caller::Caller;
use super::outcome::{LeaseRecall, Outcome, Recall, names_in};
use super::progress::{Pinned, Progress};
use crate::coherence::{Access, Coherence, ConflictTable, Held, Need, leases_in_way};
use crate::namespace::{Accesses, Destroyed, Holders, Namespace};
use crate::rpc::context::Context;
use crate::store::schema::Inode;
use crate::store::{Abort, Attempt, Intent, Transaction};

pub struct Txn<'a, 'store> {
    pub store: Transaction<'store>,
    pub coherence: &'a mut Coherence,
    pub context: &'a Context,
    pub caller: &'a Caller,
    pub accesses: Accesses,
    pub now: Time,
    /// It deletes the logged outcomes of the session's calls below this.
    pub forgets_below: u64,
    progress: &'a mut Progress,
}

/// The body may run several times, as [`crate::store::Store::transact`] explains.
pub(super) fn execute<T>(
    context: &Context,
    caller: &Caller,
    progress: &mut Progress,
    intent: Intent,
    mut body: impl FnMut(&mut Txn) -> Attempt<Outcome<T>>,
) -> Result<Outcome<T>> {
    let now = context.config.clock.now();
    context.store.transact(&caller.observer, intent, |mut store| {
        if caller.attachment.sends_patches {
            store.retire_for(caller.client.0);
        }
        let coherence = &mut *context.coherence.lock();
        // Under the lock, so that whoever ends a session and then takes the lock sees all that the session did.
        caller.check_session(&context.sessions)?;
        coherence.table.begin();
        let accesses = Accesses::default();
        let mut txn = Txn { store, coherence, context, caller, accesses, now, forgets_below: 0, progress };
        let outcome = body(&mut txn);
        let outcome = txn.finish(outcome);
        coherence.table.roll_back();
        outcome
    })
}

impl<'store> Txn<'_, 'store> {
    pub fn namespace(&mut self) -> Namespace<'_, 'store, InUse<'_>> {
        let Txn { store, coherence, context, caller, accesses, now, .. } = self;
        let holders = InUse { table: &coherence.table, caller, is_in_grace: context.sessions.grace().is_running() };
        Namespace { transaction: store, scope: caller.scope(), accesses, holders, now: *now }
    }

    /// The caller's lease of the file.
    pub fn held(&self, file: FileId) -> Held {
        self.coherence.table.leases().get(file, self.caller.client)
    }

    /// The number for a file that this transaction makes. It is the same each time that the body runs.
    pub fn new_file(&mut self) -> FileId {
        *self.progress.new_file.get_or_insert_with(|| self.context.numbers.new_file())
    }

    /// Destroys the file if it has no name and is not in use.
    pub fn reap(&mut self, file: FileId) -> Attempt<Option<Destroyed>> {
        let Some(inode) = self.store.find_inode(file)? else { return Ok(None) };
        self.store.mark_essential();
        self.namespace().reap(&inode)
    }

    pub fn note_repeat(&mut self) {
        self.progress.summary.is_repeat = true;
    }

    /// The last writer, unless it has already answered this call.
    pub fn unasked_writer(&self, inode: &Inode) -> Option<ClientId> {
        inode.last_writer().filter(|writer| !self.progress.answers.contains_key(&(inode.id(), *writer)))
    }

    /// What the last writer has reported to this call.
    pub fn report_of(&self, file: FileId) -> Option<&Report> {
        self.progress.answers.iter().find(|((of, _), _)| *of == file).and_then(|(_, report)| report.as_ref())
    }

    /// The file whose open lock this call has.
    pub fn locked_file(&self) -> Option<FileId> {
        self.progress.pinned.as_ref().map(|pinned| pinned.file)
    }

    /// The directories on the call's path, whether this transaction walked it or an earlier one.
    pub fn directories(&self) -> impl Iterator<Item = FileId> {
        if self.accesses.found.is_some() { &self.accesses } else { &self.progress.summary.accesses }.directories()
    }

    pub fn has_awaited(&self, file: FileId, need: Need) -> bool {
        self.progress.awaited.has(file, need)
    }

    pub fn is_awaited_by_others(&self, file: FileId, need: Need) -> bool {
        self.coherence.waiters.has_other_than(&self.progress.awaited, file, need)
    }

    /// A failure is checked too: a name that is missing here may be in another client's queue.
    fn finish<T>(mut self, outcome: Attempt<Outcome<T>>) -> Attempt<Outcome<T>> {
        match outcome {
            Err(Abort::NotCached(_)) => return outcome,
            Ok(Outcome::Done(_)) => {}
            _ => self.accesses.forget_changes(),
        }
        let recall = self.conflicts();
        if !recall.demands.is_empty() {
            return Ok(Outcome::Recall(Recall::Leases(LeaseRecall { entries: self.accesses.entries, ..recall })));
        }
        let Txn { store, coherence, context, caller, mut accesses, forgets_below, progress, .. } = self;
        match outcome {
            Ok(Outcome::Done(_)) => {
                store.commit()?;
                coherence.table.commit();
                progress.new_file = None;
                caller.attachment.forgotten_below.fetch_max(forgets_below, Ordering::Relaxed);
                accesses.destroyed.drain(..).for_each(|file| coherence.table.forget_file(file));
                begin_watches(context, caller, coherence, &accesses);
            }
            Ok(Outcome::LockOpens(file)) => {
                progress.pinned = Some(Pinned { file, lock: coherence.table.pin(file), guard: None });
            }
            _ => {}
        }
        progress.summary.accesses.absorb(accesses);
        outcome
    }

    fn conflicts(&self) -> LeaseRecall {
        let (Txn { coherence, caller, accesses, .. }, mut recall) = (self, LeaseRecall::default());
        // A redo was checked when it was first made.
        let has_leases = coherence.table.leases().total() > 0 || !coherence.permissions.is_empty();
        if !has_leases || caller.is_server() || caller.header.redo {
            return recall;
        }
        let in_way_of_change = |file: FileId| {
            let is_notified = |holder| {
                let has =
                    |name| self.progress.notifier.is_some_and(|by| coherence.notified.has(by, file, holder, name));
                names_in(&accesses.entries, file).all(has)
            };
            let change =
                Access::Change { waives_own_lease: caller.waives(file, self.held(file)), is_notified: &is_notified };
            leases_in_way(&coherence.table, file, caller.client, change)
        };
        for &file in &accesses.read {
            let demands = leases_in_way(&coherence.table, file, caller.client, Access::Read);
            let is_changed = !demands.is_empty() && accesses.changed.contains(&file);
            recall.add(file, if is_changed { in_way_of_change(file) } else { demands });
            // Past the first conflict, the walk may have gone astray.
            if !recall.demands.is_empty() {
                return recall;
            }
        }
        for &file in &accesses.changed {
            // A holder that has a lease too is asked for that first.
            recall.demands.extend(self.permissions_in_way(file).map(|of| ((file, of), Demand::ForgetPermissions)));
            recall.add(file, in_way_of_change(file));
        }
        recall
    }

    /// Who must forget the changed directory's permissions. A change to its entries matters only once the contention is
    /// over, because these holders would keep the changer from earning a sole lease.
    fn permissions_in_way(&self, directory: FileId) -> impl Iterator<Item = ClientId> {
        let is_in_way = move |holder: &ClientId| {
            let changes_entries = names_in(&self.accesses.entries, directory).next().is_some();
            match *holder == self.caller.client {
                // A client forgets the permissions when it takes a lease.
                true => !changes_entries && !self.caller.waives(directory, self.held(directory)),
                false => !changes_entries || !self.coherence.contention.is_contended(directory),
            }
        };
        self.coherence.permissions.holders(directory).filter(is_in_way)
    }
}

/// The caller's kernel now caches the names that it has changed, so it must hear when others change them.
fn begin_watches(context: &Context, caller: &Caller, coherence: &mut Coherence, accesses: &Accesses) {
    for directory in caller.watches().filter(|directory| names_in(&accesses.entries, *directory).next().is_some()) {
        names_in(&accesses.entries, directory)
            .for_each(|name| coherence.notified.outdate(directory, caller.client, name));
        if coherence.table.leases().get(directory, caller.client).level < Level::Read {
            let watch = Held { level: Level::Open, stamp: context.numbers.new_stamp(), ..Held::default() };
            coherence.table.set_lease(directory, caller.client, watch);
        }
    }
}

/// Answers the namespace's questions from the conflict table.
#[derive(Clone, Copy)]
pub struct InUse<'a> {
    table: &'a ConflictTable,
    caller: &'a Caller,
    /// Until the grace period is over, a claim may still show any file to be open.
    is_in_grace: bool,
}

impl Holders for InUse<'_> {
    fn keep(&self, inode: &Inode) -> bool {
        // A watch does not keep a directory.
        let (file, least) = (inode.id(), if inode.kind() == Kind::Directory { Level::Read } else { Level::Open });
        let keeps = |(holder, held): (ClientId, Held)| {
            held.level >= least && (holder != self.caller.client || !self.caller.lets_go_of(file, held))
        };
        self.is_in_grace || self.table.opens().is_in_use(file) || self.table.leases().holders(file).any(keeps)
    }

    fn caller_knows_better(&self, directory: FileId) -> bool {
        self.caller.terms.is_some() && self.table.leases().get(directory, self.caller.client).is_sole
    }
}
