//! What the client knows of its session.

use std::collections::BTreeSet;
use std::time::Duration;

use spritefs_common::{Error, ErrorKind, Moment, Result};
use spritefs_proto::{Call, Reply, Request, Step, Welcome, step};

use super::session_lease::SessionLease;
use super::unshipped::Unshipped;
use super::unstable::Unstable;
use crate::call_numbers::CallNumbers;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Down,
    /// Attached, and telling the server what it holds.
    Reclaiming,
    Up,
    /// The client has detached or given up, and makes no more sessions.
    Closed,
}

/// The work that has outlived a lease, and goes ahead of what applications ask for.
#[derive(Default)]
struct LateWork {
    has_data: bool,
    /// The queue is from before a lapse. It goes before all other work on names.
    has_names: bool,
    /// The number of the last queued change that has reached the server.
    names_applied: u64,
    /// How often the server has lost changes that could not be redone.
    losses: u64,
}

/// The space that the server has promised for dirty data in this session, and how much of it has been used.
#[derive(Default)]
struct Space {
    granted: u64,
    spent: u64,
}

#[derive(Default)]
pub struct SessionState {
    phase: Phase,
    /// It rises when a session ends.
    generation: u64,
    /// Why there is no session, or why late data has not gone yet.
    trouble: Option<Error>,
    /// The server ends the callback stream when it lets the client go, which may be before its reply arrives.
    is_leaving: bool,
    token: u64,
    term: Duration,
    store: u64,
    has_deltas: bool,
    copies: bool,
    lease: SessionLease,
    space: Space,
    late: LateWork,
    unstable: Unstable,
    unshipped: Unshipped,
    calls: CallNumbers,
    unfinished: BTreeSet<u64>,
    /// How many calls have been answered, of any kind.
    answers: u64,
}

impl SessionState {
    pub(super) fn new(calls: CallNumbers) -> SessionState {
        SessionState { calls, ..SessionState::default() }
    }

    /// Returns the session's generation.
    pub fn begin_session(&mut self, welcome: &Welcome, has_lapsed: bool) -> u64 {
        // The clamp keeps a server from making timers overflow, or spin.
        self.term = Duration::from_millis(welcome.lease_milliseconds.clamp(100, 7 * 86_400_000));
        self.store = welcome.identity.unwrap_or_default().store;
        self.copies = welcome.copies;
        self.has_deltas = welcome.leasing.is_some_and(|leasing| leasing.has_deltas);
        self.unshipped.begin(welcome);
        (self.token, self.space) = (welcome.session, Space { granted: welcome.granted, spent: 0 });
        if has_lapsed {
            self.lease = SessionLease::default();
        }
        if self.phase != Phase::Closed {
            self.phase = Phase::Reclaiming;
        }
        self.generation
    }

    pub(super) fn end_session(&mut self, generation: u64, why: Error) {
        if self.generation == generation && self.phase != Phase::Closed {
            (self.generation, self.phase, self.trouble) = (generation + 1, Phase::Down, Some(why));
        }
    }

