//! The calls of `files.proto`: who is calling, who serves it, and what the reply must wait for.

use async_trait::async_trait;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::*;

use crate::access::Grant;
use crate::caller::Caller;
use crate::changes::check_transfer;
use crate::leases::Purpose;
use crate::namespace;
use crate::server::Server;
use crate::waiting::blocking;

/// A rename changes two directories and two files.
const MOST_SUSPENDED: usize = 4;

#[async_trait]
impl Transport for Server {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.attach_as(&Grant::default(), request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        self.call_as(&Grant::default(), request).await
    }
}

impl Server {
    pub(crate) async fn attach_as(&self, grant: &Grant, request: AttachRequest) -> Result<Callbacks> {
        self.await_tenure().await?;
        let callbacks = blocking(|| self.admit(grant, request))?;
        self.await_shipped(0).await.map(|()| callbacks)
    }

    pub(crate) async fn call_as(&self, grant: &Grant, request: Request) -> Result<Reply> {
        let Request::Leased(envelope) = request else { return self.serve(grant, request, None).await?.0 };
        let (request, terms) = envelope.open()?;
        match self.serve(grant, request, terms).await? {
            (Err(error), _) if error.kind() == ErrorKind::Disconnected => Err(error),
            (reply, grants) => Ok(Reply::Leased(LeasedReply::enclose(reply, grants))),
        }
    }

    /// After the outer error, nothing is granted.
    async fn serve(
        &self,
        grant: &Grant,
        mut request: Request,
        terms: Option<Terms>,
    ) -> Result<(Result<Reply>, Grants)> {
        grant.check(&mut request)?;
        match request {
            Request::Prefixes(_) => {
                // This is how a client tells which of its addresses serves.
                self.check_tenure()?;
                return Ok((Ok(Reply::Prefixes(self.config.prefixes.reply(grant))), Grants::default()));
            }
            Request::Status(_) => return Ok((Ok(Reply::Status(self.status())), Grants::default())),
            _ => {}
        }
        let caller = self.identify(grant, &request, terms)?;
        self.await_turn_after_restart(&caller, &request).await?;
        match request.changes_files() {
            true => drop(self.await_room(0).await?),
            false => self.await_tenure().await?,
        }
        let sync = caller.call.sync || matches!(request, Request::Sync(_));
        let may_need_room = matches!(
            request,
            Request::Renew(_) | Request::Write(_) | Request::Apply(_) | Request::Open(OpenRequest { write: true, .. })
        );
        let is_heartbeat = matches!(request, Request::Renew(_));

        let mut reply = self.recalling(&caller, || self.dispatch(&caller, request.clone())).await;
        let grants = self.grants_for(&caller, Purpose::of(&request));
        // A refusal tells of the state too.
        let mut receipt = match is_heartbeat && self.store.replica().is_some() {
            true => self.await_tenure().await.map(|()| Receipt::default())?,
            false => self.make_durable(&caller, sync).await?,
        };
        if let Some(slot) = reply.as_mut().ok().and_then(Reply::receipt) {
            if may_need_room && (self.top_up(caller.client) || is_heartbeat) {
                receipt.granted = self.granted(caller.client);
            }
            *slot = (receipt != Receipt::default()).then_some(receipt);
        }
        Ok((reply, grants))
    }

    fn identify(&self, grant: &Grant, request: &Request, mut terms: Option<Terms>) -> Result<Caller> {
        let mut call = request.call();
        let (scope, forgotten_below) = self.sessions.hear_from(call.session, grant)?;
        let client = scope.client;
        tracing::Span::current().record("client", client.0);
        // Once others may have been served, a redo can only ask whether it was applied.
        call.probe |= call.redo && !self.sessions.is_awaited(client);
        let mut caller = Caller::new(scope, call, forgotten_below);
        if let Some(terms) = &mut terms {
            if terms.suspended.len().max(terms.watches.len()) > MOST_SUSPENDED
                || call.redo
                || !self.sessions.leases(client)
            {
                return Err(Error::invalid(format!(
                    "terms need an attach with `leases`, suspend at most {MOST_SUSPENDED}, and go with no redo"
                )));
            }
            terms.queues &= !grant.read_only;
            // A change is preceded by all that was queued, so only a lookup can be behind the client.
            let server = self.clone();
            let is_sole = move |directory| server.leases.lock().table.get(directory, client).is_sole;
            caller.visit.stops_at = matches!(request, Request::Open(_) | Request::Stat(_) | Request::List(_))
                .then(|| Box::new(is_sole) as _);
        }
        caller.terms = terms;
        Ok(caller)
    }

