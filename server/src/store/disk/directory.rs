//! A disk as a directory, with one file for each object.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::fs::{Advice, Mode, OFlags};
use spritefs_common::{Error, Result};

use super::interface::{Disk, Object};

const FOLDERS: [&str; 2] = ["checkpoints", "segments"];
const STAGE: &str = "stage";
/// What direct I/O needs of an offset, a length and an address, on any usual device.
const ALIGNMENT: usize = 4096;

pub struct DirectoryDisk {
    root: PathBuf,
    /// Locked for as long as this exists, so that a second server is refused.
    _lock: File,
    /// The object whose name was synced last: a segment written in many parts needs that only once.
    named: Mutex<Option<Object>>,
    syncs: bool,
}

impl DirectoryDisk {
    /// The file beside a stage that caches segments.
    pub const CACHE: &str = "segment-cache";

    /// Makes the directory, for its owner only, if it is missing.
    pub fn open(root: &Path) -> Result<DirectoryDisk> {
        let failed = |cause| Error::io(format_args!("use {} as a store", root.display()), cause);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(root).map_err(failed)?;
        let lock = File::open(root).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            Err(TryLockError::WouldBlock) => {
                let message = format!("another spritefs process is using {}; stop it first", root.display());
                return Err(Error::unavailable(message));
            }
        }
        for folder in FOLDERS {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(root.join(folder)).map_err(failed)?;
        }
        lock.sync_all().map_err(failed)?;
        sync_parent(root).map_err(failed)?;
        Ok(DirectoryDisk { root: root.to_owned(), _lock: lock, named: Mutex::default(), syncs: true })
    }

    /// For a store that will be thrown away: nothing is synced.
    pub fn scratch(root: &Path) -> Result<DirectoryDisk> {
        Ok(DirectoryDisk { syncs: false, ..DirectoryDisk::open(root)? })
    }

    /// One that exists.
    pub fn of_store(root: &Path) -> Result<DirectoryDisk> {
        refuse_stage(root)?;
        if !FOLDERS.iter().any(|folder| root.join(folder).is_dir()) {
            return Err(Error::invalid(format!(
                "{} holds no store; name the directory that was the --data of `serve`",
                root.display()
            )));
        }
        DirectoryDisk::open(root)
    }

    pub fn empty(root: &Path) -> Result<DirectoryDisk> {
        let is_bare = |entry: fs::DirEntry| entry.path().is_dir() && entries(&entry.path()).next().is_none();
        if !entries(root).all(is_bare) {
            return Err(Error::invalid(format!("{} is not empty; name an empty or new directory", root.display())));
        }
        DirectoryDisk::open(root)
    }

    /// A store, or a directory with nothing that a server would not have made before its first checkpoint.
    pub fn to_serve(root: &Path, nvram_file: Option<&Path>) -> Result<DirectoryDisk> {
        refuse_stage(root)?;
        // Segments without a checkpoint are refused later, as damage.
        let is_of_store = |entry: &fs::DirEntry| {
            FOLDERS.iter().any(|folder| entry.file_name() == *folder)
                && entries(&entry.path()).all(|inner| {
                    inner.file_name() == "draft"
                        || inner.path().extension().is_some_and(|kind| kind == "seg" || kind == "run")
                })
        };
        if !holds_store(root) && !entries(root).all(|entry| is_of_store(&entry) || is_beside_store(&entry, nvram_file))
        {
            return Err(holds_other_files(root));
        }
        DirectoryDisk::open(root)
    }

    /// That of a server with a bucket. It is in a folder of its own, where nothing takes it for a whole store.
    pub fn stage_in(root: &Path, nvram_file: Option<&Path>) -> Result<DirectoryDisk> {
        if holds_store(root) {
            return Err(Error::invalid(format!(
                "{} holds a local store; `spritefs migrate` copies it to a bucket, which is then served with an empty --data",
                root.display()
            )));
        } else if !DirectoryDisk::has_stage(root)
            && !entries(root)
                .all(|entry| is_beside_store(&entry, nvram_file) || entry.file_name() == DirectoryDisk::CACHE)
        {
            return Err(holds_other_files(root));
        }
        let stage = DirectoryDisk::open(&root.join(STAGE))?;
        sync_parent(root).map_err(|cause| Error::io(format_args!("sync {}", root.display()), cause)).map(|()| stage)
    }

    pub fn has_stage(root: &Path) -> bool {
        root.join(STAGE).join(FOLDERS[0]).is_dir()
    }

    fn on<T>(&self, verb: &str, object: Object, action: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        let path = self.root.join(object.name());
        action(&path).map_err(|cause| Error::io(format_args!("{verb} {}", path.display()), cause))
    }

    fn sync_path(&self, path: &Path) -> io::Result<()> {
        if self.syncs { File::open(path)?.sync_all() } else { Ok(()) }
    }

    fn sync_name(&self, path: &Path) -> io::Result<()> {
        self.sync_path(path.parent().unwrap_or(&self.root))
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    folder.read_dir().into_iter().flatten().flatten()
}

fn holds_store(root: &Path) -> bool {
    root.join(Object::Checkpoint.name()).is_file()
}

