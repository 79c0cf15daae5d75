//! What an application does with an open file.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use spritefs_common::limits::{BLOCK_SIZE, MAX_FILE_SIZE, MAX_TRANSFER};
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{CloseRequest, Extent, OpenRequest, ReadRequest, SyncRequest, TruncateRequest, WriteRequest};

use crate::cache::{Fetched, FileLocks, Obstacle, Selection, blocks_of};
use crate::link::Manner;
use crate::names::owned;
use crate::{Cause, Client, Fetch, Policy};

/// Whoever may write may read too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    Read,
    Write,
    /// Write, creating a missing file.
    Create,
    /// Write a file that must not exist yet.
    CreateNew,
}

/// An open file. It stays open on the server until it is given to [`Client::close`].
pub struct Handle {
    file: FileId,
    number: u64,
    write: bool,
    locks: Arc<FileLocks>,
}

impl Handle {
    pub fn file(&self) -> FileId {
        self.file
    }

    fn check_writable(&self, end: Option<u64>) -> Result<()> {
        if !self.write {
            return Err(Error::invalid("the file is open for reading only"));
        }
        let end = end.filter(|end| *end <= MAX_FILE_SIZE);
        end.map(drop).ok_or_else(|| Error::invalid(format!("a file holds at most {MAX_FILE_SIZE} bytes")))
    }
}

impl Client {
    pub async fn open(&self, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        let write = mode != OpenMode::Read;
        let request = OpenRequest {
            call: None,
            path: self.path(path),
            write,
            create: matches!(mode, OpenMode::Create | OpenMode::CreateNew).then_some(owned(0o644)),
            exclusive: mode == OpenMode::CreateNew,
            writes_through: self.policy.writes_through(),
        };
        let ticket = self.link.ticket();
        let reply = self.link.call_as(&ticket, request, Manner::Waited).await?;
        let file = FileId(reply.attributes.unwrap_or_default().file);
        let handle = Handle { file, number: ticket.number, write, locks: self.cache().locks(file) };
        let alone = handle.locks.operation.write().await;
        let may_go_on = self.cache().opened(&reply, write, ticket.number);
        let outcome = if may_go_on { Ok(()) } else { self.stop_caching(file, reply.stamp).await };
        drop(alone);
        match outcome {
            Ok(()) => Ok(handle),
            Err(error) => self.close(handle).await.and(Err(error)),
        }
    }

    /// The handle is closed even if this fails. Data that could not be written stays dirty.
    pub async fn close(&self, handle: Handle) -> Result<()> {
        let Handle { file, number, write, .. } = handle;
        let mut flushed = Ok(false);
        if write && self.policy == Policy::WriteOnClose {
            flushed = self.write_back(file, Selection::All, Cause::Close).await;
        }
        let clean_version = self.cache().closed(file, write, self.link.next_call());
        let request = CloseRequest { call: None, file: file.0, handle: number, clean_version };
        let reply = self.link.call(request, Manner::Waited).await?;
        drop(handle.locks);
        self.discard(FileId(reply.destroyed));
        flushed.map(drop)
    }

    /// Short only at the end of the file.
    pub async fn read(&self, handle: &Handle, offset: u64, length: u64) -> Result<Vec<u8>> {
        let _shared = handle.locks.operation.read().await;
        let Some(size) = self.cache().size(handle.file) else {
            return self.read_uncached(handle.file, offset..offset.saturating_add(length)).await;
        };
        let mut wanted = offset.min(size)..offset.saturating_add(length).min(size);
        let mut out = Vec::with_capacity((wanted.end - wanted.start).min(MAX_TRANSFER) as usize);
        let mut fetched = Fetched::default();
        loop {
            let outcome = self.cache().read(handle.file, &mut wanted, &fetched, &mut out);
            match outcome {
                Ok(()) => return Ok(out),
                Err(obstacle) => self.overcome(obstacle, handle.file, Fetch::Demand, &mut fetched).await?,
            }
        }
    }

    /// On an error, a leading part of `data` may have been written.
    pub async fn write(&self, handle: &Handle, offset: u64, data: &[u8]) -> Result<()> {
        self.write_foreseen(handle, offset, data, &[]).await
    }

