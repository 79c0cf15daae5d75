//! Attached clients, and the callbacks that wait for their answers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, FileId, Result};
use spritefs_proto::{AnswerRequest, AttachRequest, Callback, Callbacks, Demand, PROTOCOL_VERSION, Report, Welcome};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;

use crate::server::{Caller, Server};

/// Sprite's.
const CALLBACK_DEADLINE: Duration = Duration::from_secs(60);
const CALLBACK_QUEUE: usize = 256;
const MAX_CLIENTS: usize = 65_536;

struct Session {
    name: String,
    token: u64,
    callbacks: mpsc::Sender<Result<Callback>>,
    waiting: BTreeMap<u64, oneshot::Sender<AnswerRequest>>,
}

struct Attached {
    sessions: BTreeMap<ClientId, Session>,
    tokens: BTreeMap<u64, ClientId>,
    random: fastrand::Rng,
}

pub struct Sessions {
    attached: Mutex<Attached>,
    stamp: AtomicU64,
}

fn not_attached() -> Error {
    Error::unavailable("this client's session has ended; connect again")
}

impl Sessions {
    pub fn new(random: fastrand::Rng, first_stamp: u64) -> Sessions {
        let attached = Attached { sessions: BTreeMap::new(), tokens: BTreeMap::new(), random };
        Sessions { attached: Mutex::new(attached), stamp: AtomicU64::new(first_stamp) }
    }

    pub fn next_stamp(&self) -> u64 {
        self.stamp.fetch_add(1, Ordering::Relaxed)
    }

    pub fn client_of(&self, token: u64) -> Result<ClientId> {
        self.attached.lock().tokens.get(&token).copied().ok_or_else(not_attached)
    }

    pub fn check_attached(&self, client: ClientId) -> Result<()> {
        self.attached.lock().sessions.get(&client).map(drop).ok_or_else(not_attached)
    }

    pub fn answer(&self, client: ClientId, answer: AnswerRequest) {
        let mut attached = self.attached.lock();
        if let Some(waiter) =
            attached.sessions.get_mut(&client).and_then(|session| session.waiting.remove(&answer.stamp))
        {
            let _ = waiter.send(answer);
        }
    }
}

impl Server {
    pub(crate) fn admit(&self, request: AttachRequest) -> Result<Callbacks> {
        if request.protocol != PROTOCOL_VERSION {
            return Err(Error::invalid(format!(
                "the client speaks protocol version {}, and this server version {PROTOCOL_VERSION}",
                request.protocol
            )));
        }
        let mut attached = self.sessions.attached.lock();
        if attached.sessions.len() >= MAX_CLIENTS {
            return Err(Error::unavailable(format!("the server has its limit of {MAX_CLIENTS} clients")));
        }
        let (client, token) = (self.new_client(), attached.random.u64(1..));
        let (callbacks, receiver) = mpsc::channel(CALLBACK_QUEUE);
        let (server, watched) = (self.clone(), callbacks.clone());
        tokio::spawn(async move {
            watched.closed().await;
            server.dismiss(client).await
        });
        attached.tokens.insert(token, client);
        attached
            .sessions
            .insert(client, Session { name: quoted(request.name), token, callbacks, waiting: BTreeMap::new() });
        let welcome = Callback { welcome: Some(Welcome { session: token }), ..Callback::default() };
        Ok(futures::stream::iter([Ok(welcome)]).chain(ReceiverStream::new(receiver)).boxed())
    }

    /// Ends the client's session, and closes its files.
    pub(crate) async fn dismiss(&self, client: ClientId) -> Result<()> {
        {
            let mut attached = self.sessions.attached.lock();
            let Some(session) = attached.sessions.remove(&client) else { return Ok(()) };
            attached.tokens.remove(&session.token);
        }
        let files = self.sharing.lock().close_all(client);
        for file in files {
            self.release(Caller::SERVER, file, 0).await?;
        }
        Ok(())
    }

    /// A client that is gone has nothing left to give back.
    pub(crate) async fn call_back(&self, client: ClientId, file: FileId, demand: Demand) -> Result<Option<Report>> {
        let (stamp, (waiter, answer)) = (self.sessions.next_stamp(), oneshot::channel());
        let (name, callbacks) = {
            let mut attached = self.sessions.attached.lock();
            let Some(session) = attached.sessions.get_mut(&client) else { return Ok(None) };
            session.waiting.insert(stamp, waiter);
            (session.name.clone(), session.callbacks.clone())
        };
        let exchange = async {
            let _ = callbacks.send(Ok(Callback { stamp, file: file.0, demand: demand.into(), welcome: None })).await;
            answer.await
        };
        match tokio::time::timeout(CALLBACK_DEADLINE, exchange).await {
            Ok(Err(_gone)) => Ok(None),
            Ok(Ok(answer)) if answer.failure.is_empty() => Ok(answer.report),
            Ok(Ok(answer)) => {
                Err(Error::unavailable(format!("client {name} holds this file: {}", quoted(answer.failure))))
            }
            Err(_) => {
                self.sessions.answer(client, AnswerRequest { stamp, ..AnswerRequest::default() });
                Err(Error::unavailable(format!("client {name} holds this file and does not answer")))
            }
        }
    }
}
