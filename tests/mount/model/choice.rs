//! Choosing the next call at random, from what the local tree holds.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fastrand::Rng;
use rustix::fs::{AtFlags, FallocateFlags, OFlags, RenameFlags, XattrFlags};

use super::calls::{Call, Data, LONG_AGO, Place, Side, Slot};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const SIZES: [u64; 10] = [0, 1, 7, 100, 4095, 4096, 4097, 10_000, 65_536, 140_000];
const MAX_OPEN: usize = 12;
const DEEPEST: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Held {
    File,
    Directory,
    /// It is held with `O_PATH`, which like `chdir` makes no request that says so.
    WorkingDirectory,
}

pub struct Chooser {
    pub random: Rng,
    /// With the mount that has each.
    pub slots: BTreeMap<Slot, (usize, Held)>,
    last_slot: Slot,
    directories: Vec<String>,
    files: Vec<String>,
}

impl Chooser {
    pub fn new(seed: u64) -> Chooser {
        let (slots, directories, files) = Default::default();
        Chooser { random: Rng::with_seed(seed), slots, last_slot: 0, directories, files }
    }

    fn survey(&mut self, top: &Path, directory: String) {
        for name in crate::rig::names(top.join(&directory)) {
            let path = format!("{directory}/{name}");
            match top.join(&path).symlink_metadata().unwrap().is_dir() {
                true => self.survey(top, path),
                false => self.files.push(path),
            }
        }
        self.directories.push(directory);
    }

    fn pick<T: Clone>(&mut self, all: &[T]) -> T {
        all[self.random.usize(..all.len())].clone()
    }

    fn slots_of(&self, mount: usize, kinds: &[Held]) -> Vec<Slot> {
        self.slots
            .iter()
            .filter(|(_, held)| held.0 == mount && kinds.contains(&held.1))
            .map(|(slot, _)| *slot)
            .collect()
    }

    /// Mostly one that exists and is of a kind that is asked for. Never the top.
    fn path(&mut self, files: bool, directories: bool) -> String {
        let below = &self.directories[..self.directories.len() - 1];
        let known =
            Vec::from_iter(self.files.iter().filter(|_| files).chain(below.iter().filter(|_| directories)).cloned());
        if !known.is_empty() && self.random.u8(..10) > 0 {
            return self.pick(&known);
        }
        let shallow =
            Vec::from_iter(self.directories.iter().filter(|path| path.matches('/').count() < DEEPEST).cloned());
        format!("{}/{}", self.pick(&shallow), self.pick(&NAMES))
    }

    fn place(&mut self, mount: usize, local: &Side, files: bool, directories: bool) -> Place {
        let mut bases = self.slots_of(mount, &[Held::Directory, Held::WorkingDirectory]);
        // In a removed directory, only a mount that may trace its callers always gives the same one of two errors.
        bases.retain(|base| crate::rig::is_root() || local.path_of(*base).is_some());
        if bases.is_empty() || self.random.u8(..4) > 0 {
            return Place(None, self.path(files, directories));
        }
        let base = self.pick(&bases);
        let up = if local.path_of(base).is_some() && self.random.u8(..3) == 0 { "../" } else { "" };
        Place(Some(base), format!("{up}{}", self.pick(&NAMES)))
    }

    fn size(&mut self) -> u64 {
        match self.random.u8(..100) {
            0 => self.random.u64(..1_200_000),
            1..30 => self.random.u64(..20_000),
            _ => self.pick(&SIZES),
        }
    }

    fn data(&mut self) -> Data {
        Data { offset: self.size(), seed: self.random.u64(..), length: self.size().min(1_000_000) as usize }
    }

    fn writing(&mut self) -> OFlags {
        let (none, creates) = (OFlags::empty(), OFlags::CREATE);
        self.pick(&[OFlags::WRONLY, OFlags::RDWR])
            | self.pick(&[none, none, OFlags::APPEND, OFlags::TRUNC, creates, creates | OFlags::TRUNC])
    }

    /// The owner keeps all rights, so that the test needs no root.
    fn mode(&mut self) -> u32 {
        self.pick(&[0o700, 0o744, 0o755, 0o1777])
    }

