//! fuser's requests, as calls of the file system. What is left out gets ENOSYS, and the kernel then does without.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fuser::*;
use spritefs_client::Renaming;
use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::{Clock, WallClock};
use spritefs_proto::{ExtendedChange, Kind, Lock, Ownership, SetAttributesRequest};

use super::adapter::{Adapter, Locked, RequestInfo};
use super::replies::{Measured, Offset, OpenedDirectory};
use crate::context::Abilities;
use crate::open::Locking;
use crate::posix::attributes::Changes;
use crate::posix::contents::Writing;
use crate::posix::listings::PageWithLookups;
use crate::posix::names::New;
use crate::posix::{attributes, commands, contents, extended, listings, locks, lookups, names, nodes, opening};

/// Without these, reads could be stale, and locks would hold on one machine only.
const NEEDED: InitFlags =
    InitFlags::FUSE_AUTO_INVAL_DATA.union(InitFlags::FUSE_POSIX_LOCKS).union(InitFlags::FUSE_FLOCK_LOCKS);
/// Not `FUSE_ATOMIC_O_TRUNC`: with it, an open can empty a running program before the kernel refuses that.
const WANTED: InitFlags = InitFlags::FUSE_HANDLE_KILLPRIV_V2
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
/// Readahead and closes queue up behind this many, and some of those may be waiting for a silent client.
const MAX_IN_BACKGROUND: u16 = 1024;

fn owned(name: &OsStr) -> Vec<u8> {
    name.as_bytes().to_vec()
}

fn ownership(mode: u32, owner: Owner) -> Ownership {
    Ownership { mode: mode & !libc::S_IFMT, user: owner.uid, group: owner.gid, device: 0 }
}

fn nanoseconds(time: TimeOrNow, now: i64) -> i64 {
    let TimeOrNow::SpecificTime(time) = time else { return now };
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => i64::try_from(after.as_nanos()).unwrap_or(i64::MAX),
        Err(before) => -i64::try_from(before.duration().as_nanos()).unwrap_or(i64::MAX),
    }
}

fn locking(handle: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32, process: u32) -> Locking {
    let (bytes, exclusive) = (Some((first..last.saturating_add(1)).into()), kind == libc::F_WRLCK);
    Locking { handle: handle.0, owner: owner.0, process, lock: Lock { bytes, exclusive, ..Lock::default() } }
}

fn make(adapter: &Adapter, request: &Request, directory: INodeNo, name: &OsStr, new: New, reply: ReplyEntry) {
    let name = owned(name);
    adapter.serve(request, RequestInfo::changing_names(directory, 0), reply, |cx, caller| async move {
        names::make(&cx, caller, directory.0, &name, new).await
    })
}

fn remove(
    adapter: &Adapter,
    request: &Request,
    directory: INodeNo,
    name: &OsStr,
    is_directory: bool,
    reply: ReplyEmpty,
) {
    let name = owned(name);
    adapter.serve(request, RequestInfo::changing_names(directory, 0), reply, |cx, caller| async move {
        names::remove(&cx, caller, directory.0, &name, is_directory).await
    })
}

