//! This module remembers each calling thread's recent requests. The kernel sends one system call as several requests,
//! and does not say which belong together, so the mount works that out from the thread and what it last asked.
//!
//! A call by path that gets ESTALE is *retried* by the kernel: it lets go of its locks and walks the path again, asking
//! about every name. It does that only once, so nothing may give a retry ESTALE.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use crate::NodeId;
use crate::caller::SystemCall;

/// The kernel takes an answer when its caller next runs, which may be this much after we have given it.
pub const SLACK: Duration = Duration::from_secs(1);
/// As in [`Caller`](crate::caller::Caller). All threads outside the mount's PID namespace are this one.
pub const UNKNOWN: u32 = 0;
/// A thread that has been quiet for this long is no longer in the same system call.
pub const MOMENT: Duration = Duration::from_secs(2);
/// A retry of `stat` ends with no sign. No path takes more requests than this.
const LONGEST_RETRY: u16 = 1024;
/// A walk can look its last name up three times, and some calls have two paths.
const PINS_PER_RETRY: u8 = 8;
/// A rename looks each of its names up twice at most.
const RECENT_LOOKUPS: usize = 4;

/// Identifies one request of one thread.
#[derive(Clone, Copy)]
pub struct RequestId {
    thread: u32,
    serial: u64,
    at: Instant,
}

impl RequestId {
    pub fn thread(&self) -> u32 {
        self.thread
    }

    pub fn follows(&self, earlier: &RequestId) -> bool {
        self.thread == earlier.thread
    }
}

/// A name in a directory.
pub type Place = (NodeId, Bytes);

#[derive(Clone, Default, PartialEq)]
pub enum Answer {
    #[default]
    Other,
    Found(Place, NodeId),
    Missed(Place),
    Refused(Place),
}

#[derive(Default)]
pub struct Retry {
    requests: u16,
    pins: u8,
    /// The directories that the retry is known to use.
    pub directories: Vec<NodeId>,
    /// The directories that it has looked up. Its paths may lead elsewhere than the first time, but only to these.
    pub found: Vec<NodeId>,
    /// Those that the first try only passed through. They keep their names.
    pub passed: Vec<NodeId>,
    /// The mount has seen the change that is being retried, so the retry changes no directory outside the lists above.
    pub is_of_change: bool,
    /// Their names are to go before the thread locks them, so it is held up when it next asks about one of them.
    pub must_drain: bool,
    /// The system call and its arguments, if the mount may see those.
    pub call: Option<SystemCall>,
    /// It is only suspected, since the kernel may have failed to move the directories with these names. A real one
    /// looks them up again. Until then, the call is still on its first try.
    pub unconfirmed: Vec<Bytes>,
}

pub struct Thread {
    serial: u64,
    /// The last request that has been answered, and the last whose answer the kernel is known to have taken.
    answered: u64,
    taken: u64,
    at: Instant,
    /// The answers to the two requests before the current one, and to the current one.
    pub earlier: Answer,
    pub previous: Answer,
    pub current: Answer,
    pub retry: Option<Retry>,
    /// Directories that it has looked up in new places. The kernel may have failed to move them there.
    pub moved: Vec<(Place, NodeId)>,
    /// A removed directory in which this call has looked a name up, so that it must fail.
    pub failing_call: Option<(NodeId, SystemCall)>,
    /// Its last lookups, the newest first, each with the directory that it found, if any.
    lookups: Vec<(Place, Option<NodeId>)>,
}

impl Thread {
    pub fn note_lookup(&mut self, place: &Place, directory: Option<NodeId>) {
        if let Some(retry) = self.retry.as_mut().filter(|retry| retry.unconfirmed.contains(&place.1)) {
            retry.unconfirmed.clear();
        }
        self.lookups.truncate(RECENT_LOOKUPS - 1);
        self.lookups.insert(0, (place.clone(), directory));
    }

    /// The kernel may have given ESTALE by itself, for one of the directories that it had to move.
    pub fn suspect_retry(&mut self) {
        let unconfirmed = || self.moved.iter().map(|((_, name), _)| name.clone()).collect();
        self.retry.get_or_insert_with(|| Retry { unconfirmed: unconfirmed(), ..Retry::default() }).call = None;
    }

    /// Whether it has gone on from a moved directory without using it. The kernel may then have given ESTALE by itself.
    fn has_left_a_move(&self) -> bool {
        self.moved.first().is_some_and(|(place, node)| self.previous != Answer::Found(place.clone(), *node))
    }
}

#[derive(Default)]
pub struct Threads {
    by_id: BTreeMap<u32, Thread>,
    requests: u64,
}

impl Threads {
    /// At each request that the thread waits for. Returns whether it is retrying.
    pub fn heard(&mut self, id: u32, now: Instant) -> bool {
        self.requests += 1;
        let (serial, thread) = (self.requests, self.get_mut(id, now));
        thread.serial = serial;
        thread.earlier = std::mem::replace(&mut thread.previous, std::mem::take(&mut thread.current));
        let is_over = |retry: &mut Retry| {
            retry.requests += 1;
            retry.requests > LONGEST_RETRY
        };
        if thread.retry.take_if(is_over).is_some() {
            thread.moved.clear();
        }
        if thread.has_left_a_move() {
            thread.suspect_retry();
        }
        thread.retry.is_some()
    }

