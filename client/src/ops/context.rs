//! The parts of one client, as the operations see them. Each part guards its own state.
//!
//! Locks are taken in this order: a file's own, `batching`, the journal's, the scanner's, the cache's, and then any
//! one of the rest. The scanner's lock and the later ones are never held across a wait.

use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use spritefs_common::{Error, FileId, Result, Time};
use spritefs_proto::{Activity, Transport};
use tokio::sync::Notify;

use crate::borrower::Borrower;
use crate::cache::{Cache, journaling, lapse, validity};
use crate::call_numbers::CallNumbers;
use crate::coherence::{Interest, Mark, Streaks};
use crate::config::{ClientConfig, Policy};
use crate::counts::{Counter, Traffic};
use crate::journal::{Journal, Retained, Writer};
use crate::link::{Link, SessionState, Window};
use crate::prediction::Prefetcher;
use crate::reports::Reports;
use crate::scans::Scanner;

pub struct Context {
    pub config: Arc<ClientConfig>,
    pub link: Link,
    pub reports: Mutex<Reports>,
    pub(super) counter: Arc<Counter>,
    pub(super) journal: Option<Arc<Writer>>,
    pub(super) prefetcher: Option<Prefetcher>,
    pub(super) borrower: OnceLock<Box<dyn Borrower>>,
    pub(super) window: Window,
    pub(super) scanner: Scanner,
    /// Held across one batch of the queue.
    pub(super) batching: tokio::sync::Mutex<()>,
    pub(super) interest: Mutex<Interest>,
    pub(super) interest_shown: Notify,
    pub(super) streaks: Option<Mutex<Streaks>>,
    cache: Mutex<Cache>,
}

/// Keeps a mark on a file until it is dropped.
pub struct Marked<'a>(&'a Context, FileId, Mark);

impl Drop for Marked<'_> {
    fn drop(&mut self) {
        self.0.cache().leases.unmark(self.1, self.2);
    }
}

impl Context {
    pub fn new(
        transport: Arc<dyn Transport>,
        config: ClientConfig,
        nvram: Option<(Journal, Retained)>,
    ) -> Result<Context> {
        let capacity = nvram.as_ref().map_or(config.nvram, |(journal, _)| journal.capacity());
        let config = Arc::new(ClientConfig { nvram: capacity, ..config });
        let (calls, counter) = (CallNumbers::default(), Arc::new(Counter::new(config.by_file.clone())));
        let (journal, retained) = nvram.map(|(journal, retained)| (Arc::new(Writer::new(journal)), retained)).unzip();
        let (mut cache, mut reports) =
            (Cache::new(config.clone(), calls.clone(), counter.clone(), journal.clone()), Reports::default());
        if let Some((journal, mut retained)) = journal.as_ref().zip(retained) {
            if !matches!(config.effective_policy(), Policy::Unified | Policy::WriteAside) {
                let needs = "an NVRAM file needs a policy that keeps all dirty data in it: unified or write-aside";
                return Err(Error::invalid(needs));
            }
            if let Some(loss) = retained.loss.take() {
                tracing::warn!("{loss}");
                reports.add(loss);
            }
            if retained.was_evicted {
                reports.note_evicted();
            }
            lapse::restore(&mut cache, retained);
            journal.start(journaling::snapshot(&cache))?;
        }
        Ok(Context {
            link: Link::new(transport, &config, calls, counter.clone()),
            reports: Mutex::new(reports),
            prefetcher: Prefetcher::new(&config),
            borrower: OnceLock::new(),
            window: Window::default(),
            scanner: Scanner::default(),
            batching: Default::default(),
            interest: Mutex::default(),
            interest_shown: Notify::new(),
            streaks: config.tree_recall_after.map(|conflicts| Mutex::new(Streaks::new(conflicts))),
            cache: Mutex::new(cache),
            config,
            counter,
            journal,
        })
    }

    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock()
    }

    pub fn policy(&self) -> Policy {
        self.config.effective_policy()
    }

    pub fn traffic(&self) -> Traffic {
        let prefetch = self.prefetcher.as_ref().map(|prefetcher| prefetcher.planner().counts()).unwrap_or_default();
        let mut traffic = self.counter.totals();
        traffic += Traffic { prefetch, ..Traffic::default() };
        traffic
    }

    /// What heartbeats tell the server.
    pub fn activity(&self) -> Activity {
        let Traffic { sent, fetched, hits, misses, .. } = self.counter.totals();
        let (dirty_bytes, since) = self.cache().blocks.table().dirty_bytes();
        let dirty_milliseconds = since.map_or(0, |since| self.now().since(since).as_millis() as u64);
        Activity { to_server: sent.into(), from_server: fetched.into(), hits, misses, dirty_bytes, dirty_milliseconds }
    }

    pub(super) fn now(&self) -> Time {
        self.config.clock.now()
    }

    /// The space that the server has granted for dirty data.
    pub(super) fn room(&self) -> u64 {
        self.link.look(SessionState::room)
    }

    pub(super) fn lapses(&self) -> u64 {
        self.cache().files.lapses()
    }

    pub(super) fn mark(&self, file: FileId, mark: Mark) -> Marked<'_> {
        self.cache().leases.mark(file, mark);
        Marked(self, file, mark)
    }

    /// Returns once all changes to the cache so far would survive this process, if it has a journal.
    pub(super) async fn append_journal(&self) -> Result<()> {
        self.commit_journal(false).await
    }

    /// Returns once they would survive a power cut too.
    pub(super) async fn sync_journal(&self) -> Result<()> {
        self.commit_journal(true).await
    }

    pub(super) fn check_journal(&self) -> Result<()> {
        self.journal.as_ref().map_or(Ok(()), |journal| journal.check())
    }

    /// Drops what is cached of a destroyed file. The number 0 stands for no file.
    pub(super) async fn discard(&self, file: FileId) {
        if file != FileId(0) {
            validity::discard(&mut self.cache(), file);
            self.prefetcher.iter().for_each(|prefetcher| prefetcher.planner().forget(file));
            // A failure stays, and the next write or fsync reports it.
            _ = self.append_journal().await;
        }
        self.sweep();
    }

    pub(super) fn sweep(&self) {
        self.cache().sweep(self.link.look(SessionState::oldest_call));
    }

    /// Another client has asked for these files, or had leases of them that a call of ours recalled.
    pub(super) fn note_interest(&self, files: impl IntoIterator<Item = FileId>) {
        for file in files.into_iter().filter(|_| self.config.sends_when_idle()) {
            self.interest.lock().note(file, self.now());
            self.interest_shown.notify_one();
        }
    }

    /// The next fsync tells of it too.
    pub(super) fn report_loss(&self, report: String) {
        tracing::warn!("{}: {report}", self.config.name);
        self.reports.lock().add_loss(report);
    }

    async fn commit_journal(&self, sync: bool) -> Result<()> {
        let Some(journal) = &self.journal else { return Ok(()) };
        journal.commit(sync, || journaling::snapshot(&self.cache())).await
    }
}
