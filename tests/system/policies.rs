//! What each policy does, beyond the worked cases.

use std::collections::VecDeque;
use std::time::Duration;

use spritefs_client::{Cause, Fetch, Policy, Replacement, Traffic};
use spritefs_common::units::KIB;
use spritefs_lab::replay::Settings;

use crate::support::replay_rows;

const BLOCK: u64 = 4096;

fn sized(policy: Policy, cache_blocks: u64, nvram_blocks: u64) -> Settings {
    Settings { cache: cache_blocks * BLOCK, nvram: nvram_blocks * BLOCK, ..Settings::of(policy) }
}

fn traffic(rows: &str, settings: Settings) -> Traffic {
    replay_rows(rows, settings).counts.traffic
}

fn block_writes(blocks: impl IntoIterator<Item = u64>) -> String {
    blocks.into_iter().map(|block| format!("0,a,1,write,/f,{},4096, ", block * BLOCK)).collect()
}

#[test]
fn replacement_is_exact_lru_also_within_one_call() {
    let mut random = fastrand::Rng::with_seed(3);
    let (mut rows, mut lru) = ("0,a,,exists,/f,,1000000, ".to_owned(), VecDeque::new());
    let (mut misses, mut evicted_dirty) = (0, 0);
    for _ in 0..2000 {
        let (first, count, writes) = (random.u64(..40), random.u64(1..24), random.bool());
        rows += &format!("0,a,1,{},/f,{},{}, ", if writes { "write" } else { "read" }, first * BLOCK, count * BLOCK);
        for block in first..first + count {
            let cached = lru.iter().position(|(other, _)| *other == block).and_then(|index| lru.remove(index));
            misses += u64::from(cached.is_none() && !writes);
            lru.push_back((block, writes || cached.is_some_and(|(_, dirty)| dirty)));
            evicted_dirty += u64::from(lru.len() > 16 && lru.pop_front().unwrap().1);
        }
    }
    let traffic = traffic(&rows, sized(Policy::Delayed, 16, 0));
    assert_eq!((traffic.misses, traffic.sent(Cause::Eviction)), (misses, evicted_dirty * BLOCK));
}

#[test]
fn omniscient_keeps_what_lru_throws_out_of_a_loop() {
    let rows = block_writes((0..50).map(|step| step % 5));
    let sent =
        |replacement| traffic(&rows, Settings { replacement, ..sized(Policy::Unified, 16, 4) }).to_server() / BLOCK;
    // LRU misses every time. Belady's rule misses the first five, and then every fourth.
    assert_eq!((sent(Replacement::Lru), sent(Replacement::Omniscient)), (50, 5 + 45 / 4));
    assert!((17..50).contains(&sent(Replacement::Random)));
}

#[test]
fn omniscient_keeps_the_block_that_is_about_to_die() {
    let rows = "0,a,1,write,/doomed,0,4096, 1,a,1,write,/a,0,4096, 2,a,1,write,/b,0,4096, 3,a,1,delete,/doomed,,,";
    let deleted = |replacement| traffic(rows, Settings { replacement, ..sized(Policy::WriteAside, 16, 2) }).deleted;
    assert_eq!((deleted(Replacement::Lru), deleted(Replacement::Omniscient)), (0, BLOCK));
}

#[test]
fn hybrid_lets_the_overflow_of_nvram_wait_for_the_timer() {
    let hybrid = |ending: &str| traffic(&(block_writes(0..6) + ending), sized(Policy::Hybrid, 16, 2));
    assert_eq!(hybrid("10,a,1,delete,/f,,,").to_server(), 0);
    let late = hybrid("100,a,1,delete,/f,,,");
    assert_eq!((late.sent(Cause::Timer), late.deleted), (4 * BLOCK, 2 * BLOCK));
    assert_eq!(hybrid("1,a,1,fsync,/f,,,").sent(Cause::Fsync), 4 * BLOCK);
}

#[test]
fn hybrid_never_moves_synced_data_to_volatile_memory() {
    let rows = "0,a,1,write,/f,0,8192, 1,a,1,fsync,/f,,, 2,a,1,write,/g,0,8192,";
    assert_eq!(traffic(rows, sized(Policy::Hybrid, 16, 2)).sent(Cause::Eviction), 2 * BLOCK);
}

