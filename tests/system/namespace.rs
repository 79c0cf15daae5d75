//! Names, links and attributes, through a real client.

use spritefs_client::OpenMode;
use spritefs_common::{ErrorKind, FileId, Result, Time};
use spritefs_proto::{Kind, SetAttributesRequest};

use crate::stage::Stage;
use crate::support::{Cluster, get, put};

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[tokio::test]
async fn a_file_lasts_while_it_has_a_name() {
    let client = Cluster::start().client("a").await;
    put(&client, "f", b"shared").await;
    client.link("f", "g").await.unwrap();
    assert_eq!(client.stat("g").await.unwrap().links, 2);
    client.rename("f", "g").await.unwrap();
    client.remove_file("f").await.unwrap();
    assert_eq!((get(&client, "g").await.unwrap(), client.traffic().deleted), (b"shared".to_vec(), 0));
    client.remove_file("g").await.unwrap();
    assert_eq!(client.traffic().deleted, 6);
}

#[tokio::test(start_paused = true)]
async fn the_latest_removed_files_are_described_also_after_a_restart() {
    let mut stage = Stage::start();
    let (a, b) = (stage.client("a").await, stage.client("b").await);
    let mut links = Vec::new();
    for _ in 0..100 {
        a.symlink("x".repeat(4000), "link").await.unwrap();
        links.push(FileId(b.describe("link", true).await.unwrap().attributes.unwrap().file));
        a.remove_file("link").await.unwrap();
        assert_eq!(kind(b.describe("link", true).await), Some(ErrorKind::NotFound));
    }
    stage.restart();
    let mut targets = Vec::new();
    for link in links {
        targets.push(b.within(link).describe_start().await.map(|last| last.target.len()).map_err(|error| error.kind()));
    }
    // 64 of these make up the 256 KiB that the server spends.
    assert_eq!(targets, [vec![Err(ErrorKind::Stale); 36], vec![Ok(4000); 64]].concat());
}

#[tokio::test]
async fn symbolic_links_are_followed_but_not_for_ever() {
    let client = Cluster::start().client("a").await;
    client.make_directory("d").await.unwrap();
    for (target, path) in [("../d/f", "d/relative"), ("/d", "absolute"), ("loop", "loop")] {
        client.symlink(target, path).await.unwrap();
    }
    put(&client, "absolute/relative", b"x").await;
    assert_eq!(get(&client, "/../d/./f").await.unwrap(), b"x");
    let link = client.describe("absolute", true).await.unwrap();
    assert_eq!((link.attributes.unwrap().kind(), &link.target[..]), (Kind::Symlink, &b"/d"[..]));
    assert_eq!(kind(client.stat("loop").await), Some(ErrorKind::Loop));
}

#[tokio::test]
async fn refusals_are_those_of_posix() {
    use ErrorKind::*;
    let client = Cluster::start().client("a").await;
    for directory in ["d", "d/sub", "empty"] {
        client.make_directory(directory).await.unwrap();
    }
    put(&client, "f", b"").await;
    let refusals = [
        (kind(client.make_directory("f").await), Exists),
        (kind(client.open("f", OpenMode::CreateNew).await), Exists),
        (kind(client.open("missing", OpenMode::Write).await), NotFound),
        (kind(client.open("missing/f", OpenMode::Create).await), NotFound),
        (kind(client.open("d", OpenMode::Read).await), IsDirectory),
        (kind(client.stat("f/x").await), NotDirectory),
        (kind(client.stat("x".repeat(256)).await), NameTooLong),
        (kind(client.remove_file("d").await), IsDirectory),
        (kind(client.remove_directory("f").await), NotDirectory),
        (kind(client.remove_directory("d").await), NotEmpty),
        (kind(client.remove_directory("/").await), Invalid),
        (kind(client.rename("d", "d/sub/d").await), Invalid),
        (kind(client.rename("empty", "d").await), NotEmpty),
        (kind(client.rename("f", "empty").await), IsDirectory),
        (kind(client.rename("d", "f").await), NotDirectory),
        (kind(client.link("d", "alias").await), IsDirectory),
    ];
    for (index, (found, expected)) in refusals.into_iter().enumerate() {
        assert_eq!(found, Some(expected), "refusal {index}");
    }
}

#[tokio::test]
async fn a_moved_directory_has_a_new_parent() {
    let client = Cluster::start().client("a").await;
    for directory in ["a", "b", "a/sub"] {
        client.make_directory(directory).await.unwrap();
    }
    client.rename("a/sub", "b/sub").await.unwrap();
    let (a, b) = (client.stat("a").await.unwrap(), client.stat("b").await.unwrap());
    assert_eq!((a.links, b.links, client.stat("b/sub/..").await.unwrap().file), (2, 3, b.file));
}

#[tokio::test]
async fn a_long_listing_is_whole_and_names_need_not_be_text() {
    let client = Cluster::start().client("a").await;
    let names: Vec<Vec<u8>> = (0..2500).map(|number| [b"\xff", format!("{number:04}").as_bytes()].concat()).collect();
    for name in &names {
        client.make_directory(name).await.unwrap();
    }
    assert!(client.list("/").await.unwrap().iter().map(|entry| &entry.name).eq(&names));
}

#[tokio::test]
async fn times_are_those_of_the_write_and_of_utime_not_of_the_write_back() {
    let cluster = Cluster::start();
    let (a, b) = (cluster.client("a").await, cluster.client("b").await);
    cluster.clock.set(Time(100));
    put(&a, "written", b"x").await;
    put(&a, "dated", b"x").await;
    let changes = SetAttributesRequest { modified: Some(7), mode: Some(0o600), ..Default::default() };
    a.set_attributes("dated", changes).await.unwrap();
    cluster.clock.set(Time(200));
    a.drain().await.unwrap();
    let (written, dated) = (b.stat("written").await.unwrap(), b.stat("dated").await.unwrap());
    assert_eq!((written.modified, dated.modified, dated.ownership.unwrap().mode), (100, 7, 0o600));
}
