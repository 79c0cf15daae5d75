//! A client's state, and its beginning and end.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Activity, DetachRequest, EvictRequest, StatisticsReply, StatisticsRequest, Transport};
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use crate::cache::Cache;
use crate::link::{Link, Manner, Phase};
use crate::pipeline::Window;
use crate::prefetch::Prefetcher;
use crate::reports::Reports;
use crate::session::Keeper;
use crate::{Borrower, ClientConfig, Journal, Needs, Policy, Retained, Traffic, callbacks};

/// Cheap to clone. When the last clone is dropped the client is gone, as in a crash; [`Client::detach`] comes first.
#[derive(Clone)]
pub struct Client {
    pub(crate) state: Arc<State>,
    /// Where its paths begin.
    pub(crate) start: FileId,
    pub(crate) needs: Needs,
    /// Aborted when dropped. The background work's own clone has none.
    _background: Option<Arc<JoinSet<()>>>,
}

pub struct State {
    pub(crate) config: ClientConfig,
    pub(crate) policy: Policy,
    pub(crate) link: Link,
    /// Locked before `reports` and the link.
    cache: Mutex<Cache>,
    /// Held across one batch of the queue.
    pub(crate) batching: tokio::sync::Mutex<()>,
    pub(crate) is_leasing: bool,
    pub(crate) reports: Mutex<Reports>,
    /// Locked with nothing else.
    pub(crate) prefetcher: Option<Mutex<Prefetcher>>,
    pub(crate) prefetch_due: Notify,
    pub(crate) interest_shown: Notify,
    /// How many are waiting for the server.
    pub(crate) demand_reads: watch::Sender<usize>,
    /// Shared by the calls of a scan, and held alone by a predicted one, so that the two never fetch the same blocks.
    pub(crate) fetching_ahead: tokio::sync::RwLock<()>,
    pub(crate) window: Mutex<Window>,
    pub(crate) borrower: OnceLock<Box<dyn Borrower>>,
}

impl Deref for Client {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl Client {
    pub async fn attach(transport: Arc<dyn Transport>, config: ClientConfig) -> Result<Client> {
        Client::resume(transport, config, None).await
    }

    /// With a journal, every completed write survives this process, and what an earlier one left is written back.
    pub async fn resume(
        transport: Arc<dyn Transport>,
        config: ClientConfig,
        nvram: Option<(Journal, Retained)>,
    ) -> Result<Client> {
        let ((client, background), mut tasks) = (Client::unstarted(transport, config, nvram)?, JoinSet::new());
        tasks.spawn(background);
        let client = Client { _background: Some(Arc::new(tasks)), ..client };
        client.attached().await.map(|()| client)
    }

    /// The client, and the work that it needs done in the background for as long as it lives.
    pub fn unstarted(
        transport: Arc<dyn Transport>,
        mut config: ClientConfig,
        nvram: Option<(Journal, Retained)>,
    ) -> Result<(Client, impl Future<Output = ()> + Send + use<>)> {
        config.nvram = nvram.as_ref().map_or(config.nvram, |(journal, _)| journal.capacity());
        let (policy, mut cache, mut reports) = (config.effective_policy(), Cache::new(&config), Reports::default());
        let mut inherited = None;
        if let Some((journal, mut retained)) = nvram {
            if !matches!(policy, Policy::Unified | Policy::WriteAside) {
                return Err(Error::invalid(
                    "an NVRAM file needs a policy that keeps all dirty data in it: unified or write-aside",
                ));
            }
            if let Some(loss) = retained.loss.take() {
                tracing::warn!("{loss}");
                reports.add(loss);
            }
            (inherited, reports.was_forgotten) = (retained.identity, retained.was_evicted);
            cache.restore(journal, retained);
            cache.check_journal()?;
        }
        let is_leasing = config.leases();
        let (link, cache, reports) = (
            Link::new(transport, policy.uses_nvram(), is_leasing, config.by_file.clone()),
            Mutex::new(cache),
            Mutex::new(reports),
        );
        let prefetcher = Prefetcher::new(&config).filter(|_| policy != Policy::NoCache).map(Mutex::new);
        let (prefetch_due, demand_reads, fetching_ahead, window, batching) = Default::default();
        let state = State {
            config,
            policy,
            link,
            cache,
            batching,
            is_leasing,
            reports,
            prefetcher,
            prefetch_due,
            interest_shown: Notify::new(),
            demand_reads,
            fetching_ahead,
            window,
            borrower: OnceLock::new(),
        };
        let client =
            Client { start: state.config.root, state: Arc::new(state), needs: Needs::default(), _background: None };
        let worker = client.clone();
        let background = async move {
            let (orders, received) = tokio::sync::mpsc::channel(callbacks::QUEUE);
            tokio::select! {
                biased;
                () = worker.link.until(|state| (state.phase == Phase::Closed).then_some(())) => {}
                () = Keeper::new(worker.clone(), inherited).run(orders) => {}
                () = worker.obey_all(received) => {}
                () = worker.settle_late_data() => {}
                () = worker.run_cleaner(), if worker.config.runs_cleaner => {}
                () = worker.send_when_idle(), if worker.sends_when_idle() => {}
                () = worker.run_prefetcher(), if worker.config.runs_cleaner => {}
            }
        };
        Ok((client, background))
    }

