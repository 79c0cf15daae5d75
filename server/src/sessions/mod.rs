//! The server's clients, in memory. `rpc/membership.rs` makes the changes to them durable.
//!
//! A *member* is a client that the store lists. It has a *lease* while it keeps calling, and *lapses* when it has been
//! silent for the lease's term. A *session* lasts from one attach to the next. Only a member's newest session can
//! change anything, and each transaction checks that. So a delayed call can never land after its retry.

mod callbacks;
mod grace;
mod reservation;
mod session;
mod status;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
pub use session::{Attachment, Session};
use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, Result};
use spritefs_proto::{Activity, CAUSES, FETCHES, Identity, StatusReply};
use tokio::time::Instant;

use self::callbacks::CallbackStream;
use self::grace::Grace;
use self::status::{milliseconds_since, status_of};
use crate::access::Secrets;
use crate::store::schema::Member;

const MAX_MEMBERS: usize = 65_536;
/// A client that has not reclaimed after this many terms lapses, even if it keeps calling.
const MAX_GRACE_TERMS: u32 = 6;

struct Registry {
    sessions: BTreeMap<ClientId, Session>,
    /// The tokens of the sessions that have not ended.
    tokens: BTreeMap<u64, ClientId>,
    secrets: Secrets,
    /// What all clients have reported.
    totals: Activity,
}

impl Registry {
    fn end_session(&mut self, client: ClientId) {
        let Some(session) = self.sessions.get_mut(&client) else { return };
        session.attachment.iter().for_each(|attachment| _ = self.tokens.remove(&attachment.token));
        session.callbacks.disconnect();
        session.claims = Default::default();
    }

    fn current(&mut self, token: u64) -> Result<&mut Session> {
        self.tokens.get(&token).and_then(|client| self.sessions.get_mut(client)).ok_or_else(session_ended)
    }
}

pub fn session_ended() -> Error {
    Error::disconnected("the session has ended")
}

pub struct Sessions {
    /// Transactions lock this, so nothing may start one while it holds this.
    registry: Mutex<Registry>,
    grace: Grace,
    started: Instant,
}

impl Sessions {
    pub fn new(secrets: Secrets) -> Sessions {
        let (sessions, tokens, totals, grace) = Default::default();
        Sessions {
            registry: Mutex::new(Registry { sessions, tokens, secrets, totals }),
            grace,
            started: Instant::now(),
        }
    }

    pub fn grace(&self) -> &Grace {
        &self.grace
    }

    pub fn draw_secret(&self) -> u64 {
        self.registry.lock().secrets.draw()
    }

    /// `None` if the client is no member.
    pub fn with<T>(&self, client: ClientId, action: impl FnOnce(&mut Session) -> T) -> Option<T> {
        self.registry.lock().sessions.get_mut(&client).map(action)
    }

    /// Fails if the session has ended.
    pub fn with_current<T>(&self, token: u64, action: impl FnOnce(&mut Session) -> T) -> Result<T> {
        self.registry.lock().current(token).map(action)
    }

    pub fn is_member(&self, client: ClientId) -> bool {
        self.with(client, |_| ()).is_some()
    }

    /// Whether the client keeps its dirty data in NVRAM.
    pub fn retains(&self, client: ClientId) -> bool {
        self.with(client, |session| session.member.retains) == Some(true)
    }

    pub fn has_lapsed(&self, client: ClientId) -> bool {
        self.with(client, |session| session.member.lapsed) == Some(true)
    }

    pub fn uses_leases(&self, client: ClientId) -> bool {
        self.with(client, |session| session.attachment.as_ref().is_some_and(|last| last.uses_leases)) == Some(true)
    }

    /// Finds the session of a call, and renews its client's lease. A session answers only to the grant that began it.
    pub fn hear_from(&self, token: u64, grant: usize) -> Result<Arc<Attachment>> {
        let mut registry = self.registry.lock();
        let session = registry.current(token)?;
        let attachment =
            session.attachment.clone().filter(|current| current.grant == grant).ok_or_else(session_ended)?;
        session.heard = Instant::now();
        Ok(attachment)
    }

    pub fn note_activity(&self, client: ClientId, activity: Option<Activity>) {
        let Registry { sessions, totals, .. } = &mut *self.registry.lock();
        let Some((mut new, session)) = activity.zip(sessions.get_mut(&client)) else { return };
        new.to_server.resize(CAUSES.len(), 0);
        new.from_server.resize(FETCHES.len(), 0);
        totals.add_growth(&session.reported.0, &new);
        session.reported = (new, Instant::now());
    }

    pub fn status(&self) -> StatusReply {
        let registry = self.registry.lock();
        let (uptime_milliseconds, in_grace) = (milliseconds_since(self.started), self.grace.is_running());
        StatusReply { uptime_milliseconds, in_grace, ..status_of(&registry.sessions, registry.totals.clone()) }
    }

    /// At the start. A member that had a lease gets one more term in which to reclaim.
    pub fn restore(&self, client: ClientId, member: Member) {
        if !member.lapsed {
            self.grace.wait_for(client);
        }
        self.registry.lock().sessions.insert(client, Session::new(member));
    }