fn change_extended(adapter: &Adapter, request: &Request, node: INodeNo, change: ExtendedChange, reply: ReplyEmpty) {
    adapter.serve(request, RequestInfo::changing(node), reply, |cx, _| async move {
        extended::change(&cx, node.0, change).await
    })
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let taken = NEEDED | (WANTED & config.capabilities());
        config.add_capabilities(taken).map_err(|missing| io::Error::other(format!("the kernel lacks {missing:?}")))?;
        // The pieces of a direct append would arrive in any order.
        config.remove_capabilities(InitFlags::FUSE_ASYNC_DIO);
        self.cx.set_abilities(Abilities {
            mixes_direct_and_cached: taken.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP),
            expires_names: config.capabilities().contains(InitFlags::FUSE_HAS_EXPIRE_ONLY),
        });
        _ = config.set_max_write(MAX_TRANSFER as u32);
        _ = config.set_max_background(MAX_IN_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, request: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (name, info) = (
            owned(name),
            RequestInfo { locked: Locked::Directories([directory.0, 0]), ..RequestInfo::walking(directory) },
        );
        self.serve(
            request,
            info,
            reply,
            |cx, caller| async move { lookups::look_up(&cx, caller, directory.0, &name).await },
        )
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        nodes::forget(&self.cx, node.0, lookups)
    }

    fn getattr(&self, request: &Request, node: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        match handle {
            Some(handle) => self.serve(request, RequestInfo::on_open(node), reply, |cx, caller| async move {
                attributes::shown(&cx, attributes::describe_for_reading(&cx, caller, node.0, handle.0).await)
            }),
            None => self.serve(request, RequestInfo::walking(node), reply, |cx, caller| async move {
                attributes::shown(&cx, attributes::describe(&cx, caller, node.0).await)
            }),
        }
    }

    fn statx(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        self.serve(request, RequestInfo::walking(node), reply, |cx, caller| async move {
            attributes::shown(&cx, attributes::describe(&cx, caller, node.0).await)
        })
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        user: Option<u32>,
        group: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_privileges: bool,
        reply: ReplyAttr,
    ) {
        // A truncation sets the time by itself.
        let (now, modified) = (WallClock.now().0, modified.filter(|time| size.is_none() || *time != TimeOrNow::Now));
        let [accessed, modified] = [accessed, modified].map(|time| time.map(|time| nanoseconds(time, now)));
        let rest = SetAttributesRequest { mode, user, group, accessed, modified, ..SetAttributesRequest::default() };
        let changes = Changes { size, handle: handle.map(|handle| handle.0), drops_privileges, rest };
        self.serve(request, RequestInfo::changing(node), reply, |cx, caller| async move {
            attributes::shown(&cx, attributes::change(&cx, caller, node.0, changes).await)
        })
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        self.serve(request, RequestInfo::walking(node), reply, |cx, _| async move {
            attributes::read_link(&cx, node.0).await
        })
    }

    fn mknod(
        &self,
        request: &Request,
        directory: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let kind = match mode & libc::S_IFMT {
            libc::S_IFIFO => Kind::Fifo,
            libc::S_IFSOCK => Kind::Socket,
            libc::S_IFCHR => Kind::CharacterDevice,
            libc::S_IFBLK => Kind::BlockDevice,
            _ => Kind::File,
        };
        let ownership = Ownership { device, ..ownership(mode, owner) };
        make(self, request, directory, name, New { kind, ownership, target: Vec::new() }, reply)
    }

    fn mkdir(
        &self,
        request: &Request,
        directory: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        make(
            self,
            request,
            directory,
            name,
            New { kind: Kind::Directory, ownership: ownership(mode, owner), target: Vec::new() },
            reply,
        )
    }

    fn symlink(
        &self,
        request: &Request,
        directory: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyEntry,
    ) {
        let new = New { kind: Kind::Symlink, ownership: ownership(0o777, owner), target: owned(target.as_os_str()) };
        make(self, request, directory, name, new, reply)
    }

    fn unlink(&self, request: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        remove(self, request, directory, name, false, reply)
    }

    fn rmdir(&self, request: &Request, directory: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        remove(self, request, directory, name, true, reply)
    }

    fn rename(
        &self,
        request: &Request,
        here: INodeNo,
        old: &OsStr,
        there: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let renaming = match flags {
            RenameFlags::RENAME_NOREPLACE => Renaming::Refuse,
            RenameFlags::RENAME_EXCHANGE => Renaming::Exchange,
            _ if flags.is_empty() => Renaming::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (old, new) = (owned(old), owned(new));
        self.serve(request, RequestInfo::changing_names(here, there.0), reply, |cx, caller| async move {
            names::rename(&cx, caller, (here.0, &old), (there.0, &new), renaming).await
        })
    }

    fn link(&self, request: &Request, node: INodeNo, directory: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = owned(name);
        self.serve(request, RequestInfo::changing_names(directory, 0), reply, |cx, caller| async move {
            names::link(&cx, caller, node.0, directory.0, &name).await
        })
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.serve(request, RequestInfo::reaching(node), reply, |cx, caller| async move {
            opening::open(&cx, caller, node.0, flags.0).await
        })
    }

    fn create(
        &self,
        request: &Request,
        directory: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyCreate,
    ) {
        let name = owned(name);
        self.serve(request, RequestInfo::changing_names(directory, 0), reply, |cx, caller| async move {
            opening::create(&cx, caller, (directory.0, &name), ownership(mode, owner), flags).await
        })
    }

    fn tmpfile(
        &self,
        request: &Request,
        directory: INodeNo,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        _: &[SecurityContext],
        reply: ReplyCreate,
    ) {
        self.serve(request, RequestInfo::reaching(directory), reply, |cx, caller| async move {
            opening::create_nameless(&cx, caller, directory.0, ownership(mode, owner), flags).await
        })
    }

    fn lseek(&self, request: &Request, node: INodeNo, handle: FileHandle, from: i64, whence: i32, reply: ReplyLseek) {
        self.serve(request, RequestInfo::on_open(node), reply, |cx, _| async move {
            contents::seek(&cx, handle.0, from, whence == libc::SEEK_DATA).await.map(Offset)
        })
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Only a transfer that bypasses the pages says whose it is.
        let (is_for_pages, info) = (owner.is_none(), RequestInfo::transferring(node));
        self.serve(request, info, reply, |cx, _| async move {
            contents::read(&cx, handle.0, offset, length, is_for_pages).await
        })
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let writing = Writing {
            offset,
            data: data.to_vec(),
            appends: flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE),
            is_through_pages: owner.is_none(),
            is_stored: how.contains(WriteFlags::FUSE_WRITE_CACHE),
            needs_sync: flags.0 & libc::O_DSYNC != 0 && owner.is_some(),
            drops_privileges: how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID),
        };
        self.serve(
            request,
            RequestInfo { changes: true, ..RequestInfo::transferring(node) },
            reply,
            |cx, caller| async move { contents::write(&cx, caller, handle.0, writing).await },
        )
    }

    fn flush(&self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        self.serve(request, RequestInfo::on_open(node), reply, |cx, _| async move {
            opening::flush(&cx, handle.0, owner.0).await
        })
    }

    fn release(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.serve(
            request,
            RequestInfo::closing(node),
            reply,
            |cx, _| async move { opening::release(&cx, handle.0).await },
        )
    }

    fn fsync(&self, request: &Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(
            request,
            RequestInfo::on_open(node),
            reply,
            |cx, _| async move { contents::sync(&cx, handle.0).await },
        )
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.serve(request, RequestInfo::changing(node), reply, |cx, caller| async move {
            contents::allocate(&cx, caller, handle.0, offset, length, mode).await
        })
    }

    fn copy_file_range(
        &self,
        request: &Request,
        _: INodeNo,
        source: FileHandle,
        source_offset: u64,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyCopyFileRange,
    ) {
        self.serve(
            request,
            RequestInfo { changes: true, ..RequestInfo::transferring(node) },
            reply,
            |cx, caller| async move {
                contents::copy(&cx, caller, (source.0, source_offset), (handle.0, offset), length).await
            },
        )
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.serve(request, RequestInfo::reaching(node), reply, |cx, _| async move {
            Ok(OpenedDirectory(listings::open(&cx, node.0)))
        })
    }

    fn readdir(&self, request: &Request, node: INodeNo, handle: FileHandle, after: u64, reply: ReplyDirectory) {
        let info = RequestInfo { locked: Locked::Directories([node.0, 0]), ..RequestInfo::reaching(node) };
        self.serve(request, info, reply, |cx, caller| async move { listings::list(&cx, caller, handle.0, after).await })
    }

    fn readdirplus(&self, request: &Request, node: INodeNo, handle: FileHandle, after: u64, reply: ReplyDirectoryPlus) {
        let info = RequestInfo { locked: Locked::Directories([node.0, 0]), ..RequestInfo::reaching(node) };
        self.serve(request, info, reply, |cx, caller| async move {
            let page = listings::list(&cx, caller, handle.0, after).await?;
            Ok(PageWithLookups { page, directory: cx.tree.locate(node.0), cx })
        })
    }

    fn releasedir(&self, request: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.serve(request, RequestInfo::closing(node), reply, |cx, _| async move { listings::release(&cx, handle.0) })
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(request, RequestInfo::on_open(node), reply, |cx, _| async move {
            contents::sync_directory(&cx, node.0).await
        })
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.serve(request, RequestInfo::reaching(node), reply, |cx, caller| async move {
            commands::space(&cx, caller, node.0).await
        })
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let (must_exist, must_be_new) = (flags & libc::XATTR_REPLACE != 0, flags & libc::XATTR_CREATE != 0);
        let (name, value) = (owned(name).into(), Some(Bytes::copy_from_slice(value)));
        change_extended(self, request, node, ExtendedChange { name, value, must_exist, must_be_new }, reply)
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        change_extended(
            self,
            request,
            node,
            ExtendedChange { name: owned(name).into(), ..ExtendedChange::default() },
            reply,
        )
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = owned(name);
        self.serve(request, RequestInfo::walking(node), reply, |cx, _| async move {
            Ok(Measured { value: extended::get(&cx, node.0, &name).await?, room })
        })
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(request, RequestInfo::reaching(node), reply, |cx, caller| async move {
            Ok(Measured { value: extended::list(&cx, caller, node.0).await?, room })
        })
    }

    fn getlk(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        process: u32,
        reply: ReplyLock,
    ) {
        let locking = locking(handle, owner, first, last, kind, process);
        self.serve(request, RequestInfo::on_open(node), reply, |cx, _| async move { locks::test(&cx, locking).await })
    }

    fn setlk(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        process: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let locking = locking(handle, owner, first, last, kind, process);
        if kind == libc::F_UNLCK {
            return self.serve(request, RequestInfo::on_open(node), reply, |cx, _| async move {
                locks::unlock(&cx, locking).await
            });
        }
        self.serve(request, RequestInfo::on_open(node), reply, |cx, caller| async move {
            locks::lock(&cx, caller, locking, waits).await.map(|()| locking)
        })
    }
}
