//! A machine whose process can die at any device operation, and whose power can fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use spritefs_common::nvram::Nvram;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_server::store::disk::{Disk, Object};
use tokio::sync::Notify;

#[derive(Clone, Default)]
struct File {
    bytes: Vec<u8>,
    synced: usize,
}

pub struct Hardware {
    random: fastrand::Rng,
    /// Counts processes. One that has died touches nothing more.
    process: u64,
    is_running: bool,
    /// Device operations until the process dies.
    fuse: Option<u32>,
    boots: u64,
    files: BTreeMap<Object, File>,
    /// What a power cut may put back under a name that was not synced.
    unsynced_names: BTreeMap<Object, Option<File>>,
    nvram: Vec<u8>,
    synced_nvram: Vec<u8>,
    pub segments_freed: u64,
    pub most_disk_bytes: u64,
}

pub struct Machine {
    hardware: Mutex<Hardware>,
    died: Notify,
}

/// One process's view of its machine.
#[derive(Clone)]
pub struct Process {
    machine: Arc<Machine>,
    number: u64,
}

impl PartialEq for Process {
    fn eq(&self, other: &Process) -> bool {
        Arc::ptr_eq(&self.machine, &other.machine) && self.number == other.number
    }
}

impl Machine {
    pub fn new(seed: u64) -> Arc<Machine> {
        let (files, unsynced_names, nvram, synced_nvram) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        let hardware = Hardware {
            random,
            process: 0,
            is_running: false,
            fuse: None,
            boots: 0,
            files,
            unsynced_names,
            nvram,
            synced_nvram,
            segments_freed: 0,
            most_disk_bytes: 0,
        };
        Arc::new(Machine { hardware: Mutex::new(hardware), died: Notify::new() })
    }

    pub fn hardware(&self) -> MutexGuard<'_, Hardware> {
        self.hardware.lock()
    }

    pub fn start(self: &Arc<Machine>) -> Process {
        let mut hardware = self.hardware();
        (hardware.process, hardware.is_running, hardware.fuse) = (hardware.process + 1, true, None);
        Process { machine: self.clone(), number: hardware.process }
    }

    pub fn kill(&self) {
        self.hardware().is_running = false;
        self.died.notify_waiters();
    }

    pub fn set_fuse(&self, operations: Option<u32>) {
        self.hardware().fuse = operations;
    }

    /// Each unsynced sector, word and name is kept or lost by itself, which drops, tears and reorders writes.
    pub fn cut_power(&self) {
        let Hardware { random, files, unsynced_names, nvram, synced_nvram, boots, .. } = &mut *self.hardware();
        let survival = random.choice([0.0, 0.5, 0.95]).unwrap();
        *boots += 1;
        for (object, old) in std::mem::take(unsynced_names).into_iter().filter(|_| random.f64() >= survival) {
            files.remove(&object);
            files.extend(old.map(|old| (object, old)));
        }
        for file in files.values_mut() {
            file.bytes.truncate(if random.bool() { usize::MAX } else { random.usize(file.synced..=file.bytes.len()) });
            file.bytes[file.synced..]
                .chunks_mut(512)
                .filter(|_| random.f64() >= survival)
                .for_each(|sector| sector.fill(0));
            file.synced = file.bytes.len();
        }
        let grain = random.choice([8, 512, 4096]).unwrap();
        for (new, old) in nvram.chunks_mut(grain).zip(synced_nvram.chunks(grain)).filter(|(new, old)| new != old) {
            if random.f64() >= survival {
                new.copy_from_slice(old);
            }
        }
        synced_nvram.clone_from(nvram);
    }
}

impl Hardware {
    fn disk_bytes(&self) -> u64 {
        self.files.values().map(|file| file.bytes.len() as u64).sum()
    }

    pub fn lose_nvram(&mut self) {
        (self.nvram, self.synced_nvram) = Default::default();
    }

    fn name_changes(&mut self, object: Object) {
        let old = self.files.get(&object).cloned();
        self.unsynced_names.entry(object).or_insert(old);
    }

    /// How much of a write of `length` bytes is made.
    fn part(&mut self, length: usize, dies: bool) -> usize {
        if dies { self.random.usize(0..=length) } else { length }
    }
}

