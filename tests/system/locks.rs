//! Advisory locks.

use spritefs::{Lock, Options};
use spritefs_client::{ClientConfig, Consistency, OpenMode};

use crate::stage::{Stage, round_trips};
use crate::support::ServerProcess;

fn exclusive(bytes: std::ops::Range<u64>) -> spritefs_proto::Lock {
    spritefs_proto::Lock { bytes: Some(bytes.into()), exclusive: true, whole_file: false, ..Default::default() }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn locks_conflict_by_range_and_kind_whichever_clients_have_leases() {
    let data = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(data.path(), "");
    for leases in [[true, true], [true, false], [false, true], [false, false]] {
        let connect = async |leases| Options::default().leases(leases).connect(&server.address).await.unwrap();
        let (a, b) = (connect(leases[0]).await, connect(leases[1]).await);
        let first = a.create("f").await.unwrap();
        first.lock(Lock::Exclusive, 0..30).await.and(first.lock(Lock::Shared, 20..).await).unwrap();
        first.unlock(5..=9).await.unwrap();
        for other in [a.open("f").await.unwrap(), b.create("f").await.unwrap()] {
            for (lock, bytes, is_free) in [
                (Lock::Shared, 4..5, false),
                (Lock::Exclusive, 5..10, true),
                (Lock::Shared, 19..21, false),
                (Lock::Shared, 20..99, true),
                (Lock::Exclusive, 98..99, false),
            ] {
                assert_eq!(other.try_lock(lock, bytes.clone()).await.unwrap(), is_free, "{leases:?} {bytes:?}");
            }
            other.close().await.unwrap();
        }
        let waiting = b.open("f").await.unwrap();
        let (locked, closed) = tokio::join!(biased; waiting.lock(Lock::Exclusive, ..), first.close());
        locked.and(closed).and(waiting.close().await).and(a.disconnect().await).and(b.disconnect().await).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_lock_that_nobody_contests_costs_no_call_and_outlasts_a_restart() {
    let mut stage = Stage::start();
    let (a, b) = (stage.client("a").await, stage.client("b").await);
    // Both files' locks are only in the cache, and so is the making of the second.
    a.make_directory("d").await.unwrap();
    let ours = a.open("f", OpenMode::Create).await.unwrap();
    let relock = async {
        for _ in 0..100 {
            a.locks().unlock(&ours, 1, exclusive(0..9)).await.unwrap();
            assert_eq!(a.locks().lock(&ours, 1, exclusive(0..9), false).await.unwrap(), None);
        }
    };
    assert_eq!(round_trips(&a, relock).await, 0);
    let unborn = a.open("d/f", OpenMode::Create).await.unwrap();
    assert_eq!(a.locks().lock(&unborn, 1, exclusive(0..9), false).await.unwrap(), None);
    stage.restart();
    let theirs = b.open("d/f", OpenMode::Write).await.unwrap();
    assert_eq!(b.locks().lock(&theirs, 1, exclusive(0..9), false).await.unwrap(), Some(exclusive(0..9)));
    let theirs = b.open("f", OpenMode::Write).await.unwrap();
    assert_eq!(b.locks().test(&theirs, 1, exclusive(8..20)).await.unwrap(), Some(exclusive(0..9)));
    let as_flock = spritefs_proto::Lock { whole_file: true, ..exclusive(0..u64::MAX) };
    assert_eq!(b.locks().lock(&theirs, 1, as_flock, false).await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_counter_under_a_lock_loses_no_step() {
    let stage = Stage::start();
    let count = async |consistency| {
        let client = stage.client_as(ClientConfig { consistency, ..stage.config("counter") }).await;
        let (handle, mut highest) = (client.open("f", OpenMode::Create).await.unwrap(), 0);
        for _ in 0..200 {
            client.locks().lock(&handle, 1, exclusive(0..8), true).await.unwrap();
            highest = client.read(&handle, 0, 8).await.unwrap().try_into().map_or(0, u64::from_le_bytes) + 1;
            tokio::task::yield_now().await;
            client.write(&handle, 0, &highest.to_le_bytes()).await.unwrap();
            client.locks().unlock(&handle, 1, exclusive(0..8)).await.unwrap();
        }
        client.detach().await.map(|()| highest).unwrap()
    };
    let highest = futures::future::join_all([Consistency::Lease, Consistency::Lease, Consistency::Sprite].map(count));
    assert_eq!(highest.await.into_iter().max(), Some(600));
}
