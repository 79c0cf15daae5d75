//! Joining and leaving: attach, lapse, detach and evict.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::StreamExt;
use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, ErrorKind, Result};
use spritefs_proto::{AttachRequest, Callback, Callbacks, EvictReply, Identity, Leasing, PROTOCOL_VERSION, Welcome};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::Session;
use crate::access::Grant;
use crate::caller::{Caller, forget_outcomes};
use crate::namespace::Scope;
use crate::server::Server;
use crate::store::schema::{Applied, Member, Tag, split_key};
use crate::waiting::blocking;

const MAX_MEMBERS: usize = 65_536;
const MOST_GRACE_TERMS: u32 = 6;
const MAX_NAME: usize = 1024;

impl Server {
    /// At the start: every member that had a lease gets one more term in which to reclaim.
    pub(crate) fn load_members(&self) -> Result<()> {
        let mut keys = Tag::Client.all();
        while let Some((key, member)) = self.view(&Caller::server(), |view| view.next::<Member>(&mut keys))? {
            let (client, mut roll) = (ClientId(split_key(&key)?.0), self.sessions.roll.lock());
            roll.awaited.extend((!member.lapsed).then_some(client));
            roll.sessions.insert(client, Session::new(member));
        }
        self.end_grace_if_due()
    }

    pub(crate) fn admit(&self, grant: &Grant, mut request: AttachRequest) -> Result<Callbacks> {
        let (scope, claimed) = (self.scope_of(grant)?, self.check_attach(&request)?);
        if grant.read_only {
            (request.retains, request.room_wanted, request.room_held) = (false, 0, 0);
        }
        let _changing = self.sessions.changing.lock();
        let (client, old) = match self.recognise(grant, claimed, request.restarted)? {
            Some((client, member)) => (client, Some(member)),
            None => (self.make_way()?, None),
        };
        let is_heir = old.as_ref().is_some_and(|old| old.process != claimed.process);
        if is_heir {
            self.lapse(client)?;
        }
        let lease_milliseconds = self.config.lease.as_millis() as u64;
        let mut member = match self.sessions.roll.lock().sessions.get(&client) {
            Some(session) => session.member.clone(),
            None => Member { name: request.name.clone(), retains: request.retains, ..Member::default() },
        };
        let had_lease = old.is_some() && !member.lapsed;
        if old.is_none() {
            member.key = self.sessions.roll.lock().secrets.draw();
        }
        member.lease_milliseconds = lease_milliseconds.max(if had_lease { member.lease_milliseconds } else { 0 });
        (member.process, member.lapsed) = (claimed.process, false);
        // A new process numbers its calls from 1 again.
        self.save_member(client, Some(&member), is_heir)?;

        let identity = Some(Identity { store: self.store.id(), client: client.0, key: member.key, ..claimed });
        let leasing = request.leases.then(|| self.leasing(client, &scope)).transpose()?;
        let (lapses, (sender, receiver)) = (member.lapses, mpsc::unbounded_channel());
        let token = {
            let mut roll = self.sessions.roll.lock();
            roll.end_session(client);
            let token = roll.secrets.draw();
            roll.tokens.insert(token, client);
            let session = roll.sessions.entry(client).or_insert_with(|| Session::new(Member::default()));
            session.waiting.values().for_each(|waiting| drop(sender.send(Ok(waiting.callback.clone()))));
            (session.grant, session.scope) = (Some(grant.number), Arc::new(Scope { client, ..scope }));
            session.leases = request.leases;
            (session.member, session.token, session.heard, session.stream) =
                (member, token, Instant::now(), Some(sender));
            token
        };
        let granted = self.open_room(client, request.room_wanted, if had_lease { request.room_held } else { 0 });
        let cut = self.store.replica().zip(request.unshipped);
        let welcome = Welcome {
            session: token,
            identity,
            lapses,
            epoch: self.store.epoch(),
            lease_milliseconds,
            granted,
            leasing,
            has_lost: cut.is_some_and(|(replica, mark)| replica.has_cut_off(mark.epoch, mark.position)),
        };
        let first = Callback { welcome: Some(welcome), ..Callback::default() };
        Ok(futures::stream::iter([Ok(first)]).chain(UnboundedReceiverStream::new(receiver)).boxed())
    }

