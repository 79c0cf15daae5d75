//! Reading, writing, truncating and syncing an open file.
//!
//! Each operation is tried under the file's `operation` lock. If the lease lapses meanwhile, it lets go, has the handle
//! made usable again, and goes on from where it was.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Result};
use spritefs_proto::TruncateRequest;

use super::context::Context;
use super::handles::{Retry, cache_for};
use super::transfers::{self, COPIED_AT_ONCE};
use super::upload::Flush;
use super::{prefetch, scans, trees, write_back};
use crate::cache::changes::{self, Local};
use crate::cache::{contents, journaling};
use crate::config::Policy;
use crate::counts::{Cause, Fetch};
use crate::data::{Fetched, Gathered, Obstacle, Selection, View, Write, blocks_of};
use crate::handle::Handle;
use crate::link::CallKind;

/// The result is short only at the end of the file.
pub async fn read(cx: &Context, handle: &Handle, offset: u64, length: u64) -> Result<Bytes> {
    let (mut wanted, mut out) = (offset..offset.saturating_add(length), Gathered::default());
    if offset == 0 {
        trees::before_reading(cx, handle.file()).await;
    }
    scans::before_reading(cx, handle, wanted.clone()).await;
    let mut retry = Retry::new(cx, handle, false);
    let mut outcome = Ok(None);
    while outcome == Ok(None) {
        outcome = retry.once(try_read(cx, handle, &mut wanted, &mut out)).await;
    }
    let out = out.finish();
    prefetch::note_read(cx, handle.file(), offset..offset.saturating_add(out.len() as u64));
    outcome.map(|_| out)
}

/// Without an offset, this appends. `next_changes` says for each block when it will next be written or die, if that is
/// known. The cache keeps owned data as it is.
pub async fn write(
    cx: &Context,
    handle: &Handle,
    offset: Option<u64>,
    data: Cow<'_, [u8]>,
    next_changes: &[u64],
) -> Result<()> {
    let (borrowed, buffer) = match data {
        Cow::Owned(owned) if owned.capacity() as u64 <= MAX_TRANSFER => (Cow::default(), Some(View::from(owned))),
        other => (other, None),
    };
    let data = buffer.as_deref().unwrap_or(&borrowed);
    handle.check_writable(offset.unwrap_or(0).checked_add(data.len() as u64))?;
    let (mut retry, mut done) = (Retry::new(cx, handle, true), 0);
    let mut outcome = Ok(None);
    while outcome == Ok(None) {
        outcome = retry.once(try_write(cx, handle, offset, (data, buffer.as_ref()), next_changes, &mut done)).await;
    }
    // The file's lock is free again, so a slow journal holds up no reader.
    outcome.and(cx.append_journal().await)?;
    scans::after_writing(cx, handle, offset, data.len() as u64).await;
    Ok(())
}

/// With `only_grows`, this cuts off nothing that another client has added.
pub async fn truncate(cx: &Context, handle: &Handle, size: u64, only_grows: bool) -> Result<()> {
    handle.check_writable(Some(size))?;
    Retry::new(cx, handle, true).run(|| try_truncate(cx, handle, size, only_grows)).await?;
    cx.append_journal().await
}

/// Returns once the file's data would survive a power cut, on the server or in this client's NVRAM.
pub async fn fsync(cx: &Context, handle: &Handle) -> Result<()> {
    let (file, uses_nvram) = (handle.file(), cx.policy().uses_nvram());
    if cx.policy() == Policy::Hybrid {
        cx.cache().blocks.pin(file);
    }
    // The file's name is in the queue, or depends on what is.
    let (through, flush) =
        (if uses_nvram { 0 } else { u64::MAX }, [Flush { file, selection: Selection::Exposed, cause: Cause::Fsync }]);
    // Even a write-back of nothing would send the file's making, which is as safe in NVRAM as its data.
    if !uses_nvram || cx.cache().has_any(file, Selection::Exposed) {
        write_back::until_settled(cx, || write_back::send_many(cx, through, &flush)).await?;
    }
    write_back::finish_sync(cx).await?;
    cx.reports.lock().take_conflict(file, handle.id(), handle.errors())
}

async fn try_read(cx: &Context, handle: &Handle, wanted: &mut Range<u64>, out: &mut Gathered) -> Result<()> {
    let (file, _shared) = (handle.file(), handle.locks().operation.read().await);
    let (mut fetched, mut slices) = (Fetched::default(), Vec::new());
    loop {
        let outcome = {
            let mut cache = cache_for(cx, handle, false)?;
            let Some(size) = cache.size(file) else { break };
            *wanted = wanted.start.min(size)..wanted.end.min(size);
            cache.blocks.read(file, wanted, &fetched, &mut slices)
        };
        out.add_slices(&mut slices);
        match outcome {
            Ok(()) => return Ok(()),
            Err(obstacle) => remove_obstacle(cx, obstacle, file, Fetch::Demand, &mut fetched).await?,
        }
    }
    transfers::clear_leftovers(cx, file).await?;
    while !wanted.is_empty() {
        let asked = wanted.start..wanted.end.min(wanted.start.saturating_add(MAX_TRANSFER));
        let data = transfers::read(cx, file, asked.clone(), Fetch::Uncached).await?;
        let got = asked.start..asked.start.saturating_add(data.len() as u64);
        cx.counter.add(|traffic| {
            traffic.read += data.len() as u64;
            traffic.misses += blocks_of(&got).count() as u64;
        });
        out.add(data);
        wanted.start = if got == asked { asked.end } else { wanted.end };
    }
    Ok(())
}

