//! Prefetching: what it saves, and what it must never do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use spritefs_client::{Cause, Client, ClientConfig, Fetch, OpenMode, Policy, Prefetch, Traffic};
use spritefs_common::Result;
use spritefs_common::units::KIB;
use spritefs_lab::replay::{Chance, Settings};
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport};
use spritefs_server::Server;
use tokio::sync::Semaphore;

use crate::support::{Cluster, get, put, replay_rows};

fn settings(blocks: u64, prefetch: Prefetch) -> Settings {
    Settings { cache: blocks * 4 * KIB, prefetch, ..Settings::of(Policy::Delayed) }
}

/// Each is a pid and a file of one block, read a second after the last.
fn reads(opens: impl IntoIterator<Item = (u64, u64)>) -> String {
    opens.into_iter().zip(0..).map(|((pid, file), time)| format!("{time},a,{pid},read,/f{file},0,4096, ")).collect()
}

fn laps(files: u64, laps: u64) -> String {
    reads((0..files * laps).map(|open| (1, open % files)))
}

fn run(rows: &str, settings: Settings) -> Traffic {
    replay_rows(rows, settings).counts.traffic
}

#[test]
fn a_loop_larger_than_the_cache_is_learnt_in_one_lap() {
    let [off, on] = [Prefetch::Off, Prefetch::On].map(|prefetch| run(&laps(20, 10), settings(8, prefetch)));
    assert_eq!((off.misses, off.from_server(), on.misses), (200, 200 * 4096, 21));
    assert_eq!((on.prefetch.predictions, on.prefetch.correct), (180, 179));
    assert_eq!((on.prefetch.used, on.prefetch.late, on.wasted()), (179 * 4096, 0, 4096));
    assert_eq!(on.waits, off.waits - 179, "nobody waits for a prefetch");
}

#[test]
fn rescue_saves_misses_and_fetches_nothing() {
    let rows = reads((0..50).flat_map(|lap| [0, 100 + 2 * lap, 101 + 2 * lap, 1, 2].map(|file| (1, file))));
    let [off, rescue] = [Prefetch::Off, Prefetch::Rescue]
        .map(|prefetch| run(&rows, Settings { lookahead: 2, ..settings(4, prefetch) }));
    assert_eq!((off.misses, rescue.fetched(Fetch::Prefetch)), (250, 0));
    assert!(rescue.misses < off.misses, "{}", rescue.misses);
}

#[test]
fn lookahead_sees_past_noise_and_the_minimum_chance_holds_back_guesses() {
    let rows = reads(
        (0..50).flat_map(|lap| [0, 100 + lap, 1, 200 + lap, 300 + lap, 400 + lap, 500 + lap].map(|file| (1, file))),
    );
    let used = |lookahead, chance| {
        let traffic =
            run(&rows, Settings { lookahead, min_chance: Chance::percent(chance), ..settings(4, Prefetch::On) });
        (traffic.prefetch.used / 4096, traffic.wasted() / 4096)
    };
    assert_eq!((used(1, 60).0, used(2, 60).0), (0, 49));
    assert!(used(2, 10).1 > used(2, 60).1);
}

#[test]
fn auto_keeps_interleaved_processes_apart_and_batches() {
    let (mut random, mut places) = (fastrand::Rng::with_seed(1), [0; 4]);
    let rows = reads((0..4000).map(|_| {
        let pid = random.usize(..4);
        places[pid] = (places[pid] + 1) % 100;
        (pid as u64, 100 * pid as u64 + places[pid])
    }));
    let [off, on, auto] =
        [Prefetch::Off, Prefetch::On, Prefetch::Auto].map(|prefetch| run(&rows, settings(128, prefetch)));
    assert!(
        auto.misses * 8 < off.misses && auto.misses * 4 < on.misses,
        "{} {} {}",
        off.misses,
        on.misses,
        auto.misses
    );
    assert!(auto.wasted() < on.wasted() && auto.round_trips + 2000 < off.round_trips, "{auto:?}");
}

