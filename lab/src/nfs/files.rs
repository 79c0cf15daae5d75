//! This half of the NFS model reads and writes open files through the page cache. It decides when the client sends
//! READ, WRITE and COMMIT.

use std::collections::BTreeMap;
use std::ops::Range;

use spritefs_client::{Cause, Fetch};
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::readahead::{Readahead, Window};
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};

use super::pages::{PAGE, Pages};
use super::{Mount, Procedure};
use crate::model::Opened;
use crate::trace::Access;

const EVERY_PAGE: Range<u64> = 0..u64::MAX;
/// When the replies to WRITEs that are under way together cross, Linux can take its own change for another client's.
/// That is a matter of chance. This is about how many it takes, as measured on small writes.
const OVERLAPS_PER_DOUBT: u64 = 20;

struct OpenFile {
    file: FileId,
    access: Access,
    /// This open made the file, and nothing has been written to it.
    is_new: bool,
    readahead: Readahead,
}

pub struct Files {
    /// By the model's number.
    opens: BTreeMap<u64, OpenFile>,
    pages: Pages,
}

fn lost_open() -> Error {
    Error::new(ErrorKind::Stale, "the replay lost track of an open file")
}

fn size_of(mount: &Mount, file: FileId) -> u64 {
    mount.inodes.get(file).map_or(0, |inode| inode.size)
}

/// How much of the page lies within a file of this size.
fn length_of(index: u64, size: u64) -> usize {
    size.saturating_sub(index * BLOCK_SIZE).min(BLOCK_SIZE) as usize
}

impl Files {
    pub fn new(cache: u64) -> Files {
        Files { opens: BTreeMap::new(), pages: Pages::new(cache) }
    }

    pub fn file_of(&self, number: u64) -> Option<FileId> {
        self.opens.get(&number).map(|open| open.file)
    }

    pub fn cached_bytes(&self) -> u64 {
        self.pages.bytes()
    }

    pub fn dirty_files(&self) -> impl Iterator<Item = (FileId, Time)> {
        self.pages.dirty_files()
    }

    fn open_file(&mut self, number: u64) -> Result<&mut OpenFile> {
        self.opens.get_mut(&number).ok_or_else(lost_open)
    }

    pub fn open(&mut self, mount: &mut Mount, Opened { number, access, .. }: Opened, file: FileId, is_new: bool) {
        self.opens.insert(number, OpenFile { file, access, is_new, readahead: Readahead::default() });
        mount.inodes.update(file, |inode| {
            inode.has_old_pages |= inode.opens == 0 && std::mem::take(&mut inode.drops_pages_at_open);
            (inode.opens, inode.write_opens) = (inode.opens + 1, inode.write_opens + u64::from(access.writes()));
        });
    }

    /// This is the "close" of close-to-open.
    pub async fn close(&mut self, mount: &mut Mount, number: u64) -> Result<FileId> {
        let OpenFile { file, access, .. } = self.opens.remove(&number).ok_or_else(lost_open)?;
        if access.writes() {
            self.flush(mount, file, Cause::Close).await?;
        }
        mount.inodes.update(file, |inode| {
            (inode.opens, inode.write_opens) = (inode.opens - 1, inode.write_opens - u64::from(access.writes()));
        });
        Ok(file)
    }

    pub async fn fsync(&mut self, mount: &mut Mount, number: u64) -> Result<()> {
        let file = self.open_file(number)?.file;
        self.flush(mount, file, Cause::Fsync).await
    }

    pub async fn truncate(&mut self, mount: &mut Mount, number: u64, size: u64) -> Result<()> {
        let OpenFile { file, is_new, .. } = *self.open_file(number)?;
        self.flush(mount, file, Cause::Recall).await?;
        // That is `O_TRUNC` beside `O_CREAT`.
        if is_new && size == 0 && size_of(mount, file) == 0 {
            return Ok(());
        }
        let (before, client) = (mount.calls.peek(file, "").await?, mount.calls.client.clone());
        let Some((before, handle)) = before.zip(mount.calls.open(file, true).await?) else {
            return mount.ask(Procedure::Setattr, file).await.map(drop);
        };
        mount.calls.count((Procedure::Setattr, Some(file), true), client.truncate(&handle, size)).await?;
        let after = mount.calls.peek(file, "").await?;
        after.iter().for_each(|after| mount.inodes.refresh_after_change(&before, after, mount.now));
        self.pages.cut(file, size);
        client.close(handle).await
    }