#[test]
fn the_cleaner_looks_every_five_seconds() {
    let timer = |delay, death: &str| {
        let rows = format!("0,a,1,stat,/f,,, 1,a,1,write,/f,0,10, {death},a,1,delete,/f,,,");
        traffic(&rows, Settings { delay: Duration::from_secs(delay), ..Settings::of(Policy::Delayed) })
            .sent(Cause::Timer)
    };
    assert_eq!(
        [timer(30, "34.9"), timer(30, "35"), timer(60, "64"), timer(0, "5"), timer(30, "9e9")],
        [0, 10, 0, 10, 10]
    );
}

#[test]
fn a_partial_write_fetches_only_what_it_leaves_standing() {
    let fetched = |write: &str| {
        traffic(&format!("0,a,,exists,/f,,5000, 1,a,1,write,/f,{write},"), Settings::of(Policy::Delayed))
            .fetched(Fetch::WriteFetch)
    };
    assert_eq!(["10,10", "0,4096", "4096,2000", "5000,1", "9000,1"].map(fetched), [4096, 0, 0, 904, 0]);
}

#[test]
fn truncated_bytes_count_as_deleted_and_read_as_zeros_when_the_file_grows_again() {
    let rows = "0,a,1,write,/f,0,10000, 1,a,1,truncate,/f,,100, 2,a,1,truncate,/f,,9000, 3,a,1,read,/f,0,20000,";
    let traffic = traffic(rows, Settings::of(Policy::Delayed));
    assert_eq!((traffic.deleted, traffic.to_server(), traffic.read, traffic.from_server()), (9900, 100, 9000, 0));
}

#[test]
fn a_file_that_replaces_another_reaches_the_server_first() {
    let rows = "0,a,1,write,/old,0,10, 1,a,1,write,/draft,0,300, 2,a,1,rename,/draft,,,/new 3,a,1,rename,/new,,,/old";
    let traffic = traffic(rows, Settings::of(Policy::Unified));
    assert_eq!((traffic.sent(Cause::Recall), traffic.deleted), (300, 10));
}

#[test]
fn a_write_far_into_a_file_stores_only_itself() {
    let far = 1u64 << 60;
    let rows = format!("0,a,1,truncate,/f,,0, 0,a,1,write,/f,{far},100, 1,b,1,read,/f,{},8192,", far - BLOCK);
    for policy in Policy::ALL {
        let counts = replay_rows(&rows, Settings { server_nvram: 0, ..Settings::of(policy) }).counts;
        assert_eq!((counts.traffic.to_server(), counts.traffic.read), (100, BLOCK + 100));
        assert!(counts.disk.segment_bytes < 4 * KIB);
    }
}

#[test]
fn what_is_read_before_it_is_made_existed_under_its_first_name() {
    let rows = "0,a,1,write,/d/new,0,1, 1,a,1,rename,/d,,,/e 2,a,1,read,/e/old,100,50, 3,a,1,read,/e/old,0,120,
                4,a,1,delete,/e/old,,, 5,a,1,read,/e/old,0,10,";
    let traffic = traffic(rows, Settings::of(Policy::Delayed));
    assert_eq!((traffic.read, traffic.from_server()), (170, 150));
}

#[test]
fn without_a_buffer_only_fsync_and_the_timer_force_partial_segments() {
    let partials = |rows: &str, server_nvram| {
        replay_rows(rows, Settings { server_nvram, ..Settings::of(Policy::WriteThrough) }).counts.disk.partial_segments
    };
    let synced = "0,a,1,write,/f,0,10, 0,a,1,fsync,/f,,, ".repeat(5);
    let spread = "0,a,1,write,/f,0,10, 1,a,1,write,/f,0,10, 100,a,1,write,/f,0,10,";
    assert_eq!([partials(&synced, 0), partials(spread, 0), partials(&synced, 512 * KIB)], [5, 2, 0]);
}

#[test]
fn an_exists_row_does_not_move_the_cleaner() {
    let rows = "3,a,1,write,/f,0,100, 34,a,1,delete,/f,,,";
    let timer = |rows: &str| traffic(rows, Settings::of(Policy::Delayed)).sent(Cause::Timer);
    assert_eq!([timer(rows), timer(&format!("0,a,,exists,/g,,100, {rows}"))], [100, 100]);
}
