use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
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
    cache.write(
        &Write { file: FILE, offset, data, buffer: None, next_change: 0 },
        &Fetched::default(),
        u64::MAX,
        |_| false,
    )
}

fn read(cache: &mut BlockCache, mut bytes: Range<u64>, fetched: &Fetched) -> Result<Vec<Slice>, Obstacle> {
    let mut slices = Vec::new();
    cache.read(FILE, &mut bytes, fetched, &mut slices).map(|()| slices)
}

fn joined(mut slices: Vec<Slice>) -> Bytes {
    let mut out = Gathered::default();
    out.add_slices(&mut slices);
    out.finish()
}

/// Returns the address of the bytes.
fn write_owned(cache: &mut BlockCache, offset: u64, data: Vec<u8>) -> *const u8 {
    let (buffer, mut done) = (View::from(data), 0);
    while done < buffer.len() {
        let (offset, data) = (offset + done as u64, &buffer[done..]);
        let write = Write { file: FILE, offset, data, buffer: Some(&buffer), next_change: 0 };
        done += cache.write(&write, &Fetched::default(), u64::MAX, |_| false).unwrap().count();
    }
    buffer.as_ptr()
}

#[test]
fn a_read_asks_for_each_run_of_absent_blocks_once() {
    let (mut cache, counter) = cache(Policy::Delayed, 8);
    *cache.metadata_mut(FILE) = Metadata::of(&Attributes { size: 9000, ..Attributes::default() });
    assert_eq!(read(&mut cache, 4000..9000, &Fetched::default()).err(), Some(Obstacle::Fetch(0..9000)));
    let fetched = Fetched::new(&(0..9000), &[5; 8500]);
    assert_eq!(joined(read(&mut cache, 8498..8502, &fetched).unwrap())[..], [5, 5, 0, 0]);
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
    assert_eq!((&joined(slices)[..], &batch.take_extents()[0].data[..]), (&b"old"[..], &b"old"[..]));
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
    cache.restore(FILE, 0, 0..3, b"old");
    assert!(matches!(write(&mut cache, BLOCK_SIZE, b"new"), Err(Obstacle::WriteBack(_))));
}

#[test]
fn a_long_write_is_read_and_sent_from_the_buffer_that_it_came_in() {
    let (mut cache, _) = cache(Policy::Delayed, 512);
    let address = write_owned(&mut cache, 0, vec![1; MAX_TRANSFER as usize]);
    let part = joined(read(&mut cache, 5000..200_000, &Fetched::default()).unwrap());
    assert_eq!((part.as_ptr(), part.len()), (address.wrapping_add(5000), 195_000));
    let extents = cache.take_batch(FILE, Selection::All, 0, MAX_TRANSFER).unwrap().take_extents();
    assert_eq!(Vec::from_iter(extents.iter().map(|extent| extent.data.as_ptr())), [address]);
}

#[test]
fn a_few_blocks_do_not_keep_many_buffers_in_memory() {
    let (mut cache, _) = cache(Policy::Delayed, 1000);
    for index in 0..100 {
        write_owned(&mut cache, index * BLOCK_SIZE, vec![index as u8; MAX_TRANSFER as usize]);
    }
    let buffers = cache.table().unused_bytes().div_ceil(MAX_TRANSFER);
    assert!((1..=8).contains(&buffers), "{buffers}");
    let all = joined(read(&mut cache, 0..100 * BLOCK_SIZE, &Fetched::default()).unwrap());
    assert!(all.chunks(BLOCK_SIZE as usize).zip(0..).all(|(block, index)| block == [index; BLOCK_SIZE as usize]));
    cache.clear(FILE);
    assert_eq!(cache.table().unused_bytes(), 0);
}

#[test]
fn shared_buffers_read_as_a_plain_file_and_earlier_reads_never_change() {
    let (mut random, (mut cache, _)) = (fastrand::Rng::with_seed(1), cache(Policy::Delayed, 1000));
    let (mut model, mut earlier) = (Vec::new(), (Bytes::new(), Vec::new()));
    for _ in 0..4000 {
        let aligned = |bytes: usize, is_aligned: bool| if is_aligned { bytes.next_multiple_of(4096) } else { bytes };
        let (offset, longest) =
            (aligned(random.usize(..400_000), random.bool()), [100, 5000, 90_000][random.usize(..3)]);
        let mut data = vec![0; aligned(random.usize(1..longest), random.bool())];
        random.fill(&mut data);
        if random.u8(..40) == 0 {
            cache.truncate(FILE, offset as u64, Time(0));
            model.resize(offset, 0);
        } else {
            model.resize(model.len().max(offset + data.len()), 0);
            model[offset..][..data.len()].copy_from_slice(&data);
            write_owned(&mut cache, offset as u64, data);
        }
        let start = random.usize(..=model.len());
        let end = model.len().min(start + random.usize(..60_000));
        let found = joined(read(&mut cache, start as u64..end as u64, &Fetched::default()).unwrap());
        assert!(found == model[start..end] && earlier.0 == earlier.1);
        assert!(cache.table().unused_bytes() <= model.len() as u64 + 8 * 95_000);
        earlier = (found, model[start..end].to_vec());
    }
}