    /// The member that an attach claims to be, if it is believed.
    pub fn recognise(&self, grant: usize, claimed: Identity, restarted: bool) -> Result<Option<(ClientId, Member)>> {
        let registry = self.registry.lock();
        // Without a number yet, the process tells an attach that is tried again from a new client.
        let repeats = |(_, session): &(&ClientId, &Session)| {
            let is_same_token = session.attachment.as_ref().is_none_or(|last| last.grant == grant);
            claimed.process != 0 && session.member.process == claimed.process && is_same_token
        };
        let found = registry
            .sessions
            .get_key_value(&ClientId(claimed.client))
            .filter(|(_, session)| session.member.key == claimed.key);
        let Some((client, session)) = found.or_else(|| registry.sessions.iter().find(repeats)) else { return Ok(None) };
        match (session.member.process == claimed.process, restarted) {
            (false, false) => Ok(None),
            (false, true) if session.callbacks.is_connected() => {
                Err(Error::unavailable(format!("{} is still attached; stop it first", session.describe(*client))))
            }
            _ => Ok(Some((*client, session.member.clone()))),
        }
    }

    /// The member that must make way before another can join, if any: the oldest that has lapsed and has no NVRAM.
    pub fn in_way_of_joining(&self) -> Result<Option<ClientId>> {
        let sessions = &self.registry.lock().sessions;
        if sessions.len() < MAX_MEMBERS {
            return Ok(None);
        }
        let spent = sessions.iter().find(|(_, session)| session.member.lapsed && !session.member.retains);
        let full = || Error::unavailable(format!("the server has its limit of {MAX_MEMBERS} clients"));
        spent.map(|(client, _)| Some(*client)).ok_or_else(full)
    }

    /// Ends the client's last session, and begins one with a new token, which it returns.
    pub fn begin_session(&self, member: Member, attachment: Attachment) -> (u64, CallbackStream) {
        let (client, mut registry) = (attachment.scope.client, self.registry.lock());
        registry.end_session(client);
        let token = registry.secrets.draw();
        registry.tokens.insert(token, client);
        let session = registry.sessions.entry(client).or_insert_with(|| Session::new(Member::default()));
        (session.member, session.heard) = (member, Instant::now());
        session.attachment = Some(Arc::new(Attachment { token, ..attachment }));
        (token, session.callbacks.connect())
    }

    pub fn end_session(&self, client: ClientId) {
        self.registry.lock().end_session(client);
    }

    /// Starts every lease's term again.
    pub fn renew_all(&self) {
        let now = Instant::now();
        self.registry.lock().sessions.values_mut().for_each(|session| session.heard = now);
    }

    /// Ends the sessions of the clients whose term has passed, so that no call can renew a lease that is about to
    /// lapse. Returns those clients, each with its description.
    pub fn fence_the_silent(&self) -> Vec<(ClientId, String)> {
        let (mut registry, now) = (self.registry.lock(), Instant::now());
        let is_silent = |(client, session): &(&ClientId, &Session)| {
            let dawdles = self.grace.awaits(**client) && self.started + MAX_GRACE_TERMS * session.term() <= now;
            !session.member.lapsed && (session.lease_end() <= now || dawdles)
        };
        let silent = registry.sessions.iter().filter(is_silent);
        let silent = Vec::from_iter(silent.map(|(client, session)| (*client, session.describe(*client))));
        silent.iter().for_each(|(client, _)| registry.end_session(*client));
        silent
    }

    /// Call this once the lapse is durable, since it lets the calls that wait for this client go on.
    pub fn note_lapse(&self, client: ClientId, lapsed: Member) {
        self.with(client, |session| {
            session.member = lapsed;
            session.callbacks.abandon();
        });
    }

    pub fn remove(&self, client: ClientId) {
        self.registry.lock().sessions.remove(&client);
    }

    /// The member with this number or name, and the moment from which it can no longer be using its cache.
    pub fn find(&self, name: &str) -> Result<(ClientId, Instant)> {
        let registry = self.registry.lock();
        let by_number = name.parse().ok().and_then(|number| registry.sessions.get_key_value(&ClientId(number)));
        let by_name =
            registry.sessions.iter().filter(|(_, session)| by_number.is_none() && session.member.name == name);
        let list = |members: &mut dyn Iterator<Item = (&ClientId, &Session)>| {
            members.take(20).map(|(client, session)| session.describe(*client)).collect::<Vec<_>>().join(", ")
        };
        match by_number.into_iter().chain(by_name).collect::<Vec<_>>()[..] {
            [(client, session)] => {
                Ok((*client, if session.member.lapsed { Instant::now() } else { session.lease_end() }))
            }
            [] => {
                let holders = list(&mut registry.sessions.iter().filter(|(_, session)| session.member.retains));
                let holders = if holders.is_empty() {
                    "none has NVRAM".into()
                } else {
                    format!("those with NVRAM are {holders}")
                };
                Err(Error::invalid(format!("the server knows no client {}; {holders}", quoted(name))))
            }
            ref several => {
                Err(Error::invalid(format!("give the number of one of {}", list(&mut several.iter().copied()))))
            }
        }
    }
}
