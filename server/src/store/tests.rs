//! One test for each case in the table of `recovery.rs`, a failing device, and the decoders under damage.

use std::sync::atomic::{AtomicBool, AtomicU64};

use spritefs_common::nvram::MemoryNvram;
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{Error, ErrorKind, FileId};

use super::disk::{Disk, MemoryDisk, Object};
use super::index::MemoryIndex;
use super::log::record::{self, Kind, Layout};
use super::manifest::Manifest;
use super::schema::{Inode, Tag};
use super::table::Table;
use super::visibility::NOBODY;
use super::*;

const FILE: FileId = FileId(2);

/// With whether the next sync fails, and a count of reads.
#[derive(Default)]
struct FlakyDisk(MemoryDisk, AtomicBool, AtomicU64);

impl Disk for FlakyDisk {
    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        self.2.fetch_add(1, Ordering::Relaxed);
        self.0.read(object, offset, length)
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write(object, offset, bytes)
    }

    fn sync(&self, _: Object) -> Result<()> {
        if self.1.swap(false, Ordering::Relaxed) { Err(Error::new(ErrorKind::Io, "the sync failed")) } else { Ok(()) }
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.0.replace(object, bytes)
    }

    fn remove(&self, objects: &[Object]) -> Result<()> {
        self.0.remove(objects)
    }

    fn list(&self) -> Result<Vec<Object>> {
        self.0.list()
    }
}

/// What a store leaves when its process ends.
#[derive(Default)]
struct Remains {
    disk: Arc<FlakyDisk>,
    nvram: Vec<u8>,
}

impl Remains {
    fn devices(&self) -> Devices {
        let nvram = Box::new(MemoryNvram::holding(self.nvram.clone()));
        Devices::new(self.disk.clone(), nvram)
    }

    fn open(&self, nvram: u64, accept_loss: bool) -> Result<Store> {
        Store::open(
            self.devices(),
            StoreConfig { segment_size: 16 * KIB, nvram, accept_loss, ..StoreConfig::default() },
            7,
        )
    }

    /// A store with these synced appends, killed.
    fn after(nvram: u64, lengths: &[u64]) -> Remains {
        let remains = Remains::default();
        let store = remains.open(nvram, false).unwrap();
        lengths.iter().for_each(|length| append(&store, *length).unwrap());
        remains.kill(store)
    }

    fn kill(self, store: Store) -> Remains {
        Remains { nvram: store.log().buffer_image(), ..self }
    }

    fn size(&self) -> Result<u64> {
        self.open(0, false).and_then(|store| size(&store))
    }

    fn alter(&self, object: Object, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.disk.read(object, 0, usize::MAX).unwrap().unwrap();
        change(&mut bytes);
        self.disk.replace(object, &bytes).unwrap();
    }
}

fn change(store: &Store, change: impl Fn(&mut Transaction) -> Attempt<()>) -> Result<()> {
    store.transact(&NOBODY, Intent::Write(0), |mut transaction| {
        change(&mut transaction)?;
        transaction.commit().map(drop)
    })
}

fn read(store: &Store) -> Result<Bytes> {
    store.read(store.transact(&NOBODY, Intent::Read, |view| view.view_file(FILE, 0, MIB))?)
}

fn extent_count(store: &Store) -> usize {
    store.transact(&NOBODY, Intent::Read, |view| view.extents(FILE, 0..u64::MAX, usize::MAX)).unwrap().len()
}

fn append(store: &Store, length: u64) -> Result<()> {
    change(store, |transaction| {
        let mut inode = transaction.get::<Inode>(&Tag::Inode.key(FILE.0))?.unwrap_or_default();
        transaction.write(FILE, inode.attributes.size, &vec![7; length as usize].into())?;
        (inode.attributes.file, inode.attributes.size) = (FILE.0, inode.attributes.size + length);
        transaction.put_inode(&inode);
        Ok(())
    })?;
    store.log().sync(Position::MAX)
}

