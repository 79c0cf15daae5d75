//! The rules that span the inodes, the names and the threads: what to answer, and which notices to send.

use std::time::Duration;

use bytes::Bytes;
use spritefs_client::DataVersion;
use spritefs_proto::{Attributes, Kind};
use tokio::time::Instant;

use super::inodes::Inodes;
use super::names::{Names, Notice};
use super::threads::{Answer, MOMENT, Place, Threads, UNKNOWN};
use crate::NodeId;
use crate::caller::SystemCall;

/// Attributes, and for how long the kernel may use them.
#[derive(Clone, Copy)]
pub struct Described {
    pub node: NodeId,
    pub attributes: Attributes,
    pub term: Duration,
}

impl Described {
    pub fn unlent(node: NodeId, attributes: Attributes) -> Described {
        Described { node, attributes, term: Duration::ZERO }
    }
}

/// What a name stands for, if anything, and for how long.
#[derive(Clone, Copy)]
pub struct Named {
    pub file: Option<Described>,
    pub term: Duration,
}

/// What a lookup that has found a file must look out for.
#[derive(Debug, PartialEq)]
pub enum Hazard {
    /// The thread has just found the same file under this other name. If it is renaming the one to the other, the
    /// kernel will report success without asking. That is right for hard links, but not if another client has renamed
    /// it.
    SeenAs(Place),
    /// The answer would be of no use. The call must be retried.
    Stale,
    /// The kernel has this directory under another parent, and will try to move it. That fails during a rename.
    Moved,
    /// Any of these, in a call that cannot afford to fail. The answer is to be a stand-in.
    Unmovable,
    /// The kernel takes this directory for removed. The answer is to be a stand-in, until it has forgotten the inode.
    Dead,
}

/// What is to be done before a thread gets a directory's attributes. It holds no lock then that this needs.
#[derive(Default)]
pub struct Preparation {
    /// Directories whose names must go, once none of them is in doubt.
    pub to_drain: Vec<NodeId>,
    /// Directories that the kernel must be made to find in their new places.
    pub moved: Vec<NodeId>,
}

pub struct CacheState {
    pub inodes: Inodes,
    pub names: Names,
    pub threads: Threads,
}

impl CacheState {
    pub fn new(root: Attributes, can_expire: bool) -> CacheState {
        CacheState { inodes: Inodes::new(root), names: Names::new(can_expire), threads: Threads::default() }
    }

    /// `offer.term` is what the leases allow, and `data_version` is the file's.
    pub fn describe(&mut self, offer: Described, data_version: Option<DataVersion>, now: Instant) -> Option<Described> {
        let inode = self.inodes.get_mut(offer.node)?;
        let has_good_pages = inode.pages.are_good(data_version);
        let attributes = Attributes { size: inode.size_to_tell(offer.attributes.size), ..offer.attributes };
        // With an old size, the kernel must ask again before it uses the file.
        let term = if attributes.size == offer.attributes.size { offer.term } else { Duration::ZERO };
        let term = inode.tell(attributes, term, has_good_pages, now);
        Some(Described { term, attributes, ..offer })
    }

    pub fn check_lookup(&self, thread: u32, (directory, name): (NodeId, &[u8]), node: NodeId) -> Option<Hazard> {
        let (thread, is_here) =
            (self.threads.get(thread)?, |place: &Place| (place.0, &place.1[..]) == (directory, name));
        let has_moved = self.inodes.has_moved(node, directory);
        let is_below_it = || self.inodes.ancestors(directory).any(|above| above == node);
        // If the kernel had the name as another file, it asks a second time.
        let before = match &thread.previous {
            Answer::Found(place, _) | Answer::Missed(place) if is_here(place) => &thread.earlier,
            previous => previous,
        };
        match before {
            Answer::Refused(place) if is_here(place) => Some(Hazard::Stale),
            _ if self.inodes.is_dead(node) => Some(Hazard::Dead),
            _ if !has_moved && self.inodes.subdirectory(directory, name) == Some(node) => None,
            Answer::Found(place, found) if *found == node && !is_here(place) => Some(Hazard::SeenAs(place.clone())),
            _ if !has_moved => None,
            _ if thread.retry.is_some() => Some(Hazard::Unmovable),
            // The kernel would fail with ELOOP.
            _ if is_below_it() => Some(Hazard::Stale),
            _ => Some(Hazard::Moved),
        }
    }

