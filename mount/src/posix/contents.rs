//! Reading, writing and syncing open files.

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::{Clock, Error, WallClock};
use spritefs_proto::{Attributes, SetAttributesRequest};

use super::{growth, nodes};
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Busy, Pages, pages};
use crate::open::OpenFile;
use crate::tree::Located;

const UNLEASED_PAGES: &str = "a program maps or sends a file that another client may have open for writing, and can see \
                               bytes that are a second old; `read` is never stale";

/// A request runs to its end, so this bounds how long a copy goes on after its program has been killed.
const COPIED_PER_REQUEST: u64 = 32 << 20;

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

pub async fn read(cx: &Context, handle: u64, offset: u64, length: u32, is_for_pages: bool) -> Outcome<Bytes> {
    let open = cx.files.get(handle)?;
    // A mapping or `sendfile` will use these pages again without asking, so they need a callback to end them.
    if is_for_pages && !open.is_expected_read(offset..offset.saturating_add(length.into())) {
        open.file.client.try_caching(&*open.handle().await?).await?;
        if open.file.data_version().is_none() {
            cx.troubles.note(&Error::unavailable(UNLEASED_PAGES));
        }
    }
    let _filling = is_for_pages.then(|| cx.kernel.occupy(open.file.node, Busy::Fill));
    let data_version = open.file.data_version();
    let data = open.file.client.read_shared(&*open.handle().await?, offset, length.into()).await?;
    if is_for_pages {
        cx.kernel.filled(&open.file, data_version);
    }
    cx.programs.note_transfer(data.len());
    cx.recorder.transferred(&open.recorded, "read", offset, data.len());
    Ok(data)
}

pub async fn write(cx: &Context, caller: Caller, handle: u64, mut writing: Writing) -> Outcome<u32> {
    let open = cx.files.get(handle)?;
    if !writing.appends && !writing.is_stored {
        writing.appends = is_hidden_append(cx, caller, &open.file, writing.offset);
    }
    let (is_stored, outcome) = (writing.is_stored, write_to(cx, caller, &open, writing).await);
    if is_stored {
        cx.kernel.pages(open.file.node, |Pages { stores, .. }| {
            *if outcome.is_ok() { &mut stores.written } else { &mut stores.failed } += 1
        });
    }
    outcome
}

/// The kernel turns `RWF_APPEND` into a write at the end that it knows. That matters only if the true end may differ.
fn is_hidden_append(cx: &Context, caller: Caller, file: &Located, offset: u64) -> bool {
    let may_be_elsewhere = file.client.lender().contents(file.file).is_none_or(|contents| contents.size != offset);
    may_be_elsewhere
        && cx.kernel.pages(file.node, |pages| pages.may_end_at(offset))
        && caller.system_call().is_some_and(|call| call.appends())
}

async fn write_to(cx: &Context, caller: Caller, open: &OpenFile, writing: Writing) -> Outcome<u32> {
    let Writing { offset, data, appends, .. } = writing;
    let (OpenFile { file, recorded, .. }, length) = (open, data.len());
    cx.programs.hold_back_writer().await;
    if writing.drops_privileges {
        nodes::drop_privileges(cx, file).await?;
    }
    let (handle, before) = (open.handle().await?, file.client.lender().contents(file.file));
    let under_way = (writing.is_through_pages && !writing.is_stored).then(|| cx.kernel.occupy(file.node, Busy::Write));
    let written = file.client.write_owned(&handle, (!appends).then_some(offset), data, &[]).await;
    let start = before.filter(|_| appends).map_or(offset, |before| before.size);
    if writing.is_through_pages {
        let is_in_place = written.is_ok() && start == offset;
        cx.kernel.filled(file, before.filter(|_| is_in_place).map(|before| before.data_version));
    } else {
        cx.kernel.pages(file.node, Pages::bypassed);
        let may_be_mapped = cx.kernel.pages(file.node, |pages| pages.are_in_use() && pages.opens() > 1);
        if may_be_mapped && !cx.abilities().mixes_direct_and_cached {
            pages::drop_all(&cx.kernel, file.node).await;
        }
    }
    written?;
    let end = offset.saturating_add(length as u64);
    match writing.is_through_pages {
        true => cx.kernel.pages(file.node, |pages| pages.reached(end)),
        false => growth::note_write(cx, caller, open, end).await,
    }
    drop(under_way);
    cx.programs.note_transfer(length);
    cx.recorder.transferred(recorded, "write", start, length);
    if writing.needs_sync {
        file.client.fsync(&handle).await?;
        cx.recorder.synced(recorded);
    }
    Ok(length as u32)
}

