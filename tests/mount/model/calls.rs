//! The system calls that the model test makes, each with an outcome that can be compared.
#![expect(unsafe_code, reason = "mappings are only copied from and to, and fcntl is given a whole struct")]

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use memmap2::{Mmap, MmapMut, MmapOptions};
use rustix::fs::*;
use rustix::io::{Errno, ReadWriteFlags, pwritev2};

use crate::support::noise;

/// Times before this were set by a call, and are compared.
pub const LONG_AGO: i64 = 1_500_000_000;
const KEPT_MAPPING: usize = 1 << 20;

/// Numbers an open file, an open directory or a working directory.
pub type Slot = u32;

/// A path from the top, or from a directory.
#[derive(Clone, Debug)]
pub struct Place(pub Option<Slot>, pub String);

#[derive(Clone, Copy, Debug)]
pub struct Data {
    pub offset: u64,
    pub seed: u64,
    pub length: usize,
}

#[derive(Clone, Debug)]
pub enum Call {
    Put(Place, OFlags, Data),
    Get(Place),
    GetByHoles(Place),
    GetMapped(Place),
    PutMapped(Place, Data),
    /// From an offset in the one file to an offset in the other, with a length.
    Copy(Place, u64, Place, u64, usize),
    Rename(Place, Place, RenameFlags),
    Link(Place, Place),
    Symlink(Place, String),
    ReadLink(Place),
    MakeDirectory(Place),
    Remove(Place, AtFlags),
    Chmod(Place, u32),
    SetTime(Place, i64),
    Stat(Place, AtFlags),
    List(Place),
    SetExtended(String, &'static str, Option<usize>, XattrFlags),
    Extended(String),
    Open(Slot, Place, OFlags),
    Read(Slot, u64, usize),
    Write(Slot, Data),
    Append(Slot, Data),
    Truncate(Slot, u64),
    Allocate(Slot, FallocateFlags, u64, u64),
    Describe(Slot),
    Fchmod(Slot, u32),
    Sync(Slot),
    End(Slot),
    Lock(Slot, i32, i32, i64, i64),
    ReadKeptMapping(Slot),
    Name(Slot, Place),
    Relist(Slot),
    Getcwd(Slot, usize),
    Close(Slot),
    Tree,
}

pub type Outcome = Result<String, Errno>;

/// The tree under one top directory, and what is open in it.
pub struct Side {
    pub top: PathBuf,
    open: BTreeMap<Slot, File>,
    mappings: BTreeMap<Slot, Mmap>,
}

fn errno(error: std::io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

fn digest(data: &[u8]) -> String {
    let mut sum = flate2::Crc::new();
    sum.update(data);
    format!("{} bytes, {:x}", data.len(), sum.sum())
}

fn done<T>(_: T) -> String {
    String::new()
}

fn summary(found: Stat) -> String {
    // File systems differ in a directory's size, and in how they count its links.
    let is_directory = FileType::from_raw_mode(found.st_mode).is_dir();
    let (size, links) = if is_directory { (0, found.st_nlink.min(1)) } else { (found.st_size, found.st_nlink) };
    format!("{:o}, {links} links, {size} bytes, time {}", found.st_mode, found.st_mtime.min(LONG_AGO))
}

fn entries(directory: impl AsFd) -> Result<Vec<(String, FileType)>, Errno> {
    let mut listing = Dir::new(rustix::io::dup(directory)?)?;
    listing.rewind();
    let all = listing.map(|entry| entry.map(|entry| (entry.file_name().to_string_lossy().into(), entry.file_type())));
    let mut all: Vec<(String, FileType)> = all.collect::<Result<_, _>>()?;
    all.retain(|(name, _)| name != "." && name != "..");
    all.sort_by(|one, other| one.0.cmp(&other.0));
    Ok(all)
}

fn extended(path: &Path) -> Outcome {
    let (mut names, mut value, mut all) = ([0; 256], [0; 64], BTreeMap::new());
    let length = listxattr(path, &mut names)?;
    for name in names[..length].split(|byte| *byte == 0).filter(|name| name.starts_with(b"user.")) {
        all.insert(name, getxattr(path, name, &mut value)?);
    }
    Ok(format!("{all:?}"))
}

fn contents(mut file: File) -> Outcome {
    let mut data = Vec::new();
    file.read_to_end(&mut data).map_err(errno).map(|_| digest(&data))
}

/// Reads only what `SEEK_DATA` and `SEEK_HOLE` say is there.
fn contents_by_holes(file: File) -> Outcome {
    let found = fstat(&file)?;
    let (mut data, mut at) = (vec![0; found.st_size as usize], 0);
    if FileType::from_raw_mode(found.st_mode).is_dir() {
        return Err(Errno::ISDIR);
    }
    loop {
        let start = match seek(&file, SeekFrom::Data(at)) {
            Err(Errno::NXIO) => return Ok(digest(&data)),
            start => start?,
        };
        at = seek(&file, SeekFrom::Hole(start))?;
        file.read_exact_at(&mut data[start as usize..at as usize], start).map_err(errno)?;
    }
}

/// One call may copy less than it was asked to.
fn copy(source: &File, mut from: u64, target: &File, start: u64, length: usize) -> Outcome {
    let (mut to, mut left) = (start, length);
    while let copied @ 1.. = copy_file_range(source, Some(&mut from), target, Some(&mut to), left)? {
        left -= copied;
    }
    Ok(format!("{left} left"))
}

fn lock(file: &File, command: i32, kind: i32, start: i64, length: i64) -> Outcome {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: see the top of the file.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, &mut lock) } {
        0 => Ok(format!("free: {}", i32::from(lock.l_type) == libc::F_UNLCK)),
        _ => Err(errno(std::io::Error::last_os_error())),
    }
}

