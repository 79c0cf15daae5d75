//! The calls of `files.proto`. Each takes the same five steps, in [`serve`]:
//!
//! 1. Authenticate: check the access token, and find the session.
//! 2. Admit: wait out the grace period after a restart, and a bucket that has fallen behind.
//! 3. Execute: run the call's handler, which `call` gives transactions, callbacks and retries.
//! 4. Grant: add the leases that the call has earned.
//! 5. Await durability: sync all that the reply tells of.

mod apply;
mod borders;
mod call;
mod changes;
mod context;
mod copy;
mod exactly_once;
mod grants;
mod leases;
mod locks;
mod membership;
mod open;
mod partial_grants;
mod patches;
mod prefetch;
mod reads;
mod reclaim;
mod reservations;
mod returns;
mod status;
mod trees;
mod versions;

pub use context::Context;
pub use membership::lapse_the_silent;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{
    AttachRequest, Callbacks, Changed, Done, Grants, LeasedReply, OpenRequest, Receipt, Reply, Request, Terms,
};
pub use status::scrape;

use self::call::{Call, Caller};
use self::grants::Purpose;
use crate::access::Grant;
use crate::durability::Wanted;
use crate::waiting::blocking;

/// A rename changes two directories and two files.
const MAX_SUSPENDED: usize = 4;

/// Loads what the store has of clients, and begins the grace period.
pub fn start(context: &Context) -> Result<()> {
    borders::make_borders(context)?;
    returns::load_persistent_leases(context)?;
    // What a recovery has found may not be in the bucket yet.
    context.store.bucket().inspect(|bucket| bucket.raise_barrier(context.store.log().end()));
    membership::load_members(context)
}

pub async fn attach(context: &Context, grant: &Grant, request: AttachRequest) -> Result<Callbacks> {
    context.syncer.await_tenure().await?;
    let callbacks = blocking(|| membership::attach(context, grant, request))?;
    context.syncer.await_shipped(0).await.map(|()| callbacks)
}

pub async fn call(context: &Context, grant: &Grant, request: Request) -> Result<Reply> {
    let Request::Leased(envelope) = request else { return serve(context, grant, request, None).await?.0 };
    let (request, terms) = envelope.open()?;
    match serve(context, grant, request, terms).await? {
        (Err(error), _) if error.kind() == ErrorKind::Disconnected => Err(error),
        (reply, grants) => Ok(Reply::Leased(LeasedReply::enclose(reply, grants))),
    }
}

/// After the outer error, nothing is granted.
async fn serve(
    context: &Context,
    grant: &Grant,
    mut request: Request,
    terms: Option<Terms>,
) -> Result<(Result<Reply>, Grants)> {
    grant.check(&mut request)?;
    if let Some(reply) = answer_without_session(context, grant, &request)? {
        return Ok((Ok(reply), Grants::default()));
    }
    let call = &mut Call::new(context, authenticate(context, grant, &request, terms)?);
    admit(context, &call.caller, &request).await?;

    let (purpose, is_heartbeat) = (Purpose::of(&request), matches!(request, Request::Renew(_)));
    let wanted =
        Wanted { sync: call.caller.header.sync || matches!(request, Request::Sync(_)), ship: call.caller.header.ship };
    let may_need_space = is_heartbeat
        || matches!(request, Request::Write(_) | Request::Apply(_) | Request::Open(OpenRequest { write: true, .. }));
    let mut reply = execute(call, request).await;
    let grants = grants::grant(call, &purpose);

    // An error tells of the state too, so it waits like any reply.
    let mut receipt = match is_heartbeat && context.store.bucket().is_some() {
        true => context.syncer.await_tenure().await.map(|()| Receipt::default())?,
        false => context.syncer.make_durable(&call.caller.observer, wanted).await?,
    };
    if let Some(slot) = reply.as_mut().ok().and_then(Reply::receipt) {
        if may_need_space && (reservations::top_up(context, call.caller.client) || is_heartbeat) {
            receipt.granted = reservations::granted(context, call.caller.client);
        }
        *slot = (receipt != Receipt::default()).then_some(receipt);
    }
    Ok((reply, grants))
}

