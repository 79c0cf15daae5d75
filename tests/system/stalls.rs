//! A device that stands still holds up only the calls that need it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use parking_lot::{Condvar, Mutex};
use spritefs_client::{Client, ClientConfig, Consistency, Handle, Journal, OpenMode, Policy};
use spritefs_common::nvram::{MemoryNvram, Nvram};
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{Result, WallClock};
use spritefs_server::store::disk::{Disk, MemoryDisk, Object};
use spritefs_server::store::index::{BorrowedChange, Index, IndexStamp, MemoryIndex, Page};
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig};
use tokio::task::spawn_blocking;

use crate::support::{get, put};

/// Work that takes this long is stuck, however busy the machine is.
const WATCHDOG: Duration = Duration::from_secs(120);

/// Once it is armed, it stops the next thread that passes until it is opened.
#[derive(Default)]
struct Gate {
    state: Mutex<GateState>,
    changed: Condvar,
    passes: AtomicU64,
}

#[derive(Default, PartialEq)]
enum GateState {
    #[default]
    Open,
    Armed,
    Holding,
}

impl Gate {
    fn pass(&self) {
        self.passes.fetch_add(1, Ordering::SeqCst);
        let mut state = self.state.lock();
        if *state == GateState::Armed {
            *state = GateState::Holding;
            self.changed.notify_all();
            self.changed.wait_while(&mut state, |state| *state == GateState::Holding);
        }
    }

    fn set(&self, state: GateState) {
        *self.state.lock() = state;
        self.changed.notify_all();
    }

    /// Starts `stalled`, which must come to the gate. Then `other` must finish while it waits there.
    async fn stall<T: Send + 'static>(
        self: &Arc<Gate>,
        stalled: impl Future<Output = T> + Send + 'static,
        other: impl Future<Output = ()> + Send + 'static,
    ) -> T {
        self.set(GateState::Armed);
        let (gate, stalled) = (self.clone(), tokio::spawn(stalled));
        let arrival =
            move || gate.changed.wait_while_for(&mut gate.state.lock(), |at| *at == GateState::Armed, WATCHDOG);
        assert!(!spawn_blocking(arrival).await.unwrap().timed_out(), "nothing came to the device");
        // This has a task of its own, since a lock that is held across the device would block its thread.
        let outcome = tokio::time::timeout(WATCHDOG, tokio::spawn(other)).await;
        let was_stalled = !stalled.is_finished();
        self.set(GateState::Open);
        outcome.expect("the other work waited for the stalled device").unwrap();
        assert!(was_stalled);
        stalled.await.unwrap()
    }
}

struct Gated<Device>(Device, Arc<Gate>);

impl Index for Gated<MemoryIndex> {
    fn page(&self, key: &[u8]) -> Result<Page> {
        self.1.pass();
        self.0.page(key)
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = BorrowedChange<'_>>) -> Result<()> {
        self.0.apply(changes)
    }

    fn settle(&self, stamp: IndexStamp) -> Result<()> {
        self.0.settle(stamp)
    }

    fn stamp(&self) -> Option<IndexStamp> {
        self.0.stamp()
    }

    fn clear(&mut self) -> Result<()> {
        self.0.clear()
    }
}

impl Disk for Gated<MemoryDisk> {
    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        // Only the cleaner reads whole segments.
        if matches!(object, Object::Segment(_)) && length as u64 == StoreConfig::default().segment_size {
            self.1.pass();
        }
        self.0.read(object, offset, length)
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        self.0.write(object, offset, bytes)
    }

    fn sync(&self, object: Object) -> Result<()> {
        self.0.sync(object)
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.0.replace(object, bytes)
    }

    fn remove(&self, objects: &[Object]) -> Result<()> {
        self.0.remove(objects)
    }

    fn list(&self) -> Result<Vec<Object>> {
        self.0.list()
    }
}

fn serve(devices: Devices, store: StoreConfig) -> Server {
    Server::start(devices, ServerConfig::new(store, Arc::new(WallClock), 1)).unwrap()
}

/// It caches nothing, so each read and write reaches the server.
async fn uncached(server: &Server, name: &str) -> Client {
    Client::attach(Arc::new(server.clone()), ClientConfig::new(name, Policy::NoCache)).await.unwrap()
}

