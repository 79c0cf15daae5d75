//! Joining and leaving: attach, lapse, detach and evict. Each is durable before it takes effect.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

use futures::StreamExt;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{AttachRequest, Callback, Callbacks, EvictReply, Identity, Leasing, PROTOCOL_VERSION, Welcome};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::call::{Call, Caller};
use super::context::Context;
use super::exactly_once::forget_outcomes;
use super::{borders, reservations, returns};
use crate::access::Grant;
use crate::namespace::Scope;
use crate::sessions::Attachment;
use crate::store::Attempt;
use crate::store::schema::{Applied, Member, Tag, split_key};
use crate::waiting::blocking;

const MAX_NAME: usize = 1024;

pub fn load_members(context: &Context) -> Result<()> {
    for (client, member) in load_all::<Member>(context, Tag::Client)? {
        context.sessions.restore(ClientId(client), member);
    }
    end_grace_if_due(context)
}

pub fn attach(context: &Context, grant: &Grant, mut request: AttachRequest) -> Result<Callbacks> {
    let (scope, claimed) = (borders::scope_of(context, grant)?, check_attach(context, &request)?);
    if grant.read_only {
        (request.retains, request.room_wanted, request.room_held) = (false, 0, 0);
    }
    let (sessions, _alone) = (&context.sessions, context.membership.lock());
    let known = sessions.recognise(grant.number, claimed, request.restarted)?;
    let is_new_process = known.as_ref().is_some_and(|(_, member)| member.process != claimed.process);
    let (client, mut member) = match &known {
        Some((client, member)) if is_new_process => {
            (*client, lapse(context, *client)?.unwrap_or_else(|| member.clone()))
        }
        Some(known) => known.clone(),
        None => {
            sessions.in_way_of_joining()?.map(|spent| forget(context, spent)).transpose()?;
            let (name, retains, key) = (request.name.clone(), request.retains, sessions.draw_secret());
            (context.numbers.new_client(), Member { name, retains, key, ..Member::default() })
        }
    };
    let (had_lease, lease_milliseconds) = (known.is_some() && !member.lapsed, context.config.lease.as_millis() as u64);
    member.lease_milliseconds = lease_milliseconds.max(if had_lease { member.lease_milliseconds } else { 0 });
    (member.process, member.lapsed) = (claimed.process, false);
    // A new process numbers its calls from 1 again.
    save_member(context, client, Some(&member), is_new_process)?;

    let identity = Some(Identity { store: context.store.id(), client: client.0, key: member.key, ..claimed });
    let (leasing, lapses) = (request.leases.then(|| leasing(context, client, &scope)).transpose()?, member.lapses);
    let (scope, uses_leases) = (Scope { client, ..scope }, request.leases);
    let (session, callbacks) = sessions.begin_session(
        member,
        Attachment {
            grant: grant.number,
            scope,
            uses_leases,
            takes_batches: request.takes_batches,
            sends_patches: request.sends_patches,
            ..Attachment::default()
        },
    );
    let granted =
        reservations::open(context, client, request.room_wanted, if had_lease { request.room_held } else { 0 });
    let unshipped = context.store.bucket().zip(request.unshipped);
    let has_lost = unshipped.is_some_and(|(bucket, mark)| bucket.has_cut_off(mark.epoch, mark.position));
    let epoch = context.store.epoch();
    let welcome =
        Welcome { session, identity, lapses, epoch, lease_milliseconds, granted, leasing, has_lost, copies: true };
    let first = Callback { welcome: Some(welcome), ..Callback::default() };
    Ok(futures::stream::iter([Ok(first)]).chain(UnboundedReceiverStream::new(callbacks)).boxed())
}

fn leasing(context: &Context, client: ClientId, scope: &Scope) -> Result<Leasing> {
    let applied = Call::internal(context).view(|txn| txn.store.get::<Applied>(&Tag::Applied.key(client.0)))?;
    Ok(Leasing {
        has_watches: true,
        recalls_trees: true,
        has_deltas: true,
        root: scope.root.0,
        is_below_another: scope.above.is_some(),
        applied: applied.unwrap_or_default().number,
        most_leases: context.config.max_leases as u64,
    })
}

fn check_attach(context: &Context, request: &AttachRequest) -> Result<Identity> {
    let (claimed, protocol, ours) = (request.identity.unwrap_or_default(), request.protocol, context.store.id());
    Err(Error::invalid(if protocol != PROTOCOL_VERSION {
        format!("the client speaks protocol version {protocol}, and this server version {PROTOCOL_VERSION}")
    } else if request.name.len() > MAX_NAME {
        format!("a client's name has at most {MAX_NAME} bytes")
    } else if claimed.client != 0 && claimed.store != ours {
        let theirs = claimed.store;
        format!("this client belongs to store {theirs:016x}, and the server has store {ours:016x}; check the address")
    } else {
        return Ok(claimed);
    }))
}

