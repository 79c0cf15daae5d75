//! A file that the kernel has open.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::Errno;
use parking_lot::Mutex;
use spritefs_client::Handle;
use tokio::sync::{RwLock, RwLockReadGuard};

use crate::failure::Outcome;
use crate::kernel::PageUse;
use crate::recorder::Recorded;
use crate::tree::Located;

/// Stands for any offset.
const ANYWHERE: u64 = u64::MAX;

pub struct OpenFile {
    pub file: Located,
    pub may_write: bool,
    /// The thread that opened it.
    pub opener: u32,
    pub is_mappable: bool,
    pub page_use: PageUse,
    /// It is open for `execve`.
    pub is_running: bool,
    pub recorded: Recorded,
    /// The requests in progress share this, and the close takes it.
    handle: RwLock<Option<Handle>>,
    /// Where the pages would be filled next by a `read` that has asked for the attributes first.
    expected_read: AtomicU64,
    /// The process of each owner that has taken a lock through it.
    lockers: Mutex<BTreeMap<u64, u32>>,
}

/// The kernel's `FMODE_EXEC`, among the flags of an open for `execve`.
pub const FOR_RUNNING: i32 = 0x20;

impl OpenFile {
    pub fn new(
        file: Located,
        handle: Handle,
        opener: u32,
        flags: i32,
        page_use: PageUse,
        recorded: Recorded,
    ) -> OpenFile {
        let (is_mappable, is_running) = (flags & libc::O_ACCMODE == libc::O_RDWR, flags & FOR_RUNNING != 0);
        let (may_write, handle) = (handle.may_write(), RwLock::new(Some(handle)));
        let (expected_read, lockers) = Default::default();
        OpenFile {
            file,
            may_write,
            opener,
            is_mappable,
            page_use,
            is_running,
            recorded,
            handle,
            expected_read,
            lockers,
        }
    }

    pub async fn handle(&self) -> Outcome<RwLockReadGuard<'_, Handle>> {
        Ok(RwLockReadGuard::try_map(self.handle.read().await, Option::as_ref).map_err(|_| Errno::EBADF)?)
    }

    /// Waits for the requests in progress.
    pub async fn take_handle(&self) -> Outcome<Handle> {
        Ok(self.handle.write().await.take().ok_or(Errno::EBADF)?)
    }

    pub fn expect_read(&self) {
        self.expected_read.store(ANYWHERE, Ordering::Relaxed);
    }

    pub fn is_expected_read(&self, bytes: Range<u64>) -> bool {
        let expected = self.expected_read.swap(bytes.end, Ordering::Relaxed);
        expected == ANYWHERE || (expected == bytes.start && expected > 0)
    }

    pub fn add_locker(&self, owner: u64, process: u32) {
        self.lockers.lock().insert(owner, process);
    }

    pub fn remove_locker(&self, owner: u64) {
        self.lockers.lock().remove(&owner);
    }

    /// The owner's process, if it has taken a lock through this file.
    pub fn locker(&self, owner: u64) -> Option<u32> {
        self.lockers.lock().get(&owner).copied()
    }
}
