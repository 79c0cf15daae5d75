//! This module decides what the kernel may cache. It is a state machine that does no I/O and reads no clock: the mount
//! tells it what the kernel has asked and what the leases allow, and it says what to answer and which notices to send.
//! `docs/kernel.md` works through examples.
//!
//! The mount *lends* a name or an attribute when it answers with a time to live, during which the kernel uses it
//! without asking. A *notice* is an invalidation message that ends the loan early. To *drain* a directory is to take
//! back all of its names. When two mounts wait for each other, one request *yields*: it fails with ESTALE, so that the
//! kernel releases its locks and *retries* the system call. A *stand-in* is a second node for a directory, of which
//! nothing is lent.
//!
//! Invariants:
//! - Every name or attribute that the kernel may use without asking is recorded here, before the answer that lends it.
//! - A request that holds a directory's lock and waits for other clients either can yield, or is a retry that was held
//!   up until the directory's names were gone. So no cycle of waits needs a timer to end it.
//!
//! `model` tests these rules against a model of the kernel's locks.

mod inodes;
#[cfg(test)]
mod model;
mod names;
mod pages;
mod readers;
mod rules;
#[cfg(test)]
mod tests;
mod threads;

pub use inodes::Inode;
pub use names::{Names, Notice};
pub use pages::{Busy, Pages};
pub use readers::PageUse;
pub use rules::{CacheState, Described, Hazard, Named};
pub use threads::{MOMENT, Place, RequestId, UNKNOWN};
