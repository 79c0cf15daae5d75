//! Making calls, and waiting for the session to allow them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_common::{Error, ErrorKind, FileId, Moment, Result};
use spritefs_proto::{AttachRequest, Call, Callbacks, Grants, OpenRequest, Reply, Request, Terms, Transport, Unary};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::state::{Phase, SessionState};
use crate::call_numbers::CallNumbers;
use crate::config::ClientConfig;
use crate::counts::{Counter, subject_of};

/// The server may wait two terms each for the end of its grace, for a file's turn and for a callback.
const ATTEMPT_TERMS: u32 = 6;
/// Two minutes at the usual term: enough for a server's machine to restart.
const PATIENCE_TERMS: u32 = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum CallKind {
    /// An application waits for it.
    Waited,
    /// An application waits for it, until the server has made the change durable.
    Synced,
    Background,
    /// It settles late data, which other opens for writing wait for.
    Late,
    /// It is not work on files, so it counts as no round trip.
    Upkeep,
}

pub struct Link {
    transport: Arc<dyn Transport>,
    /// A client whose fsync stays local must not leave the server holding its data in volatile memory.
    always_sync: bool,
    /// Whether calls that carry data are enclosed too, and so compressed.
    compresses: bool,
    counter: Arc<Counter>,
    state: Mutex<SessionState>,
    /// Not a `watch`, which wakes in a random order.
    changed: Notify,
}

/// A call's number. The call is unfinished until this is dropped, so hold it until the reply has been applied.
pub struct Ticket<'a> {
    link: &'a Link,
    pub number: u64,
    /// How often the server had lost changes when the call was made up.
    losses: u64,
    answered_in: AtomicU64,
    terms: Option<Terms>,
    /// The file that the call is for, where its request does not say.
    subject: Option<FileId>,
    grants: Mutex<Grants>,
    /// The request with patches in place of its data, until the server refuses those.
    patched: Mutex<Option<Request>>,
}

/// What came of one try at a call.
struct Answered {
    reply: Result<Reply>,
    grants: Grants,
    /// Both ways.
    bytes: usize,
}

impl Ticket<'_> {
    pub fn with(mut self, terms: Terms) -> Self {
        self.terms = Some(terms);
        self
    }

    pub fn about(mut self, file: FileId) -> Self {
        self.subject = Some(file);
        self
    }

    pub fn terms(&self) -> Option<&Terms> {
        self.terms.as_ref()
    }

    pub fn take_grants(&self) -> Grants {
        std::mem::take(&mut self.grants.lock())
    }

    pub fn set_patched(&self, patched: Option<Request>) {
        *self.patched.lock() = patched;
    }

    pub fn is_patched(&self) -> bool {
        self.patched.lock().is_some()
    }

    /// Whether the session that answered the call still stands.
    pub fn is_current(&self) -> bool {
        self.link.look(|state| state.generation()) == self.answered_in.load(Ordering::Relaxed)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.link.state.lock().finish_call(self.number);
    }
}

/// Ends the session if a call is given up unanswered, so that it cannot land after a later one.
struct Unanswered<'a>(&'a Link, u64);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.end_session(self.1, Error::disconnected("a call got no answer"));
    }
}

impl Link {
    pub fn new(
        transport: Arc<dyn Transport>,
        config: &ClientConfig,
        calls: CallNumbers,
        counter: Arc<Counter>,
    ) -> Link {
        let (always_sync, compresses) = (config.effective_policy().uses_nvram(), config.leases());
        let state = Mutex::new(SessionState::new(calls));
        Link { transport, always_sync, compresses, counter, state, changed: Notify::new() }
    }