    fn leasing(&self, client: ClientId, scope: &Scope) -> Result<Leasing> {
        let applied = self.view(&Caller::server(), |view| view.get::<Applied>(&Tag::Applied.key(client.0)))?;
        Ok(Leasing {
            has_watches: true,
            root: scope.root.0,
            is_below_another: scope.above.is_some(),
            applied: applied.unwrap_or_default().number,
            most_leases: self.config.max_leases as u64,
        })
    }

    fn check_attach(&self, request: &AttachRequest) -> Result<Identity> {
        let (claimed, protocol) = (request.identity.unwrap_or_default(), request.protocol);
        Err(Error::invalid(if protocol != PROTOCOL_VERSION {
            format!("the client speaks protocol version {protocol}, and this server version {PROTOCOL_VERSION}")
        } else if request.name.len() > MAX_NAME {
            format!("a client's name has at most {MAX_NAME} bytes")
        } else if claimed.client != 0 && claimed.store != self.store.id() {
            let (theirs, ours) = (claimed.store, self.store.id());
            format!(
                "this client belongs to store {theirs:016x}, and the server has store {ours:016x}; check the address"
            )
        } else {
            return Ok(claimed);
        }))
    }

    fn recognise(&self, grant: &Grant, claimed: Identity, restarted: bool) -> Result<Option<(ClientId, Member)>> {
        let roll = self.sessions.roll.lock();
        // Without a number yet, the process tells an attach that is tried again from a new client.
        let repeats = |(_, session): &(&ClientId, &Session)| {
            let is_same_token = session.grant.is_none_or(|number| number == grant.number);
            claimed.process != 0 && session.member.process == claimed.process && is_same_token
        };
        let found = roll
            .sessions
            .get_key_value(&ClientId(claimed.client))
            .filter(|(_, session)| session.member.key == claimed.key);
        let Some((client, session)) = found.or_else(|| roll.sessions.iter().find(repeats)) else { return Ok(None) };
        let is_connected = session.stream.as_ref().is_some_and(|stream| !stream.is_closed());
        match (session.member.process == claimed.process, restarted) {
            (false, false) => Ok(None),
            (false, true) if is_connected => {
                Err(Error::unavailable(format!("{} is still attached; stop it first", session.describe(*client))))
            }
            _ => Ok(Some((*client, session.member.clone()))),
        }
    }

    /// A number for a new member. The oldest lapsed volatile one makes way if it must.
    fn make_way(&self) -> Result<ClientId> {
        let roll = self.sessions.roll.lock();
        if roll.sessions.len() >= MAX_MEMBERS {
            let spent = roll.sessions.iter().find(|(_, session)| session.member.lapsed && !session.member.retains);
            let full = || Error::unavailable(format!("the server has its limit of {MAX_MEMBERS} clients"));
            let spent = *spent.ok_or_else(full)?.0;
            drop(roll);
            self.forget(spent)?;
        }
        Ok(self.new_client())
    }

    /// Ends the leases whose term has passed.
    pub(crate) fn lapse_the_silent(&self) -> Result<()> {
        let _changing = self.sessions.changing.lock();
        let mut roll = self.sessions.roll.lock();
        let now = Instant::now();
        if self.check_tenure().is_err() {
            // Nobody is answered, so nobody is to blame for being silent.
            roll.sessions.values_mut().for_each(|session| session.heard = now);
        }
        let is_silent = |(client, session): &(&ClientId, &Session)| {
            // A client earns no new lease until it has reclaimed, so one that dawdles can lapse though it calls.
            let term = Duration::from_millis(session.member.lease_milliseconds);
            let dawdles = roll.awaited.contains(client) && self.sessions.started + MOST_GRACE_TERMS * term <= now;
            !session.member.lapsed && (session.lease_end() <= now || dawdles)
        };
        let silent = roll.sessions.iter().filter(is_silent);
        let silent: Vec<_> = silent.map(|(client, session)| (*client, session.describe(*client))).collect();
        // Under the same lock, so that no call can renew a lease that is about to lapse.
        silent.iter().for_each(|(client, _)| roll.end_session(*client));
        drop(roll);
        silent.into_iter().try_for_each(|(client, name)| {
            self.lapse(client).inspect(|()| tracing::warn!("{name} is silent, and its lease has lapsed"))
        })
    }

