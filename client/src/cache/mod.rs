//! The state that the client keeps under one lock, and the rules that span more than one of its owners. This module
//! does no I/O, computes no checksum and copies no more than a few blocks at a time.
//!
//! [`Cache`] only composes the owners: the blocks (`data`), the files' consistency state and the leases (`coherence`),
//! the queue of changes (`names`) and the likeness of files (`deltas`). Their fields are private, so each rule here is a
//! function over their interfaces:
//!
//! - `validity` applies opens, closes and callbacks to a file's blocks.
//! - `leasing` takes leases, uses them and gives them back.
//! - `changes` changes names under sole leases, and queues the changes.
//! - `contents` writes blocks, and takes them out for write-back.
//! - `bases` finds the contents that a delta can refer to, and keeps those that are about to be dropped.
//! - `lapse` deals with a broken session.
//! - `journaling` keeps the journal in step with all of that.

pub mod bases;
pub mod changes;
pub mod contents;
pub mod journaling;
pub mod lapse;
pub mod leasing;
mod state;
pub mod validity;

pub use state::Cache;