/// `copy_file_range`, from and to a handle at an offset. After EOPNOTSUPP, the kernel reads and writes by itself.
pub async fn copy(cx: &Context, caller: Caller, from: (u64, u64), to: (u64, u64), length: u64) -> Outcome<u32> {
    let (source, target) = (cx.files.get(from.0)?, cx.files.get(to.0)?);
    if !source.file.shares_server_with(&target.file) {
        return Err(Errno::EOPNOTSUPP.into());
    } else if caller.user != 0 {
        nodes::drop_privileges(cx, &target.file).await?;
    }
    // The last request is never a short one, which would go through the cache.
    let length = if length > 2 * COPIED_PER_REQUEST { COPIED_PER_REQUEST } else { length };
    let handles = (source.handle().await?, target.handle().await?);
    let copied = target.file.client.copy((&handles.0, from.1), (&handles.1, to.1), length).await;
    drop(handles);
    if copied != Ok(None) {
        cx.kernel.pages(target.file.node, Pages::bypassed);
    }
    let copied = copied?.ok_or(Errno::EOPNOTSUPP)?;
    if copied > 0 {
        growth::note_write(cx, caller, &target, to.1 + copied).await;
    }
    cx.recorder.copied((&source.recorded, from.1), (&target.recorded, to.1), copied);
    Ok(copied as u32)
}

/// `SEEK_DATA`, or else `SEEK_HOLE`. The end of the file counts as a hole.
pub async fn seek(cx: &Context, handle: u64, from: i64, finds_data: bool) -> Outcome<u64> {
    let open = cx.files.get(handle)?;
    pages::collect_stores(&cx.kernel, &open.file).await?;
    let Attributes { size, holes, .. } = open.file.attributes().await?;
    let from = u64::try_from(from).ok().filter(|from| *from < size).ok_or(Errno::ENXIO)?;
    let found = match holes {
        0 if finds_data => from,
        0 => size,
        _ => open.file.client.seek(&*open.handle().await?, from, finds_data).await?,
    };
    if finds_data && found >= size { Err(Errno::ENXIO.into()) } else { Ok(found.min(size)) }
}

pub async fn sync(cx: &Context, handle: u64) -> Outcome<()> {
    let open = cx.files.get(handle)?;
    open.file.client.fsync(&*open.handle().await?).await?;
    cx.recorder.synced(&open.recorded);
    Ok(())
}

pub async fn sync_directory(cx: &Context, directory: NodeId) -> Outcome<()> {
    Ok(cx.tree.locate(directory).client.sync_names().await?)
}

/// A log has no place to set aside for a file, so this only lengthens it and makes holes.
pub async fn allocate(cx: &Context, caller: Caller, handle: u64, offset: u64, length: u64, mode: i32) -> Outcome<()> {
    let (open, end) = (cx.files.get(handle)?, offset.saturating_add(length));
    let clears = match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => false,
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
        _ => return Err(Errno::EOPNOTSUPP.into()),
    };
    let (file, handle) = (&open.file, open.handle().await?);
    if caller.user != 0 {
        nodes::drop_privileges(cx, file).await?;
    }
    let size = file.attributes().await?.size;
    let (makes_hole, lengthens) = (clears && offset < size, mode & libc::FALLOC_FL_KEEP_SIZE == 0 && end > size);
    if makes_hole {
        file.client.make_hole(&handle, offset..end.min(size)).await?;
    }
    if lengthens {
        file.client.lengthen(&handle, end).await?;
        cx.kernel.pages(file.node, |pages| pages.reached(end));
        cx.recorder.truncated(&open.recorded, end);
    }
    // It counts as a write even if it has nothing to do.
    if !makes_hole && !lengthens {
        let modified = Some(WallClock.now().0);
        nodes::set_attributes(cx, file, SetAttributesRequest { modified, ..SetAttributesRequest::default() }).await?;
    }
    Ok(())
}
