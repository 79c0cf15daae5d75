//! The server as its program sees it: starting, stopping and the background tasks. Calls go straight to `rpc`.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use spritefs_common::{Result, Time};
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport};

use crate::access::Grant;
use crate::config::ServerConfig;
use crate::net::Connections;
use crate::net::metrics::Scrape;
use crate::rpc::{self, Context};
use crate::store::{Devices, bucket};
use crate::waiting::blocking;

/// How often background work is looked for. Writers that outrun it do the work themselves.
const TICK: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Server(Arc<Context>);

/// For clients in the same process, which may do everything.
#[async_trait]
impl Transport for Server {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        rpc::attach(&self.0, &Grant::default(), request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        rpc::call(&self.0, &Grant::default(), request).await
    }
}

impl Server {
    pub fn start(devices: Devices, config: ServerConfig) -> Result<Server> {
        let context = Context::open(devices, config)?;
        rpc::start(&context).map(|()| Server(Arc::new(context)))
    }

    pub(crate) fn context(&self) -> &Context {
        &self.0
    }

    /// Refuses further changes, and leaves a store that starts without recovery.
    pub fn stop(&self) -> Result<()> {
        blocking(|| self.0.store.stop())
    }

    /// [`Server::stop`], and then all that is left goes to the bucket.
    pub async fn stop_and_ship(&self) -> Result<()> {
        let Some(bucket) = self.0.store.bucket() else { return self.stop() };
        bucket.retire();
        self.stop()?;
        bucket.await_last_commit(self.0.config.patience()).await
    }

    /// Puts all changes so far on disk, in segments of their own.
    pub fn settle(&self) -> Result<()> {
        blocking(|| self.0.store.settle())
    }

    /// Sets the capacity to what the store takes now, and `bytes` more.
    pub fn limit_growth(&self, bytes: u64) {
        self.0.store.space().limit_growth(bytes);
    }

    /// When the timer will force a partial segment, if anything waits for it.
    pub fn next_sync(&self) -> Option<Time> {
        self.0.syncer.next_sync()
    }

    /// Returns once this server is sure to be the only one on its bucket.
    pub async fn await_tenure(&self) -> Result<()> {
        self.0.syncer.await_tenure().await
    }

    pub fn scrape(&self, connections: &Connections, scrape: &mut Scrape) {
        rpc::scrape(&self.0, connections, scrape);
    }

    /// Does what is due in the store: the sync timer, a checkpoint, the cleaner.
    pub fn tick(&self) -> Result<()> {
        let Context { config, store, syncer, .. } = &*self.0;
        blocking(|| {
            loop {
                if syncer.next_sync().is_some_and(|due| due <= config.clock.now()) {
                    syncer.sync_all()?;
                }
                if !store.maintain()? {
                    return Ok(());
                }
            }
        })
    }

    /// Calls [`Server::tick`] for ever. Run it in a task of its own, since it blocks.
    pub async fn keep_store(self) {
        repeat(|| self.tick()).await
    }

    /// Ends the leases of silent clients, for ever.
    pub async fn keep_leases(self) {
        repeat(|| blocking(|| rpc::lapse_the_silent(&self.0))).await
    }

    /// Keeps the bucket up to date, until another server takes over.
    pub async fn keep_bucket(self) {
        let store = &self.0.store;
        if let Some(disk) = store.bucket() {
            bucket::keep_bucket(disk, store.log(), store.health()).await;
        }
    }
}

async fn repeat(work: impl Fn() -> Result<()>) {
    let mut last_error = None;
    loop {
        tokio::time::sleep(TICK).await;
        let error = work().err();
        if let Some(error) = error.as_ref().filter(|_| error != last_error) {
            tracing::warn!("background work failed: {error}");
        }
        last_error = error;
    }
}
