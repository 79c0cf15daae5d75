//! A disk that lasts as long as the process, for replay.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use spritefs_common::Result;

use super::interface::{Disk, Object};

#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<Object, Vec<u8>>>);

impl Disk for MemoryDisk {
    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        Ok(self.0.lock().get(&object).map(|bytes| {
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            rest[..length.min(rest.len())].to_vec()
        }))
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut objects = self.0.lock();
        let stored = objects.entry(object).or_default();
        stored.resize(offset as usize, 0);
        stored.extend_from_slice(bytes);
        Ok(())
    }

    fn sync(&self, _: Object) -> Result<()> {
        Ok(())
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.write(object, 0, bytes)
    }

    fn remove(&self, objects: &[Object]) -> Result<()> {
        let mut stored = self.0.lock();
        objects.iter().for_each(|object| drop(stored.remove(object)));
        Ok(())
    }

    fn list(&self) -> Result<Vec<Object>> {
        Ok(self.0.lock().keys().copied().collect())
    }
}
