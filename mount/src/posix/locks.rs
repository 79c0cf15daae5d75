//! fcntl and flock locks. fuser does not say which of the two a request is, so they are one kind, as on NFS.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fuser::Errno;
use parking_lot::Mutex;
use spritefs_client::Handle;
use spritefs_common::{Error, ErrorKind};
use spritefs_proto::{FileLock, Lock, LockPurpose};
use tokio::sync::Notify;

use super::FileSystem;
use super::opening::OpenFile;
use crate::NodeId;
use crate::caller::{Caller, EndedBy};
use crate::failure::{Failure, Outcome};
use crate::tree::Located;

/// The kernel's `OFFSET_MAX`, which stands for the end of the file, is the last byte.
const EVERYTHING: std::ops::Range<u64> = 0..1 << 63;
/// The kernel tells us of a file's last close only after the program has gone on, and no event says that one is due.
pub const LATE_RELEASE: Duration = Duration::from_millis(25);
/// How the names end of the files that SQLite's WAL mode and LMDB map as memory that their processes share.
const SHARED_MEMORY: [&[u8]; 3] = [b"-shm", b"lock.mdb", b"-lock"];
/// They lock a few bytes of those files at a time. Other programs with such names lock the whole file.
const LONGEST_SHARED_RANGE: u64 = 8;

#[derive(Clone, Copy)]
pub struct Locking {
    pub handle: u64,
    pub owner: u64,
    pub process: u32,
    pub lock: Lock,
}

pub struct HeldLock {
    pub lock: Lock,
    /// 0 for one on another machine.
    pub process: u32,
}

/// What the owners on this mount are waiting for, by their threads and handles.
#[derive(Default)]
pub struct Waits {
    waits: Mutex<BTreeMap<(u32, u64), (Located, Locking)>>,
    added: Notify,
}

struct Waiting<'a>(&'a Waits, (u32, u64));

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waits.lock().remove(&self.1);
    }
}

fn in_way(file: &Located, wanted: &Locking) -> Vec<u64> {
    file.client.owners_in_way(file.file, wanted.owner, wanted.lock)
}

impl Waits {
    /// The owner, and those that are waiting for it, themselves or through others.
    fn held_up_by(&self, owner: u64) -> BTreeSet<u64> {
        let (waits, mut owners) = (self.waits.lock(), BTreeSet::from([owner]));
        while let Some((_, wanted)) = waits.values().find(|(file, wanted)| {
            !owners.contains(&wanted.owner) && in_way(file, wanted).iter().any(|holder| owners.contains(holder))
        }) {
            owners.insert(wanted.owner);
        }
        owners
    }

    /// `None` if those in the way are waiting for this owner, themselves or through others.
    fn begin(&self, caller: Caller, file: &Located, locking: Locking) -> Option<Waiting<'_>> {
        let (mut waits, mut seen, mut next) = (self.waits.lock(), BTreeSet::new(), in_way(file, &locking));
        while let Some(owner) = next.pop() {
            if owner == locking.owner {
                return None;
            } else if seen.insert(owner) {
                let theirs = waits.values().filter(|(_, wanted)| wanted.owner == owner);
                next.extend(theirs.flat_map(|(file, wanted)| in_way(file, wanted)));
            }
        }
        waits.insert((caller.thread, locking.handle), (file.clone(), locking));
        self.added.notify_waiters();
        Some(Waiting(self, (caller.thread, locking.handle)))
    }
}

fn refused(error: spritefs_common::Error) -> Failure {
    match error.kind() {
        ErrorKind::Unavailable => Failure { errno: Errno::ENOLCK, cause: Some(error) },
        _ => error.into(),
    }
}

impl FileSystem {
    /// Notes what a file's name says of it.
    pub(super) fn note_name(&self, node: NodeId, name: &[u8]) {
        if SHARED_MEMORY.iter().any(|ending| name.ends_with(ending)) {
            self.kernel.with(node, |inode| inode.is_shared_memory = true);
        }
    }

    /// Two machines cannot share memory, and the kernel does not say when a file is mapped. So for the files that are
    /// known to be used that way, one mount's locks keep out all of another's. This is the lock that does it.
    fn guard_of(&self, open: &OpenFile, handle: u64) -> Option<Locking> {
        let lock = Lock::for_purpose(LockPurpose::SharedMemory);
        let is_needed = self.kernel.with(open.file.node, |inode| inode.is_shared_memory)?;
        is_needed.then_some(Locking { handle, owner: handle, process: 0, lock })
    }

    fn note_guarded(&self) {
        self.note_trouble(&Error::unavailable(
            "a database in SQLite's WAL mode or of LMDB is in use on another machine, and stays locked until it is closed there",
        ));
    }

    /// It waits for as long as the program does.
    pub async fn lock(&self, caller: Caller, locking: Locking, waits: bool) -> Outcome<()> {
        let open = self.files.get(locking.handle)?;
        let bytes = locking.lock.bytes.unwrap_or_default().range();
        let is_short = !locking.lock.whole_file && bytes.end.saturating_sub(bytes.start) <= LONGEST_SHARED_RANGE;
        if let Some(guard) = self.guard_of(&open, locking.handle).filter(|_| is_short)
            && self.take_lock(caller, guard, false).await.is_err()
        {
            self.note_guarded();
            self.take_lock(caller, guard, waits).await?;
        }
        self.take_lock(caller, locking, waits).await?;
        open.lockers.lock().insert(locking.owner, locking.process);
        Ok(())
    }

