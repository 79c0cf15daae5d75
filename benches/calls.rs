//! An open of an unshared file over gRPC, against the least that a call of tonic's takes: `cargo bench --bench calls`.
#![expect(clippy::disallowed_methods, reason = "a benchmark measures wall time")]

mod process;

use std::process::Command;
use std::time::{Duration, Instant};

use process::{Result, Server};
use spritefs::Client;
use tonic::transport::server::TcpIncoming;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

/// The two kinds take turns, so that a noisy moment slows both.
const TURNS: usize = 40;
const CALLS_PER_TURN: usize = 500;

#[tokio::main]
async fn main() -> Result<()> {
    if std::env::args().any(|argument| argument == "--serve-nothing") {
        return serve_nothing().await;
    }
    let folder = tempfile::tempdir()?;
    let ours = Server::spritefs(folder.path(), &[])?;
    let bare = Server::start(Command::new(std::env::current_exe()?).arg("--serve-nothing"))?;
    let channel = tonic::transport::Endpoint::from_shared(format!("http://{}", bare.address))?.connect().await?;
    // Under Sprite's protocol, since with leases it would be no call at all.
    let (client, mut empty) = (Client::connect(&ours.address).await?, HealthClient::new(channel));
    client.create("file").await?.close().await?;
    let (mut opens, mut empties) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        for _ in 0..CALLS_PER_TURN {
            let (start, file) = (Instant::now(), client.open("file").await?);
            opens.push(start.elapsed());
            file.close().await?;
        }
        for _ in 0..CALLS_PER_TURN {
            let start = Instant::now();
            empty.check(HealthCheckRequest::default()).await?;
            empties.push(start.elapsed());
        }
    }
    let (open, empty) = (median(opens), median(empties));
    println!("an open: {open:.1?}; an empty call: {empty:.1?}; {:.2} times", open.div_duration_f64(empty));
    Ok(client.disconnect().await?)
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

async fn serve_nothing() -> Result<()> {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    eprintln!("listening on {}", incoming.local_addr()?);
    Ok(tonic::transport::Server::builder()
        .serve_with_incoming(tonic_health::server::health_reporter().1, incoming)
        .await?)
}