    /// Whether the thread's last request was a lookup that found this file.
    pub fn has_just_found(&self, thread: u32, node: NodeId) -> bool {
        self.threads
            .get(thread)
            .is_some_and(|thread| matches!(thread.previous, Answer::Found(_, found) if found == node))
    }

    pub fn has_just_refused(&self, thread: u32, (directory, name): (NodeId, &[u8])) -> bool {
        self.threads.get(thread).is_some_and(
            |thread| matches!(&thread.previous, Answer::Refused(place) if (place.0, &place.1[..]) == (directory, name)),
        )
    }

    /// The system call that must fail because it looked a name up in this removed directory, if the thread can still be
    /// in that call.
    pub fn take_failing_call(&mut self, thread: u32, directory: NodeId) -> Option<SystemCall> {
        let thread = self.threads.known_mut(thread)?;
        let (_, call) = thread.failing_call.take_if(|(removed, _)| *removed == directory)?;
        let has_just_missed = matches!(thread.previous, Answer::Missed((missed_in, _)) if missed_in == directory);
        (has_just_missed || thread.retry.is_some()).then_some(call)
    }

    pub fn refuse_lookup(&mut self, thread: u32, (directory, name): (NodeId, &[u8]), now: Instant) {
        self.threads.get_mut(thread, now).current = Answer::Refused((directory, Bytes::copy_from_slice(name)));
    }

    /// Notes the answer to a lookup by `thread`, or with none, to a request that made the name. The terms of `offer`
    /// are what the leases allow. If a moved directory was found, the attributes of `place.0` must be expired before it
    /// goes.
    pub fn name(
        &mut self,
        thread: Option<u32>,
        place: (NodeId, &[u8]),
        mut offer: Named,
        data_version: Option<DataVersion>,
        now: Instant,
    ) -> Named {
        let node = offer.file.map(|file| file.node);
        let was_known = node.is_some_and(|node| self.inodes.get(node).is_some());
        let has_moved = node.is_some_and(|node| self.inodes.has_moved(node, place.0));
        self.inodes.put(place, node.filter(|_| was_known && !has_moved));
        if let Some(file) = offer.file {
            self.inodes.count_lookup(file.node, file.attributes, place);
            if !was_known {
                self.inodes.put(place, node);
            }
            offer.file = self.describe(
                Described { term: if has_moved { Duration::ZERO } else { file.term }, ..file },
                data_version,
                now,
            );
        }
        if let Some(id) = thread {
            let (thread, place) = (self.threads.get_mut(id, now), (place.0, Bytes::copy_from_slice(place.1)));
            if let Some(node) = node.filter(|_| has_moved) {
                self.inodes.directory(node).into_iter().for_each(|moved| moved.is_move_pending = true);
                // A rename has two names, and may look each up twice.
                thread.moved.retain(|(earlier, _)| *earlier != place);
                thread.moved.truncate(1);
                thread.moved.insert(0, (place.clone(), node));
            }
            let directory = offer.file.filter(|file| file.attributes.kind() == Kind::Directory).map(|file| file.node);
            thread.retry.iter_mut().for_each(|retry| retry.found.extend(directory));
            thread.note_lookup(&place, directory);
            thread.current = match node {
                Some(node) => Answer::Found(place, node),
                None => Answer::Missed(place),
            };
        }
        if has_moved {
            self.bar(place.0, now);
        }
        let Some(directory) = self.inodes.get(place.0) else { return Named { term: Duration::ZERO, ..offer } };
        let term = if directory.is_barred(now) { Duration::ZERO } else { offer.term };
        let renewal = thread.filter(|_| was_known).map(|thread| self.threads.mark(thread, now));
        Named { term: self.names.lend(place, node, term, renewal, &self.threads, now), ..offer }
    }

