//! The parts of one mount, as the requests see them. Each part guards its own state.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use spritefs_client::transport::WireMeter;

use crate::kernel::{Kernel, Relocator, borrow_from};
use crate::memory::Programs;
use crate::open::{HandleTable, LockWaits, OpenDirectories, OpenFile};
use crate::recorder::Recorder;
use crate::space::SpaceCache;
use crate::tree::{ROOT, Tree};
use crate::troubles::Troubles;

/// What only some kernels can do.
#[derive(Clone, Copy, Default)]
pub struct Abilities {
    /// It can map a file that is open past its pages, and drops the pages that a write past them touches. Since 6.6.
    pub mixes_direct_and_cached: bool,
    /// Since 6.2, and in Debian's 6.1.
    pub expires_names: bool,
}

/// What does not change while it is mounted.
pub struct Identity {
    pub source: String,
    pub directory: PathBuf,
    pub policy: &'static str,
    pub consistency: &'static str,
    pub meter: Arc<WireMeter>,
    /// As in the kernel's table of mounts, once it is there.
    pub device: OnceLock<String>,
}

pub struct Context {
    pub identity: Identity,
    pub tree: Tree,
    pub kernel: Arc<Kernel>,
    pub relocator: Arc<Relocator>,
    pub files: HandleTable<OpenFile>,
    pub directories: OpenDirectories,
    pub lock_waits: LockWaits,
    pub space: SpaceCache,
    pub programs: Arc<Programs>,
    pub recorder: Recorder,
    pub troubles: Troubles,
    /// How many requests the kernel has made.
    pub requests: AtomicU64,
    abilities: OnceLock<Abilities>,
}

impl Context {
    pub fn new(identity: Identity, tree: Tree, kernel: Kernel, recorder: Recorder, programs: Arc<Programs>) -> Context {
        let (relocator, files, directories, lock_waits, space, troubles, requests, abilities) = Default::default();
        let kernel = Arc::new(kernel);
        borrow_from(&kernel, &tree.locate(ROOT));
        Context {
            identity,
            tree,
            kernel,
            relocator,
            files,
            directories,
            lock_waits,
            space,
            programs,
            recorder,
            troubles,
            requests,
            abilities,
        }
    }

    pub fn set_abilities(&self, abilities: Abilities) {
        self.abilities.get_or_init(|| abilities);
    }

    pub fn abilities(&self) -> Abilities {
        self.abilities.get().copied().unwrap_or_default()
    }
}
