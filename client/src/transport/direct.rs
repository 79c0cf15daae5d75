//! A server in the same process. Nothing is encoded, but each message counts for what it would take.

use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use spritefs_common::Result;
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport};

use super::WireMeter;

/// gRPC's prefix to each message: a flag and a length.
pub(super) const PREFIX: usize = 5;

pub struct Direct {
    pub server: Arc<dyn Transport>,
    pub meter: Arc<WireMeter>,
}

#[async_trait]
impl Transport for Direct {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        let meter = self.meter.clone();
        meter.count_sent(PREFIX + request.encoded_len());
        let callbacks = self.server.attach(request).await?;
        Ok(callbacks.inspect_ok(move |callback| meter.count_received(PREFIX + callback.encoded_len())).boxed())
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        self.meter.count_sent(PREFIX + request.encoded_len());
        let (call, sequence) = (request.name(), request.call().sequence);
        let reply = self.server.call(request).await;
        tracing::debug!(call, sequence, error = reply.as_ref().err().map(tracing::field::display), "answered");
        self.meter
            .count_received(PREFIX + reply.as_ref().map_or_else(|error| error.to_string().len(), Reply::encoded_len));
        reply
    }
}