async fn write_and_read(client: Client, path: &str, byte: u8) {
    put(&client, path, &[byte; 5000]).await;
    assert_eq!(get(&client, path).await.unwrap(), [byte; 5000]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_stalled_read_of_the_index_holds_up_no_other_client() {
    let (disk, gate) = (Arc::<MemoryDisk>::default(), Arc::<Gate>::default());
    let first = serve(Devices { disk: disk.clone(), ..Devices::in_memory() }, StoreConfig::default());
    let planter = uncached(&first, "planter").await;
    for file in 0..2000 {
        put(&planter, &format!("{file:04}"), b"cold").await;
    }
    planter.detach().await.unwrap();
    first.stop().unwrap();

    let index = Box::new(Gated(MemoryIndex::default(), gate.clone()));
    let server = serve(Devices { disk, index, ..Devices::in_memory() }, StoreConfig::default());
    let (a, b) = (uncached(&server, "a").await, uncached(&server, "b").await);
    write_and_read(b.clone(), "warm", 1).await;
    let cold = gate.stall(async move { get(&a, "1000").await }, write_and_read(b, "warm", 2)).await;
    assert_eq!(cold.unwrap(), b"cold");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_stalled_copy_by_the_cleaner_holds_up_no_client() {
    let gate = Arc::<Gate>::default();
    let disk = Arc::new(Gated(MemoryDisk::default(), gate.clone()));
    let server =
        serve(Devices { disk, ..Devices::in_memory() }, StoreConfig { checkpoint_interval: MIB, ..Default::default() });
    let client = uncached(&server, "a").await;
    // Every segment keeps a little that is live.
    for file in 0..40 {
        put(&client, &format!("kept{file}"), &[file; 100]).await;
        put(&client, "overwritten", &vec![file; 300 * KIB as usize]).await;
    }
    let (cleaning, other) = (server.clone(), client.clone());
    let other = async move {
        // The oldest segment is the one that is being copied.
        assert_eq!(get(&other, "kept1").await.unwrap(), [1; 100]);
        put(&other, "kept0", &[99; 100]).await;
        write_and_read(other, "new", 2).await;
    };
    gate.stall(async move { cleaning.tick() }, other).await.unwrap();
    assert_eq!([get(&client, "kept0").await.unwrap(), get(&client, "kept1").await.unwrap()], [[99; 100], [1; 100]]);
}

impl Nvram for Gated<MemoryNvram> {
    fn place(&self) -> String {
        self.0.place()
    }

    fn bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    fn boot(&self) -> u64 {
        self.0.boot()
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.0.store(offset, bytes)
    }

    fn store_word(&mut self, offset: usize, word: u64) {
        self.0.store_word(offset, word)
    }

    fn sync(&mut self) -> Result<()> {
        self.1.pass();
        Ok(())
    }

    fn erase(&mut self, length: usize) -> Result<()> {
        self.0.erase(length)
    }
}

async fn journaling(server: &Server, gate: &Arc<Gate>) -> Client {
    let journal = Journal::open(Box::new(Gated(MemoryNvram::default(), gate.clone())), MIB, 1, false).unwrap();
    let config = ClientConfig { consistency: Consistency::Lease, ..ClientConfig::new("a", Policy::Unified) };
    Client::resume(Arc::new(server.clone()), config, Some(journal)).await.unwrap()
}

async fn write_and_sync(client: Client, handle: Handle) {
    client.write(&handle, 0, b"dirty").await.unwrap();
    client.fsync(&handle).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_stalled_sync_of_the_journal_holds_up_no_lookup_and_no_read() {
    let (server, gate) = (serve(Devices::in_memory(), StoreConfig::default()), Arc::<Gate>::default());
    put(&uncached(&server, "b").await, "cold", b"from the server").await;
    let client = journaling(&server, &gate).await;
    let (handle, other) = (client.open("file", OpenMode::Create).await.unwrap(), client.clone());
    let other = async move {
        assert_eq!((other.stat("file").await.unwrap().size, other.list("").await.unwrap().len()), (5, 2));
        assert_eq!(get(&other, "file").await.unwrap(), b"dirty");
        assert_eq!(get(&other, "cold").await.unwrap(), b"from the server");
        assert_eq!(other.status().activity().dirty_bytes, 5);
    };
    gate.stall(write_and_sync(client, handle), other).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn fsyncs_that_wait_together_share_one_sync() {
    let (server, gate) = (serve(Devices::in_memory(), StoreConfig::default()), Arc::<Gate>::default());
    let (client, mut handles) = (journaling(&server, &gate).await, Vec::new());
    for file in 0..9 {
        handles.push(client.open(file.to_string(), OpenMode::Create).await.unwrap());
    }
    let (first, before) = (write_and_sync(client.clone(), handles.remove(0)), gate.passes.load(Ordering::SeqCst));
    let (sender, waiting) = tokio::sync::oneshot::channel();
    let others = async move {
        let mut all = Box::pin(join_all(handles.into_iter().map(|handle| write_and_sync(client.clone(), handle))));
        while client.status().activity().dirty_bytes < 9 * 5 {
            assert!(all.as_mut().now_or_never().is_none());
            tokio::task::yield_now().await;
        }
        assert!(sender.send(all).is_ok());
    };
    gate.stall(first, others).await;
    waiting.await.unwrap().await;
    assert_eq!(gate.passes.load(Ordering::SeqCst) - before, 2);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_journal_forgets_bytes_that_were_written_back_before_the_server_makes_a_hole_in_them() {
    let (server, gate) = (serve(Devices::in_memory(), StoreConfig::default()), Arc::<Gate>::default());
    let (client, reader) = (journaling(&server, &gate).await, uncached(&server, "b").await);
    let handle = client.open("file", OpenMode::Create).await.unwrap();
    client.write(&handle, 0, &[7; 8192]).await.unwrap();
    // Two files go in a batch, after which the journal is not synced at once.
    put(&client, "other", b"dirty").await;
    client.drain().await.unwrap();
    let before = reader.status().server_statistics().await.unwrap().used;
    let nothing_is_freed_yet = async move {
        assert_eq!(reader.status().server_statistics().await.unwrap().used, before);
    };
    gate.stall(async move { client.make_hole(&handle, 0..8192).await }, nothing_is_freed_yet).await.unwrap();
}
