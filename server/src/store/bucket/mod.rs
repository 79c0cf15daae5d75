//! A store whose segments and checkpoints live in a bucket.
//!
//! The store still writes to a local disk, the *stage*, and is as safe against crashes as without a bucket. From there
//! its log and checkpoints are *shipped*. The bucket has one object that changes, the *head*: it names a checkpoint and
//! says how far the log goes. A conditional put of the head is the only commit, and so also the fence.
//!
//! Invariants:
//! - The bucket never has what is not durable on the stage.
//! - All that a head names is there before it, and stays until a later head no longer names it.
//! - No put can replace an object that a later server has written.
//! - A server answers only within its *tenure*: a fixed time from when it last found the head to be its own. Whoever
//!   takes over waits that out.

mod cache;
mod claim;
mod head;
mod migrate;
mod remote;
mod s3;
mod shipping;
mod stage;
mod waits;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
pub use claim::{Site, claim, inspect, version};
pub use migrate::{from_bucket, to_bucket};
use parking_lot::Mutex;
pub use s3::S3;
use spritefs_common::units::{GIB, MIB};
use spritefs_common::{Error, Moment, Result};
use tokio::sync::Notify;
use tokio::time::Instant;
pub(crate) use waits::Reservation;

use self::cache::ChunkCache;
use self::head::Head;
use self::remote::Remote;
use super::Position;
use super::disk::{Disk, Object};
use super::manifest::Manifest;

/// Tells one version of an object from another.
pub type Tag = String;

/// What a put must find.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Anything,
    Nothing,
    Version(Tag),
}

/// The bucket seam. A call that fails as unavailable may still take effect, at any later time.
#[async_trait]
pub trait Bucket: Send + Sync {
    /// Where an object is, for messages.
    fn place(&self, name: &str) -> String;
    async fn get(&self, name: &str) -> Result<Option<(Bytes, Tag)>>;
    /// Blocks. Short at the object's end; `None` if there is no such object.
    fn read(&self, name: &str, bytes: Range<u64>) -> Result<Option<Bytes>>;
    /// `None` if the condition does not hold.
    async fn put(&self, name: &str, bytes: Bytes, condition: Condition) -> Result<Option<Tag>>;
    /// An object that is missing already is no error.
    async fn delete(&self, names: Vec<String>) -> Result<()>;
    /// The whole names of all objects in a folder.
    async fn list(&self, folder: &str) -> Result<Vec<String>>;
}

/// From where a change is acknowledged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Durability {
    Nvram,
    Bucket,
}

impl Durability {
    pub const ALL: [Durability; 2] = [Durability::Nvram, Durability::Bucket];

    pub fn name(self) -> &'static str {
        ["nvram", "bucket"][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct BucketConfig {
    pub durability: Durability,
    /// The most that segments take on the local disk: those that wait to be shipped, and cached chunks of the others.
    pub local_bytes: u64,
    /// The unit of ranged reads and of the cache.
    pub chunk: u64,
    /// The most of the open segment that the head itself carries, so that a small commit is one put.
    pub most_inline: usize,
    /// Also the longest that shipping may fall behind before writers wait.
    pub tenure: Duration,
}

impl BucketConfig {
    /// A put of this size takes about as long to send as to begin.
    pub const SEGMENT_SIZE: u64 = 8 * MIB;
    pub const LOCAL_BYTES: u64 = GIB;

    /// Clients take most of a lease to notice a frozen server, so a tenure of half adds nothing to a takeover.
    pub fn new(durability: Durability, local_bytes: u64, lease: Duration) -> BucketConfig {
        let tenure = (lease / 2).max(Duration::from_secs(2));
        BucketConfig { durability, local_bytes, chunk: MIB, most_inline: 64 << 10, tenure }
    }
}

/// A server's side of its bucket: the store's disk, and the state of shipping.
pub struct Replica {
    config: BucketConfig,
    remote: Remote,
    stage: Arc<dyn Disk>,
    cache: ChunkCache,
    segment_size: u64,
    /// As it was claimed.
    claimed: (Head, Tag),
    /// The segments in the bucket, for fsck only.
    listed: Vec<Object>,
    progress: Mutex<Progress>,
    changed: Notify,
}

struct Progress {
    /// When the last request was sent that found the head to be ours.
    confirmed: Moment,
    /// Why this server will never answer again.
    ended: Option<Error>,
    is_stopping: bool,
    /// The bucket's last failure, until a commit succeeds.
    trouble: Option<Error>,
    /// How far the log is in the bucket; 0 until this run's first commit.
    shipped: Position,
    /// When that was all of it.
    caught_up: Instant,
    /// How far a reply is waiting for it to be.
    wanted: Position,
    /// How far it was last seen to go.
    logged: Position,
    /// No reply leaves before the log is shipped this far.
    barrier: Position,
    /// Segments from this one on are on the stage, and those before it in the bucket.
    first_staged: u64,
    /// For writes that have been let in, and are not yet logged.
    reserved: u64,
    /// The newest checkpoint on the stage; of those whose runs are in the bucket; and of those that a head has named.
    staged: Option<Arc<Manifest>>,
    uploaded: Option<Arc<Manifest>>,
    committed: Option<Arc<Manifest>>,
    /// Freed by a checkpoint and read no more, and perhaps still in the bucket.
    doomed: BTreeSet<Object>,
    /// Pieces that no head names any more.
    litter: Vec<String>,
}

impl Replica {
    fn look<T>(&self, look: impl FnOnce(&Progress) -> T) -> T {
        look(&self.progress.lock())
    }

    fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let result = change(&mut self.progress.lock());
        self.changed.notify_waiters();
        result
    }

    async fn until<T>(&self, test: impl Fn(&mut Progress) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = test(&mut self.progress.lock()) {
                return result;
            }
            changed.await;
        }
    }
}

/// The part of `local_bytes` that is not cache: enough to keep all uploads busy while as many segments fill.
fn stage_bytes(local_bytes: u64, segment_size: u64) -> u64 {
    (local_bytes / 2).min((2 * remote::PARALLEL as u64 + 2) * segment_size.max(BucketConfig::SEGMENT_SIZE))
}
