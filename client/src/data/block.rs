//! One cached block: its bytes, which of them are dirty, and when it was used.

use std::ops::Range;

use spritefs_common::{ByteRanges, Time};
use spritefs_proto::EXTENT_RESERVATION;

use super::buffer::View;

#[derive(Default)]
pub(super) struct Block {
    pub data: View,
    /// The bytes that have been written since they were last sent.
    pub unsent: ByteRanges,
    /// The bytes in a write-back that has not been answered. They may have been written again, too.
    pub sending: ByteRanges,
    /// The stamp of its last use.
    pub last_use: u64,
    pub is_volatile: bool,
    /// The time of the last use. It is kept only if the cache trades memory.
    pub used_at: Time,
    /// When a prefetch brought it, until it is first used.
    pub prefetched: Option<Time>,
    /// When the block will next be written or die, if a replay has foreseen that.
    pub next_change: u64,
    /// An fsync relies on the dirty bytes being in NVRAM, so they may not move to volatile memory.
    pub is_pinned: bool,
    /// What the journal holds of it: one span around all that was written since it was last clean.
    pub journaled: Range<usize>,
    /// What the table's totals include for it.
    pub counted: Usage,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Usage {
    pub dirty_bytes: u64,
    /// The space that those count for against the server's grant.
    pub reserved: u64,
    pub is_exposed: bool,
}

impl Block {
    pub fn is_clean(&self) -> bool {
        self.unsent.is_empty() && self.sending.is_empty()
    }

    pub fn usage(&self, is_in_nvram: bool) -> Usage {
        let ranges = self.unsent.iter().chain(self.sending.iter());
        Usage {
            dirty_bytes: self.unsent.bytes().max(self.sending.bytes()),
            reserved: ranges.map(|range| range.len() as u64 + EXTENT_RESERVATION).sum(),
            is_exposed: !self.is_clean() && !is_in_nvram,
        }
    }

    pub fn truncate(&mut self, length: usize) {
        self.data = self.data.slice(0..length);
    }
}
