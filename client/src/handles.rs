//! Opening and closing. A handle outlives a lapsed lease: it opens its file again at its next use.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{CloseRequest, OpenReply, OpenRequest, Path};
use tokio::time::Instant;

use crate::cache::{FileLocks, Selection};
use crate::link::Manner;
use crate::names::owned;
use crate::{Cause, Client, Policy};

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
    version: u64,
    number: AtomicU64,
    write: bool,
    _writer: Option<Arc<()>>,
    reopening: tokio::sync::Mutex<()>,
    pub(crate) locks: Arc<FileLocks>,
}

impl Handle {
    pub fn file(&self) -> FileId {
        self.file
    }

    /// The file's, when it was opened.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn may_write(&self) -> bool {
        self.write
    }

    pub(crate) fn number(&self) -> u64 {
        self.number.load(Ordering::Relaxed)
    }

    pub(crate) fn check_writable(&self, end: Option<u64>) -> Result<()> {
        if !self.write {
            return Err(Error::invalid("the file is open for reading only"));
        }
        let end = end.filter(|end| *end <= MAX_FILE_SIZE);
        end.map(drop).ok_or_else(|| Error::invalid(format!("a file holds at most {MAX_FILE_SIZE} bytes")))
    }

    /// Tells a writer, once, that earlier writes went to a conflict copy.
    pub(crate) fn check_conflict(&self) -> Result<()> {
        self.locks.conflict.lock().take_if(|_| self.write).map_or(Ok(()), Err)
    }
}

impl Client {
    pub async fn open(&self, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        self.open_for(0, path, mode).await
    }

    /// For a file that an earlier process had open.
    pub async fn open_by_number(&self, file: FileId, write: bool) -> Result<Handle> {
        let (path, writes_through) = (Some(Path { start: file.0, names: Bytes::new() }), self.policy.writes_through());
        self.open_with(OpenRequest { path, write, writes_through, ..OpenRequest::default() }, Manner::Waited).await
    }

    /// `process` tells the prefetcher whose open or exec this is.
    pub async fn open_for(&self, process: u64, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        let request = OpenRequest {
            path: self.path(path),
            write: mode != OpenMode::Read,
            create: matches!(mode, OpenMode::Create | OpenMode::CreateNew).then_some(owned(0o644)),
            exclusive: mode == OpenMode::CreateNew,
            writes_through: self.policy.writes_through(),
            ..OpenRequest::default()
        };
        self.open_with(request, Manner::Waited)
            .await
            .inspect(|handle| self.note_open(process, handle.file, handle.write))
    }

    pub(crate) async fn open_with(&self, request: OpenRequest, manner: Manner) -> Result<Handle> {
        let (ticket, write) = (self.link.ticket(), request.write);
        let path = request.path.as_ref().map(|path| path.names.clone()).unwrap_or_default();
        let (reply, attributes, locks) = loop {
            let reply = self.link.call_as(&ticket, request.clone(), manner).await?;
            let (attributes, mut cache) = (reply.attributes.unwrap_or_default(), self.cache());
            // If the session has ended since, its reclaim may have missed this handle.
            if ticket.is_current() {
                cache.granted(&attributes, ticket.number, write, &path);
                break (reply, attributes, cache.locks(FileId(attributes.file)));
            }
        };
        {
            let _alone = locks.operation.write().await;
            let mut cache = self.cache();
            // A reclaim since then named the handle, but not the caching that this reply allows.
            let cacheable = reply.cacheable && ticket.is_current() && manner != Manner::Late;
            cache.opened(&OpenReply { cacheable, ..reply }, ticket.number);
        }
        let (file, number) = (FileId(attributes.file), AtomicU64::new(ticket.number));
        let _writer = write.then(|| locks.writers.clone());
        Ok(Handle { file, version: attributes.version, number, write, _writer, reopening: Default::default(), locks })
    }

    /// The handle is closed even if this fails. Data that could not be written stays dirty.
    pub async fn close(&self, handle: Handle) -> Result<()> {
        let mut flushed = Ok(());
        if handle.write && self.policy == Policy::WriteOnClose && !self.cache().is_late(handle.file) {
            flushed = self.flush(handle.file, Selection::All, Cause::Close).await;
        }
        let (file, number, conflict) = (handle.file, handle.number(), handle.check_conflict());
        let clean_version = self.cache().closed(file, number, self.link.next_call());
        drop(handle);
        self.note_close(file);
        if let Some(clean_version) = clean_version {
            let request = CloseRequest { call: None, file: file.0, handle: number, clean_version };
            self.discard(FileId(self.link.call(request, Manner::Waited).await?.destroyed));
        }
        flushed.and(conflict)
    }

    /// Waits until the client has a lease, and the server has the handle open. The caller holds no lock of the file.
    pub(crate) async fn make_usable(&self, handle: &Handle, deadline: Instant) -> Result<()> {
        loop {
            self.link.wait_for(deadline, |state| state.lease.is_valid()).await?;
            if self.cache().is_usable(handle.file, handle.number()) {
                return Ok(());
            } else if Instant::now() >= deadline {
                return Err(self.link.look(|state| state.excuse()));
            } else if self.cache().is_late(handle.file) {
                self.link.wait_for(deadline, |state| !state.has_late_data).await?;
                continue;
            }
            let _alone = handle.reopening.lock().await;
            if !self.cache().has_handle(handle.file, handle.number()) {
                handle.number.store(self.open_by_number(handle.file, handle.write).await?.number(), Ordering::Relaxed);
            }
        }
    }
}
