//! A client reaches a server only through the [`Transport`] trait: it attaches to get a stream of callbacks, and then
//! makes calls. The server itself implements the trait, and so does every way of reaching one. The same client code
//! therefore runs over gRPC or in the server's own process.

use async_trait::async_trait;
use futures::stream::BoxStream;
use spritefs_common::Result;

use crate::{AttachRequest, Callback, Reply, Request};

/// Dropping the stream tells the server that the connection is gone.
pub type Callbacks = BoxStream<'static, Result<Callback>>;

#[async_trait]
pub trait Transport: Send + Sync {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks>;
    async fn call(&self, request: Request) -> Result<Reply>;
}
