//! Faults that users of other network file systems have reported, each with the right result. Clients use leases.

use std::sync::atomic::Ordering;
use std::time::Duration;

use spritefs_client::{Client, ClientConfig, Journal, OpenMode, Policy};
use spritefs_common::ErrorKind;
use spritefs_common::nvram::MappedNvram;
use spritefs_common::units::{KIB, MIB};
use spritefs_proto::{Lock, SetAttributesRequest};
use spritefs_server::ServerConfig;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use crate::stage::{Stage, plant, round_trips, walk};
use crate::support::{get, noise, put};

const LEASE: Duration = ServerConfig::LEASE;

async fn pair(stage: &Stage) -> (Client, Client) {
    (stage.client("a").await, stage.client("b").await)
}

#[tokio::test(start_paused = true)]
async fn no_stale_size() {
    let stage = Stage::start();
    let (a, b) = pair(&stage).await;
    let (writing, reading) = (a.open("f", OpenMode::Create).await.unwrap(), b.open("f", OpenMode::Read).await.unwrap());
    for size in 1..200 {
        a.append(&writing, &[size]).await.unwrap();
        assert_eq!(b.stat("f").await.unwrap().size, u64::from(size));
        assert_eq!(b.read(&reading, 0, 999).await.unwrap(), Vec::from_iter(1..=size));
    }
}

#[tokio::test(start_paused = true)]
async fn no_stale_data() {
    let stage = Stage::start();
    let ((a, b), mut expected) = (pair(&stage).await, noise(0, 5 * 4096));
    put(&a, "f", &expected).await;
    let (reading, writing) = (b.open("f", OpenMode::Read).await.unwrap(), a.open("f", OpenMode::Write).await.unwrap());
    for round in 0..200 {
        assert!(b.read(&reading, 0, MIB).await.unwrap() == expected, "round {round}");
        let (offset, block) = (round % 5 * 4096, noise(round as u64 + 1, 4096));
        a.write(&writing, offset as u64, &block).await.unwrap();
        expected[offset..][..4096].copy_from_slice(&block);
    }
}

