//! How far shipping has come. The shipping tasks write this, and calls wait on it.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use spritefs_common::{Error, Moment};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::store::disk::Object;
use crate::store::log::record::Position;
use crate::store::manifest::Manifest;

pub struct Progress {
    /// When the last request was sent that found the head to be ours.
    pub confirmed: Moment,
    /// Why this server will never answer again.
    pub ended: Option<Error>,
    pub is_stopping: bool,
    /// The bucket's last failure, until a commit succeeds.
    pub trouble: Option<Error>,
    /// How far the log is in the bucket; 0 until this run's first commit.
    pub shipped: Position,
    /// When that was all of it.
    pub caught_up: Instant,
    /// How far a reply is waiting for it to be.
    pub wanted: Position,
    /// How far it was last seen to go.
    pub logged: Position,
    /// No reply leaves before the log is shipped this far.
    pub barrier: Position,
    /// Segments from this one on are on the stage, and those before it in the bucket.
    pub first_staged: u64,
    /// For writes that have been let in, and are not yet logged.
    pub reserved: u64,
    /// The newest checkpoint on the stage; of those whose runs are in the bucket; and of those that a head has named.
    pub staged: Option<Arc<Manifest>>,
    pub uploaded: Option<Arc<Manifest>>,
    pub committed: Option<Arc<Manifest>>,
    /// Freed by a checkpoint and read no more, and perhaps still in the bucket.
    pub doomed: BTreeSet<Object>,
    /// Pieces that no head names any more.
    pub litter: Vec<String>,
}

impl Progress {
    pub fn new(first_staged: u64, staged: Option<Manifest>) -> Progress {
        Progress {
            confirmed: Moment::now(),
            ended: None,
            is_stopping: false,
            trouble: None,
            shipped: 0,
            caught_up: Instant::now(),
            wanted: 0,
            logged: 0,
            barrier: 1,
            first_staged,
            reserved: 0,
            staged: staged.map(Arc::new),
            uploaded: None,
            committed: None,
            doomed: BTreeSet::new(),
            litter: Vec::new(),
        }
    }
}

/// Whether both are the same checkpoint, or both none.
pub fn same(one: &Option<Arc<Manifest>>, other: &Option<Arc<Manifest>>) -> bool {
    one.as_ref().map(Arc::as_ptr) == other.as_ref().map(Arc::as_ptr)
}

pub struct SharedProgress {
    progress: Mutex<Progress>,
    changed: Notify,
}

impl SharedProgress {
    pub fn new(progress: Progress) -> SharedProgress {
        SharedProgress { progress: Mutex::new(progress), changed: Notify::new() }
    }

    /// A change through this wakes nobody.
    pub fn lock(&self) -> parking_lot::MutexGuard<'_, Progress> {
        self.progress.lock()
    }

    pub fn wake(&self) {
        self.changed.notify_waiters();
    }

    pub fn look<T>(&self, look: impl FnOnce(&Progress) -> T) -> T {
        look(&self.progress.lock())
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let result = change(&mut self.progress.lock());
        self.changed.notify_waiters();
        result
    }

    pub async fn until<T>(&self, test: impl Fn(&mut Progress) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = test(&mut self.progress.lock()) {
                return result;
            }
            changed.await;
        }
    }
}