    pub fn close(&mut self, why: Error) {
        (self.generation, self.phase, self.trouble) = (self.generation + 1, Phase::Closed, Some(why));
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn trouble(&self) -> Option<Error> {
        self.trouble.clone()
    }

    pub fn note_trouble(&mut self, trouble: Error) {
        self.trouble = Some(trouble);
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }

    pub fn set_leaving(&mut self, is_leaving: bool) {
        self.is_leaving = is_leaving;
    }

    pub(super) fn term(&self) -> Duration {
        self.term
    }

    pub fn store(&self) -> u64 {
        self.store
    }

    /// Whether the server understands patches and signatures.
    pub fn has_deltas(&self) -> bool {
        self.has_deltas
    }

    /// Whether the server can copy between files.
    pub fn copies(&self) -> bool {
        self.copies
    }

    pub fn answers(&self) -> u64 {
        self.answers
    }

    /// Whether the cache may be believed now.
    pub fn has_lease(&self) -> bool {
        self.lease.is_valid()
    }

    pub fn lease_remaining(&self) -> Duration {
        self.lease.remaining()
    }

    /// The space that is left for dirty data.
    pub fn room(&self) -> u64 {
        self.space.granted.saturating_sub(self.space.spent)
    }

    pub fn unstable(&self) -> &Unstable {
        &self.unstable
    }

    pub fn unshipped(&self) -> &Unshipped {
        &self.unshipped
    }

    pub fn has_late_data(&self) -> bool {
        self.late.has_data
    }

    pub fn has_late_names(&self) -> bool {
        self.late.has_names
    }

    /// Whether the queue is late, and the server still lacks its change with this number.
    pub fn is_late_change(&self, number: u64) -> bool {
        self.late.has_names && self.late.names_applied < number
    }

    /// Only the task that settles late data may clear this. It can still be under way when a recall has emptied its
    /// files.
    pub fn set_late_data(&mut self, has_late_data: bool) {
        self.late.has_data = has_late_data;
    }

    pub fn set_late_names(&mut self, has_late_names: bool) {
        self.late.has_names = has_late_names;
        self.late.has_data |= has_late_names;
    }

    pub fn note_names_applied(&mut self, number: u64) {
        self.late.names_applied = self.late.names_applied.max(number);
    }

    /// The server has lost writes, which have become late data. No write that was made up before now may overtake them.
    pub fn note_loss(&mut self) {
        (self.late.has_data, self.late.losses) = (true, self.late.losses + 1);
    }

    pub(super) fn losses(&self) -> u64 {
        self.late.losses
    }

    pub(super) fn begin_call(&mut self) -> u64 {
        let number = self.calls.take();
        self.unfinished.insert(number);
        number
    }

    pub(super) fn finish_call(&mut self, number: u64) {
        self.unfinished.remove(&number);
    }

    pub fn oldest_call(&self) -> u64 {
        self.unfinished.first().copied().unwrap_or(self.calls.next())
    }

    /// The error for a program whose wait has come to nothing.
    pub fn why_unavailable(&self) -> Error {
        match (&self.trouble, self.phase) {
            (Some(trouble), _) if trouble.kind() != ErrorKind::Disconnected => trouble.clone(),
            (Some(trouble), Phase::Closed) => Error::unavailable(trouble.to_string()),
            (Some(trouble), _) => Error::unavailable(format!("the server does not answer: {trouble}")),
            (None, _) => Error::unavailable("the server does not answer"),
        }
    }

    pub(super) fn complete(&self, call: Call) -> Call {
        let oldest_unsettled = self.oldest_call().min(self.unstable.oldest_call().unwrap_or(u64::MAX));
        Call {
            session: self.token,
            sync: call.sync || self.unstable.is_full(),
            ship: self.unshipped.is_full(),
            unanswered: call.sequence.saturating_sub(self.oldest_call()),
            unsettled: call.sequence.saturating_sub(oldest_unsettled),
            ..call
        }
    }

    pub(super) fn answered(&mut self, request: &Request, call: Call, reply: &mut Result<Reply>, sent: Moment) {
        self.answers += 1;
        let Ok(reply) = reply else { return };
        if let Request::Reclaim(reclaim) = request
            && reclaim.last
        {
            (self.phase, self.trouble, self.unstable) = (Phase::Up, None, Unstable::default());
        }
        if self.phase == Phase::Up {
            self.lease.renew(sent, self.term);
        }
        self.space.spent = self.space.spent.saturating_add(match (request, &*reply) {
            (Request::Write(write), _) => write.reserved,
            (Request::Apply(apply), Reply::Apply(applied)) => {
                apply.steps.iter().take(applied.done as usize).map(reserved).sum()
            }
            _ => 0,
        });
        let receipt = reply.receipt().and_then(|receipt| *receipt);
        self.unshipped.answered(request, reply, receipt.unwrap_or_default());
        let Some(receipt) = receipt else { return };
        self.space.granted = self.space.granted.max(receipt.granted);
        // Until the reclaim, what is kept has positions of another run of the server.
        if self.phase == Phase::Up {
            if receipt.pending != 0 {
                self.unstable.keep(receipt.pending, call.sequence, request, reply);
            }
            self.unstable.release(receipt.durable);
        }
    }
}

fn reserved(step: &Step) -> u64 {
    match &step.step {
        Some(step::Step::Change(change)) => change.reserved,
        Some(step::Step::Write(write)) => write.reserved,
        None => 0,
    }
}
