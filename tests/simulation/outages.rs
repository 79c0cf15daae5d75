//! What a bucket's outage does to writers, and what the default level of durability may lose.

use std::time::Duration;

use futures::future::join_all;
use spritefs_client::{Client, Consistency, OpenMode, Policy};
use spritefs_common::ErrorKind;
use spritefs_server::store::bucket::Durability;
use tokio::time::sleep;

use crate::setting::{LOCAL_BYTES, get, play, put};
use crate::world::LEASE;

const PIECE: usize = 8 << 10;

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

#[test]
fn a_file_that_lost_contents_in_a_takeover_replaces_no_other() {
    let protocols = [Consistency::Sprite, Consistency::Lease];
    // The rename is queued or under way when the server is lost, or comes afterwards.
    for (consistency, is_early) in protocols.into_iter().flat_map(|protocol| [(protocol, true), (protocol, false)]) {
        play(Durability::Nvram, async |setting| {
            let client = setting.client(Policy::Delayed, consistency).await;
            for path in ["target", "other", "whole", "new"] {
                put(&client, path, b"old").await.unwrap();
            }
            sleep(Duration::from_secs(1)).await;
            let new = client.open("new", OpenMode::Write).await.unwrap();
            sleep(Duration::from_secs(1)).await;
            setting.outage_for(1000 * LEASE);
            client.write(&new, 0, b"all of the new").await.and(client.fsync(&new).await).unwrap();
            let rename = async {
                // The bucket is down, so after a tenure the server answers nothing.
                sleep(match (is_early, consistency) {
                    (true, Consistency::Lease) => Duration::ZERO,
                    (true, Consistency::Sprite) => 2 * LEASE,
                    (false, _) => 8 * LEASE,
                })
                .await;
                client.rename("new", "target").await
            };
            let lose = async {
                sleep(3 * LEASE).await;
                setting.lose_server().await;
            };
            let (renamed, ()) = tokio::join!(rename, lose);
            sleep(2 * LEASE).await;
            assert_eq!(get(&client, "target").await.unwrap(), b"old");
            if is_early && consistency == Consistency::Lease {
                renamed.unwrap();
                assert_eq!(get(&client, "target.conflict-1").await.unwrap(), b"old");
            } else {
                assert!(renamed.unwrap_err().to_string().contains("write it anew"));
                client.truncate(&new, 0).await.and(client.rename("new", "target").await).unwrap();
            }
            client.rename("whole", "other").await.unwrap();
        });
    }
}

#[test]
fn a_listing_beside_a_change_of_its_own_shows_no_other_change_that_the_bucket_lacks() {
    play(Durability::Nvram, async |setting| {
        let author = setting.client(Policy::NoCache, Consistency::Sprite).await;
        let other = setting.client(Policy::NoCache, Consistency::Sprite).await;
        author.make_directory("d").await.unwrap();
        sleep(Duration::from_secs(1)).await;
        setting.outage_for(1000 * LEASE);
        author.make_directory("d/x").await.unwrap();
        let list = async {
            sleep(LEASE / 10).await;
            other.list("d").await.map(drop)
        };
        tokio::select! {
            biased;
            made = other.make_directory("d/y") => panic!("{made:?}"),
            listed = list => panic!("{listed:?}"),
            () = sleep(LEASE) => {}
        }
    });
}
