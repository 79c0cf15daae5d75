//! Clients, as the server knows them.
//!
//! A *member* is a client that the table lists. It has a *lease* while it keeps calling, and a *session* from each
//! attach to the next. Invariants:
//! - Only a member's newest session can change anything, and that is checked inside each transaction.
//! - A lease lapses no sooner than its term after the last call, and the lapse is durable before anyone relies on it.
//! - After a restart nothing is granted until each member that had a lease has reclaimed, or has lapsed.

mod callbacks;
mod membership;
mod reclaim;
mod room;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{Activity, AnswerRequest, Callback};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::Instant;

use self::room::Room;
use crate::access::{Grant, Secrets};
use crate::caller::Caller;
use crate::namespace::Scope;
use crate::store::schema::Member;

struct Waiting {
    callback: Callback,
    answer: oneshot::Sender<AnswerRequest>,
    waiter: ClientId,
    since: Instant,
}

struct Session {
    member: Member,
    /// The grant that it last attached with, unless that was before the restart; and what that reaches.
    grant: Option<usize>,
    scope: Arc<Scope>,
    reported: (Activity, Instant),
    /// 0 while there is none.
    token: u64,
    heard: Instant,
    /// Bounded by `waiting`, which is bounded by the calls in progress.
    stream: Option<mpsc::UnboundedSender<Result<Callback>>>,
    waiting: BTreeMap<u64, Waiting>,
    /// Handles claimed so far in this session.
    claimed: BTreeSet<(FileId, u64)>,
    claimed_leases: BTreeSet<FileId>,
    /// It understands the callbacks that go with leases.
    leases: bool,
    room: Room,
    forgotten_below: Arc<AtomicU64>,
}

impl Session {
    fn new(member: Member) -> Session {
        let ((waiting, claimed, room, forgotten_below, scope), heard) = (Default::default(), Instant::now());
        Session {
            member,
            grant: None,
            scope,
            reported: (Activity::default(), heard),
            token: 0,
            heard,
            stream: None,
            waiting,
            claimed,
            claimed_leases: BTreeSet::new(),
            leases: false,
            room,
            forgotten_below,
        }
    }

    fn lease_end(&self) -> Instant {
        self.heard + Duration::from_millis(self.member.lease_milliseconds)
    }

    fn describe(&self, client: ClientId) -> String {
        format!("client {client} ({})", quoted(&self.member.name))
    }
}

struct Roll {
    sessions: BTreeMap<ClientId, Session>,
    tokens: BTreeMap<u64, ClientId>,
    /// Members that had a lease before the restart, and have not reclaimed.
    awaited: BTreeSet<ClientId>,
    secrets: Secrets,
    /// What all clients have reported.
    totals: Activity,
}

impl Roll {
    fn end_session(&mut self, client: ClientId) {
        if let Some(session) = self.sessions.get_mut(&client) {
            self.tokens.remove(&std::mem::take(&mut session.token));
            session.stream = None;
            session.claimed.clear();
            session.claimed_leases.clear();
            session.forgotten_below = Arc::default();
        }
    }

    fn current(&mut self, caller: &Caller) -> Result<&mut Session> {
        self.sessions.get_mut(&caller.client).filter(|session| session.token == caller.call.session).ok_or_else(ended)
    }
}

pub struct Sessions {
    /// Held across a change of membership, which takes transactions and a sync.
    changing: Mutex<()>,
    /// Locked inside transactions, never around them.
    roll: Mutex<Roll>,
    in_grace: AtomicBool,
    grace_ended: Notify,
    started: Instant,
    stamp: AtomicU64,
}

fn ended() -> Error {
    Error::disconnected("the session has ended")
}

impl Sessions {
    pub fn new(secrets: Secrets, first_stamp: u64) -> Sessions {
        let (sessions, tokens, awaited, totals) = Default::default();
        let roll = Mutex::new(Roll { sessions, tokens, awaited, secrets, totals });
        Sessions {
            changing: Mutex::default(),
            roll,
            in_grace: AtomicBool::new(true),
            grace_ended: Notify::new(),
            started: Instant::now(),
            stamp: AtomicU64::new(first_stamp),
        }
    }

    pub fn next_stamp(&self) -> u64 {
        self.stamp.fetch_add(1, Ordering::Relaxed)
    }

    /// Renews the lease of the session's client.
    pub fn hear_from(&self, token: u64, grant: &Grant) -> Result<(Arc<Scope>, Arc<AtomicU64>)> {
        let mut roll = self.roll.lock();
        let client = *roll.tokens.get(&token).ok_or_else(ended)?;
        let session =
            roll.sessions.get_mut(&client).filter(|session| session.grant == Some(grant.number)).ok_or_else(ended)?;
        session.heard = Instant::now();
        Ok((session.scope.clone(), session.forgotten_below.clone()))
    }

    pub fn check_current(&self, caller: &Caller) -> Result<()> {
        if caller.client == ClientId(0) { Ok(()) } else { self.roll.lock().current(caller).map(drop) }
    }

    pub fn is_member(&self, client: ClientId) -> bool {
        self.roll.lock().sessions.contains_key(&client)
    }

    pub fn retains(&self, client: ClientId) -> bool {
        self.roll.lock().sessions.get(&client).is_some_and(|session| session.member.retains)
    }

    pub fn leases(&self, client: ClientId) -> bool {
        self.roll.lock().sessions.get(&client).is_some_and(|session| session.leases)
    }

    pub fn draw_key(&self) -> bytes::Bytes {
        let mut roll = self.roll.lock();
        [(); 4].map(|()| roll.secrets.draw().to_le_bytes()).concat().into()
    }

    pub fn has_lapsed(&self, client: ClientId) -> bool {
        self.roll.lock().sessions.get(&client).is_some_and(|session| session.member.lapsed)
    }

    pub fn is_awaited(&self, client: ClientId) -> bool {
        self.roll.lock().awaited.contains(&client)
    }

    pub fn is_in_grace(&self) -> bool {
        self.in_grace.load(Ordering::SeqCst)
    }

    pub async fn await_grace(&self, patience: Duration) -> Result<()> {
        let ended = self.grace_ended.notified();
        if !self.is_in_grace() {
            return Ok(());
        }
        let over = tokio::time::timeout(patience, ended).await;
        // The client tries again, for as long as its own patience lasts.
        over.map_err(|_| Error::disconnected("the server is waiting for its clients to reclaim their files"))
    }
}
