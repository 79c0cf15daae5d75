//! Reading, writing and syncing open files.

use fuser::Errno;
use spritefs_common::{Clock, Error, WallClock};
use spritefs_proto::{Attributes, SetAttributesRequest};

use super::FileSystem;
use super::opening::OpenFile;
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::Outcome;
use crate::kernel::Pages;
use crate::tree::Located;

const UNVOUCHED_PAGES: &str = "a program maps or sends a file that another client may have open for writing, and can see \
                               bytes that are a second old; `read` is never stale";

pub struct Writing {
    /// For an append, only where the kernel believes the end to be.
    pub offset: u64,
    pub data: Vec<u8>,
    pub appends: bool,
    pub is_through_pages: bool,
    /// Of pages that a mapping has changed.
    pub is_stored: bool,
    /// The kernel will not follow it with an fsync, though the program has asked for that.
    pub needs_sync: bool,
    pub drops_privileges: bool,
}

impl FileSystem {
    pub async fn read(&self, handle: u64, offset: u64, length: u32, is_for_pages: bool) -> Outcome<Vec<u8>> {
        let open = self.files.get(handle)?;
        self.scans.before_reading(&open.file, self.kernel.parent(open.file.node), offset, length.into()).await;
        open.read_ahead(offset..offset.saturating_add(length.into())).await;
        // A mapping or `sendfile` will use these pages again without asking, so they need a callback to end them.
        if is_for_pages && !open.is_expected_read(offset..offset.saturating_add(length.into())) {
            open.file.client.try_caching(&*open.handle().await?).await?;
            if open.file.edition().is_none() {
                self.note_trouble(&Error::unavailable(UNVOUCHED_PAGES));
            }
        }
        let edition = open.file.edition();
        let data = open.file.client.read(&*open.handle().await?, offset, length.into()).await?;
        if is_for_pages {
            self.kernel.filled(&open.file, edition);
        }
        self.recorder.transferred(&open.recorded, "read", offset, data.len());
        Ok(data)
    }

    pub async fn write(&self, caller: Caller, handle: u64, mut writing: Writing) -> Outcome<u32> {
        let open = self.files.get(handle)?;
        if !writing.appends && !writing.is_stored {
            writing.appends = self.is_hidden_append(caller, &open.file, writing.offset);
        }
        let (is_stored, outcome) = (writing.is_stored, self.write_to(&open, writing).await);
        if is_stored {
            self.kernel.pages(open.file.node, |Pages { stores, .. }| {
                *if outcome.is_ok() { &mut stores.written } else { &mut stores.failed } += 1
            });
        }
        outcome
    }

    /// The kernel turns `RWF_APPEND` into a write at the end that it knows. That matters only if the true end may differ.
    fn is_hidden_append(&self, caller: Caller, file: &Located, offset: u64) -> bool {
        let may_be_elsewhere = file.client.contents(file.file).is_none_or(|contents| contents.size != offset);
        may_be_elsewhere
            && self.kernel.pages(file.node, |pages| pages.may_end_at(offset))
            && caller.system_call().is_some_and(|call| call.appends())
    }

    async fn write_to(&self, open: &OpenFile, writing: Writing) -> Outcome<u32> {
        let (OpenFile { file, recorded, .. }, Writing { offset, data, appends, .. }) = (open, &writing);
        self.programs.hold_back_writer().await;
        if writing.drops_privileges {
            self.drop_privileges(file).await?;
        }
        let (handle, before) = (open.handle().await?, file.client.contents(file.file));
        let written = match appends {
            true => file.client.append(&handle, data).await,
            false => file.client.write(&handle, *offset, data).await,
        };
        let start = before.filter(|_| *appends).map_or(*offset, |before| before.size);
        if writing.is_through_pages {
            let is_in_place = written.is_ok() && start == *offset;
            self.kernel.filled(file, before.filter(|_| is_in_place).map(|before| before.edition));
        } else {
            self.kernel.pages(file.node, Pages::bypassed);
            let may_be_mapped = self.kernel.pages(file.node, |pages| pages.are_in_use() && pages.opens() > 1);
            if may_be_mapped && !self.abilities().mixes_direct_and_cached {
                self.kernel.drop_pages(file.node).await;
            }
        }
        written?;
        self.kernel.pages(file.node, |pages| pages.reached(offset.saturating_add(data.len() as u64)));
        self.recorder.transferred(recorded, "write", start, data.len());
        if writing.needs_sync {
            file.client.fsync(&handle).await?;
            self.recorder.synced(recorded);
        }
        Ok(data.len() as u32)
    }

    /// `SEEK_DATA`, or else `SEEK_HOLE`. The end of the file counts as a hole.
    pub async fn seek(&self, handle: u64, from: i64, finds_data: bool) -> Outcome<u64> {
        let open = self.files.get(handle)?;
        self.kernel.collect_stores(&open.file).await?;
        let Attributes { size, holes, .. } = open.file.attributes().await?;
        let from = u64::try_from(from).ok().filter(|from| *from < size).ok_or(Errno::ENXIO)?;
        let found = match holes {
            0 if finds_data => from,
            0 => size,
            _ => open.file.client.seek(&*open.handle().await?, from, finds_data).await?,
        };
        if finds_data && found >= size { Err(Errno::ENXIO.into()) } else { Ok(found.min(size)) }
    }

    pub async fn sync(&self, handle: u64) -> Outcome<()> {
        let open = self.files.get(handle)?;
        open.file.client.fsync(&*open.handle().await?).await?;
        self.recorder.synced(&open.recorded);
        Ok(())
    }

    pub async fn sync_directory(&self, directory: NodeId) -> Outcome<()> {
        Ok(self.tree.locate(directory).client.sync_names().await?)
    }

    /// A log has no place to set aside for a file, so this only lengthens it and makes holes.
    pub async fn allocate(&self, caller: Caller, handle: u64, offset: u64, length: u64, mode: i32) -> Outcome<()> {
        let (open, end) = (self.files.get(handle)?, offset.saturating_add(length));
        let clears = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let (file, handle) = (&open.file, open.handle().await?);
        if caller.user != 0 {
            self.drop_privileges(file).await?;
        }
        let size = file.attributes().await?.size;
        let (makes_hole, lengthens) = (clears && offset < size, mode & libc::FALLOC_FL_KEEP_SIZE == 0 && end > size);
        if makes_hole {
            file.client.make_hole(&handle, offset..end.min(size)).await?;
        }
        if lengthens {
            file.client.lengthen(&handle, end).await?;
            self.kernel.pages(file.node, |pages| pages.reached(end));
            self.recorder.truncated(&open.recorded, end);
        }
        // It counts as a write even if it has nothing to do.
        if !makes_hole && !lengthens {
            let modified = Some(WallClock.now().0);
            self.set_attributes(file, SetAttributesRequest { modified, ..SetAttributesRequest::default() }).await?;
        }
        Ok(())
    }
}
