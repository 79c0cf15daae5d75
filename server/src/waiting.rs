//! Waiting for a device without holding up the runtime's other tasks: a stalled disk must not keep heartbeats unread
//! until healthy clients lapse.
//!
//! That hands them to another thread, which costs more than most calls do. So it is done only around the wait itself.

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::{Handle, RuntimeFlavor};

/// Longer than a transaction that meets no device.
const BRIEF: Duration = Duration::from_micros(200);

/// Runs what may wait for a device. A single-threaded runtime is a replay or a simulation, where order matters more.
pub(crate) fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// A mutex whose holder may be waiting for a device.
#[derive(Default)]
pub(crate) struct SlowMutex<T>(Mutex<T>);

impl<T> SlowMutex<T> {
    pub fn new(value: T) -> SlowMutex<T> {
        SlowMutex(Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.try_lock().or_else(|| self.0.try_lock_for(BRIEF)).unwrap_or_else(|| blocking(|| self.0.lock()))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, mpsc};

    use super::*;

    #[test]
    fn a_task_that_waits_for_the_lock_holds_up_no_other() {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let (mutex, (events, heard)) = (Arc::new(SlowMutex::new(())), mpsc::channel());
        let (held, wanted) = (mutex.lock(), mutex.clone());
        runtime.spawn(async move {
            let heartbeat = events.clone();
            tokio::spawn(async move { heartbeat.send("heartbeat") });
            drop(wanted.lock());
            events.send("transaction")
        });
        assert_eq!(heard.recv_timeout(Duration::from_secs(60)), Ok("heartbeat"));
        drop(held);
        assert_eq!(heard.recv(), Ok("transaction"));
    }
}
