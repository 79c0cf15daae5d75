//! Files that travel as their difference from another: the bytes that each way of saving costs, and the fallbacks.

use spritefs_client::{Client, ClientConfig, OpenMode};

use crate::stage::Stage;
use crate::support::{get, noise};

const BYTES: usize = 6 << 20;

async fn client(stage: &Stage, name: &str) -> Client {
    stage.client_as(ClientConfig { cache: 64 << 20, runs_cleaner: false, ..stage.config(name).like_mount() }).await
}

async fn save(client: &Client, path: &str, data: &[u8], syncs: bool) {
    let handle = client.open(path, OpenMode::Create).await.unwrap();
    client.truncate(&handle, 0).await.and(client.write(&handle, 0, data).await).unwrap();
    if syncs {
        client.fsync(&handle).await.unwrap();
    }
    client.close(handle).await.unwrap();
}

fn edited(old: &[u8], seed: u64, inserted: usize) -> Vec<u8> {
    [&old[..1000], &noise(seed, inserted), &old[1000..old.len() / 2], &old[old.len() / 2 + 77..]].concat()
}

/// A writer and a reader that both have `old` as the file `table`.
async fn pair(stage: &Stage, old: &[u8]) -> (Client, Client) {
    let (writer, reader) = (client(stage, "writer").await, client(stage, "reader").await);
    save(&writer, "table", old, true).await;
    assert!(get(&reader, "table").await.unwrap() == old);
    (writer, reader)
}

/// The bytes that cross the link, both ways, while the writer saves and while the reader reads `new`.
async fn costs(stage: &Stage, (writer, reader): &(Client, Client), new: &[u8], saving: impl Future) -> (usize, usize) {
    let start = stage.bytes_carried();
    saving.await;
    writer.flush_all().await.unwrap();
    let saved = stage.bytes_carried();
    assert!(get(reader, "table").await.unwrap() == new);
    ((saved - start) as usize, (stage.bytes_carried() - saved) as usize)
}

#[tokio::test(start_paused = true)]
async fn every_way_of_saving_a_file_whole_sends_only_the_change() {
    for (way, length) in (0..6).flat_map(|way| [(way, BYTES), (way, 40_000)]) {
        let (stage, old) = (Stage::start(), noise(1, length));
        let (clients, new) = (pair(&stage, &old).await, edited(&old, 2, 11));
        let writer = &clients.0;
        let saving = async {
            match way {
                0 => return save(writer, "table", &new, false).await,
                1 => writer.remove_file("table").await.unwrap(),
                2 => writer.rename("table", "table~").await.unwrap(),
                _ => drop(get(writer, "table").await),
            }
            let draft = ["table", "table", "table", "table.new", ".table.tmp", "sedXq3"][way];
            save(writer, draft, &new, way >= 4).await;
            writer.rename(draft, "table").await.unwrap();
        };
        let (written, read) = costs(&stage, &clients, &new, saving).await;
        assert!(written < 5000 && read < 5000 + length / 70, "way {way}, {length} bytes: {written} and {read}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_has_missed_versions_and_a_restart_still_gets_a_delta() {
    let (mut stage, mut text) = (Stage::start(), noise(1, BYTES));
    let clients = pair(&stage, &text).await;
    let before = stage.bytes_carried();
    for seed in 2..6 {
        text = edited(&text, seed, 50);
        save(&clients.0, "table.new", &text, false).await;
        clients.0.rename("table.new", "table").await.unwrap();
    }
    clients.0.flush_all().await.unwrap();
    assert!(stage.bytes_carried() - before < 20_000);
    stage.restart();
    let (_, read) = costs(&stage, &clients, &text, async {}).await;
    assert!(read < BYTES / 60, "{read}");
}

#[tokio::test(start_paused = true)]
async fn contents_that_have_moved_far_are_found_again() {
    let (stage, old) = (Stage::start(), noise(1, 20 << 20));
    let (clients, new) = (pair(&stage, &old).await, edited(&old, 2, 1_500_000));
    let (written, read) = costs(&stage, &clients, &new, save(&clients.0, "table", &new, false)).await;
    assert!(written.max(read) < 5 << 20, "{written} and {read}");
}

#[tokio::test(start_paused = true)]
async fn unrelated_contents_cost_next_to_nothing_more() {
    let (stage, new) = (Stage::start(), noise(2, BYTES));
    let clients = pair(&stage, &noise(1, BYTES)).await;
    let (written, read) = costs(&stage, &clients, &new, save(&clients.0, "table", &new, false)).await;
    assert!(written.max(read) < BYTES + BYTES / 500, "{written} and {read}");
}

#[tokio::test(start_paused = true)]
async fn a_base_that_the_server_has_lost_costs_one_more_call() {
    let (mut stage, old) = (Stage::start(), noise(1, BYTES));
    let (clients, new) = (pair(&stage, &old).await, edited(&old, 2, 11));
    save(&clients.0, "table", b"", true).await;
    stage.restart();
    let before = clients.0.traffic().round_trips;
    let (written, _) = costs(&stage, &clients, &new, save(&clients.0, "table", &new, false)).await;
    assert!(written > BYTES - 100 && clients.0.traffic().round_trips - before <= 7 + 4, "{written}");
}

#[tokio::test(start_paused = true)]
async fn checkpoints_spare_a_truncated_base_while_it_is_in_use() {
    let (stage, old) = (Stage::with(|config| config.store.checkpoint_interval = 1 << 20), noise(1, BYTES));
    let (clients, new) = (pair(&stage, &old).await, edited(&old, 2, 11));
    let writer = &clients.0;
    let saving = async {
        save(writer, "table", b"", true).await;
        let handle = writer.open("table", OpenMode::Write).await.unwrap();
        for (piece, offset) in new.chunks(1 << 19).zip((0..).step_by(1 << 19)) {
            writer.write(&handle, offset, piece).await.and(writer.fsync(&handle).await).unwrap();
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
        writer.close(handle).await.unwrap();
    };
    let (written, _) = costs(&stage, &clients, &new, saving).await;
    assert!(written < 10_000, "{written}");
}
