//! Writes the journal under a lock of its own, so that a slow device holds up no read and no lookup.
//!
//! The cache [pushes](Writer::push) entries while it is locked, which fixes their order and costs no I/O. The operation
//! then releases the cache and commits. A commit takes all entries that wait, so concurrent fsyncs share one sync.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::Identity;
use tokio::sync::OwnedMutexGuard;

use super::entry::Entry;
use super::file::Journal;

pub struct Writer {
    backlog: Mutex<Vec<Entry>>,
    file: Arc<tokio::sync::Mutex<Journal>>,
    /// After a failed sync, what the file holds is unknown, and it vouches for nothing more.
    failure: Arc<OnceLock<Error>>,
}

impl Writer {
    pub fn new(journal: Journal) -> Writer {
        Writer { backlog: Mutex::default(), file: Arc::new(journal.into()), failure: Arc::default() }
    }

    /// Starts the journal afresh with a snapshot. This comes before any commit.
    pub fn start(&self, snapshot: Vec<Entry>) -> Result<()> {
        let mut file = self.file.try_lock().map_err(|_| Error::invalid("the journal is in use already"))?;
        file.start_over(snapshot).map_err(|error| Error::new(ErrorKind::Io, error.to_string()))
    }

    pub fn push(&self, entry: Entry) {
        if self.failure.get().is_none() {
            self.backlog.lock().push(entry);
        }
    }

    /// The caller holds the cache's lock, and is taking a snapshot that stands for these entries.
    pub fn discard_backlog(&self) {
        self.backlog.lock().clear();
    }

    /// Says whose journal this is, from the next commit on. `identity` is `None` after a detach.
    pub async fn set_owner(&self, identity: Option<Identity>, name: &str, was_evicted: bool) {
        if let Some(entry) = self.lock().await.adopt(identity, name, was_evicted) {
            self.push(entry);
        }
    }

    pub fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(Error::new(ErrorKind::Io, failure.to_string())))
    }

    /// Returns once all entries so far would survive this process, and with `sync` a power cut too. If they do not fit,
    /// the journal starts over with a `snapshot` of the cache.
    pub async fn commit(&self, sync: bool, snapshot: impl FnOnce() -> Vec<Entry>) -> Result<()> {
        let mut file = self.lock().await;
        self.check()?;
        let backlog = std::mem::take(&mut *self.backlog.lock());
        if !backlog.into_iter().all(|entry| file.append(&entry)) {
            let snapshot = snapshot();
            self.on_device(file, |file| file.start_over(snapshot)).await;
        } else if sync && !file.is_synced() {
            self.on_device(file, Journal::sync).await;
        }
        self.check()
    }

    /// Waiting for a free lock could still yield, which would cost every write a trip through the scheduler.
    async fn lock(&self) -> OwnedMutexGuard<Journal> {
        match self.file.clone().try_lock_owned() {
            Ok(file) => file,
            Err(_) => self.file.clone().lock_owned().await,
        }
    }

    /// The work finishes even if the caller gives up waiting.
    async fn on_device(
        &self,
        mut file: OwnedMutexGuard<Journal>,
        work: impl FnOnce(&mut Journal) -> Result<()> + Send + 'static,
    ) {
        let (is_in_memory, failure) = (file.is_in_memory(), self.failure.clone());
        let mut work = Some(work);
        let mut run = move || {
            if let Some(Err(error)) = work.take().map(|work| work(&mut file)) {
                failure.get_or_init(|| error);
            }
        };
        if is_in_memory {
            // A simulation needs a fixed order, but must still see other tasks run while the file is locked.
            run();
            tokio::task::yield_now().await;
        } else if let Err(error) = tokio::task::spawn_blocking(run).await {
            self.failure.get_or_init(|| Error::unavailable(format!("the NVRAM file was not synced: {error}")));
        }
    }
}
