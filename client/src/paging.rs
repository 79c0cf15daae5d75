//! What a pager needs of a diskless client: frames from the cache, and pages to and from the server.

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{ErrorKind, Result, Time};
use spritefs_proto::OpenRequest;

use crate::link::Manner;
use crate::names::owned;
use crate::{Cause, Client, Fetch, Handle};

impl Client {
    /// Asks the cache for a frame. `oldest_use` is that of the page that the rival must reuse otherwise.
    pub async fn ask_for_frame(&self, oldest_use: impl FnOnce() -> Time) -> Result<bool> {
        if self.config.negotiation.is_none() {
            return Ok(false);
        } else if self.cache().concede_unused() {
            return Ok(true);
        }
        let theirs = oldest_use();
        loop {
            let conceded = self.cache().concede(theirs);
            match conceded {
                Ok(conceded) => return Ok(conceded),
                Err(victims) => self.until_settled(|| self.evict_blocks(&victims)).await?,
            }
        }
    }

    /// Frees up to `most` clean blocks at once, for a rival that cannot wait. Returns how many.
    pub fn give_way(&self, most: u64) -> u64 {
        let freed = self.cache().concede_clean(most);
        self.sweep();
        freed
    }

    /// What only a write-back could free, at most.
    pub fn exposed_bytes(&self) -> u64 {
        self.cache().exposed_blocks * BLOCK_SIZE
    }

    /// Frames that the cache would begin to give up, if it were asked now.
    pub fn spare_frames(&self, oldest_use: Option<Time>) -> u64 {
        self.cache().spare_frames(oldest_use)
    }

    /// What the volatile cache has been given.
    pub fn cache_capacity(&self) -> u64 {
        self.cache().volatile_capacity() * BLOCK_SIZE
    }

    /// What the volatile cache could hold now.
    pub fn cache_room(&self) -> u64 {
        self.cache().volatile_room() * BLOCK_SIZE
    }

    /// What the volatile cache holds now.
    pub fn cached_bytes(&self) -> u64 {
        self.cache().volatile_blocks() * BLOCK_SIZE
    }

    /// A file that is never cached and has no name, so that it ends with its handle or its client.
    pub async fn open_swap(&self) -> Result<Handle> {
        let mut attempt = 0;
        let (name, mut handle) = loop {
            let name = format!(".swap-{:08x}-{attempt}", crc32c::crc32c(&self.config.process.to_le_bytes()));
            let (path, create) = (self.path(&name), Some(owned(0o600)));
            let request = OpenRequest {
                path,
                write: true,
                create,
                exclusive: true,
                writes_through: true,
                ..OpenRequest::default()
            };
            match self.open_with(request, Manner::Background).await {
                Err(error) if error.kind() == ErrorKind::Exists && attempt < 9 => attempt += 1,
                opened => break (name, opened?),
            }
        };
        handle.may_lease = false;
        self.cache().distrust(handle.file(), 0, self.link.next_call());
        self.remove_file(name).await.map(|()| handle)
    }

    /// A whole page, of swap or of a program. It is copied from the cache if it is there, and does not enter it.
    pub async fn page_in(&self, handle: &Handle, page: u64) -> Result<Vec<u8>> {
        let (file, bytes) = (handle.file(), page * BLOCK_SIZE..(page + 1) * BLOCK_SIZE);
        let attempt = || async {
            let _shared = handle.locks.operation.read().await;
            let cached = self.cache_for(handle, false)?.copy_block(file, page);
            if let Some(data) = cached {
                return Ok(data);
            }
            self.clear_leftovers(file).await?;
            let data = self.fetch(file, bytes.clone(), Fetch::Paging).await?;
            self.cache().traffic.page_ins += 1;
            Ok(data.to_vec())
        };
        let mut data = self.persist(handle, false, attempt).await?;
        data.resize(BLOCK_SIZE as usize, 0);
        self.note_read(file, bytes);
        Ok(data)
    }

    /// `is_awaited` if a fault is waiting for the frame.
    pub async fn page_out(&self, handle: &Handle, page: u64, data: &[u8], is_awaited: bool) -> Result<()> {
        let manner = if is_awaited { Manner::Waited } else { Manner::Background };
        let attempt = || async {
            let _alone = handle.locks.operation.write().await;
            drop(self.cache_for(handle, true)?);
            self.send_write(handle.file(), Some(page * BLOCK_SIZE), data, manner).await
        };
        self.persist(handle, true, attempt).await?;
        let mut cache = self.cache();
        cache.count_sent(handle.file(), Cause::Paging, data.len() as u64);
        cache.traffic.page_outs += 1;
        Ok(())
    }
}
