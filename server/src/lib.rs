//! The file server. Internal to spritefs: nothing here is a stable API.
//!
//! A request goes from `grpc` to `service`, waits in `consistency` for any callbacks, and is applied by `namespace`
//! as one transaction of the `store`.

mod caller;
mod changes;
mod consistency;
pub mod fsck;
pub mod grpc;
mod namespace;
mod server;
mod service;
mod sessions;
pub mod store;

pub use server::{Server, ServerConfig};