/// Ends the leases whose term has passed.
pub fn lapse_the_silent(context: &Context) -> Result<()> {
    let _alone = context.membership.lock();
    if context.syncer.check_tenure().is_err() {
        // Nobody is answered, so nobody is to blame for being silent.
        context.sessions.renew_all();
    }
    for (client, name) in context.sessions.fence_the_silent() {
        lapse(context, client)?;
        tracing::warn!("{name} is silent, and its lease has lapsed");
    }
    Ok(())
}

/// Returns the member as it is now. The caller has the `membership` lock.
pub fn lapse(context: &Context, client: ClientId) -> Result<Option<Member>> {
    context.sessions.end_session(client);
    let Some(old) = context.sessions.with(client, |session| session.member().clone()) else { return Ok(None) };
    context.counts.lapses.fetch_add(1, Ordering::Relaxed);
    let member = Member { lapsed: true, lapses: old.lapses.wrapping_add(1), ..old };
    save_member(context, client, Some(&member), false)?;
    // Data in NVRAM will still arrive, so its space stays reserved.
    if !member.retains {
        reservations::close(context, client);
    }
    let had_leases = returns::lapse_leases(context, client, member.retains)?;
    context.sessions.note_lapse(client, member.clone());
    clean_up_after(context, client, had_leases).map(|()| Some(member))
}

pub fn detach(context: &Context, caller: &Caller) -> Result<()> {
    let _alone = context.membership.lock();
    caller.check_session(&context.sessions)?;
    forget(context, caller.client)
}

/// Waits out the client's lease first, since until then it may be using its cache.
pub async fn evict(context: &Context, name: &str) -> Result<EvictReply> {
    let (client, lease_end) = context.sessions.find(name)?;
    tokio::time::sleep_until(lease_end).await;
    blocking(|| {
        lapse_the_silent(context)?;
        let _alone = context.membership.lock();
        match context.sessions.with(client, |session| (session.describe(client), session.member().lapsed)) {
            Some((name, true)) => forget(context, client).map(|()| EvictReply { client: name }),
            Some((name, false)) => {
                Err(Error::unavailable(format!("{name} is alive; only a silent client can be evicted")))
            }
            None => Err(Error::new(ErrorKind::NotFound, format!("client {client} has detached"))),
        }
    })
}

/// Inodes may go on naming it as their last writer, which means nothing from now on.
fn forget(context: &Context, client: ClientId) -> Result<()> {
    context.sessions.end_session(client);
    // First, so that no crash leaves a persistent lease without its holder.
    let had_leases = returns::lapse_leases(context, client, false)?;
    save_member(context, client, None, true)?;
    reservations::close(context, client);
    context.sessions.remove(client);
    clean_up_after(context, client, had_leases)
}

fn clean_up_after(context: &Context, client: ClientId, had_leases: bool) -> Result<()> {
    close_handles(context, client, &BTreeSet::new())?;
    if had_leases {
        reap_orphans(context)?;
    }
    stop_waiting_for(context, client)
}

/// Closes the client's handles, but for those in `kept`.
pub fn close_handles(context: &Context, client: ClientId, kept: &BTreeSet<(FileId, u64)>) -> Result<()> {
    let files = context.coherence.lock().table.close_handles(client, kept);
    returns::reap_all(context, files).map(drop)
}

/// The client has reclaimed or is gone, so the grace period need not last for its sake.
pub fn stop_waiting_for(context: &Context, client: ClientId) -> Result<()> {
    context.sessions.grace().stop_waiting_for(client);
    end_grace_if_due(context)
}

/// Files that have no name are kept through the grace period, since a claim may still show them to be open.
fn end_grace_if_due(context: &Context) -> Result<()> {
    if context.sessions.grace().end_if_due() { reap_orphans(context) } else { Ok(()) }
}

pub fn reap_orphans(context: &Context) -> Result<()> {
    let orphans = load_all::<()>(context, Tag::Orphan)?;
    returns::reap_all(context, orphans.into_iter().map(|(file, ())| FileId(file))).map(drop)
}

fn load_all<T: prost::Message + Default>(context: &Context, tag: Tag) -> Result<Vec<(u64, T)>> {
    let numbered = |pair: Attempt<(&[u8], T)>| pair.and_then(|(key, value)| Ok((split_key(key)?.0, value)));
    Call::internal(context).view(|txn| txn.store.scan(tag.all()).map(numbered).collect())
}

/// Durably, and with all that was logged before.
fn save_member(context: &Context, client: ClientId, member: Option<&Member>, forgets_calls: bool) -> Result<()> {
    Call::internal(context).transact(|txn| {
        let store = &mut txn.store;
        store.mark_essential();
        match member {
            Some(member) => store.put(Tag::Client.key(client.0), member),
            None => [Tag::Client, Tag::Applied].into_iter().for_each(|tag| store.delete(tag.key(client.0))),
        }
        forget_outcomes(store, client, 0..if forgets_calls { u64::MAX } else { 0 })
    })?;
    context.syncer.sync_all()
}