    pub async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.transport.attach(request).await
    }

    pub fn look<T>(&self, look: impl FnOnce(&SessionState) -> T) -> T {
        look(&self.state.lock())
    }

    /// Wakes whoever waits for the state to change.
    pub fn update<T>(&self, change: impl FnOnce(&mut SessionState) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_waiters();
        result
    }

    pub async fn until<T>(&self, test: impl Fn(&SessionState) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = self.look(&test) {
                return result;
            }
            changed.await;
        }
    }

    /// Waits for `test` until `deadline`, or until the client is closed.
    pub async fn wait_for(&self, deadline: Instant, test: impl Fn(&SessionState) -> bool) -> Result<u64> {
        let outcome = |state: &SessionState| match state.phase() {
            Phase::Closed => Some(Err(state.why_unavailable())),
            _ => test(state).then_some(Ok(state.generation())),
        };
        match self.look(outcome) {
            Some(outcome) => outcome,
            None => Box::pin(timeout_at(deadline, self.until(outcome)))
                .await
                .unwrap_or_else(|_| Err(self.look(SessionState::why_unavailable))),
        }
    }

    /// Waits until no late data is left. The caller holds none of a file's locks.
    pub async fn await_late_data(&self, deadline: Instant) -> Result<()> {
        self.wait_for(deadline, |state| !state.has_late_data()).await.map(drop)
    }

    /// For how long a lease from the server lasts.
    pub fn term(&self) -> Duration {
        self.look(SessionState::term)
    }

    /// When to give up on what begins now.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.term() * PATIENCE_TERMS
    }

    pub fn end_session(&self, generation: u64, why: Error) {
        self.update(|state| state.end_session(generation, why));
    }

    pub fn ticket(&self) -> Ticket<'_> {
        let mut state = self.state.lock();
        let (number, losses) = (state.begin_call(), state.losses());
        let (answered_in, terms, subject, grants, patched) = Default::default();
        Ticket { link: self, number, losses, answered_in, terms, subject, grants, patched }
    }

    pub async fn call<R: Unary>(&self, request: R, kind: CallKind) -> Result<R::Reply> {
        self.call_as(&self.ticket(), request, kind).await
    }

    pub async fn call_as<R: Unary>(&self, ticket: &Ticket<'_>, request: R, kind: CallKind) -> Result<R::Reply> {
        // Boxed, or every operation that might make a call would copy kilobytes of its state, though few do.
        let reply = Box::pin(self.exchange(ticket, request.into(), kind)).await?;
        R::unwrap_reply(reply).ok_or_else(|| Error::unavailable("the server answered another call"))
    }

    /// After [`ErrorKind::Unavailable`], a change may or may not have been made.
    pub async fn exchange(&self, ticket: &Ticket<'_>, request: Request, kind: CallKind) -> Result<Reply> {
        let deadline = self.deadline();
        // Opening a file for writing would hide whether somebody else wrote it; renaming one could expose it empty.
        let follows_late_data = kind != CallKind::Late
            && matches!(request, Request::Rename(_) | Request::Open(OpenRequest { write: true, .. }));
        let follows_late_names = kind != CallKind::Late && request.takes_path();
        let sync =
            kind == CallKind::Synced || ((self.always_sync || kind == CallKind::Late) && request.changes_files());
        loop {
            let is_ready = |state: &SessionState| {
                let is_behind =
                    (follows_late_data && state.has_late_data()) || (follows_late_names && state.has_late_names());
                state.phase() == Phase::Up && !is_behind
            };
            let generation = self.wait_for(deadline, is_ready).await?;
            // Earlier writes have to be made again first.
            if matches!(request, Request::Write(_) | Request::Truncate(_) | Request::Copy(_) | Request::Apply(_))
                && ticket.losses != self.look(SessionState::losses)
            {
                return Err(Error::lapsed());
            }
            let call = Call { sequence: ticket.number, sync, ..Call::default() };
            match self.attempt_with(generation, &request, call, Some(ticket)).await {
                Err(_) if Instant::now() < deadline => {}
                Err(_) => return Err(self.look(SessionState::why_unavailable)),
                Ok(Answered { reply, grants, bytes }) => {
                    ticket.answered_in.store(generation, Ordering::Relaxed);
                    *ticket.grants.lock() = grants;
                    if kind != CallKind::Upkeep {
                        let waited_bytes = matches!(kind, CallKind::Waited | CallKind::Synced).then_some(bytes as u64);
                        self.counter.round_trip(ticket.subject.or_else(|| subject_of(&request)), waited_bytes);
                    }
                    let is_invalid = reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Invalid);
                    if ticket.patched.lock().take_if(|_| is_invalid).is_none() {
                        return reply;
                    }
                }
            }
        }
    }

    /// Sends a call once, in one session, whether or not that is ready for applications.
    pub async fn attempt(&self, generation: u64, request: &Request, call: Call) -> Result<Reply> {
        self.attempt_with(generation, request, call, None).await?.reply
    }

    /// Fails only if the session has ended.
    async fn attempt_with(
        &self,
        generation: u64,
        request: &Request,
        call: Call,
        ticket: Option<&Ticket<'_>>,
    ) -> Result<Answered> {
        let ended = || Error::disconnected("the session has ended");
        let (terms, patched) =
            (ticket.and_then(Ticket::terms), ticket.and_then(|ticket| ticket.patched.lock().clone()));
        // A session that begins meanwhile has another generation, so an older server is never sent a patch.
        let patched = patched.filter(|_| self.look(SessionState::has_deltas));
        let (mut sent, sent_at) = (patched.unwrap_or_else(|| request.clone()), Moment::now());
        let (call, term) = {
            let state = Some(self.state.lock()).filter(|state| state.generation() == generation).ok_or_else(ended)?;
            state.unshipped().guard(&mut sent);
            (state.complete(call), state.term())
        };
        if terms.is_some() || (self.compresses && !request.takes_path()) {
            sent = sent.enclose(terms.cloned());
        }
        // Under leases calls overlap by chance, which must not show in the counts.
        sent.set_call(if self.compresses { Call { unanswered: 0, unsettled: 0, ..call } } else { call });
        let sent_bytes = sent.encoded_len();
        sent.set_call(call);
        // These wait for nobody, and the whole server waits for them.
        let patience = term * if call.redo || matches!(request, Request::Reclaim(_)) { 1 } else { ATTEMPT_TERMS };
        let unanswered = Unanswered(self, generation);
        let reply = tokio::select! {
            biased;
            reply = timeout(patience, self.transport.call(sent)) => reply.map_err(|_| ended())?,
            () = self.until(|state| (state.generation() != generation).then_some(())) => Err(ended()),
        };
        let bytes = sent_bytes + reply.as_ref().map_or(0, Reply::encoded_len);
        let (mut reply, grants) = match reply {
            Ok(Reply::Leased(envelope)) => envelope.open().map_err(|error| Error::disconnected(error.to_string()))?,
            plain => (plain, Grants::default()),
        };
        if let Some(error) = reply.as_ref().err().filter(|error| error.kind() == ErrorKind::Disconnected) {
            self.end_session(generation, error.clone());
            return Err(error.clone());
        }
        std::mem::forget(unanswered);

        let mut state = self.state.lock();
        if state.generation() != generation {
            return Err(ended());
        }
        let had_lease = state.has_lease();
        state.answered(request, call, &mut reply, sent_at);
        drop(state);
        if !had_lease {
            self.changed.notify_waiters();
        }
        Ok(Answered { reply, grants, bytes })
    }
}
