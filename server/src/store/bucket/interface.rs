//! What the store needs of a bucket. S3 provides it, and so does the simulator.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use spritefs_common::Result;

/// Tells one version of an object from another.
pub type Tag = String;

/// What a put must find.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Anything,
    Nothing,
    Version(Tag),
}

/// A call that fails as unavailable may still take effect, at any later time.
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
