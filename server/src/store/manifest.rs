//! The checkpoint's root: the one object that is replaced, always atomically.

use bytes::{Buf, BufMut};
use prost::{Enumeration, Message};
use spritefs_common::{Error, Result};

use super::disk::{Disk, Object};
use super::log::buffer::Owner;
use super::log::record::{FORMAT_VERSION, Layout, Position, SEGMENT_SIZES, check_version};
use super::table::Totals;
use super::table::index::IndexStamp;
use super::table::run::Run;

const MAGIC: &[u8; 8] = b"SPRTCKPT";
/// Far above the lists of runs and freed segments in any checkpoint.
const MAX_SIZE: usize = 64 << 20;
/// Keeps sums of positions from overflowing, and is never reached: 4 EiB of log.
pub const MAX_POSITION: u64 = 1 << 62;
/// File numbers and versions keep their epoch above 40 bits of counter.
pub const MAX_EPOCH: u64 = (1 << 24) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum State {
    /// The log may go on past the checkpoint, on disk and in the buffer.
    Running = 0,
    /// The log ends at the checkpoint. The buffer may hold anything.
    Whole = 1,
    /// The log ends at the checkpoint, and the buffer is blank.
    Stopped = 2,
}

#[derive(Clone, PartialEq, Message)]
pub struct Manifest {
    /// Random, so that no file of another store passes for ours.
    #[prost(fixed64, tag = "1")]
    pub store: u64,
    #[prost(uint64, tag = "2")]
    pub segment_size: u64,
    /// Counts the server's starts.
    #[prost(uint64, tag = "3")]
    pub epoch: u64,
    #[prost(enumeration = "State", tag = "4")]
    pub state: i32,
    /// The runs hold every transaction that ends at or before this.
    #[prost(uint64, tag = "5")]
    pub position: Position,
    /// Oldest first.
    #[prost(message, repeated, tag = "6")]
    pub runs: Vec<Run>,
    /// How many segments exist below the one that `position` is in.
    #[prost(uint64, tag = "7")]
    pub segments: u64,
    #[prost(uint64, tag = "8")]
    pub live_bytes: u64,
    #[prost(uint64, tag = "9")]
    pub table_bytes: u64,
    /// What this checkpoint made needless. Listed, so that a crash before the removal leaks nothing.
    #[prost(uint64, repeated, tag = "10")]
    pub freed_segments: Vec<u64>,
    #[prost(uint64, repeated, tag = "11")]
    pub freed_runs: Vec<u64>,
}

impl Manifest {
    pub fn load(disk: &dyn Disk) -> Result<Option<Manifest>> {
        let Some(bytes) = disk.read(Object::Checkpoint, 0, MAX_SIZE)? else { return Ok(None) };
        Manifest::parse(&bytes, &disk.place(Object::Checkpoint)).map(Some)
    }

    pub fn parse(bytes: &[u8], place: &str) -> Result<Manifest> {
        let damaged = || Error::damaged(format!("{place}: the checkpoint is damaged; restore the store from a backup"));
        let manifest = unseal(MAGIC, bytes, place)?.and_then(|fields| Manifest::decode(fields).ok());
        manifest.filter(Manifest::is_plausible).ok_or_else(damaged)
    }

    pub fn is_plausible(&self) -> bool {
        let sizes = self.runs.iter().flat_map(|run| [run.number, run.bytes]).chain([self.live_bytes, self.table_bytes]);
        SEGMENT_SIZES.contains(&self.segment_size)
            && State::try_from(self.state).is_ok()
            && self.epoch <= MAX_EPOCH
            && self.position < MAX_POSITION
            && self.segments <= self.position / self.segment_size
            && sizes.fold(0, u64::saturating_add) < MAX_POSITION / 4
    }

    pub fn save(&self, disk: &dyn Disk) -> Result<()> {
        disk.replace(Object::Checkpoint, &seal(MAGIC, self))
    }

    pub fn layout(&self) -> Layout {
        Layout { store: self.store, segment_size: self.segment_size }
    }

    pub fn owner(&self) -> Owner {
        Owner { store: self.store, epoch: self.epoch }
    }

    pub fn totals(&self) -> Totals {
        Totals { live_bytes: self.live_bytes, table_bytes: self.table_bytes }
    }

    pub fn index_stamp(&self) -> IndexStamp {
        IndexStamp { store: self.store, run: self.runs.last().map_or(0, |run| run.number) }
    }

    pub fn next_run(&self) -> u64 {
        self.index_stamp().run + 1
    }

    pub fn run_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.bytes).sum()
    }

    pub fn add_freed(&mut self, object: Object) {
        match object {
            Object::Segment(number) => self.freed_segments.push(number),
            Object::Run(number) => self.freed_runs.push(number),
            Object::Checkpoint | Object::Owner => {}
        }
    }

    pub fn freed(&self) -> Vec<Object> {
        let segments = self.freed_segments.iter().copied().map(Object::Segment);
        segments.chain(self.freed_runs.iter().copied().map(Object::Run)).collect()
    }
}

/// A message between its kind and version, and a checksum.
pub fn seal(magic: &[u8; 8], message: &impl Message) -> Vec<u8> {
    let mut bytes = magic.to_vec();
    bytes.put_u32_le(FORMAT_VERSION);
    bytes.extend(message.encode_to_vec());
    bytes.put_u32_le(crc32c::crc32c(&bytes));
    bytes
}

/// `None` if it is damaged.
pub fn unseal<'a>(magic: &[u8; 8], bytes: &'a [u8], place: &str) -> Result<Option<&'a [u8]>> {
    let whole = bytes.split_last_chunk().filter(|(covered, sum)| crc32c::crc32c(covered) == u32::from_le_bytes(**sum));
    let Some(mut fields) = whole.and_then(|(covered, _)| covered.strip_prefix(magic)) else { return Ok(None) };
    let Ok(version) = fields.try_get_u32_le() else { return Ok(None) };
    check_version(version, place).map(|()| Some(fields))
}
