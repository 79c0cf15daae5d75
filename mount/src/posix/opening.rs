//! Opening and closing files.

use fuser::Errno;
use spritefs_client::{Handle, OpenMode};
use spritefs_common::{Clock, ErrorKind, Result, WallClock};
use spritefs_proto::{Attributes, Kind, Lock, LockPurpose, Ownership};

use super::locks::LATE_RELEASE;
use super::names::New;
use super::{locks, names, nodes};
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::{Outcome, in_directory};
use crate::kernel::{Lends, Named, PageUse, recall};
use crate::open::{FOR_RUNNING, OpenFile};
use crate::tree::Located;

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
    file.client.locks().lock(handle, handle.id(), Lock::for_purpose(LockPurpose::Running), false).await.map(drop)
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

pub async fn open(cx: &Context, caller: Caller, node: NodeId, flags: i32) -> Outcome<Opened> {
    let (file, mode) = (cx.tree.locate(node), if writes(flags) { OpenMode::Write } else { OpenMode::Read });
    let handle = despite_late_release(|| file.client.open_for(caller.thread.into(), "", mode)).await?;
    if flags & FOR_RUNNING != 0
        && let Err(error) = mark_running(&file, &handle).await
    {
        return file.client.close(handle).await.and(Err(error)).map_err(Into::into);
    }
    if let Some((parent, name)) = cx.kernel.with(node, |inode| (inode.parent(), inode.name().clone())) {
        file.client.within(cx.tree.locate(parent).file).note_name(&handle, name);
    }
    finish_open(cx, caller, file, handle, flags).await
}

/// The kernel has found no file of this name, but another client may make one at any moment.
pub async fn create(
    cx: &Context,
    caller: Caller,
    (directory, name): (NodeId, &[u8]),
    ownership: Ownership,
    flags: i32,
) -> Outcome<(Named, Opened)> {
    let (directory, process) = (cx.tree.locate(directory), caller.thread.into());
    let new =
        New { kind: Kind::File, ownership: names::inherit(cx, &directory, Kind::File, ownership), target: Vec::new() };
    let (named, handle, flags) = match names::changer(cx, caller, &directory)
        .open_as(process, name, OpenMode::CreateNew, new.ownership)
        .await
    {
        Ok(handle) => {
            names::note_change(cx, &directory, name).await;
            let named = names::introduce_new(cx, &directory, name, handle.file(), &new, Lends::Nothing)?;
            cx.recorder.created(directory.node, name, named.file);
            (named, handle, flags & !libc::O_TRUNC)
        }
        Err(error) if error.kind() != ErrorKind::Exists || flags & libc::O_EXCL != 0 => {
            return Err(in_directory(error));
        }
        // The kernel then looks again, and checks the caller's right to that file itself.
        Err(_) if !caller.is_retrying => return Err(Errno::ESTALE.into()),
        Err(_) => {
            let handle =
                directory.client.open_as(process, name, OpenMode::Create, new.ownership).await.map_err(in_directory)?;
            let file = directory.beside(handle.file());
            match file.attributes().await.map_err(Into::into).and_then(|found| permitted(caller, found, flags)) {
                Ok(found) => {
                    (cx.kernel.introduce(None, (&directory, name), &file, found, Lends::Nothing), handle, flags)
                }
                Err(refusal) => return directory.client.close(handle).await.map_err(Into::into).and(Err(refusal)),
            }
        }
    };
    let file = directory.beside(handle.file());
    locks::note_name(cx, file.node, name);
    let (node, opened) = (file.node, finish_open(cx, caller, file, handle, flags).await);
    opened.map(|opened| (named, opened)).inspect_err(|_| nodes::forget(cx, node, 1))
}

