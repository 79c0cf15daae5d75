//! The store's figures: `cargo bench --bench store [-- FILES...]`.
#![expect(clippy::disallowed_methods, reason = "a benchmark measures wall time")]

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use spritefs_client::{Client, ClientConfig, OpenMode, Policy};
use spritefs_common::WallClock;
use spritefs_common::units::MIB;
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const FILE_SIZE: usize = 1024;
const FILES_PER_DIRECTORY: u64 = 1000;
/// Both of the server's caches.
const CACHE: &str = "16MiB";

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let counts: Vec<u64> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    if counts.is_empty() {
        write_cost("uniform", |random, pieces| random.u64(..pieces)).await?;
        write_cost("90% of writes to 10% of the data", |random, pieces| {
            if random.u8(..10) > 0 { random.u64(..pieces / 10) } else { random.u64(pieces / 10..pieces) }
        })
        .await?;
    }
    for files in if counts.is_empty() { vec![10_000, 100_000] } else { counts } {
        restarts(files).await?;
    }
    Ok(())
}

async fn start(devices: Devices, store: StoreConfig) -> Result<(Server, Client)> {
    let server = Server::start(devices, ServerConfig::new(store, Arc::new(WallClock), 1))?;
    let client = Client::attach(Arc::new(server.clone()), ClientConfig::new("bench", Policy::NoCache)).await?;
    Ok((server, client))
}

async fn write_cost(pattern: &str, pick: fn(&mut fastrand::Rng, u64) -> u64) -> Result<()> {
    let (capacity, piece, mut random) = (128 * MIB, vec![1; 16 << 10], fastrand::Rng::with_seed(1));
    let (_server, client) = start(Devices::in_memory(), StoreConfig { capacity, ..StoreConfig::default() }).await?;
    let (handle, size, pieces) =
        (client.open("f", OpenMode::Create).await?, piece.len() as u64, capacity * 3 / 4 / piece.len() as u64);
    for index in 0..pieces {
        client.write(&handle, index * size, &piece).await?;
    }
    let before = client.status().server_statistics().await?.segment_bytes;
    for _ in 0..10 * pieces {
        client.write(&handle, pick(&mut random, pieces) * size, &piece).await?;
    }
    let written = client.status().server_statistics().await?.segment_bytes - before;
    println!(
        "75% full, {pattern}: {:.2} bytes of segments for each byte written",
        written as f64 / (10 * pieces * size) as f64
    );
    Ok(())
}

fn path(file: u64) -> String {
    format!("{}/{file}", file / FILES_PER_DIRECTORY)
}

/// Ends without a stop, as a kill would.
async fn fill(store: &Path, files: u64) -> Result<()> {
    let (server, client) =
        start(Devices::in_directory(store, None, 256 * MIB)?, StoreConfig { nvram: 0, ..StoreConfig::default() })
            .await?;
    for file in 0..files {
        if file % FILES_PER_DIRECTORY == 0 {
            server.tick()?;
            client.make_directory((file / FILES_PER_DIRECTORY).to_string()).await?;
        }
        let handle = client.open(path(file), OpenMode::CreateNew).await?;
        client.write(&handle, 0, &[1; FILE_SIZE]).await?;
        client.close(handle).await?;
    }
    Ok(client.detach().await?)
}

/// `SPRITEFS` names another build to measure.
fn binary() -> std::ffi::OsString {
    std::env::var_os("SPRITEFS").unwrap_or(env!("CARGO_BIN_EXE_spritefs").into())
}

/// Returns once a file has been read.
async fn serve(store: &Path) -> Result<(Child, spritefs::Client, Duration)> {
    let (started, mut command) = (Instant::now(), Command::new(binary()));
    command
        .args(["serve", "--listen", "127.0.0.1:0", "--read-cache", CACHE, "--index-cache", CACHE, "--data"])
        .arg(store);
    let mut child = command.stderr(Stdio::piped()).spawn()?;
    let mut log = BufReader::new(child.stderr.take().ok_or("no log")?).lines().map_while(std::io::Result::ok);
    let address =
        log.find_map(|line| Some(line.split_once("listening on ")?.1.to_owned())).ok_or("the server did not start")?;
    std::thread::spawn(move || log.count());
    let client = spritefs::Client::connect(&address).await?;
    client.open(path(0)).await?.read_at(0, FILE_SIZE).await?;
    Ok((child, client, started.elapsed()))
}

async fn stop(mut server: Child, client: spritefs::Client) -> Result<()> {
    client.disconnect().await?;
    kill_process(Pid::from_child(&server), Signal::TERM)?;
    Ok(server.wait().map(drop)?)
}

async fn restarts(files: u64) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let store = folder.path();
    fill(store, files).await?;
    // Lets the first server's last tasks end, and with them its locks.
    tokio::time::sleep(Duration::from_millis(200)).await;
    let (server, client, after_kill) = serve(store).await?;
    stop(server, client).await?;

    let mut clean = Vec::new();
    for _ in 0..5 {
        let (server, client, time) = serve(store).await?;
        clean.push(time);
        stop(server, client).await?;
    }
    clean.sort();

    let (server, client, _) = serve(store).await?;
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..30_000 {
        let file = client.open(path(random.u64(..files))).await?;
        file.read_at(0, FILE_SIZE).await.and(file.close().await)?;
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.id()))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim().to_owned();
    stop(server, client).await?;

    std::fs::remove_dir_all(store.join("index"))?;
    let (server, client, rebuilt) = serve(store).await?;
    println!(
        "{files} files: {:.1?} after a stop, {after_kill:.2?} after a kill, {rebuilt:.2?} without the index; peak memory {peak}",
        clean[2]
    );
    stop(server, client).await
}
