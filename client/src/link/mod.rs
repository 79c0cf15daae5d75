//! The link to the server: the state of the session, and the calls that go through it.
//!
//! `calls` numbers each call, sends it again across broken sessions, and bounds its wait. `state` has what the client
//! knows of its session. `unstable` and `unshipped` remember the changes that the server has acknowledged but could
//! still lose. `ops::session` makes the sessions.
//!
//! Invariants:
//! - A call is sent again only in a later session, which has fenced off the earlier ones.
//! - A reply from a session that has ended is ignored.
//! - A change is kept until it is durable.

mod calls;
mod session_lease;
mod state;
mod unshipped;
mod unstable;
mod window;

pub use calls::{CallKind, Link, Ticket};
pub use state::{Phase, SessionState};
pub use window::{Slot, Window};
