//! Finding the leases that are in a call's way, and recalling them.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;
use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{Callback, Demand, Grants, Level};

use super::Leases;
use super::table::Need;
use crate::caller::Caller;
use crate::consistency::keeps_changing;
use crate::namespace::Trail;
use crate::server::Server;

/// Each round settles a file for good, and a path can lead through this many directories.
const MOST_ROUNDS: usize = 2100;

/// What one call has had to do with leases so far.
#[derive(Default)]
pub struct Dealings {
    /// What stopped its last transaction.
    obstacles: BTreeMap<(FileId, ClientId), Demand>,
    /// Files that it has waited for. Nothing that would be in its way is granted of them until it ends.
    awaited: BTreeSet<(FileId, Need)>,
    /// Files whose leases it recalled before they had paid.
    pub(super) bounced: BTreeSet<FileId>,
    /// Of the last transaction that walked a path, with all that was changed.
    pub trail: Trail,
    /// It was applied in an earlier session, so its trail is unknown.
    pub was_repeated: bool,
    pub grants: Grants,
}

impl Dealings {
    pub fn is_stopped(&self) -> bool {
        !self.obstacles.is_empty()
    }

    pub(super) fn has_awaited(&self, file: FileId, need: Need) -> bool {
        self.awaited.contains(&(file, need))
    }

    /// Fails if there are any.
    pub(super) fn meet(&mut self, file: FileId, obstacles: impl IntoIterator<Item = (ClientId, Demand)>) -> Result<()> {
        self.obstacles.extend(obstacles.into_iter().map(|(client, demand)| ((file, client), demand)));
        if self.is_stopped() { Err(Error::unavailable("another client has a lease of the file")) } else { Ok(()) }
    }
}

struct Waiting<'a>(&'a Server, &'a Caller);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let awaited = std::mem::take(&mut self.1.dealings().awaited);
        awaited.into_iter().for_each(|(file, need)| self.0.leases.lock().table.end_wait(file, need));
    }
}

impl Leases {
    pub(super) fn in_way_of_looking(&self, file: FileId, client: ClientId) -> Vec<(ClientId, Demand)> {
        if self.debts.is_void(file) {
            return self.table.readers(file).map(|(reader, _)| (reader, Demand::Return)).collect();
        }
        let holder = self.table.exclusive_holder(file).filter(|holder| *holder != client);
        Vec::from_iter(holder.map(|holder| (holder, Demand::Share)))
    }

    /// The caller's own lease is no exception, unless it has said that it is not using it.
    fn in_way_of_changing(&self, file: FileId, caller: &Caller, demand: Demand) -> Vec<(ClientId, Demand)> {
        let readers = self.table.readers(file);
        let in_way =
            readers.filter(|(reader, holding)| *reader != caller.client || !caller.waives(file, holding.stamp));
        in_way.map(|(reader, _)| (reader, demand)).collect()
    }

    /// Whether a call other than this one is waiting.
    pub(super) fn is_wanted(&self, file: FileId, need: Need, dealings: &Dealings) -> bool {
        self.table.waiting(file, need) > usize::from(dealings.has_awaited(file, need))
    }

    /// Whether the file is to outlive its last name.
    pub fn keeps(&self, file: FileId, caller: &Caller) -> bool {
        self.table.holders(file).any(|(holder, _)| holder != caller.client || !caller.lets_go_of(file))
    }
}