#[tokio::test(start_paused = true)]
async fn no_stale_miss() {
    let stage = Stage::start();
    let (a, b) = pair(&stage).await;
    for (count, name) in (0..100).map(|count| (count, format!("f{count}"))) {
        assert_eq!(b.stat(&name).await.unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(b.list("/").await.unwrap().len(), count);
        put(&a, &name, b"here").await;
        assert_eq!((b.stat(&name).await.unwrap().size, b.list("/").await.unwrap().len()), (4, count + 1));
    }
}

#[tokio::test(start_paused = true)]
async fn appends_stay_whole() {
    for reopens in [true, false] {
        let stage = Stage::start();
        let (a, b) = pair(&stage).await;
        let append = async |client: &Client, name: &str, seed| {
            let (mut handle, mut random) =
                (client.open("log", OpenMode::Create).await.unwrap(), fastrand::Rng::with_seed(seed));
            for line in 0..1000 {
                client.append(&handle, format!("{name} {line}\n").as_bytes()).await.unwrap();
                if reopens {
                    client.close(handle).await.unwrap();
                    handle = client.open("log", OpenMode::Create).await.unwrap();
                }
                for _ in 0..random.u8(..4) {
                    yield_now().await;
                }
            }
        };
        tokio::join!(append(&a, "a", 1), append(&b, "b", 2));
        let log = String::from_utf8(get(&a, "log").await.unwrap()).unwrap();
        for name in ["a", "b"] {
            assert!(
                log.lines().filter(|line| line.starts_with(name)).eq((0..1000).map(|line| format!("{name} {line}")))
            );
        }
        assert!(log.lines().count() == 2000 && !log.lines().is_sorted_by_key(|line| &line[..1]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_replaced_file_is_always_one_whole_version() {
    let stage = Stage::start();
    let (a, b) = pair(&stage).await;
    put(&a, "f", &[0; 10_000]).await;
    let replace = async {
        for version in 1..=250 {
            put(&a, "draft", &[version; 10_000]).await;
            a.rename("draft", "f").await.unwrap();
            yield_now().await;
        }
    };
    let read = async {
        let mut seen = vec![0];
        while seen.last() != Some(&250) {
            let contents = get(&b, "f").await.unwrap();
            assert!(contents == [contents[0]; 10_000]);
            seen.push(contents[0]);
            yield_now().await;
        }
        seen.dedup();
        assert!(seen.is_sorted() && seen.len() > 20, "{seen:?}");
    };
    tokio::join!(replace, read);
}

#[tokio::test(start_paused = true)]
async fn an_unlinked_file_works_until_its_close_returns_the_space() {
    let stage = Stage::start();
    let (a, b) = pair(&stage).await;
    let handle = a.open("f", OpenMode::Create).await.unwrap();
    a.write(&handle, 0, &noise(1, 1 << 20)).await.and(a.fsync(&handle).await).unwrap();
    b.remove_file("f").await.unwrap();
    a.write(&handle, MIB, b"more").await.unwrap();
    assert!(a.read(&handle, 0, 2 * MIB).await.unwrap() == [&noise(1, 1 << 20)[..], b"more"].concat());
    let used = stage.status().await.used;
    a.close(handle).await.unwrap();
    assert!(stage.status().await.used + MIB <= used);
}

#[tokio::test(start_paused = true)]
async fn a_frozen_holder_loses_its_lock_and_is_told() {
    let (stage, lock) = (
        Stage::start(),
        Lock { bytes: Some((0..u64::MAX).into()), exclusive: true, whole_file: true, ..Default::default() },
    );
    let ((a, line), b) = (stage.client_with_line("a").await, stage.client("b").await);
    put(&b, "f", b"0").await;
    let frozen = a.open("f", OpenMode::Write).await.unwrap();
    assert_eq!(a.locks().lock(&frozen, 1, lock, false).await.unwrap(), None);
    let awake = b.open("f", OpenMode::Write).await.unwrap();
    assert_eq!(b.locks().lock(&awake, 1, lock, false).await.unwrap(), Some(lock));
    line.is_stopped.send_replace(true);
    assert_eq!(b.locks().lock(&awake, 1, lock, true).await.unwrap(), None);
    b.write(&awake, 0, b"b").await.unwrap();
    line.is_stopped.send_replace(false);
    assert_eq!(a.write(&frozen, 0, b"a").await.unwrap_err().kind(), ErrorKind::Conflict);
    a.close(frozen).await.and(b.detach().await).unwrap();

    let again = a.open("f", OpenMode::Read).await.unwrap();
    assert_eq!(a.locks().lock(&again, 1, lock, false).await.unwrap(), None);
    assert_eq!(a.read(&again, 0, 9).await.unwrap(), b"b");
}

#[tokio::test(start_paused = true)]
async fn a_detach_leaves_all_on_the_server_or_says_what_remains() {
    let stage = Stage::start();
    let (a, line) = stage.client_with_line("a").await;
    plant(&a, "tree", 30, 10, b"data").await;
    line.is_stopped.send_replace(true);
    let refusal = a.detach().await.unwrap_err().to_string();
    assert!(refusal.contains("120 bytes of 30 files and 33 changes to names"), "{refusal}");
    line.is_stopped.send_replace(false);
    a.detach().await.unwrap();
    let found = walk(&stage.client("b").await, "tree").await;
    assert_eq!(found.iter().filter(|(_, size)| *size == 4).count(), 30);
}

#[tokio::test(start_paused = true)]
async fn a_busy_writer_on_a_slow_link_does_not_starve_an_older_file() {
    let stage = Stage::start();
    let line = stage.line();
    let a = Client::attach(line.clone(), ClientConfig { cache: 64 * MIB, ..stage.config("a") }).await.unwrap();
    line.bytes_per_second.store(256 * KIB, Ordering::Relaxed);
    plant(&a, "d", 1, 1, &noise(0, 1000)).await;
    // Twice as fast as the link, for the delay, a round of the cleaner and one batch.
    for second in 1..=39 {
        put(&a, &format!("d/other-{second}"), &noise(second, 512 << 10)).await;
        sleep(Duration::from_secs(1)).await;
    }
    drop(a);
    assert!(get(&stage.client("b").await, "d/0/0").await.unwrap() == noise(0, 1000));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_inherits_a_backlog_works_while_it_drains() {
    let (stage, folder) = (Stage::start(), tempfile::tempdir().unwrap());
    let (file, config) =
        (folder.path().join("nvram"), |name| ClientConfig { policy: Policy::Unified, ..stage.config(name) });
    let b = stage.client("b").await;
    put(&b, "other", b"usable").await;
    let journal = Journal::open(Box::new(MappedNvram::open(&file, true).unwrap()), 200 * MIB, 1, false).unwrap();
    let killed = Client::resume(stage.line(), config("a"), Some(journal)).await.unwrap();
    plant(&killed, "tree", 50_000, 1000, &noise(1, 200)).await;
    assert_eq!(killed.traffic().to_server(), 0);
    drop(killed);
    yield_now().await;

    let journal = Journal::open_existing(Box::new(MappedNvram::open(&file, false).unwrap()), false).unwrap();
    let heir = Client::resume(stage.line(), config("a"), Some(journal)).await.unwrap();
    assert_eq!(get(&heir, "other").await.unwrap(), b"usable");
    put(&heir, "new", b"usable").await;
    let usable_after = heir.traffic().round_trips;
    heir.detach().await.unwrap();
    assert!(usable_after < 100 && heir.traffic().round_trips < 100, "{usable_after} {:?}", heir.traffic());
    let found = walk(&b, "tree").await;
    assert_eq!(found.iter().filter(|(_, size)| *size == 200).count(), 50_000);
}

#[tokio::test(start_paused = true)]
async fn many_leases_are_reclaimed_in_batches() {
    let mut stage = Stage::start();
    let planter = stage.client("planter").await;
    plant(&planter, "tree", 200_000, 1000, b"").await;
    planter.detach().await.unwrap();
    let line = stage.line();
    let a = Client::attach(line.clone(), ClientConfig { cache: 64 * MIB, ..stage.config("a") }).await.unwrap();
    assert_eq!(walk(&a, "tree").await.len(), 200_000);
    stage.restart();
    let b = stage.client("b").await;
    put(&b, "tree/7/7000", b"changed").await;
    let reclaims = line.reclaims.load(Ordering::Relaxed);
    assert!((10..60).contains(&reclaims), "{reclaims}");
    assert!(stage.status().await.clients.iter().any(|client| client.leases >= 200_000));
    assert_eq!(a.stat("tree/7/7000").await.unwrap().size, 7);
    assert_eq!(round_trips(&a, walk(&a, "tree/8")).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_frozen_peer_holds_up_only_its_own_files_and_is_named() {
    let stage = Stage::start();
    let ((a, line), b) = (stage.client_with_line("a").await, stage.client("b").await);
    for name in ["f", "g"] {
        put(&b, name, b"old").await;
    }
    b.detach().await.unwrap();
    put(&a, "f", b"new").await;
    let (b, frozen) = (stage.client("b").await, Instant::now());
    line.is_stopped.send_replace(true);
    let meanwhile = async {
        assert_eq!((get(&b, "g").await.unwrap(), frozen.elapsed()), (b"old".to_vec(), Duration::ZERO));
        let status = stage.status().await;
        assert!(status.clients.iter().any(|client| client.number == status.waits[0].holder && client.name == "a"));
    };
    let (found, ()) = tokio::join!(biased; get(&b, "f"), meanwhile);
    assert_eq!((found.unwrap(), frozen.elapsed().as_secs()), (b"old".to_vec(), LEASE.as_secs()));
    line.is_stopped.send_replace(false);
    a.drain().await.unwrap();
    assert_eq!(get(&b, "f").await.unwrap(), b"new");
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_frozen_server_ends_and_open_files_survive_it() {
    let stage = Stage::start();
    let (a, line) = stage.client_with_line("a").await;
    let handle = a.open("f", OpenMode::Create).await.unwrap();
    a.write(&handle, 0, b"kept").await.unwrap();
    line.is_stopped.send_replace(true);
    assert!(timeout(LEASE, a.list("/")).await.is_err(), "a wait can be given up");
    let asked = Instant::now();
    assert_eq!((a.list("/").await.unwrap_err().kind(), asked.elapsed()), (ErrorKind::Unavailable, 8 * LEASE));
    let (listed, _) = tokio::join!(biased; a.list("/"), async { line.is_stopped.send_replace(false) });
    assert_eq!((listed.unwrap().len(), a.read(&handle, 0, 9).await.unwrap()), (1, b"kept".to_vec()));
}

#[tokio::test(start_paused = true)]
async fn both_sides_keep_bounded_state_for_half_a_million_files() {
    let stage = Stage::start();
    let a = stage.client_as(ClientConfig { cache: 64 * KIB, ..stage.config("a") }).await;
    for tree in (0..50).map(|tree| format!("tree-{tree}")) {
        plant(&a, &tree, 10_000, 1000, b"").await;
        assert_eq!(walk(&a, &tree).await.len(), 10_000);
        let kept =
            [a.status().lease_count(), a.status().known_files(), stage.status().await.clients[0].leases as usize];
        assert!(kept.iter().all(|count| *count <= 32_768), "{tree}: {kept:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_says_so_and_gives_its_space_back() {
    for (policy, size) in [(Policy::Delayed, 100_000), (Policy::Unified, 100_000), (Policy::Delayed, 100)] {
        let stage = Stage::with(|config| (config.store.segment_size, config.store.capacity) = (32 * KIB, 2 * MIB));
        let (a, mut counts) = (stage.client_as(ClientConfig { policy, ..stage.config("a") }).await, Vec::new());
        for _ in 0..3 {
            a.make_directory("d").await.unwrap();
            let fill = async |count: usize| {
                let handle = a.open(format!("d/{count}"), OpenMode::Create).await?;
                let written = a.write(&handle, 0, &vec![1; size]).await;
                a.close(handle).await.and(written)
            };
            let mut count = 0;
            let refusal = loop {
                let Err(refusal) = fill(count).await else {
                    count += 1;
                    continue;
                };
                break refusal;
            };
            assert_eq!(refusal.kind(), ErrorKind::NoSpace, "{refusal}");
            a.drain().await.unwrap();
            let files = walk(&a, "d").await;
            assert_eq!(files.iter().filter(|file| file.1 == size as u64).count(), count);
            let changes = SetAttributesRequest { user: Some(u32::MAX), group: Some(u32::MAX), ..Default::default() };
            for (path, _) in &files {
                a.set_attributes(path, changes.clone()).await.unwrap();
            }
            a.sync_names().await.unwrap();
            for (path, _) in files {
                a.remove_file(path).await.unwrap();
            }
            a.remove_directory("d").await.unwrap();
            counts.push(count);
        }
        assert!(counts.iter().all(|count| *count >= 12.max(counts[0] * 9 / 10)), "{policy:?} {size}: {counts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_tree_costs_nothing_to_look_at_and_an_edit_shows() {
    let stage = Stage::start();
    let (a, b) = pair(&stage).await;
    plant(&b, "tree", 300, 30, b"old").await;
    let first = walk(&a, "tree").await;
    // The wait is the scenario: no timer may make a lease stale.
    sleep(Duration::from_secs(120)).await;
    assert_eq!(round_trips(&a, async { assert_eq!(walk(&a, "tree").await, first) }).await, 0);
    put(&b, "tree/3/100", b"edited").await;
    let third = async { assert!(walk(&a, "tree").await.contains(&("tree/3/100".into(), 6))) };
    assert_eq!(round_trips(&a, third).await, 1);
}
