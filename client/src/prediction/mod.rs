//! Predicting which blocks will be read next. This module does no I/O: `ops::prefetch` fetches what it proposes.
//!
//! `lookahead` and `adaptive` are two predictors over the same kind of `graph`, whose nodes are files and whose arcs
//! say which file was opened after which. `planner` turns their predictions and applications' hints into candidates.

mod adaptive;
mod candidate;
mod graph;
mod lookahead;
mod planner;
mod saved;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, RwLock, RwLockReadGuard, RwLockWriteGuard, watch};

pub use self::candidate::{Candidate, Deferred, Priority};
use self::planner::Planner;
pub use self::saved::SavedGraph;
use crate::config::{ClientConfig, Policy};

/// The planner, and what keeps prefetches out of the way of the reads that applications wait for.
pub struct Prefetcher {
    planner: Mutex<Planner>,
    due: Notify,
    demand_reads: watch::Sender<usize>,
    /// The calls of a scan share this, and a predicted call holds it alone, so that the two never fetch the same
    /// blocks.
    fetching: RwLock<()>,
}

/// Counts a read for as long as it waits for the server.
pub struct DemandRead<'a>(&'a watch::Sender<usize>);

impl Drop for DemandRead<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Prefetcher {
    pub fn new(config: &ClientConfig) -> Option<Prefetcher> {
        let planner = Planner::new(config).filter(|_| config.effective_policy() != Policy::NoCache)?;
        let (due, demand_reads, fetching) = Default::default();
        Some(Prefetcher { planner: Mutex::new(planner), due, demand_reads, fetching })
    }

    /// Nothing else may be locked meanwhile.
    pub fn planner(&self) -> MutexGuard<'_, Planner> {
        self.planner.lock()
    }

    /// Tells the planner of something that may make a prefetch due.
    pub fn tell(&self, event: impl FnOnce(&mut Planner)) {
        event(&mut self.planner());
        self.due.notify_one();
    }

    pub async fn until_due(&self) {
        self.due.notified().await;
    }

    pub fn begin_demand_read(&self) -> DemandRead<'_> {
        self.demand_reads.send_modify(|count| *count += 1);
        DemandRead(&self.demand_reads)
    }

    pub async fn until_no_demand_reads(&self) {
        let _ = self.demand_reads.subscribe().wait_for(|under_way| *under_way == 0).await;
    }

    pub async fn lock_for_scan(&self) -> RwLockReadGuard<'_, ()> {
        self.fetching.read().await
    }

    pub async fn lock_for_prediction(&self) -> RwLockWriteGuard<'_, ()> {
        self.fetching.write().await
    }
}
