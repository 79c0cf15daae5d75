//! The server's state, and when its changes become durable.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_common::{ClientId, Clock, FileId, Result, Time};
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::consistency::Sharing;
use crate::namespace::Namespace;
use crate::sessions::Sessions;
use crate::store::schema::{Tag, split_key};
use crate::store::{Devices, Position, Store, StoreConfig, Transaction};

/// Without a write buffer, how long a change may wait for its segment to fill. Sprite's.
const SYNC_DELAY: Duration = Duration::from_secs(30);
/// Numbers that must never repeat carry the store's epoch above this many bits of counter, so no counter is logged.
const COUNTER_BITS: u32 = 40;

#[derive(Clone)]
pub struct ServerConfig {
    pub store: StoreConfig,
    pub clock: Arc<dyn Clock>,
    /// Draws the identity of a new store, and session tokens.
    pub seed: u64,
}

impl ServerConfig {
    pub fn new(store: StoreConfig, clock: Arc<dyn Clock>, seed: u64) -> ServerConfig {
        ServerConfig { store, clock, seed }
    }
}

/// Whose request is being served.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub client: ClientId,
    pub sequence: u64,
}

impl Caller {
    pub const SERVER: Caller = Caller { client: ClientId(0), sequence: 0 };
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Durability {
    /// The reply promises it.
    Promised,
    /// Protocol state, which rides along with the next sync.
    Recoverable,
}

#[derive(Clone)]
pub struct Server(Arc<State>);

pub struct State {
    pub(crate) store: Store,
    pub(crate) config: ServerConfig,
    pub(crate) sessions: Sessions,
    /// Locked inside transactions, never around them.
    pub(crate) sharing: Mutex<Sharing>,
    next_file: AtomicU64,
    next_client: AtomicU64,
    /// The oldest promised change that waits for the timer.
    unsynced: Mutex<Option<(Position, Time)>>,
}

impl Deref for Server {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

/// Runs what may wait for a device. A single-threaded runtime is a replay or a simulation, where order matters more.
pub(crate) fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

impl Server {
    pub async fn start(devices: Devices, config: ServerConfig) -> Result<Server> {
        let mut random = fastrand::Rng::with_seed(config.seed);
        let store = blocking(|| Store::open(devices, config.store, random.u64(..)))?;
        let first = store.epoch() << COUNTER_BITS;
        let server = Server(Arc::new(State {
            store,
            config,
            sessions: Sessions::new(random, first + 1),
            sharing: Mutex::default(),
            next_file: AtomicU64::new(first + FileId::ROOT.0 + 1),
            next_client: AtomicU64::new(first + 1),
            unsynced: Mutex::default(),
        }));
        server.change(Caller::SERVER, Durability::Recoverable, 0, |namespace| namespace.ensure_root()).await?;
        let mut orphans = Tag::Orphan.all();
        while let Some((key, ())) = server.view(|view| view.next(&mut orphans))? {
            server.release(Caller::SERVER, FileId(split_key(&key)?.0), 0).await?;
        }
        Ok(server)
    }

    /// Refuses further changes, and leaves a store that starts without recovery.
    pub fn stop(&self) -> Result<()> {
        blocking(|| self.store.stop())
    }

    /// Puts all changes so far on disk, in segments of their own.
    pub fn settle(&self) -> Result<()> {
        blocking(|| self.store.settle())
    }

    /// Does what is due: the sync timer, a checkpoint, the cleaner. Call it at least every few seconds.
    pub fn tick(&self) -> Result<()> {
        blocking(|| {
            loop {
                if self.next_sync().is_some_and(|due| due <= self.config.clock.now()) {
                    self.store.sync(self.store.log_end())?;
                }
                if !self.store.maintain()? {
                    return Ok(());
                }
            }
        })
    }

    /// When the timer will force a partial segment, if anything waits for it.
    pub fn next_sync(&self) -> Option<Time> {
        let waiting = self.unsynced.lock().filter(|(position, _)| *position > self.store.durable());
        waiting.map(|(_, since)| since.after(SYNC_DELAY))
    }

    pub(crate) fn view<T>(&self, look: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        blocking(|| self.store.view(look))
    }

    /// Runs one transaction that logs about `bytes` of contents.
    pub(crate) async fn change<T>(
        &self,
        _caller: Caller,
        durability: Durability,
        bytes: u64,
        change: impl FnOnce(&mut Namespace) -> Result<T>,
    ) -> Result<T> {
        let now = self.config.clock.now();
        let in_use = |file| self.sharing.lock().in_use(file);
        let change = |transaction: &mut Transaction| change(&mut Namespace { transaction, now, in_use: &in_use });
        let (value, logged) = blocking(|| self.store.transact(bytes, change))?;
        match logged.filter(|_| durability == Durability::Promised) {
            Some(position) if self.config.store.nvram > 0 => blocking(|| self.store.sync(position))?,
            Some(position) if self.next_sync().is_none() => *self.unsynced.lock() = Some((position, now)),
            _ => {}
        }
        Ok(value)
    }

    pub(crate) fn new_file(&self) -> FileId {
        FileId(self.next_file.fetch_add(1, Ordering::Relaxed))
    }

    pub(crate) fn new_client(&self) -> ClientId {
        ClientId(self.next_client.fetch_add(1, Ordering::Relaxed))
    }

    /// A crash can forget a version that a client knows. The epoch keeps it from being given out again.
    pub(crate) fn version_after(&self, version: u64) -> u64 {
        version.max(self.store.epoch() << COUNTER_BITS).saturating_add(1)
    }
}
