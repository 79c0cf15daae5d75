//! What a bucket's outage does to writers, and what the default level of durability may lose.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use spritefs_client::{Client, ClientConfig, Consistency, OpenMode, Policy};
use spritefs_common::units::KIB;
use spritefs_common::{ErrorKind, Result};
use spritefs_server::store::StoreConfig;
use spritefs_server::store::bucket::{BucketConfig, Durability};
use tokio::time::{Instant, sleep};

use crate::checker::Life;
use crate::devices::Machine;
use crate::network::Wire;
use crate::service::Service;
use crate::world::{LEASE, World};

const LOCAL_BYTES: u64 = 512 * KIB;
const PIECE: usize = 8 << 10;

struct Setting {
    world: Arc<World>,
    service: Service,
}

fn play(durability: Durability, story: impl AsyncFnOnce(&Setting)) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World::new(fastrand::Rng::with_seed(1), 1, true);
        let store = StoreConfig { segment_size: 16 * KIB, nvram: 16 * KIB, ..StoreConfig::default() };
        let bucket = BucketConfig { chunk: 4 * KIB, ..BucketConfig::new(durability, LOCAL_BYTES, LEASE) };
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
    async fn client(&self, policy: Policy, consistency: Consistency) -> Client {
        self.service.running().await;
        let (world, process) = (self.world.clone(), self.world.draw(|random| random.u64(1..)));
        let life = world.state().ledger.lives.len();
        world.state().ledger.lives.push(Life::default());
        let config = ClientConfig { clock: world.clone(), consistency, process, ..ClientConfig::new("client", policy) };
        Client::attach(Arc::new(Wire::new(world, 0, Machine::new(0).start(), life)), config).await.unwrap()
    }

    fn outage_for(&self, time: Duration) {
        self.service.bucket.as_ref().unwrap().0.weather().outage_end = Instant::now() + time;
    }

    async fn lose_server(&self) {
        self.service.move_on(false);
        self.outage_for(Duration::ZERO);
        self.service.running().await;
    }
}

async fn put(client: &Client, path: &str, data: &[u8]) -> Result<()> {
    let handle = client.open(path, OpenMode::Create).await?;
    let written = client.write(&handle, 0, data).await.and(client.fsync(&handle).await);
    written.and(client.close(handle).await)
}

async fn get(client: &Client, path: &str) -> Result<Vec<u8>> {
    let handle = client.open(path, OpenMode::Read).await?;
    let data = client.read(&handle, 0, u64::MAX).await;
    client.close(handle).await.and(data)
}

/// Returns how many pieces were acknowledged before a write gave up.
async fn write_until_refused(client: &Client, path: &str) -> usize {
    let handle = client.open(path, OpenMode::Write).await.unwrap();
    for piece in 0..1000 {
        if let Err(error) = client.write(&handle, (piece * PIECE) as u64, &[piece as u8; PIECE]).await {
            assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
            return piece;
        }
    }
    panic!("nothing holds the writer back");
}

#[test]
fn in_an_outage_writers_wait_and_then_fail_and_what_the_server_holds_is_bounded() {
    for durability in Durability::ALL {
        play(durability, async |setting| {
            let mut writers = Vec::new();
            for path in ["a", "b", "c", "d"] {
                let client = setting.client(Policy::NoCache, Consistency::Sprite).await;
                put(&client, path, b"").await.unwrap();
                writers.push((client, path));
            }
            setting.outage_for(1000 * LEASE);
            let counts = join_all(writers.iter().map(|(client, path)| write_until_refused(client, path))).await;
            assert_eq!(counts.iter().sum::<usize>() > 0, durability == Durability::Nvram, "{counts:?}");
            // The server keeps nothing for the bucket in memory, so this is all that piles up.
            let staged = setting.service.machine().hardware().most_disk_bytes;
            assert!(staged <= LOCAL_BYTES / 2, "{staged}");

            setting.outage_for(Duration::ZERO);
            sleep(LEASE).await;
            setting.lose_server().await;
            let reader = setting.client(Policy::NoCache, Consistency::Sprite).await;
            for ((_, path), count) in writers.iter().zip(counts) {
                let acknowledged = Vec::from_iter((0..count).flat_map(|piece| [piece as u8; PIECE]));
                assert!(get(&reader, path).await.unwrap().starts_with(&acknowledged), "{path}");
            }
        });
    }
}

#[test]
fn by_default_a_lost_server_takes_only_unshared_changes_with_it_and_their_author_is_told() {
    for consistency in [Consistency::Sprite, Consistency::Lease] {
        play(Durability::Nvram, async |setting| {
            let author = setting.client(Policy::Delayed, consistency).await;
            let reader = setting.client(Policy::Delayed, consistency).await;
            for path in ["shared", "private"] {
                put(&author, path, b"old").await.unwrap();
            }
            sleep(LEASE).await;
            put(&author, "shared", b"new").await.unwrap();
            assert_eq!(get(&reader, "shared").await.unwrap(), b"new");
            let private = author.open("private", OpenMode::Write).await.unwrap();
            setting.outage_for(1000 * LEASE);
            author.write(&private, 0, b"new").await.and(author.fsync(&private).await).unwrap();
            setting.lose_server().await;
            sleep(2 * LEASE).await;

            let told = author.fsync(&private).await.unwrap_err().to_string();
            assert!(told.contains("had not reached the bucket"), "{told}");
            for client in [&author, &reader] {
                assert_eq!(get(client, "shared").await.unwrap(), b"new");
                assert_eq!(get(client, "private").await.unwrap(), b"old");
            }
            put(&reader, "other", b"the reader has lost nothing").await.unwrap();
        });
    }
}

#[test]
fn by_default_a_change_is_in_the_bucket_within_a_second() {
    play(Durability::Nvram, async |setting| {
        let client = setting.client(Policy::Delayed, Consistency::Lease).await;
        put(&client, "file", b"kept").await.unwrap();
        sleep(Duration::from_secs(1)).await;
        setting.lose_server().await;
        put(&client, "other", b"no loss is reported").await.unwrap();
        assert_eq!(get(&setting.client(Policy::NoCache, Consistency::Sprite).await, "file").await.unwrap(), b"kept");
    });
}

#[test]
fn a_stop_that_cannot_reach_the_bucket_says_so_and_the_next_start_ships_the_rest() {
    play(Durability::Nvram, async |setting| {
        let client = setting.client(Policy::NoCache, Consistency::Sprite).await;
        setting.outage_for(1000 * LEASE);
        put(&client, "file", b"kept").await.unwrap();
        let refusal = setting.service.running().await.stop_and_ship().await.unwrap_err().to_string();
        assert!(refusal.contains("lacks the newest changes; keep --data"), "{refusal}");
        setting.outage_for(Duration::ZERO);
        setting.service.machine().kill();
        sleep(4 * LEASE).await;
        setting.lose_server().await;
        assert_eq!(get(&client, "file").await.unwrap(), b"kept");
    });
}
