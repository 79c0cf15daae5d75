//! This module serves an agent over gRPC on a TCP socket. It only checks the caller's token and translates messages,
//! and `host` does the work.

use std::sync::Arc;

use spritefs_common::Result;
use spritefs_proto::agent_server::{self, AgentServer, SERVICE_NAME};
use spritefs_proto::{Sealed, to_status};
use spritefs_server::net::{self, Door, grant_of};
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::{Agent, MAX_MESSAGE, seal, unseal};

/// Serves until the future is dropped.
pub async fn serve(agent: Arc<Agent>, listener: TcpListener, door: Door) -> Result<()> {
    let routes = Routes::new(AgentServer::new(Service(agent)).max_decoding_message_size(MAX_MESSAGE));
    net::serve(routes, SERVICE_NAME, listener, door, std::future::pending()).await
}

struct Service(Arc<Agent>);

#[async_trait::async_trait]
impl agent_server::Agent for Service {
    async fn drive(&self, request: Request<Sealed>) -> Result<Response<Sealed>, Status> {
        // The agent acts with its own token, so a lesser one would gain by it.
        grant_of(&request)?.check_full().map_err(to_status)?;
        let ((ticket, ask), agent) = (unseal(request.get_ref()).map_err(to_status)?, self.0.clone());
        // In a task of its own, so that a broken connection cannot stop an order halfway.
        let answer = tokio::spawn(async move { agent.answer(ticket, ask).await }).await;
        let answer = answer.map_err(|_| to_status(spritefs_common::Error::unavailable("the order was aborted")))?;
        answer.and_then(|answer| seal(&answer)).map(Response::new).map_err(to_status)
    }
}
