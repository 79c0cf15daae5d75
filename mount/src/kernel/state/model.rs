//! This is a randomised, seeded test of the caching rules. It runs them against a model of several kernels and their
//! directory locks, and checks that no name is stale and that no call deadlocks.
//!
//! Threads on three mounts stat, create, remove and rename a few names in two directories. Each thread is a future that
//! pauses wherever a real one can be overtaken, and a seeded scheduler picks which goes on. The clock stands still, so
//! a run that needs a timer to finish is a deadlock.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;

use bytes::Bytes;
use spritefs_proto::{Attributes, Kind};
use tokio::time::Instant;

use super::*;
use crate::NodeId;
use crate::tree::STAND_IN;

const MOUNTS: usize = 3;
const THREADS_EACH: u32 = 2;
const CALLS_EACH: usize = 12;
const DIRECTORIES: [NodeId; 2] = [2, 3];
const NAMES: [&str; 2] = ["a", "b"];
const TERM: Duration = Duration::from_secs(10);

type Name = (NodeId, &'static str);
type Task = Pin<Box<dyn Future<Output = ()>>>;

/// A rule that a run leaves out, to show that the test needs it.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Omission {
    Yielding,
    DroppingInDoubt,
    WatchAfterRename,
    CheckOfSecondName,
    Overtaking,
    TellingAgain,
}

#[derive(Clone, Copy)]
struct Dentry {
    node: Option<NodeId>,
    is_valid: bool,
    /// A dropped one is replaced by one with another serial.
    serial: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Lease {
    Watch,
    Read,
}

struct Mount {
    state: CacheState,
    dentries: BTreeMap<Name, Dentry>,
    /// -1 for a writer, or else the number of readers.
    locks: BTreeMap<NodeId, i32>,
    leases: BTreeMap<NodeId, Lease>,
    retries: usize,
    /// Threads that have been answered, and have not run since.
    in_flight: BTreeSet<u32>,
    /// For each thread whose change has been made, and has not returned: the last tree before it.
    unfinished: BTreeMap<u32, usize>,
}

struct World {
    now: Instant,
    random: Rng,
    omission: Option<Omission>,
    mounts: Vec<Mount>,
    /// The server's tree after each change.
    history: Vec<BTreeMap<Name, NodeId>>,
    /// Changes that are waiting, with their mounts and names. Nothing is lent in their directories.
    changing: Vec<(usize, Vec<Name>)>,
    /// Which mount's change waits for which mount.
    waits: Vec<(usize, usize)>,
    /// The mount and thread of a waiting change, a mount that it has told, and the name.
    told: BTreeSet<((usize, u32), usize, Name)>,
    serials: u64,
    spawned: Vec<Task>,
    has_moved_on: bool,
    faults: Vec<String>,
}

impl World {
    fn tree(&self) -> &BTreeMap<Name, NodeId> {
        self.history.last().unwrap()
    }

    fn leads(&self, from: usize, to: usize) -> bool {
        let mut reached = BTreeSet::from([from]);
        for _ in 0..MOUNTS {
            reached
                .extend(Vec::from_iter(self.waits.iter().filter(|wait| reached.contains(&wait.0)).map(|wait| wait.1)));
        }
        reached.contains(&to)
    }
}

/// The kernel's call has got ESTALE.
struct Stale;

#[derive(Clone)]
struct Actor {
    world: Rc<RefCell<World>>,
    mount: usize,
    thread: u32,
}

impl Actor {
    fn with<T>(&self, act: impl FnOnce(&mut World) -> T) -> T {
        act(&mut self.world.borrow_mut())
    }

    fn here<T>(&self, act: impl FnOnce(&mut Mount, Instant) -> T) -> T {
        self.with(|world| act(&mut world.mounts[self.mount], world.now))
    }

    fn omits(&self, rule: Omission) -> bool {
        self.with(|world| world.omission == Some(rule))
    }

    /// Lets others run, and goes on once `step` gives a result.
    async fn until<T>(&self, mut step: impl FnMut(&mut World) -> Option<T>) -> T {
        let mut is_first = true;
        let poll = |_: &mut Context| {
            self.with(|world| {
                let was_first = std::mem::take(&mut is_first);
                let result = if was_first { None } else { step(world) };
                world.has_moved_on |= was_first || result.is_some();
                result.map_or(Poll::Pending, Poll::Ready)
            })
        };
        std::future::poll_fn(poll).await
    }

    async fn pause(&self) {
        self.until(|_| Some(())).await
    }

