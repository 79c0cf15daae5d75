//! `spritefs serve`.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use spritefs_client::transport::check_address;
use spritefs_common::units::{parse_duration, parse_size};
use spritefs_common::{Error, Result, WallClock, fresh_random};
use spritefs_server::access::fresh_secret;
use spritefs_server::net::{Door, Limits};
use spritefs_server::prefixes::PrefixTable;
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig, grpc};

use super::network::Listening;
use super::{interruption, runtime};

const LEASES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);

#[derive(Args)]
pub struct Arguments {
    /// The store's directory; made if it is missing
    #[arg(long, env = "SPRITEFS_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Port 0 takes any free port, and the log names it
    #[arg(long, env = "SPRITEFS_LISTEN", default_value = "127.0.0.1:7420", value_name = "ADDR")]
    listen: String,
    /// The write buffer; 0 turns it off
    #[arg(long, env = "SPRITEFS_NVRAM", default_value = "512KiB", value_parser = parse_size, value_name = "SIZE")]
    nvram: u64,
    /// Where the buffer lives; put it on the fastest durable device [default: DIR/nvram]
    #[arg(long, env = "SPRITEFS_NVRAM_FILE", value_name = "FILE")]
    nvram_file: Option<PathBuf>,
    /// The most that segments and checkpoints may take [default: what they take now, and 90% of the free space]
    #[arg(long, env = "SPRITEFS_CAPACITY", value_parser = parse_size, value_name = "SIZE")]
    capacity: Option<u64>,
    /// How long a silent client keeps what it holds, and so how long it can hold up others
    #[arg(long, env = "SPRITEFS_LEASE", default_value = "15s", value_parser = parse_duration, value_name = "TIME")]
    lease: Duration,
    /// Of a new store; an existing one keeps its own
    #[arg(long, env = "SPRITEFS_SEGMENT_SIZE", default_value = "512KiB", value_parser = parse_size, value_name = "SIZE")]
    segment_size: u64,
    /// Memory for recently read file data
    #[arg(long, env = "SPRITEFS_READ_CACHE", default_value = "64MiB", value_parser = parse_size, value_name = "SIZE")]
    read_cache: u64,
    /// Memory for the index
    #[arg(long, env = "SPRITEFS_INDEX_CACHE", default_value = "64MiB", value_parser = parse_size, value_name = "SIZE")]
    index_cache: u64,
    /// Start even though the newest acknowledged changes are damaged or missing, and go on without them
    #[arg(long)]
    accept_loss: bool,
    /// The tree's servers, this one included; the same on all of them [default: this one has the whole tree]
    #[arg(long, env = "SPRITEFS_PREFIX", value_delimiter = ',', value_parser = parse_prefix, value_name = "PATH=HOST:PORT")]
    prefix: Vec<(String, String)>,
    /// Which of those prefixes is this server's
    #[arg(long, env = "SPRITEFS_DOMAIN", default_value = "/", value_name = "PATH")]
    domain: String,
    /// Calls in progress on one connection
    #[arg(long, env = "SPRITEFS_MAX_STREAMS", default_value_t = Limits::default().streams, value_parser = clap::value_parser!(u32).range(16..=65_536), value_name = "COUNT")]
    max_streams: u32,
    /// Calls a second on one connection; one that comes early waits
    #[arg(long, env = "SPRITEFS_MAX_RATE", default_value_t = Limits::default().rate, value_parser = clap::value_parser!(u32).range(10..), value_name = "COUNT")]
    max_rate: u32,
    /// For each client
    #[arg(long, env = "SPRITEFS_MAX_OPEN_FILES", default_value_t = 1 << 20, value_parser = clap::value_parser!(u32).range(1..=1 << 20), value_name = "COUNT")]
    max_open_files: u32,
    /// For each client; all together have at most four times as many
    #[arg(long, env = "SPRITEFS_MAX_LEASES", default_value_t = 1 << 20, value_parser = clap::value_parser!(u32).range(1024..=1 << 20), value_name = "COUNT")]
    max_leases: u32,
    #[command(flatten)]
    listening: Listening,
}

fn parse_prefix(text: &str) -> Result<(String, String)> {
    let (path, address) = text.rsplit_once('=').ok_or_else(|| Error::invalid("write it like /users=server2:7420"))?;
    check_address(address).map(|()| (path.into(), address.into()))
}

pub fn run(arguments: Arguments) -> Result<()> {
    let limits = Limits { streams: arguments.max_streams, rate: arguments.max_rate };
    let door = Door { limits, ..arguments.listening.door(&arguments.listen)? };
    let Arguments { nvram, segment_size, read_cache, accept_loss, lease, .. } = arguments;
    let capacity = arguments.capacity.unwrap_or(u64::MAX);
    let store = StoreConfig { nvram, segment_size, capacity, read_cache, accept_loss, ..StoreConfig::default() };
    // The capacity is judged by the segment size that the store turns out to have.
    StoreConfig { capacity: u64::MAX, ..store }.check()?;
    if !LEASES.contains(&lease) {
        return Err(Error::invalid("--lease must be from 1s to 1h"));
    }
    let prefixes = PrefixTable::new(&arguments.prefix, &arguments.domain)?;
    prefixes.check_address(&arguments.listen)?;
    let config = ServerConfig {
        lease,
        secret: fresh_secret()?,
        prefixes,
        max_open_files: arguments.max_open_files as usize,
        max_leases: arguments.max_leases as usize,
        ..ServerConfig::new(store, Arc::new(WallClock), fresh_random())
    };
    runtime()?.block_on(async {
        let interrupted = interruption()?;
        let mut sockets = arguments.listening.bind(&arguments.listen).await?;
        let devices = Devices::in_directory(&arguments.data, arguments.nvram_file.as_deref(), arguments.index_cache)?;
        let server = Server::start(devices, config)?;
        if arguments.capacity.is_none() {
            let space = rustix::fs::statvfs(&arguments.data)
                .map_err(|cause| Error::io("ask for the free space", cause.into()))?;
            server.limit_growth(space.f_bavail.saturating_mul(space.f_frsize) / 10 * 9);
        }
        let (watched, connections) = (server.clone(), door.connections.clone());
        sockets.announce("spritefs_server", move |scrape| watched.scrape(&connections, scrape));
        tokio::spawn(server.clone().keep_store());
        tokio::spawn(server.clone().keep_leases());
        let served = tokio::select! {
            served = grpc::serve(server.clone(), sockets.listener, door) => served,
            () = interrupted => Ok(()),
        };
        server.stop().and(served).inspect(|()| tracing::info!("stopped cleanly"))
    })
}
