//! Opening and closing files.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use fuser::Errno;
use spritefs_client::{Handle, OpenMode};
use spritefs_common::ErrorKind;
use spritefs_proto::{Attributes, Kind, Ownership};
use tokio::sync::{RwLock, RwLockReadGuard};

use super::readahead::Readahead;
use super::{FileSystem, New};
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::{Outcome, in_directory};
use crate::kernel::{Lends, Named};
use crate::recorder::Recorded;
use crate::tree::Located;

pub struct OpenFile {
    pub file: Located,
    pub may_write: bool,
    /// The thread that opened it.
    pub opener: u32,
    is_mappable: bool,
    /// Shared by the requests in progress, and taken by the close.
    handle: RwLock<Option<Handle>>,
    pub readahead: Readahead,
    pub recorded: Recorded,
}

impl OpenFile {
    pub async fn handle(&self) -> Outcome<RwLockReadGuard<'_, Handle>> {
        Ok(RwLockReadGuard::try_map(self.handle.read().await, Option::as_ref).map_err(|_| Errno::EBADF)?)
    }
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
        let handle = file.client.open_for(caller.thread.into(), "", mode).await?;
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
        let (named, handle, flags) = match directory
            .client
            .open_as(process, name, OpenMode::CreateNew, new.ownership)
            .await
        {
            Ok(handle) => {
                let named = self.introduce_new(&directory, name, handle.file(), &new, Lends::Nothing)?;
                self.recorder.created(directory.node, name, named.file);
                (named, handle, flags & !libc::O_TRUNC)
            }
            Err(error) if error.kind() != ErrorKind::Exists || flags & libc::O_EXCL != 0 => {
                return Err(in_directory(error));
            }
            // The kernel then looks again, and checks the caller's right to that file itself.
            Err(_) if !self.is_retrying(caller) => return Err(Errno::ESTALE.into()),
            Err(_) => {
                let handle = directory.client.open_as(process, name, OpenMode::Create, new.ownership).await?;
                let file = directory.beside(handle.file());
                match file.attributes().await.map_err(Into::into).and_then(|found| permitted(caller, found, flags)) {
                    Ok(found) => (self.kernel.introduce(&directory, name, &file, found, Lends::Nothing), handle, flags),
                    Err(refusal) => return directory.client.close(handle).await.map_err(Into::into).and(Err(refusal)),
                }
            }
        };
        let file = directory.beside(handle.file());
        let (node, opened) = (file.node, self.finish_open(caller, file, handle, flags).await);
        opened.map(|opened| (named, opened)).inspect_err(|_| self.kernel.forget(node, 1))
    }

    async fn finish_open(&self, caller: Caller, file: Located, handle: Handle, flags: i32) -> Outcome<Opened> {
        // Only a create that has found a file. After an open, the kernel truncates by a request of its own.
        let truncates = flags & libc::O_TRUNC != 0;
        if truncates && let Err(failure) = self.empty(&file, &handle, caller.user != 0).await {
            _ = file.client.close(handle).await;
            return Err(failure);
        }
        self.end_retry(caller);
        let (access, may_write) = (flags & libc::O_ACCMODE, handle.may_write());
        // The kernel would split an append at a page's end, and would copy what a mere writer never reads.
        let bypasses_cache = access == libc::O_WRONLY
            || (self.maps_uncached_files.load(Ordering::Relaxed)
                && (flags & libc::O_APPEND != 0 || file.edition().is_none()));
        let (is_mappable, recorded) =
            (access == libc::O_RDWR, self.recorder.opened(caller, file.node, may_write, truncates));
        let (keeps_cache, readahead) = (self.kernel.opened(&file, is_mappable) && !truncates, Readahead::default());
        let (opener, handle) = (caller.thread, RwLock::new(Some(handle)));
        let open = OpenFile { file, may_write, opener, is_mappable, handle, readahead, recorded };
        Ok(Opened { handle: self.files.add(open), keeps_cache, bypasses_cache })
    }

    async fn empty(&self, file: &Located, handle: &Handle, drops_privileges: bool) -> Outcome<()> {
        if drops_privileges {
            self.drop_privileges(file).await?;
        }
        file.client.truncate(handle, 0).await?;
        self.kernel.emptied(file.node);
        Ok(())
    }

    /// At each close of a descriptor.
    pub async fn flush(&self, handle: u64, lock_owner: u64) -> Outcome<()> {
        let open = self.files.get(handle)?;
        let handle = open.handle().await?;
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
