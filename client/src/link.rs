//! The session with the server: numbers the calls, bounds their wait, and counts them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use spritefs_common::{Error, Result};
use spritefs_proto::{AttachRequest, Call, Callbacks, PROTOCOL_VERSION, Reply, Request, Transport, Unary};

use crate::Traffic;

/// Longer than the server waits for a callback, so that its error, which names the holder, arrives first.
const CALL_DEADLINE: Duration = Duration::from_secs(90);
const ATTACH_DEADLINE: Duration = Duration::from_secs(10);

/// Who is waiting for a call.
#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    /// An application.
    Waited,
    /// An application, until the log is forced.
    Synced,
    Background,
    /// Nobody, and it is no work of the file system's: it counts as no round trip.
    Upkeep,
}

#[derive(Default)]
struct Calls {
    last: u64,
    unfinished: BTreeSet<u64>,
    traffic: Traffic,
}

pub struct Link {
    transport: Arc<dyn Transport>,
    session: u64,
    /// A client whose fsync stays local must not leave the server holding its data in volatile memory.
    always_sync: bool,
    calls: Mutex<Calls>,
}

/// A call's number. The call is unfinished until this is dropped, so hold it until the reply has been applied.
pub struct Ticket<'a> {
    link: &'a Link,
    pub number: u64,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.link.calls.lock().unfinished.remove(&self.number);
    }
}

impl Link {
    pub async fn attach(transport: Arc<dyn Transport>, name: &str, always_sync: bool) -> Result<(Link, Callbacks)> {
        let attach = async {
            let mut callbacks =
                transport.attach(AttachRequest { protocol: PROTOCOL_VERSION, name: name.into() }).await?;
            let welcome = callbacks.next().await.transpose()?.and_then(|first| first.welcome);
            Ok((welcome.ok_or_else(|| Error::unavailable("the server hung up"))?, callbacks))
        };
        let (welcome, callbacks) = tokio::time::timeout(ATTACH_DEADLINE, attach).await.map_err(|_| silent())??;
        Ok((Link { transport, session: welcome.session, always_sync, calls: Mutex::default() }, callbacks))
    }

    pub fn ticket(&self) -> Ticket<'_> {
        let mut calls = self.calls.lock();
        calls.last += 1;
        let number = calls.last;
        calls.unfinished.insert(number);
        Ticket { link: self, number }
    }

    pub fn next_call(&self) -> u64 {
        self.calls.lock().last + 1
    }

    pub fn oldest_call(&self) -> u64 {
        let calls = self.calls.lock();
        calls.unfinished.first().copied().unwrap_or(calls.last + 1)
    }

    pub fn traffic(&self) -> Traffic {
        self.calls.lock().traffic
    }

    pub async fn call<R: Unary>(&self, request: R, manner: Manner) -> Result<R::Reply> {
        self.call_as(&self.ticket(), request, manner).await
    }

    pub async fn call_as<R: Unary>(&self, ticket: &Ticket<'_>, request: R, manner: Manner) -> Result<R::Reply> {
        let mut request: Request = request.into();
        let sync = manner == Manner::Synced || (self.always_sync && request.changes_files());
        request.set_call(Call { session: self.session, sequence: ticket.number, sync });
        let request_bytes = request.encoded_len();
        let reply = tokio::time::timeout(CALL_DEADLINE, self.transport.call(request)).await.map_err(|_| silent())?;

        let traffic = &mut self.calls.lock().traffic;
        traffic.round_trips += u64::from(manner != Manner::Upkeep);
        if matches!(manner, Manner::Waited | Manner::Synced) {
            traffic.waits += 1;
            traffic.waited_bytes += (request_bytes + reply.as_ref().map_or(0, Reply::encoded_len)) as u64;
        }
        R::unwrap_reply(reply?).ok_or_else(|| Error::unavailable("the server answered another call"))
    }
}

fn silent() -> Error {
    Error::unavailable("the server does not answer")
}