fn size(store: &Store) -> Result<u64> {
    let contents = read(store)?;
    assert!(contents.iter().all(|byte| *byte == 7));
    Ok(contents.len() as u64)
}

fn is_damaged<T>(result: Result<T>, saying: &str) -> bool {
    result.is_err_and(|error| error.kind() == ErrorKind::Damaged && error.to_string().contains(saying))
}

#[test]
fn a_store_without_its_checkpoint_is_not_taken_for_a_new_one() {
    let remains = Remains::after(0, &[10]);
    remains.disk.remove(&[Object::Checkpoint]).unwrap();
    assert!(is_damaged(remains.size(), "is missing"));
}

#[test]
fn a_stopped_store_needs_no_buffer() {
    let remains = Remains::default();
    let store = remains.open(16 * KIB, false).unwrap();
    append(&store, 10).and_then(|()| store.stop()).unwrap();
    assert_eq!(size(&store).unwrap_err().kind(), ErrorKind::Disconnected);
    assert_eq!((remains.size(), append(&store, 1).unwrap_err().kind()), (Ok(10), ErrorKind::Disconnected));
}

#[test]
fn a_killed_store_rolls_forward_from_disk_and_buffer() {
    for nvram in [0, 1000, 16 * KIB, 64 * KIB] {
        assert_eq!(Remains::after(nvram, &[10, 40_000, 700, 700, 9000]).size(), Ok(50_410), "{nvram}");
    }
}

#[test]
fn a_torn_end_is_dropped_but_the_same_bytes_acknowledged_are_damage() {
    let (earlier, remains) = (Remains::after(0, &[10]), Remains::after(0, &[10, 20]));
    remains.alter(Object::Segment(0), |bytes| *bytes.last_mut().unwrap() ^= 1);
    assert!(is_damaged(remains.size(), "segments/000000000000.seg, byte"));
    assert_eq!(Remains { nvram: earlier.nvram, ..remains }.size(), Ok(10));
}

#[test]
fn a_loss_can_be_accepted() {
    let remains = Remains::after(0, &[10, 40_000]);
    remains.alter(Object::Segment(0), |bytes| bytes[5000] ^= 1);
    assert!(is_damaged(remains.size(), "--accept-loss"));
    let store = remains.open(0, true).unwrap();
    append(&store, 5).unwrap();
    assert_eq!(remains.kill(store).size(), Ok(15));
}

#[test]
fn a_killed_store_is_not_opened_without_its_own_buffer() {
    let first = Remains::after(16 * KIB, &[10]);
    let (old_buffer, store) = (first.nvram.clone(), first.open(16 * KIB, false).unwrap());
    append(&store, 1).unwrap();
    assert!(is_damaged(Remains { disk: first.disk.clone(), nvram: Vec::new() }.size(), "missing"));
    assert!(is_damaged(Remains { disk: first.disk.clone(), nvram: old_buffer }.size(), "earlier run"));
    assert_eq!(first.kill(store).size(), Ok(11));
}

#[test]
fn an_interrupted_recovery_ends_the_log_at_the_same_place() {
    let remains = Remains::after(16 * KIB, &[10, 20]);
    let (manifest, buffer) = (Manifest::load(&*remains.disk).unwrap().unwrap(), Buffer::new(remains.devices().nvram));
    let mut table = Table::new(manifest.totals(), &MemoryIndex::default());
    let keep = |found: recovery::FoundSegment| remains.disk.replace(Object::Segment(found.number), &found.bytes);
    recovery::roll_forward(&*remains.disk, &buffer, &manifest, (&mut table, &MemoryIndex::default()), false, keep)
        .unwrap();
    assert_eq!(Remains { nvram: Vec::new(), ..remains }.size(), Ok(30));
}

