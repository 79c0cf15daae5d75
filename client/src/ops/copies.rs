//! Copying between files at the server, after it has all that was dirty of both.

use spritefs_common::units::KIB;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::CopyRequest;

use super::context::Context;
use super::handles::{Retry, cache_for};
use super::upload::Flush;
use super::{transfers, write_back};
use crate::cache::{contents, leasing};
use crate::counts::Cause;
use crate::data::Selection;
use crate::handle::Handle;
use crate::link::{CallKind, SessionState};

/// A shorter copy is quicker through the cache, where it waits for no round trip. It is then written back as a patch.
const MIN_BYTES: u64 = 64 * KIB;

/// An open file, and an offset in it.
pub type Position<'a> = (&'a Handle, u64);

/// Returns how many bytes it has copied. Those are fewer at the source's end, and if an error came after some.
pub async fn copy(cx: &Context, from: Position<'_>, to: Position<'_>, length: u64) -> Result<Option<u64>> {
    to.0.check_writable(to.1.checked_add(length))?;
    if length < MIN_BYTES || !cx.link.look(SessionState::copies) {
        cx.cache().lineage.note_copy(to.0.file(), from.0.file(), (from.1 as i64).wrapping_sub(to.1 as i64));
        return Ok(None);
    }
    let (length, mut done) = (length.min(u64::MAX - from.1), 0);
    while done < length {
        let attempt = || try_copy(cx, (from.0, from.1 + done), (to.0, to.1 + done), length - done);
        match Retry::new(cx, to.0, true).run(attempt).await {
            Err(error) if done == 0 => return Err(error),
            Ok(0) | Err(_) => break,
            Ok(copied) => done += copied,
        }
    }
    Ok(Some(done))
}

/// The source's lock is not held across the call, since two copies could then wait for each other. If its lease ends
/// meanwhile, the server refuses the call as lapsed.
async fn try_copy(
    cx: &Context,
    (source, source_offset): Position<'_>,
    (target, offset): Position<'_>,
    length: u64,
) -> Result<u64> {
    Retry::new(cx, source, false).run(|| send_source(cx, source, source_offset)).await?;
    let (file, _alone) = (target.file(), target.locks().operation.write().await);
    write_back::send(cx, Flush::all(file, Cause::Recall)).await?;
    write_back::send_what_precedes_data(cx, file).await?;
    let now = cache_for(cx, target, true).map(|_| cx.now())?;
    let request = CopyRequest {
        call: None,
        file: file.0,
        offset,
        source: source.file().0,
        source_offset,
        length,
        modified: now.0,
    };
    let changed = transfers::change(cx, file, request, CallKind::Waited).await;
    if changed.as_ref().is_err_and(|error| error.kind() == ErrorKind::Lapsed) {
        leasing::doubt(&mut cx.cache(), source.file());
    }
    let changed = changed?;
    let copied = changed.offset.checked_sub(offset).filter(|copied| *copied <= length);
    let copied = copied.ok_or_else(|| Error::unavailable("the server has copied other bytes than it was asked to"))?;
    if copied > 0 {
        contents::copied(&mut cx.cache(), file, offset..changed.offset, changed.holes, now);
        cx.counter.add(|traffic| {
            traffic.read += copied;
            traffic.written += copied;
            traffic.copied += copied;
        });
    }
    Ok(copied)
}

/// Sends the source's dirty data from `offset` on. The last of it tells the server where the file ends.
async fn send_source(cx: &Context, source: &Handle, offset: u64) -> Result<()> {
    let (file, _shared) = (source.file(), source.locks().operation.read().await);
    let blocks = cache_for(cx, source, false)?.blocks.table().dirty_blocks(file, offset..u64::MAX);
    write_back::send(cx, Flush { file, selection: Selection::Blocks(&blocks), cause: Cause::Recall }).await
}
