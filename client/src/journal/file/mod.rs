//! The NVRAM file's layout, and how it is read after a crash.
//!
//! The file has two halves. Records are appended to one; when it is full, a snapshot of what is still dirty starts
//! the other. `docs/formats.md` has the layout.
//!
//! | Case | Found | Outcome |
//! | --- | --- | --- |
//! | new | no bytes, or no magic and no records | formatted |
//! | foreign | anything else without the magic | refused, and left alone |
//! | killed | good records up to the `written` mark, or past it | all are taken |
//! | torn | a bad record between the `synced` and `written` marks, after a reboot | those before it, with a warning |
//! | damaged | a bad record before `synced`; or before `written`, in the same boot | refused |

use bytes::{Buf, BufMut};
use prost::Message;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::nvram::{Nvram, Watermark, resembles};
use spritefs_common::units::{GIB, KIB};
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::Identity;

use super::entry::{Entry, EntryKind, Retained};

#[cfg(test)]
mod tests;

const MAGIC: [u8; 8] = *b"SPRTCNVR";
const FORMAT_VERSION: u32 = 1;
const HEADER: usize = 32;
const SYNCED_AT: usize = HEADER;
const WRITTEN_AT: usize = HEADER + 8;
const BOOT_AT: usize = HEADER + 16;
const HALVES_AT: usize = 4096;
/// Checksum and length.
const FRAME: usize = 8;
/// Of a path kept for naming a conflict copy. With this, a snapshot takes under 1.4 times the data's room.
pub const MAX_PATH: usize = 1024;
const MAX_CAPACITY: u64 = 64 * GIB;
/// Positions start again from 0 here, so that a watermark holds them whole.
const POSITIONS: u64 = 1 << 44;

pub struct Journal {
    nvram: Box<dyn Nvram>,
    /// Room for data blocks.
    capacity: u64,
    salt: u64,
    synced: u64,
    written: u64,
    owner: Entry,
    /// The other half may hold an interrupted snapshot, whose positions are about to be used again.
    is_inherited: bool,
}

/// Twice the capacity, so that a snapshot leaves as much room again as it can be expected to take.
fn half_size(capacity: u64) -> u64 {
    2 * capacity + 16 * KIB
}

fn owner(identity: Option<Identity>, name: &str, was_evicted: bool) -> Entry {
    let name = &name.as_bytes()[..name.len().min(MAX_PATH)];
    Entry {
        identity,
        number: was_evicted.into(),
        bytes: name.to_vec().into(),
        ..Entry::of(EntryKind::Owner, FileId(0))
    }
}

impl Journal {
    /// Reads a journal, or makes one with room for `capacity` bytes of blocks. One that is in use keeps its own.
    pub fn open(nvram: Box<dyn Nvram>, capacity: u64, salt: u64, accept_loss: bool) -> Result<(Journal, Retained)> {
        if !(BLOCK_SIZE..=MAX_CAPACITY).contains(&capacity) {
            return Err(Error::invalid("a client's NVRAM must be from 4KiB to 64GiB"));
        }
        let bytes = nvram.bytes();
        let is_blank = |bytes: &[u8]| bytes.iter().all(|byte| *byte == 0);
        let is_new =
            is_blank(bytes) || (bytes.len() > HALVES_AT && is_blank(&bytes[..8]) && is_blank(&bytes[BOOT_AT + 8..]));
        let (mut journal, mut retained) = (Journal::on(nvram), Retained::default());
        if !is_new {
            retained = journal.load(accept_loss)?;
        }
        if is_new
            || (journal.capacity != capacity
                && retained.identity.is_none()
                && retained.files.is_empty()
                && retained.queue.is_empty())
        {
            journal.format(capacity, salt)?;
        }
        Ok((journal, retained))
    }

