//! The server on a TCP socket. This layer only translates.

use std::os::fd::AsRawFd;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use rustix::process::{Resource, getrlimit};
use spritefs_common::limits::MAX_MESSAGE;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::files_server::{Files, FilesServer};
use spritefs_proto::*;
use tokio::net::{TcpListener, TcpStream};
use tokio_stream::wrappers::TcpListenerStream;
use tonic::Status;

use crate::Server;

/// Calls in progress on one connection. With the message limit, this bounds what one client makes the server hold.
const MAX_STREAMS: u32 = 256;
/// Out of descriptors, accept fails at once and for as long as that lasts.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

const STORE_DESCRIPTORS: u64 = 16;
/// Closes the connections of machines that have lost power.
const KEEPALIVE: Duration = Duration::from_secs(300);

/// Serves until the future is dropped. Connections then last until their runtime ends.
pub async fn serve(server: Server, listener: TcpListener) -> Result<()> {
    let connections = TcpListenerStream::new(listener).filter_map(|accepted| async {
        match accepted.and_then(prepare) {
            Ok(socket) => Some(Ok::<_, std::io::Error>(socket)),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                None
            }
        }
    });
    tonic::transport::Server::builder()
        .initial_stream_window_size(RECEIVE_WINDOW)
        .initial_connection_window_size(RECEIVE_WINDOW)
        .max_frame_size(MAX_MESSAGE as u32)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .max_concurrent_streams(MAX_STREAMS)
        .serve_with_incoming(FilesServer::new(Service(server)).max_decoding_message_size(MAX_MESSAGE), connections)
        .await
        .map_err(|error| Error::new(ErrorKind::Io, format!("cannot serve: {error}")))
}

/// Descriptors are given out lowest first, so a high one shows that few are left. The store needs those.
fn prepare(socket: TcpStream) -> std::io::Result<TcpStream> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if socket.as_raw_fd() as u64 >= limit - STORE_DESCRIPTORS.min(limit / 4) {
        return Err(std::io::Error::other(format!("there are as many as `ulimit -n` of {limit} allows")));
    }
    socket.set_nodelay(true).map(|()| socket)
}

struct Service(Server);

impl Service {
    async fn unary<R: Unary>(&self, request: tonic::Request<R>) -> Result<tonic::Response<R::Reply>, Status> {
        let (server, request) = (self.0.clone(), request.into_inner().into());
        // In a task of its own, so that a client that hangs up cannot stop a call halfway.
        let reply =
            tokio::spawn(async move { server.call(request).await }).await.ok().transpose().map_err(to_status)?;
        reply
            .and_then(R::unwrap_reply)
            .map(tonic::Response::new)
            .ok_or_else(|| Status::internal("the call was aborted"))
    }
}

macro_rules! implement_service {
    ($($method:ident $variant:ident($request:ident) -> $reply:ident;)*) => {
        #[async_trait::async_trait]
        impl Files for Service {
            type AttachStream = BoxStream<'static, Result<Callback, Status>>;

            async fn attach(
                &self,
                request: tonic::Request<AttachRequest>,
            ) -> Result<tonic::Response<Self::AttachStream>, Status> {
                let callbacks = self.0.attach(request.into_inner()).await.map_err(to_status)?;
                Ok(tonic::Response::new(callbacks.map(|callback| callback.map_err(to_status)).boxed()))
            }

            $(
                async fn $method(&self, request: tonic::Request<$request>) -> Result<tonic::Response<$reply>, Status> {
                    self.unary(request).await
                }
            )*
        }
    };
}

with_unary_calls!(implement_service);
