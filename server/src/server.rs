//! The server's state, and its background work.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use spritefs_common::{ClientId, Clock, FileId, Result, Time};
use tokio::sync::Notify;

use crate::access::Secrets;
use crate::caller::Caller;
use crate::consistency::{MAX_HANDLES, Sharing};
use crate::leases::{Leases, MAX_LEASES, Waits};
use crate::namespace::Namespace;
use crate::prefixes::{Borders, PrefixTable};
use crate::sessions::Sessions;
use crate::status::Counts;
use crate::store::schema::Inode;
use crate::store::{Devices, Position, Store, StoreConfig, Transaction};
use crate::waiting::{SlowMutex, blocking};

/// Numbers that must never repeat carry the store's epoch above this many bits of counter, so no counter is logged.
const COUNTER_BITS: u32 = 40;
/// How often background work is looked for. Writers that outrun it do the work themselves.
const TICK: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct ServerConfig {
    pub store: StoreConfig,
    pub clock: Arc<dyn Clock>,
    /// Draws the identity of a new store.
    pub seed: u64,
    /// With the seed, draws clients' secrets.
    pub secret: [u8; 32],
    pub prefixes: PrefixTable,
    /// For each client.
    pub max_open_files: usize,
    pub max_leases: usize,
    /// How long a silent client keeps what it holds, and so how long it can hold up others.
    pub lease: Duration,
}

impl ServerConfig {
    /// Long enough to ride out a few retransmissions of TCP, and short enough for a person to sit through.
    pub const LEASE: Duration = Duration::from_secs(15);

    pub fn new(store: StoreConfig, clock: Arc<dyn Clock>, seed: u64) -> ServerConfig {
        ServerConfig {
            store,
            clock,
            seed,
            secret: [0; 32],
            prefixes: PrefixTable::default(),
            max_open_files: MAX_HANDLES,
            max_leases: MAX_LEASES,
            lease: ServerConfig::LEASE,
        }
    }
}

#[derive(Clone)]
pub struct Server(Arc<State>);

pub struct State {
    pub(crate) store: Store,
    pub(crate) config: ServerConfig,
    pub(crate) sessions: Sessions,
    /// Locked inside transactions, never around them.
    pub(crate) sharing: Mutex<Sharing>,
    pub(crate) leases: SlowMutex<Leases>,
    pub(crate) waits: Waits,
    pub(crate) unlocked: Notify,
    pub(crate) borders: OnceLock<Borders>,
    pub(crate) counts: Counts,
    next_file: AtomicU64,
    next_client: AtomicU64,
    /// The newest promised change that waits for the timer, and since when any has.
    pub(crate) unsynced: Mutex<(Position, Time)>,
}

impl Deref for Server {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl Server {
    pub fn start(devices: Devices, config: ServerConfig) -> Result<Server> {
        let mut random = fastrand::Rng::with_seed(config.seed);
        let store = blocking(|| Store::open(devices, config.store, random.u64(..)))?;
        let first = store.epoch() << COUNTER_BITS;
        let secrets = Secrets::new(&[&config.secret[..], &config.seed.to_le_bytes()].concat(), store.epoch());
        let server = Server(Arc::new(State {
            store,
            config,
            sessions: Sessions::new(secrets, first + 1),
            sharing: Mutex::default(),
            leases: SlowMutex::default(),
            waits: Waits::default(),
            unlocked: Notify::new(),
            borders: OnceLock::new(),
            counts: Counts::default(),
            next_file: AtomicU64::new(first + FileId::ROOT.0 + 1),
            next_client: AtomicU64::new(first + 1),
            unsynced: Mutex::default(),
        }));
        server.change(&Caller::server(), 0, |namespace| namespace.ensure_root())?;
        let borders = server.make_borders()?;
        server.borders.get_or_init(|| borders);
        server.load_marks()?;
        // What a recovery has found may not be in the bucket yet.
        server.store.replica().inspect(|replica| replica.raise_barrier(server.store.log_end()));
        server.load_members().map(|()| server)
    }

