//! Outcomes, as fuser's replies.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fuser::*;
use spritefs_common::limits::{BLOCK_SIZE, MAX_NAME};
use spritefs_common::units::KIB;
use spritefs_proto::{Attributes, Kind};

use crate::NodeId;
use crate::context::Context;
use crate::kernel::{Described, Named};
use crate::open::{Listed, Locking};
use crate::posix::listings::{Page, PageWithLookups};
use crate::posix::locks::HeldLock;
use crate::posix::opening::Opened;
use crate::posix::{locks, nodes, opening};
use crate::space::Space;

/// File numbers are never used twice.
const GENERATION: Generation = Generation(0);
/// Programs size their buffers by it, and each write is a request.
const PREFERRED_TRANSFER: u32 = 128 * KIB as u32;
/// What the server reckons for a new file.
const BYTES_PER_FILE: u64 = KIB;
/// The size of `fuse_direntplus` without its name, which is padded to 8 bytes.
const PLUS_ENTRY_HEADER: usize = 152;

pub trait Refusable {
    fn refuse(self, errno: Errno);
}

macro_rules! refusable {
    ($($reply:ty),*) => {$(
        impl Refusable for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno)
            }
        }
    )*};
}

refusable!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry);
refusable!(ReplyCopyFileRange, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr);

pub trait Answer<R>: Sized + Send {
    fn send(self, reply: R);

    /// Undoes what the kernel would have undone, had it been told.
    fn take_back(self, _: &Context) -> impl Future<Output = ()> + Send {
        async {}
    }
}

fn time(nanoseconds: i64) -> SystemTime {
    let span = Duration::from_nanos(nanoseconds.unsigned_abs());
    if nanoseconds < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

fn file_attr(node: NodeId, attributes: &Attributes) -> FileAttr {
    let ownership = attributes.ownership.unwrap_or_default();
    FileAttr {
        ino: INodeNo(node),
        size: attributes.size,
        blocks: attributes.stored().div_ceil(512),
        atime: time(attributes.accessed),
        mtime: time(attributes.modified),
        ctime: time(attributes.changed),
        crtime: UNIX_EPOCH,
        kind: file_type(attributes.kind()),
        perm: (ownership.mode & 0o7777) as u16,
        nlink: attributes.links,
        uid: ownership.user,
        gid: ownership.group,
        rdev: ownership.device,
        blksize: PREFERRED_TRANSFER,
        flags: 0,
    }
}

impl Named {
    /// Node 0 says that there is no such name.
    fn attr(&self) -> FileAttr {
        self.file.map_or_else(|| file_attr(0, &Attributes::default()), |file| file_attr(file.node, &file.attributes))
    }
}

impl Opened {
    fn flags(&self, is_directory: bool) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, self.keeps_cache);
        flags.set(FopenFlags::FOPEN_DIRECT_IO, self.bypasses_cache && !is_directory);
        flags.set(FopenFlags::FOPEN_CACHE_DIR, !self.bypasses_cache && is_directory);
        flags
    }
}

impl Answer<ReplyEmpty> for () {
    fn send(self, reply: ReplyEmpty) {
        reply.ok()
    }
}

impl Answer<ReplyEmpty> for Locking {
    fn send(self, reply: ReplyEmpty) {
        reply.ok()
    }

    async fn take_back(self, cx: &Context) {
        _ = locks::unlock(cx, self).await;
    }
}

impl Answer<ReplyAttr> for Described {
    fn send(self, reply: ReplyAttr) {
        reply.attr(&self.term, &file_attr(self.node, &self.attributes))
    }
}

impl Answer<ReplyStatx> for Described {
    fn send(self, reply: ReplyStatx) {
        let btime = Some(self.attributes.born).filter(|born| *born != 0).map(time);
        reply.statx(&self.term, &StatxAttr { btime, ..file_attr(self.node, &self.attributes).into() })
    }
}

pub struct Offset(pub u64);

impl Answer<ReplyLseek> for Offset {
    fn send(self, reply: ReplyLseek) {
        reply.offset(self.0.min(i64::MAX as u64) as i64)
    }
}

