//! Handing a tree from one client to another in bulk: what it costs, and what it leaves alone.

use spritefs_client::{Client, OpenMode};

use crate::stage::{Stage, plant, round_trips, walk};
use crate::support::{get, put};

const FILES: usize = 2000;
const CONTENTS: &[u8] = &[7; 3000];

/// The first client has made `tree`, and still holds all of it.
async fn pair(stage: &Stage, each: usize) -> (Client, Client) {
    let config = |name| spritefs_client::ClientConfig {
        cache: 64 << 20,
        runs_cleaner: false,
        ..stage.config(name).like_mount()
    };
    let (maker, user) = (stage.client_as(config("maker")).await, stage.client_as(config("user")).await);
    plant(&maker, "tree", FILES, each, CONTENTS).await;
    (maker, user)
}

async fn remove_tree(client: &Client) {
    for directory in client.list("tree").await.unwrap() {
        let directory = format!("tree/{}", String::from_utf8_lossy(&directory.name));
        for file in client.list(&directory).await.unwrap() {
            client.remove_file(format!("{directory}/{}", String::from_utf8_lossy(&file.name))).await.unwrap();
        }
        client.remove_directory(&directory).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn looking_through_a_held_tree_takes_few_calls_and_moves_no_data() {
    for each in [20, FILES] {
        let stage = Stage::start();
        let (maker, user) = pair(&stage, each).await;
        let sizes = walk(&user, "tree").await;
        assert_eq!(sizes.iter().filter(|(_, size)| *size == CONTENTS.len() as u64).count(), FILES);
        let calls = user.traffic().round_trips + maker.traffic().round_trips;
        assert!(calls < 60, "{calls} calls with {each} files in a directory");
        assert_eq!(maker.traffic().to_server(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn reading_a_held_tree_costs_its_writer_few_calls() {
    for each in [20, FILES] {
        let stage = Stage::start();
        let (maker, user) = pair(&stage, each).await;
        for (path, _) in walk(&user, "tree").await {
            assert_eq!(get(&user, &path).await.unwrap(), CONTENTS);
        }
        let (writer, reader) = (maker.traffic(), user.traffic());
        assert!(writer.round_trips < 60 && reader.round_trips < FILES as u64 + 60, "{writer:?} {reader:?}");
        assert_eq!(writer.to_server(), (FILES * CONTENTS.len()) as u64);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tree_is_removed_in_few_calls_whoever_holds_it() {
    for (each, is_by_maker) in [(20, true), (20, false), (FILES, true), (FILES, false)] {
        let stage = Stage::start();
        let (maker, user) = pair(&stage, each).await;
        if is_by_maker {
            maker.flush_all().await.unwrap();
            walk(&user, "tree").await;
        }
        let (remover, other) = if is_by_maker { (&maker, &user) } else { (&user, &maker) };
        let calls = round_trips(remover, remove_tree(remover)).await;
        assert!(calls < 60, "{calls} calls with {each} files in a directory, by the maker: {is_by_maker}");
        assert_eq!(other.list("tree").await.unwrap(), []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_recall_leaves_other_trees_and_open_files_alone() {
    let stage = Stage::start();
    let (maker, user) = pair(&stage, 20).await;
    plant(&maker, "other", 100, 10, CONTENTS).await;
    let open = maker.open("tree/50/1000", OpenMode::Write).await.unwrap();
    for (path, _) in walk(&user, "tree").await.into_iter().filter(|(path, _)| path != "tree/50/1000") {
        get(&user, &path).await.unwrap();
    }
    assert_eq!(maker.traffic().to_server(), ((FILES - 1) * CONTENTS.len()) as u64);
    assert_eq!(round_trips(&maker, put(&maker, "other/3/30", b"new")).await, 0);
    maker.write(&open, 0, b"new").await.unwrap();
    assert_eq!(get(&user, "tree/50/1000").await.unwrap()[..4], *b"new\x07");
}

#[tokio::test(start_paused = true)]
async fn a_silent_holder_of_a_neighbouring_file_delays_a_removal_only_briefly() {
    let stage = Stage::start();
    let (maker, _) = pair(&stage, 20).await;
    let (idler, line) = stage.client_with_line("idler").await;
    maker.flush_all().await.unwrap();
    let file = spritefs_common::FileId(maker.stat("tree/0/19").await.unwrap().file);
    idler.within(file).stat("").await.unwrap();
    line.is_stopped.send_replace(true);
    let remover = stage.client_as(stage.config("remover").like_mount()).await;
    for number in 0..3 {
        remover.remove_file(format!("tree/0/{number}")).await.unwrap();
    }
    assert_eq!(stage.status().await.lapsed_count, 0);
}
