//! Two clients, one file.

use std::sync::Arc;

use async_trait::async_trait;
use spritefs_client::{Cause, Client, OpenMode, Policy};
use spritefs_common::{ErrorKind, Result};
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport};
use spritefs_server::Server;
use tokio::sync::{Notify, Semaphore};

use crate::support::{Cluster, get, put};

#[tokio::test]
async fn a_reader_that_holds_a_file_open_sees_unsynced_writes() {
    let cluster = Cluster::start();
    let (a, b) = (cluster.client("a").await, cluster.client("b").await);
    put(&a, "f", b"old").await;
    let reading = b.open("f", OpenMode::Read).await.unwrap();
    assert_eq!(b.read(&reading, 0, 99).await.unwrap(), b"old");
    let writing = a.open("f", OpenMode::Write).await.unwrap();
    a.write(&writing, 0, b"newer").await.unwrap();
    assert_eq!((b.read(&reading, 0, 99).await.unwrap(), b.stat("f").await.unwrap().size), (b"newer".to_vec(), 5));
}

#[tokio::test]
async fn stat_learns_the_size_from_the_last_writer_and_recalls_nothing() {
    let cluster = Cluster::start();
    let (a, b) = (cluster.client("a").await, cluster.client("b").await);
    put(&a, "f", b"dirty").await;
    assert_eq!((a.stat("f").await.unwrap().size, b.stat("f").await.unwrap().size, a.traffic().to_server()), (5, 5, 0));
}

#[tokio::test]
async fn a_writer_that_has_written_back_is_not_called_again() {
    let cluster = Cluster::start();
    let (a, b) = (cluster.client("a").await, cluster.client("b").await);
    put(&a, "f", b"x").await;
    a.drain().await.unwrap();
    let before = a.traffic().round_trips;
    assert_eq!((get(&b, "f").await.unwrap(), a.traffic().round_trips), (b"x".to_vec(), before));
}

#[tokio::test]
async fn an_unlinked_file_lives_until_its_last_close() {
    let cluster = Cluster::start();
    let (a, b) = (cluster.client("a").await, cluster.client("b").await);
    let handle = a.open("f", OpenMode::Create).await.unwrap();
    a.write(&handle, 0, b"one").await.unwrap();
    b.remove_file("f").await.unwrap();
    a.fsync(&handle).await.unwrap();
    a.write(&handle, 3, b"two!").await.unwrap();
    assert_eq!(a.read(&handle, 0, 99).await.unwrap(), b"onetwo!");
    a.close(handle).await.unwrap();
    assert_eq!((a.traffic().sent(Cause::Fsync), a.traffic().deleted), (3, 4));
    assert_eq!(b.stat("f").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_client_forgets_files_that_it_holds_nothing_of() {
    let cluster = Cluster::start();
    let config = spritefs_client::ClientConfig { cache: 4 * 4096, ..cluster.config("a", Policy::Delayed) };
    let client = Client::attach(Arc::new(cluster.server.clone()), config).await.unwrap();
    for number in 0..500 {
        put(&client, &format!("f{number}"), &vec![1; number % 2]).await;
    }
    assert!(client.status().known_files() <= 6, "{}", client.status().known_files());
}

/// Holds back the replies to opens.
struct SlowOpens {
    server: Server,
    granted: Notify,
    deliveries: Semaphore,
}

#[async_trait]
impl Transport for SlowOpens {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.server.attach(request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        let reply = self.server.call(request).await;
        if let Ok(Reply::Open(_)) = reply {
            self.granted.notify_one();
            self.deliveries.acquire().await.unwrap().forget();
        }
        reply
    }
}

#[tokio::test]
async fn a_callback_that_overtakes_its_grant_still_counts() {
    let cluster = Cluster::start();
    let slow =
        Arc::new(SlowOpens { server: cluster.server.clone(), granted: Notify::new(), deliveries: Semaphore::new(0) });
    let a = Client::attach(slow.clone(), cluster.config("a", Policy::Delayed)).await.unwrap();
    let b = cluster.client("b").await;
    let (writing, reading) = tokio::join!(a.open("f", OpenMode::Create), async {
        slow.granted.notified().await;
        let reading = b.open("f", OpenMode::Read).await;
        slow.deliveries.add_permits(1);
        reading
    });
    a.write(&writing.unwrap(), 0, b"seen").await.unwrap();
    assert_eq!(b.read(&reading.unwrap(), 0, 99).await.unwrap(), b"seen");
}
