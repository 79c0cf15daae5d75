//! The memory that holds the blocks' bytes.
//!
//! A long write or a long reply stays in one *shared* buffer, and its blocks refer to their parts of that. So the bytes
//! reach the kernel or the server without being copied. A shared buffer never changes: a block that is written in part
//! first gets a buffer of its own.
//!
//! One block would keep a whole shared buffer in memory. So [`Sharing`] counts the bytes that no block uses, and picks
//! the buffers whose last blocks are to be copied out.

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use spritefs_common::FileId;
use spritefs_common::limits::BLOCK_SIZE;

use super::key::BlockKey;

/// So many buffers may be less than half used. Streams fill and leave theirs in order, and need no copy if they get time.
const MAX_SPARSE: usize = 8;

struct Buffer {
    bytes: Vec<u8>,
    /// How many cached blocks refer to it, if it is shared. It changes only under the cache's lock.
    blocks: AtomicU64,
}

impl Buffer {
    fn size(&self) -> u64 {
        self.bytes.capacity() as u64
    }

    fn is_shared(&self) -> bool {
        self.size() > BLOCK_SIZE
    }
}

/// Some bytes of a buffer. A clone refers to the same memory, and keeps its bytes whatever is written later.
#[derive(Clone, Default)]
pub struct View {
    buffer: Option<Arc<Buffer>>,
    part: Range<usize>,
}

impl From<Vec<u8>> for View {
    fn from(bytes: Vec<u8>) -> View {
        let part = 0..bytes.len();
        View { buffer: (!bytes.is_empty()).then(|| Arc::new(Buffer { bytes, blocks: AtomicU64::new(0) })), part }
    }
}

impl Deref for View {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| &buffer.bytes[self.part.clone()])
    }
}

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl View {
    /// As much of `part` as there is.
    pub fn slice(&self, part: Range<usize>) -> View {
        let part = self.locate(part);
        View { buffer: self.buffer.clone().filter(|_| !part.is_empty()), part }
    }

    /// Grows by that part of `next`, if it comes next in the same buffer.
    pub(super) fn absorb(&mut self, next: &View, part: Range<usize>) -> bool {
        let part = next.locate(part);
        let adjoins = self.has_buffer_of(next) && self.part.end == part.start;
        if adjoins {
            self.part.end = part.end;
        }
        adjoins
    }

    /// Writes `bytes` at `start`, after zeros if that lies past the end.
    pub(super) fn write(&mut self, start: usize, bytes: &[u8]) {
        let (length, end) = (self.len(), start + bytes.len());
        let own = self.buffer.as_mut().filter(|buffer| !buffer.is_shared() && self.part.start == 0);
        if let Some(Buffer { bytes: own, .. }) = own.and_then(Arc::get_mut) {
            own.truncate(length);
            overwrite(own, start, bytes);
            self.part.end = length.max(end);
        } else {
            let mut own = Vec::with_capacity(length.max(end));
            own.extend_from_slice(self);
            overwrite(&mut own, start, bytes);
            *self = own.into();
        }
    }

    /// For a message, which may be kept for long. So it is a copy unless it is most of its buffer.
    pub(super) fn into_message(self) -> Bytes {
        if self.len() as u64 * 2 >= self.buffer_size() {
            Bytes::from_owner(self)
        } else {
            Bytes::copy_from_slice(&self)
        }
    }

    /// The memory that it keeps in use.
    pub fn buffer_size(&self) -> u64 {
        self.buffer.as_ref().map_or(0, |buffer| buffer.size())
    }

    pub fn has_buffer_of(&self, other: &View) -> bool {
        self.buffer.as_ref().zip(other.buffer.as_ref()).is_some_and(|(own, other)| Arc::ptr_eq(own, other))
    }

    pub(super) fn is_shared(&self) -> bool {
        self.buffer.as_ref().is_some_and(|buffer| buffer.is_shared())
    }

    fn locate(&self, part: Range<usize>) -> Range<usize> {
        let place = |offset: usize| (self.part.start + offset).min(self.part.end);
        place(part.start)..place(part.end)
    }
}

fn overwrite(own: &mut Vec<u8>, start: usize, bytes: &[u8]) {
    let end = start + bytes.len();
    if own.len() >= end {
        return own[start..end].copy_from_slice(bytes);
    } else if own.capacity() < end {
        own.reserve_exact(end.next_power_of_two() - own.len());
    }
    own.resize(start, 0);
    own.extend_from_slice(bytes);
}

/// A shared buffer that is less than half used, and the blocks that may refer to it.
pub(super) struct Sparse {
    pub view: View,
    pub file: FileId,
    pub indexes: Range<u64>,
}

/// Must hear of each cached block that begins or ceases to refer to a shared buffer.
#[derive(Default)]
pub(super) struct Sharing {
    unused_bytes: u64,
    sparse: VecDeque<Sparse>,
}

impl Sharing {
    /// The memory that shared buffers take beyond their blocks' frames.
    pub fn unused_bytes(&self) -> u64 {
        self.unused_bytes
    }

    pub fn note_change(&mut self, key: BlockKey, old: &View, new: &View) {
        if !old.has_buffer_of(new) {
            self.count(key, old, -1);
            self.count(key, new, 1);
        }
    }

    /// The caller gives each of this buffer's blocks a copy of its own.
    pub fn take_excess(&mut self) -> Option<Sparse> {
        (self.sparse.len() > MAX_SPARSE).then(|| self.sparse.pop_front()).flatten()
    }

    fn count(&mut self, key: BlockKey, view: &View, change: i64) {
        let Some(buffer) = view.buffer.as_ref().filter(|buffer| buffer.is_shared()) else { return };
        let (size, before) = (buffer.size(), buffer.blocks.load(Ordering::Relaxed));
        let after = before.saturating_add_signed(change);
        buffer.blocks.store(after, Ordering::Relaxed);
        let unused = |blocks: u64| if blocks == 0 { 0 } else { size.saturating_sub(blocks * BLOCK_SIZE) };
        self.unused_bytes = self.unused_bytes + unused(after) - unused(before);
        match [before, after].map(|blocks| unused(blocks) > size / 2) {
            [false, true] => {
                let first = key.index.saturating_sub(view.part.start as u64 / BLOCK_SIZE);
                let indexes = first..first + size.div_ceil(BLOCK_SIZE);
                self.sparse.push_back(Sparse { view: view.clone(), file: key.file, indexes });
            }
            [true, false] => self.sparse.retain(|sparse| !sparse.view.has_buffer_of(view)),
            _ => {}
        }
    }
}