#[test]
fn after_one_failed_sync_nothing_more_is_accepted() {
    let remains = Remains::default();
    let store = remains.open(0, false).unwrap();
    append(&store, 10).unwrap();
    let has_halted = || futures::FutureExt::now_or_never(store.health().until_halted()).is_some();
    assert!(!has_halted());
    remains.disk.1.store(true, Ordering::Relaxed);
    for _ in 0..2 {
        assert!(append(&store, 1).unwrap_err().to_string().contains("accepts no writes until it is restarted"));
    }
    assert!(has_halted());
    assert!(store.stop().is_err());
}

#[test]
fn a_file_of_many_extents_is_trimmed_in_steps_also_across_a_crash() {
    let remains = Remains::after(16 * KIB, &[1; 1000]);
    let store = remains.open(16 * KIB, false).unwrap();
    change(&store, |transaction| transaction.trim(FILE, 0)).and_then(|()| store.log().sync(Position::MAX)).unwrap();
    assert!(extent_count(&store) > 0);
    let store = remains.kill(store).open(0, false).unwrap();
    change(&store, |_| Ok(())).unwrap();
    assert_eq!(extent_count(&store), 0);
}

fn with_good_sum(bytes: &mut [u8]) {
    let (covered, sum) = bytes.split_last_chunk_mut().unwrap();
    *sum = crc32c::crc32c(covered).to_le_bytes();
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    let remains = Remains::after(0, &[]);
    remains.alter(Object::Checkpoint, |bytes| {
        bytes[8] = 9;
        with_good_sum(bytes);
    });
    assert!(remains.size().unwrap_err().to_string().contains("store format version 9"));
}

#[test]
fn nonsense_under_a_good_checksum_never_panics() {
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..3000 {
        let remains = Remains::after(0, &[10, 300, 20]);
        let mut scramble = |bytes: &mut [u8]| (0..3).for_each(|_| bytes[random.usize(..bytes.len())] = random.u8(..));
        if round % 3 == 0 {
            remains.alter(Object::Checkpoint, |bytes| {
                scramble(&mut bytes[12..]);
                with_good_sum(bytes);
            });
        } else {
            remains.alter(Object::Segment(0), |bytes| {
                let (old, layout) = (std::mem::take(bytes), Layout { store: 7, segment_size: 16 * KIB });
                for (position, record) in record::records(layout, 0, &old) {
                    let mut body = record.body.to_vec();
                    (record.kind == Kind::Commit && position > 400).then(|| scramble(&mut body));
                    record::append(bytes, 7, position, record.kind, &[&body]);
                }
            });
        }
        let checked = crate::fsck::check(remains.devices());
        refused += u32::from(checked.is_err() || checked.is_ok_and(|report| report.findings.problem_count > 0));
        if let Ok(store) = remains.open(0, false) {
            let _ = read(&store);
            let _ = change(&store, |transaction| transaction.write(FILE, 5, &vec![1; 400].into()))
                .and_then(|()| store.stop());
        }
    }
    assert!(refused > 2500, "{refused}");
}

#[test]
fn records_that_lie_together_share_a_read_and_are_cached() {
    let remains = Remains::after(0, &[1000; 40]);
    let store = remains.open(0, false).unwrap();
    let reads_of_all = || {
        remains.disk.2.store(0, Ordering::Relaxed);
        assert_eq!(size(&store), Ok(40_000));
        remains.disk.2.load(Ordering::Relaxed)
    };
    assert_eq!([reads_of_all(), reads_of_all()], [3, 0]);
}

#[test]
fn a_view_of_a_file_shows_none_of_the_changes_after_it() {
    let store = Remains::after(0, &[10]).open(0, false).unwrap();
    let view = store.transact(&NOBODY, Intent::Read, |view| view.view_file(FILE, 0, MIB)).unwrap();
    change(&store, |transaction| transaction.write(FILE, 0, &vec![1; 10].into())).unwrap();
    assert_eq!((&store.read(view).unwrap()[..], &read(&store).unwrap()[..]), (&[7; 10][..], &[1; 10][..]));
}
