//! How much space the server has, for statfs.

use std::time::Duration;

use parking_lot::Mutex;
use spritefs_client::Client;
use spritefs_common::Result;
use tokio::time::Instant;

/// Some programs ask at every file, and the answer is out of date as soon as any client writes.
const GOOD_FOR: Duration = Duration::from_secs(1);

/// In bytes.
#[derive(Clone, Copy)]
pub struct Space {
    pub total: u64,
    pub free: u64,
}

/// The last answer, and the store that it is about.
#[derive(Default)]
pub struct SpaceCache(Mutex<Option<(u64, Instant, Space)>>);

impl SpaceCache {
    pub async fn get(&self, client: &Client) -> Result<Space> {
        let (store, known) = (client.status().store(), *self.0.lock());
        if let Some((.., space)) = known.filter(|(about, at, _)| *about == store && at.elapsed() < GOOD_FOR) {
            return Ok(space);
        }
        let statistics = client.status().server_statistics().await?;
        let space = Space { total: statistics.usable, free: statistics.usable.saturating_sub(statistics.used) };
        *self.0.lock() = Some((store, Instant::now(), space));
        Ok(space)
    }
}
