//! What programs have open through the kernel: files, directories, and waits for locks.

mod directories;
mod files;
mod lock_waits;
mod readahead;
mod stream;
mod table;

pub use directories::{Listed, OpenDirectories, OpenDirectory, position};
pub use files::{FOR_RUNNING, OpenFile};
pub use lock_waits::{LockWaits, Locking};
pub use readahead::read_ahead;
pub use table::HandleTable;
