//! The grace period after a restart, in which clients reclaim what they held and nothing new is granted.
//!
//! It ends once each member that had a lease before the restart has reclaimed or has lapsed.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_common::{ClientId, Error, Result};
use tokio::sync::Notify;

#[derive(Default)]
pub struct Grace {
    awaited: Mutex<BTreeSet<ClientId>>,
    is_over: AtomicBool,
    ended: Notify,
}

impl Grace {
    pub fn is_running(&self) -> bool {
        !self.is_over.load(Ordering::SeqCst)
    }

    pub fn awaits(&self, client: ClientId) -> bool {
        self.is_running() && self.awaited.lock().contains(&client)
    }

    pub fn wait_for(&self, client: ClientId) {
        self.awaited.lock().insert(client);
    }

    pub fn stop_waiting_for(&self, client: ClientId) {
        self.awaited.lock().remove(&client);
    }

    /// Ends the period if nobody is awaited. Returns true only to the caller that ended it.
    pub fn end_if_due(&self) -> bool {
        let ends = self.awaited.lock().is_empty() && !self.is_over.swap(true, Ordering::SeqCst);
        if ends {
            self.ended.notify_waiters();
        }
        ends
    }

    pub async fn until_over(&self, patience: Duration) -> Result<()> {
        let ended = self.ended.notified();
        if !self.is_running() {
            return Ok(());
        }
        let over = tokio::time::timeout(patience, ended).await;
        // The client tries again, for as long as its own patience lasts.
        over.map_err(|_| Error::disconnected("the server is waiting for its clients to reclaim their files"))
    }
}
