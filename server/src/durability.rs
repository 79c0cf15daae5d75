//! When changes become durable, and what a reply has to wait for.
//!
//! With a bucket, only a client's own changes are acknowledged from the local disk. What it has seen of another's, and
//! what the protocol forces, waits for the bucket. So losing the server can harm only a change's author, who is told.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_common::{Clock, Error, Result, Time};
use spritefs_proto::Receipt;

use crate::store::bucket::{Durability, Reservation};
use crate::store::{Observer, Position, Store};
use crate::waiting::blocking;

/// Without a write buffer, how long a change may wait for its segment to fill. This is Sprite's figure.
const SYNC_DELAY: Duration = Duration::from_secs(30);

/// What a client has asked for, beyond what every reply waits for.
#[derive(Clone, Copy, Default)]
pub struct Wanted {
    /// All acknowledged changes are to be durable, as for fsync.
    pub sync: bool,
    /// They are to be in the bucket too.
    pub ship: bool,
}

/// Without a bucket, the waits for one return at once.
pub struct Syncer {
    store: Arc<Store>,
    clock: Arc<dyn Clock>,
    patience: Duration,
    /// The newest acknowledged change that waits for the timer, and since when any has.
    pending: Mutex<(Position, Time)>,
}

impl Syncer {
    pub fn new(store: Arc<Store>, clock: Arc<dyn Clock>, patience: Duration) -> Syncer {
        Syncer { store, clock, patience, pending: Mutex::default() }
    }

    /// When the timer will force a partial segment, if anything waits for it.
    pub fn next_sync(&self) -> Option<Time> {
        let (newest, since) = *self.pending.lock();
        (newest > self.store.log().durable()).then(|| since.after(SYNC_DELAY))
    }

    /// With a bucket, no reply or callback leaves until that has it too.
    pub fn sync_all(&self) -> Result<()> {
        let end = self.store.log().end();
        self.store.bucket().inspect(|bucket| bucket.raise_barrier(end));
        blocking(|| self.store.log().sync(end))
    }

    /// Syncs all that the reply to a call depends on. Without a buffer, the call's own change may stay pending.
    pub async fn make_durable(&self, call: &Observer, Wanted { sync, ship }: Wanted) -> Result<Receipt> {
        let (own, log, bucket) = (call.promised(), self.store.log(), self.store.bucket());
        let is_buffered = self.store.buffer_size() > 0 || bucket.is_some();
        let earlier = if sync { self.pending.lock().0 } else { 0 };
        let mut needed = call.awaits().max(earlier).max(if is_buffered || sync { own } else { 0 });
        if needed > log.durable() {
            needed = needed.min(log.end());
            blocking(|| log.sync(needed))?;
        }
        if let Some(bucket) = bucket {
            let is_strict = bucket.durability() == Durability::Bucket;
            let shared = if ship { Position::MAX } else { call.shares() };
            self.await_shipped(shared.max(if is_strict { needed } else { 0 })).await?;
            let shipped = bucket.shipped();
            let unshipped = if needed > shipped { needed } else { 0 };
            let shipped = if unshipped > 0 || ship { shipped } else { 0 };
            return Ok(Receipt { unshipped, shipped, ..Receipt::default() });
        }
        let (durable, mut pending) = (log.durable(), self.pending.lock());
        if own > durable {
            *pending = (own.max(pending.0), if pending.0 > durable { pending.1 } else { self.clock.now() });
        }
        let (pending, durable) = (if own > durable { own } else { 0 }, if is_buffered { 0 } else { durable });
        Ok(Receipt { pending, durable, ..Receipt::default() })
    }

    /// Fails if another server may have taken over.
    pub fn check_tenure(&self) -> Result<()> {
        let checked = self.store.bucket().map_or(Ok(()), |bucket| bucket.check_tenure());
        checked.map_err(|why| Error::unavailable(why.to_string()))
    }

    pub async fn await_tenure(&self) -> Result<()> {
        let Some(bucket) = self.store.bucket() else { return Ok(()) };
        Box::pin(bucket.await_tenure(self.patience)).await
    }

    /// It also waits for all that [`Syncer::sync_all`] has covered.
    pub async fn await_shipped(&self, position: Position) -> Result<()> {
        let Some(bucket) = self.store.bucket() else { return Ok(()) };
        Box::pin(bucket.await_shipped(position, self.store.log().end(), self.patience)).await
    }

    /// For a change that will log about `bytes`.
    pub async fn await_room(&self, bytes: u64) -> Result<Option<Reservation<'_>>> {
        let Some(bucket) = self.store.bucket() else { return Ok(None) };
        Box::pin(bucket.await_room(self.store.log(), bytes, self.patience)).await.map(Some)
    }
}
