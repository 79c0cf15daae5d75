//! The NVRAM write buffer: a ring that holds the part of the log that is not on disk yet.
//!
//! The log's byte at position p lives at p modulo the ring's size, so the ring needs no pointers: a record's
//! checksum says whether it belongs at the position asked for. A ring of size 0 keeps only the watermarks.

use bytes::{Buf, BufMut};
use spritefs_common::nvram::{Nvram, Watermark, resembles};
use spritefs_common::{Error, Result};

use super::record::{FORMAT_VERSION, Position, check_version};

const MAGIC: &[u8; 8] = b"SPRTSBUF";
const HEADER: usize = 40;
const DURABLE_AT: usize = HEADER;
const ON_DISK_AT: usize = HEADER + 8;
const UNUSED_AT: usize = HEADER + 16;
/// A page, so that the ring's pages are its own.
const RING_AT: usize = 4096;

/// The run of a store that a buffer belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owner {
    pub store: u64,
    pub epoch: u64,
}

/// How far the log is known to be durable, and how far on disk.
#[derive(Clone, Copy)]
pub struct Watermarks {
    pub durable: Position,
    pub on_disk: Position,
}

pub struct Buffer {
    nvram: Box<dyn Nvram>,
}

impl Buffer {
    pub fn new(nvram: Box<dyn Nvram>) -> Buffer {
        Buffer { nvram }
    }

    pub fn into_nvram(self) -> Box<dyn Nvram> {
        self.nvram
    }

    pub fn place(&self) -> String {
        self.nvram.place()
    }

    pub fn size(&self) -> u64 {
        self.nvram.bytes().len().saturating_sub(RING_AT) as u64
    }

    /// Empties the buffer, for a log that is on disk up to `start`.
    pub fn format(&mut self, owner: Owner, size: u64, start: Position) -> Result<()> {
        self.nvram.erase(RING_AT + size as usize)?;
        self.nvram.store(0, &header(owner, size));
        self.raise_watermarks(Watermarks { durable: start, on_disk: start });
        self.nvram.sync()
    }

    /// Refuses to let a file be erased that is something else, or that another store may need.
    /// If a crash may have interrupted [`Buffer::format`], the file can hold anything.
    pub fn check_reusable(&self, store: u64, may_be_half_made: bool) -> Result<()> {
        let bytes = self.nvram.bytes();
        let is_ours = may_be_half_made || resembles(bytes, MAGIC) || bytes.iter().all(|byte| *byte == 0);
        let problem = match self.owner() {
            Ok(owner) if owner.store != store => "it is the buffer of another store",
            Err(_) if !is_ours => "it holds something else",
            _ => return Ok(()),
        };
        Err(Error::invalid(format!(
            "will not use {} as NVRAM: {problem}; remove it or name another file",
            self.place()
        )))
    }

    /// Checks that this is `owner`'s buffer, and reads its watermarks.
    pub fn watermarks(&self, owner: Owner, near: Position) -> Result<Watermarks> {
        if self.owner()? != owner {
            return Err(self.damaged("it belongs to another store, or to an earlier run of this one"));
        }
        let read = |at: usize| {
            let word = (&self.nvram.bytes()[at..]).get_u64_le();
            Watermark::decode(word, near).ok_or_else(|| self.damaged(format_args!("bad watermark at byte {at}")))
        };
        Ok(Watermarks { durable: read(DURABLE_AT)?, on_disk: read(ON_DISK_AT)? })
    }

    #[cfg(test)]
    pub fn image(&self) -> Vec<u8> {
        self.nvram.bytes().to_vec()
    }

    pub fn is_present(&self) -> bool {
        !self.nvram.bytes().is_empty()
    }

    /// After a clean stop, nothing follows the watermarks.
    pub fn check_blank(&self) -> Result<()> {
        self.check_zeros(UNUSED_AT..self.nvram.bytes().len())
    }

    pub fn raise_watermarks(&mut self, marks: Watermarks) {
        self.nvram.store_word(DURABLE_AT, Watermark::encode(marks.durable));
        self.nvram.store_word(ON_DISK_AT, Watermark::encode(marks.on_disk));
    }

    pub fn store(&mut self, position: Position, bytes: &[u8]) {
        let offset = self.offset_of(position);
        let (first, wrapped) = bytes.split_at(bytes.len().min(self.nvram.bytes().len() - offset));
        self.nvram.store(offset, first);
        if !wrapped.is_empty() {
            self.nvram.store(RING_AT, wrapped);
        }
    }

    pub fn sync(&mut self) -> Result<()> {
        self.nvram.sync()
    }

    /// What the ring holds where these bytes of the log would be. `None` if they cannot fit.
    pub fn load(&self, position: Position, length: usize) -> Option<Vec<u8>> {
        (self.size() > 0 && length as u64 <= self.size()).then(|| {
            let bytes = self.nvram.bytes();
            bytes[self.offset_of(position)..].iter().chain(&bytes[RING_AT..]).take(length).copied().collect()
        })
    }

    /// Where in the file the log's byte at `position` would be.
    pub fn offset_of(&self, position: Position) -> usize {
        RING_AT + position.checked_rem(self.size()).unwrap_or(0) as usize
    }

    fn owner(&self) -> Result<Owner> {
        let bytes = self.nvram.bytes();
        if bytes.len() < RING_AT {
            return Err(self.damaged("it is missing or cut short"));
        }
        let (covered, mut sum) = bytes[..HEADER].split_at(HEADER - 4);
        let fields = covered.strip_prefix(MAGIC).filter(|_| crc32c::crc32c(covered) == sum.get_u32_le());
        let mut fields = fields.ok_or_else(|| self.damaged("bad header at byte 0"))?;
        check_version(fields.get_u32_le(), &self.place())?;
        let owner = Owner { store: fields.get_u64_le(), epoch: fields.get_u64_le() };
        if fields.get_u64_le() != self.size() {
            return Err(self.damaged("its length has changed"));
        }
        self.check_zeros(UNUSED_AT..RING_AT)?;
        Ok(owner)
    }

    fn check_zeros(&self, range: std::ops::Range<usize>) -> Result<()> {
        match self.nvram.bytes()[range.clone()].iter().position(|byte| *byte != 0) {
            Some(offset) => Err(self.damaged(format_args!("unused byte {} is not zero", range.start + offset))),
            None => Ok(()),
        }
    }

    fn damaged(&self, how: impl std::fmt::Display) -> Error {
        Error::damaged(format!("{}: {how}", self.place()))
    }
}

fn header(owner: Owner, size: u64) -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    bytes.put_u32_le(FORMAT_VERSION);
    [owner.store, owner.epoch, size].into_iter().for_each(|field| bytes.put_u64_le(field));
    bytes.put_u32_le(crc32c::crc32c(&bytes));
    bytes
}
