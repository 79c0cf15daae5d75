//! What each request means, in calls to the client. The kernel has checked permissions.

mod attributes;
mod contents;
mod extended;
mod listings;
mod locks;
mod names;
mod opening;
mod places;
mod readahead;
mod removed;
mod retries;
mod space;

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

pub use attributes::Changes;
pub use contents::Writing;
use fuser::Errno;
pub use listings::{Listed, Page, position};
pub use locks::{HeldLock, Locking};
pub use names::New;
pub use opening::Opened;
use parking_lot::Mutex;
pub use space::Space;
use spritefs_common::Error;

use crate::NodeId;
use crate::control::Identity;
use crate::failure::Outcome;
use crate::kernel::{Kernel, KernelBorrower, Relocator};
use crate::memory::Programs;
use crate::recorder::Recorder;
use crate::scans::Scans;
use crate::tree::{Located, ROOT, Tree};

/// Of the errors that `status` shows.
const MOST_TROUBLES: usize = 8;

/// What only some kernels can do.
#[derive(Clone, Copy, Default)]
pub struct Abilities {
    /// It can map a file that is open past its pages, and drops the pages that a write past them touches. Since 6.6.
    pub mixes_direct_and_cached: bool,
    /// Since 6.2, and in Debian's 6.1.
    pub expires_names: bool,
}

pub struct FileSystem {
    pub tree: Tree,
    pub kernel: Arc<Kernel>,
    pub recorder: Recorder,
    pub identity: Identity,
    programs: Arc<Programs>,
    pub requests: AtomicU64,
    pub relocator: Arc<Relocator>,
    abilities: OnceLock<Abilities>,
    troubles: Mutex<VecDeque<String>>,
    files: Handles<opening::OpenFile>,
    directories: Handles<listings::OpenDirectory>,
    snapshots: Mutex<listings::Snapshots>,
    /// The names at which other servers' parts begin.
    borders: Mutex<BTreeMap<(NodeId, Vec<u8>), NodeId>>,
    lock_waits: locks::Waits,
    scans: Scans,
    space: space::Remembered,
}

/// What the kernel has open, by the number that it was given.
struct Handles<T> {
    last: AtomicU64,
    open: Mutex<BTreeMap<u64, Arc<T>>>,
}

impl<T> Handles<T> {
    fn new() -> Handles<T> {
        Handles { last: AtomicU64::new(0), open: Mutex::default() }
    }

    fn add(&self, open: T) -> u64 {
        let number = self.last.fetch_add(1, Ordering::Relaxed) + 1;
        self.open.lock().insert(number, Arc::new(open));
        number
    }

    fn get(&self, number: u64) -> Outcome<Arc<T>> {
        Ok(self.open.lock().get(&number).cloned().ok_or(Errno::EBADF)?)
    }

    fn recent(&self, suits: impl Fn(&T) -> bool) -> Option<Arc<T>> {
        const LOOKED_AT: usize = 64;
        self.open.lock().values().rev().take(LOOKED_AT).find(|open| suits(open)).cloned()
    }

    fn find_map<F>(&self, look: impl Fn(&T) -> Option<F>) -> Option<F> {
        self.open.lock().values().find_map(|open| look(open))
    }

    fn all(&self) -> Vec<Arc<T>> {
        self.open.lock().values().cloned().collect()
    }

    fn take(&self, number: u64) -> Outcome<Arc<T>> {
        Ok(self.open.lock().remove(&number).ok_or(Errno::EBADF)?)
    }
}

impl FileSystem {
    pub fn new(
        tree: Tree,
        kernel: Kernel,
        recorder: Recorder,
        identity: Identity,
        programs: Arc<Programs>,
    ) -> FileSystem {
        let (requests, abilities, troubles, snapshots, borders, lock_waits, space) = Default::default();
        let (kernel, files, directories) = (Arc::new(kernel), Handles::new(), Handles::new());
        let file_system = FileSystem {
            tree,
            kernel,
            recorder,
            identity,
            programs,
            requests,
            relocator: Arc::default(),
            abilities,
            troubles,
            files,
            directories,
            snapshots,
            borders,
            lock_waits,
            scans: Scans::default(),
            space,
        };
        file_system.borrow_from(&file_system.tree.locate(ROOT));
        file_system
    }

    pub fn set_abilities(&self, abilities: Abilities) {
        self.abilities.get_or_init(|| abilities);
    }

    pub fn abilities(&self) -> Abilities {
        self.abilities.get().copied().unwrap_or_default()
    }

    fn borrow_from(&self, server: &Located) {
        server.client.lend_to(Box::new(KernelBorrower { kernel: self.kernel.clone(), numbering: server.numbering }));
    }

    /// A program gets only a number, so the message goes to the log and to `status`.
    pub fn note_trouble(&self, error: &Error) {
        let (mut troubles, message) = (self.troubles.lock(), error.to_string());
        if troubles.back() != Some(&message) {
            tracing::warn!("{message}");
            let surplus = troubles.len().saturating_sub(MOST_TROUBLES - 1);
            troubles.drain(..surplus);
            troubles.push_back(message);
        }
    }

    pub fn troubles(&self) -> Vec<String> {
        self.troubles.lock().iter().cloned().collect()
    }
}
