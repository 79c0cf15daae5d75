//! The write buffer's savings, the cleaner, and a full store.

use std::sync::Arc;

use spritefs_client::{Client, ClientConfig, OpenMode, Policy};
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{ErrorKind, ManualClock};
use spritefs_lab::replay::Settings;
use spritefs_server::store::disk::{Disk, MemoryDisk};
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig};

use crate::support::{get, noise, replay_rows};

const CAPACITY: u64 = 4 * MIB;

struct SmallStore {
    server: Server,
    disk: Arc<MemoryDisk>,
}

impl SmallStore {
    fn start() -> SmallStore {
        let (disk, store) = (
            Arc::new(MemoryDisk::default()),
            StoreConfig { segment_size: 32 * KIB, capacity: CAPACITY, ..Default::default() },
        );
        let config = ServerConfig::new(store, Arc::new(ManualClock::default()), 1);
        SmallStore {
            server: Server::start(Devices { disk: disk.clone(), ..Devices::in_memory() }, config).unwrap(),
            disk,
        }
    }

    async fn client(&self, policy: Policy) -> Client {
        Client::attach(Arc::new(self.server.clone()), ClientConfig::new("writer", policy)).await.unwrap()
    }

    fn footprint(&self) -> u64 {
        self.disk
            .list()
            .unwrap()
            .into_iter()
            .map(|object| self.disk.read(object, 0, usize::MAX).unwrap().unwrap().len() as u64)
            .sum()
    }
}

/// Returns how much was accepted.
async fn fill(client: &Client, path: &str) -> u64 {
    let (handle, mut size) = (client.open(path, OpenMode::Create).await.unwrap(), 0);
    let refusal = loop {
        match client.write(&handle, size, &[1; 4096]).await {
            Ok(()) => size += 4096,
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::NoSpace, "{refusal}");
    client.fsync(&handle).await.and(client.close(handle).await).unwrap();
    size
}

#[test]
fn the_buffer_removes_most_segment_writes_of_small_transactions() {
    let transaction = |step: u64| format!("{step},a,1,write,/db,{},6600, {step},a,1,fsync,/db,,, ", step % 50 * 8192);
    let rows: String = (0..1000).map(transaction).collect();
    let writes = |server_nvram| {
        let disk = replay_rows(&rows, Settings { server_nvram, ..Settings::of(Policy::Delayed) }).counts.disk;
        (disk.full_segments, disk.partial_segments)
    };
    let (without, with) = (writes(0), writes(512 * KIB));
    assert!(without.1 >= 1000 && with == (13, 0), "{without:?} {with:?}");
}

#[tokio::test]
async fn overwriting_ten_times_at_three_quarters_full_stays_within_the_capacity() {
    let (store, mut random) = (SmallStore::start(), fastrand::Rng::with_seed(1));
    let (client, mut expected) = (store.client(Policy::NoCache).await, noise(0, (CAPACITY * 3 / 4) as usize));
    let handle = client.open("f", OpenMode::Create).await.unwrap();
    client.write(&handle, 0, &expected[..]).await.unwrap();
    let pieces = expected.len() / 8192;
    for step in 0..10 * pieces {
        let (offset, data) = (random.usize(..pieces) * 8192, noise(step as u64, 8192));
        client.write(&handle, offset as u64, &data).await.unwrap();
        expected[offset..][..8192].copy_from_slice(&data);
        assert!(step % 16 != 0 || store.footprint() <= CAPACITY);
    }
    assert!(get(&client, "f").await.unwrap() == expected);
}

#[tokio::test]
async fn a_full_store_refuses_writes_and_gives_its_space_back() {
    for policy in [Policy::WriteThrough, Policy::Delayed, Policy::Unified] {
        let store = SmallStore::start();
        let client = store.client(policy).await;
        for _ in 0..3 {
            let accepted = fill(&client, "f").await;
            client.drain().await.unwrap();
            assert!(accepted > CAPACITY * 3 / 4 && store.footprint() <= CAPACITY, "{policy:?}: {accepted}");
            assert_eq!(get(&client, "f").await.unwrap().len() as u64, accepted);
            client.remove_file("f").await.unwrap();
        }
    }
}

#[tokio::test]
async fn large_caches_leave_space_for_the_delayed_writes_of_later_clients() {
    let store = StoreConfig { capacity: 64 << 30, ..Default::default() };
    let server = Server::start(Devices::in_memory(), ServerConfig::new(store, Arc::new(ManualClock::default()), 1));
    let (server, mut clients) = (Arc::new(server.unwrap()), Vec::new());
    for number in 0..50 {
        let config = ClientConfig { cache: 16 << 30, ..ClientConfig::new("writer", Policy::Delayed) };
        let client = Client::attach(server.clone(), config).await.unwrap();
        let handle = client.open(number.to_string(), OpenMode::Create).await.unwrap();
        client.write(&handle, 0, &[1; MIB as usize]).await.unwrap();
        assert_eq!(client.traffic().to_server(), 0, "client {number}");
        for _ in 0..40 {
            client.write(&handle, 0, b"more").await.and(client.fsync(&handle).await).unwrap();
        }
        clients.push(client);
    }
}

#[tokio::test]
async fn a_delayed_write_that_was_accepted_finds_its_space() {
    let store = SmallStore::start();
    let (patient, greedy) = (store.client(Policy::Delayed).await, store.client(Policy::WriteThrough).await);
    let handle = patient.open("mine", OpenMode::Create).await.unwrap();
    patient.write(&handle, 0, &noise(1, 150_000)).await.unwrap();
    fill(&greedy, "hoard").await;
    assert_eq!(patient.traffic().to_server(), 0);
    patient.fsync(&handle).await.unwrap();
    assert!(get(&greedy, "mine").await.unwrap() == noise(1, 150_000));
}
