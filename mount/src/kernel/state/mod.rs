//! The rules for what the kernel may cache, as a state machine. It does no I/O and reads no clock: it is told what the
//! kernel has asked and what the leases offer, and says what to answer and which notices to send.
//!
//! Invariants:
//! - A name or an attribute that the kernel may use without asking is listed here, from before the answer that lends it.
//! - A request that holds a directory's lock and waits for other clients either can yield, or is a retry that was held
//!   up until the directory's names were gone. So no circle of waits needs a timer to end it.
//!
//! `model` drives these rules against a model of the kernel's locks.

mod inodes;
#[cfg(test)]
mod model;
mod names;
mod pages;
mod rules;
#[cfg(test)]
mod tests;
mod threads;

pub use inodes::Inode;
pub use names::{Names, Notice};
pub use pages::{Busy, Pages};
pub use rules::{Described, Hazard, Named, State};
pub use threads::{MOMENT, Mark, Place, UNKNOWN};