    /// Also says what an open would hold.
    pub fn choose(&mut self, mount: usize, local: &Side) -> (Call, Held) {
        (self.directories, self.files) = Default::default();
        self.survey(&local.top, ".".into());
        let own = self.slots_of(mount, &[Held::File, Held::Directory, Held::WorkingDirectory]);
        match self.random.u8(..100) {
            _ if self.slots.len() >= MAX_OPEN && !own.is_empty() => (Call::Close(self.pick(&own)), Held::File),
            0..7 if self.slots.len() < MAX_OPEN => self.opening(local),
            7..40 if !own.is_empty() => {
                let slot = self.pick(&own);
                (self.on_open(slot, mount, local), Held::File)
            }
            _ => (self.by_path(mount, local), Held::File),
        }
    }

    fn opening(&mut self, local: &Side) -> (Call, Held) {
        // A final "." makes it a directory, and keeps a symbolic link from leading to the top.
        let (directory, mut file) = (self.path(false, true) + "/.", self.path(true, false));
        // By chance alone, two mounts would seldom have one file open.
        let open = Vec::from_iter(self.slots.keys().map(|slot| local.inode_of(*slot)));
        let is_open = |path: &&String| open.contains(&local.top.join(path).symlink_metadata().unwrap().ino());
        let shared = Vec::from_iter(self.files.iter().filter(is_open).cloned());
        if !shared.is_empty() && self.random.bool() {
            file = self.pick(&shared);
        }
        let (path, flags, held) = match self.random.u8(..9) {
            0 | 1 => (directory, OFlags::DIRECTORY, Held::Directory),
            2 | 3 => (directory, OFlags::PATH, Held::WorkingDirectory),
            4 => (directory, OFlags::TMPFILE | OFlags::RDWR, Held::File),
            5 | 6 => (file, OFlags::RDWR, Held::File),
            // With CREATE, this opens no directory.
            7 => (file, OFlags::RDONLY | OFlags::CREATE, Held::File),
            _ => (file, self.writing(), Held::File),
        };
        self.last_slot += 1;
        (Call::Open(self.last_slot, Place(None, path), flags), held)
    }

    /// After a change through a descriptor: often a look at it through one that another mount has of the same file.
    pub fn witness(&mut self, mount: usize, change: &Call, local: &Side) -> Option<(usize, Call)> {
        let (Call::Write(changed, _) | Call::Truncate(changed, _)) = change else { return None };
        let is_other = |(slot, (owner, held)): &(&Slot, &(usize, Held))| {
            *owner != mount && *held == Held::File && local.inode_of(**slot) == local.inode_of(*changed)
        };
        let others = Vec::from_iter(self.slots.iter().filter(is_other).map(|(slot, (owner, _))| (*owner, *slot)));
        let (owner, slot) = (!others.is_empty()).then(|| self.pick(&others))?;
        match self.random.u8(..5) {
            0 | 1 => Some((owner, Call::End(slot))),
            2 => Some((owner, Call::Read(slot, 0, 20_000))),
            3 => Some((owner, Call::Describe(slot))),
            _ => None,
        }
    }