    async fn lock(&self, directory: NodeId, is_exclusive: bool) {
        let take = |world: &mut World| {
            let lock = world.mounts[self.mount].locks.entry(directory).or_default();
            (*lock == 0 || (*lock > 0 && !is_exclusive)).then(|| *lock += if is_exclusive { -1 } else { 1 })
        };
        self.until(take).await
    }

    fn unlock(&self, directory: NodeId) {
        self.here(|mount, _| _ = mount.locks.entry(directory).and_modify(|lock| *lock -= lock.signum()));
    }

    /// The mount sends a notice, and the kernel takes it.
    async fn notify(&self, notice: Notice) {
        let name = (notice.directory, NAMES.into_iter().find(|name| *name == notice.name).unwrap());
        let drops = notice.drops && !self.omits(Omission::DroppingInDoubt);
        self.lock(notice.directory, true).await;
        self.here(|mount, _| match drops {
            true => _ = mount.dentries.remove(&name),
            false => _ = mount.dentries.entry(name).and_modify(|dentry| dentry.is_valid = false),
        });
        self.unlock(notice.directory);
        self.pause().await;
        self.here(|mount, _| mount.state.names.landed(&notice));
    }

    async fn drain(&self, notices: Vec<Notice>) {
        for notice in notices {
            self.with(|world| world.faults.extend(notice.drops.then(|| "a name that stays is dropped".into())));
            self.notify(notice).await;
        }
    }

    /// Returns whether the thread is retrying.
    async fn request(&self) -> bool {
        self.pause().await;
        self.here(|mount, now| mount.state.threads.heard(self.thread, now))
    }

    /// The kernel checks the right to search a directory, and asks if its attributes are not lent.
    async fn search(&self, directory: NodeId) {
        if self.here(|mount, now| {
            mount.state.is_barred(directory, now) || mount.leases.get(&directory) != Some(&Lease::Read)
        }) {
            self.request().await;
            for directory in self.here(|mount, now| mount.state.preparation(self.thread, directory, now).to_drain) {
                let settle = |world: &mut World| {
                    let Mount { state: CacheState { names, threads, .. }, in_flight, .. } =
                        &mut world.mounts[self.mount];
                    let doubts = names.doubts(directory, threads, world.now);
                    let is_certain = doubts.iter().all(|renewal| !in_flight.contains(&renewal.thread()));
                    is_certain.then(|| doubts.iter().for_each(|renewal| threads.note_taken(renewal)))?;
                    Some(names.drain(directory, threads, world.now))
                };
                self.drain(self.until(settle).await).await;
            }
        }
    }

    /// One lookup request. The answer takes a while to reach the thread.
    async fn ask(&self, name: Name) -> Result<Dentry, Stale> {
        let (is_retrying, place) = (self.request().await, (name.0, name.1.as_bytes()));
        let skips_check = self.omits(Omission::CheckOfSecondName);
        let answer = self.with(|world| {
            let is_wanted = world.changing.iter().any(|(_, names)| names.iter().any(|changing| changing.0 == name.0));
            let (tree, now) = (world.tree().clone(), world.now);
            let (mount, mut node) = (&mut world.mounts[self.mount], tree.get(&name).copied());
            let is_there = |(directory, other): &Place| {
                tree.iter()
                    .any(|(name, found)| (name.0, name.1.as_bytes(), Some(*found)) == (*directory, &other[..], node))
            };
            let mut directories = vec![name.0];
            let is_stale = match node.and_then(|node| mount.state.check_lookup(self.thread, place, node)) {
                Some(Hazard::SeenAs(other)) if !is_there(&other) && !skips_check => {
                    directories.push(other.0);
                    true
                }
                hazard => hazard == Some(Hazard::Stale),
            };
            if is_stale && is_retrying && directories.len() > 1 {
                node = node.map(|node| node | STAND_IN);
            } else if is_stale {
                mount.state.refuse_lookup(self.thread, place, now);
                mount.state.expect_retry(self.thread, &directories, false, now);
                return Err(Stale);
            }
            let is_leased = !is_wanted && node.is_none_or(|node| node < STAND_IN);
            mount.leases.extend(is_leased.then_some((name.0, Lease::Read)));
            let file = node.map(|node| Described::unlent(node, Attributes::default()));
            let offer = Named { file, term: if is_leased { TERM } else { Duration::ZERO } };
            let is_valid = !mount.state.name(Some(self.thread), place, offer, None, now).term.is_zero();
            world.serials += 1;
            Ok(Dentry { node, is_valid, serial: world.serials })
        });
        self.here(|mount, _| mount.in_flight.insert(self.thread));
        for _ in 0..self.with(|world| if world.random.u8(..8) == 0 { 300 } else { 1 }) {
            self.pause().await;
        }
        self.here(|mount, _| mount.in_flight.remove(&self.thread));
        answer
    }

