//! This module implements NVRAM as a memory-mapped file. A store into the mapping survives the process at once, and a
//! sync of the mapping makes it survive a power cut.
//!
//! Why the `unsafe` is sound: a mapping is unsound only if the file is changed or shortened behind it. The file is
//! locked for as long as it is open, and this module unmaps it before changing its length. Every byte has its
//! place on the disk before it is mapped, so that a full disk is an error here and not a SIGBUS later.
#![expect(unsafe_code, reason = "mapping a file; see above")]

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::MmapMut;

use super::Nvram;
use crate::{Error, Result};

/// The unit of `st_blocks`. No hole is smaller.
const SECTOR: usize = 512;

pub struct MappedNvram {
    path: PathBuf,
    /// This process made the file, and has put nothing in it yet.
    is_new: bool,
    file: File,
    map: Option<MmapMut>,
    unsynced: Option<Range<usize>>,
}

impl MappedNvram {
    /// A missing file is created empty, for its owner only, if `create` is set.
    pub fn open(path: &Path, create: bool) -> Result<MappedNvram> {
        let failed = |cause| Error::io(format_args!("open the NVRAM file {}", path.display()), cause);
        let is_new = !path.exists();
        let file = OpenOptions::new().read(true).write(true).create(create).mode(0o600).open(path).map_err(failed)?;
        if !file.metadata().map_err(failed)?.is_file() {
            return Err(Error::invalid(format!("{} is not a regular file; name a file for NVRAM", path.display())));
        }
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            Err(TryLockError::WouldBlock) => {
                let message = format!("another process is using the NVRAM file {}; stop it first", path.display());
                return Err(Error::unavailable(message));
            }
        }
        let mut nvram = MappedNvram { path: path.to_owned(), is_new, file, map: None, unsynced: None };
        nvram.fill_holes().and_then(|()| nvram.map()).map_err(failed)?;
        Ok(nvram)
    }

    /// A copy of the file may be sparse. Its own bytes are written over it, so a crash meanwhile changes nothing.
    fn fill_holes(&self) -> io::Result<()> {
        let (metadata, mut buffer) = (self.file.metadata()?, vec![0; 1 << 20]);
        if metadata.blocks() * SECTOR as u64 >= metadata.len() {
            return Ok(());
        }
        for offset in (0..metadata.len()).step_by(buffer.len()) {
            buffer.truncate((metadata.len() - offset) as usize);
            self.file.read_exact_at(&mut buffer, offset)?;
            if buffer.chunks(SECTOR).any(|sector| sector.iter().all(|byte| *byte == 0)) {
                self.file.write_all_at(&buffer, offset)?;
            }
        }
        self.file.sync_all()
    }

    fn map(&mut self) -> io::Result<()> {
        let length = self.file.metadata()?.len() as usize;
        if length > 0 {
            // SAFETY: see the module's comment.
            self.map = Some(unsafe { MmapMut::map_mut(&self.file) }?);
            // A killed process may have left stores that are visible but not yet durable.
            self.unsynced = Some(0..length);
        }
        Ok(())
    }

    fn fill_with_zeros(&mut self, length: u64) -> io::Result<()> {
        (self.map, self.unsynced) = (None, None);
        self.file.rewind()?;
        io::copy(&mut io::repeat(0).take(length), &mut self.file)?;
        self.file.set_len(length)?;
        self.file.sync_all()?;
        let directory = self.path.parent().filter(|parent| !parent.as_os_str().is_empty());
        File::open(directory.unwrap_or(Path::new(".")))?.sync_all()?;
        self.map()
    }

    fn note_unsynced(&mut self, range: Range<usize>) {
        let before = self.unsynced.take().unwrap_or(range.clone());
        self.unsynced = Some(before.start.min(range.start)..before.end.max(range.end));
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.map.as_deref_mut().unwrap_or_default()
    }
}

impl Nvram for MappedNvram {
    fn place(&self) -> String {
        self.path.display().to_string()
    }

    fn bytes(&self) -> &[u8] {
        self.map.as_deref().unwrap_or_default()
    }

    fn boot(&self) -> u64 {
        // Without /proc, each process is taken for a new boot, which is the cautious side.
        let id = std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or(std::process::id().to_le_bytes().into());
        crc32c::crc32c(&id).into()
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        self.bytes_mut()[offset..end].copy_from_slice(bytes);
        self.note_unsynced(offset..end);
    }

    fn store_word(&mut self, offset: usize, word: u64) {
        let address = self.bytes_mut()[offset..offset + 8].as_mut_ptr().cast::<u64>();
        assert!(address.is_aligned());
        // SAFETY: the address is aligned, and lies in eight bytes that `&mut self` lends to nobody else.
        unsafe { AtomicU64::from_ptr(address) }.store(word.to_le(), Ordering::Release);
        self.note_unsynced(offset..offset + 8);
    }

    fn sync(&mut self) -> Result<()> {
        let (Some(map), Some(range)) = (&self.map, self.unsynced.take()) else { return Ok(()) };
        map.flush_range(range.start, range.len())
            .map_err(|cause| Error::io(format_args!("sync the NVRAM file {}", self.path.display()), cause))
    }

    fn erase(&mut self, length: usize) -> Result<()> {
        let filled = self.fill_with_zeros(length as u64);
        if std::mem::take(&mut self.is_new) && filled.is_err() {
            // It holds nothing, and may have taken the disk's last space.
            _ = std::fs::remove_file(&self.path);
        }
        filled.map_err(|cause| Error::io(format_args!("prepare the NVRAM file {}", self.path.display()), cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ErrorKind;

    #[test]
    fn keeps_stores_and_admits_one_user() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nvram");
        let mut nvram = MappedNvram::open(&path, true).unwrap();
        nvram.erase(24).unwrap();
        nvram.store(1, b"abc");
        nvram.store_word(8, 0x0201);
        assert_eq!(MappedNvram::open(&path, true).err().unwrap().kind(), ErrorKind::Unavailable);
        drop(nvram);
        assert_eq!(&MappedNvram::open(&path, false).unwrap().bytes()[..10], b"\0abc\0\0\0\0\x01\x02");
    }
}
