//! Long write-backs on fast and slow links, in paused time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use spritefs_client::{Client, ClientConfig, Pipeline, Policy};
use spritefs_common::Result;
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport};
use spritefs_server::Server;
use tokio::sync::Mutex;
use tokio::time::sleep;

use crate::support::{Cluster, get, noise, put};

const ROUND_TRIP: Duration = Duration::from_millis(60);

/// Carries one request at a time, in order.
struct Uplink {
    server: Server,
    time_per_write: Duration,
    wire: Mutex<()>,
    writes: AtomicUsize,
    most_writes: AtomicUsize,
}

#[async_trait]
impl Transport for Uplink {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.server.attach(request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        let writes = usize::from(matches!(request, Request::Write(_)));
        self.most_writes.fetch_max(self.writes.fetch_add(writes, Ordering::SeqCst) + writes, Ordering::SeqCst);
        let turn = self.wire.lock().await;
        sleep(self.time_per_write * writes as u32).await;
        drop(turn);
        sleep(ROUND_TRIP).await;
        let reply = self.server.call(request).await;
        self.writes.fetch_sub(writes, Ordering::SeqCst);
        reply
    }
}

#[tokio::test(start_paused = true)]
async fn a_pipeline_is_only_as_wide_as_the_link_carries_promptly() {
    for (time_per_write, width) in [(Duration::from_millis(5), 8), (Duration::from_secs(2), 1)] {
        let (cluster, data) = (Cluster::start(), noise(1, 24 << 20));
        let (wire, writes, most_writes) = Default::default();
        let uplink = Arc::new(Uplink { server: cluster.server.clone(), time_per_write, wire, writes, most_writes });
        let config =
            ClientConfig { cache: 32 << 20, pipeline: Some(Pipeline::WIDE), ..cluster.config("a", Policy::Delayed) };
        let a = Client::attach(uplink.clone(), config).await.unwrap();
        put(&a, "f", &data).await;
        a.drain().await.unwrap();
        assert_eq!((uplink.most_writes.load(Ordering::SeqCst), a.traffic().to_server()), (width, 24 << 20));
        assert!(get(&cluster.client("b").await, "f").await.unwrap() == data);
    }
}
