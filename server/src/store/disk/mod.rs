//! Where segments and checkpoints live: in a directory, or in memory for replays and tests.

mod directory;
mod interface;
mod memory;

pub use directory::DirectoryDisk;
pub use interface::{Disk, Object};
pub use memory::MemoryDisk;
