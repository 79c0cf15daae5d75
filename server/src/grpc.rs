//! The file service over gRPC. This layer only translates, times and logs.

use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use spritefs_common::Result;
use spritefs_common::limits::MAX_MESSAGE;
use spritefs_proto::files_server::{Files, FilesServer, SERVICE_NAME};
use spritefs_proto::*;
use tokio::net::TcpListener;
use tokio::time::Instant;
use tonic::Status;
use tonic::service::Routes;
use tracing::Instrument;

use crate::net::{self, Door, Permit, grant_of};
use crate::rpc;
use crate::server::Server;

/// Serves until the future is dropped. Connections then last until their runtime ends.
pub async fn serve(server: Server, listener: TcpListener, door: Door) -> Result<()> {
    let routes = Routes::new(FilesServer::new(Service(server.clone())).max_decoding_message_size(MAX_MESSAGE));
    net::serve(routes, SERVICE_NAME, listener, door, server.context().store.health().until_halted()).await
}

struct Service(Server);

impl Service {
    async fn unary<R: Unary>(&self, request: tonic::Request<R>) -> Result<tonic::Response<R::Reply>, Status> {
        let (server, grant, turn) =
            (self.0.clone(), grant_of(&request)?, request.extensions().get::<Permit>().cloned());
        let request: Request = request.into_inner().into();
        let (name, sequence) = (request.name(), request.call().sequence);
        let serve = async move {
            let (_turn, started) = (turn, Instant::now());
            let reply = rpc::call(server.context(), &grant, request).await;
            let (time, error) = (started.elapsed(), reply.as_ref().err().map(tracing::field::display));
            server.context().counts.latencies.record(name, time);
            tracing::debug!(microseconds = time.as_micros() as u64, error, "answered");
            reply
        };
        let span = tracing::info_span!("call", call = name, sequence, client = tracing::field::Empty);
        let mut serve = Box::pin(serve.instrument(span));
        // One that waits goes on in a task of its own, so that a client that hangs up cannot stop it halfway.
        let reply = match serve.as_mut().now_or_never() {
            None => tokio::spawn(serve).await.ok(),
            answered => answered,
        };
        let reply = reply.transpose().map_err(to_status)?;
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
                let grant = grant_of(&request)?;
                let callbacks = rpc::attach(self.0.context(), &grant, request.into_inner()).await.map_err(to_status)?;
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
