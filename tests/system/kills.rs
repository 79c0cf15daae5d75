//! `kill -9` of real processes on real files. `SPRITEFS_KILLS=200` makes each test that long.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use spritefs::{Client, Options};
use tokio::sync::Mutex;

use crate::support::{ServerProcess, noise, spritefs};

fn kills() -> u64 {
    std::env::var("SPRITEFS_KILLS").map_or(6, |kills| kills.parse().unwrap())
}

/// Write number `step`: its offset and bytes, within `size`.
fn planned(step: u64, size: usize, longest: usize) -> (usize, Vec<u8>) {
    let mut random = fastrand::Rng::with_seed(step);
    let length = random.usize(1..longest);
    (random.usize(..size - length), noise(step, length))
}

async fn read(address: &str, path: &str, size: usize) -> Vec<u8> {
    let client = Client::connect(address).await.unwrap();
    let mut contents = client.create(path).await.unwrap().read_at(0, size).await.unwrap();
    client.disconnect().await.unwrap();
    contents.resize(size, 0);
    contents
}

const STORE_FILE: usize = 1 << 20;

/// Writes, syncs and renames for ever. What it has been told is in `acknowledged`.
async fn load(address: String, worker: u64, acknowledged: Arc<Mutex<(u64, Vec<u8>)>>) {
    let client = Client::connect(&address).await.unwrap();
    let file = client.create(format!("data{worker}")).await.unwrap();
    client.make_directory(format!("step{worker}-0")).await.unwrap();
    loop {
        let (step, contents) = &mut *acknowledged.lock().await;
        let (offset, data) = planned(worker << 32 | *step, STORE_FILE, if *step % 8 == 0 { 200_000 } else { 9000 });
        file.write_at(offset as u64, &data).await.and(file.sync().await).unwrap();
        contents[offset..][..data.len()].copy_from_slice(&data);
        // This fails if it is applied twice, or if the one before was lost.
        client.rename(format!("step{worker}-{step}"), format!("step{worker}-{}", *step + 1)).await.unwrap();
        *step += 1;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_the_server_loses_no_acknowledged_write() {
    let (data, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    // Small enough for the cleaner to be at work throughout.
    let flags = |round: u64| {
        format!("--segment-size 64K --capacity 5M --lease 2s --nvram {}", ["64K", "0", "512K"][round as usize % 3])
    };
    let mut server = ServerProcess::start(data.path(), &flags(0));
    let (address, states) = (server.address.clone(), [(); 2].map(|()| Arc::new(Mutex::new((0, vec![0; STORE_FILE])))));
    let workers: Vec<_> = states
        .iter()
        .zip(0..)
        .map(|(state, worker)| tokio::spawn(load(address.clone(), worker, state.clone())))
        .collect();
    for round in 1..=kills() {
        for state in &states {
            let before = state.lock().await.0;
            while state.lock().await.0 < before + 5 {
                assert!(!workers.iter().any(|worker| worker.is_finished()));
                tokio::task::yield_now().await;
            }
        }
        tokio::time::sleep(Duration::from_micros(random.u64(..60_000))).await;
        drop(server);
        let checked = spritefs(&format!("fsck --data {}", data.path().display()), "");
        assert_eq!(checked.code, 0, "after kill {round}: {}", checked.out);
        if round % 4 == 0 {
            std::fs::remove_dir_all(data.path().join("index")).unwrap();
        }
        // Asked for before the restart, so that no later write can cover a lost one.
        let pauses = states.clone().map(|state| tokio::spawn(state.lock_owned()));
        server = ServerProcess::start_on(&address, data.path(), &flags(round));
        for (worker, pause) in pauses.into_iter().enumerate() {
            let paused = pause.await.unwrap();
            assert!(read(&address, &format!("data{worker}"), STORE_FILE).await == paused.1, "after kill {round}");
        }
    }
}

const CLIENT_FILE: usize = 400_000;
/// Set when this program is run again, as the client to be killed: the server, the NVRAM file, the first step.
const AS_WRITER: &str = "SPRITEFS_TEST_WRITER";

async fn write_for_ever(orders: &str) {
    let [address, nvram, first] = orders.split('\n').collect::<Vec<_>>()[..] else { panic!("bad orders") };
    let client = Client::connect_with_nvram(address, nvram, 128 << 10).await.unwrap();
    let file = client.create("data").await.unwrap();
    for step in first.parse().unwrap().. {
        let (offset, data) = planned(step, CLIENT_FILE, 9000);
        file.write_at(offset as u64, &data).await.unwrap();
        println!("\ndone {step}");
    }
}

/// Returns the first step that was not acknowledged.
fn run_and_kill_writer(address: &str, nvram: &Path, first: u64, random: &mut fastrand::Rng) -> u64 {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", "kills::killing_an_nvram_client_loses_no_completed_write", "--nocapture"]);
    let mut child = command
        .env(AS_WRITER, format!("{address}\n{}\n{first}", nvram.display()))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut done = lines.filter_map(|line| line.unwrap().strip_prefix("done ")?.parse::<u64>().ok());
    let seen = done.nth(random.usize(..150)).unwrap();
    std::thread::sleep(Duration::from_micros(random.u64(..2000)));
    child.kill().and_then(|()| child.wait()).unwrap();
    done.last().unwrap_or(seen) + 1
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_an_nvram_client_loses_no_completed_write() {
    if let Ok(orders) = std::env::var(AS_WRITER) {
        return write_for_ever(&orders).await;
    }
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let (server, nvram) = (ServerProcess::start(&folder.path().join("store"), ""), folder.path().join("client.nvram"));
    let (mut expected, mut next) = (vec![0; CLIENT_FILE], 0);
    for round in 1..=kills() {
        let unfinished = run_and_kill_writer(&server.address, &nvram, next, &mut random);
        for (offset, data) in (next..unfinished).map(|step| planned(step, CLIENT_FILE, 9000)) {
            expected[offset..][..data.len()].copy_from_slice(&data);
        }
        next = unfinished;
        if round % 2 == 0 {
            let moved = folder.path().join("moved.nvram");
            std::fs::rename(&nvram, &moved).unwrap();
            let recovered = spritefs(&format!("recover {} --server {}", moved.display(), server.address), "");
            assert!(recovered.out.starts_with("Recovered"), "{}{}", recovered.out, recovered.err);
        } else {
            let heir = Client::connect_with_nvram(&server.address, &nvram, 128 << 10).await.unwrap();
            heir.disconnect().await.unwrap();
        }
        let ((offset, maybe), found) =
            (planned(unfinished, CLIENT_FILE, 9000), read(&server.address, "data", CLIENT_FILE).await);
        let is_right = |at: usize| {
            found[at] == expected[at] || at.checked_sub(offset).and_then(|at| maybe.get(at)) == Some(&found[at])
        };
        assert_eq!((0..CLIENT_FILE).find(|at| !is_right(*at)), None, "after kill {round}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dead_holder_is_named_across_restarts_until_it_is_evicted() {
    let folder = tempfile::tempdir().unwrap();
    let (store, nvram) = (folder.path().join("store"), folder.path().join("client.nvram"));
    let server = ServerProcess::start(&store, "--lease 1s");
    run_and_kill_writer(&server.address, &nvram, 0, &mut fastrand::Rng::with_seed(2));
    drop(server);
    let server = ServerProcess::start(&store, "--lease 1s");
    let run = |command: String| spritefs(&format!("{command} --server {}", server.address), "");
    let client = Client::connect(&server.address).await.unwrap();
    let refusal = client.open("data").await.err().unwrap().to_string();
    assert!(refusal.contains("`spritefs evict 1`"), "{refusal}");
    run("evict nobody".into()).assert_fails(2, &["those with NVRAM are client 1"]);
    assert!(run("evict 1".into()).out.starts_with("Evicted client 1"));

    let file = client.create("data").await.unwrap();
    file.set_size(0).await.and(file.write_at(0, b"newer").await).and(file.close().await).unwrap();
    assert!(run(format!("recover {}", nvram.display())).out.contains("saved as \"data.conflict-1\""));
    assert_eq!(read(&server.address, "data", 6).await, b"newer\0");
    assert!(run(format!("recover {}", nvram.display())).out.starts_with("Nothing to recover"));
    run(format!("recover {}", store.join("checkpoints/current").display()))
        .assert_fails(2, &["not a client's NVRAM file"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn queued_names_make_others_wait_across_a_restart_until_they_are_recovered() {
    let folder = tempfile::tempdir().unwrap();
    let [store, nvram, copy] = ["store", "client.nvram", "copy.nvram"].map(|name| folder.path().join(name));
    let server = ServerProcess::start(&store, "--lease 1s");
    let dead = Options::default().leases(true).nvram(&nvram, 64 << 10).connect(&server.address).await.unwrap();
    dead.make_directory("d").await.unwrap();
    let file = dead.create("d/draft").await.unwrap();
    file.append(b"whole").await.and(file.close().await).and(dead.rename("d/draft", "d/final").await).unwrap();
    std::fs::copy(&nvram, &copy).unwrap();
    drop((dead, server));

    let server = ServerProcess::start(&store, "--lease 1s");
    let other = Client::connect(&server.address).await.unwrap();
    let refusal = other.list("d").await.unwrap_err().to_string();
    assert!(refusal.contains("`spritefs evict 1`"), "{refusal}");
    let recovered = spritefs(&format!("recover {} --server {}", copy.display(), server.address), "").out;
    assert!(recovered.starts_with("Recovered 5 bytes of 1 files and 2 queued changes"), "{recovered}");
    assert_eq!(other.list("d").await.unwrap(), [b"final"]);
    assert_eq!(read(&server.address, "d/final", 5).await, b"whole");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_damaged_nvram_file_is_refused_or_saved_aside() {
    let folder = tempfile::tempdir().unwrap();
    let (server, nvram) =
        (ServerProcess::start(&folder.path().join("store"), "--lease 1s"), folder.path().join("client.nvram"));
    let client = Client::connect_with_nvram(&server.address, &nvram, 8192).await.unwrap();
    let file = client.create("data").await.unwrap();
    file.write_at(0, b"first").await.and(file.write_at(5, b"second").await).and(file.close().await).unwrap();
    let mut bytes = std::fs::read(&nvram).unwrap();
    drop(client);
    *bytes.iter_mut().rfind(|byte| **byte != 0).unwrap() ^= 1;
    let damaged = folder.path().join("damaged.nvram");
    std::fs::write(&damaged, bytes).unwrap();

    let recover =
        |flag: &str| spritefs(&format!("recover {} --server {} {flag}", damaged.display(), server.address), "");
    recover("").assert_fails(1, &["is damaged", "--accept-loss"]);
    assert_eq!(recover("--accept-loss").code, 0);
    assert_eq!(
        (read(&server.address, "data", 1).await, read(&server.address, "data.conflict-1", 6).await),
        (vec![0], b"first\0".into())
    );
}

#[test]
fn a_replay_rides_out_a_restart() {
    let data = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(data.path(), "--segment-size 64K --lease 2s");
    let (address, trace) = (server.address.clone(), spritefs("trace generate -o - --clients 3 --duration 30m", "").out);
    let direct = spritefs("replay - --policy delayed --json", &trace).json();
    let arguments = format!("replay - --policy delayed --json --server {address}");
    let replay = std::thread::spawn(move || spritefs(&arguments, trace));
    // The files that exist beforehand are in by then, and the trace is under way.
    let late = direct["runs"][0]["uncounted_wire"]["to_server"].as_u64().unwrap() / (64 << 10) + 4;
    while data.path().join("segments").read_dir().unwrap().count() < late as usize && !replay.is_finished() {
        std::thread::sleep(Duration::from_millis(2));
    }
    drop(server);
    let _server = ServerProcess::start_on(&address, data.path(), "--lease 2s");
    let finished = replay.join().unwrap();
    assert!(finished.err.contains("attaching again"), "{}", finished.err);
    assert_eq!(finished.json()["runs"][0]["to_server"], direct["runs"][0]["to_server"]);
}