impl Server {
    /// Ends a transaction: fails it if a lease is in its way. `commits` says whether it would commit otherwise.
    pub(crate) fn check_trail(&self, caller: &Caller, commits: bool) -> Result<()> {
        let mut trail = std::mem::take(&mut *caller.visit.trail());
        if !commits {
            (trail.changed, trail.made, trail.destroyed) = Default::default();
        }
        let (mut leases, mut dealings) = (self.leases.lock(), caller.dealings());
        // A redo was checked when it was first made.
        if leases.table.total() > 0 && caller.client != ClientId(0) && !caller.call.redo {
            // Past the first obstacle, the walk may have gone astray.
            for file in &trail.seen {
                let obstacles = leases.in_way_of_looking(*file, caller.client);
                if !obstacles.is_empty() && !trail.changed.contains(file) {
                    return dealings.meet(*file, obstacles);
                } else if !obstacles.is_empty() {
                    return dealings.meet(*file, leases.in_way_of_changing(*file, caller, Demand::Return));
                }
            }
            let meet = |file: &FileId| dealings.meet(*file, leases.in_way_of_changing(*file, caller, Demand::Return));
            trail.changed.iter().map(meet).fold(Ok(()), Result::and)?;
        }
        trail.destroyed.iter().for_each(|file| leases.forget_file(*file));
        if !trail.steps.is_empty() || trail.found.is_some() {
            trail.changed.append(&mut dealings.trail.changed);
            dealings.trail = Trail { made: trail.made.or(dealings.trail.made), ..trail };
        }
        Ok(())
    }

    /// For an open that gives a handle.
    pub(crate) fn check_leases_for_handle(&self, caller: &Caller, file: FileId, write: bool) -> Result<()> {
        let leases = self.leases.lock();
        let obstacles = match write {
            true => leases.table.readers(file).map(|(reader, _)| (reader, Demand::Surrender)).collect(),
            false => leases.in_way_of_looking(file, caller.client),
        };
        caller.dealings().meet(file, obstacles)
    }

    /// Runs `attempt` until no lease is in its way.
    pub(crate) async fn recalling<T, F: Future<Output = Result<T>>>(
        &self,
        caller: &Caller,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        let _waiting = Waiting(self, caller);
        let deadline = tokio::time::Instant::now() + self.patience();
        for _ in 0..MOST_ROUNDS {
            let outcome = attempt().await;
            let obstacles = std::mem::take(&mut caller.dealings().obstacles);
            if obstacles.is_empty() || outcome.is_ok() {
                return outcome;
            } else if tokio::time::Instant::now() > deadline {
                break;
            }
            self.recall_leases(caller, obstacles).await?;
        }
        Err(keeps_changing())
    }

    async fn recall_leases(&self, caller: &Caller, obstacles: BTreeMap<(FileId, ClientId), Demand>) -> Result<()> {
        let recall = |(&(file, holder), &demand): (&(FileId, ClientId), &Demand)| {
            let (need, mut leases) =
                (if demand == Demand::Share { Need::Look } else { Need::Change }, self.leases.lock());
            if caller.dealings().awaited.insert((file, need)) {
                leases.table.begin_wait(file, need);
            }
            self.call_back(caller, holder, Callback::of(file, demand), leases.table.get(file, holder).is_marked)
        };
        let answers = join_all(obstacles.iter().map(recall)).await;
        let mut recalls = BTreeMap::<FileId, (u64, u64)>::new();
        for ((file, _), answer) in obstacles.keys().zip(answers) {
            let (holders, uses) = recalls.entry(*file).or_default();
            (*holders, *uses) = (*holders + 1, *uses + answer?.map_or(0, |answer| u64::from(answer.uses)));
        }
        if caller.terms.as_ref().is_some_and(|terms| terms.queues) {
            let others = obstacles.keys().filter(|(_, holder)| *holder != caller.client);
            let contested = &mut caller.dealings().grants.contested;
            contested.extend(others.map(|(file, _)| file.0));
            contested.dedup();
        }
        let heat = &mut self.leases.lock().heat;
        for (file, (holders, uses)) in recalls {
            let has_paid = heat.note_recall(file, holders, uses);
            caller.dealings().bounced.extend((!has_paid).then_some(file));
        }
        Ok(())
    }

    pub(crate) fn may_read(&self, file: FileId, client: ClientId) -> bool {
        self.leases.lock().table.get(file, client).level >= Level::Read || self.sharing.lock().has_open(file, client)
    }
}
