//! What a pager needs of a diskless client: frames from the cache, and pages to and from the server.

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{ErrorKind, Result, Time};
use spritefs_proto::Path;

use super::context::Context;
use super::handles::{Retry, cache_for};
use super::{names, open, prefetch, transfers, write_back};
use crate::borrower::Needs;
use crate::cache::validity;
use crate::counts::{Cause, Fetch};
use crate::handle::Handle;
use crate::link::CallKind;

/// What a block takes in memory, with its places in the tables.
pub const FRAME_COST: u64 = BLOCK_SIZE + 512;

/// The client as the cache's [`Rival`](crate::Rival) for memory sees it.
#[derive(Clone, Copy)]
pub struct Paging<'a>(pub(crate) &'a Context);

impl Paging<'_> {
    /// Asks the cache for a frame. `oldest_use` is the time of the page that the rival must reuse otherwise.
    pub async fn ask_for_frame(self, oldest_use: impl FnOnce() -> Time) -> Result<bool> {
        let cx = self.0;
        if cx.config.negotiation.is_none() {
            return Ok(false);
        } else if cx.cache().blocks.placement().concede_unused() {
            return Ok(true);
        }
        let theirs = oldest_use();
        loop {
            let conceded = cx.cache().blocks.placement().concede(theirs);
            match conceded {
                Ok(conceded) => return Ok(conceded),
                Err(victims) => write_back::until_settled(cx, || write_back::send_victims(cx, &victims)).await?,
            }
        }
    }

    /// Frees up to `most` clean blocks at once, for a rival that cannot wait. Returns how many.
    pub fn give_way(self, most: u64) -> u64 {
        let retired = most.min(self.0.cache().retired.give_up(most.saturating_mul(BLOCK_SIZE)) / BLOCK_SIZE);
        let freed = retired + self.0.cache().blocks.placement().concede_clean(most - retired);
        self.0.sweep();
        freed
    }

    /// How many frames the cache would begin to give up, if it were asked now.
    pub fn spare_frames(self, oldest_use: Option<Time>) -> u64 {
        self.0.cache().blocks.placement().spare_frames(oldest_use)
    }

    /// How much of the volatile cache only a write-back could free, at most.
    pub fn exposed_bytes(self) -> u64 {
        self.0.cache().blocks.placement().dirty_frames() * BLOCK_SIZE
    }

    /// How much the volatile cache has been given.
    pub fn cache_capacity(self) -> u64 {
        self.0.cache().blocks.placement().frames() * BLOCK_SIZE
    }

    /// About how much memory the whole cache takes once its frames are full: blocks, leases, names and bases.
    pub fn footprint(self) -> u64 {
        let mut cache = self.0.cache();
        let blocks = cache.blocks.placement().frames() * FRAME_COST + cache.blocks.table().unused_bytes();
        blocks + cache.retired.bytes() + cache.lineage.bytes() + cache.leases.counted_bytes()
    }

    /// The memory that the blocks in NVRAM take too, since the file is only their journal.
    pub fn nvram_footprint(self) -> u64 {
        self.0.cache().blocks.placement().nvram_blocks() * FRAME_COST
    }

    /// Gives up this many frames, since the rest of the cache has grown. Unused ones go first, and then clean blocks.
    /// Returns how many it could.
    pub fn shrink(self, frames: u64) -> u64 {
        let mut cache = self.0.cache();
        let placement = cache.blocks.placement();
        let unused = (0..frames).take_while(|_| placement.concede_unused()).count() as u64;
        unused + if unused < frames { placement.concede_clean(frames - unused) } else { 0 }
    }

    /// How much the volatile cache could hold now.
    pub fn cache_room(self) -> u64 {
        self.0.cache().blocks.placement().available_frames() * BLOCK_SIZE
    }

    /// How much the volatile cache holds now.
    pub fn cached_bytes(self) -> u64 {
        self.0.cache().blocks.placement().used_frames() * BLOCK_SIZE
    }

    /// Opens a file that is never cached and has no name, so that it ends with its handle or its client.
    pub async fn open_swap(self) -> Result<Handle> {
        let (cx, mut attempt) = (self.0, 0);
        let (path, handle) = loop {
            let name = format!(".swap-{:08x}-{attempt}", crc32c::crc32c(&cx.config.process.to_le_bytes()));
            let path = Path { start: cx.config.root.0, names: name.into() };
            let request = open::uncached_creation(path.clone(), open::owned(0o600));
            match open::without_lease(cx, request, CallKind::Background).await {
                Err(error) if error.kind() == ErrorKind::Exists && attempt < 9 => attempt += 1,
                opened => break (path, opened?.never_caching()),
            }
        };
        validity::distrust(&mut cx.cache(), handle.file(), 0);
        names::remove(cx, path, false, Needs::default()).await.map(|()| handle)
    }

    /// Reads a whole page, of swap or of a program. It is copied from the cache if it is there, and does not enter the
    /// cache.
    pub async fn page_in(self, handle: &Handle, page: u64) -> Result<Vec<u8>> {
        let (cx, file, bytes) = (self.0, handle.file(), page * BLOCK_SIZE..(page + 1) * BLOCK_SIZE);
        let attempt = || async {
            let _shared = handle.locks().operation.read().await;
            let cached = {
                let mut cache = cache_for(cx, handle, false)?;
                cache.size(file).and_then(|_| cache.blocks.peek(file, page))
            };
            if let Some(data) = cached {
                return Ok(data.to_vec());
            }
            transfers::clear_leftovers(cx, file).await?;
            let data = transfers::read(cx, file, bytes.clone(), Fetch::Paging).await?;
            cx.counter.add(|traffic| traffic.page_ins += 1);
            Ok(data.to_vec())
        };
        let mut data = Retry::new(cx, handle, false).run(attempt).await?;
        data.resize(BLOCK_SIZE as usize, 0);
        prefetch::note_read(cx, file, bytes);
        Ok(data)
    }

    /// `is_awaited` says that a fault is waiting for the frame.
    pub async fn page_out(self, handle: &Handle, page: u64, data: &[u8], is_awaited: bool) -> Result<()> {
        let (cx, kind) = (self.0, if is_awaited { CallKind::Waited } else { CallKind::Background });
        let attempt = || async {
            let _alone = handle.locks().operation.write().await;
            drop(cache_for(cx, handle, true)?);
            transfers::write(cx, handle.file(), Some(page * BLOCK_SIZE), data, kind).await
        };
        Retry::new(cx, handle, true).run(attempt).await?;
        cx.counter.sent(handle.file(), Cause::Paging, data.len() as u64);
        cx.counter.add(|traffic| traffic.page_outs += 1);
        Ok(())
    }
}
