//! When changes become durable, and what a reply has to wait for.
//!
//! With a bucket, only a client's own changes are acknowledged from the local disk. What it has seen of another's, and
//! what the protocol forces, waits for the bucket. So losing the server can harm only a change's author, who is told.

use std::time::Duration;

use spritefs_common::{Error, Result, Time};
use spritefs_proto::Receipt;

use crate::caller::Caller;
use crate::server::Server;
use crate::store::Position;
use crate::store::bucket::{Durability, Reservation};
use crate::waiting::blocking;

/// Without a write buffer, how long a change may wait for its segment to fill. Sprite's.
const SYNC_DELAY: Duration = Duration::from_secs(30);

impl Server {
    /// When the timer will force a partial segment, if anything waits for it.
    pub fn next_sync(&self) -> Option<Time> {
        let (newest, since) = *self.unsynced.lock();
        (newest > self.store.durable()).then(|| since.after(SYNC_DELAY))
    }

    /// With a bucket, no reply or callback leaves until that has it too.
    pub(crate) fn sync_all(&self) -> Result<()> {
        let end = self.store.log_end();
        self.store.replica().inspect(|replica| replica.raise_barrier(end));
        blocking(|| self.store.sync(end))
    }

    /// Syncs all that the reply to a call depends on. Without a buffer, the call's own change may stay pending.
    pub(crate) async fn make_durable(&self, caller: &Caller, sync: bool) -> Result<Receipt> {
        let (own, replica) = (caller.observer.promised(), self.store.replica());
        let is_buffered = self.config.store.nvram > 0 || replica.is_some();
        let earlier = if sync { self.unsynced.lock().0 } else { 0 };
        let mut needed = caller.observer.awaits().max(earlier).max(if is_buffered || sync { own } else { 0 });
        if needed > self.store.durable() {
            needed = needed.min(self.store.log_end());
            blocking(|| self.store.sync(needed))?;
        }
        if let Some(replica) = replica {
            let is_strict = replica.durability() == Durability::Bucket;
            let shared = if caller.call.ship { Position::MAX } else { caller.observer.shares() };
            self.await_shipped(shared.max(if is_strict { needed } else { 0 })).await?;
            let shipped = replica.shipped();
            let unshipped = if needed > shipped { needed } else { 0 };
            let shipped = if unshipped > 0 || caller.call.ship { shipped } else { 0 };
            return Ok(Receipt { unshipped, shipped, ..Receipt::default() });
        }
        let (durable, mut unsynced) = (self.store.durable(), self.unsynced.lock());
        if own > durable {
            *unsynced = (own.max(unsynced.0), if unsynced.0 > durable { unsynced.1 } else { self.config.clock.now() });
        }
        let (pending, durable) = (if own > durable { own } else { 0 }, if is_buffered { 0 } else { durable });
        Ok(Receipt { pending, durable, ..Receipt::default() })
    }

    /// Fails if another server may have taken over. Without a bucket, this and the waits below return at once.
    pub(crate) fn check_tenure(&self) -> Result<()> {
        let checked = self.store.replica().map_or(Ok(()), |replica| replica.check_tenure());
        checked.map_err(|why| Error::unavailable(why.to_string()))
    }

    pub async fn await_tenure(&self) -> Result<()> {
        let Some(replica) = self.store.replica() else { return Ok(()) };
        Box::pin(replica.await_tenure(self.patience())).await
    }

    /// And for all that [`Server::sync_all`] has covered.
    pub(crate) async fn await_shipped(&self, position: Position) -> Result<()> {
        let Some(replica) = self.store.replica() else { return Ok(()) };
        Box::pin(replica.await_shipped(position, self.store.log_end(), self.patience())).await
    }

    /// For a change that will log about `bytes`.
    pub(crate) async fn await_room(&self, bytes: u64) -> Result<Option<Reservation<'_>>> {
        Box::pin(self.store.await_room(bytes, self.patience())).await
    }

    /// Keeps the bucket up to date, until another server takes over.
    pub async fn keep_bucket(self) {
        self.store.keep_bucket().await
    }

    /// [`Server::stop`], and then all that is left goes to the bucket.
    pub async fn stop_and_ship(&self) -> Result<()> {
        let Some(replica) = self.store.replica() else { return self.stop() };
        replica.retire();
        self.stop()?;
        replica.await_last_commit(self.patience()).await
    }
}