impl Side {
    pub fn new(top: PathBuf) -> Side {
        Side { top, open: BTreeMap::new(), mappings: BTreeMap::new() }
    }

    fn at(&self, Place(slot, path): &Place) -> (BorrowedFd<'_>, PathBuf) {
        slot.map_or_else(|| (CWD, self.top.join(path)), |slot| (self.open[&slot].as_fd(), path.into()))
    }

    fn open(&self, place: &Place, flags: OFlags) -> Result<File, Errno> {
        let (base, path) = self.at(place);
        Ok(openat(base, path, flags | OFlags::CLOEXEC, Mode::from(0o644))?.into())
    }

    fn link_to(&self, slot: Slot) -> PathBuf {
        format!("/proc/self/fd/{}", self.open[&slot].as_raw_fd()).into()
    }

    /// The names from the top to an open directory, unless that has been removed.
    pub fn path_of(&self, slot: Slot) -> Option<PathBuf> {
        let path = std::fs::read_link(self.link_to(slot)).unwrap().strip_prefix(&self.top).unwrap().to_owned();
        (!path.to_string_lossy().ends_with("(deleted)")).then_some(path)
    }

    pub fn size_of(&self, slot: Slot) -> u64 {
        self.open[&slot].metadata().unwrap().len()
    }

    pub fn inode_of(&self, slot: Slot) -> u64 {
        self.open[&slot].metadata().unwrap().ino()
    }