    async fn await_turn_after_restart(&self, caller: &Caller, request: &Request) -> Result<()> {
        use Request::*;
        match request {
            Answer(_) | Detach(_) | Renew(_) | Reclaim(_) | Evict(_) | Statistics(_) => Ok(()),
            Write(_) | Truncate(_) | Make(_) | Link(_) | Remove(_) | Rename(_) | SetAttributes(_)
                if caller.call.redo =>
            {
                Ok(())
            }
            _ => self.sessions.await_grace(self.patience()).await,
        }
    }

    async fn dispatch(&self, caller: &Caller, request: Request) -> Result<Reply> {
        Ok(match request {
            Request::Answer(answer) => {
                let destroyed = self.take_back(caller, &answer.returns, answer.report.as_ref())?;
                // Whoever waited relies on a directory's mark being gone for good.
                self.make_durable(caller, false).await?;
                self.sessions.answer(caller.client, answer);
                self.discard_all(destroyed).await.map(|()| Reply::Answer(Done {}))?
            }
            Request::Detach(request) => {
                self.sessions.note_activity(caller.client, request.activity);
                blocking(|| self.detach(caller)).map(|()| Reply::Detach(Done {}))?
            }
            Request::Renew(request) => {
                self.sessions.note_activity(caller.client, request.activity);
                Reply::Renew(Changed::default())
            }
            Request::Reclaim(request) => self.reclaim(caller, request).map(|()| Reply::Reclaim(Changed::default()))?,
            Request::Evict(request) => Reply::Evict(self.evict(&request.client).await?),
            Request::Open(request) => Reply::Open(self.open(caller, request).await?),
            Request::Close(request) => Reply::Close(self.close(caller, request).await?),
            Request::Read(request) => Reply::Read(self.read(caller, request).await?),
            Request::Prefetch(request) => Reply::Prefetch(self.prefetch(caller, request)?),
            Request::Write(request) => Reply::Write(self.write(caller, request).await?),
            Request::Truncate(request) => Reply::Truncate(self.truncate(caller, request).await?),
            Request::Sync(_) => Reply::Sync(Changed::default()),
            Request::Stat(request) => Reply::Stat(self.stat(caller, request).await?),
            Request::List(ListRequest { path, after, .. }) => Reply::List(
                self.view(caller, |view| namespace::list(view, &caller.visit, &path.unwrap_or_default(), &after))?,
            ),
            Request::Make(request) => Reply::Make(self.make(caller, request).await?),
            Request::Link(request) => Reply::Link(self.link(caller, request).await?),
            Request::Remove(request) => Reply::Remove(self.remove(caller, request).await?),
            Request::Rename(request) => Reply::Rename(self.rename(caller, request).await?),
            Request::SetAttributes(request) => Reply::SetAttributes(self.set_attributes(caller, request).await?),
            Request::Statistics(_) => Reply::Statistics(self.statistics()),
            Request::Apply(request) => Reply::Apply(self.apply(caller, request).await?),
            Request::Lock(request) => Reply::Lock(self.lock(caller, request).await?),
            Request::Prefixes(_) | Request::Status(_) | Request::Leased(_) => unreachable!("these do not get this far"),
        })
    }

    async fn read(&self, caller: &Caller, request: ReadRequest) -> Result<ReadReply> {
        let (file, length) = (FileId(request.file), u64::from(request.length));
        check_transfer(length, 1)?;
        let is_open = || {
            self.sessions.check_current(caller)?;
            self.may_read(file, caller.client).then_some(()).ok_or_else(Error::lapsed)
        };
        is_open()?;
        if request.maps {
            let map = self.view(caller, |view| self.leases.lock().map_data(view, file, request.offset))?;
            return Ok(ReadReply { map: Some(map), ..ReadReply::default() });
        }
        self.collect_debt(caller, file, request.offset..request.offset.saturating_add(length)).await?;
        let data = blocking(|| self.store.read(&caller.observer, file, request.offset, length, is_open))?;
        Ok(ReadReply { data, map: None })
    }
}
