//! fcntl and flock locks. fuser does not say which of the two a request is, so they are one kind, as on NFS.

use std::collections::BTreeSet;
use std::time::Duration;

use fuser::Errno;
use spritefs_client::Handle;
use spritefs_common::{Error, ErrorKind};
use spritefs_proto::{FileLock, Lock, LockPurpose};

use crate::NodeId;
use crate::caller::{Caller, EndedBy};
use crate::context::Context;
use crate::failure::{Failure, Outcome};
use crate::kernel::pages;
use crate::open::{Locking, OpenFile};
use crate::tree::Located;

/// The kernel's `OFFSET_MAX`, which stands for the end of the file, is the last byte.
const EVERYTHING: std::ops::Range<u64> = 0..1 << 63;
/// The kernel tells us of a file's last close only after the program has gone on, and no event says that one is due.
pub const LATE_RELEASE: Duration = Duration::from_millis(25);
/// How the names end of the files that SQLite's WAL mode and LMDB map as memory that their processes share.
const SHARED_MEMORY: [&[u8]; 3] = [b"-shm", b"lock.mdb", b"-lock"];
/// They lock a few bytes of those files at a time. Other programs with such names lock the whole file.
const LONGEST_SHARED_RANGE: u64 = 8;

pub struct HeldLock {
    pub lock: Lock,
    /// 0 for one on another machine.
    pub process: u32,
}

fn refused(error: spritefs_common::Error) -> Failure {
    match error.kind() {
        ErrorKind::Unavailable => Failure { errno: Errno::ENOLCK, cause: Some(error) },
        _ => error.into(),
    }
}

/// Notes what a file's name says of it.
pub(super) fn note_name(cx: &Context, node: NodeId, name: &[u8]) {
    if SHARED_MEMORY.iter().any(|ending| name.ends_with(ending)) {
        cx.kernel.with(node, |inode| inode.is_shared_memory = true);
    }
}

/// Two machines cannot share memory, and the kernel does not say when a file is mapped. So for the files that are
/// known to be used that way, one mount's locks keep out all of another's. This is the lock that does it.
fn guard_of(cx: &Context, open: &OpenFile, handle: u64) -> Option<Locking> {
    let lock = Lock::for_purpose(LockPurpose::SharedMemory);
    let is_needed = cx.kernel.with(open.file.node, |inode| inode.is_shared_memory)?;
    is_needed.then_some(Locking { handle, owner: handle, process: 0, lock })
}

fn note_guarded(cx: &Context) {
    cx.troubles.note(&Error::unavailable(
        "a database in SQLite's WAL mode or of LMDB is in use on another machine, and stays locked until it is closed there",
    ));
}

/// It waits for as long as the program does.
pub async fn lock(cx: &Context, caller: Caller, locking: Locking, waits: bool) -> Outcome<()> {
    let open = cx.files.get(locking.handle)?;
    let bytes = locking.lock.bytes.unwrap_or_default().range();
    let is_short = !locking.lock.whole_file && bytes.end.saturating_sub(bytes.start) <= LONGEST_SHARED_RANGE;
    if let Some(guard) = guard_of(cx, &open, locking.handle).filter(|_| is_short)
        && take_lock(cx, caller, guard, false).await.is_err()
    {
        note_guarded(cx);
        take_lock(cx, caller, guard, waits).await?;
    }
    // Making an exclusive lock shared lets others in, as an unlock does.
    if !locking.lock.exclusive && open.file.client.locks().holds_any(&*open.handle().await?, locking.owner) {
        hand_over_stores(cx, &open.file).await?;
    }
    take_lock(cx, caller, locking, waits).await?;
    open.add_locker(locking.owner, locking.process);
    // A mapping asks for nothing, and must see what the lock's last holder has written.
    if cx.kernel.has_old_pages(&open.file) {
        pages::drop_all(&cx.kernel, open.file.node).await;
    }
    Ok(())
}

