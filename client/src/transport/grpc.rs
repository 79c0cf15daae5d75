//! A server across the network: one HTTP/2 connection for each session, since a broken one may never say so.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use spritefs_common::limits::{MAX_CALLS, MAX_MESSAGE};
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::files_client::FilesClient;
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport, Unary, from_status};
use tokio::sync::Semaphore;
use tonic::transport::Channel;

use super::{Credentials, WireMeter};

const ASKING_DEADLINE: Duration = Duration::from_secs(5);

pub struct Grpc {
    address: String,
    credentials: Credentials,
    meter: Arc<WireMeter>,
    stub: Mutex<FilesClient<Channel>>,
    turns: Semaphore,
}

fn stub(address: &str, credentials: &Credentials, meter: &Arc<WireMeter>) -> Result<FilesClient<Channel>> {
    let channel = credentials.channel(address, meter.clone(), |endpoint| endpoint)?;
    Ok(FilesClient::new(channel).max_decoding_message_size(MAX_MESSAGE))
}

impl Grpc {
    pub fn new(address: &str, credentials: &Credentials, meter: Arc<WireMeter>) -> Result<Grpc> {
        let stub = Mutex::new(stub(address, credentials, &meter)?);
        Ok(Grpc {
            address: address.into(),
            credentials: credentials.clone(),
            meter,
            stub,
            turns: Semaphore::new(MAX_CALLS),
        })
    }

    /// The same server, on a new connection.
    pub(super) fn afresh(&self) -> Result<Grpc> {
        Grpc::new(&self.address, &self.credentials, self.meter.clone())
    }

    /// For a call that needs no session. It is tried once.
    pub async fn ask<R: Unary>(&self, request: R) -> Result<R::Reply> {
        let reply = tokio::time::timeout(ASKING_DEADLINE, self.call(request.into())).await;
        let reply = reply
            .ok()
            .transpose()
            .and_then(|reply| reply.and_then(R::unwrap_reply).ok_or_else(|| Error::disconnected("no answer")));
        reply.map_err(|error| match error.kind() {
            ErrorKind::Disconnected => Error::unavailable(format!(
                "cannot reach {} (is `spritefs serve` running there, and is TLS on at both ends or neither?): {error}",
                self.address
            )),
            _ => error.at(&self.address),
        })
    }
}

macro_rules! implement_transport {
    ($($method:ident $variant:ident($request:ident) -> $reply:ident;)*) => {
        #[async_trait]
        impl Transport for Grpc {
            async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
                let mut fresh = stub(&self.address, &self.credentials, &self.meter)?;
                *self.stub.lock() = fresh.clone();
                let callbacks = fresh.attach(self.credentials.sign(request)).await.map_err(from_status)?;
                Ok(callbacks.into_inner().map_err(from_status).boxed())
            }

            async fn call(&self, request: Request) -> Result<Reply> {
                let is_urgent = matches!(request, Request::Answer(_) | Request::Renew(_));
                let _turn = if is_urgent { None } else { self.turns.acquire().await.ok() };
                let mut stub = self.stub.lock().clone();
                let reply = match request {
                    $(Request::$variant(request) => {
                        stub.$method(self.credentials.sign(request)).await.map(|reply| Reply::$variant(reply.into_inner()))
                    })*
                };
                reply.map_err(from_status)
            }
        }
    };
}

spritefs_proto::with_unary_calls!(implement_transport);
