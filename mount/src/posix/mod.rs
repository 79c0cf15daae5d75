//! What each of the kernel's requests means, in calls to the client. The kernel has already checked permissions.
//!
//! Each request is a function over the mount's [`Context`](crate::context::Context), and keeps no state of its own.

pub mod attributes;
pub mod commands;
pub mod contents;
pub mod extended;
mod growth;
pub mod listings;
pub mod locks;
pub mod lookups;
pub mod names;
pub mod nodes;
pub mod opening;
mod places;
mod removed;
pub mod retries;