    /// Refuses further changes, and leaves a store that starts without recovery.
    pub fn stop(&self) -> Result<()> {
        blocking(|| self.store.stop())
    }

    /// Puts all changes so far on disk, in segments of their own.
    pub fn settle(&self) -> Result<()> {
        blocking(|| self.store.settle())
    }

    /// Sets the capacity to what the store takes now, and `bytes` more.
    pub fn limit_growth(&self, bytes: u64) {
        self.store.limit_growth(bytes);
    }

    /// Keeps up the store for ever. Run it in a task of its own, since it blocks.
    pub async fn keep_store(self) {
        self.repeat(Server::tick).await
    }

    /// Ends the leases of silent clients, for ever.
    pub async fn keep_leases(self) {
        self.repeat(|server| blocking(|| server.lapse_the_silent())).await
    }

    async fn repeat(&self, work: fn(&Server) -> Result<()>) {
        let mut last_error = None;
        loop {
            tokio::time::sleep(TICK).await;
            let error = work(self).err();
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!("background work failed: {error}");
            }
            last_error = error;
        }
    }

    /// Does what is due in the store: the sync timer, a checkpoint, the cleaner.
    pub fn tick(&self) -> Result<()> {
        blocking(|| {
            loop {
                if self.next_sync().is_some_and(|due| due <= self.config.clock.now()) {
                    self.sync_all()?;
                }
                if !self.store.maintain()? {
                    return Ok(());
                }
            }
        })
    }

    /// How long a call waits for another client: long enough for a lease to lapse, with as much to spare.
    pub(crate) fn patience(&self) -> Duration {
        2 * self.config.lease
    }

    pub(crate) fn view<T>(&self, caller: &Caller, look: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let checked = |view: &Transaction| {
            let seen = look(view);
            self.check_trail(caller, false).and(seen)
        };
        self.store.view(&caller.observer, checked)
    }

    /// Runs one transaction that logs about `bytes` of contents, unless the caller's session has been fenced or a
    /// lease is in its way.
    pub(crate) fn change<T>(
        &self,
        caller: &Caller,
        bytes: u64,
        change: impl FnOnce(&mut Namespace) -> Result<T>,
    ) -> Result<T> {
        let now = self.config.clock.now();
        let in_use = |inode: &Inode| {
            let is_leased = self.leases.lock().keeps(inode, caller);
            is_leased || self.sessions.is_in_grace() || self.sharing.lock().in_use(inode.id())
        };
        self.store.transact(&caller.observer, bytes, |transaction| {
            self.sessions.check_current(caller)?;
            let outcome = change(&mut Namespace { transaction, visit: &caller.visit, now, in_use: &in_use });
            self.check_trail(caller, outcome.is_ok()).and(outcome)
        })
    }

    pub(crate) fn new_file(&self) -> FileId {
        FileId(self.next_file.fetch_add(1, Ordering::Relaxed))
    }

    /// The first of `count`, while under half of this run's are gone.
    pub(crate) fn new_files(&self, count: u64) -> Option<FileId> {
        let take = |next: u64| (next >> (COUNTER_BITS - 1) & 1 == 0).then_some(next + count);
        self.next_file.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).ok().map(FileId)
    }

    /// Whether an earlier run of the server could have given out this number.
    pub(crate) fn is_from_earlier_run(&self, number: u64) -> bool {
        number >> COUNTER_BITS < self.store.epoch()
    }

    /// What to believe of a version that a client says it saw before the restart.
    pub(crate) fn earlier_version(&self, version: u64) -> u64 {
        if self.is_from_earlier_run(version) { version } else { 0 }
    }

    pub(crate) fn new_client(&self) -> ClientId {
        ClientId(self.next_client.fetch_add(1, Ordering::Relaxed))
    }

    /// A crash can forget a version that a client knows. The epoch keeps it from being given out again.
    pub(crate) fn version_after(&self, version: u64) -> u64 {
        version.max(self.store.epoch() << COUNTER_BITS).saturating_add(1)
    }
}
