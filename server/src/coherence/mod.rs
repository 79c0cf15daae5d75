//! What clients hold, and the rules that keep their caches coherent, for leases and for Sprite's protocol alike.
//!
//! All of it is in memory, and nothing here does I/O or knows of the store. `table` has the state, and `conflicts` says
//! who is in the way of an access. `rpc` asks within each transaction, and makes the callbacks.

mod conflicts;
mod contention;
mod deadlocks;
mod dirty;
mod history;
mod leases;
mod locks;
mod notified;
mod opens;
mod permissions;
mod table;
mod wait_graph;
mod waiters;

pub use conflicts::{Access, leases_in_way, sharing_after_open};
pub use deadlocks::{LockWait, Verdict};
pub use dirty::DirtyData;
pub use leases::Held;
pub use notified::Notifier;
pub use opens::OpenLock;
pub use table::ConflictTable;
pub use wait_graph::WaitGraph;
pub use waiters::{Awaited, Need};

/// All that a transaction consults, under one lock.
#[derive(Default)]
pub struct Coherence {
    pub table: ConflictTable,
    pub permissions: permissions::PermissionLeases,
    pub waiters: waiters::Waiters,
    pub notified: notified::Notified,
    pub lock_waits: deadlocks::LockWaits,
    pub contention: contention::Contention,
    pub history: history::History,
}