    /// `None` if another client has removed the file.
    pub async fn read(&mut self, mount: &mut Mount, number: u64, bytes: Range<u64>) -> Result<Option<Vec<u8>>> {
        let file = self.open_file(number)?.file;
        if !mount.revalidate(file).await? {
            return Ok(None);
        }
        self.drop_old_pages(mount, file).await?;
        let (end, mut out) = (bytes.end.min(size_of(mount, file)), Vec::new());
        let wanted = bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE);
        for index in (wanted.start..end.div_ceil(BLOCK_SIZE)).filter(|_| bytes.start < end) {
            if !self.bring_in(mount, number, index..wanted.end).await? {
                return Ok(None);
            }
            let page = self.pages.touch(file, index);
            // Readahead that is needed at once still has to cross the link.
            mount.calls.traffic.waited_bytes += if page.read_ahead_at == Some(mount.now) { page.unused } else { 0 };
            mount.calls.traffic.prefetch.used += std::mem::take(&mut page.unused);
            out.extend_from_slice(&page.data[length_of(index, bytes.start)..length_of(index, end)]);
            self.open_file(number)?.readahead.last_page = Some(index);
        }
        self.make_room(mount).await.map(|()| Some(out))
    }

    /// Makes the first of the `wanted` pages whole, and reads ahead. Returns whether the file still exists.
    async fn bring_in(&mut self, mount: &mut Mount, number: u64, wanted: Range<u64>) -> Result<bool> {
        let (open, index) = (self.opens.get_mut(&number).ok_or_else(lost_open)?, wanted.start);
        let (file, page) = (open.file, self.pages.get(open.file, index));
        let (is_hit, is_marked) = page.map_or((false, false), |page| (page.is_whole, page.is_marked));
        *if is_hit { &mut mount.calls.traffic.hits } else { &mut mount.calls.traffic.misses } += 1;
        if page.is_none() || is_marked {
            let is_cached = |index| self.pages.get(file, index).is_some();
            let window = open.readahead.window(index, wanted.end - index, is_marked, is_cached);
            if is_marked {
                self.pages.touch(file, index).is_marked = false;
            }
            if !self.fetch_window(mount, file, window, wanted.clone()).await? {
                return Ok(false);
            }
        }
        if self.pages.get(file, index).is_some_and(|page| page.is_whole) {
            return Ok(true);
        }
        self.flush_pages(mount, file, index..index + 1, Cause::Recall).await?;
        self.fetch(mount, file, index..index + 1, (wanted, Fetch::Demand)).await
    }

    async fn fetch_window(
        &mut self,
        mount: &mut Mount,
        file: FileId,
        window: Window,
        wanted: Range<u64>,
    ) -> Result<bool> {
        let pages = window.pages.start..window.pages.end.min(size_of(mount, file).div_ceil(BLOCK_SIZE));
        let missing = Vec::from_iter(pages.filter(|index| self.pages.get(file, *index).is_none()));
        for run in missing.chunk_by(|one, next| one + 1 == *next) {
            let run = run[0]..run[0] + run.len() as u64;
            if !self.fetch(mount, file, run.clone(), (wanted.clone(), Fetch::Demand)).await? {
                return Ok(false);
            } else if let Some(marked) = window.marked.filter(|marked| run.contains(marked)) {
                self.pages.touch(file, marked).is_marked = true;
            }
        }
        Ok(true)
    }

    /// One READ. The `wanted` pages count under `why`, and the rest as prefetched. Returns whether the file still
    /// exists.
    async fn fetch(
        &mut self,
        mount: &mut Mount,
        file: FileId,
        pages: Range<u64>,
        (wanted, why): (Range<u64>, Fetch),
    ) -> Result<bool> {
        let (start, is_awaited) = (pages.start * BLOCK_SIZE, wanted.contains(&pages.start));
        let bytes = start..(pages.end * BLOCK_SIZE).min(size_of(mount, file)).max(start);
        let Some((data, attributes)) = mount.calls.read(file, bytes, is_awaited).await? else {
            mount.inodes.forget(file);
            return Ok(false);
        };
        let mut chunks = data.chunks(PAGE);
        for index in pages {
            let (page, chunk) = (self.pages.touch(file, index), chunks.next().unwrap_or_default());
            let why = if wanted.contains(&index) { why } else { Fetch::Prefetch };
            page.read_ahead_at = (!is_awaited).then_some(mount.now);
            page.data.fill(0);
            page.data[..chunk.len()].copy_from_slice(chunk);
            (page.is_whole, page.unused) = (true, if why == Fetch::Prefetch { chunk.len() as u64 } else { 0 });
            mount.calls.count_fetched(file, why, chunk.len() as u64);
        }
        mount.inodes.refresh(&attributes, mount.now);
        Ok(true)
    }

    pub async fn write(&mut self, mount: &mut Mount, number: u64, offset: u64, mut data: &[u8]) -> Result<()> {
        let open = self.open_file(number)?;
        let (file, may_read) = (open.file, open.access != Access::Write);
        open.is_new = false;
        if offset > size_of(mount, file) {
            mount.revalidate(file).await?;
        }
        self.drop_old_pages(mount, file).await?;
        mount.calls.traffic.written += data.len() as u64;
        let (mut index, mut start) = (offset / BLOCK_SIZE, offset as usize % PAGE);
        while let Some(part) = data.split_off(..data.len().min(PAGE - start)).filter(|part| !part.is_empty()) {
            self.write_page(mount, (file, index), start, part, may_read).await?;
            (index, start) = (index + 1, 0);
        }
        self.make_room(mount).await
    }

    async fn write_page(
        &mut self,
        mount: &mut Mount,
        (file, index): (FileId, u64),
        start: usize,
        data: &[u8],
        may_read: bool,
    ) -> Result<()> {
        let (bytes, length) = (start..start + data.len(), length_of(index, size_of(mount, file)));
        let leaves_nothing = length == 0 || (start == 0 && bytes.end >= length);
        let page = self.pages.get(file, index);
        // A program that may read is likely to read the rest of the page.
        if may_read && !leaves_nothing && page.is_none_or(|page| !page.is_whole && !page.is_dirty()) {
            self.fetch(mount, file, index..index + 1, (index..index + 1, Fetch::WriteFetch)).await?;
        }
        let page = self.pages.touch(file, index);
        if leaves_nothing && !page.is_whole {
            page.data[length..].fill(0);
            page.is_whole = true;
        }
        // Sending all of a page that is known saves calls, and overwrites what other clients have written to it.
        let widened = if page.is_whole { 0..bytes.end.max(length) } else { bytes.clone() };
        if page.is_apart_from(&widened) {
            self.flush_pages(mount, file, index..index + 1, Cause::Eviction).await?;
        }
        self.pages.touch(file, index).data[bytes.clone()].copy_from_slice(data);
        let end = index * BLOCK_SIZE + bytes.end as u64;
        mount.calls.traffic.overwritten += self.pages.dirty((file, index), bytes, widened, mount.now);
        mount.inodes.update(file, |inode| (inode.size, inode.is_dirty) = (inode.size.max(end), true));
        Ok(())
    }

    async fn drop_old_pages(&mut self, mount: &mut Mount, file: FileId) -> Result<()> {
        if mount.inodes.get(file).is_some_and(|inode| inode.has_old_pages) {
            self.flush(mount, file, Cause::Recall).await?;
            self.pages.cut(file, 0);
            mount.inodes.update(file, |inode| inode.has_old_pages = false);
        }
        Ok(())
    }

    /// Drops the pages of a file that has been removed, as the kernel does with its inode.
    pub fn drop_if_gone(&mut self, mount: &Mount, file: FileId) {
        if mount.inodes.get(file).is_none() {
            self.pages.cut(file, 0);
        }
    }

    async fn make_room(&mut self, mount: &mut Mount) -> Result<()> {
        while let Some(file) = self.pages.shrink() {
            self.flush(mount, file, Cause::Eviction).await?;
        }
        Ok(())
    }

    pub async fn flush(&mut self, mount: &mut Mount, file: FileId, cause: Cause) -> Result<()> {
        self.flush_pages(mount, file, EVERY_PAGE, cause).await
    }

    /// A lone WRITE that an application waits for is made durable at once. Any others are followed by COMMIT.
    async fn flush_pages(&mut self, mount: &mut Mount, file: FileId, pages: Range<u64>, cause: Cause) -> Result<()> {
        let stretches = self.pages.take_dirty(file, pages);
        if stretches.is_empty() {
            return Ok(());
        }
        let (before, client) = (mount.calls.peek(file, "").await?, mount.calls.client.clone());
        let Some((before, handle)) = before.zip(mount.calls.open(file, true).await?) else {
            mount.calls.traffic.deleted += stretches.iter().map(|stretch| stretch.written).sum::<u64>();
            return mount.ask(Procedure::Write, file).await.map(drop);
        };
        let is_awaited = !matches!(cause, Cause::Timer | Cause::Drain);
        for (place, stretch) in stretches.iter().enumerate() {
            let writing = client.write(&handle, stretch.offset, &stretch.data);
            mount.calls.count((Procedure::Write, Some(file), is_awaited), writing).await?;
            // The real client has them all under way at once.
            mount.calls.traffic.waits -= u64::from(is_awaited && place > 0);
            mount.calls.count_sent(file, cause, stretch.data.len() as u64);
            mount.calls.counts.padding += stretch.data.len() as u64 - stretch.written;
        }
        match is_awaited && stretches.len() == 1 {
            true => client.fsync(&handle).await?,
            false => mount.calls.count((Procedure::Commit, Some(file), is_awaited), client.fsync(&handle)).await?,
        }
        mount.inodes.update(file, |inode| {
            inode.is_dirty = self.pages.is_dirty(file);
            inode.overlapped_writes += stretches.len() as u64 - 1;
            if inode.overlapped_writes >= OVERLAPS_PER_DOUBT {
                (inode.overlapped_writes, inode.drops_pages_at_open) = (0, true);
            }
        });
        let after = mount.calls.peek(file, "").await?;
        after.iter().for_each(|after| mount.inodes.refresh_after_change(&before, after, mount.now));
        client.close(handle).await
    }
}