#[test]
fn auto_adds_next_to_nothing_to_random_opens() {
    for (files, blocks, skew) in [(300, 100, 1), (300, 100, 3), (12, 4, 1), (4, 2, 1), (3, 2, 1)] {
        let mut random = fastrand::Rng::with_seed(files);
        let rows = reads((0..3000).map(|_| (random.u64(..3), (random.f64().powi(skew) * files as f64) as u64)));
        let [off, auto] =
            [Prefetch::Off, Prefetch::Auto].map(|prefetch| run(&rows, settings(blocks, prefetch)).from_server());
        assert!(auto * 100 < off * 105, "{files} files: {auto} against {off}");
    }
}

#[test]
fn only_what_was_read_is_fetched_and_a_slow_link_makes_it_late() {
    let lap = |at| {
        format!("{at}.0,a,1,read,/small,0,10, {at}.1,a,1,read,/large,1048576,40960, {at}.2,a,1,read,/other,0,65536, ")
    };
    let rows = format!("0,a,,exists,/large,,99999999, {}{}", lap(1), lap(2));
    // All ten blocks of the large file's piece, and the eleven of the other that have gone by then.
    let expected = 21 * 4096;
    let [fast, slow] =
        [10_000_000_000, 1_000_000].map(|bandwidth| run(&rows, Settings { bandwidth, ..settings(16, Prefetch::On) }));
    assert_eq!((fast.prefetch.used, fast.prefetch.late, fast.prefetch.waited), (expected, 0, Duration::ZERO));
    assert_eq!(
        (slow.prefetch.used, slow.prefetch.late, slow.fetched(Fetch::Prefetch)),
        (0, expected, fast.fetched(Fetch::Prefetch))
    );
    assert!(slow.prefetch.waited > Duration::from_millis(400));
}

#[test]
fn a_hint_fetches_ahead_unless_prefetching_is_off() {
    let rows = "0,a,1,hint,/f,,, 0,a,1,hint,/missing,,, 0,a,1,hint,/,,, 0,a,1,hint,/f,,, 1,a,1,read,/f,0,1000000,";
    let counts =
        Prefetch::ALL.map(|prefetch| run(rows, settings(2048, prefetch))).map(|run| (run.misses, run.from_server()));
    assert_eq!(counts, [(245, 1_000_000), (245, 1_000_000), (0, 1_000_000), (0, 1_000_000)]);
}

#[test]
fn hints_share_a_batch_and_wait_for_room() {
    let each = |op: &str, time, more: &str| {
        String::from_iter((0..100).map(|file| format!("{time},a,1,{op},/f{file},{more}, ")))
    };
    let rows = each("hint", 0, ",") + &each("read", 1, "0,8192");
    let [ample, small] = [2048, 40].map(|blocks| run(&rows, settings(blocks, Prefetch::On)));
    assert_eq!((ample.misses, ample.round_trips), (0, 200 + 2 + 4));
    assert_eq!((small.misses, small.wasted()), (0, 0));
}

#[test]
fn the_open_file_does_not_push_out_what_was_fetched_for_the_next() {
    let open = |turn: u64| {
        ["open,/f{},,,r", "read,/f{},0,122880,", "close,/f{},,,"]
            .map(|op| format!("{turn},a,1,{} ", op.replace("{}", &(turn % 4).to_string())))
    };
    let traffic = run(&String::from_iter((0..40).flat_map(open)), settings(40, Prefetch::On));
    assert_eq!((traffic.misses, traffic.wasted()), (5 * 30, 30 * 4096));
}

#[test]
fn a_prefetch_pushes_out_nothing_dirty() {
    let traffic = run("0,a,,exists,/g,,409600, 0,a,1,write,/f,0,368640, 1,a,1,hint,/g,,,", settings(100, Prefetch::On));
    assert_eq!((traffic.sent(Cause::Eviction), traffic.fetched(Fetch::Prefetch)), (0, 8 * 4096));
}

#[test]
fn text_that_the_pager_holds_is_not_fetched_again_and_again() {
    let lap = |lap| {
        format!(
            "{lap},a,1,read,/data,0,200000, {lap},a,1,read,/script,0,9, {lap},a,2,exec,/program,,, {lap},a,2,exit,,,, "
        )
    };
    let rows = "0,a,,exists,/program,,40960, ".to_owned() + &String::from_iter((0..50).map(lap));
    assert!(run(&rows, settings(0, Prefetch::On).paging(1024 * KIB, Some(160 * KIB))).wasted() < 100 * 4096);
}