    /// `next_changes` says, for each block written, when it will next be written or die, on any rising scale.
    pub async fn write_foreseen(&self, handle: &Handle, offset: u64, data: &[u8], next_changes: &[u64]) -> Result<()> {
        handle.check_writable(offset.checked_add(data.len() as u64))?;
        let _alone = handle.locks.operation.write().await;
        if self.policy.writes_through() || self.cache().size(handle.file).is_none() {
            return self.write_through(handle.file, offset, data).await;
        }
        let (mut done, mut fetched) = (0, Fetched::default());
        while done < data.len() {
            let position = offset + done as u64;
            let next_change = next_changes.get((position / BLOCK_SIZE - offset / BLOCK_SIZE) as usize);
            let (rest, next_change) = (&data[done..], next_change.copied().unwrap_or(u64::MAX));
            let outcome = self.cache().write_block(handle.file, position, rest, &fetched, next_change);
            match outcome {
                Ok(written) => done += written,
                Err(obstacle) => self.overcome(obstacle, handle.file, Fetch::WriteFetch, &mut fetched).await?,
            }
        }
        Ok(())
    }

    pub async fn truncate(&self, handle: &Handle, size: u64) -> Result<()> {
        handle.check_writable(Some(size))?;
        let _alone = handle.locks.operation.write().await;
        let _no_write_back = handle.locks.sending.lock().await;
        let now = self.config.clock.now();
        self.link
            .call(TruncateRequest { call: None, file: handle.file.0, size, modified: now.0 }, Manner::Waited)
            .await?;
        self.cache().truncated(handle.file, size, now, self.link.next_call());
        Ok(())
    }

    /// Returns once the file's data would survive a power cut: on the server, or in this client's NVRAM.
    pub async fn fsync(&self, handle: &Handle) -> Result<()> {
        if self.policy == Policy::Hybrid {
            self.cache().promise(handle.file);
        }
        let synced = self.write_back(handle.file, Selection::Exposed, Cause::Fsync).await?;
        if !synced && !self.policy.uses_nvram() {
            self.link.call(SyncRequest::default(), Manner::Synced).await?;
        }
        Ok(())
    }

    async fn overcome(&self, obstacle: Obstacle, file: FileId, why: Fetch, fetched: &mut Fetched) -> Result<()> {
        match obstacle {
            Obstacle::Fetch(bytes) => *fetched = Fetched::new(bytes.clone(), self.fetch(file, bytes, why).await?),
            Obstacle::WriteBack(victims) => {
                self.write_back(victims.file, Selection::Blocks(&victims.blocks), Cause::Eviction).await?;
            }
        }
        Ok(())
    }

    async fn fetch(&self, file: FileId, bytes: Range<u64>, why: Fetch) -> Result<Bytes> {
        let length = (bytes.end - bytes.start) as u32;
        let request = ReadRequest { call: None, file: file.0, offset: bytes.start, length };
        let mut data = self.link.call(request, Manner::Waited).await?.data;
        data.truncate(length as usize);
        self.cache().traffic.fetched[why as usize] += data.len() as u64;
        Ok(data)
    }

    async fn read_uncached(&self, file: FileId, mut wanted: Range<u64>) -> Result<Vec<u8>> {
        let (offset, mut out) = (wanted.start, Vec::new());
        while !wanted.is_empty() {
            let end = wanted.end.min(wanted.start.saturating_add(MAX_TRANSFER));
            out.extend_from_slice(&self.fetch(file, wanted.start..end, Fetch::Uncached).await?);
            wanted.start = if offset + (out.len() as u64) < end { wanted.end } else { end };
        }
        let traffic = &mut self.cache().traffic;
        traffic.read += out.len() as u64;
        traffic.misses += blocks_of(&(offset..offset + out.len() as u64)).count() as u64;
        Ok(out)
    }

    async fn write_through(&self, file: FileId, mut offset: u64, data: &[u8]) -> Result<()> {
        for data in data.chunks(MAX_TRANSFER as usize) {
            let now = self.config.clock.now();
            let extents = vec![Extent { offset, data: Bytes::copy_from_slice(data) }];
            let request = WriteRequest { call: None, file: file.0, extents, modified: now.0, clean_version: 0 };
            let reply = self.link.call(request, Manner::Waited).await;
            let mut cache = self.cache();
            // The server may or may not have a write that failed, so nothing cached can be believed.
            reply.inspect_err(|_| cache.forget(file, 0, self.link.next_call()))?;
            cache.wrote_through(file, offset, data, now, self.link.next_call());
            cache.traffic.written += data.len() as u64;
            cache.traffic.sent[Cause::Uncached as usize] += data.len() as u64;
            offset += data.len() as u64;
        }
        Ok(())
    }
}
