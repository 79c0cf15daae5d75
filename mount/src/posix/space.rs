//! statfs.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::FileSystem;
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::Outcome;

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
pub struct Remembered(Mutex<Option<(u64, Instant, Space)>>);

impl FileSystem {
    pub async fn space(&self, caller: Caller, node: NodeId) -> Outcome<Space> {
        if caller.is_unmounting() {
            self.before_unmount().await;
            return Ok(Space { total: 0, free: 0 });
        }
        let (client, known) = (self.tree.locate(node).client, *self.space.0.lock());
        if let Some((_, _, space)) = known.filter(|(store, at, _)| *store == client.store() && at.elapsed() < GOOD_FOR)
        {
            return Ok(space);
        }
        let statistics = client.server_statistics().await?;
        let space = Space { total: statistics.usable, free: statistics.usable.saturating_sub(statistics.used) };
        *self.space.0.lock() = Some((client.store(), Instant::now(), space));
        Ok(space)
    }
}