fn answer_without_session(context: &Context, grant: &Grant, request: &Request) -> Result<Option<Reply>> {
    Ok(match request {
        Request::Prefixes(_) => {
            // This is how a client tells which of its addresses serves.
            context.syncer.check_tenure()?;
            Some(Reply::Prefixes(context.config.prefixes.reply(&grant.subtree)))
        }
        Request::Status(_) => Some(Reply::Status(status::status(context))),
        _ => None,
    })
}

fn authenticate(context: &Context, grant: &Grant, request: &Request, mut terms: Option<Terms>) -> Result<Caller> {
    let mut header = request.call();
    let attachment = context.sessions.hear_from(header.session, grant.number)?;
    tracing::Span::current().record("client", attachment.scope.client.0);
    // Once others may have been served, a redo can only ask whether it was applied.
    header.probe |= header.redo && !context.sessions.grace().awaits(attachment.scope.client);
    if let Some(terms) = &mut terms {
        if terms.suspended.len().max(terms.watches.len()) > MAX_SUSPENDED || header.redo || !attachment.uses_leases {
            return Err(Error::invalid(format!(
                "terms need an attach with `leases`, suspend at most {MAX_SUSPENDED}, and go with no redo"
            )));
        }
        terms.queues &= !grant.read_only;
    }
    Ok(Caller::new(attachment, header, terms))
}

async fn admit(context: &Context, caller: &Caller, request: &Request) -> Result<()> {
    use Request::*;
    match request {
        Answer(_) | Detach(_) | Renew(_) | Reclaim(_) | Evict(_) | Statistics(_) => {}
        Write(_) | Truncate(_) | Make(_) | Link(_) | Remove(_) | Rename(_) | SetAttributes(_) if caller.header.redo => {
        }
        _ => context.sessions.grace().until_over(context.config.patience()).await?,
    }
    match request.changes_files() {
        true => context.syncer.await_room(0).await.map(drop),
        false => context.syncer.await_tenure().await,
    }
}

async fn execute(call: &mut Call<'_>, request: Request) -> Result<Reply> {
    let (context, client) = (call.context, call.caller.client);
    Ok(match request {
        Request::Open(request) => Reply::Open(open::open(call, request).await?),
        Request::Close(request) => Reply::Close(open::close(call, request).await?),
        Request::Read(request) => Reply::Read(reads::read(call, request).await?),
        Request::Stat(request) => Reply::Stat(reads::stat(call, request).await?),
        Request::List(request) => Reply::List(reads::list(call, request).await?),
        Request::Prefetch(request) => Reply::Prefetch(prefetch::prefetch(call, request)?),
        Request::Write(mut request) => {
            patches::expand(call, [&mut request])?;
            Reply::Write(changes::write(call, request).await?)
        }
        Request::Truncate(request) => Reply::Truncate(changes::truncate(call, request).await?),
        Request::Copy(request) => Reply::Copy(copy::copy(call, request).await?),
        Request::Make(request) => Reply::Make(changes::make(call, request).await?),
        Request::Link(request) => Reply::Link(changes::link(call, request).await?),
        Request::Remove(request) => Reply::Remove(changes::remove(call, request).await?),
        Request::Rename(request) => Reply::Rename(changes::rename(call, request).await?),
        Request::SetAttributes(request) => Reply::SetAttributes(changes::set_attributes(call, request).await?),
        Request::Apply(request) => Reply::Apply(apply::apply(call, request).await?),
        Request::RecallTree(request) => Reply::RecallTree(trees::recall(call, request).await?),
        Request::Lock(request) => Reply::Lock(locks::lock(call, request).await?),
        Request::Sync(_) => Reply::Sync(Changed::default()),
        Request::Answer(answer) => returns::answer(call, answer).await.map(|()| Reply::Answer(Done {}))?,
        Request::Renew(request) => {
            context.sessions.note_activity(client, request.activity);
            Reply::Renew(Changed::default())
        }
        Request::Reclaim(request) => reclaim::reclaim(call, request).map(|()| Reply::Reclaim(Changed::default()))?,
        Request::Detach(request) => {
            context.sessions.note_activity(client, request.activity);
            blocking(|| membership::detach(context, &call.caller)).map(|()| Reply::Detach(Done {}))?
        }
        Request::Evict(request) => Reply::Evict(membership::evict(context, &request.client).await?),
        Request::Statistics(_) => Reply::Statistics(status::statistics(context)),
        Request::Prefixes(_) | Request::Status(_) | Request::Leased(_) => unreachable!("these do not get this far"),
    })
}
