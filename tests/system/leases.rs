//! What leases save, and that they change no result.

use std::sync::Arc;

use spritefs_client::transport::{Direct, WireMeter};
use spritefs_client::{Cause, Client, ClientConfig, Consistency, OpenMode, Policy};
use spritefs_common::units::MIB;
use spritefs_common::{ErrorKind, Result};
use spritefs_lab::replay::{Protocol, Settings};
use spritefs_proto::{Attributes, SetAttributesRequest};

use crate::stage::{Stage, plant, round_trips, walk};
use crate::support::{get, noise, put, replay_rows, spritefs};

#[tokio::test(start_paused = true)]
async fn five_thousand_small_files_take_few_round_trips_and_a_second_walk_none() {
    for (policy, each) in [(Policy::Delayed, 10), (Policy::Delayed, 5000), (Policy::Unified, 100)] {
        let stage = Stage::start();
        let (a, b) = (stage.client_as(ClientConfig { policy, ..stage.config("a") }).await, stage.client("b").await);
        plant(&a, "tree", 5000, each, &noise(1, 2000)).await;
        a.drain().await.unwrap();
        assert!(a.traffic().round_trips < 100, "{policy:?} {each}: {:?}", a.traffic());
        assert_eq!(walk(&b, "tree").await.iter().filter(|(_, size)| *size == 2000).count(), 5000);
        for client in [&a, &b] {
            assert_eq!(round_trips(client, walk(client, "tree")).await, 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn what_a_departed_client_made_is_leased_to_others() {
    for detaches in [true, false] {
        let stage = Stage::start();
        let (a, b) = (stage.client("a").await, stage.client("b").await);
        plant(&a, "tree", 100, 10, b"").await;
        if detaches { a.detach().await } else { a.drain().await }.unwrap();
        drop(a);
        assert_eq!(walk(&b, "tree").await.len(), 100);
        assert_eq!(round_trips(&b, walk(&b, "tree")).await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn files_that_are_deleted_in_time_never_reach_the_server() {
    let stage = Stage::start();
    let (meter, config) = (Arc::<WireMeter>::default(), ClientConfig { cache: 64 * MIB, ..stage.config("a") });
    let a = Client::attach(Arc::new(Direct { server: stage.line(), meter: meter.clone() }), config).await.unwrap();
    plant(&a, "tree", 5000, 100, &noise(1, 2000)).await;
    for (path, _) in walk(&a, "tree").await {
        a.remove_file(path).await.unwrap();
    }
    a.detach().await.unwrap();
    assert_eq!((a.traffic().to_server(), a.traffic().deleted), (0, 10_000_000));
    assert!(meter.sent_bytes() < 4000, "{}", meter.sent_bytes());
}

#[tokio::test(start_paused = true)]
async fn a_queued_move_does_not_wait_for_whoever_holds_a_directory_further_up() {
    let stage = Stage::start();
    let (a, (b, line)) = (stage.client("a").await, stage.client_with_line("b").await);
    for directory in ["top", "top/mine", "top/mine/from", "top/mine/to", "top/mine/from/moved"] {
        a.make_directory(directory).await.unwrap();
    }
    a.rename("top/mine/from/moved", "top/mine/to/moved").await.and(a.sync_names().await).unwrap();
    a.rename("top/mine/to/moved", "top/mine/from/moved").await.unwrap();
    for number in 0..5 {
        b.make_directory(format!("top/{number}")).await.unwrap();
    }
    line.is_stopped.send_replace(true);
    tokio::time::timeout(std::time::Duration::from_secs(1), a.sync_names()).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn text_travels_compressed_and_is_counted_whole() {
    let (stage, meter, text) = (Stage::start(), Arc::<WireMeter>::default(), b"a line of text\n".repeat(20_000));
    let attach =
        |name| Client::attach(Arc::new(Direct { server: stage.line(), meter: meter.clone() }), stage.config(name));
    let (a, b) = (attach("a").await.unwrap(), attach("b").await.unwrap());
    put(&a, "f", &text).await;
    assert!(get(&b, "f").await.unwrap() == text);
    assert_eq!((a.traffic().to_server(), b.traffic().from_server()), (300_000, 300_000));
    assert!(meter.sent_bytes() + meter.received_bytes() < 3000, "{}", meter.sent_bytes());
}

#[tokio::test(start_paused = true)]
async fn only_what_is_read_is_recalled_and_only_what_was_written_is_fetched_again() {
    let stage = Stage::start();
    let (a, b) = (stage.client("a").await, stage.client("b").await);
    put(&a, "f", &noise(1, 1 << 20)).await;
    let reading = b.open("f", OpenMode::Read).await.unwrap();
    assert_eq!(b.read(&reading, 500_000, 10).await.unwrap(), noise(1, 1 << 20)[500_000..][..10]);
    assert_eq!(a.traffic().sent(Cause::Recall), 4096);
    b.read(&reading, 0, MIB).await.unwrap();
    put(&a, "f", b"new").await;
    assert!(b.read(&reading, 0, MIB).await.unwrap() == [b"new", &noise(1, 1 << 20)[3..]].concat());
    assert_eq!((a.traffic().to_server(), b.traffic().from_server()), (MIB + 3, MIB + 4096));
}

#[test]
fn taking_turns_costs_little_more_than_without_leases() {
    let turns = [
        "open,/d/f,,,w write,/d/f,0,100, close,/d/f,,,",
        "open,/d/f,,,rw read,/d/f,0,9000, write,/d/f,#00,100, close,/d/f,,,",
        "stat,/d/f,,, write,/d/f,#00,100,",
        "open,/d/f,,,w truncate,/d/f,,0, write,/d/f,0,9000, close,/d/f,,,",
        "open,/d/#,,,w close,/d/#,,,",
        "mkdir,/d/#,,,",
        "write,/d/#,0,100, list,/d,,,",
        "write,/d/#,0,100, delete,/d/#,,,",
        "write,/d/#,0,100, rename,/d/#,,,/d/f",
        "mkdir,/d/#a,,, mkdir,/d/#b,,, mkdir,/d/#c,,,",
    ];
    let read = |path: &str, stride: usize| {
        let reads =
            String::from_iter((0..16).map(|block| format!("read,{path},{},4096, ", block * stride % 16 * 4096)));
        format!("{}open,{path},,,r {reads}close,{path},,,", format!("stat,{path},,, ").repeat(5))
    };
    let pairs = [
        ["write,/d/f,0,65536,", &read("/d/f", 1)],
        ["write,/d/f,0,65536,", &read("/d/f", 7)],
        ["write,/d/#,0,65536,", &read("/d/@", 1)],
        ["mkdir,/d/x,,,", "rmdir,/d/x,,,"],
        ["mkdir,/d/x,,, write,/d/x/f,0,100,", "read,/d/x/f,0,100, delete,/d/x/f,,, rmdir,/d/x,,,"],
        ["stat,/d/f,,, rename,/d/f,,,/d/g", "stat,/d/g,,, rename,/d/g,,,/d/f"],
        ["read,/d/f,0,100, write,/d/t,0,100, rename,/d/t,,,/d/f"; 2],
    ];
    let pairs = turns.map(|turn| [turn; 2]).into_iter().chain(pairs);
    for (turn, (policy, pause)) in pairs.flat_map(|turn| [(turn, (Policy::Delayed, 1)), (turn, (Policy::Unified, 60))])
    {
        let row = |number: usize, row: &str| {
            let row = row.replace('#', &number.to_string()).replace('@', &(number - 1).to_string());
            format!("{},{},1,{row} ", number * pause, ["a", "b"][number % 2])
        };
        let rows = (2..102).flat_map(|number| turn[number % 2].split(' ').map(move |step| row(number, step)));
        let rows = "0,a,,exists,/d/f,,9000, ".to_owned() + &rows.collect::<String>();
        let [sprite, lease] = [Protocol::Sprite, Protocol::Lease].map(|consistency| {
            replay_rows(&rows, Settings { consistency, ..Settings::of(policy) }).counts.traffic.round_trips
        });
        assert!(lease * 10 <= sprite * 12, "{turn:?} under {policy:?}: {lease} against {sprite}");
    }
}

#[tokio::test(start_paused = true)]
async fn caching_returns_when_contention_ends() {
    let stage = Stage::start();
    let (a, b) = (stage.client("a").await, stage.client("b").await);
    a.make_directory("d").await.unwrap();
    let work = async |client: &Client, turn: u32| {
        put(client, "d/f", b"data").await;
        client.make_directory(format!("d/{turn}")).await.unwrap();
    };
    for turn in 0..50 {
        work([&a, &b][turn as usize % 2], turn).await;
    }
    for turn in 50..250 {
        work(&a, turn).await;
    }
    assert_eq!(round_trips(&a, work(&a, 250)).await, 0);
}

#[test]
fn the_built_in_day_takes_a_third_of_the_round_trips_and_no_more_bytes() {
    let result = spritefs("replay --policy delayed,unified --consistency sprite,lease --json", "").json();
    for runs in result["runs"].as_array().unwrap().chunks(2) {
        assert_eq!(runs[0]["config"]["policy"], runs[1]["config"]["policy"]);
        for (key, gain) in [("/round_trips", 3), ("/to_server/total", 1), ("/from_server/total", 1)] {
            let [sprite, lease] = [&runs[0], &runs[1]].map(|run| run.pointer(key).unwrap().as_u64().unwrap());
            assert!(lease * gain <= sprite, "{key}: {lease} against {sprite}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_stays_within_the_servers_limit_in_a_directory_that_is_larger() {
    let stage = Stage::with(|config| config.max_leases = 1024);
    let a = stage.client("a").await;
    plant(&a, "tree", 5000, 5000, b"").await;
    assert_eq!(walk(&a, "tree").await.len(), 5000);
    assert!(stage.status().await.clients[0].leases <= 1024 && a.status().lease_count() <= 1024);
}

/// What a program can see of one random call. Numbers differ between servers, and holes are only a bound: both are left out.
async fn random_call(client: &Client, random: &mut fastrand::Rng) -> (String, Result<String, ErrorKind>) {
    let [path, other] = [(); 2].map(|()| {
        let names =
            (0..random.usize(1..4)).map(|_| random.choice(["a", "a", "a", "b", "b", "b", "c", "c", ".."]).unwrap());
        names.collect::<Vec<_>>().join("/")
    });
    let (call, number) = (random.u8(..20), random.u32(..9000));
    let none = |()| String::new();
    let write = async |mode| {
        let handle = client.open(&path, mode).await?;
        let size = u64::from(number);
        let written = if number % 3 == 0 {
            client.truncate(&handle, size).await
        } else {
            client.write(&handle, size, &number.to_le_bytes()).await
        };
        client.close(handle).await.and(written).map(none)
    };
    let outcome = match call {
        0 | 1 => client.make_directory(&path).await.map(none),
        2 => write(OpenMode::Create).await,
        3 => write(OpenMode::CreateNew).await,
        4 => client.symlink(&other, &path).await.map(none),
        5 => client.link(&path, &other).await.map(none),
        6 | 7 => client.rename(&path, &other).await.map(none),
        8 | 9 => client.remove_file(&path).await.map(none),
        10 | 11 => client.remove_directory(&path).await.map(none),
        12 | 15 => {
            let changes = match call {
                12 => SetAttributesRequest { mode: Some(number), ..Default::default() },
                _ => SetAttributesRequest { modified: Some(i64::from(number) * 33_333_333), ..Default::default() },
            };
            client.set_attributes(&path, changes).await.map(none)
        }
        13 => get(client, &path).await.map(|contents| contents.escape_ascii().to_string()),
        14 => client
            .list(&path)
            .await
            .map(|entries| format!("{:?}", Vec::from_iter(entries.iter().map(|entry| (&entry.name, entry.kind))))),
        _ => client.describe(&path, number % 2 == 0).await.map(|found| {
            format!(
                "{:?} {:?}",
                found.attributes.map(|found| Attributes { file: 0, version: 0, holes: 0, ..found }),
                found.target
            )
        }),
    };
    (format!("call {call} on {path} and {other}"), outcome.map_err(|error| error.kind()))
}

#[tokio::test(start_paused = true)]
async fn random_calls_have_the_results_and_errors_that_they_have_without_leases() {
    let (seeds, mut saved) = (std::env::var("SPRITEFS_CALLS").map_or(60, |seeds| seeds.parse().unwrap()), 0);
    for seed in 0..seeds {
        let (stages, mut random) = ([Stage::start(), Stage::start()], fastrand::Rng::with_seed(seed));
        let plain =
            stages[0].client_as(ClientConfig { consistency: Consistency::Sprite, ..stages[0].config("a") }).await;
        let policy = random
            .choice([Policy::Delayed, Policy::Delayed, Policy::Unified, Policy::WriteOnClose, Policy::WriteThrough])
            .unwrap();
        let attach = |name| stages[1].client_as(ClientConfig { policy, ..stages[1].config(name) });
        let (leased, mut turn) = ([attach("a").await, attach("b").await], 0);
        let patience = random.choice([3, 30, 300]).unwrap();
        for step in 0..600 {
            turn ^= usize::from(random.u32(..patience) == 0);
            tokio::time::advance(std::time::Duration::from_millis(200)).await;
            let expected = random_call(&plain, &mut random.clone()).await;
            assert_eq!(random_call(&leased[turn], &mut random).await, expected, "seed {seed}, step {step}");
        }
        saved +=
            plain.traffic().round_trips.saturating_sub(leased.iter().map(|client| client.traffic().round_trips).sum());
    }
    assert!(saved > 200 * seeds, "{saved}");
}
