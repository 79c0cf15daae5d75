//! Making holes in files, and finding them. The server makes them, after it has all that was dirty.

use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::{Error, Result};
use spritefs_proto::{DataMap, ReadRequest, TruncateRequest};

use super::context::Context;
use super::handles::{Retry, cache_for};
use super::upload::Flush;
use super::{transfers, write_back};
use crate::cache::contents;
use crate::counts::Cause;
use crate::handle::Handle;
use crate::link::CallKind;

pub async fn make(cx: &Context, handle: &Handle, mut bytes: Range<u64>) -> Result<()> {
    handle.check_writable(Some(bytes.end))?;
    while !bytes.is_empty() {
        bytes.start = Retry::new(cx, handle, true).run(|| try_hole(cx, handle, bytes.clone())).await?;
    }
    Ok(())
}

pub async fn seek(cx: &Context, handle: &Handle, mut from: u64, finds_data: bool) -> Result<u64> {
    loop {
        let (data, reach) = Retry::new(cx, handle, false).run(|| try_map(cx, handle, from)).await?;
        let found = match finds_data {
            true => data.overlapping(from..u64::MAX).next().map_or(u64::MAX, |bytes| bytes.start.max(from)),
            false => data.get(&from).map_or(from, |bytes| bytes.end),
        };
        if found < reach || reach == u64::MAX {
            return Ok(found);
        } else if reach <= from {
            return Err(Error::unavailable("the server has said nothing of the file's holes"));
        }
        from = reach;
    }
}

/// Returns where the file has data, here or at the server, and how far from `offset` on that is known.
async fn try_map(cx: &Context, handle: &Handle, offset: u64) -> Result<(RangeSet<u64>, u64)> {
    let (file, _shared) = (handle.file(), handle.locks().operation.read().await);
    // This comes first, since what is written back meanwhile would otherwise be in neither place.
    let dirty = cache_for(cx, handle, false)?.blocks.table().dirty_stretches(file);
    write_back::send_what_precedes_data(cx, file).await?;
    let request = ReadRequest { file: file.0, offset, maps: true, ..ReadRequest::default() };
    // To an older server, all of a file is data.
    let unknown = || DataMap { stretches: vec![(0..u64::MAX).into()], reach: u64::MAX };
    let DataMap { stretches, reach } = cx.link.call(request, CallKind::Waited).await?.map.unwrap_or_else(unknown);
    let all = stretches.into_iter().chain(dirty).map(|bytes| bytes.range());
    Ok((all.filter(|bytes| !bytes.is_empty()).collect(), reach))
}

/// Returns how far it got.
async fn try_hole(cx: &Context, handle: &Handle, bytes: Range<u64>) -> Result<u64> {
    let (file, _alone) = (handle.file(), handle.locks().operation.write().await);
    write_back::send(cx, Flush::all(file, Cause::Recall)).await?;
    write_back::send_what_precedes_data(cx, file).await?;
    let (now, version) = (cx.now(), cache_for(cx, handle, true)?.files.known_version(file));
    let hole = Some(bytes.clone().into());
    let request = TruncateRequest { file: file.0, modified: now.0, version, hole, ..TruncateRequest::default() };
    let changed = transfers::change(cx, file, request, CallKind::Waited).await?;
    contents::hole_made(&mut cx.cache(), file, bytes.clone(), changed.holes, now);
    let reach = Some(changed.offset).filter(|reach| *reach > bytes.start);
    reach.ok_or_else(|| Error::unavailable("the server has made nothing of a hole"))
}