    /// As `lookup_fast` and `lookup_slow`. A name that the kernel has is renewed under no lock.
    async fn look_up(&self, name: Name, is_forced: bool, is_locked: bool) -> Result<Option<NodeId>, Stale> {
        self.pause().await;
        if let Some(old) = self.here(|mount, _| mount.dentries.get(&name).copied()) {
            if old.is_valid && !is_forced {
                return Ok(old.node);
            }
            let renewed = if old.node.is_some() { self.ask(name).await.ok() } else { None };
            let renewed = renewed.filter(|new| new.node == old.node);
            self.here(|mount, _| match renewed {
                Some(new) => mount
                    .dentries
                    .values_mut()
                    .filter(|dentry| dentry.serial == old.serial)
                    .for_each(|dentry| dentry.is_valid = new.is_valid),
                None => mount.dentries.retain(|_, dentry| dentry.serial != old.serial),
            });
            if renewed.is_some() {
                return Ok(old.node);
            }
        }
        if !is_locked {
            self.lock(name.0, false).await;
        }
        let found = self.ask(name).await.inspect(|new| _ = self.here(|mount, _| mount.dentries.insert(name, *new)));
        if !is_locked {
            self.unlock(name.0);
        }
        found.map(|found| found.node)
    }

    /// This mount obeys a callback that names entries, and says so.
    async fn obey(self, directory: NodeId, names: Vec<Bytes>, answered: Rc<RefCell<bool>>) {
        self.pause().await;
        let notices = self.here(|mount, now| mount.state.recall(directory, &names, now));
        let landed = Rc::new(RefCell::new(BTreeSet::new()));
        for notice in &notices {
            let (actor, notice, landed) = (self.clone(), notice.clone(), landed.clone());
            let send = async move {
                actor.notify(notice.clone()).await;
                landed.borrow_mut().insert(notice.name);
            };
            self.with(|world| world.spawned.push(Box::pin(send)));
        }
        let is_done = |world: &World, notice: &Notice| {
            landed.borrow().contains(&notice.name)
                || (world.mounts[self.mount].state.names.is_overtaken(notice, world.now)
                    && world.omission != Some(Omission::Overtaking))
        };
        self.until(|world| notices.iter().all(|notice| is_done(world, notice)).then_some(())).await;
        let rest = self.here(|mount, now| {
            let CacheState { names, threads, .. } = &mut mount.state;
            match names.has_any(directory, now) {
                true => mount.leases.insert(directory, Lease::Watch),
                false => mount.leases.remove(&directory),
            };
            names.note_recall(directory).then(|| names.drain(directory, threads, now))
        });
        *answered.borrow_mut() = true;
        if let Some(rest) = rest {
            self.drain(rest).await;
            self.here(|mount, _| mount.state.names.end_drain(directory));
        }
    }

    /// The server tells each other mount that has a lease or a watch, until all have been told.
    async fn recall(&self, names: &[Name], may_yield: bool) -> Result<(), Stale> {
        let teller = (self.mount, self.thread);
        loop {
            let is_untold = |world: &World, (holder, name): &(usize, Name)| {
                *holder != self.mount
                    && world.mounts[*holder].leases.contains_key(&name.0)
                    && !world.told.contains(&(teller, *holder, *name))
            };
            let mut all = (0..MOUNTS).flat_map(|holder| names.iter().map(move |name| (holder, *name)));
            let Some((holder, (directory, _))) = self.with(|world| all.find(|held| is_untold(world, held))) else {
                return Ok(());
            };
            let (wait, answered) = ((self.mount, holder), Rc::new(RefCell::new(false)));
            let changed = names.iter().filter(|name| name.0 == directory);
            self.with(|world| world.told.extend(changed.clone().map(|name| (teller, holder, *name))));
            let changed = changed.map(|name| name.1.into()).collect();
            let callback = Actor { mount: holder, ..self.clone() }.obey(directory, changed, answered.clone());
            self.with(|world| (world.spawned.push(Box::pin(callback)), world.waits.push(wait)));
            let end = |world: &mut World| {
                let outcome = if *answered.borrow() { Ok(()) } else { Err(Stale) };
                (outcome.is_ok() || (may_yield && world.leads(holder, self.mount))).then(|| {
                    world.waits.swap_remove(world.waits.iter().position(|other| *other == wait).unwrap());
                    outcome
                })
            };
            self.until(end).await?;
        }
    }

