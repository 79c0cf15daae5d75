//! The file server. Internal to spritefs: nothing here is a stable API.
//!
//! A request passes the layers in `net`, goes from `grpc` to `service`, waits in `consistency` and `leases` for any
//! callbacks, and is applied by `namespace` as one transaction of the `store`.

pub mod access;
mod caller;
mod changes;
mod consistency;
mod durability;
pub mod fsck;
pub mod grpc;
mod leases;
mod namespace;
pub mod net;
pub mod prefixes;
mod server;
mod service;
mod sessions;
pub mod status;
pub mod store;
mod waiting;

pub use leases::MAX_LEASES;
pub use server::{Server, ServerConfig};
