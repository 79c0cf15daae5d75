//! Opening and closing. A handle outlives a lease that has lapsed or been recalled: it opens its file again at its next use.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use bytes::Bytes;
use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::{Error, ErrorKind, FileId, Result, Version};
use spritefs_proto::{CloseRequest, OpenReply, OpenRequest, Ownership, Path};
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::cache::{Cache, FileLocks, Origin, Selection, Unchanged};
use crate::leased::Errand;
use crate::link::{Manner, Ticket};
use crate::names::owned;
use crate::reports::Heard;
use crate::{Cause, Client, Needs, Policy};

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

/// While a file cannot be cached, every so many calls ask for a lease again.
const CALLS_PER_RETRY: u32 = 64;

/// An open file. It stays open until it is given to [`Client::close`].
pub struct Handle {
    file: FileId,
    version: u64,
    id: u64,
    /// As the server knows it, if it does.
    number: AtomicU64,
    /// Calls since a lease was last refused.
    uncached_calls: AtomicU32,
    write: bool,
    pub(crate) may_lease: bool,
    pub(crate) heard: Heard,
    reopening: tokio::sync::Mutex<()>,
    pub(crate) locks: Arc<FileLocks>,
}

impl Handle {
    pub(crate) fn open(cache: &mut Cache, file: FileId, number: u64, write: bool, path: &Bytes) -> Handle {
        let (id, version, locks) = (cache.begin_use(file, write, path), cache.known_version(file), cache.locks(file));
        let (heard, uncached_calls, reopening) = Default::default();
        Handle {
            file,
            version,
            id,
            number: number.into(),
            uncached_calls,
            write,
            may_lease: true,
            heard,
            reopening,
            locks,
        }
    }

    /// Tells it from the client's other handles.
    pub fn id(&self) -> u64 {
        self.id
    }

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
}

impl Client {
    pub async fn open(&self, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        self.open_for(0, path, mode).await
    }

    /// For a file that an earlier process had open.
    pub async fn open_by_number(&self, file: FileId, write: bool) -> Result<Handle> {
        if self.is_leasing {
            return self.reopen(file, write, &Path::default()).await;
        }
        self.open_with(self.request_to_open(file, write), Manner::Waited).await
    }

    pub(crate) fn request_to_open(&self, file: FileId, write: bool) -> OpenRequest {
        let (path, writes_through) = (Some(Path::of_file(file)), self.policy.writes_through());
        let Needs { reopens, insists: wants_callback, .. } = self.needs;
        OpenRequest { path, write, writes_through, reopens, wants_callback, ..OpenRequest::default() }
    }

    /// `process` tells the prefetcher whose open or exec this is.
    pub async fn open_for(&self, process: u64, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        self.open_as(process, path, mode, owned(0o644)).await
    }

    /// `ownership` is for a file that has to be created.
    pub async fn open_as(
        &self,
        process: u64,
        path: impl AsRef<[u8]>,
        mode: OpenMode,
        ownership: Ownership,
    ) -> Result<Handle> {
        let is_name = !path.as_ref().is_empty() && !path.as_ref().contains(&b'/');
        let request = OpenRequest {
            path: self.path(path),
            write: mode != OpenMode::Read,
            create: matches!(mode, OpenMode::Create | OpenMode::CreateNew).then_some(ownership),
            exclusive: mode == OpenMode::CreateNew,
            writes_through: self.policy.writes_through(),
            ..OpenRequest::default()
        };
        let opened = if self.is_leasing {
            self.open_leased(request).await
        } else {
            self.open_with(request, Manner::Waited).await
        };
        if let Some(handle) = opened.as_ref().ok().filter(|_| is_name) {
            self.cache().note_directory(handle.file, self.start);
        }
        opened.inspect(|handle| self.note_open(process, handle.file, handle.write))
    }

    /// For a caller that opens files by their numbers, and so knows more of them than the client does. It is kept only
    /// for a file that is in the cache.
    pub fn note_origin(&self, file: FileId, origin: Origin) {
        self.cache().note_origin(file, origin);
    }

