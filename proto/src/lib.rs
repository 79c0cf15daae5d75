//! This crate holds the wire protocol's messages, the rules that client and server must apply alike, and the
//! `Transport` trait that carries calls between them. It is internal to spritefs: the stable interface is
//! `files.proto`.

mod activity;
mod calls;
mod changes;
pub mod delta;
mod envelope;
mod locks;
mod socket;
mod status;
mod transport;
pub mod walk;

pub use activity::{CAUSES, FETCHES};
pub use calls::{Reply, Request, Unary};
pub use changes::{BORN_VERSION, NUMBERS_GRANTED, conflict_name};
pub use generated::*;
pub use socket::{CountedSocket, WireMeter};
pub use status::{from_status, redirect, redirection, root_cause, to_status};
pub use transport::{Callbacks, Transport};

/// The value of `AttachRequest::protocol`.
pub const PROTOCOL_VERSION: u32 = 1;

/// What a delayed write must reserve for each extent, besides its bytes: the records and table entries of a new
/// extent, and of splitting an old one.
pub const EXTENT_RESERVATION: u64 = 512;

/// HTTP/2 receive window: fills a 1 Gbit link at a round trip of 130 ms. tonic's default stalls at 8 ms.
pub const RECEIVE_WINDOW: u32 = 16 << 20;

/// The metadata key of a call's token. Servers take `authorization: Bearer` too, but HPACK sends that whole each time.
pub const TOKEN_KEY: &str = "spritefs-token";

/// An encoded `FileDescriptorSet` of the services.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors"));

#[expect(clippy::large_enum_variant, reason = "prost lays the messages out")]
mod generated {
    tonic::include_proto!("spritefs.v1");
}