impl Process {
    pub fn is_alive(&self) -> bool {
        let hardware = self.machine.hardware();
        hardware.is_running && hardware.process == self.number
    }

    pub async fn death(&self) {
        while let (died, true) = (self.machine.died.notified(), self.is_alive()) {
            died.await;
        }
    }

    pub fn nvram(&self) -> Box<dyn Nvram> {
        Box::new(Mapping { process: self.clone(), bytes: self.machine.hardware().nvram.clone() })
    }

    /// `operation` is told whether the process dies in the middle of it.
    fn perform(&self, operation: impl FnOnce(&mut Hardware, bool)) -> Result<()> {
        if self.is_alive() {
            let mut hardware = self.machine.hardware();
            let dies = hardware.fuse == Some(0);
            hardware.fuse = hardware.fuse.and_then(|left| left.checked_sub(1));
            operation(&mut hardware, dies);
            hardware.most_disk_bytes = hardware.most_disk_bytes.max(hardware.disk_bytes());
            drop(hardware);
            dies.then(|| self.machine.kill());
        }
        self.is_alive().then_some(()).ok_or_else(|| Error::new(ErrorKind::Io, "the process has died"))
    }
}

impl Disk for Process {
    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        let part = |file: &File| {
            let rest = file.bytes.get(offset as usize..).unwrap_or_default();
            rest[..length.min(rest.len())].to_vec()
        };
        Ok(self.machine.hardware().files.get(&object).map(part))
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        self.perform(|hardware, dies| {
            if offset == 0 {
                hardware.name_changes(object);
                hardware.files.insert(object, File::default());
            }
            let (part, file) = (hardware.part(bytes.len(), dies), hardware.files.get_mut(&object).unwrap());
            assert_eq!(file.bytes.len() as u64, offset, "objects grow only at their end");
            file.bytes.extend_from_slice(&bytes[..part]);
        })
    }

    fn sync(&self, object: Object) -> Result<()> {
        self.perform(|hardware, dies| {
            if !dies {
                hardware.unsynced_names.remove(&object);
                hardware.files.entry(object).and_modify(|file| file.synced = file.bytes.len());
            }
        })
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.perform(|hardware, dies| {
            if !dies || hardware.random.bool() {
                hardware.name_changes(object);
                hardware.files.insert(object, File { bytes: bytes.to_vec(), synced: bytes.len() });
            }
        })?;
        self.sync(object)
    }

    fn remove(&self, objects: &[Object]) -> Result<()> {
        self.perform(|hardware, dies| {
            for object in &objects[..hardware.part(objects.len(), dies)] {
                hardware.name_changes(*object);
                hardware.segments_freed +=
                    u64::from(hardware.files.remove(object).is_some() && matches!(object, Object::Segment(_)));
                if !dies {
                    hardware.unsynced_names.remove(object);
                }
            }
        })
    }

    fn list(&self) -> Result<Vec<Object>> {
        Ok(self.machine.hardware().files.keys().copied().collect())
    }
}

struct Mapping {
    process: Process,
    bytes: Vec<u8>,
}

impl Nvram for Mapping {
    fn place(&self) -> String {
        "NVRAM".into()
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn boot(&self) -> u64 {
        self.process.machine.hardware().boots
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        let _ = self.process.perform(|hardware, dies| {
            let part = hardware.part(bytes.len(), dies);
            hardware.nvram[offset..][..part].copy_from_slice(&bytes[..part]);
        });
    }

    fn store_word(&mut self, offset: usize, word: u64) {
        self.bytes[offset..][..8].copy_from_slice(&word.to_le_bytes());
        let _ = self.process.perform(|hardware, _| hardware.nvram[offset..][..8].copy_from_slice(&word.to_le_bytes()));
    }

    fn sync(&mut self) -> Result<()> {
        self.process.perform(|hardware, dies| {
            if !dies {
                hardware.synced_nvram.clone_from(&hardware.nvram);
            }
        })
    }

    fn is_in_memory(&self) -> bool {
        true
    }

    fn erase(&mut self, length: usize) -> Result<()> {
        self.bytes = vec![0; length];
        self.process.perform(|hardware, dies| {
            let part = hardware.part(length, dies);
            hardware.nvram.resize(length, 0);
            hardware.synced_nvram.resize(length, 0);
            hardware.nvram[..part].fill(0);
        })?;
        self.sync()
    }
}