fn is_beside_store(entry: &fs::DirEntry, nvram_file: Option<&Path>) -> bool {
    let path = entry.path();
    match entry.file_name().to_str() {
        Some("lost+found" | "nvram") => true,
        Some("index") => entries(&path).next().is_none() || path.join("conf").exists() || path.join("blobs").exists(),
        _ => nvram_file.and_then(Path::file_name) == Some(&entry.file_name()),
    }
}

fn holds_other_files(root: &Path) -> Error {
    Error::invalid(format!("{} holds other files; give --data an empty or new directory", root.display()))
}

fn refuse_stage(root: &Path) -> Result<()> {
    let refusal = || {
        Error::invalid(format!(
            "{} is of a store in a bucket; name that, to `serve` and `fsck` with --segments",
            root.display()
        ))
    };
    if DirectoryDisk::has_stage(root) { Err(refusal()) } else { Ok(()) }
}

fn sync_parent(folder: &Path) -> io::Result<()> {
    match File::open(folder.join("..")) {
        // A parent that we may not read was not changed by us just now.
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        parent => parent?.sync_all(),
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Reads past the page cache. Not every file system can.
fn read_directly(path: &Path, offset: u64, length: usize) -> io::Result<Bytes> {
    let file = File::from(rustix::fs::open(path, OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?);
    let skipped = (offset % ALIGNMENT as u64) as usize;
    let span = (skipped + length).next_multiple_of(ALIGNMENT);
    let mut buffer = vec![0; span + ALIGNMENT];
    let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    if file.read_at(&mut buffer[start..start + span], offset - skipped as u64)? < skipped + length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(Bytes::from(buffer).slice(start + skipped..start + skipped + length))
}

impl Disk for DirectoryDisk {
    fn place(&self, object: Object) -> String {
        self.root.join(object.name()).display().to_string()
    }

    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        self.on("read", object, |path| {
            let Some(mut file) = unless_missing(File::open(path))? else { return Ok(None) };
            let length = file.metadata()?.len().saturating_sub(offset).min(length as u64);
            let mut bytes = Vec::with_capacity(length as usize);
            file.seek(SeekFrom::Start(offset))?;
            file.take(length).read_to_end(&mut bytes)?;
            Ok(Some(bytes))
        })
    }

    fn read_once(&self, object: Object, offset: u64, length: usize) -> Result<Option<Bytes>> {
        // A direct read would have to write a scratch store's segment out first.
        match self.syncs.then(|| read_directly(&self.root.join(object.name()), offset, length)) {
            Some(Ok(bytes)) => Ok(Some(bytes)),
            // The plain read either succeeds, or says what is wrong.
            _ => Ok(self.read(object, offset, length)?.map(Bytes::from)),
        }
    }

    fn drop_cached(&self, object: Object) {
        if let Some(file) = self.syncs.then(|| File::open(self.root.join(object.name())).ok()).flatten() {
            _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
        }
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        self.on("write", object, |path| {
            OpenOptions::new()
                .write(true)
                .create(offset == 0)
                .truncate(offset == 0)
                .open(path)?
                .write_all_at(bytes, offset)
        })
    }

    fn sync(&self, object: Object) -> Result<()> {
        self.on("sync", object, |path| {
            self.sync_path(path)?;
            if *self.named.lock() != Some(object) {
                self.sync_name(path)?;
                *self.named.lock() = Some(object);
            }
            Ok(())
        })
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.on("replace", object, |path| {
            let draft = path.with_file_name("draft");
            File::create(&draft)?.write_all(bytes)?;
            self.sync_path(&draft)?;
            fs::rename(&draft, path)?;
            self.sync_name(path)
        })
    }

    fn remove(&self, objects: &[Object]) -> Result<()> {
        let mut changed = BTreeSet::new();
        for object in objects {
            self.on("remove", *object, |path| {
                // Also if it is missing, since whoever removed it may have died before the sync.
                changed.extend(path.parent().map(Path::to_owned));
                unless_missing(fs::remove_file(path)).map(drop)
            })?;
        }
        changed.iter().try_for_each(|folder| {
            self.sync_path(folder).map_err(|cause| Error::io(format_args!("sync {}", folder.display()), cause))
        })
    }

    fn list(&self) -> Result<Vec<Object>> {
        let mut objects = Vec::new();
        for folder in FOLDERS {
            let failed = |cause| Error::io(format_args!("list {}", self.root.join(folder).display()), cause);
            for entry in fs::read_dir(self.root.join(folder)).map_err(failed)? {
                let name = entry.map_err(failed)?.file_name().to_string_lossy().into_owned();
                objects.extend(Object::named(&format!("{folder}/{name}")));
            }
        }
        objects.sort();
        Ok(objects)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_direct_read_gives_what_a_plain_one_does() {
        let (folder, mut random, mut bytes) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1), [0; 20_000]);
        let (disk, object) = (DirectoryDisk::open(folder.path()).unwrap(), Object::Segment(1));
        assert_eq!(disk.read_once(object, 0, 10), Ok(None));
        random.fill(&mut bytes);
        disk.write(object, 0, &bytes).and_then(|()| disk.sync(object)).unwrap();
        disk.drop_cached(object);
        for _ in 0..200 {
            let (offset, length) = (random.usize(..21_000), random.usize(..9000));
            let expected = &bytes[offset.min(bytes.len())..(offset + length).min(bytes.len())];
            assert_eq!(disk.read_once(object, offset as u64, length).unwrap().unwrap(), expected);
        }
    }
}
