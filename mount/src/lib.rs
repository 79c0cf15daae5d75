//! The client as a FUSE file system. It is internal to spritefs: nothing here is a stable API.
//!
//! `fuse` only translates the kernel's requests, and `posix` does what each of them means. It works on these owners of
//! state, which `context` holds:
//!
//! - `tree` knows which server's client a node belongs to.
//! - `kernel` knows what the kernel has cached, and takes it back before a lease ends.
//! - `open` has the open files and directories.
//! - `memory` sizes the cache, and `recorder` writes a trace.
//!
//! `session` is a mount's beginning and end, and `control` is how the `spritefs` command talks to a running mount.

mod caller;
mod context;
pub mod control;
mod failure;
mod fuse;
mod kernel;
mod memory;
pub mod mount_table;
mod open;
mod posix;
mod recorder;
mod saved_graphs;
mod session;
mod space;
mod tree;
mod troubles;

pub use memory::machine_memory;
pub use session::{Mount, Restrictions, Settings};

/// The kernel's number for a file.
type NodeId = u64;
