//! The client as a FUSE file system. Internal to spritefs: nothing here is a stable API.
//!
//! `fuse` only translates. `posix` does what each request means, through the clients of the `tree`. `kernel` knows what
//! the kernel has cached, and takes it back before a lease ends. `scans` runs ahead of programs that go through a tree,
//! `memory` sizes the cache, `recorder` writes a trace, `control` answers commands, and `session` is a mount's beginning
//! and end.

mod caller;
pub mod control;
mod failure;
mod fuse;
mod habits;
mod kernel;
mod memory;
pub mod mount_table;
mod posix;
mod recorder;
mod scans;
mod session;
mod tree;

pub use memory::machine_memory;
pub use session::{Mount, Restrictions, Settings};

/// The kernel's number for a file.
type NodeId = u64;
