//! The wire protocol, and the seam that carries it. Internal to spritefs: the stable form is `files.proto`.

mod calls;
mod status;
mod transport;

pub use calls::{Reply, Request, Unary};
pub use generated::*;
pub use status::{from_status, to_status};
pub use transport::{Callbacks, Transport};

/// The value of `AttachRequest::protocol`.
pub const PROTOCOL_VERSION: u32 = 1;

/// What a delayed write must reserve for each extent, besides its bytes: the records and table entries of a new
/// extent, and of splitting an old one.
pub const EXTENT_RESERVATION: u64 = 512;

/// HTTP/2 receive window: fills a 1 Gbit link at a round trip of 130 ms. tonic's default stalls at 8 ms.
pub const RECEIVE_WINDOW: u32 = 16 << 20;

mod generated {
    tonic::include_proto!("spritefs.v1");
}
