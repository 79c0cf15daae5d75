//! A server across the network: one HTTP/2 connection for each session, since a broken one may never say so.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use spritefs_common::limits::MAX_MESSAGE;
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};
use spritefs_proto::files_client::FilesClient;
use spritefs_proto::{AttachRequest, Callbacks, RECEIVE_WINDOW, Reply, Request, Transport, from_status};
use tonic::transport::{Channel, Endpoint};

use super::WireMeter;
use super::socket::CountedSocket;

pub struct Grpc {
    address: Arc<str>,
    meter: Arc<WireMeter>,
    stub: Mutex<FilesClient<Channel>>,
}

/// Whether `address` is of the form HOST:PORT.
pub fn check_address(address: &str) -> Result<()> {
    endpoint(address).map(drop)
}

fn endpoint(address: &str) -> Result<Endpoint> {
    let has_port = |(host, port): (&str, &str)| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok();
    let endpoint = Endpoint::from_shared(format!("http://{address}")).ok();
    endpoint.filter(|_| address.rsplit_once(':').is_some_and(has_port)).ok_or_else(|| {
        Error::invalid(format!("{} is not an address; write it as HOST:PORT, like 127.0.0.1:7420", quoted(address)))
    })
}

impl Grpc {
    pub fn new(address: &str, meter: Arc<WireMeter>) -> Result<Grpc> {
        Ok(Grpc { stub: Mutex::new(stub(address.into(), meter.clone())?), address: address.into(), meter })
    }
}

/// Connects at its first call.
fn stub(address: Arc<str>, meter: Arc<WireMeter>) -> Result<FilesClient<Channel>> {
    let endpoint = endpoint(&address)?
        .initial_stream_window_size(RECEIVE_WINDOW)
        .initial_connection_window_size(RECEIVE_WINDOW)
        .max_frame_size(MAX_MESSAGE as u32);
    let connector = tower::service_fn(move |_| {
        let (address, meter) = (address.clone(), meter.clone());
        async move { CountedSocket::connect(&address, meter).await.map(TokioIo::new) }
    });
    Ok(FilesClient::new(endpoint.connect_with_connector_lazy(connector)).max_decoding_message_size(MAX_MESSAGE))
}

macro_rules! implement_transport {
    ($($method:ident $variant:ident($request:ident) -> $reply:ident;)*) => {
        #[async_trait]
        impl Transport for Grpc {
            async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
                let mut fresh = stub(self.address.clone(), self.meter.clone())?;
                *self.stub.lock() = fresh.clone();
                let callbacks = fresh.attach(request).await.map_err(from_status)?;
                Ok(callbacks.into_inner().map_err(from_status).boxed())
            }

            async fn call(&self, request: Request) -> Result<Reply> {
                let mut stub = self.stub.lock().clone();
                let reply = match request {
                    $(Request::$variant(request) => stub.$method(request).await.map(|reply| Reply::$variant(reply.into_inner())),)*
                };
                reply.map_err(from_status)
            }
        }
    };
}

spritefs_proto::with_unary_calls!(implement_transport);