    /// The request that creates a name, removes it, or with two names renames it. Returns whether it did.
    async fn change(&self, names: &[Name], creates: bool) -> Result<bool, Stale> {
        self.request().await;
        let (place, directories) =
            (|name: &Name| (name.0, name.1.as_bytes()), Vec::from_iter(names.iter().map(|name| name.0)));
        let may_yield = self.here(|mount, now| mount.state.may_yield(self.thread, &directories, now))
            && !self.omits(Omission::Yielding);
        let spoils = |to: &Name| self.here(|mount, now| mount.state.spoils_retry(place(&names[0]), to.0, now));
        if may_yield && names.get(1).is_some_and(spoils) {
            self.here(|mount, now| mount.state.expect_retry(self.thread, &directories, true, now));
            return Err(Stale);
        }
        let moves_lent_name = names
            .get(1)
            .is_some_and(|to| self.here(|mount, now| mount.state.names.begin_move(place(&names[0]), place(to), now)));
        let entry = (self.mount, names.to_vec());
        self.with(|world| world.changing.push(entry.clone()));
        let recalled = self.recall(names, may_yield).await;
        let watches = moves_lent_name && !self.omits(Omission::WatchAfterRename);
        let outcome = self.with(|world| {
            world.changing.swap_remove(world.changing.iter().position(|other| *other == entry).unwrap());
            world.told.retain(|(teller, ..)| *teller != (self.mount, self.thread));
            let mut tree = world.tree().clone();
            let is_possible = tree.contains_key(&names[0]) != creates;
            if recalled.is_ok() && is_possible {
                world.serials += 1;
                let node = tree.remove(&names[0]).unwrap_or(100 + world.serials);
                tree.extend(names.get(usize::from(!creates)).map(|name| (*name, node)));
                world.mounts[self.mount].unfinished.insert(self.thread, world.history.len() - 1);
                world.history.push(tree);
                if watches && world.omission != Some(Omission::TellingAgain) {
                    world.told.retain(|(_, holder, name)| *holder != self.mount || !names.contains(name));
                }
                names
                    .iter()
                    .filter(|_| watches)
                    .for_each(|name| _ = world.mounts[self.mount].leases.entry(name.0).or_insert(Lease::Watch));
            }
            recalled.map(|()| is_possible)
        });
        self.pause().await;
        self.here(|mount, now| {
            names.iter().skip(1).for_each(|_| mount.state.names.end_move(names[0].0));
            match outcome {
                Ok(_) => mount.state.threads.end_call(self.thread),
                Err(Stale) => mount.state.expect_retry(self.thread, &directories, true, now),
            }
        });
        outcome
    }

    /// A call that changes names, from its walk to the kernel's own bookkeeping.
    async fn locked_change(&self, names: &[Name], creates: bool, is_retry: bool) -> Result<(), Stale> {
        let directories = BTreeSet::from_iter(names.iter().map(|name| name.0));
        for name in names {
            self.search(name.0).await;
        }
        for directory in &directories {
            self.lock(*directory, true).await;
        }
        let outcome = async {
            let first = self.look_up(names[0], is_retry || creates, true).await?;
            if first.is_some() == creates {
                return Ok(());
            } else if names.len() == 2 && self.look_up(names[1], true, true).await? == first {
                self.with(|world| world.faults.push("a rename has succeeded without a request".into()));
            } else if self.change(names, creates).await? {
                self.here(|mount, _| {
                    let moved = mount.dentries.remove(&names[0]);
                    names
                        .get(1)
                        .map(|to| (mount.dentries.remove(to), moved.map(|moved| mount.dentries.insert(*to, moved))))
                });
            }
            Ok(())
        };
        let outcome = outcome.await;
        directories.iter().for_each(|directory| self.unlock(*directory));
        self.here(|mount, _| mount.unfinished.remove(&self.thread));
        outcome
    }

    async fn stat(&self, name: Name, is_retry: bool) -> Result<(), Stale> {
        let own = self.here(|mount, _| mount.unfinished.values().min().copied());
        let began = own.unwrap_or(self.with(|world| world.history.len() - 1));
        self.search(name.0).await;
        let found = self.look_up(name, is_retry, false).await?.map(|node| node & !STAND_IN);
        self.with(|world| {
            let was_true = world.history[began..].iter().any(|tree| tree.get(&name).copied() == found);
            world.faults.extend((!was_true).then(|| format!("{name:?} is stale on mount {}", self.mount)));
        });
        Ok(())
    }

