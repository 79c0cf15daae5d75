//! Leases: what clients may answer, and change, without a call.
//!
//! Invariants:
//! - A lease that is sole or for writing is *exclusive*: no other client has a read lease of that file.
//! - No transaction commits, and no reply leaves, that rests on a file under another client's exclusive lease, or that
//!   changes one under a read lease. It is abandoned, the leases are recalled, and it is tried again.
//! - No entry of a directory changes before every other client with a lease or a watch of it has been told the name.
//! - Nothing is granted of a file while a call is waiting for what that would deny it.
//! - No client has a lease under which it could take a lock that conflicts with another's.

mod apply;
mod deadlocks;
mod debt;
mod grant;
mod heat;
mod history;
mod locks;
mod numbers;
mod open;
mod recall;
mod returns;
mod table;
mod told;
mod waits;

pub use grant::Purpose;
pub use recall::Dealings;
pub use waits::Waits;

use self::deadlocks::LockWaits;
use self::debt::Debts;
use self::heat::Heat;
use self::history::History;
use self::locks::Locks;
use self::table::Table;
use self::told::Told;

/// For one client: about 130 MiB of the server's memory.
pub const MAX_LEASES: usize = 1 << 20;
/// All clients together have at most this many times what one may.
const FULL_TABLES: usize = 4;

/// Locked inside transactions, never around them; and before `sharing` and the sessions.
#[derive(Default)]
pub struct Leases {
    pub table: Table,
    pub debts: Debts,
    heat: Heat,
    history: History,
    locks: Locks,
    lock_waits: LockWaits,
    told: Told,
}