/// `done` counts the bytes of `data` that have been written, in this try and in earlier ones.
async fn try_write(
    cx: &Context,
    handle: &Handle,
    offset: Option<u64>,
    (data, buffer): (&[u8], Option<&View>),
    next_changes: &[u64],
    done: &mut usize,
) -> Result<()> {
    let (file, _alone, mut fetched) = (handle.file(), handle.locks().operation.write().await, Fetched::default());
    // While the file may be cached, nobody else writes it. Otherwise only the server knows where it ends.
    let end = cache_for(cx, handle, true)?.size(file);
    let offset = offset.or(end.map(|end| end.saturating_sub(*done as u64)));
    handle.check_writable(offset.unwrap_or(0).checked_add(data.len() as u64))?;
    while let Some(offset) = offset.filter(|_| *done < data.len() && !cx.policy().writes_through()) {
        let outcome = {
            let (mut cache, room) = (cache_for(cx, handle, true)?, cx.room());
            if cache.size(file).is_none() {
                break;
            }
            cx.check_journal()?;
            let (end, mut outcome) = (data.len().min(*done + COPIED_AT_ONCE), Ok(()));
            while *done < end && outcome.is_ok() {
                let position = offset + *done as u64;
                let next_change = next_changes.get((position / BLOCK_SIZE - offset / BLOCK_SIZE) as usize).copied();
                let write = Write {
                    file,
                    offset: position,
                    data: &data[*done..],
                    buffer,
                    next_change: next_change.unwrap_or(u64::MAX),
                };
                outcome = contents::write_block(&mut cache, &write, &fetched, room).map(|written| *done += written);
            }
            outcome
        };
        match outcome {
            Ok(()) => {}
            // Removals may be waiting in the queue.
            Err(Obstacle::NoRoom) if !cx.cache().queue.is_empty() => write_back::send_queue(cx, &[]).await?,
            // The server then decides at once whether there is space.
            Err(Obstacle::NoRoom) if cx.cache().is_clean(file) => break,
            Err(obstacle) => remove_obstacle(cx, obstacle, file, Fetch::WriteFetch, &mut fetched).await?,
        }
    }
    for data in data[*done..].chunks(MAX_TRANSFER as usize) {
        drop(cache_for(cx, handle, true)?);
        transfers::clear_leftovers(cx, file).await?;
        transfers::write(cx, file, offset.map(|offset| offset + *done as u64), data, CallKind::Waited).await?;
        *done += data.len();
        cx.counter.add(|traffic| traffic.written += data.len() as u64);
        cx.counter.sent(file, Cause::Uncached, data.len() as u64);
    }
    Ok(())
}

async fn try_truncate(cx: &Context, handle: &Handle, size: u64, only_grows: bool) -> Result<()> {
    let (file, _alone) = (handle.file(), handle.locks().operation.write().await);
    transfers::clear_leftovers(cx, file).await?;
    // While the file may be cached, nobody else writes it.
    let known = cache_for(cx, handle, true)?.size(file);
    match known {
        Some(known) if only_grows && known >= size => return Ok(()),
        None if only_grows => {
            let (modified, version) = (cx.now().0, cx.cache().files.known_version(file));
            let request = TruncateRequest { file: file.0, size, modified, version, only_grows, ..Default::default() };
            return cx.link.call(request, CallKind::Waited).await.map(drop);
        }
        _ => {}
    }
    let _no_write_back = loop {
        let (no_write_back, room) = (handle.locks().sending.lock().await, cx.room());
        let local = changes::truncate(&mut *cache_for(cx, handle, true)?, file, size, room)?;
        match local {
            Local::Done => return Ok(()),
            Local::Remote => break no_write_back,
            Local::Blocked => drop(no_write_back),
        }
        write_back::send_queue(cx, &[]).await?;
    };
    journaling::begin_truncation(&mut *cache_for(cx, handle, true)?, file, size);
    let sent = transfers::truncate(cx, file, size, CallKind::Waited).await;
    journaling::end_truncation(&mut cx.cache(), file, sent.is_ok());
    sent.and(cx.sync_journal().await)
}

async fn remove_obstacle(
    cx: &Context,
    obstacle: Obstacle,
    file: FileId,
    why: Fetch,
    fetched: &mut Fetched,
) -> Result<()> {
    match obstacle {
        Obstacle::Fetch(bytes) => {
            *fetched = Fetched::new(&bytes, &transfers::read(cx, file, bytes.clone(), why).await?)
        }
        Obstacle::WriteBack(victims) => write_back::send_victims(cx, &victims).await?,
        Obstacle::NoRoom => write_back::send(cx, Flush::all(file, Cause::Eviction)).await?,
    }
    Ok(())
}
