//! The file server. It is internal to spritefs: nothing here is a stable API.
//!
//! A request passes the layers in `net`, and `grpc` hands it to `rpc`, which has one handler for each call. A handler
//! works on four owners of state, which do not call each other back:
//!
//! - `store` has all that is durable, and runs transactions.
//! - `namespace` reads and changes names and inodes within a transaction.
//! - `coherence` knows which client holds which file, and who is in the way of an access.
//! - `sessions` knows the clients, and carries the callbacks to them.

pub mod access;
mod coherence;
mod config;
mod counts;
mod durability;
pub mod fsck;
pub mod grpc;
mod namespace;
pub mod net;
mod numbers;
pub mod prefixes;
mod rpc;
mod server;
mod sessions;
pub mod store;
mod waiting;

pub use config::{MAX_LEASES, ServerConfig};
pub use counts::DEMANDS;
pub use server::Server;