    /// The same client, with paths that begin at `start`. An empty path is that file itself.
    pub fn within(&self, start: FileId) -> Client {
        Client { start, ..self.clone() }
    }

    pub fn is_same_as(&self, other: &Client) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }

    /// Returns once the first session is up, or has been given up on.
    pub async fn attached(&self) -> Result<()> {
        let outcome = |state: &crate::link::State| match state.phase {
            Phase::Up => Some(Ok(())),
            Phase::Closed => Some(Err(state.excuse())),
            Phase::Down | Phase::Reclaiming => None,
        };
        self.link.until(outcome).await
    }

    /// Writes back all that is dirty, and ends the session. After [`ErrorKind::Conflict`], it has done both.
    pub async fn detach(&self) -> Result<()> {
        self.flush_all().await?;
        self.abandon().await?;
        self.cache().retain_identity(None, &self.config.name, false)?;
        self.check_reports()
    }

    /// Returns once the server has all that is dirty or queued, durably; or says what remains.
    pub async fn flush_all(&self) -> Result<()> {
        self.drain().await.map_err(|error| {
            let cache = self.cache();
            let (bytes, files, names) = (cache.dirty_bytes().0, cache.dirty_files().len(), cache.queue.iter().count());
            error.at(format_args!("{bytes} bytes of {files} files and {names} changes to names are not on the server"))
        })?;
        self.sync_unstable().await
    }

    /// Fails with [`Client::take_reports`], if there are any.
    pub fn check_reports(&self) -> Result<()> {
        match self.take_reports() {
            reports if reports.is_empty() => Ok(()),
            reports => Err(Error::new(ErrorKind::Conflict, reports.join("\n"))),
        }
    }

    /// Ends the session, whatever is still dirty.
    pub async fn abandon(&self) -> Result<()> {
        self.link.update(|state| state.is_leaving = true);
        self.link
            .call(DetachRequest { call: None, activity: Some(self.activity()) }, Manner::Upkeep)
            .await
            .inspect_err(|_| self.link.update(|state| state.is_leaving = false))?;
        self.shut(Error::unavailable("this client has detached"));
        Ok(())
    }

    pub(crate) fn shut(&self, why: Error) {
        self.link.update(|state| {
            (state.phase, state.trouble, state.generation) = (Phase::Closed, Some(why), state.generation + 1)
        });
    }

    /// Conflict copies that were made and changes that were lost, since this was last called.
    pub fn take_reports(&self) -> Vec<String> {
        self.reports.lock().take_untold()
    }

    /// The latest of those, whether they have been taken or not.
    pub fn recent_reports(&self) -> Vec<String> {
        self.reports.lock().recent()
    }

    /// Has the server give up on another client. Returns who that was.
    pub async fn evict(&self, client: &str) -> Result<String> {
        Ok(self.link.call(EvictRequest { call: None, client: client.into() }, Manner::Upkeep).await?.client)
    }

    pub fn traffic(&self) -> Traffic {
        let mut traffic = self.cache().traffic;
        traffic += self.link.look(|state| state.traffic);
        let prefetch = self.prefetcher.as_ref().map(|prefetcher| prefetcher.lock().counts).unwrap_or_default();
        traffic += Traffic { prefetch, ..Traffic::default() };
        traffic
    }

    pub fn activity(&self) -> Activity {
        let Traffic { sent, fetched, hits, misses, .. } = self.traffic();
        let (dirty_bytes, since) = self.cache().dirty_bytes();
        let dirty_milliseconds = since.map_or(0, |since| self.config.clock.now().since(since).as_millis() as u64);
        Activity { to_server: sent.into(), from_server: fetched.into(), hits, misses, dirty_bytes, dirty_milliseconds }
    }

    /// How many files the client keeps any state for.
    pub fn known_files(&self) -> usize {
        self.cache().known_files()
    }

    /// Whether the client could move any of the file's bytes without another open of it.
    pub fn knows(&self, file: FileId) -> bool {
        let is_cached = self.cache().knows(file);
        is_cached || self.prefetcher.as_ref().is_some_and(|prefetcher| prefetcher.lock().may_wish_for(file))
    }

    pub fn queued_changes(&self) -> usize {
        self.cache().queue.iter().count()
    }

    /// Tells the server's store from all others.
    pub fn store(&self) -> u64 {
        self.link.look(|state| state.store)
    }

    /// Why there is no session, if there is none.
    pub fn trouble(&self) -> Option<Error> {
        self.link.look(|state| (state.phase != Phase::Up).then(|| state.excuse()))
    }

    /// When a call that began now would give up.
    pub fn deadline(&self) -> tokio::time::Instant {
        self.link.deadline()
    }

    pub fn lease_count(&self) -> usize {
        self.cache().leases.count()
    }

    pub async fn server_statistics(&self) -> Result<StatisticsReply> {
        self.link.call(StatisticsRequest::default(), Manner::Upkeep).await
    }

    pub(crate) fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock()
    }

    pub(crate) fn sweep(&self) {
        self.cache().sweep(self.link.look(|state| state.oldest_call()));
    }
}
