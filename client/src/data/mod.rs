//! The cached contents of files, in blocks of 4 KiB. This module does no I/O. Where it needs the server, it returns an
//! [`Obstacle`], and the caller asks again after removing that.
//!
//! `table` stores the blocks and indexes the dirty ones. Their bytes lie in a `buffer`, which the blocks of one transfer
//! share. `placement` decides which memory a block goes to, and which block makes way. `cache` reads and writes through
//! both. Whether the blocks are still current is the business of `coherence`.
//!
//! A block is *dirty* from a write until the server has acknowledged those bytes. It is *exposed* if it is dirty and
//! not in NVRAM, so that a crash would lose it.
//!
//! Invariants:
//! - Neither memory is over its capacity, and the dirty bytes fit the space that the server has granted.
//! - A dirty block leaves only when its file is destroyed or truncated.
//! - While a file may be cached, its blocks are whole: bytes past the end of a block's data are zeros, or lie past the
//!   end of the file. While it may not be cached, its blocks are only waiting to be written back, and are never read.

mod batch;
mod block;
mod block_map;
mod buffer;
mod cache;
mod key;
mod lru;
mod nvram;
mod placement;
mod slice;
mod table;
#[cfg(test)]
mod tests;

pub use batch::{Batch, Selection};
pub use buffer::View;
pub use cache::{BlockCache, Obstacle, Write};
pub use key::blocks_of;
pub use placement::Victims;
pub use slice::{Fetched, Gathered, Slice};
pub use table::Metadata;
