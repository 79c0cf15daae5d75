//! Opening and closing files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::Errno;
use parking_lot::Mutex;
use spritefs_client::{Handle, OpenMode, Origin};
use spritefs_common::{Clock, ErrorKind, Result, WallClock};
use spritefs_proto::{Attributes, Kind, Lock, LockPurpose, Ownership};
use tokio::sync::{RwLock, RwLockReadGuard};

use super::locks::LATE_RELEASE;
use super::readahead::Readahead;
use super::{FileSystem, New};
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::{Outcome, in_directory};
use crate::kernel::{Lends, Named};
use crate::recorder::Recorded;
use crate::tree::Located;

/// The kernel's `FMODE_EXEC`, among the flags of an open for `execve`.
const FOR_RUNNING: i32 = 0x20;
const ANYWHERE: u64 = u64::MAX;

pub struct OpenFile {
    pub file: Located,
    pub may_write: bool,
    /// The thread that opened it.
    pub opener: u32,
    is_mappable: bool,
    is_running: bool,
    /// Shared by the requests in progress, and taken by the close.
    handle: RwLock<Option<Handle>>,
    pub readahead: Readahead,
    /// Where the pages would be filled next by a `read` that has asked for the attributes first.
    expected_read: AtomicU64,
    /// The process of each owner that has taken a lock through it.
    pub lockers: Mutex<BTreeMap<u64, u32>>,
    pub recorded: Recorded,
}

impl OpenFile {
    pub async fn handle(&self) -> Outcome<RwLockReadGuard<'_, Handle>> {
        Ok(RwLockReadGuard::try_map(self.handle.read().await, Option::as_ref).map_err(|_| Errno::EBADF)?)
    }

    pub fn expect_read(&self) {
        self.expected_read.store(ANYWHERE, Ordering::Relaxed);
    }

    pub fn is_expected_read(&self, bytes: Range<u64>) -> bool {
        let expected = self.expected_read.swap(bytes.end, Ordering::Relaxed);
        expected == ANYWHERE || (expected == bytes.start && expected > 0)
    }
}

/// For an open for writing. Another machine's kernel reports the end of a program only after its parent has gone on.
pub(super) async fn despite_late_release<F: Future<Output = Result<Handle>>>(open: impl Fn() -> F) -> Result<Handle> {
    match open().await {
        Err(error) if error.kind() == ErrorKind::Running => tokio::time::sleep(LATE_RELEASE).await,
        opened => return opened,
    }
    open().await
}

/// Keeps other clients from opening the file for writing.
async fn mark_running(file: &Located, handle: &Handle) -> Result<()> {
    file.client.lock(handle, handle.id(), Lock::for_purpose(LockPurpose::Running), false).await.map(drop)
}

pub struct Opened {
    pub handle: u64,
    /// What the kernel has cached is still good.
    pub keeps_cache: bool,
    /// For a file: the kernel's pages would only be in the way. For a directory: it is not to keep the listing.
    pub bypasses_cache: bool,
}

fn writes(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY || flags & libc::O_TRUNC != 0
}

impl FileSystem {
    pub async fn open(&self, caller: Caller, node: NodeId, flags: i32) -> Outcome<Opened> {
        let (file, mode) = (self.tree.locate(node), if writes(flags) { OpenMode::Write } else { OpenMode::Read });
        let handle = despite_late_release(|| file.client.open_for(caller.thread.into(), "", mode)).await?;
        if flags & FOR_RUNNING != 0
            && let Err(error) = mark_running(&file, &handle).await
        {
            return file.client.close(handle).await.and(Err(error)).map_err(Into::into);
        }
        self.finish_open(caller, file, handle, flags).await
    }

    /// The kernel has found no file of this name, but another client may make one at any moment.
    pub async fn create(
        &self,
        caller: Caller,
        (directory, name): (NodeId, &[u8]),
        ownership: Ownership,
        flags: i32,
    ) -> Outcome<(Named, Opened)> {
        let (directory, process) = (self.tree.locate(directory), caller.thread.into());
        let new =
            New { kind: Kind::File, ownership: self.inherit(&directory, Kind::File, ownership), target: Vec::new() };
        let (named, handle, flags) = match self
            .changer(caller, &directory)
            .open_as(process, name, OpenMode::CreateNew, new.ownership)
            .await
        {
            Ok(handle) => {
                self.note_change(&directory, name).await;
                let named = self.introduce_new(&directory, name, handle.file(), &new, Lends::Nothing)?;
                self.recorder.created(directory.node, name, named.file);
                (named, handle, flags & !libc::O_TRUNC)
            }
            Err(error) if error.kind() != ErrorKind::Exists || flags & libc::O_EXCL != 0 => {
                return Err(in_directory(error));
            }
            // The kernel then looks again, and checks the caller's right to that file itself.
            Err(_) if !caller.is_retrying => return Err(Errno::ESTALE.into()),
            Err(_) => {
                let handle = directory
                    .client
                    .open_as(process, name, OpenMode::Create, new.ownership)
                    .await
                    .map_err(in_directory)?;
                let file = directory.beside(handle.file());
                match file.attributes().await.map_err(Into::into).and_then(|found| permitted(caller, found, flags)) {
                    Ok(found) => {
                        (self.kernel.introduce(None, (&directory, name), &file, found, Lends::Nothing), handle, flags)
                    }
                    Err(refusal) => return directory.client.close(handle).await.map_err(Into::into).and(Err(refusal)),
                }
            }
        };
        let file = directory.beside(handle.file());
        self.note_name(file.node, name);
        let (node, opened) = (file.node, self.finish_open(caller, file, handle, flags).await);
        opened.map(|opened| (named, opened)).inspect_err(|_| self.forget(node, 1))
    }