#[test]
fn a_prefetch_recalls_nothing_and_what_it_brought_is_dropped_when_stale() {
    let dirty = run("0,b,1,write,/f,0,8192, 1,a,1,hint,/f,,, 2,b,1,delete,/f,,,", settings(64, Prefetch::On));
    assert_eq!((dirty.sent(Cause::Recall), dirty.deleted, dirty.from_server()), (0, 8192, 0));
    let stale = run(
        "0,a,,exists,/f,,8192, 0,a,1,hint,/f,,, 1,b,1,write,/f,0,8192, 2,a,1,read,/f,0,8192,",
        settings(64, Prefetch::On),
    );
    assert_eq!((stale.wasted(), stale.misses), (8192, 2));
}

/// Holds the replies to one kind of call until they are let through.
struct Gate {
    server: Server,
    holds: fn(&Request) -> bool,
    open: Semaphore,
    prefetches: AtomicU64,
}

#[async_trait]
impl Transport for Gate {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.server.attach(request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        self.prefetches.fetch_add(u64::from(matches!(request, Request::Prefetch(_))), Ordering::SeqCst);
        let (is_held, reply) = ((self.holds)(&request), self.server.call(request).await);
        if is_held {
            self.open.acquire().await.unwrap().forget();
        }
        reply
    }
}

/// A client that prefetches by itself, and another that has put "old" in `f`.
async fn gated(holds: fn(&Request) -> bool) -> (Arc<Gate>, Client, Client) {
    let cluster = Cluster::start();
    let gate = Arc::new(Gate { server: cluster.server.clone(), holds, open: Semaphore::new(0), prefetches: 0.into() });
    let config = ClientConfig { prefetch: Prefetch::Auto, runs_cleaner: true, ..cluster.config("a", Policy::Delayed) };
    let other = cluster.client("b").await;
    put(&other, "f", b"old").await;
    other.drain().await.unwrap();
    (gate.clone(), Client::attach(gate, config).await.unwrap(), other)
}

/// With the clock paused, this returns once nothing else can run.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

fn fetches_data(request: &Request) -> bool {
    matches!(request, Request::Prefetch(prefetch) if !prefetch.files[0].spans.is_empty())
}

#[tokio::test(start_paused = true)]
async fn a_read_does_not_wait_for_a_prefetch_and_a_late_one_hides_no_write() {
    let (gate, client, other) = gated(fetches_data).await;
    client.hint("f");
    settle().await;
    assert_eq!((gate.prefetches.load(Ordering::SeqCst), get(&client, "f").await.unwrap()), (2, b"old".into()));
    let handle = client.open("f", OpenMode::Read).await.unwrap();
    put(&other, "f", b"new").await;
    gate.open.add_permits(1);
    settle().await;
    assert_eq!(
        (client.traffic().fetched(Fetch::Prefetch), client.read(&handle, 0, 9).await.unwrap()),
        (3, b"new".into())
    );
}

#[tokio::test(start_paused = true)]
async fn a_prefetch_waits_for_demand_reads() {
    let (gate, client, _other) = gated(|request| matches!(request, Request::Read(_))).await;
    let hinting = async {
        settle().await;
        client.hint("g");
        settle().await;
        assert_eq!(gate.prefetches.load(Ordering::SeqCst), 0);
        gate.open.add_permits(1);
        settle().await;
        assert_eq!(gate.prefetches.load(Ordering::SeqCst), 1);
    };
    assert_eq!(tokio::join!(get(&client, "f"), hinting).0.unwrap(), b"old");
}

#[tokio::test(start_paused = true)]
async fn a_prefetch_cannot_undo_a_callback_that_overtook_an_open() {
    let (gate, client, other) = gated(|request| fetches_data(request) || matches!(request, Request::Open(_))).await;
    client.hint("f");
    settle().await;
    let meanwhile = async {
        settle().await;
        put(&other, "f", b"new").await;
        for _reply in ["the prefetch's", "the open's"] {
            gate.open.add_permits(1);
            settle().await;
        }
    };
    assert_eq!(tokio::join!(get(&client, "f"), meanwhile).0.unwrap(), b"new");
}