    /// The thread is about to get ESTALE, and its retry may change these directories. Their attributes must be expired
    /// first, so that the retry asks for them before it takes their locks.
    pub fn expect_retry(&mut self, thread: u32, directories: &[NodeId], is_of_change: bool, now: Instant) {
        directories.iter().for_each(|directory| self.bar(*directory, now));
        let retry = self.threads.get_mut(thread, now).retry.get_or_insert_default();
        retry.directories.extend(Vec::from_iter(directories.iter().filter(|new| !retry.directories.contains(new))));
        retry.found.clear();
        retry.unconfirmed.clear();
        retry.passed = Vec::from_iter(retry.directories.iter().flat_map(|directory| self.inodes.ancestors(*directory)));
        // Of unknown threads, one that asks may be another that holds the lock.
        (retry.must_drain, retry.is_of_change) = (thread != UNKNOWN, is_of_change);
    }

    /// Nothing of the directory is lent for a moment.
    fn bar(&mut self, directory: NodeId, now: Instant) {
        if !self.is_barred(directory, now) {
            self.threads.forget_drains(directory);
        }
        self.inodes.get_mut(directory).into_iter().for_each(|inode| inode.bar(now + MOMENT));
    }

    pub(super) fn is_barred(&self, directory: NodeId, now: Instant) -> bool {
        self.inodes.get(directory).is_some_and(|inode| inode.is_barred(now))
    }

    /// Whether the thread's change to these directories can be given ESTALE. A retry can end with no sign, as when it
    /// finds that a name is taken. So a change to directories that the retry cannot have reached is taken for a later
    /// call.
    pub fn may_yield(&self, thread: u32, directories: &[NodeId], now: Instant) -> bool {
        let retry = self.threads.get(thread).and_then(|thread| thread.retry.as_ref());
        retry.filter(|retry| retry.unconfirmed.is_empty()).is_none_or(|retry| {
            let is_prepared =
                |directory: &NodeId| retry.directories.contains(directory) && self.is_barred(*directory, now);
            let may_be_retrys = |directory: &NodeId| is_prepared(directory) || retry.found.contains(directory);
            retry.is_of_change && !directories.iter().all(may_be_retrys)
        })
    }

    /// Whether a rename would bring a lent name into a directory that a retry needs to have none. It must then yield.
    pub fn spoils_retry(&self, from: (NodeId, &[u8]), to: NodeId, now: Instant) -> bool {
        self.is_barred(to, now) && self.names.is_lent(from, now)
    }

    /// The thread asks for the attributes of this directory.
    pub fn preparation(&mut self, id: u32, directory: NodeId, now: Instant) -> Preparation {
        let (thread, mut preparation) = (self.threads.get_mut(id, now), Preparation::default());
        // To ask about what it has just found, it must have got past the lookup.
        let is_used = |(place, node): &mut (Place, NodeId)| {
            *node == directory && thread.previous == Answer::Found(place.clone(), *node)
        };
        for ((parent, name), node) in Vec::from_iter(thread.moved.extract_if(.., is_used)) {
            self.inodes.put((parent, &name), Some(node));
            self.inodes.directory(node).into_iter().for_each(|moved| moved.is_move_pending = false);
        }
        if thread.moved.iter().any(|(place, _)| place.0 == directory) {
            thread.suspect_retry();
        }
        preparation.moved.extend(thread.moved.extract_if(.., |(place, _)| place.0 == directory).map(|(_, node)| node));
        preparation.to_drain = self.prepare_for_retry(id, directory, now);
        preparation
    }