impl Answer<ReplyEntry> for Named {
    fn send(self, reply: ReplyEntry) {
        let attributes_term = self.file.map_or(Duration::ZERO, |file| file.term);
        reply.entry_with_ttls(&attributes_term, &self.term, &self.attr(), GENERATION)
    }

    async fn take_back(self, cx: &Context) {
        self.file.inspect(|file| nodes::forget(cx, file.node, 1));
    }
}

impl Answer<ReplyOpen> for Opened {
    fn send(self, reply: ReplyOpen) {
        reply.opened(FileHandle(self.handle), self.flags(false))
    }

    async fn take_back(self, cx: &Context) {
        _ = opening::release(cx, self.handle).await;
    }
}

pub struct OpenedDirectory(pub Opened);

impl Answer<ReplyOpen> for OpenedDirectory {
    fn send(self, reply: ReplyOpen) {
        reply.opened(FileHandle(self.0.handle), self.0.flags(true))
    }
}

impl Answer<ReplyCreate> for (Named, Opened) {
    fn send(self, reply: ReplyCreate) {
        reply.created(&Duration::ZERO, &self.0.attr(), GENERATION, FileHandle(self.1.handle), self.1.flags(false))
    }

    async fn take_back(self, cx: &Context) {
        self.1.take_back(cx).await;
        self.0.take_back(cx).await;
    }
}

impl<T: AsRef<[u8]> + Send> Answer<ReplyData> for T {
    fn send(self, reply: ReplyData) {
        reply.data(self.as_ref())
    }
}

impl Answer<ReplyWrite> for u32 {
    fn send(self, reply: ReplyWrite) {
        reply.written(self)
    }
}

impl Answer<ReplyCopyFileRange> for u32 {
    fn send(self, reply: ReplyCopyFileRange) {
        reply.copied(self.into())
    }
}

impl Answer<ReplyDirectory> for Page {
    fn send(self, mut reply: ReplyDirectory) {
        for Listed { position, node, kind, name } in &self.entries[self.first..] {
            if reply.add(INodeNo(*node), *position, file_type(*kind), OsStr::from_bytes(name)) {
                break;
            }
        }
        reply.ok()
    }
}

impl Answer<ReplyDirectoryPlus> for PageWithLookups {
    fn send(self, mut reply: ReplyDirectoryPlus) {
        for entry in &self.page.entries[self.page.first..] {
            if reply.remaining_capacity() < (PLUS_ENTRY_HEADER + entry.name.len()).next_multiple_of(8) {
                break;
            }
            let (position, name) = (entry.position, OsStr::from_bytes(&entry.name));
            _ = match self.look_up(entry) {
                Some(file) => {
                    reply.add(position, name, &file.term, &file_attr(file.node, &file.attributes), GENERATION)
                }
                None => reply.add_without_attr(INodeNo(entry.node), position, file_type(entry.kind), name),
            };
        }
        reply.ok()
    }
}

/// A value, for a caller with a buffer of `room` bytes. One with none asks for the size.
pub struct Measured {
    pub value: Bytes,
    pub room: u32,
}

impl Answer<ReplyXattr> for Measured {
    fn send(self, reply: ReplyXattr) {
        match self.room as usize {
            0 => reply.size(self.value.len() as u32),
            room if room < self.value.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&self.value),
        }
    }
}

impl Answer<ReplyLock> for Option<HeldLock> {
    fn send(self, reply: ReplyLock) {
        let Some(HeldLock { lock, process }) = self else { return reply.locked(0, 0, libc::F_UNLCK, 0) };
        let [first, last] =
            [lock.range().start, lock.range().end.saturating_sub(1)].map(|byte| byte.min(i64::MAX as u64));
        reply.locked(first, last, if lock.exclusive { libc::F_WRLCK } else { libc::F_RDLCK }, process)
    }
}

impl Answer<ReplyStatfs> for Space {
    fn send(self, reply: ReplyStatfs) {
        let ([blocks, free], block) = ([self.total, self.free].map(|bytes| bytes / BLOCK_SIZE), BLOCK_SIZE as u32);
        let [files, free_files] = [self.total, self.free].map(|bytes| bytes / BYTES_PER_FILE);
        reply.statfs(blocks, free, free, files, free_files, block, MAX_NAME as u32, block)
    }
}