    pub(super) fn lapse(&self, client: ClientId) -> Result<()> {
        let mut roll = self.sessions.roll.lock();
        roll.end_session(client);
        let Some(old) = roll.sessions.get(&client).map(|session| session.member.clone()) else { return Ok(()) };
        drop(roll);
        self.counts.lapses.fetch_add(1, Ordering::Relaxed);
        let member = Member { lapsed: true, lapses: old.lapses.wrapping_add(1), ..old };
        self.save_member(client, Some(&member), false)?;
        // Data in NVRAM will still arrive, so its space stays reserved.
        if !member.retains {
            self.close_room(client);
        }
        // Before the callbacks that wait for it are let go.
        let had_leases = self.lapse_leases(client, member.retains)?;
        self.sessions.roll.lock().sessions.entry(client).and_modify(|session| {
            session.member = member;
            session.waiting.clear();
        });
        self.stop_waiting_for(client, had_leases)
    }

    pub(crate) fn detach(&self, caller: &Caller) -> Result<()> {
        let _changing = self.sessions.changing.lock();
        self.sessions.check_current(caller)?;
        self.forget(caller.client)
    }

    /// Waits out the client's lease first, since until then it may be using its cache.
    pub(crate) async fn evict(&self, name: &str) -> Result<EvictReply> {
        let (client, lease_end) = self.find_member(name)?;
        tokio::time::sleep_until(lease_end).await;
        blocking(|| {
            self.lapse_the_silent()?;
            let _changing = self.sessions.changing.lock();
            let roll = self.sessions.roll.lock();
            let found = roll.sessions.get(&client).map(|session| (session.describe(client), session.member.lapsed));
            drop(roll);
            match found {
                Some((name, true)) => self.forget(client).map(|()| EvictReply { client: name }),
                Some((name, false)) => {
                    Err(Error::unavailable(format!("{name} is alive; only a silent client can be evicted")))
                }
                None => Err(Error::new(ErrorKind::NotFound, format!("client {client} has detached"))),
            }
        })
    }

    fn find_member(&self, name: &str) -> Result<(ClientId, Instant)> {
        let roll = self.sessions.roll.lock();
        let by_number = name.parse().ok().and_then(|number| roll.sessions.get_key_value(&ClientId(number)));
        let by_name = roll.sessions.iter().filter(|(_, session)| by_number.is_none() && session.member.name == name);
        let list = |members: &mut dyn Iterator<Item = (&ClientId, &Session)>| {
            members.take(20).map(|(client, session)| session.describe(*client)).collect::<Vec<_>>().join(", ")
        };
        match by_number.into_iter().chain(by_name).collect::<Vec<_>>()[..] {
            [(client, session)] => {
                Ok((*client, if session.member.lapsed { Instant::now() } else { session.lease_end() }))
            }
            [] => {
                let holders = list(&mut roll.sessions.iter().filter(|(_, session)| session.member.retains));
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

    /// Its marks as last writer stay in the inodes, and mean nothing from now on.
    fn forget(&self, client: ClientId) -> Result<()> {
        self.sessions.roll.lock().end_session(client);
        // First, so that no crash leaves a directory marked for nobody.
        let had_leases = self.lapse_leases(client, false)?;
        self.save_member(client, None, true)?;
        self.close_room(client);
        self.sessions.roll.lock().sessions.remove(&client);
        self.stop_waiting_for(client, had_leases)
    }

    fn stop_waiting_for(&self, client: ClientId, had_leases: bool) -> Result<()> {
        self.close_unclaimed(client, &BTreeSet::new())?;
        if had_leases {
            self.reap_orphans()?;
        }
        self.sessions.roll.lock().awaited.remove(&client);
        self.end_grace_if_due()
    }

    /// Durably, and with all that was logged before.
    fn save_member(&self, client: ClientId, member: Option<&Member>, forget_calls: bool) -> Result<()> {
        self.change(&Caller::server(), 0, |namespace| {
            let (transaction, key) = (&mut *namespace.transaction, Tag::Client.key(client.0));
            transaction.mark_essential();
            match member {
                Some(member) => transaction.put(key, member),
                None => transaction.delete(key),
            }
            if member.is_none() && transaction.get::<Applied>(&Tag::Applied.key(client.0))?.is_some() {
                transaction.delete(Tag::Applied.key(client.0));
            }
            forget_outcomes(transaction, client, 0..if forget_calls { u64::MAX } else { 0 })
        })?;
        self.sync_all()
    }
}
