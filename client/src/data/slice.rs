//! References to cached bytes, which let callers use them after releasing the cache's lock.

use std::ops::Range;

use bytes::Bytes;
use spritefs_common::limits::BLOCK_SIZE;

use super::buffer::View;
use super::key::blocks_of;

/// Bytes of a file that lie together in memory, as they were when the slice was taken.
pub struct Slice {
    /// Where it lies in the file.
    pub offset: u64,
    /// Zeros follow these, up to the length.
    stored: View,
    length: usize,
}

impl Slice {
    pub(super) fn of_block(index: u64, data: &View, part: Range<usize>) -> Slice {
        Slice { offset: index * BLOCK_SIZE + part.start as u64, length: part.len(), stored: data.slice(part) }
    }

    /// Adds a part of a block to `slices`. It lengthens the last of them if it can.
    pub(super) fn push(slices: &mut Vec<Slice>, index: u64, data: &View, part: Range<usize>) {
        let offset = index * BLOCK_SIZE + part.start as u64;
        if let Some(last) = slices.last_mut().filter(|last| last.end() == offset && last.is_all_stored())
            && last.stored.absorb(data, part.clone())
        {
            last.length += part.len();
        } else {
            slices.push(Slice::of_block(index, data, part));
        }
    }

    /// Joins slices that follow each other in the file.
    pub(super) fn into_message(run: &[Slice]) -> Bytes {
        match run {
            [only] if only.is_all_stored() => only.stored.clone().into_message(),
            _ => {
                let mut joined = Vec::with_capacity(run.iter().map(|slice| slice.length).sum());
                run.iter().for_each(|slice| slice.append_to(&mut joined));
                joined.into()
            }
        }
    }

    pub fn end(&self) -> u64 {
        self.offset + self.length as u64
    }

    fn is_all_stored(&self) -> bool {
        self.stored.len() == self.length
    }

    fn append_to(&self, out: &mut Vec<u8>) {
        let end = out.len() + self.length;
        out.extend_from_slice(&self.stored);
        out.resize(end, 0);
    }
}

/// The bytes, without the zeros that are not stored.
impl AsRef<[u8]> for Slice {
    fn as_ref(&self) -> &[u8] {
        &self.stored
    }
}

/// The result of a read, as it is put together. One that comes in a single piece is never copied.
#[derive(Default)]
pub struct Gathered {
    /// Only one of these holds anything.
    only: Bytes,
    joined: Vec<u8>,
}

impl Gathered {
    /// Empties `slices`.
    pub fn add_slices(&mut self, slices: &mut Vec<Slice>) {
        if let [only] = &mut slices[..]
            && only.is_all_stored()
        {
            self.add(Bytes::from_owner(std::mem::take(&mut only.stored)));
        } else if !slices.is_empty() {
            let joined = self.make_room(slices.iter().map(|slice| slice.length).sum());
            slices.iter().for_each(|slice| slice.append_to(joined));
        }
        slices.clear();
    }

    pub fn add(&mut self, bytes: Bytes) {
        if self.only.is_empty() && self.joined.is_empty() {
            self.only = bytes;
        } else {
            self.make_room(bytes.len()).extend_from_slice(&bytes);
        }
    }

    pub fn finish(self) -> Bytes {
        if self.joined.is_empty() { self.only } else { self.joined.into() }
    }

    fn make_room(&mut self, more: usize) -> &mut Vec<u8> {
        self.joined.reserve(self.only.len() + more);
        self.joined.extend_from_slice(&std::mem::take(&mut self.only));
        &mut self.joined
    }
}

/// Blocks that have come from the server, ready to enter the cache.
#[derive(Default)]
pub struct Fetched {
    indexes: Range<u64>,
    data: View,
}

impl Fetched {
    /// Takes the reply to a read of `asked`, which begins at a block. The bytes are copied once, because nothing says how
    /// large the buffer is in which the message arrived.
    pub fn new(asked: &Range<u64>, reply: &[u8]) -> Fetched {
        Fetched { indexes: blocks_of(asked), data: reply.to_vec().into() }
    }

    pub fn get(&self, index: u64) -> Option<View> {
        let start = self.indexes.contains(&index).then(|| ((index - self.indexes.start) * BLOCK_SIZE) as usize)?;
        Some(self.data.slice(start..start + BLOCK_SIZE as usize))
    }

    /// The blocks that the reply had any bytes of, with their indexes.
    pub fn blocks(&self) -> impl Iterator<Item = (u64, View)> {
        self.indexes.clone().map_while(|index| Some((index, self.get(index).filter(|data| !data.is_empty())?)))
    }
}
