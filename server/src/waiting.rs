//! Waiting for a device without holding up the runtime's other tasks.
//!
//! That hands them to another thread, which costs more than most calls do. Even so, all work on the table goes through
//! here: it may read the index, and a stalled disk must not keep heartbeats unread until healthy clients lapse.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs what may wait for a device. A single-threaded runtime is a replay or a simulation, where order matters more.
pub(crate) fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
