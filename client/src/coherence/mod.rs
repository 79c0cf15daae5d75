//! What the server has promised this client, and therefore what the client may believe. This module does no I/O.
//!
//! `file` has one file's consistency state, and `files` the table of those. `leases` has the leases, with the names and
//! attributes that they vouch for. `advisory` has programs' locks, and `interest` the places where other clients are
//! looking. `streaks` decides when to recall a whole tree.

mod advisory;
mod file;
mod files;
mod interest;
mod leases;
mod streaks;

pub use advisory::{Advisory, HeldLock};
pub use file::{FileLocks, FileState, Origin, Validation};
pub use files::Files;
pub use interest::Interest;
pub use leases::{Held, Leases, Mark, Permissions, Validity, Walked};
pub use streaks::Streaks;