    /// Makes a file with no name, which belongs to the directory at which this client's paths begin.
    pub async fn open_nameless(&self, ownership: Ownership) -> Result<Handle> {
        let (path, writes_through) = (self.origin(""), self.policy.writes_through());
        let request =
            OpenRequest { write: true, create: Some(ownership), nameless: true, writes_through, ..Default::default() };
        match self.is_leasing {
            true => self.open_at_server(path.clone(), &request, &path).await?.0,
            false => self.open_with(OpenRequest { path: Some(path), ..request }, Manner::Waited).await,
        }
    }

    /// Gives a handle that the server knows, and asks for no lease.
    pub(crate) async fn open_with(&self, request: OpenRequest, manner: Manner) -> Result<Handle> {
        let (ticket, path) = (self.link.ticket(), request.path.clone().unwrap_or_default().names);
        loop {
            let reply = self.link.call_as(&ticket, request.clone(), manner).await?;
            let reply = OpenReply { cacheable: reply.cacheable && manner != Manner::Late, ..reply };
            if let Some(handle) = self.take_handle(&ticket, reply, request.write, &path, None).await {
                return Ok(handle);
            }
        }
    }

    /// The inner error names the file, if its lease was overtaken. Also returns where the path is to be resumed.
    pub(crate) async fn open_on(
        &self,
        mut errand: Errand<'_>,
        request: OpenRequest,
        path: &Bytes,
    ) -> (Result<Result<Handle, FileId>>, Option<Path>) {
        let (reply, grants) = match errand.send(request.clone()).await {
            (Ok(reply), grants) => (reply, grants),
            (Err(error), grants) => return (Err(error), grants.resume),
        };
        let (ticket, file) = (&errand.ticket, FileId(reply.attributes.unwrap_or_default().file));
        let unchanged = ticket.terms().map(|terms| Unchanged {
            file: FileId(terms.cached_file),
            since: Version(terms.cached_version),
            stretches: &grants.unchanged,
        });
        let Some(lease) = &grants.opened else {
            return (Ok(self.take_handle(ticket, reply, request.write, path, unchanged).await.ok_or(file)), None);
        };
        let locks = self.cache().locks(file);
        let (_alone, mut cache) = (locks.operation.write().await, self.cache());
        let is_leased = ticket.is_current() && cache.opened_under_lease(&reply, lease, ticket.number, unchanged);
        (Ok(is_leased.then(|| Handle::open(&mut cache, file, 0, request.write, path)).ok_or(file)), None)
    }

    /// `None` if the session has ended since the reply, so that its reclaim may have missed this handle.
    async fn take_handle(
        &self,
        ticket: &Ticket<'_>,
        reply: OpenReply,
        write: bool,
        path: &Bytes,
        unchanged: Option<Unchanged<'_>>,
    ) -> Option<Handle> {
        let attributes = reply.attributes.unwrap_or_default();
        let handle = {
            let mut cache = self.cache();
            ticket.is_current().then(|| cache.granted(&attributes, ticket.number, write))?;
            Handle {
                version: attributes.version,
                ..Handle::open(&mut cache, FileId(attributes.file), ticket.number, write, path)
            }
        };
        let alone = handle.locks.operation.write().await;
        // A reclaim since then named the handle, but not the caching that this reply allows.
        let cacheable = reply.cacheable && ticket.is_current();
        self.cache().opened(&OpenReply { cacheable, ..reply }, ticket.number, unchanged);
        drop(alone);
        Some(handle)
    }

    /// What a close owes its caller, for one who cannot wait for the handle's end: the policy's write-back, and the
    /// news of a conflict.
    pub async fn before_close(&self, handle: &Handle) -> Result<()> {
        self.write_on_close(handle).await.and_then(|()| self.check_conflict(handle))
    }

    fn check_conflict(&self, handle: &Handle) -> Result<()> {
        if handle.write { self.reports.lock().check_conflict(handle.file, handle.id, &handle.heard) } else { Ok(()) }
    }

