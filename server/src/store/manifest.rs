//! The checkpoint's root: the one object that is replaced, always atomically.

use bytes::{Buf, BufMut};
use prost::{Enumeration, Message};
use spritefs_common::{Error, Result};

use super::buffer::Owner;
use super::disk::{Disk, Object};
use super::index::IndexStamp;
use super::record::{Layout, Position};
use super::run::Run;
use super::table::Totals;
use super::{FORMAT_VERSION, SEGMENT_SIZES, check_version};

const MAGIC: &[u8; 8] = b"SPRTCKPT";
/// Far above the lists of runs and freed segments in any checkpoint.
const MAX_SIZE: usize = 64 << 20;
/// Keeps sums of positions from overflowing, and is never reached: 4 EiB of log.
const MAX_POSITION: u64 = 1 << 62;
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
        let place = disk.place(Object::Checkpoint);
        let damaged = || Error::damaged(format!("{place}: the checkpoint is damaged; restore the store from a backup"));
        let (covered, sum) = bytes.split_last_chunk().ok_or_else(damaged)?;
        let fields = covered.strip_prefix(MAGIC).filter(|_| crc32c::crc32c(covered) == u32::from_le_bytes(*sum));
        let mut fields = fields.ok_or_else(damaged)?;
        check_version(fields.try_get_u32_le().map_err(|_| damaged())?, &place)?;
        Manifest::decode(fields).ok().filter(Manifest::is_plausible).map(Some).ok_or_else(damaged)
    }

    fn is_plausible(&self) -> bool {
        let sizes = self.runs.iter().flat_map(|run| [run.number, run.bytes]).chain([self.live_bytes, self.table_bytes]);
        SEGMENT_SIZES.contains(&self.segment_size)
            && State::try_from(self.state).is_ok()
            && self.epoch <= MAX_EPOCH
            && self.position < MAX_POSITION
            && self.segments <= self.position / self.segment_size
            && sizes.fold(0, u64::saturating_add) < MAX_POSITION / 4
    }

    pub fn save(&self, disk: &dyn Disk) -> Result<()> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(FORMAT_VERSION);
        bytes.extend(self.encode_to_vec());
        bytes.put_u32_le(crc32c::crc32c(&bytes));
        disk.replace(Object::Checkpoint, &bytes)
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

    pub fn freed(&self) -> Vec<Object> {
        let segments = self.freed_segments.iter().copied().map(Object::Segment);
        segments.chain(self.freed_runs.iter().copied().map(Object::Run)).collect()
    }
}
