//! What a store is opened on.

use std::path::Path;
use std::sync::Arc;

use spritefs_common::nvram::{MappedNvram, MemoryNvram, Nvram};
use spritefs_common::units::MIB;
use spritefs_common::{Error, Result};

use super::bucket::BucketDisk;
use super::disk::{DirectoryDisk, Disk, MemoryDisk};
use super::table::index::{Index, MemoryIndex, SledIndex};

pub(super) const INDEX_CACHE_FOR_CHECKING: u64 = 256 * MIB;

pub struct Devices {
    pub disk: Arc<dyn Disk>,
    pub nvram: Box<dyn Nvram>,
    pub index: Box<dyn Index>,
    /// The disk again, if that has a bucket.
    pub bucket: Option<Arc<BucketDisk>>,
}

impl Devices {
    pub fn new(disk: Arc<dyn Disk>, nvram: Box<dyn Nvram>) -> Devices {
        Devices { disk, nvram, index: Box::new(MemoryIndex::default()), bucket: None }
    }

    pub fn in_memory() -> Devices {
        Devices::new(Arc::new(MemoryDisk::default()), Box::new(MemoryNvram::default()))
    }

    /// For a store that is too large for memory, and will be thrown away.
    pub fn scratch(directory: &Path) -> Result<Devices> {
        Ok(Devices { disk: Arc::new(DirectoryDisk::scratch(directory)?), ..Devices::in_memory() })
    }

    /// The buffer is `directory`'s own unless `nvram_file` names another.
    pub fn in_directory(directory: &Path, nvram_file: Option<&Path>, index_cache: u64) -> Result<Devices> {
        Devices::to_serve(DirectoryDisk::to_serve(directory, nvram_file)?, directory, nvram_file, index_cache)
    }

    pub(super) fn staging_in(directory: &Path, nvram_file: Option<&Path>, index_cache: u64) -> Result<Devices> {
        Devices::to_serve(DirectoryDisk::stage_in(directory, nvram_file)?, directory, nvram_file, index_cache)
    }

    /// A store as it lies in `directory`, to be read only. Its own index is left alone, for one in `scratch`.
    pub fn for_checking(directory: &Path, nvram_file: Option<&Path>, scratch: &Path) -> Result<Devices> {
        Devices::to_check(DirectoryDisk::of_store(directory)?, directory, nvram_file, scratch)
    }

    pub(super) fn staged_for_checking(directory: &Path, nvram_file: Option<&Path>, scratch: &Path) -> Result<Devices> {
        if !DirectoryDisk::has_stage(directory) {
            let directory = directory.display();
            return Err(Error::invalid(format!("{directory} has served no bucket; leave out --data or --segments")));
        }
        Devices::to_check(DirectoryDisk::stage_in(directory, nvram_file)?, directory, nvram_file, scratch)
    }

    fn to_serve(disk: DirectoryDisk, directory: &Path, nvram_file: Option<&Path>, index_cache: u64) -> Result<Devices> {
        let nvram = Box::new(MappedNvram::open(nvram_file.unwrap_or(&directory.join("nvram")), true)?);
        let index = Box::new(SledIndex::open(&directory.join("index"), index_cache)?);
        Ok(Devices { index, ..Devices::new(Arc::new(disk), nvram) })
    }

    fn to_check(disk: DirectoryDisk, directory: &Path, nvram_file: Option<&Path>, scratch: &Path) -> Result<Devices> {
        let own_file = directory.join("nvram");
        let nvram: Box<dyn Nvram> = match nvram_file {
            None if !own_file.exists() => {
                Box::new(MemoryNvram::absent(format!("{} (or give --nvram-file)", own_file.display())))
            }
            named => Box::new(MappedNvram::open(named.unwrap_or(&own_file), false)?),
        };
        let index = Box::new(SledIndex::open(scratch, INDEX_CACHE_FOR_CHECKING)?);
        Ok(Devices { index, ..Devices::new(Arc::new(disk), nvram) })
    }
}
