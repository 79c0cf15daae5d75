//! Finding the leases that are in a call's way, and recalling them.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::try_join_all;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{AnswerRequest, Callback, Demand, Grants, Kind, Level, Names};

use super::Leases;
use super::table::{Holding, Need};
use super::told::Teller;
use crate::caller::Caller;
use crate::consistency::keeps_changing;
use crate::namespace::Trail;
use crate::server::Server;
use crate::store::schema::Inode;

/// Each round settles a file for good, and a path can lead through this many directories.
const MOST_ROUNDS: usize = 2100;

/// What one call has had to do with leases so far.
#[derive(Default)]
pub struct Dealings {
    /// What stopped its last transaction.
    obstacles: BTreeMap<(FileId, ClientId), Demand>,
    /// The entries that this transaction would have changed.
    changing: Vec<(FileId, Bytes)>,
    teller: Option<Teller>,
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

    fn names_changing_in(&self, directory: FileId) -> impl Iterator<Item = &Bytes> {
        self.changing.iter().filter(move |(changed, _)| *changed == directory).map(|(_, name)| name)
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
        let teller = self.1.dealings().teller.take();
        teller.into_iter().for_each(|teller| self.0.leases.lock().told.end(teller));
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
    fn in_way_of_changing(&self, file: FileId, caller: &Caller, dealings: &Dealings) -> Vec<(ClientId, Demand)> {
        let has_news_for = |holder: ClientId| {
            let is_told = |name| dealings.teller.is_some_and(|teller| self.told.has(teller, file, holder, name));
            !dealings.names_changing_in(file).all(is_told)
        };
        let is_in_way = |(holder, holding): &(ClientId, Holding)| match holding.level >= Level::Read {
            true => *holder != caller.client || !caller.waives(file, holding.stamp),
            false => *holder != caller.client && has_news_for(*holder),
        };
        self.table.holders(file).filter(is_in_way).map(|(holder, _)| (holder, Demand::Return)).collect()
    }

    /// Whether a call other than this one is waiting.
    pub(super) fn is_wanted(&self, file: FileId, need: Need, dealings: &Dealings) -> bool {
        self.table.waiting(file, need) > usize::from(dealings.has_awaited(file, need))
    }

    /// Whether the file is to outlive its last name. A watch does not keep a directory.
    pub fn keeps(&self, inode: &Inode, caller: &Caller) -> bool {
        let (file, least) = (inode.id(), if inode.kind() == Kind::Directory { Level::Read } else { Level::Open });
        let mut holders = self.table.holders(file).filter(|(_, holding)| holding.level >= least);
        holders.any(|(holder, held)| holder != caller.client || !caller.lets_go_of(file, held.level, held.stamp))
    }
}

impl Server {
    /// Ends a transaction: fails it if a lease is in its way. `commits` says whether it would commit otherwise.
    pub(crate) fn check_trail(&self, caller: &Caller, commits: bool) -> Result<()> {
        let mut trail = std::mem::take(&mut *caller.visit.trail());
        if !commits {
            (trail.changed, trail.entries, trail.made, trail.destroyed) = Default::default();
        }
        let (mut leases, mut dealings) = (self.leases.lock(), caller.dealings());
        // A transaction that an earlier check has stopped is checked once more, with an empty trail.
        if !dealings.is_stopped() {
            dealings.changing = std::mem::take(&mut trail.entries);
        }
        // A redo was checked when it was first made.
        if leases.table.total() > 0 && caller.client != ClientId(0) && !caller.call.redo {
            // Past the first obstacle, the walk may have gone astray.
            for file in &trail.seen {
                let obstacles = leases.in_way_of_looking(*file, caller.client);
                if !obstacles.is_empty() && !trail.changed.contains(file) {
                    return dealings.meet(*file, obstacles);
                } else if !obstacles.is_empty() {
                    let obstacles = leases.in_way_of_changing(*file, caller, &dealings);
                    return dealings.meet(*file, obstacles);
                }
            }
            let meet = |file: &FileId| {
                let obstacles = leases.in_way_of_changing(*file, caller, &dealings);
                dealings.meet(*file, obstacles)
            };
            trail.changed.iter().map(meet).fold(Ok(()), Result::and)?;
        }
        for file in trail.destroyed.drain(..) {
            leases.forget_file(file);
        }
        for directory in caller.watches().filter(|directory| dealings.names_changing_in(*directory).next().is_some()) {
            dealings.names_changing_in(directory).for_each(|name| leases.told.outdate(directory, caller.client, name));
            if leases.table.get(directory, caller.client).level < Level::Read {
                let watch = Holding { level: Level::Open, stamp: self.sessions.next_stamp(), ..Holding::default() };
                leases.table.set(directory, caller.client, watch);
            }
        }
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
        let mut watches = BTreeSet::new();
        let recall = |(&(file, holder), &demand): (&(FileId, ClientId), &Demand)| {
            let (need, mut leases) =
                (if demand == Demand::Share { Need::Look } else { Need::Change }, self.leases.lock());
            if caller.dealings().awaited.insert((file, need)) {
                leases.table.begin_wait(file, need);
            }
            let held = leases.table.get(file, holder);
            let is_watch = held.level == Level::Open && caller.dealings().names_changing_in(file).next().is_some();
            watches.extend(is_watch.then_some((file, holder)));
            self.recall_lease(caller, holder, Callback::of(file, demand), held.is_marked)
        };
        // One that yields ends the others too, since they may be held up by the same circle.
        let answers = try_join_all(obstacles.iter().map(recall)).await?;
        let mut recalls = BTreeMap::<FileId, (u64, u64)>::new();
        for ((file, _), answer) in obstacles.keys().zip(answers).filter(|(held, _)| !watches.contains(held)) {
            let (holders, uses) = recalls.entry(*file).or_default();
            (*holders, *uses) = (*holders + 1, *uses + answer.map_or(0, |answer| u64::from(answer.uses)));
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

    /// Tells another client which entries are to change, if the file is a directory.
    async fn recall_lease(
        &self,
        caller: &Caller,
        holder: ClientId,
        mut callback: Callback,
        holds_data: bool,
    ) -> Result<Option<AnswerRequest>> {
        let file = FileId(callback.file);
        let mut names = BTreeSet::new();
        if holder != caller.client && callback.demand() == Demand::Return {
            names.extend(caller.dealings().names_changing_in(file).cloned());
        }
        if names.is_empty() {
            return self.call_back(caller, holder, callback, holds_data).await;
        }
        callback.changing = Some(Names { names: Vec::from_iter(names) });
        let may_yield = caller.terms.as_ref().is_some_and(|terms| terms.yields);
        let yielded = || Error::new(ErrorKind::Yielded, "another client's change is waiting for this one to end");
        let wait = self.waits.begin(caller.client, holder, may_yield).ok_or_else(yielded)?;
        {
            let told = &mut self.leases.lock().told;
            let teller = *caller.dealings().teller.get_or_insert_with(|| told.begin());
            told.add(teller, file, holder, callback.names());
        }
        tokio::select! {
            biased;
            answer = self.call_back(caller, holder, callback, holds_data) => answer,
            () = wait.until_in_circle(), if may_yield => Err(yielded()),
        }
    }

    pub(crate) fn may_read(&self, file: FileId, client: ClientId) -> bool {
        self.leases.lock().table.get(file, client).level >= Level::Read || self.sharing.lock().has_open(file, client)
    }
}