async fn take_lock(cx: &Context, caller: Caller, locking: Locking, waits: bool) -> Outcome<()> {
    let Locking { handle, owner, lock, .. } = locking;
    let (open, mut may_be_closing) = (cx.files.get(handle)?, lock.range() == EVERYTHING);
    while open.file.client.locks().lock(&*open.handle().await?, owner, lock, false).await.map_err(refused)?.is_some() {
        if !waits && !std::mem::take(&mut may_be_closing) {
            return Err(Errno::EAGAIN.into());
        }
        // Unlike fcntl, flock gives up the lock that it has while it waits for the other kind.
        let holds_any = open.file.client.locks().holds_any(&*open.handle().await?, owner);
        let call = waits.then(|| caller.system_call()).flatten();
        if holds_any && call.is_some_and(|call| call.is_flock()) {
            unlock(cx, locking).await?;
            continue;
        }
        let can_deadlock = waits && !call.is_some_and(|call| call.locks_for_open_file());
        let _waiting = match can_deadlock {
            true => Some(cx.lock_waits.begin(caller.thread, &open.file, locking).ok_or(Errno::EDEADLK)?),
            false => None,
        };
        let holding = if can_deadlock { held_behind(cx, &open.file, owner) } else { Vec::new() };
        let (more_is_held, open) = (until_more_is_held_behind(cx, &open.file, owner, holding.clone()), open.clone());
        // A task of its own, because the client's calls must run to their end.
        let freed = tokio::spawn(async move {
            open.file.client.locks().wait(&*open.handle().await?, owner, lock, holding).await.map_err(refused)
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
fn held_behind(cx: &Context, file: &Located, owner: u64) -> Vec<FileLock> {
    let (owners, mut lockers) = (cx.lock_waits.held_up_by(owner), BTreeSet::new());
    for open in cx.files.all().into_iter().filter(|open| open.file.shares_server_with(file)) {
        let here = owners.iter().filter(|owner| open.locker(**owner).is_some());
        lockers.extend(here.map(|owner| (open.file.file, *owner)));
    }
    lockers.into_iter().flat_map(|(locked, owner)| file.client.locks().held_by(locked, owner)).collect()
}

/// The server must hear of that, since it may close a circle.
async fn until_more_is_held_behind(cx: &Context, file: &Located, owner: u64, known: Vec<FileLock>) {
    loop {
        let added = cx.lock_waits.next_wait();
        if held_behind(cx, file, owner).iter().any(|held| !known.contains(held)) {
            return;
        }
        added.await;
    }
}

pub async fn unlock(cx: &Context, Locking { handle, owner, lock, .. }: Locking) -> Outcome<()> {
    let open = cx.files.get(handle)?;
    let collected = hand_over_stores(cx, &open.file).await;
    open.file.client.locks().unlock(&*open.handle().await?, owner, lock).await.map_err(refused)?;
    collected
}

/// A lock's next holder must see what has been stored through mappings, and may cause no recall.
async fn hand_over_stores(cx: &Context, file: &Located) -> Outcome<()> {
    if !file.client.lender().contents(file.file).is_some_and(|contents| contents.is_exclusive) {
        pages::collect_stores(&cx.kernel, file).await?;
    }
    Ok(())
}

pub async fn test(cx: &Context, Locking { handle, owner, lock, .. }: Locking) -> Outcome<Option<HeldLock>> {
    let open = cx.files.get(handle)?;
    let (file, guard, handle) = (&open.file, guard_of(cx, &open, handle), open.handle().await?);
    if let Some(guard) = guard
        && file.client.locks().test(&handle, guard.owner, guard.lock).await.map_err(refused)?.is_some()
    {
        note_guarded(cx);
        let lock = Lock { bytes: Some(EVERYTHING.into()), exclusive: true, ..Lock::default() };
        return Ok(Some(HeldLock { lock, process: 0 }));
    }
    let Some(theirs) = file.client.locks().test(&handle, owner, lock).await.map_err(refused)? else { return Ok(None) };
    let process_of =
        |holder: &u64| cx.files.find_map(|open| open.locker(*holder).filter(|_| open.file.node == file.node));
    let process = file.client.locks().owners_in_way(file.file, owner, lock).first().and_then(process_of);
    Ok(Some(HeldLock { lock: theirs, process: process.unwrap_or(0) }))
}

/// Closing any descriptor of a file ends the process's fcntl locks on it.
pub(super) async fn end_locks(file: &Located, handle: &Handle, owner: u64) -> Outcome<()> {
    if file.client.locks().holds_any(handle, owner) {
        file.client.locks().unlock(handle, owner, Lock { bytes: Some(EVERYTHING.into()), ..Lock::default() }).await?;
    }
    Ok(())
}
