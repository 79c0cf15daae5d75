//! What programs have open through the kernel: files, directories, and waits for locks.

mod directories;
mod files;
mod lock_waits;
mod table;

pub use directories::{Listed, OpenDirectories, OpenDirectory};
pub use files::{FOR_RUNNING, OpenFile};
pub use lock_waits::{LockWaits, Locking};
pub use table::HandleTable;
