//! `spritefs serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use spritefs_common::text::quoted;
use spritefs_common::units::{parse_duration, parse_size};
use spritefs_common::{Error, Result, WallClock, fresh_random};
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig, grpc};
use tokio::net::TcpListener;

use super::{interruption, runtime};

const LEASES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);

#[derive(Args)]
pub struct Arguments {
    /// The store's directory; made if it is missing
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Port 0 takes any free port, and the log names it
    #[arg(long, default_value = "127.0.0.1:7420", value_name = "ADDR")]
    listen: String,
    /// Listen beyond loopback, though anyone who can connect may then read and change every file
    #[arg(long)]
    insecure: bool,
    /// The write buffer; 0 turns it off
    #[arg(long, default_value = "512KiB", value_parser = parse_size, value_name = "SIZE")]
    nvram: u64,
    /// Where the buffer lives; put it on the fastest durable device [default: DIR/nvram]
    #[arg(long, value_name = "FILE")]
    nvram_file: Option<PathBuf>,
    /// The most that segments and checkpoints may take [default: what they take now, and 90% of the free space]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    capacity: Option<u64>,
    /// How long a silent client keeps what it holds, and so how long it can hold up others
    #[arg(long, default_value = "15s", value_parser = parse_duration, value_name = "TIME")]
    lease: Duration,
    /// Of a new store; an existing one keeps its own
    #[arg(long, default_value = "512KiB", value_parser = parse_size, value_name = "SIZE")]
    segment_size: u64,
    /// Memory for recently read file data
    #[arg(long, default_value = "64MiB", value_parser = parse_size, value_name = "SIZE")]
    read_cache: u64,
    /// Memory for the index
    #[arg(long, default_value = "64MiB", value_parser = parse_size, value_name = "SIZE")]
    index_cache: u64,
    /// Start even though the newest acknowledged changes are damaged or missing, and go on without them
    #[arg(long)]
    accept_loss: bool,
}

impl Arguments {
    fn addresses(&self) -> Result<Vec<SocketAddr>> {
        let listen = quoted(&self.listen);
        let unusable = |cause| Error::invalid(format!("--listen {listen}: {cause}; write it like 127.0.0.1:7420"));
        let addresses: Vec<_> = self.listen.to_socket_addrs().map_err(unusable)?.collect();
        if !self.insecure && addresses.iter().any(|address| !address.ip().is_loopback()) {
            return Err(Error::invalid(format!(
                "--listen {listen} is not a loopback address, and the server checks no credentials; add --insecure if \
                 everyone who can reach it may read and change every file"
            )));
        }
        Ok(addresses)
    }
}

pub fn run(arguments: Arguments) -> Result<()> {
    let addresses = arguments.addresses()?;
    let Arguments { nvram, segment_size, read_cache, accept_loss, lease, .. } = arguments;
    let capacity = arguments.capacity.unwrap_or(u64::MAX);
    let store = StoreConfig { nvram, segment_size, capacity, read_cache, accept_loss, ..StoreConfig::default() };
    // The capacity is judged by the segment size that the store turns out to have.
    StoreConfig { capacity: u64::MAX, ..store }.check()?;
    if !LEASES.contains(&lease) {
        return Err(Error::invalid("--lease must be from 1s to 1h"));
    }
    runtime()?.block_on(async {
        let interrupted = interruption()?;
        let unbound = |cause| Error::io(format_args!("listen on {}", quoted(&arguments.listen)), cause);
        let listener = TcpListener::bind(&addresses[..]).await.map_err(unbound)?;
        let devices = Devices::in_directory(&arguments.data, arguments.nvram_file.as_deref(), arguments.index_cache)?;
        let server = Server::start(
            devices,
            ServerConfig { lease, ..ServerConfig::new(store, Arc::new(WallClock), fresh_random()) },
        )?;
        if arguments.capacity.is_none() {
            let space = rustix::fs::statvfs(&arguments.data)
                .map_err(|cause| Error::io("ask for the free space", cause.into()))?;
            server.limit_growth(space.f_bavail.saturating_mul(space.f_frsize) / 10 * 9);
        }
        tracing::info!("listening on {}", listener.local_addr().map_err(unbound)?);
        tokio::spawn(server.clone().keep_store());
        tokio::spawn(server.clone().keep_leases());
        let served = tokio::select! {
            served = grpc::serve(server.clone(), listener) => served,
            () = interrupted => Ok(()),
        };
        server.stop().and(served).inspect(|()| tracing::info!("stopped cleanly"))
    })
}
