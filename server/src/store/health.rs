//! Whether the store still takes changes.
//!
//! After a device fails a write, nobody knows what it holds. The store then halts, and acknowledges nothing more until
//! a restart has recovered it.

use parking_lot::Mutex;
use spritefs_common::{Error, ErrorKind, Result};
use tokio::sync::Notify;

#[derive(Default)]
struct Status {
    is_stopping: bool,
    halted: Option<Error>,
}

#[derive(Default)]
pub struct Health {
    status: Mutex<Status>,
    has_halted: Notify,
}

impl Health {
    /// A stop closes the index for a moment, so it ends reads too. Clients ask again after the restart.
    pub fn check_open(&self) -> Result<()> {
        if self.status.lock().is_stopping { Err(Error::disconnected("the server is stopping")) } else { Ok(()) }
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.why_halted().map_or(Ok(()), Err)
    }

    pub fn why_halted(&self) -> Option<Error> {
        self.status.lock().halted.clone()
    }

    /// Returns, to one caller, once a failed device or a takeover has halted the store.
    pub async fn until_halted(&self) {
        self.has_halted.notified().await
    }

    pub(super) fn begin_stop(&self) {
        self.status.lock().is_stopping = true;
    }

    /// Returns the first reason that was given, which is what all later changes fail with.
    pub(super) fn halt(&self, why: impl FnOnce() -> Error) -> Error {
        let first = || {
            self.has_halted.notify_one();
            why()
        };
        self.status.lock().halted.get_or_insert_with(first).clone()
    }

    /// Runs a write to a device, and halts the store if it fails.
    pub(super) fn guard<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        self.why_halted().map_or(Ok(()), Err)?;
        write().map_err(|error| {
            self.halt(|| {
                tracing::error!("no more writes will be accepted: {error}");
                let message = format!("the server accepts no writes until it is restarted, because: {error}");
                Error::new(ErrorKind::Io, message)
            })
        })
    }
}
