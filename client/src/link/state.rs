//! What the client knows of its session.

use std::collections::BTreeSet;
use std::time::Duration;

use spritefs_common::{Error, ErrorKind, Moment, Result};
use spritefs_proto::{Call, Reply, Request, Step, Welcome, step};

use super::Manner;
use super::lease::Lease;
use super::unshipped::Unshipped;
use super::unstable::Unstable;
use crate::Traffic;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Down,
    /// Attached, and telling the server what it holds.
    Reclaiming,
    Up,
    /// For good.
    Closed,
}

#[derive(Default)]
pub struct State {
    pub phase: Phase,
    /// Rises when a session ends.
    pub generation: u64,
    /// Why there is no session, or why late data has not gone yet.
    pub trouble: Option<Error>,
    pub has_late_data: bool,
    /// The queue is from before a lapse. It goes before all other work on names.
    pub has_late_names: bool,
    /// The number of the last queued change that has arrived.
    pub names_applied: u64,
    /// The server ends the callback stream when it lets the client go, which may be before its reply arrives.
    pub is_leaving: bool,
    /// How often the server has lost changes that could not be redone.
    pub losses: u64,
    pub term: Duration,
    pub store: u64,
    pub lease: Lease,
    pub unstable: Unstable,
    pub unshipped: Unshipped,
    pub traffic: Traffic,
    /// Calls answered, of any kind.
    pub answers: u64,
    pub(super) last_call: u64,
    pub(super) unfinished: BTreeSet<u64>,
    token: u64,
    granted: u64,
    spent: u64,
}

impl State {
    /// Returns the session's generation.
    pub fn begin(&mut self, welcome: &Welcome) -> u64 {
        // A server cannot make timers overflow, or spin.
        self.term = Duration::from_millis(welcome.lease_milliseconds.clamp(100, 7 * 86_400_000));
        self.store = welcome.identity.unwrap_or_default().store;
        self.unshipped.begin(welcome);
        (self.token, self.granted, self.spent) = (welcome.session, welcome.granted, 0);
        if self.phase != Phase::Closed {
            self.phase = Phase::Reclaiming;
        }
        self.generation
    }

    /// The space that the server has promised for dirty data.
    pub fn room(&self) -> u64 {
        self.granted.saturating_sub(self.spent)
    }

    pub fn oldest_call(&self) -> u64 {
        self.unfinished.first().copied().unwrap_or(self.last_call + 1)
    }

    /// For a program whose wait has come to nothing.
    pub fn excuse(&self) -> Error {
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
        self.spent = self.spent.saturating_add(match (request, &*reply) {
            (Request::Write(write), _) => write.reserved,
            (Request::Apply(apply), Reply::Apply(applied)) => {
                apply.steps.iter().take(applied.done as usize).map(reserved).sum()
            }
            _ => 0,
        });
        let receipt = reply.receipt().and_then(|receipt| *receipt);
        self.unshipped.answered(request, reply, receipt.unwrap_or_default());
        let Some(receipt) = receipt else { return };
        self.granted = self.granted.max(receipt.granted);
        // Until the reclaim, what is kept has positions of another run of the server.
        if self.phase == Phase::Up {
            if receipt.pending != 0 {
                self.unstable.keep(receipt.pending, call.sequence, request, reply);
            }
            self.unstable.release(receipt.durable);
        }
    }

    pub(super) fn count(&mut self, manner: Manner, bytes: usize) {
        self.traffic.round_trips += u64::from(manner != Manner::Upkeep);
        if matches!(manner, Manner::Waited | Manner::Synced) {
            self.traffic.waits += 1;
            self.traffic.waited_bytes += bytes as u64;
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
