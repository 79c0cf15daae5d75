//! Records: the checksummed unit of segments, of the NVRAM buffer and of runs. `docs/formats.md` has the layouts.
//!
//! A record's checksum covers its store and its position too, so that a stale or misplaced record never passes.

use std::ops::RangeInclusive;

use bytes::{Buf, BufMut};
use prost::encoding::{decode_varint, encode_varint};
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{Error, FileId, Result};

/// The version of the formats of segments, checkpoints and the buffer alike.
pub const FORMAT_VERSION: u32 = 1;
pub const SEGMENT_SIZES: RangeInclusive<u64> = 16 * KIB..=256 * MIB;

pub fn check_version(found: u32, place: &str) -> Result<()> {
    if found == FORMAT_VERSION {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{place} has store format version {found}, and this spritefs reads version {FORMAT_VERSION}; use a newer one"
    )))
}

/// Checksum, length of the body, kind.
pub const HEADER: usize = 9;
/// File and offset, before the bytes of a data record.
pub const DATA_PREFIX: usize = 16;
/// A read verifies whole records, so this bounds what a 4 KiB read costs.
pub const MAX_DATA: usize = 64 << 10;
pub const SUMMARY: usize = HEADER + 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Opens a segment.
    Head = 1,
    /// File contents. They count only once a commit points at them.
    Data,
    /// A transaction's changes, to be continued.
    Changes,
    /// The last of a transaction's changes.
    Commit,
    /// Closes a segment.
    Summary,
    /// Closes the segment at which a recovery ended the log.
    LastSummary,
    /// A block of a run.
    Pairs,
}

impl Kind {
    fn from_byte(byte: u8) -> Option<Kind> {
        use Kind::*;
        [Head, Data, Changes, Commit, Summary, LastSummary, Pairs].into_iter().find(|kind| *kind as u8 == byte)
    }

    pub fn closes_segment(self) -> bool {
        matches!(self, Kind::Summary | Kind::LastSummary)
    }
}

/// What tells one store's log from any other, and how it is cut into segments.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub store: u64,
    pub segment_size: u64,
}

/// A byte's address in the log: its segment's number times the segment size, plus its offset there.
pub type Position = u64;

impl Layout {
    pub fn segment_of(self, position: Position) -> u64 {
        position / self.segment_size
    }

    pub fn start_of(self, segment: u64) -> Position {
        segment.saturating_mul(self.segment_size)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub kind: Kind,
    pub body: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`, if it is whole and belongs at `position`.
    pub fn parse(salt: u64, position: Position, bytes: &'a [u8]) -> Option<Record<'a>> {
        let bytes = bytes.get(..claimed_size(bytes)?)?;
        let (mut stored, covered) = bytes.split_at(4);
        let kind = Kind::from_byte(bytes[HEADER - 1])?;
        (stored.get_u32_le() == checksum(salt, position, covered)).then_some(Record { kind, body: &bytes[HEADER..] })
    }

    pub fn size(&self) -> usize {
        HEADER + self.body.len()
    }

    /// The file, offset and contents of a data record.
    pub fn data(&self) -> Option<(FileId, u64, &'a [u8])> {
        let (mut prefix, contents) = self.body.split_at_checked(DATA_PREFIX).filter(|_| self.kind == Kind::Data)?;
        Some((FileId(prefix.get_u64_le()), prefix.get_u64_le(), contents))
    }
}

/// The size that the header at the start of `bytes` gives, unverified.
pub fn claimed_size(bytes: &[u8]) -> Option<usize> {
    Some(HEADER + bytes.get(4..HEADER)?.get_u32_le() as usize)
}

pub fn append(out: &mut Vec<u8>, salt: u64, position: Position, kind: Kind, body: &[&[u8]]) {
    let start = out.len();
    out.put_u32_le(0);
    out.put_u32_le(body.iter().map(|part| part.len() as u32).sum());
    out.push(kind as u8);
    body.iter().for_each(|part| out.extend_from_slice(part));
    let sum = checksum(salt, position, &out[start + 4..]);
    out[start..start + 4].copy_from_slice(&sum.to_le_bytes());
}

fn checksum(salt: u64, position: Position, covered: &[u8]) -> u32 {
    let seed = u128::from(position) << 64 | u128::from(salt);
    crc32c::crc32c_append(crc32c::crc32c(&seed.to_le_bytes()), covered)
}

/// The records at the start of a segment with their positions, up to its summary or the first bad one.
pub fn records(layout: Layout, segment: u64, bytes: &[u8]) -> impl Iterator<Item = (Position, Record<'_>)> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let offset = next?;
        let position = layout.start_of(segment).saturating_add(offset as u64);
        let record = Record::parse(layout.store, position, &bytes[offset..])?;
        next = (!record.kind.closes_segment()).then_some(offset + record.size());
        Some((position, record))
    })
}

/// A key with its new value, or with none for a deletion.
pub type Change = (Vec<u8>, Option<Vec<u8>>);
pub type BorrowedChange<'a> = (&'a [u8], Option<&'a [u8]>);

pub fn encode_change(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    encode_varint(key.len() as u64, out);
    out.extend_from_slice(key);
    encode_varint(value.map_or(0, |value| value.len() as u64 + 1), out);
    out.extend_from_slice(value.unwrap_or_default());
}

/// Takes the first change off `bytes`.
pub fn take_change<'a>(bytes: &mut &'a [u8]) -> Option<BorrowedChange<'a>> {
    let take = |bytes: &mut &'a [u8], length: u64| bytes.split_off(..usize::try_from(length).ok()?);
    let length = decode_varint(bytes).ok()?;
    let key = take(bytes, length)?;
    match decode_varint(bytes).ok()? {
        0 => Some((key, None)),
        length => Some((key, Some(take(bytes, length - 1)?))),
    }
}

pub fn decode_changes(mut bytes: &[u8]) -> Option<Vec<Change>> {
    let mut changes = Vec::new();
    while !bytes.is_empty() {
        let (key, value) = take_change(&mut bytes)?;
        changes.push((key.to_vec(), value.map(<[u8]>::to_vec)));
    }
    Some(changes)
}
