//! Reading and writing cached blocks, one at a time and in order, so that replacement is exact.

use std::ops::Range;

use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Time};

use spritefs_proto::EXTENT_RESERVATION;

use super::{Block, BlockKey, Cache, Victims};

/// What has to happen before an access can go on.
#[derive(Debug, PartialEq)]
pub enum Obstacle {
    /// These bytes must come from the server.
    Fetch(Range<u64>),
    WriteBack(Victims),
    /// The server has not granted the space for more dirty data.
    NoRoom,
}

/// The blocks that a range of bytes touches.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE) }
}

/// The part of the first block of `bytes` that they cover.
fn first_part(bytes: &Range<u64>) -> Range<usize> {
    let start = bytes.start % BLOCK_SIZE;
    start as usize..(start + (bytes.end - bytes.start)).min(BLOCK_SIZE) as usize
}

/// Whole blocks that came from the server, or that are known to be zeros.
#[derive(Default)]
pub struct Fetched {
    blocks: Range<u64>,
    data: bytes::Bytes,
}

impl Fetched {
    pub fn new(asked: Range<u64>, data: bytes::Bytes) -> Fetched {
        Fetched { blocks: blocks_of(&asked), data }
    }

    /// A copy: a slice would pin the whole reply for as long as one block is cached.
    fn block(&self, index: u64) -> Option<Vec<u8>> {
        self.blocks.contains(&index).then(|| {
            let rest = self.data.get(((index - self.blocks.start) * BLOCK_SIZE) as usize..).unwrap_or_default();
            rest[..rest.len().min(BLOCK_SIZE as usize)].to_vec()
        })
    }
}

impl Cache {
    /// The file's size, if it may be cached.
    pub fn size(&self, file: FileId) -> Option<u64> {
        self.files.get(&file).filter(|file| file.version.is_some()).map(|file| file.size)
    }

    /// Moves bytes from the front of `wanted`, which lies within the file, to `out`.
    pub fn read(
        &mut self,
        file: FileId,
        wanted: &mut Range<u64>,
        fetched: &Fetched,
        out: &mut Vec<u8>,
    ) -> Result<(), Obstacle> {
        while !wanted.is_empty() {
            let key = BlockKey { file, index: wanted.start / BLOCK_SIZE };
            if self.block(key).is_some() {
                self.traffic.hits += 1;
                self.note_use(key);
            } else {
                let data = self
                    .contents_of_absent(key, fetched)
                    .ok_or_else(|| Obstacle::Fetch(self.run_of_misses(file, wanted)))?;
                self.place_clean(key).map_err(Obstacle::WriteBack)?;
                self.file(file).blocks.insert(key.index, Block { data, ..Block::default() });
                self.traffic.misses += 1;
            }
            let part = first_part(wanted);
            let end = out.len() + part.len();
            self.use_block(key, |block| {
                out.extend_from_slice(block.data.get(part.start..part.end.min(block.data.len())).unwrap_or_default())
            });
            out.resize(end, 0);
            wanted.start += part.len() as u64;
            self.traffic.read += part.len() as u64;
        }
        Ok(())
    }

    /// The block, if the server need not be asked for it. It becomes no newer.
    pub fn copy_block(&mut self, file: FileId, index: u64) -> Option<Vec<u8>> {
        let key = self.size(file).map(|_| BlockKey { file, index })?;
        self.note_use(key);
        self.block(key).map(|block| block.data.clone()).or_else(|| self.contents_of_absent(key, &Fetched::default()))
    }

    /// Makes dirty as much of `data` as lies in its first block. Returns how much that was.
    pub fn write_block(
        &mut self,
        file: FileId,
        offset: u64,
        data: &[u8],
        fetched: &Fetched,
        next_change: u64,
        room: u64,
    ) -> Result<usize, Obstacle> {
        let (key, bytes) = (BlockKey { file, index: offset / BLOCK_SIZE }, offset..offset + data.len() as u64);
        let part = first_part(&bytes);
        if self.reserved + self.queue.reserved + part.len() as u64 + EXTENT_RESERVATION > room {
            return Err(Obstacle::NoRoom);
        }
        let base = match self.block(key) {
            Some(_) => None,
            None if self.covers_all_there_is(key, &part) => Some(Vec::new()),
            None => Some(
                self.contents_of_absent(key, fetched)
                    .ok_or_else(|| Obstacle::Fetch(self.at_server(file, key.index..key.index + 1)))?,
            ),
        };
        self.place_dirty(key, blocks_of(&bytes)).map_err(Obstacle::WriteBack)?;
        if let Some(data) = base {
            self.file(file).blocks.insert(key.index, Block { data, ..Block::default() });
        }
        let (mut overwritten, was_clean) = (0, self.file(file).unclean.is_empty());
        self.use_block(key, |block| {
            copy_into(block, part.clone(), data);
            overwritten = block.dirty.insert(part.clone());
            (block.next_change, block.prefetched) = (next_change, None);
        });
        self.traffic.overwritten += overwritten;
        self.traffic.written += part.len() as u64;
        let now = self.clock.now();
        let file = self.file(file);
        (file.size, file.modified) = (file.size.max(offset + part.len() as u64), now);
        file.stored = file.size.min(file.stored.saturating_add(part.len() as u64));
        self.retain_write(key, part.clone(), was_clean);
        Ok(part.len())
    }

