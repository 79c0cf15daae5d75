//! Reading, writing and truncating at the server, past the cache's dirty blocks.

use std::ops::Range;

use bytes::Bytes;
use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Changed, Extent, ReadReply, ReadRequest, TruncateRequest, Unary, WriteRequest};

use super::context::Context;
use super::deltas::Fetching;
use super::upload::Flush;
use super::write_back;
use crate::cache::{contents, leasing, validity};
use crate::counts::{Cause, Fetch};
use crate::link::CallKind;
use crate::prediction::Prefetcher;

/// At most this many bytes are copied under one hold of the cache's lock. It is a multiple of the block size.
pub const COPIED_AT_ONCE: usize = 64 << 10;

/// Fetches at most one transfer.
pub async fn read(cx: &Context, file: FileId, bytes: Range<u64>, why: Fetch) -> Result<Bytes> {
    let length = (bytes.end - bytes.start) as u32;
    write_back::send_what_precedes_data(cx, file).await?;
    let _ahead_of_prefetches = cx.prefetcher.as_ref().map(Prefetcher::begin_demand_read);
    let mut fetching = (why != Fetch::Uncached).then(|| Fetching::begin(cx, file, bytes.clone())).flatten();
    let mut data = loop {
        let signature = fetching.as_ref().map(Fetching::signature).unwrap_or_default();
        let request = ReadRequest { file: file.0, offset: bytes.start, length, signature, ..ReadRequest::default() };
        let reply = cx.link.call(request, CallKind::Waited).await;
        if reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Lapsed) {
            leasing::doubt(&mut cx.cache(), file);
        }
        let ReadReply { data, delta, .. } = reply?;
        let Some(fetching) = fetching.take() else { break data };
        if let Some(data) = fetching.finish(cx, data, delta) {
            break data;
        }
    };
    data.truncate(length as usize);
    cx.counter.fetched(file, why, data.len() as u64);
    Ok(data)
}

/// Writes at most one transfer, at the end of the file if there is no offset. None of the file's blocks may be dirty.
pub async fn write(cx: &Context, file: FileId, offset: Option<u64>, data: &[u8], kind: CallKind) -> Result<()> {
    write_back::send_what_precedes_data(cx, file).await?;
    let (now, version, append) = (cx.now(), cx.cache().files.known_version(file), offset.is_none());
    let extents = vec![Extent { offset: offset.unwrap_or(0), data: Bytes::copy_from_slice(data) }];
    let request = WriteRequest { file: file.0, extents, modified: now.0, version, append, ..WriteRequest::default() };
    let changed = change(cx, file, request, kind).await?;
    let (offset, mut done) = (offset.unwrap_or(changed.offset.min(MAX_FILE_SIZE)), 0);
    while done < data.len() {
        let position = offset + done as u64;
        let end = data.len().min(done + COPIED_AT_ONCE - (position % COPIED_AT_ONCE as u64) as usize);
        contents::copy_written(&mut cx.cache(), file, position, &data[done..end]);
        done = end;
    }
    contents::written_through(&mut cx.cache(), file, offset..offset + data.len() as u64, now);
    Ok(())
}

pub async fn truncate(cx: &Context, file: FileId, size: u64, kind: CallKind) -> Result<()> {
    let (now, version) = (cx.now(), cx.cache().files.known_version(file));
    change(cx, file, TruncateRequest { file: file.0, size, modified: now.0, version, ..Default::default() }, kind)
        .await?;
    contents::truncated(&mut cx.cache(), file, size, now);
    Ok(())
}

/// Makes a call that changes the file's contents. If it is unknown whether the server has the change, nothing that is
/// cached of the file can be believed any more.
pub async fn change(
    cx: &Context,
    file: FileId,
    request: impl Unary<Reply = Changed>,
    kind: CallKind,
) -> Result<Changed> {
    let ticket = cx.link.ticket();
    // After a crash, the journal must not bring back bytes that were written back before this change.
    cx.sync_journal().await?;
    let doubt = |error: &Error| {
        if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) {
            validity::distrust(&mut cx.cache(), file, 0);
        }
    };
    cx.link.call_as(&ticket, request, kind).await.inspect_err(doubt)
}

/// Before the server is asked directly, it must have what is left of a file that may no longer be cached.
pub async fn clear_leftovers(cx: &Context, file: FileId) -> Result<()> {
    if validity::has_leftovers(&cx.cache(), file) {
        write_back::send(cx, Flush::all(file, Cause::Recall)).await?;
        validity::distrust(&mut cx.cache(), file, 0);
    }
    Ok(())
}