    fn on_open(&mut self, slot: Slot, mount: usize, local: &Side) -> Call {
        match (self.slots[&slot].1, self.random.u8(..40)) {
            (_, 0 | 1) => Call::Close(slot),
            (_, 2..7) => Call::Describe(slot),
            (Held::File, 7) => Call::Fchmod(slot, self.mode()),
            // A change to a directory that has been removed shows on its own mount alone.
            (Held::Directory, 7 | 8) if local.path_of(slot).is_some() => Call::Fchmod(slot, self.mode()),
            (Held::Directory, 9..25) => Call::Relist(slot),
            (Held::Directory | Held::WorkingDirectory, _) => match local.path_of(slot) {
                Some(path) => Call::Getcwd(slot, path.components().count()),
                None => Call::Describe(slot),
            },
            (Held::File, ..18) => Call::Read(slot, self.size() * self.random.u64(..2), self.size() as usize * 8),
            // Only a mount that may trace its callers can tell this from a plain write.
            (Held::File, 18) if crate::rig::is_root() => Call::Append(slot, self.data()),
            (Held::File, ..26) => Call::Write(slot, self.data()),
            (Held::File, ..29) => Call::Truncate(slot, self.size()),
            (Held::File, ..32) => Call::End(slot),
            (Held::File, ..36) => {
                let command = self.pick(&[libc::F_OFD_SETLK, libc::F_OFD_SETLK, libc::F_OFD_GETLK]);
                let kind = self.pick(
                    &[libc::F_RDLCK, libc::F_WRLCK, libc::F_UNLCK][..if command == libc::F_OFD_GETLK { 2 } else { 3 }],
                );
                Call::Lock(slot, command, kind, self.random.i64(0..4), self.random.i64(0..3))
            }
            (Held::File, 36) => {
                let flags =
                    self.pick(&[FallocateFlags::empty(), FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE]);
                // Whether a hole past the end sets the file's time depends on the local kernel's version.
                let (offset, size) = (self.size(), local.size_of(slot));
                let flags = if offset < size { flags } else { FallocateFlags::empty() };
                Call::Allocate(slot, flags, offset, self.size() + 1)
            }
            (Held::File, 37) => Call::Name(slot, self.place(mount, local, false, false)),
            (Held::File, 38) if self.random.bool() => Call::ReadKeptMapping(slot),
            (Held::File, _) => Call::Sync(slot),
        }
    }

    fn by_path(&mut self, mount: usize, local: &Side) -> Call {
        let [new, file, directory, any] = [(false, false), (true, false), (false, true), (true, true)]
            .map(|(files, directories)| self.place(mount, local, files, directories));
        let renaming = self.pick(&[0, 0, 0, 1, 2].map(RenameFlags::from_bits_retain));
        match self.random.u8(..84) {
            0..6 => Call::Put(
                new,
                self.writing() | OFlags::CREATE | self.pick(&[OFlags::empty(), OFlags::EXCL]),
                self.data(),
            ),
            6..12 => Call::Put(file, self.writing(), self.data()),
            12..19 => Call::Get(file),
            19..21 => Call::GetByHoles(file),
            21..23 => Call::GetMapped(file),
            23..25 => Call::PutMapped(file, self.data()),
            25..29 => Call::Rename(any, new, renaming),
            29..32 => Call::Rename(file, any, renaming),
            32..35 => Call::Rename(directory, new, renaming),
            35..37 => Call::Rename(directory, self.place(mount, local, false, true), renaming),
            37..39 => Call::Link(if self.random.u8(..4) == 0 && crate::rig::is_root() { any } else { file }, new),
            39 => {
                Call::Symlink(new, (0..self.random.u8(1..3)).map(|_| self.pick(&NAMES)).collect::<Vec<_>>().join("/"))
            }
            40 => Call::ReadLink(file),
            41..46 => Call::MakeDirectory(new),
            46..49 => Call::Remove(directory, AtFlags::REMOVEDIR),
            49..55 => Call::Remove(file, AtFlags::empty()),
            55..57 => Call::Chmod(any, self.mode()),
            57..59 => Call::SetTime(any, self.random.i64(0..LONG_AGO)),
            59..65 => Call::Stat(any, self.pick(&[AtFlags::empty(), AtFlags::SYMLINK_NOFOLLOW])),
            65..69 => Call::Stat(new, AtFlags::empty()),
            69..73 => Call::List(directory),
            73..75 => Call::List(Place(None, ".".into())),
            75..78 => {
                let (length, flags) = (self.random.usize(..50), XattrFlags::from_bits_retain(self.pick(&[0, 0, 1, 2])));
                Call::SetExtended(
                    self.path(true, true),
                    self.pick(&["user.x", "user.y"]),
                    (length < 40).then_some(length),
                    flags,
                )
            }
            78..82 => {
                let target = if self.random.bool() { new } else { self.place(mount, local, true, false) };
                let [from, to] = [(); 2].map(|()| self.size() * self.random.u64(..2));
                Call::Copy(file, from, target, to, self.pick(&[3000, 70_000, 1_100_000]))
            }
            _ => Call::Extended(self.path(true, true)),
        }
    }
}
