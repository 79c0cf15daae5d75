//! The leases that the client holds, and the names and attributes that they vouch for.
//!
//! A lease is the server's promise to call back before a file changes. A *sole* lease is one that no other client
//! shares, so the client may change the file's names and attributes by itself, and tell the server later.
//!
//! Invariants:
//! - While a lease is held and valid, the server's file differs from it only by this client's own changes.
//! - The end of a lease can overtake a grant. So when a lease ends, grants of that file are ignored in the replies to
//!   all calls that had begun. The server may then list a lease that is not held, which does no harm.

mod contention;
mod floors;
mod held;
mod listing;
mod numbers;
mod partial;
mod table;
#[cfg(test)]
mod tests;
mod walk;

pub use held::{Held, Validity};
pub use partial::Permissions;
pub use table::{Leases, Mark};
pub use walk::Walked;