    /// The directories whose names must go before the thread's retry steps into this one.
    fn prepare_for_retry(&mut self, id: u32, directory: NodeId, now: Instant) -> Vec<NodeId> {
        let Some(retry) = self.threads.get(id).and_then(|thread| thread.retry.as_ref()) else { return Vec::new() };
        let is_expected = retry.directories.contains(&directory);
        // Only a walk asks about a directory straight after finding it, and a walk holds no lock.
        let is_detour = id != UNKNOWN && self.has_just_found(id, directory) && !retry.passed.contains(&directory);
        let to_drain = match is_expected {
            true if retry.must_drain => retry.directories.clone(),
            false if is_detour => vec![directory],
            _ => return Vec::new(),
        };
        to_drain.iter().for_each(|directory| self.bar(*directory, now));
        if let Some(retry) = &mut self.threads.get_mut(id, now).retry {
            retry.must_drain &= !is_expected;
            retry.directories.extend((!is_expected).then_some(directory));
        }
        to_drain
    }

    /// The directories that must ask before they are next used, if these names change: they or one above may move.
    pub fn movable(&self, directory: NodeId, names: &[Bytes]) -> Vec<NodeId> {
        self.inodes.with_all_below(names.iter().filter_map(|name| self.inodes.subdirectory(directory, name)))
    }

    /// Another client is about to change these names.
    pub fn recall(&mut self, directory: NodeId, names: &[Bytes], now: Instant) -> Vec<Notice> {
        for subdirectory in Vec::from_iter(names.iter().filter_map(|name| self.inodes.subdirectory(directory, name))) {
            self.inodes.directory(subdirectory).into_iter().for_each(|doubted| doubted.is_in_doubt = true);
        }
        names.iter().filter_map(|name| self.names.recall(directory, name, &self.threads, now)).collect()
    }

    /// The thread has renamed the one to the other, or exchanged them.
    pub fn renamed(&mut self, thread: u32, from: (NodeId, &[u8]), to: (NodeId, &[u8]), is_exchange: bool) {
        let [moved, replaced] = [from, to].map(|(directory, name)| self.inodes.subdirectory(directory, name));
        // Another thread's lookup may have found something else since, with no effect on the names that the rename
        // holds.
        for (place, known) in [(from, moved), (to, replaced)] {
            let found = self.threads.directory_found_at(thread, place).filter(|found| *found != known);
            for directory in found.into_iter().flat_map(|found| [found, known]).flatten() {
                self.inodes.directory(directory).into_iter().for_each(|own| own.is_move_pending = true);
            }
        }
        self.threads.forget_finds(from);
        if !is_exchange {
            self.removed(thread, to);
        }
        self.inodes.put(to, moved);
        self.inodes.put(from, replaced.filter(|_| is_exchange));
    }

    /// The thread has removed or replaced what had this name, so the kernel takes its directory there for dead. If
    /// another client had just swapped that for another, it lives on.
    pub fn removed(&mut self, thread: u32, place: (NodeId, &[u8])) {
        let victim =
            self.inodes.subdirectory(place.0, place.1).or(self.threads.directory_found_at(thread, place).flatten());
        victim.and_then(|victim| self.inodes.directory(victim)).into_iter().for_each(|own| own.is_dead = true);
        self.inodes.put(place, None);
    }

    /// Returns whether the kernel now has nothing of it.
    pub fn forget(&mut self, node: NodeId, lookups: u64) -> bool {
        let Some(gone) = self.inodes.forget(node, lookups) else { return false };
        match gone.attributes().kind() {
            Kind::Directory => self.names.forget(node),
            _ => self.names.forget_file((gone.parent(), gone.name()), node),
        }
        true
    }

    /// Must be called more often than once in a [`MOMENT`]. `locks_are_held` says whether a request holds any
    /// directory's lock.
    pub fn forget_expired(&mut self, locks_are_held: bool, now: Instant) {
        self.names.forget_expired(now);
        for directory in self.threads.forget_idle(locks_are_held, now) {
            if self.is_barred(directory, now) {
                self.bar(directory, now);
            }
        }
    }
}