/// `O_TMPFILE`.
pub async fn create_nameless(
    cx: &Context,
    caller: Caller,
    directory: NodeId,
    ownership: Ownership,
    flags: i32,
) -> Outcome<(Named, Opened)> {
    let directory = cx.tree.locate(directory);
    let ownership = names::inherit(cx, &directory, Kind::File, ownership);
    let handle = match directory.client.open_nameless(ownership).await {
        // An older server tries to open the directory.
        Err(error) if error.kind() == ErrorKind::IsDirectory => return Err(Errno::EOPNOTSUPP.into()),
        opened => opened.map_err(in_directory)?,
    };
    let file = directory.beside(handle.file());
    let attributes =
        Attributes { links: 0, ..Attributes::of_new(file.file, Kind::File, ownership, b"", WallClock.now())? };
    let named = cx.kernel.introduce_nameless(directory.node, file.node, attributes);
    Ok((named, finish_open(cx, caller, file, handle, flags & !libc::O_TRUNC).await?))
}

async fn finish_open(cx: &Context, caller: Caller, file: Located, handle: Handle, flags: i32) -> Outcome<Opened> {
    // Only a create that has found a file. After an open, the kernel truncates by a request of its own.
    let truncates = flags & libc::O_TRUNC != 0;
    if truncates && let Err(failure) = empty(cx, &file, &handle, caller.user != 0).await {
        _ = file.client.close(handle).await;
        return Err(failure);
    }
    let (access, may_write) = (flags & libc::O_ACCMODE, handle.may_write());
    if may_write {
        nodes::note_origin(cx, &file);
    }
    // The kernel would split an append at a page's end, and would copy what a mere writer never reads.
    let (only_writes, appends) = (access == libc::O_WRONLY, flags & libc::O_APPEND != 0);
    let bypasses_cache = match cx.abilities().mixes_direct_and_cached {
        true => only_writes || appends || file.data_version().is_none(),
        false => only_writes && appends,
    };
    let page_use = match bypasses_cache || flags & libc::O_DIRECT != 0 {
        true if may_write => PageUse::WritesPast,
        false if !only_writes => PageUse::Reads,
        _ => PageUse::Neither,
    };
    let recorded = cx.recorder.opened(caller, file.node, may_write, truncates);
    let open = OpenFile::new(file, handle, caller.thread, flags, page_use, recorded);
    let keeps_cache = cx.kernel.opened(&open.file, open.is_mappable, page_use) && !truncates;
    if cx.kernel.with(open.file.node, |inode| inode.readers.must_ask()) == Some(true) {
        recall::expire_attributes(&cx.kernel, open.file.node).await;
    }
    Ok(Opened { handle: cx.files.add(open), keeps_cache, bypasses_cache })
}

async fn empty(cx: &Context, file: &Located, handle: &Handle, drops_privileges: bool) -> Outcome<()> {
    if drops_privileges {
        nodes::drop_privileges(cx, file).await?;
    }
    file.client.truncate(handle, 0).await?;
    cx.kernel.pages(file.node, |pages| pages.offer_size(0));
    Ok(())
}

/// After a lapse, which has ended all locks.
pub async fn guard_running_programs(cx: &Context) {
    for open in cx.files.all().into_iter().filter(|open| open.is_running) {
        if let Ok(handle) = open.handle().await
            && let Err(error) = mark_running(&open.file, &handle).await
        {
            cx.troubles.note(&error.at("a running program is no longer safe from other clients' writes"));
        }
    }
}

/// At each close of a descriptor.
pub async fn flush(cx: &Context, handle: u64, lock_owner: u64) -> Outcome<()> {
    let open = cx.files.get(handle)?;
    let handle = open.handle().await?;
    open.remove_locker(lock_owner);
    locks::end_locks(&open.file, &handle, lock_owner).await?;
    Ok(open.file.client.before_close(&handle).await?)
}

/// Once the last descriptor and mapping have gone. No program waits for it.
pub async fn release(cx: &Context, handle: u64) -> Outcome<()> {
    let open = cx.files.take(handle)?;
    cx.kernel.closed(open.file.node, open.is_mappable, open.page_use);
    cx.recorder.closed(&open.recorded);
    // First, since a wait for a lock that was given up may keep the handle for some seconds.
    let unlocked = open.file.client.locks().unlock_all(&*open.handle().await?).await;
    let handle = open.take_handle().await?;
    Ok(unlocked.and(open.file.client.close(handle).await)?)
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
