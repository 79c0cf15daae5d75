//! Making the kernel follow a directory that another client has moved.
//!
//! The kernel finds `..` and the working directory's path in its own tree of names, and no notice can move a name
//! there. Only a lookup of the new name does. So the mount looks that name up itself, through its own mount point. No
//! notice can shorten a file or set a mode either, so it makes the kernel ask for those in the same way.
#![expect(unsafe_code, reason = "neither std nor rustix offers close_range")]

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::recall::warn_of_deadline;

/// The lookup waits for other calls' locks, and those calls may be waiting for the thread that is held up meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const POLL_PERIOD: Duration = Duration::from_millis(1);
/// A lock is held a little longer than the request that it was taken for.
const IDLE_POLLS: u32 = 8;
/// Each is a request, and fails only if yet another notice overtakes it.
const MAX_REFRESHES: u32 = 1000;

#[derive(Default)]
pub struct Relocator {
    /// The threads that are looking a name up.
    walkers: Mutex<BTreeSet<u32>>,
    /// Requests that wait for the server, and for which the kernel holds a directory's lock.
    lock_holders: AtomicUsize,
}

/// Counts such a request until it is dropped.
pub struct LockHolder<'a>(&'a Relocator);

impl Drop for LockHolder<'_> {
    fn drop(&mut self) {
        self.0.lock_holders.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Gives the calling thread a table of descriptors of its own, with none in it. If the process is killed while the
/// thread waits for it, `/dev/fuse` is then closed all the same, which ends that wait.
fn leave_descriptors() -> io::Result<()> {
    // SAFETY: with this flag only the calling thread loses its descriptors. It is a new thread, which uses none.
    let outcome = unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn waits_for_lock(thread: u32) -> bool {
    let place = std::fs::read_to_string(format!("/proc/self/task/{thread}/wchan")).unwrap_or_default();
    ["rwsem", "lookup_slow", "walk_component"].iter().any(|sign| place.contains(sign))
}

impl Relocator {
    pub fn is_walker(&self, thread: u32) -> bool {
        self.walkers.lock().contains(&thread)
    }

    pub fn count_lock_holder(&self) -> LockHolder<'_> {
        self.lock_holders.fetch_add(1, Ordering::Relaxed);
        LockHolder(self)
    }

    pub fn has_lock_holders(&self) -> bool {
        self.lock_holders.load(Ordering::Relaxed) > 0
    }

    /// Returns whether the kernel has looked `path` up.
    pub async fn visit(self: &Arc<Relocator>, path: PathBuf) -> bool {
        self.reach(path, "followed a moved directory", |path| rustix::fs::lstat(path).map(drop)).await
    }

    /// Has the kernel ask for the mode and the owner at `path` until it has taken an answer.
    pub async fn refresh_rights(self: &Arc<Relocator>, path: PathBuf) {
        let refresh = |path: &Path| {
            let rights = |flags| {
                let wanted = StatxFlags::MODE | StatxFlags::UID | StatxFlags::GID;
                let found = statx(CWD, path, flags | AtFlags::SYMLINK_NOFOLLOW, wanted)?;
                Ok::<_, rustix::io::Errno>((found.stx_mode, found.stx_uid, found.stx_gid))
            };
            for _ in 0..MAX_REFRESHES {
                if rights(AtFlags::STATX_FORCE_SYNC)? == rights(AtFlags::STATX_DONT_SYNC)? {
                    break;
                }
            }
            Ok(())
        };
        self.reach(path, "taken a directory's mode", refresh).await;
    }

    /// Returns whether `calls` has succeeded. It gives up if only the caller's own thread can be in the way.
    async fn reach(
        self: &Arc<Relocator>,
        path: PathBuf,
        what: &str,
        calls: fn(&Path) -> rustix::io::Result<()>,
    ) -> bool {
        let (deadline, mut idle_polls) = (Instant::now() + LONGEST_WAIT, 0);
        let mut is_hopeless = || {
            idle_polls = if self.has_lock_holders() { 0 } else { idle_polls + 1 };
            idle_polls > IDLE_POLLS
        };
        while Instant::now() < deadline {
            let (walker, path) = (Arc::new(AtomicU32::new(0)), path.clone());
            let mut walk = std::pin::pin!(self.walk(walker.clone(), move || calls(&path)));
            let outcome = loop {
                tokio::select! {
                    outcome = &mut walk => break outcome,
                    () = sleep(POLL_PERIOD) => {}
                }
                if Instant::now() >= deadline {
                    break Err(io::ErrorKind::TimedOut.into());
                } else if waits_for_lock(walker.load(Ordering::Relaxed)) && is_hopeless() {
                    return false;
                }
            };
            match outcome {
                // The kernel only tries the locks that the move needs.
                Err(error) if error.raw_os_error() == Some(libc::ESTALE) && !is_hopeless() => sleep(POLL_PERIOD).await,
                Err(error) if error.kind() == io::ErrorKind::TimedOut => break,
                outcome => return outcome.is_ok(),
            }
        }
        warn_of_deadline(what);
        false
    }

    /// Has the kernel ask for the file's size until it has taken an answer. Returns whether it has.
    pub async fn refresh_size(self: &Arc<Relocator>, path: PathBuf) -> bool {
        let refresh = move || {
            let size = |flags| statx(CWD, &path, flags, StatxFlags::SIZE).map(|found| found.stx_size);
            for _ in 0..MAX_REFRESHES {
                if size(AtFlags::STATX_FORCE_SYNC)? >= size(AtFlags::STATX_DONT_SYNC)? {
                    return Ok(());
                }
            }
            Err(rustix::io::Errno::AGAIN)
        };
        self.walk(Arc::default(), refresh).await.is_ok()
    }

    /// Makes the calls on a thread of their own, whose number it puts in `walker`.
    fn walk<Calls: FnOnce() -> rustix::io::Result<()> + Send + 'static>(
        self: &Arc<Relocator>,
        walker: Arc<AtomicU32>,
        calls: Calls,
    ) -> impl Future<Output = io::Result<()>> + use<Calls> {
        let relocator = self.clone();
        let walk = move || {
            let thread = rustix::thread::gettid().as_raw_nonzero().get().unsigned_abs();
            walker.store(thread, Ordering::Relaxed);
            relocator.walkers.lock().insert(thread);
            // Where that is not allowed, a kill at this moment takes `umount -f` to finish.
            _ = leave_descriptors();
            let outcome = calls();
            relocator.walkers.lock().remove(&thread);
            Ok(outcome?)
        };
        let failed = || io::Error::other("the thread has failed");
        let joined = spawn_blocking(move || std::thread::Builder::new().spawn(walk)?.join().map_err(|_| failed())?);
        async move { joined.await.map_err(|_| failed())? }
    }
}
