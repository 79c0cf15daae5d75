//! The journal: a log in the client's NVRAM file of its dirty data and queued changes, from which another process can
//! take over after a crash.
//!
//! `entry` defines the records, `file` lays them out, and `writer` appends and syncs them outside the cache's lock.

mod entry;
mod file;
mod writer;

pub use entry::{Entry, EntryKind, Retained};
pub use file::{Journal, MAX_PATH};
pub use writer::Writer;