    async fn run(self, mut random: Rng) {
        for _ in 0..CALLS_EACH {
            // Bars run out, though the model's clock does not.
            let is_quiet = |mount: &Mount| mount.retries == 0 && mount.locks.values().all(|lock| *lock == 0);
            self.here(|mount, now| {
                for directory in
                    DIRECTORIES.into_iter().filter(|_| random.bool()).filter(|_| is_quiet(mount)).collect::<Vec<_>>()
                {
                    mount.state.inodes.get_mut(directory).unwrap().bar(now);
                }
            });
            let [one, other] = [(); 2].map(|()| (DIRECTORIES[random.usize(..2)], NAMES[random.usize(..2)]));
            let kind = random.u8(..8);
            let call = async |is_retry| match kind {
                0 | 1 => self.locked_change(&[one], true, is_retry).await,
                2 => self.locked_change(&[one], false, is_retry).await,
                3 | 4 if one != other => self.locked_change(&[one, other], false, is_retry).await,
                _ => self.stat(one, is_retry).await,
            };
            if call(false).await.is_err() {
                self.here(|mount, _| mount.retries += 1);
                let fault = call(true).await.err().map(|Stale| "a retry has got ESTALE".into());
                self.with(|world| world.faults.extend(fault));
                self.here(|mount, _| mount.retries -= 1);
            }
        }
    }
}

/// Returns what went wrong.
fn run(seed: u64, omission: Option<Omission>) -> Vec<String> {
    let (mut random, now) = (Rng::with_seed(seed), Instant::now());
    let directory = Attributes { kind: Kind::Directory.into(), ..Attributes::default() };
    let mount = |_| {
        let mut state = CacheState::new(directory, true);
        DIRECTORIES
            .into_iter()
            .for_each(|node| _ = state.inodes.count_lookup(node, directory, (crate::tree::ROOT, b"")));
        Mount {
            state,
            dentries: BTreeMap::new(),
            locks: BTreeMap::new(),
            leases: BTreeMap::new(),
            retries: 0,
            in_flight: BTreeSet::new(),
            unfinished: BTreeMap::new(),
        }
    };
    let (mounts, history) = ((0..MOUNTS).map(mount).collect(), vec![BTreeMap::new()]);
    let (changing, waits, told, serials, spawned, has_moved_on, faults) = Default::default();
    let world = World {
        now,
        random: random.fork(),
        omission,
        mounts,
        history,
        changing,
        waits,
        told,
        serials,
        spawned,
        has_moved_on,
        faults,
    };
    let (world, mut tasks) = (Rc::new(RefCell::new(world)), Vec::<Task>::new());
    for (mount, thread) in (0..MOUNTS).flat_map(|mount| (1..=THREADS_EACH).map(move |thread| (mount, thread))) {
        tasks.push(Box::pin(Actor { world: world.clone(), mount, thread }.run(random.fork())));
    }
    // Those that have been polled in vain since anything last happened are at the front.
    let mut blocked = 0;
    while blocked < tasks.len() {
        let picked = random.usize(blocked..tasks.len());
        tasks.swap(blocked, picked);
        // A burst lets one thread get far ahead of the others.
        let mut has_moved_on = false;
        for _ in 0..random.usize(1..12) {
            if tasks[blocked].as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
                drop(tasks.swap_remove(blocked));
                has_moved_on = true;
                break;
            }
        }
        let mut world = world.borrow_mut();
        tasks.append(&mut world.spawned);
        blocked = if std::mem::take(&mut world.has_moved_on) || has_moved_on { 0 } else { blocked + 1 };
    }
    let mut faults = std::mem::take(&mut world.borrow_mut().faults);
    faults.extend((!tasks.is_empty()).then(|| "a deadlock".into()));
    faults
}

#[test]
fn no_name_is_stale_and_no_call_needs_a_timer() {
    let failures =
        Vec::from_iter((0..3000).map(|seed| (seed, run(seed, None))).filter(|(_, faults)| !faults.is_empty()));
    assert_eq!(failures, []);
}

#[test]
fn each_rule_is_needed() {
    use Omission::*;
    let signs = [
        (Yielding, "deadlock"),
        (DroppingInDoubt, "stale"),
        (WatchAfterRename, "stale"),
        (CheckOfSecondName, "rename"),
        (Overtaking, "deadlock"),
        (TellingAgain, "stale"),
    ];
    for (rule, sign) in signs {
        assert!((0..2000).any(|seed| run(seed, Some(rule)).concat().contains(sign)), "{rule:?}");
    }
}
