//! This crate holds what the client and the server both need: errors, identifiers, limits, clocks and access to NVRAM
//! (non-volatile memory). It is internal to spritefs, and nothing here is a stable API.

pub mod allocator;
mod clock;
mod credentials;
mod error;
mod ids;
pub mod limits;
mod moment;
pub mod nvram;
mod ranges;
pub mod readahead;
pub mod text;
pub mod units;

pub use clock::{Clock, ManualClock, Time, WallClock};
pub use credentials::{read_pem, token_lines};
pub use error::{Error, ErrorKind, Result};
pub use ids::{ClientId, FileId, Version, fresh_random};
pub use moment::Moment;
pub use ranges::ByteRanges;