    pub fn make(&mut self, call: &Call) -> Outcome {
        match *call {
            Call::Open(slot, ref place, flags) => {
                self.open(place, flags).map(|file| done(self.open.insert(slot, file)))
            }
            Call::Close(slot) => {
                self.mappings.remove(&slot);
                // The kernel reports a close late.
                _ = lock(&self.open[&slot], libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
                Ok(done(self.open.remove(&slot)))
            }
            Call::ReadKeptMapping(slot) => self.read_kept_mapping(slot),
            _ => self.make_by_path(call).or_else(|| self.make_on_open(call)).unwrap(),
        }
    }

    fn read_kept_mapping(&mut self, slot: Slot) -> Outcome {
        let file = &self.open[&slot];
        // SAFETY: see the top of the file.
        let fresh = || unsafe { MmapOptions::new().len(KEPT_MAPPING).map(file) }.map_err(errno);
        let mapping = self.mappings.remove(&slot).map_or_else(fresh, Ok)?;
        let (size, mut copy) = (fstat(file)?.st_size as usize, File::from(memfd_create("copy", MemfdFlags::CLOEXEC)?));
        // The kernel's copy gives EFAULT where a program would get SIGBUS.
        let copied = copy.write_all(&mapping[..size.min(KEPT_MAPPING)]).map_err(errno);
        self.mappings.insert(slot, mapping);
        copied.and(seek(&copy, SeekFrom::Start(0))).and_then(|_| contents(copy))
    }

    fn make_by_path(&self, call: &Call) -> Option<Outcome> {
        let on = |place: &Place, make: &dyn Fn(BorrowedFd, PathBuf) -> Outcome| {
            let (base, path) = self.at(place);
            make(base, path)
        };
        Some(match call {
            Call::Put(place, flags, data) => self.open(place, *flags).and_then(|file| write(&file, *data)),
            Call::Get(place) => self.open(place, OFlags::RDONLY).and_then(contents),
            Call::GetByHoles(place) => self.open(place, OFlags::RDONLY).and_then(contents_by_holes),
            Call::GetMapped(place) => {
                self.open(place, OFlags::RDWR).and_then(|file| map(&file)).map(|all| digest(&all))
            }
            Call::PutMapped(place, data) => {
                self.open(place, OFlags::RDWR).and_then(|file| map(&file)).map(|mut all| {
                    let room = all.get_mut(data.offset as usize..).unwrap_or_default();
                    done(room.iter_mut().zip(noise(data.seed, data.length)).map(|(byte, new)| *byte = new).count())
                })
            }
            Call::Copy(from, from_offset, to, offset, length) => self.open(from, OFlags::RDONLY).and_then(|source| {
                copy(&source, *from_offset, &self.open(to, OFlags::WRONLY | OFlags::CREATE)?, *offset, *length)
            }),
            Call::Rename(from, to, flags) => {
                on(from, &|here, old| on(to, &|there, new| renameat_with(here, &old, there, new, *flags).map(done)))
            }
            Call::Link(from, to) => {
                on(from, &|here, old| on(to, &|there, new| linkat(here, &old, there, new, AtFlags::empty()).map(done)))
            }
            Call::Name(slot, to) => {
                on(to, &|there, new| linkat(CWD, self.link_to(*slot), there, new, AtFlags::SYMLINK_FOLLOW).map(done))
            }
            Call::Symlink(place, target) => on(place, &|base, path| symlinkat(target, base, path).map(done)),
            Call::ReadLink(place) => on(place, &|base, path| readlinkat(base, path, []).map(|to| format!("{to:?}"))),
            Call::MakeDirectory(place) => on(place, &|base, path| mkdirat(base, path, Mode::from(0o755)).map(done)),
            Call::Remove(place, flags) => on(place, &|base, path| unlinkat(base, path, *flags).map(done)),
            Call::Chmod(place, mode) => {
                on(place, &|base, path| chmodat(base, path, Mode::from(*mode), AtFlags::empty()).map(done))
            }
            Call::SetTime(place, seconds) => on(place, &|base, path| {
                let time = Timespec { tv_sec: *seconds, tv_nsec: 0 };
                let times = Timestamps { last_access: time, last_modification: time };
                utimensat(base, path, &times, AtFlags::SYMLINK_NOFOLLOW).map(done)
            }),
            Call::Stat(place, flags) => on(place, &|base, path| statat(base, path, *flags).map(summary)),
            Call::List(place) => self.open(place, OFlags::DIRECTORY).and_then(entries).map(|all| format!("{all:?}")),
            Call::SetExtended(path, name, length, flags) => match length {
                Some(length) => setxattr(self.top.join(path), *name, &vec![b'v'; *length], *flags).map(done),
                None => removexattr(self.top.join(path), *name).map(done),
            },
            Call::Extended(path) => extended(&self.top.join(path)),
            Call::Tree => self.tree("."),
            _ => return None,
        })
    }

    fn make_on_open(&self, call: &Call) -> Option<Outcome> {
        let file = |slot: Slot| &self.open[&slot];
        Some(match *call {
            Call::Read(slot, offset, length) => {
                let mut data = vec![0; length];
                file(slot).read_at(&mut data, offset).map_err(errno).map(|length| digest(&data[..length]))
            }
            Call::Write(slot, data) => write(file(slot), data),
            Call::Append(slot, Data { seed, length, .. }) => {
                let data = noise(seed, length);
                pwritev2(file(slot), &[IoSlice::new(&data)], 0, ReadWriteFlags::APPEND).map(|length| length.to_string())
            }
            Call::Truncate(slot, size) => ftruncate(file(slot), size).map(done),
            Call::Allocate(slot, flags, offset, length) => fallocate(file(slot), flags, offset, length).map(done),
            Call::Describe(slot) => {
                fstat(file(slot)).and_then(|found| Ok(summary(found) + &extended(&self.link_to(slot))?))
            }
            Call::Fchmod(slot, mode) => fchmod(file(slot), Mode::from(mode)).map(done),
            Call::Sync(slot) => fsync(file(slot)).map(done),
            Call::End(slot) => seek(file(slot), SeekFrom::End(0)).map(|end| end.to_string()),
            Call::Lock(slot, command, kind, start, length) => lock(file(slot), command, kind, start, length),
            Call::Relist(slot) => entries(file(slot)).map(|all| format!("{all:?}")),
            // `getcwd` asks the file system nothing, so the directories that it names are used first.
            Call::Getcwd(slot, depth) => {
                statat(file(slot), "../".repeat(depth), AtFlags::empty()).map(|_| format!("{:?}", self.path_of(slot)))
            }
            _ => return None,
        })
    }

    fn tree(&self, directory: &str) -> Outcome {
        let mut all = String::new();
        for (name, kind) in entries(self.open(&Place(None, directory.into()), OFlags::DIRECTORY)?)? {
            let path = format!("{directory}/{name}");
            let (whole, place) = (self.top.join(&path), Place(None, path.clone()));
            all += &format!("{path}: {}; ", summary(lstat(&whole)?));
            all += &match kind {
                FileType::Symlink => format!("{:?}\n", readlink(whole, [])?),
                FileType::Directory => format!("{}\n{}", extended(&whole)?, self.tree(&path)?),
                _ => format!("{} {}\n", extended(&whole)?, contents(self.open(&place, OFlags::RDONLY)?)?),
            };
        }
        Ok(all)
    }
}

fn write(file: &File, Data { offset, seed, length }: Data) -> Outcome {
    file.write_at(&noise(seed, length), offset).map_err(errno).map(|written| written.to_string())
}

fn map(file: &File) -> Result<MmapMut, Errno> {
    // SAFETY: see the top of the file.
    unsafe { MmapMut::map_mut(file) }.map_err(errno)
}
