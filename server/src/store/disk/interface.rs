//! The objects of a store, and what the store needs of the disk that holds them.

use bytes::Bytes;
use spritefs_common::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Object {
    /// The newest checkpoint. It names the runs.
    Checkpoint,
    /// A sorted part of the table, as of some checkpoint.
    Run(u64),
    Segment(u64),
    /// Of a stage: the number by which its bucket knows it.
    Owner,
}

impl Object {
    /// The object's path within a store.
    pub fn name(self) -> String {
        match self {
            Object::Checkpoint => "checkpoints/current".into(),
            Object::Run(number) => format!("checkpoints/{number:012}.run"),
            Object::Segment(number) => format!("segments/{number:012}.seg"),
            Object::Owner => "checkpoints/owner".into(),
        }
    }

    /// The owner is not listed.
    pub fn named(name: &str) -> Option<Object> {
        let number = name.split(['/', '.']).nth(1).and_then(|digits| digits.parse().ok()).unwrap_or(0);
        [Object::Checkpoint, Object::Run(number), Object::Segment(number)]
            .into_iter()
            .find(|object| object.name() == name)
    }
}

/// Objects grow only at their end. A power cut may drop or tear what was not synced, and nothing else.
pub trait Disk: Send + Sync {
    /// Where the object is, for messages.
    fn place(&self, object: Object) -> String {
        object.name()
    }
    /// Short at the object's end; `None` if there is no such object.
    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>>;
    /// As [`Disk::read`], for bytes that are not worth a place in the operating system's cache.
    fn read_once(&self, object: Object, offset: u64, length: usize) -> Result<Option<Bytes>> {
        Ok(self.read(object, offset, length)?.map(Bytes::from))
    }
    /// Advises that a synced object will not be read soon.
    fn drop_cached(&self, _: Object) {}
    /// Creates the object if `offset` is 0.
    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()>;
    /// Makes the object's name and contents durable.
    fn sync(&self, object: Object) -> Result<()>;
    /// Atomic and durable.
    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()>;
    /// Durable. An object that is missing already is no error.
    fn remove(&self, objects: &[Object]) -> Result<()>;
    /// In order.
    fn list(&self) -> Result<Vec<Object>>;
    /// How far the log is known to have gone, apart from what the buffer says.
    fn least_log_end(&self) -> u64 {
        0
    }
}
