//! This module provides the server for one run, and the transports by which clients reach it. It either starts a server
//! for the run, or claims a fresh directory on one that is already running.

use std::sync::Arc;
use std::time::Duration;

use spritefs_client::transport::{Credentials, Direct, Grpc, WireMeter};
use spritefs_client::{Client, ClientConfig, Policy};
use spritefs_common::units::{MIB, show_size};
use spritefs_common::{Clock, Error, FileId, ManualClock, Result, Time, fresh_random};
use spritefs_proto::{Kind, Transport};
use spritefs_server::net::Door;
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig};
use tempfile::TempDir;
use tokio::net::TcpListener;

use super::{Options, Route, Settings};
use crate::trace::paths;
use crate::trace::spool::scratch_failed;

/// A trace with more live data keeps its segments in a temporary directory.
const MAX_IN_MEMORY: u64 = 256 * MIB;
/// Garbage, and the segments since the last checkpoint, come to at most this many times the live data.
const FOOTPRINT_PER_LIVE_BYTE: u64 = 3;

/// The run's own server cannot lose its clients. With no heartbeats, `wire` is the same each time.
const OWN_LEASE: Duration = Duration::from_secs(7 * 86_400);
/// How long a replay waits for a server or an agent that has stopped answering.
pub const RESTART_PATIENCE: Duration = Duration::from_secs(120);

enum Way {
    Direct(Server),
    Address(String),
}

pub struct Cluster {
    clock: Arc<ManualClock>,
    /// The NFS model tells a change to a directory by its time, so no two events may have the same.
    has_distinct_times: bool,
    /// Meters the traffic of set-up and read-back, which is kept out of the run's counts.
    pub uncounted: Arc<WireMeter>,
    /// `None` if the run uses a server that is already running.
    pub server: Option<Server>,
    way: Way,
    /// The run's own directory on somebody else's server.
    directory: Option<String>,
    pub root: FileId,
    credentials: Credentials,
    _scratch: Option<TempDir>,
}

impl Cluster {
    pub async fn start(
        options: &Options,
        server: Option<&str>,
        settings: Settings,
        live_bytes: u64,
    ) -> Result<Cluster> {
        let clock = Arc::new(ManualClock::default());
        let (server, way, _scratch) = match server {
            Some(address) => (None, Way::Address(address.into()), None),
            None => {
                let scratch = (live_bytes > MAX_IN_MEMORY).then(|| scratch_directory(live_bytes)).transpose()?;
                let devices = scratch
                    .as_ref()
                    .map_or_else(|| Ok(Devices::in_memory()), |folder| Devices::scratch(folder.path()))?;
                // Checkpoints free dead segments, so a short interval keeps memory near the live data.
                let (read_cache, checkpoint_interval) = (4 * MIB, 8 * MIB);
                let store = StoreConfig {
                    nvram: settings.server_nvram,
                    read_cache,
                    checkpoint_interval,
                    ..StoreConfig::default()
                };
                let server = Server::start(
                    devices,
                    ServerConfig { lease: OWN_LEASE, ..ServerConfig::new(store, clock.clone(), 0) },
                )?;
                let way =
                    if options.route == Route::Grpc { listen(&server).await? } else { Way::Direct(server.clone()) };
                (Some(server), way, scratch)
            }
        };
        let credentials = if server.is_none() { options.credentials.clone() } else { Credentials::default() };
        Ok(Cluster {
            clock,
            has_distinct_times: settings.is_nfs(),
            uncounted: Arc::default(),
            server,
            way,
            directory: None,
            root: FileId(0),
            credentials,
            _scratch,
        })
    }

    /// Sets the clock of the run's own server.
    pub fn set_time(&self, now: Time) {
        let next = self.clock.now().after(Duration::from_nanos(1));
        self.clock.set(if self.has_distinct_times { now.max(next) } else { now });
    }

    pub fn address(&self) -> Option<&str> {
        if let Way::Address(address) = &self.way { Some(address) } else { None }
    }

    pub fn transport(&self, meter: Arc<WireMeter>) -> Result<Arc<dyn Transport>> {
        Ok(match &self.way {
            Way::Direct(server) => Arc::new(Direct { server: Arc::new(server.clone()), meter }),
            Way::Address(address) => Arc::new(Grpc::new(address, &self.credentials, meter)?),
        })
    }

    /// A client that caches nothing, and whose traffic is in no count.
    pub async fn observer(&self) -> Result<Client> {
        let config =
            ClientConfig { root: self.root, clock: self.clock.clone(), ..ClientConfig::new("replay", Policy::NoCache) };
        let attached = Client::attach(
            self.transport(self.uncounted.clone())?,
            ClientConfig { attach_patience: RESTART_PATIENCE, ..config },
        );
        attached
            .await
            .map_err(|error| error.at(format_args!("cannot attach to {}", self.address().unwrap_or("the server"))))
    }

    /// On somebody else's server, makes a directory that all later clients start from.
    pub async fn claim_directory(&mut self) -> Result<()> {
        if self.server.is_none() {
            // Replays from several machines may share the server, so no seed will do.
            let name = format!("replay-{:016x}", fresh_random());
            let client = self.observer().await?;
            let made = client.make_directory(&name).await;
            if made.is_ok() {
                self.directory = Some(name.clone());
                self.root = FileId(client.stat(name).await?.file);
            }
            client.detach().await.and(made)?;
        }
        Ok(())
    }

    pub async fn remove_directory(&mut self) -> Result<()> {
        let Some(name) = self.directory.take() else { return Ok(()) };
        let removal = async {
            let inside = self.observer().await?;
            empty_out(&inside).await?;
            inside.remove_directory(format!("../{name}")).await?;
            inside.detach().await
        };
        removal.await.map_err(|error| error.at(format_args!("cannot remove /{name} from the server")))
    }
}

async fn listen(server: &Server) -> Result<Way> {
    let failed = |cause| Error::io("listen on loopback", cause);
    let listener = TcpListener::bind("127.0.0.1:0").await.map_err(failed)?;
    let address = listener.local_addr().map_err(failed)?;
    tokio::spawn(spritefs_server::grpc::serve(server.clone(), listener, Door::default()));
    Ok(Way::Address(address.to_string()))
}

fn scratch_directory(live_bytes: u64) -> Result<TempDir> {
    let folder = tempfile::Builder::new().prefix("spritefs-replay-").tempdir().map_err(scratch_failed)?;
    let space = rustix::fs::statvfs(folder.path()).map_err(scratch_failed)?;
    let (free, needed) = (space.f_bavail.saturating_mul(space.f_frsize), live_bytes * FOOTPRINT_PER_LIVE_BYTE);
    if free < needed {
        let shortage =
            scratch_failed(format_args!("the trace may need {}, and {} is free", show_size(needed), show_size(free)));
        return Err(Error::invalid(shortage.to_string()));
    }
    Ok(folder)
}

async fn empty_out(client: &Client) -> Result<()> {
    let (mut directories, mut listed) = (vec![String::new()], 0);
    while let Some(directory) = directories.get(listed).cloned() {
        listed += 1;
        for entry in client.list(&directory).await? {
            let path = paths::join(&directory, &String::from_utf8_lossy(&entry.name));
            if entry.kind() == Kind::Directory { directories.push(path) } else { client.remove_file(path).await? }
        }
    }
    for directory in directories[1..].iter().rev() {
        client.remove_directory(directory).await?;
    }
    Ok(())
}
