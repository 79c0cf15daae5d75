//! The server's settings.

use std::sync::Arc;
use std::time::Duration;

use spritefs_common::Clock;

use crate::prefixes::PrefixTable;
use crate::store::StoreConfig;

/// For one client. It is Linux's default ceiling on one process's open files.
pub const MAX_HANDLES: usize = 1 << 20;
/// For one client. They take about 130 MiB of the server's memory.
pub const MAX_LEASES: usize = 1 << 20;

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

    /// How long a call waits for another client: long enough for a lease to lapse, with as much to spare.
    pub(crate) fn patience(&self) -> Duration {
        2 * self.lease
    }
}
