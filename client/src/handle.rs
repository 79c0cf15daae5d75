//! An open file. A handle outlives a lease that has lapsed or been recalled: it opens its file again at its next use.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::{Error, FileId, Result};

use crate::cache::Cache;
use crate::coherence::FileLocks;
use crate::reports::ErrorCursor;
use crate::scans::Stream;

/// While a file cannot be cached, one call in this many asks for a lease again.
const CALLS_PER_RETRY: u32 = 64;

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

/// It stays open until it is given to [`Client::close`](crate::Client::close).
pub struct Handle {
    file: FileId,
    version: u64,
    id: u64,
    write: bool,
    /// The number by which the server knows it, or 0 if a lease stands in for that.
    number: AtomicU64,
    /// How many calls have found the file uncached. A handle that is never to cache has no count.
    uncached_calls: Option<AtomicU32>,
    errors: ErrorCursor,
    reopening: tokio::sync::Mutex<()>,
    locks: Arc<FileLocks>,
    /// The directory that it was opened in, if that is known.
    directory: OnceLock<FileId>,
    stream: Mutex<Stream>,
}

impl Handle {
    /// `granted` is the number and the version that the server's reply gave, unless a lease stands in for those.
    pub(crate) fn new(
        cache: &mut Cache,
        file: FileId,
        granted: Option<(u64, u64)>,
        write: bool,
        path: &Bytes,
    ) -> Handle {
        let (id, (number, version)) =
            (cache.files.open_handle(file), granted.unwrap_or((0, cache.files.known_version(file))));
        if write && !path.is_empty() {
            cache.file(file).origin.path = path.clone();
        }
        let (errors, reopening, directory, stream) = Default::default();
        let (number, uncached_calls) = (number.into(), Some(0.into()));
        Handle {
            file,
            version,
            id,
            write,
            number,
            uncached_calls,
            errors,
            reopening,
            locks: cache.locks(file),
            directory,
            stream,
        }
    }

    /// Tells it from the client's other handles.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn file(&self) -> FileId {
        self.file
    }

    /// The file's version when it was opened.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn may_write(&self) -> bool {
        self.write
    }

    pub(crate) fn never_caching(self) -> Handle {
        Handle { uncached_calls: None, ..self }
    }

    pub(crate) fn number(&self) -> u64 {
        self.number.load(Ordering::Relaxed)
    }

    pub(crate) fn locks(&self) -> &FileLocks {
        &self.locks
    }

    pub(crate) fn directory(&self) -> Option<FileId> {
        self.directory.get().copied()
    }

    pub(crate) fn note_directory(&self, directory: FileId) {
        self.directory.get_or_init(|| directory);
    }

    pub(crate) fn stream(&self) -> MutexGuard<'_, Stream> {
        self.stream.lock()
    }

    pub(crate) fn errors(&self) -> &ErrorCursor {
        &self.errors
    }

    /// Counts a call that found the file uncached. Returns whether it is time to ask for a lease again.
    pub(crate) fn count_uncached_call(&self) -> bool {
        let before = self.uncached_calls.as_ref().map(|calls| calls.fetch_add(1, Ordering::Relaxed));
        before.is_some_and(|before| before % CALLS_PER_RETRY == CALLS_PER_RETRY - 1)
    }

    /// Only one task at a time opens the file again.
    pub(crate) async fn lock_for_reopening(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.reopening.lock().await
    }

    /// Takes over what the server has granted to `fresh`, and leaves that with the old number to close.
    pub(crate) fn swap_numbers(&self, fresh: &Handle) {
        fresh.number.store(self.number.swap(fresh.number(), Ordering::Relaxed), Ordering::Relaxed);
    }

    /// `end` is where the change would end, or `None` if that has overflowed.
    pub(crate) fn check_writable(&self, end: Option<u64>) -> Result<()> {
        if !self.write {
            return Err(Error::invalid("the file is open for reading only"));
        }
        let end = end.filter(|end| *end <= MAX_FILE_SIZE);
        end.map(drop).ok_or_else(|| Error::invalid(format!("a file holds at most {MAX_FILE_SIZE} bytes")))
    }
}
