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
mod config;
mod disk;
pub(super) mod head;
mod interface;
mod migrate;
mod progress;
pub(super) mod remote;
mod s3;
mod shipping;

pub use config::{BucketConfig, Durability};
pub use disk::BucketDisk;
pub(crate) use disk::Reservation;
pub use interface::{Bucket, Condition, Tag};
pub use migrate::{from_bucket, to_bucket};
pub use s3::S3;
pub(crate) use shipping::keep_bucket;