    async fn take_lock(&self, caller: Caller, locking: Locking, waits: bool) -> Outcome<()> {
        let Locking { handle, owner, lock, .. } = locking;
        let (open, mut may_be_closing) = (self.files.get(handle)?, lock.range() == EVERYTHING);
        while open.file.client.lock(&*open.handle().await?, owner, lock, false).await.map_err(refused)?.is_some() {
            if !waits && !std::mem::take(&mut may_be_closing) {
                return Err(Errno::EAGAIN.into());
            }
            // Unlike fcntl, flock gives up the lock that it has while it waits for the other kind.
            let holds_any = open.file.client.holds_locks(&*open.handle().await?, owner);
            let call = waits.then(|| caller.system_call()).flatten();
            if holds_any && call.is_some_and(|call| call.is_flock()) {
                self.unlock(locking).await?;
                continue;
            }
            let can_deadlock = waits && !call.is_some_and(|call| call.locks_for_open_file());
            let _waiting = match can_deadlock {
                true => Some(self.lock_waits.begin(caller, &open.file, locking).ok_or(Errno::EDEADLK)?),
                false => None,
            };
            let holding = if can_deadlock { self.held_behind(&open.file, owner) } else { Vec::new() };
            let (more_is_held, open) =
                (self.until_more_is_held_behind(&open.file, owner, holding.clone()), open.clone());
            // A task of its own, because the client's calls must run to their end.
            let freed = tokio::spawn(async move {
                open.file.client.await_lock(&*open.handle().await?, owner, lock, holding).await.map_err(refused)
            });
            tokio::select! {
                is_deadlock = freed => if is_deadlock.unwrap_or(Ok(false))? {
                    return Err(Errno::EDEADLK.into());
                },
                () = more_is_held, if can_deadlock => {}
                () = caller.gives_up(EndedBy::AnySignal), if waits => return Err(Errno::EINTR.into()),
                () = tokio::time::sleep(LATE_RELEASE), if !waits => {}
            }
        }
        Ok(())
    }

    /// The locks on the server of `file` that cannot end while this owner waits.
    fn held_behind(&self, file: &Located, owner: u64) -> Vec<FileLock> {
        let (owners, mut lockers) = (self.lock_waits.held_up_by(owner), BTreeSet::new());
        for open in self.files.all().into_iter().filter(|open| open.file.shares_server_with(file)) {
            let here = open.lockers.lock();
            lockers.extend(here.keys().filter(|owner| owners.contains(owner)).map(|owner| (open.file.file, *owner)));
        }
        lockers.into_iter().flat_map(|(locked, owner)| file.client.locks_of(locked, owner)).collect()
    }

    /// The server must hear of that, since it may close a circle.
    async fn until_more_is_held_behind(&self, file: &Located, owner: u64, known: Vec<FileLock>) {
        loop {
            let added = self.lock_waits.added.notified();
            if self.held_behind(file, owner).iter().any(|held| !known.contains(held)) {
                return;
            }
            added.await;
        }
    }

    pub async fn unlock(&self, Locking { handle, owner, lock, .. }: Locking) -> Outcome<()> {
        let open = self.files.get(handle)?;
        open.file.client.unlock(&*open.handle().await?, owner, lock).await.map_err(refused)
    }

    pub async fn test_lock(&self, Locking { handle, owner, lock, .. }: Locking) -> Outcome<Option<HeldLock>> {
        let open = self.files.get(handle)?;
        let (file, guard, handle) = (&open.file, self.guard_of(&open, handle), open.handle().await?);
        if let Some(guard) = guard
            && file.client.test_lock(&handle, guard.owner, guard.lock).await.map_err(refused)?.is_some()
        {
            self.note_guarded();
            let lock = Lock { bytes: Some(EVERYTHING.into()), exclusive: true, ..Lock::default() };
            return Ok(Some(HeldLock { lock, process: 0 }));
        }
        let Some(theirs) = file.client.test_lock(&handle, owner, lock).await.map_err(refused)? else { return Ok(None) };
        let process_of = |holder: &u64| {
            self.files.find_map(|open| open.lockers.lock().get(holder).copied().filter(|_| open.file.node == file.node))
        };
        let process = file.client.owners_in_way(file.file, owner, lock).first().and_then(process_of);
        Ok(Some(HeldLock { lock: theirs, process: process.unwrap_or(0) }))
    }

    /// Closing any descriptor of a file ends the process's fcntl locks on it.
    pub(super) async fn end_locks(&self, file: &Located, handle: &Handle, owner: u64) -> Outcome<()> {
        if file.client.holds_locks(handle, owner) {
            file.client.unlock(handle, owner, Lock { bytes: Some(EVERYTHING.into()), ..Lock::default() }).await?;
        }
        Ok(())
    }
}
