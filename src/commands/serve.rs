//! `spritefs serve` runs a server. This module turns the flags into a configuration, opens the store, and serves
//! clients until the process is told to stop.

use std::mem::ManuallyDrop;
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
use spritefs_server::store::bucket::{BucketConfig, Durability, S3};
use spritefs_server::store::{Devices, Site, StoreConfig, claim};
use spritefs_server::{Server, ServerConfig, grpc};
use tokio::runtime::Runtime;

use super::network::Listening;
use super::{interruption, one_of, runtime};

const LEASES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);
const BUCKET: &str = "Bucket";
/// 1 EiB, which `df` can still show.
const UNLIMITED: u64 = 1 << 60;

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
    /// The most that segments and checkpoints may take [default: what they take now, and 90% of the free space; no limit in a bucket]
    #[arg(long, env = "SPRITEFS_CAPACITY", value_parser = parse_size, value_name = "SIZE")]
    capacity: Option<u64>,
    /// How long a silent client keeps what it holds, and so how long it can hold up others
    #[arg(long, env = "SPRITEFS_LEASE", default_value = "15s", value_parser = parse_duration, value_name = "TIME")]
    lease: Duration,
    /// Of a new store; an existing one keeps its own [default: 512KiB; 8MiB in a bucket]
    #[arg(long, env = "SPRITEFS_SEGMENT_SIZE", value_parser = parse_size, value_name = "SIZE")]
    segment_size: Option<u64>,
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
    /// Keep the store in a bucket. With an empty --data, take over from its last server. Credentials and endpoint come
    /// from the AWS_ variables
    #[arg(long, env = "SPRITEFS_SEGMENTS", value_name = "s3://BUCKET/PREFIX", help_heading = BUCKET)]
    segments: Option<String>,
    /// From where changes are acknowledged. nvram can lose the last seconds with the server's disk [default: nvram]
    #[arg(long, env = "SPRITEFS_DURABLE", value_parser = one_of(&Durability::ALL, Durability::name), value_name = "LEVEL", help_heading = BUCKET)]
    durable: Option<Durability>,
    /// The most that segments take in --data; at least 8 of them [default: 1GiB]
    #[arg(long, env = "SPRITEFS_SEGMENT_CACHE", value_parser = parse_size, value_name = "SIZE", help_heading = BUCKET)]
    segment_cache: Option<u64>,
}

impl Arguments {
    fn bucket(&self) -> Result<Option<(S3, BucketConfig)>> {
        if self.data.to_string_lossy().contains("://") {
            return Err(Error::invalid("--data is a local directory; name a bucket with --segments"));
        } else if self.segments.is_none() && (self.durable == Some(Durability::Bucket) || self.segment_cache.is_some())
        {
            return Err(Error::invalid("--durable bucket and --segment-cache need --segments s3://BUCKET/PREFIX"));
        }
        let (durable, local) =
            (self.durable.unwrap_or(Durability::Nvram), self.segment_cache.unwrap_or(BucketConfig::LOCAL_BYTES));
        self.segments
            .as_deref()
            .map(|url| Ok((S3::open(url)?, BucketConfig::new(durable, local, self.lease))))
            .transpose()
    }

    async fn start(&self, bucket: Option<(S3, BucketConfig)>, config: ServerConfig) -> Result<Server> {
        let (data, nvram_file) = (&self.data, self.nvram_file.as_deref());
        if let Some((bucket, settings)) = bucket {
            let site = Site::in_directory(data, nvram_file, self.index_cache)?;
            return Server::start(claim(site, Arc::new(bucket), settings, config.store, fresh_random()).await?, config);
        }
        let server = Server::start(Devices::in_directory(data, nvram_file, self.index_cache)?, config)?;
        if self.capacity.is_none() {
            let space = rustix::fs::statvfs(data).map_err(|cause| Error::io("ask for the free space", cause.into()))?;
            server.limit_growth(space.f_bavail.saturating_mul(space.f_frsize) / 10 * 9);
        }
        Ok(server)
    }
}

fn parse_prefix(text: &str) -> Result<(String, String)> {
    let (path, address) = text.rsplit_once('=').ok_or_else(|| Error::invalid("write it like /users=server2:7420"))?;
    check_address(address).map(|()| (path.into(), address.into()))
}

pub fn run(arguments: Arguments) -> Result<()> {
    spritefs_common::allocator::keep_buffers();
    let limits = Limits { streams: arguments.max_streams, rate: arguments.max_rate };
    let door = Door { limits, ..arguments.listening.door(&arguments.listen)? };
    let Arguments { nvram, read_cache, accept_loss, lease, .. } = arguments;
    let bucket = arguments.bucket()?;
    let usual_segment = if bucket.is_some() { BucketConfig::SEGMENT_SIZE } else { StoreConfig::default().segment_size };
    let (segment_size, capacity) =
        (arguments.segment_size.unwrap_or(usual_segment), arguments.capacity.unwrap_or(UNLIMITED));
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
    run_until_exit(runtime()?, async {
        let mut interrupted = std::pin::pin!(interruption()?);
        let mut sockets = arguments.listening.bind(&arguments.listen).await?;
        let server = tokio::select! {
            started = arguments.start(bucket, config) => started?,
            () = &mut interrupted => return Err(Error::unavailable("interrupted before it had started")),
        };
        tokio::spawn(server.clone().keep_bucket());
        // A takeover outlasts its first tenure, and a client that came before the next would be turned away.
        _ = server.await_tenure().await;
        let (watched, connections) = (server.clone(), door.connections.clone());
        sockets.announce("spritefs_server", move |scrape| watched.scrape(&connections, scrape));
        tokio::spawn(server.clone().keep_store());
        tokio::spawn(server.clone().keep_leases());
        let served = tokio::select! {
            served = grpc::serve(server.clone(), sockets.listener, door) => served,
            () = interrupted => Ok(()),
        };
        server.stop_and_ship().await.and(served).inspect(|()| tracing::info!("stopped cleanly"))
    })
}

/// Runs the process's last work, and never shuts the runtime down. A shutdown stops the timers under a task that is
/// waiting for a device, which then panics at its next sleep.
fn run_until_exit<T>(runtime: Runtime, work: impl Future<Output = T>) -> T {
    ManuallyDrop::new(runtime).block_on(work)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_task_that_waits_for_a_device_past_the_stop_can_still_sleep() {
        let ((finish, device), (events, heard)) = (mpsc::channel::<()>(), mpsc::channel());
        let (started, waiting) = tokio::sync::oneshot::channel();
        let watchdog = Duration::from_secs(60);
        run_until_exit(runtime().unwrap(), async {
            tokio::spawn(async move {
                _ = tokio::task::block_in_place(|| (started.send(()), device.recv_timeout(watchdog)));
                tokio::time::sleep(Duration::from_millis(1)).await;
                events.send("slept")
            });
            waiting.await.unwrap();
        });
        drop(finish);
        assert_eq!(heard.recv_timeout(watchdog), Ok("slept"));
    }
}
