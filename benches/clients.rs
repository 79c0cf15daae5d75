//! One server under many clients: `cargo bench --bench clients [-- CLIENTS...]`.
#![expect(clippy::disallowed_methods, reason = "a benchmark measures wall time")]

mod process;

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use process::{Result, Server};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use spritefs::Client;

const LENGTH: Duration = Duration::from_secs(10);
const FILES_PER_CLIENT: usize = 8;

#[tokio::main]
async fn main() -> Result<()> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    let counts: Vec<usize> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    for clients in if counts.is_empty() { vec![5, 50, 500] } else { counts } {
        let folder = tempfile::tempdir()?;
        let server = Server::spritefs(folder.path(), &["--read-cache", "1MiB"])?;
        measure(&server.address, server.child.id(), clients).await?;
    }
    Ok(())
}

fn resident_kibibytes(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(line.trim().trim_end_matches(" kB").parse()?)
}

async fn measure(address: &str, server: u32, count: usize) -> Result<()> {
    Client::connect(address).await?.disconnect().await?;
    let (empty, mut clients) = (resident_kibibytes(server)?, Vec::new());
    for _ in 0..count {
        clients.push(Client::connect(address).await?);
    }
    let (connected, start) = (resident_kibibytes(server)?, Instant::now());
    let working =
        clients.into_iter().enumerate().map(|(number, client)| tokio::spawn(work(client, number, start + LENGTH)));
    let (mut times, mut clients) = (Vec::new(), Vec::new());
    for worked in try_join_all(working).await? {
        let (client, own_times) = worked?;
        times.extend(own_times);
        clients.push(client);
    }
    let (rate, loaded) = (times.len() as f64 / start.elapsed().as_secs_f64(), resident_kibibytes(server)?);
    times.sort();
    let [p50, p99] = [50, 99].map(|percent| times[times.len() * percent / 100]);
    let [idle, busy] = [connected, loaded].map(|resident| (resident - empty) / count as f64);
    println!(
        "{count} clients: {rate:.0} files/s, p50 {p50:.2?}, p99 {p99:.2?}; each takes {idle:.0} KiB idle and {busy:.0} KiB after load"
    );
    Ok(try_join_all(clients.iter().map(Client::disconnect)).await.map(drop)?)
}

/// With no pause: one file in five is written and synced, and the others are read.
async fn work(
    client: Client,
    number: usize,
    end: Instant,
) -> std::result::Result<(Client, Vec<Duration>), spritefs::Error> {
    let mut times = Vec::new();
    while Instant::now() < end {
        let (start, path) = (Instant::now(), format!("{number}-{}", times.len() / 5 % FILES_PER_CLIENT));
        let writes = times.len() % 5 == 0;
        let file = if writes { client.create(path).await? } else { client.open(path).await? };
        if writes {
            file.write_at(0, &[1; 4096]).await.and(file.sync().await)?;
        } else {
            assert_eq!(file.read_at(0, 4096).await?, [1; 4096]);
        }
        file.close().await?;
        times.push(start.elapsed());
    }
    Ok((client, times))
}
