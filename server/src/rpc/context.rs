//! The parts of the server, as the handlers of calls see them. Each part guards its own state.
//!
//! Locks are taken in this order: `membership`, the store's, `coherence`, the sessions'. Only `membership` is ever held
//! across I/O.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use spritefs_common::Result;
use tokio::sync::Notify;

use crate::access::Secrets;
use crate::coherence::{Coherence, WaitGraph};
use crate::config::ServerConfig;
use crate::counts::Counts;
use crate::durability::Syncer;
use crate::numbers::Numbers;
use crate::prefixes::Borders;
use crate::sessions::Sessions;
use crate::store::{Devices, Store};
use crate::waiting::blocking;

pub struct Context {
    pub config: ServerConfig,
    pub store: Arc<Store>,
    pub syncer: Syncer,
    pub counts: Counts,
    /// Each transaction holds this from its beginning to its end.
    pub(super) coherence: Mutex<Coherence>,
    pub(super) wait_graph: WaitGraph,
    /// Wakes the calls that wait for an advisory lock.
    pub(super) unlocked: Notify,
    pub(super) sessions: Sessions,
    /// Lets one client at a time join, lapse or leave. No call on a file takes it.
    pub(super) membership: Mutex<()>,
    pub(super) numbers: Numbers,
    pub(super) borders: OnceLock<Borders>,
}

impl Context {
    pub fn open(devices: Devices, config: ServerConfig) -> Result<Context> {
        let new_id = fastrand::Rng::with_seed(config.seed).u64(..);
        let store = Arc::new(blocking(|| Store::open(devices, config.store, new_id))?);
        let secrets = Secrets::new(&[&config.secret[..], &config.seed.to_le_bytes()].concat(), store.epoch());
        Ok(Context {
            syncer: Syncer::new(store.clone(), config.clock.clone(), config.patience()),
            counts: Counts::default(),
            coherence: Mutex::default(),
            wait_graph: WaitGraph::default(),
            unlocked: Notify::new(),
            sessions: Sessions::new(secrets),
            membership: Mutex::default(),
            numbers: Numbers::new(store.epoch()),
            borders: OnceLock::new(),
            config,
            store,
        })
    }
}