    /// As [`Journal::open`], for a file that must be a journal already.
    pub fn open_existing(nvram: Box<dyn Nvram>, accept_loss: bool) -> Result<(Journal, Retained)> {
        let mut journal = Journal::on(nvram);
        journal.load(accept_loss).map(|retained| (journal, retained))
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// With the blocks, a snapshot then still leaves a sixth of its half free. The largest change fits.
    pub(crate) fn room_for_changes(capacity: u64) -> u64 {
        capacity / 4 + 6 * KIB
    }

    fn on(nvram: Box<dyn Nvram>) -> Journal {
        Journal {
            nvram,
            capacity: 0,
            salt: 0,
            synced: 0,
            written: 0,
            owner: owner(None, "", false),
            is_inherited: true,
        }
    }

    fn format(&mut self, capacity: u64, salt: u64) -> Result<()> {
        (self.capacity, self.salt, self.synced, self.written) = (capacity, salt, 0, 0);
        self.nvram.erase(HALVES_AT + 2 * half_size(capacity) as usize)?;
        let mut header = MAGIC.to_vec();
        header.put_u32_le(FORMAT_VERSION);
        header.put_u64_le(capacity);
        header.put_u64_le(salt);
        header.put_u32_le(crc32c::crc32c(&header));
        self.nvram.store(8, &header[8..]);
        [SYNCED_AT, WRITTEN_AT, BOOT_AT].into_iter().for_each(|at| self.nvram.store_word(at, Watermark::encode(0)));
        // The magic comes last, so that a file that has it is whole.
        self.nvram.sync()?;
        self.nvram.store_word(0, u64::from_le_bytes(MAGIC));
        self.nvram.sync()
    }

    fn load(&mut self, accept_loss: bool) -> Result<Retained> {
        let [synced, written, boot] = self.load_header()?;
        let half = half_size(self.capacity);
        let (mut retained, mut end) = (Retained::default(), synced / half * half);
        while let Some((entry, size)) = self.entry_at(end) {
            retained.apply(entry).ok_or_else(|| {
                self.damaged(format_args!("the record at byte {} makes no sense", self.offset_of(end)))
            })?;
            end += size;
        }
        retained.finish();
        let written = if written / half == synced / half { written.max(synced) } else { synced };
        let place = format!("{}: the record at byte {}", self.nvram.place(), self.offset_of(end));
        if end < written && end >= synced && boot != self.nvram.boot() % POSITIONS {
            retained.loss =
                Some(format!("{place} is torn or damaged; it and the writes after it, none of them synced, are lost"));
        } else if end < written && accept_loss {
            retained.loss = Some(format!("{place} is damaged; it and the writes after it are lost"));
            retained.disown();
        } else if end < written {
            return Err(Error::damaged(format!(
                "{place} is damaged; `spritefs recover --accept-loss` saves the writes before it"
            )));
        }
        (self.synced, self.written) = (synced, synced);
        self.adopt(retained.identity, &retained.name, retained.was_evicted);
        Ok(retained)
    }

    /// Returns the three marks.
    fn load_header(&mut self) -> Result<[u64; 3]> {
        let bytes = self.nvram.bytes();
        if !resembles(bytes, &MAGIC) {
            return Err(Error::invalid(format!("{} is not a client's NVRAM file; name another", self.nvram.place())));
        }
        let header = bytes.get(..HALVES_AT).ok_or_else(|| self.damaged("it is cut short"))?;
        let (mut fields, mut marks) = (&header[8..], &header[SYNCED_AT..]);
        let (version, capacity, salt, sum) =
            (fields.get_u32_le(), fields.get_u64_le(), fields.get_u64_le(), fields.get_u32_le());
        if sum != crc32c::crc32c(&header[..HEADER - 4]) {
            return Err(self.damaged("bad header at byte 0"));
        }
        if version != FORMAT_VERSION {
            let place = self.nvram.place();
            return Err(Error::invalid(format!(
                "{place} has NVRAM format version {version}, and this spritefs reads version {FORMAT_VERSION}; use a newer one"
            )));
        }
        if !(BLOCK_SIZE..=MAX_CAPACITY).contains(&capacity)
            || bytes.len() as u64 != HALVES_AT as u64 + 2 * half_size(capacity)
        {
            return Err(self.damaged("its length has changed"));
        }
        let decoded = [(); 3].map(|()| Watermark::decode(marks.get_u64_le(), POSITIONS / 2));
        let ([Some(synced), Some(written), Some(boot)], true) = (decoded, marks.iter().all(|byte| *byte == 0)) else {
            return Err(self.damaged(format_args!("bad header after byte {SYNCED_AT}")));
        };
        (self.capacity, self.salt) = (capacity, salt);
        Ok([synced, written, boot])
    }

    fn entry_at(&self, position: u64) -> Option<(Entry, u64)> {
        let mut bytes = &self.nvram.bytes()[self.offset_of(position)..][..self.room_at(position)];
        let (sum, length) = (bytes.try_get_u32_le().ok()?, bytes.try_get_u32_le().ok()? as usize);
        let body = bytes.get(..length).filter(|body| length > 0 && self.checksum(position, body) == sum)?;
        Some((Entry::decode(body).ok()?, (FRAME + length) as u64))
    }

    /// Notes whose journal this is. Returns the entry to log, if that has changed.
    pub(super) fn adopt(&mut self, identity: Option<Identity>, name: &str, was_evicted: bool) -> Option<Entry> {
        let owner = owner(identity, name, was_evicted);
        (self.owner != owner).then(|| self.owner = owner).map(|()| self.owner.clone())
    }

    /// Returns false if the half is full.
    pub(super) fn append(&mut self, entry: &Entry) -> bool {
        let Some(end) = self.put(self.written, entry) else { return false };
        self.written = end;
        self.nvram.store_word(WRITTEN_AT, Watermark::encode(end));
        true
    }

    /// Begins the other half with `snapshot`, and syncs it.
    pub(super) fn start_over(&mut self, snapshot: Vec<Entry>) -> Result<()> {
        let half = half_size(self.capacity);
        let mut end = (self.synced / half + 1) % (POSITIONS / half / 2 * 2) * half;
        if std::mem::take(&mut self.is_inherited) {
            self.nvram.store(self.offset_of(end), &vec![0; half as usize]);
        }
        for entry in [self.owner.clone()].into_iter().chain(snapshot) {
            end = self.put(end, &entry).ok_or_else(|| self.damaged("it holds more than its size allows"))?;
        }
        self.nvram.sync()?;
        (self.synced, self.written) = (end, end);
        for (at, mark) in [(SYNCED_AT, end), (WRITTEN_AT, end), (BOOT_AT, self.nvram.boot() % POSITIONS)] {
            self.nvram.store_word(at, Watermark::encode(mark));
        }
        self.nvram.sync()
    }

    pub(super) fn is_synced(&self) -> bool {
        self.synced >= self.written
    }

    pub(super) fn is_in_memory(&self) -> bool {
        self.nvram.is_in_memory()
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        self.nvram.sync()?;
        self.synced = self.written;
        self.nvram.store_word(SYNCED_AT, Watermark::encode(self.synced));
        Ok(())
    }

    /// Returns the record's end, if it fits.
    fn put(&mut self, position: u64, entry: &Entry) -> Option<u64> {
        let body = entry.encode_to_vec();
        (FRAME + body.len() <= self.room_at(position)).then(|| {
            let frame = [self.checksum(position, &body).to_le_bytes(), (body.len() as u32).to_le_bytes()];
            self.nvram.store(self.offset_of(position), &[frame.as_flattened(), &body].concat());
            position + (FRAME + body.len()) as u64
        })
    }

    fn checksum(&self, position: u64, body: &[u8]) -> u32 {
        let seed = [self.salt, position, body.len() as u64].map(u64::to_le_bytes);
        crc32c::crc32c_append(crc32c::crc32c(seed.as_flattened()), body)
    }

    fn offset_of(&self, position: u64) -> usize {
        HALVES_AT + (position % (2 * half_size(self.capacity))) as usize
    }

    /// A half's last byte stays free, so that the end of its last record still lies in it.
    fn room_at(&self, position: u64) -> usize {
        (half_size(self.capacity) - 1 - position % half_size(self.capacity)) as usize
    }

    fn damaged(&self, how: impl std::fmt::Display) -> Error {
        Error::damaged(format!(
            "{}: {how}; restore the file, or give up on it with `spritefs evict`",
            self.nvram.place()
        ))
    }
}
