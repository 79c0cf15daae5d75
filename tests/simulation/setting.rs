//! A server with a bucket and no random faults, for tests that follow a script.

use std::sync::Arc;
use std::time::Duration;

use spritefs_client::{Client, ClientConfig, Consistency, OpenMode, Policy};
use spritefs_common::Result;
use spritefs_common::units::KIB;
use spritefs_server::store::StoreConfig;
use spritefs_server::store::bucket::{BucketConfig, Durability};
use tokio::time::Instant;

use crate::checker::Life;
use crate::cloud::Cloud;
use crate::devices::Machine;
use crate::network::Wire;
use crate::service::Service;
use crate::world::{LEASE, World};

pub const LOCAL_BYTES: u64 = 512 * KIB;

pub struct Setting {
    world: Arc<World>,
    pub service: Service,
}

pub fn play(durability: Durability, story: impl AsyncFnOnce(&Setting)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World::new(fastrand::Rng::with_seed(1), 1, true);
        let store = StoreConfig { segment_size: 16 * KIB, nvram: 16 * KIB, ..StoreConfig::default() };
        let bucket =
            BucketConfig { chunk: 4 * KIB, most_inline: 1024, ..BucketConfig::new(durability, LOCAL_BYTES, LEASE) };
        let setting = Setting { service: Service::new(world.clone(), Machine::new(1), store, Some(bucket)), world };
        tokio::select! {
            biased;
            () = setting.service.keep() => {}
            () = story(&setting) => {}
        }
        assert_eq!(setting.world.state().run.violations, [""; 0]);
    })
}

impl Setting {
    pub async fn client(&self, policy: Policy, consistency: Consistency) -> Client {
        self.service.running().await;
        let (world, process) = (self.world.clone(), self.world.draw(|random| random.u64(1..)));
        let life = world.state().ledger.lives.len();
        world.state().ledger.lives.push(Life::default());
        let config = ClientConfig { clock: world.clone(), consistency, process, ..ClientConfig::new("client", policy) };
        Client::attach(Arc::new(Wire::new(world, 0, Machine::new(0).start(), life)), config).await.unwrap()
    }

    pub fn cloud(&self) -> &Arc<Cloud> {
        &self.service.bucket.as_ref().unwrap().0
    }

    pub fn outage_for(&self, time: Duration) {
        self.cloud().weather().outage_end = Instant::now() + time;
    }

    pub async fn lose_server(&self) {
        self.service.move_on(false);
        self.outage_for(Duration::ZERO);
        self.service.running().await;
    }
}

pub async fn put(client: &Client, path: &str, data: &[u8]) -> Result<()> {
    let handle = client.open(path, OpenMode::Create).await?;
    let written = client.write(&handle, 0, data).await.and(client.fsync(&handle).await);
    written.and(client.close(handle).await)
}

pub async fn get(client: &Client, path: &str) -> Result<Vec<u8>> {
    let handle = client.open(path, OpenMode::Read).await?;
    let data = client.read(&handle, 0, u64::MAX).await;
    client.close(handle).await.and(data)
}