    /// Takes note of a write that the server has. Keeps the blocks that need no fetch to be whole.
    pub fn wrote_through(&mut self, file: FileId, offset: u64, data: &[u8], modified: Time, next_call: u64) {
        let end = offset + data.len() as u64;
        let mut rest = if self.size(file).is_some() { offset..end } else { end..end };
        while !rest.is_empty() {
            let (key, part) = (BlockKey { file, index: rest.start / BLOCK_SIZE }, first_part(&rest));
            if self.block(key).is_none() && self.covers_all_there_is(key, &part) && self.place_clean(key).is_ok() {
                self.file(file).blocks.insert(key.index, Block::default());
            }
            self.use_block(key, |block| copy_into(block, part.clone(), &data[(rest.start - offset) as usize..]));
            rest.start += part.len() as u64;
        }
        let file = self.file(file);
        (file.size, file.server_size, file.modified) = (file.size.max(end), file.server_size.max(end), modified);
        file.stored = file.size.min(file.stored.saturating_add(data.len() as u64));
        file.note_change(next_call);
    }

    /// Takes note of a truncation that the server has. No write-back of the file may be under way.
    pub fn truncated(&mut self, file: FileId, size: u64, modified: Time, next_call: u64) {
        self.cut(file, size, modified);
        self.file(file).note_change(next_call);
    }

    pub(super) fn cut(&mut self, file: FileId, size: u64, modified: Time) {
        self.remove_blocks_from(file, size.div_ceil(BLOCK_SIZE));
        let (last, kept) = (BlockKey { file, index: size / BLOCK_SIZE }, (size % BLOCK_SIZE) as usize);
        if let Some(block) = self.block_mut(last) {
            block.data.truncate(kept);
            block.retained = block.retained.start.min(kept)..block.retained.end.min(kept);
            self.traffic.deleted += block.dirty.cut(kept);
            self.reindex(last);
        }
        let file = self.file(file);
        (file.size, file.server_size, file.modified) = (size, file.server_size.min(size), modified);
        file.stored = file.stored.min(size);
    }

    /// Takes note of a hole that the server has made, with how many bytes of holes the file then had. It is clean.
    pub fn holed(&mut self, file: FileId, bytes: Range<u64>, holes: u64, modified: Time, next_call: u64) {
        for index in Vec::from_iter(self.file(file).blocks.range(blocks_of(&bytes)).map(|(index, _)| *index)) {
            self.remove_block(BlockKey { file, index });
        }
        let file = self.file(file);
        (file.stored, file.modified) = (file.size.saturating_sub(holes), modified);
        file.note_change(next_call);
    }

    /// The first run of `bytes` that only the server has.
    pub fn first_absent(&self, file: FileId, bytes: Range<u64>) -> Option<Range<u64>> {
        let end = bytes.end.min(self.server_size(file)).min(self.size(file)?);
        let first =
            blocks_of(&(bytes.start..end)).find(|index| self.block(BlockKey { file, index: *index }).is_none())?;
        Some(self.run_of_misses(file, &(first * BLOCK_SIZE..end)))
    }

    pub(super) fn use_block(&mut self, key: BlockKey, access: impl FnOnce(&mut Block)) {
        self.uses += 1;
        let now = (self.uses, self.negotiation.as_ref().map_or(Time(0), |_| self.clock.now()));
        if let Some(block) = self.block_mut(key) {
            (block.last_use, block.used_at) = now;
            access(block);
            self.reindex(key);
        }
    }

    fn server_size(&self, file: FileId) -> u64 {
        self.files.get(&file).map_or(0, |file| file.server_size)
    }

    fn covers_all_there_is(&self, key: BlockKey, part: &Range<usize>) -> bool {
        let existing = self.server_size(key.file).saturating_sub(key.index * BLOCK_SIZE).min(BLOCK_SIZE);
        existing == 0 || (part.start == 0 && part.end as u64 >= existing)
    }

    fn contents_of_absent(&self, key: BlockKey, fetched: &Fetched) -> Option<Vec<u8>> {
        fetched.block(key.index).or_else(|| (key.index * BLOCK_SIZE >= self.server_size(key.file)).then(Vec::new))
    }

    /// Blocks that are absent now would miss whatever is evicted meanwhile, so they can share a call.
    fn run_of_misses(&self, file: FileId, wanted: &Range<u64>) -> Range<u64> {
        let blocks = blocks_of(wanted);
        let absent = blocks.clone().take_while(|index| self.block(BlockKey { file, index: *index }).is_none());
        self.at_server(
            file,
            blocks.start..blocks.start + absent.take((MAX_TRANSFER / BLOCK_SIZE) as usize).count() as u64,
        )
    }

    fn at_server(&self, file: FileId, blocks: Range<u64>) -> Range<u64> {
        blocks.start * BLOCK_SIZE..(blocks.end * BLOCK_SIZE).min(self.server_size(file))
    }
}

fn copy_into(block: &mut Block, part: Range<usize>, data: &[u8]) {
    if block.data.len() < part.end {
        block.data.reserve_exact(part.end.next_power_of_two() - block.data.len());
        block.data.resize(part.start, 0);
        block.data.extend_from_slice(&data[..part.len()]);
    } else {
        block.data[part.clone()].copy_from_slice(&data[..part.len()]);
    }
}