    async fn write_on_close(&self, handle: &Handle) -> Result<()> {
        if handle.write {
            self.cache().note_closed(handle.file);
        }
        let is_due = handle.write && self.policy == Policy::WriteOnClose && !self.cache().is_late(handle.file);
        if is_due { self.flush(handle.file, Selection::All, Cause::Close).await } else { Ok(()) }
    }

    /// The handle is closed even if this fails. Data that could not be written stays dirty.
    pub async fn close(&self, handle: Handle) -> Result<()> {
        let (file, written) = (handle.file, self.write_on_close(&handle).await);
        let outcome = written.and(self.unlock_all(&handle).await);
        let conflict = self.check_conflict(&handle);
        self.note_close(file);
        self.close_handle(handle).await?;
        if self.is_leasing {
            self.release_if_nameless(file).await;
            self.sweep();
        }
        outcome.and(conflict)
    }

    pub(crate) async fn close_handle(&self, handle: Handle) -> Result<()> {
        let (file, number) = (handle.file, handle.number());
        drop(handle);
        self.cache().end_use(file);
        self.close_at_server(file, number).await
    }

    async fn close_at_server(&self, file: FileId, number: u64) -> Result<()> {
        let clean_version = self.cache().closed(file, number, self.link.next_call());
        if let Some(clean_version) = clean_version {
            let request = CloseRequest { call: None, file: file.0, handle: number, clean_version };
            self.discard(FileId(self.link.call(request, Manner::Waited).await?.destroyed));
        }
        Ok(())
    }

    /// Waits until the client has its lease from the server, and either a lease of the file or a handle that the server
    /// knows. The caller holds no lock of the file.
    pub(crate) async fn make_usable(&self, handle: &Handle, write: bool, deadline: Instant) -> Result<()> {
        let (file, mut backoff) = (handle.file, Backoff::default());
        loop {
            self.link.wait_for(deadline, |state| state.lease.is_valid()).await?;
            let (is_usable, is_cached) = {
                let mut cache = self.cache();
                if cache.has_lost_locks(file) {
                    let lost = "a lock on this file lapsed while the client was away; unlock or close it";
                    return Err(Error::new(ErrorKind::Conflict, lost));
                }
                let is_usable = cache.is_usable(file, handle.number(), write);
                (is_usable || (self.is_leasing && cache.use_lease(file, write)), cache.size(file).is_some())
            };
            let is_due =
                || handle.uncached_calls.fetch_add(1, Ordering::Relaxed) % CALLS_PER_RETRY == CALLS_PER_RETRY - 1;
            let retries = is_usable && !is_cached && self.is_leasing && handle.may_lease && is_due();
            if is_usable && !retries {
                return Ok(());
            } else if Instant::now() >= deadline {
                return Err(self.link.look(|state| state.excuse()));
            }
            let _stall = self.stall(file);
            if self.cache().is_late(file) {
                self.link.wait_for(deadline, |state| !state.has_late_data).await?;
                continue;
            }
            backoff.pause().await;
            let _alone = handle.reopening.lock().await;
            if retries || !self.cache().is_usable(file, handle.number(), write) {
                // A lease for reading is shared, so a handle that may write asks for no more than it needs.
                self.open_again(handle, write || (handle.write && (retries || !self.is_leasing))).await?;
            }
        }
    }

    /// Asks the server whether a file that could not be cached now can. Either way, a callback precedes the next open
    /// for writing.
    pub async fn try_caching(&self, handle: &Handle) -> Result<()> {
        let (_stall, _alone) = (self.stall(handle.file), handle.reopening.lock().await);
        let is_due = self.policy != Policy::NoCache && self.contents(handle.file).is_none();
        if is_due {
            self.needing(Needs { insists: true, ..Needs::default() }).open_again(handle, false).await
        } else {
            Ok(())
        }
    }

    /// The caller holds the handle's `reopening` lock.
    async fn open_again(&self, handle: &Handle, write: bool) -> Result<()> {
        let client = self.needing(Needs { reopens: true, ..self.needs });
        let fresh = Box::pin(client.open_by_number(handle.file, write)).await?;
        fresh.number.store(handle.number.swap(fresh.number(), Ordering::Relaxed), Ordering::Relaxed);
        self.close_handle(fresh).await
    }
}
