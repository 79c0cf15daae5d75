//! A server that can be restarted, and clients under leases whose links can be stopped or slowed. Time is tokio's, so
//! a test that starts paused waits for nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use spritefs_client::{Client, ClientConfig, Consistency, Policy};
use spritefs_common::{Clock, Result, Time};
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, StatusReply, StatusRequest, Transport};
use spritefs_server::store::disk::MemoryDisk;
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

struct Since(Instant);

impl Clock for Since {
    fn now(&self) -> Time {
        Time(0).after(self.0.elapsed())
    }
}

pub struct Stage {
    config: ServerConfig,
    disk: Arc<MemoryDisk>,
    server: Arc<Mutex<Server>>,
    upkeep: JoinSet<()>,
    bytes_carried: Arc<AtomicU64>,
}

fn serve(disk: &Arc<MemoryDisk>, config: &ServerConfig) -> (Server, JoinSet<()>) {
    let server = Server::start(Devices { disk: disk.clone(), ..Devices::in_memory() }, config.clone()).unwrap();
    let mut upkeep = JoinSet::new();
    upkeep.spawn(server.clone().keep_store());
    upkeep.spawn(server.clone().keep_leases());
    (server, upkeep)
}

impl Stage {
    pub fn start() -> Stage {
        Stage::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut ServerConfig)) -> Stage {
        let (disk, mut config) =
            (Arc::default(), ServerConfig::new(StoreConfig::default(), Arc::new(Since(Instant::now())), 1));
        adjust(&mut config);
        let (server, upkeep) = serve(&disk, &config);
        Stage { config, disk, server: Arc::new(Mutex::new(server)), upkeep, bytes_carried: Arc::default() }
    }

    pub fn restart(&mut self) {
        let mut server = self.server.lock();
        server.stop().unwrap();
        (*server, self.upkeep) = serve(&self.disk, &self.config);
    }

    pub async fn status(&self) -> StatusReply {
        let server = self.server.lock().clone();
        let Ok(Reply::Status(status)) = server.call(StatusRequest::default().into()).await else { panic!("no status") };
        status
    }

    /// The sizes of all calls and replies so far.
    pub fn bytes_carried(&self) -> u64 {
        self.bytes_carried.load(Ordering::Relaxed)
    }

    pub fn config(&self, name: &str) -> ClientConfig {
        let (consistency, clock) = (Consistency::Lease, self.config.clock.clone());
        ClientConfig { consistency, clock, runs_cleaner: true, ..ClientConfig::new(name, Policy::Delayed) }
    }

    pub fn line(&self) -> Arc<Line> {
        let (is_stopped, bytes_per_second, reclaims) = Default::default();
        let (server, bytes_carried) = (self.server.clone(), self.bytes_carried.clone());
        Arc::new(Line { server, bytes_carried, is_stopped, bytes_per_second, reclaims })
    }

    pub async fn client(&self, name: &str) -> Client {
        self.client_with_line(name).await.0
    }

    pub async fn client_with_line(&self, name: &str) -> (Client, Arc<Line>) {
        let line = self.line();
        (Client::attach(line.clone(), self.config(name)).await.unwrap(), line)
    }

    pub async fn client_as(&self, config: ClientConfig) -> Client {
        Client::attach(self.line(), config).await.unwrap()
    }
}

pub struct Line {
    server: Arc<Mutex<Server>>,
    bytes_carried: Arc<AtomicU64>,
    /// To each side, the other is then frozen.
    pub is_stopped: watch::Sender<bool>,
    /// Of each call, towards the server. 0 is no limit.
    pub bytes_per_second: AtomicU64,
    pub reclaims: AtomicU64,
}

async fn pass(is_stopped: &watch::Sender<bool>) {
    is_stopped.subscribe().wait_for(|is_stopped| !is_stopped).await.unwrap();
}

#[async_trait]
impl Transport for Line {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        pass(&self.is_stopped).await;
        let (server, is_stopped) = (self.server.lock().clone(), self.is_stopped.clone());
        let deliver = move |callback| {
            let is_stopped = is_stopped.clone();
            async move {
                pass(&is_stopped).await;
                callback
            }
        };
        Ok(server.attach(request).await?.then(deliver).boxed())
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        pass(&self.is_stopped).await;
        let bytes = request.encoded_len() as u64;
        if let Some(micros) = (bytes * 1_000_000).checked_div(self.bytes_per_second.load(Ordering::Relaxed)) {
            sleep(Duration::from_micros(micros)).await;
        }
        self.reclaims.fetch_add(matches!(request, Request::Reclaim(_)).into(), Ordering::Relaxed);
        let server = self.server.lock().clone();
        let reply = server.call(request).await;
        self.bytes_carried.fetch_add(bytes + reply.as_ref().map_or(0, Reply::encoded_len) as u64, Ordering::Relaxed);
        reply
    }
}

/// Stats everything under `directory`. Returns the files, with their sizes.
pub async fn walk(client: &Client, directory: &str) -> Vec<(String, u64)> {
    let (mut directories, mut files) = (vec![directory.to_owned()], Vec::new());
    while let Some(directory) = directories.pop() {
        for entry in client.list(&directory).await.unwrap() {
            let path = format!("{directory}/{}", String::from_utf8_lossy(&entry.name));
            match client.stat(&path).await.unwrap() {
                found if found.kind() == spritefs_proto::Kind::Directory => directories.push(path),
                found => files.push((path, found.size)),
            }
        }
    }
    files
}

/// Makes `directory`, and that many files under it, `each` to a subdirectory.
pub async fn plant(client: &Client, directory: &str, files: usize, each: usize, contents: &[u8]) {
    client.make_directory(directory).await.unwrap();
    for number in 0..files {
        if number % each == 0 {
            client.make_directory(format!("{directory}/{}", number / each)).await.unwrap();
        }
        crate::support::put(client, &format!("{directory}/{}/{number}", number / each), contents).await;
    }
}

/// The round trips that `work` costs the client.
pub async fn round_trips(client: &Client, work: impl Future) -> u64 {
    let before = client.traffic().round_trips;
    work.await;
    client.traffic().round_trips - before
}
