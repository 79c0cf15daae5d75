use std::ops::Range;
use std::sync::Arc;

use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Time};
use spritefs_proto::Attributes;

use super::*;
use crate::config::{ClientConfig, Policy};
use crate::counts::{Cause, Counter};

const FILE: FileId = FileId(7);

fn cache(policy: Policy, blocks: u64) -> (BlockCache, Arc<Counter>) {
    let config =
        ClientConfig { cache: blocks * BLOCK_SIZE, nvram: blocks * BLOCK_SIZE, ..ClientConfig::new("", policy) };
    let counter = Arc::<Counter>::default();
    (BlockCache::new(Arc::new(config), counter.clone()), counter)
}

fn write(cache: &mut BlockCache, offset: u64, data: &[u8]) -> Result<Range<u64>, Obstacle> {
    cache.write(&Write { file: FILE, offset, data, next_change: 0 }, &Fetched::default(), u64::MAX, |_| false)
}

fn read(cache: &mut BlockCache, mut bytes: Range<u64>, fetched: &Fetched) -> Result<Vec<Slice>, Obstacle> {
    let mut slices = Vec::new();
    cache.read(FILE, &mut bytes, fetched, &mut slices).map(|()| slices)
}

fn joined(slices: &[Slice]) -> Vec<u8> {
    let mut out = Vec::new();
    slices.iter().for_each(|slice| slice.append_to(&mut out));
    out
}

#[test]
fn a_read_asks_for_each_run_of_absent_blocks_once() {
    let (mut cache, counter) = cache(Policy::Delayed, 8);
    *cache.metadata_mut(FILE) = Metadata::of(&Attributes { size: 9000, ..Attributes::default() });
    assert_eq!(read(&mut cache, 4000..9000, &Fetched::default()).err(), Some(Obstacle::Fetch(0..9000)));
    let fetched = Fetched::new(&(0..9000), &[5; 8500]);
    assert_eq!(joined(&read(&mut cache, 8498..8502, &fetched).unwrap()), [5, 5, 0, 0]);
    assert_eq!(read(&mut cache, 0..9000, &Fetched::default()).err(), Some(Obstacle::Fetch(0..8192)));
    assert_eq!((counter.totals().misses, counter.totals().read), (1, 4));
}

#[test]
fn slices_and_batches_keep_their_bytes_when_the_block_is_written_again() {
    let (mut cache, _) = cache(Policy::Delayed, 8);
    write(&mut cache, 0, b"old").unwrap();
    let slices = read(&mut cache, 0..3, &Fetched::default()).unwrap();
    let mut batch = cache.take_batch(FILE, Selection::All, 0, MAX_TRANSFER).unwrap();
    write(&mut cache, 0, b"new").unwrap();
    assert_eq!((&joined(&slices)[..], &batch.take_extents()[0].data[..]), (&b"old"[..], &b"old"[..]));
    assert_eq!(cache.batch_arrived(&batch, Cause::Timer), [0u64; 0]);
    assert_eq!(cache.table().dirty_bytes().0, 3);
}

#[test]
fn a_full_memory_names_the_dirty_blocks_that_the_rest_of_a_write_will_push_out() {
    let (mut cache, _) = cache(Policy::Delayed, 3);
    (0..3).for_each(|index| _ = write(&mut cache, index * BLOCK_SIZE, b"x").unwrap());
    let victims = Victims([(FILE, vec![0, 1])].into());
    assert_eq!(write(&mut cache, 3 * BLOCK_SIZE, &[1; 4097]), Err(Obstacle::WriteBack(victims)));
}

#[test]
fn the_totals_equal_a_walk_of_the_blocks_after_any_changes() {
    let mut random = fastrand::Rng::with_seed(1);
    for policy in [Policy::Delayed, Policy::WriteAside, Policy::Unified, Policy::Hybrid] {
        let (mut cache, counter) = cache(policy, 4);
        for _ in 0..2000 {
            let offset = random.u64(0..8 * BLOCK_SIZE);
            match random.u8(0..10) {
                0 => cache.truncate(FILE, offset, Time(0)),
                1..4 => match cache.take_batch(FILE, Selection::All, offset / BLOCK_SIZE, 2 * BLOCK_SIZE) {
                    Some(batch) if random.bool() => _ = cache.batch_arrived(&batch, Cause::Timer),
                    Some(batch) => cache.batch_failed(&batch),
                    None => {}
                },
                _ => _ = write(&mut cache, offset, &vec![1; random.usize(1..3000)]),
            }
            let stretches = cache.table().dirty_stretches(FILE);
            let dirty: u64 = stretches.iter().map(|bytes| bytes.range().count() as u64).sum();
            let (traffic, (total, since)) = (counter.totals(), cache.table().dirty_bytes());
            assert_eq!((total, since.is_some(), cache.table().reserved() > 0), (dirty, dirty > 0, dirty > 0));
            assert_eq!(traffic.written, traffic.to_server() + traffic.overwritten + traffic.deleted + dirty);
        }
        assert!(counter.totals().to_server() > 50_000);
    }
}

#[test]
fn a_block_from_the_journal_makes_way_for_a_write() {
    let (mut cache, _) = cache(Policy::Unified, 1);
    cache.restore_metadata(FILE, 3, Time(0));
    cache.restore(FILE, 0, 0..3, b"old".to_vec());
    assert!(matches!(write(&mut cache, BLOCK_SIZE, b"new"), Err(Obstacle::WriteBack(_))));
}
