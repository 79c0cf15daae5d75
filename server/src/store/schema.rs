//! What the table holds. Keys sort by their tag, then by big-endian numbers; values are protocol buffers.

use bytes::{Buf, Bytes};
use prost::Message;
use smallvec::SmallVec;
use spritefs_common::{ClientId, Error, FileId, Result};
pub use spritefs_proto::walk::Node as Entry;
use spritefs_proto::{Attributes, ExtendedAttribute, Kind};

use super::log::record::Position;

/// Most keys need no allocation, so a search of a large map follows no pointer for each comparison.
pub type Key = SmallVec<[u8; 24]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    /// Client: [`Applied`].
    Applied = b'A' as isize,
    /// Client: [`Member`].
    Client = b'C' as isize,
    /// Directory, name: [`Entry`].
    Entry = b'D' as isize,
    /// File, the offset at which the extent ends: [`Extent`]. Keyed by its end, so that a search only goes forward.
    Extent = b'E' as isize,
    /// File: the last [`Inode`] of a directory or special file that is gone. 0: [`RemovalQueue`].
    Removed = b'G' as isize,
    /// Directory: the client whose NVRAM may hold changes to it.
    Held = b'H' as isize,
    /// File: [`Inode`].
    Inode = b'I' as isize,
    /// 0: the key with which grants of file numbers are signed.
    Key = b'K' as isize,
    /// File: nothing. It has no name left, but was open.
    Orphan = b'O' as isize,
    /// A turn in the [`RemovalQueue`]: the file.
    RemovalOrder = b'Q' as isize,
    /// Client, the number of its call: what that call changed, for as long as it may be sent again.
    Reply = b'R' as isize,
    /// File: the offset from which its extents are still to be removed.
    Trim = b'T' as isize,
    /// Segment: what its live extents cost. Absent if nothing in it is live.
    Usage = b'U' as isize,
}

impl Tag {
    pub fn key(self, number: u64) -> Key {
        self.key_with(number, &[])
    }

    pub fn key_with(self, number: u64, rest: &[u8]) -> Key {
        let mut key = Key::from_elem(self as u8, 9 + rest.len());
        key[1..9].copy_from_slice(&number.to_be_bytes());
        key[9..].copy_from_slice(rest);
        key
    }

    /// Every key with this tag.
    pub fn all(self) -> Keys {
        Keys { from: Key::from_slice(&[self as u8]), to: Key::from_slice(&[self as u8 + 1]) }
    }

    /// Every key with this tag and number.
    pub fn under(self, number: u64) -> Keys {
        Keys { from: self.key(number), to: number.checked_add(1).map_or_else(|| self.all().to, |next| self.key(next)) }
    }

    pub fn marks(self, key: &[u8]) -> bool {
        key.first() == Some(&(self as u8))
    }
}

/// The keys in `from..to`.
#[derive(Clone)]
pub struct Keys {
    pub from: Key,
    pub to: Key,
}

impl Keys {
    pub fn after(mut self, key: &[u8]) -> Keys {
        self.from = [key, &[0]].concat().into();
        self
    }
}

/// A key's number, and what follows it.
pub fn split_key(key: &[u8]) -> Result<(u64, &[u8])> {
    let mut rest = key.get(1..).unwrap_or_default();
    let number = rest.try_get_u64().map_err(|_| malformed(key))?;
    Ok((number, rest))
}

pub fn decode<T: Message + Default>(key: &[u8], value: &[u8]) -> Result<T> {
    T::decode(value).map_err(|_| malformed(key))
}

pub fn malformed(key: &[u8]) -> Error {
    Error::damaged(format!("the table's entry {} is malformed; stop the server and run fsck", key.escape_ascii()))
}

#[derive(Clone, PartialEq, Message)]
pub struct Inode {
    #[prost(message, required, tag = "1")]
    pub attributes: Attributes,
    /// The directory that holds a directory; for other files, the one in which they last got a name.
    #[prost(uint64, tag = "2")]
    pub parent: u64,
    /// Of a symbolic link.
    #[prost(bytes = "bytes", tag = "3")]
    pub target: Bytes,
    /// The client that may hold dirty data, or 0.
    #[prost(uint64, tag = "4")]
    pub last_writer: u64,
    /// It has lost one of several names since it got the one in `parent`.
    #[prost(bool, tag = "5")]
    pub may_have_left_parent: bool,
    #[prost(message, repeated, tag = "6")]
    pub extended: Vec<ExtendedAttribute>,
}

impl Inode {
    pub fn id(&self) -> FileId {
        FileId(self.attributes.file)
    }

    pub fn last_writer(&self) -> Option<ClientId> {
        (self.last_writer != 0).then_some(ClientId(self.last_writer))
    }

    pub fn kind(&self) -> Kind {
        self.attributes.kind()
    }
}

/// The removed files that are remembered have the turns in `start..end`.
#[derive(Clone, PartialEq, Message)]
pub struct RemovalQueue {
    #[prost(uint64, tag = "1")]
    pub start: u64,
    #[prost(uint64, tag = "2")]
    pub end: u64,
    /// About what they take in the table.
    #[prost(uint64, tag = "3")]
    pub bytes: u64,
}

/// How far a client's queue has got.
#[derive(Clone, PartialEq, Message)]
pub struct Applied {
    /// Of its last change.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// How that differed from what was asked, in case the reply is lost.
    #[prost(string, tag = "2")]
    pub note: String,
}

/// A client that has attached, and has neither detached nor been evicted.
#[derive(Clone, PartialEq, Message)]
pub struct Member {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(fixed64, tag = "2")]
    pub key: u64,
    #[prost(fixed64, tag = "3")]
    pub process: u64,
    /// Its dirty data is in NVRAM.
    #[prost(bool, tag = "4")]
    pub retains: bool,
    /// The longest lease that it may believe it has. A restarted server waits this long for it.
    #[prost(uint64, tag = "5")]
    pub lease_milliseconds: u64,
    /// It has no lease now.
    #[prost(bool, tag = "6")]
    pub lapsed: bool,
    #[prost(uint64, tag = "7")]
    pub lapses: u64,
}

/// A stretch of a file, as a part of one data record.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Extent {
    #[prost(uint32, tag = "1")]
    pub length: u32,
    #[prost(uint64, tag = "2")]
    pub record: Position,
    /// How many bytes of contents the record has.
    #[prost(uint32, tag = "3")]
    pub record_length: u32,
    /// How many of them come before this extent.
    #[prost(uint32, tag = "4")]
    pub skip: u32,
}

impl Extent {
    /// What the cleaner logs for an extent besides its bytes: a record's header, and the change that points at it.
    pub const OVERHEAD: u64 = 80;

    pub fn cost(&self) -> u64 {
        u64::from(self.length) + Extent::OVERHEAD
    }
}