    /// `O_TMPFILE`.
    pub async fn create_nameless(
        &self,
        caller: Caller,
        directory: NodeId,
        ownership: Ownership,
        flags: i32,
    ) -> Outcome<(Named, Opened)> {
        let directory = self.tree.locate(directory);
        let ownership = self.inherit(&directory, Kind::File, ownership);
        let handle = match directory.client.open_nameless(ownership).await {
            // An older server tries to open the directory.
            Err(error) if error.kind() == ErrorKind::IsDirectory => return Err(Errno::EOPNOTSUPP.into()),
            opened => opened.map_err(in_directory)?,
        };
        let file = directory.beside(handle.file());
        let attributes =
            Attributes { links: 0, ..Attributes::of_new(file.file, Kind::File, ownership, b"", WallClock.now())? };
        let named = self.kernel.introduce_nameless(directory.node, file.node, attributes);
        Ok((named, self.finish_open(caller, file, handle, flags & !libc::O_TRUNC).await?))
    }

    async fn finish_open(&self, caller: Caller, file: Located, handle: Handle, flags: i32) -> Outcome<Opened> {
        // Only a create that has found a file. After an open, the kernel truncates by a request of its own.
        let truncates = flags & libc::O_TRUNC != 0;
        if truncates && let Err(failure) = self.empty(&file, &handle, caller.user != 0).await {
            _ = file.client.close(handle).await;
            return Err(failure);
        }
        let (access, may_write) = (flags & libc::O_ACCMODE, handle.may_write());
        if may_write {
            self.note_origin(&file);
        }
        // The kernel would split an append at a page's end, and would copy what a mere writer never reads.
        let (only_writes, appends) = (access == libc::O_WRONLY, flags & libc::O_APPEND != 0);
        let bypasses_cache = match self.abilities().mixes_direct_and_cached {
            true => only_writes || appends || file.edition().is_none(),
            false => only_writes && appends,
        };
        let (is_mappable, recorded) =
            (access == libc::O_RDWR, self.recorder.opened(caller, file.node, may_write, truncates));
        let (keeps_cache, readahead) = (self.kernel.opened(&file, is_mappable) && !truncates, Readahead::default());
        let (opener, handle) = (caller.thread, RwLock::new(Some(handle)));
        let (is_running, (expected_read, lockers)) = (flags & FOR_RUNNING != 0, Default::default());
        let open = OpenFile {
            file,
            may_write,
            opener,
            is_mappable,
            is_running,
            handle,
            readahead,
            expected_read,
            lockers,
            recorded,
        };
        Ok(Opened { handle: self.files.add(open), keeps_cache, bypasses_cache })
    }

    /// Tells the client what it would need for a conflict copy, if another client removed or replaced the file.
    pub(super) fn note_origin(&self, file: &Located) {
        let known = self.kernel.with(file.node, |inode| (inode.parent(), inode.name().clone(), inode.attributes()));
        if let Some((parent, path, attributes)) = known.filter(|(.., attributes)| attributes.kind() == Kind::File) {
            let directory = Some(self.tree.locate(parent).file);
            file.client.note_origin(file.file, Origin { path, directory, ownership: attributes.ownership });
        }
    }

    async fn empty(&self, file: &Located, handle: &Handle, drops_privileges: bool) -> Outcome<()> {
        if drops_privileges {
            self.drop_privileges(file).await?;
        }
        file.client.truncate(handle, 0).await?;
        self.kernel.pages(file.node, |pages| pages.offer_size(0));
        Ok(())
    }

    /// After a lapse, which has ended all locks.
    pub async fn guard_running_programs(&self) {
        for open in self.files.all().into_iter().filter(|open| open.is_running) {
            if let Ok(handle) = open.handle().await
                && let Err(error) = mark_running(&open.file, &handle).await
            {
                self.note_trouble(&error.at("a running program is no longer safe from other clients' writes"));
            }
        }
    }

    /// At each close of a descriptor.
    pub async fn flush(&self, handle: u64, lock_owner: u64) -> Outcome<()> {
        let open = self.files.get(handle)?;
        let handle = open.handle().await?;
        open.lockers.lock().remove(&lock_owner);
        self.end_locks(&open.file, &handle, lock_owner).await?;
        Ok(open.file.client.before_close(&handle).await?)
    }

    /// Once the last descriptor and mapping have gone. No program waits for it.
    pub async fn release(&self, handle: u64) -> Outcome<()> {
        let open: Arc<OpenFile> = self.files.take(handle)?;
        self.kernel.closed(open.file.node, open.is_mappable);
        self.recorder.closed(&open.recorded);
        // First, since a wait for a lock that was given up may keep the handle for some seconds.
        let unlocked = open.file.client.unlock_all(&*open.handle().await?).await;
        let handle = open.handle.write().await.take().ok_or(Errno::EBADF)?;
        Ok(unlocked.and(open.file.client.close(handle).await)?)
    }
}

/// The kernel does not check the rights to a file that it believes the caller has just made.
fn permitted(caller: Caller, file: Attributes, flags: i32) -> Outcome<Attributes> {
    let Ownership { mode, user, group, .. } = file.ownership.unwrap_or_default();
    let rights = match caller.user {
        0 => !0,
        _ if caller.user == user => mode >> 6,
        _ if caller.is_in_group(group) => mode >> 3,
        _ => mode,
    };
    let reads = flags & libc::O_ACCMODE != libc::O_WRONLY;
    let needed = if reads { libc::S_IROTH } else { 0 } | if writes(flags) { libc::S_IWOTH } else { 0 };
    if rights & needed == needed { Ok(file) } else { Err(Errno::EACCES.into()) }
}
