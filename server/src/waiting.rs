//! Waiting for a device without holding up the runtime's other tasks: a stalled disk must not keep heartbeats unread
//! until healthy clients lapse.
//!
//! That hands them to another thread, which costs more than most calls do. So it is done only around the wait itself.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs what may wait for a device. A single-threaded runtime is a replay or a simulation, where order matters more.
pub(crate) fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_task_that_waits_for_a_device_holds_up_no_other() {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let ((finish, device), (events, heard)) = (mpsc::channel::<()>(), mpsc::channel());
        runtime.spawn(async move {
            let heartbeat = events.clone();
            tokio::spawn(async move { heartbeat.send("heartbeat") });
            _ = blocking(|| device.recv());
            events.send("transaction")
        });
        assert_eq!(heard.recv_timeout(Duration::from_secs(60)), Ok("heartbeat"));
        drop(finish);
        assert_eq!(heard.recv(), Ok("transaction"));
    }
}