    /// `None` if the thread has not just looked there.
    pub fn directory_found_at(&self, id: u32, (parent, name): (NodeId, &[u8])) -> Option<Option<NodeId>> {
        let mut recent = self.get(id)?.lookups.iter();
        recent.find(|(place, _)| (place.0, &place.1[..]) == (parent, name)).map(|(_, directory)| *directory)
    }

    pub fn get(&self, id: u32) -> Option<&Thread> {
        self.by_id.get(&id)
    }

    pub fn known_mut(&mut self, id: u32) -> Option<&mut Thread> {
        self.by_id.get_mut(&id)
    }

    pub fn get_mut(&mut self, id: u32, now: Instant) -> &mut Thread {
        let (earlier, previous, current, retry, moved) = Default::default();
        let thread = self.by_id.entry(id).or_insert(Thread {
            serial: 0,
            answered: 0,
            taken: 0,
            at: now,
            earlier,
            previous,
            current,
            retry,
            moved,
            failing_call: None,
            lookups: Vec::new(),
        });
        thread.at = now;
        thread
    }

    /// The thread's current request.
    pub fn mark(&self, id: u32, now: Instant) -> RequestId {
        RequestId { thread: id, serial: self.get(id).map_or(0, |thread| thread.serial), at: now }
    }

    /// Whether the kernel has taken the answer to that request.
    pub fn is_past(&self, mark: &RequestId, now: Instant) -> bool {
        let has_gone_on =
            self.get(mark.thread).is_some_and(|thread| thread.serial > mark.serial || thread.taken == mark.serial);
        mark.at + SLACK <= now || (has_gone_on && mark.thread != UNKNOWN)
    }

    pub fn note_answered(&mut self, mark: &RequestId, now: Instant) {
        self.by_id
            .entry(mark.thread)
            .and_modify(|thread| (thread.answered, thread.at) = (thread.answered.max(mark.serial), now));
    }

    pub fn is_answered(&self, mark: &RequestId) -> bool {
        self.get(mark.thread).is_some_and(|thread| thread.answered >= mark.serial)
    }

    /// The thread has been seen to run on since that request was answered.
    pub fn note_taken(&mut self, mark: &RequestId) {
        self.by_id.entry(mark.thread).and_modify(|thread| thread.taken = thread.taken.max(mark.serial));
    }

    /// Whether the retry may hold one more file open.
    pub fn take_pin(&mut self, id: u32) -> bool {
        let retry = self.by_id.get_mut(&id).and_then(|thread| thread.retry.as_mut());
        retry.filter(|retry| retry.pins < PINS_PER_RETRY).map(|retry| retry.pins += 1).is_some()
    }

    /// This mount has renamed it, so no rename that has looked it up is still under way.
    pub fn forget_finds(&mut self, (directory, name): (NodeId, &[u8])) {
        for thread in self.by_id.values_mut() {
            for answer in [&mut thread.previous, &mut thread.current] {
                if matches!(answer, Answer::Found(place, _) if (place.0, &place.1[..]) == (directory, name)) {
                    *answer = Answer::Other;
                }
            }
        }
    }

    /// Names of the directory may have been lent since any retry drained it.
    pub fn forget_drains(&mut self, directory: NodeId) {
        let retries = self.by_id.values_mut().filter_map(|thread| thread.retry.as_mut());
        retries
            .filter(|retry| !retry.must_drain)
            .for_each(|retry| retry.directories.retain(|other| *other != directory));
    }

    /// The thread's retry has not drained these after all.
    pub fn forget_drains_of(&mut self, id: u32, directories: &[NodeId]) {
        if let Some(retry) = self.by_id.get_mut(&id).and_then(|thread| thread.retry.as_mut()) {
            retry.directories.retain(|directory| !directories.contains(directory));
        }
    }

    /// The system call has done what its walk was for.
    pub fn end_call(&mut self, id: u32) {
        self.by_id.entry(id).and_modify(|thread| {
            (thread.retry, thread.moved, thread.failing_call, thread.lookups) = Default::default()
        });
    }

    /// The call that is about to be retried.
    pub fn note_call(&mut self, id: u32, call: Option<SystemCall>) {
        self.by_id
            .get_mut(&id)
            .and_then(|thread| thread.retry.as_mut())
            .into_iter()
            .for_each(|retry| retry.call = call);
    }

    /// The thread is in this call, so a retry of any other has ended with no sign, as one of `stat` does.
    pub fn end_other_call(&mut self, id: u32, call: SystemCall) {
        let retried = self.get(id).and_then(|thread| thread.retry.as_ref()?.call);
        if retried.is_some_and(|retried| retried != call) {
            self.end_call(id);
        }
    }

    /// Forgets the threads that have gone quiet. One that waits for an answer has not. Nor has a retry while
    /// `locks_are_held` by any request, since it may be waiting in the kernel for that. Returns the directories of the
    /// retries that wait.
    pub fn forget_idle(&mut self, locks_are_held: bool, now: Instant) -> Vec<NodeId> {
        let mut directories = Vec::new();
        self.by_id.retain(|_, thread| {
            if thread.answered < thread.serial || (locks_are_held && thread.retry.is_some()) {
                thread.at = now;
                directories.extend(thread.retry.iter().flat_map(|retry| &retry.directories));
            }
            thread.at + MOMENT > now
        });
        directories
    }
}
