//! `spritefs serve` as a process, on real files.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::support::{ServerProcess, noise, spritefs, spritefs_in};

#[tokio::test]
async fn a_stopped_server_reopens_its_data() {
    let data = tempfile::tempdir().unwrap();
    let contents = noise(1, 3_000_000);
    let server = ServerProcess::start(data.path(), "");
    let client = spritefs::Client::connect(&server.address).await.unwrap();
    client.make_directory("/d").await.unwrap();
    let file = client.create("/d/draft").await.unwrap();
    file.write_at(1 << 40, &contents).await.unwrap();
    file.close().await.unwrap();
    client.rename("/d/draft", "/d/f").await.unwrap();
    client.disconnect().await.unwrap();
    assert!(server.stop().success());

    let server = ServerProcess::start(data.path(), "--nvram 0");
    let client = spritefs::Client::connect(&server.address).await.unwrap();
    assert_eq!(client.list("/d").await.unwrap(), [b"f"]);
    assert_eq!(client.metadata("/d/f").await.unwrap().size, (1 << 40) + 3_000_000);
    assert!(client.open("/d/f").await.unwrap().read_at(1 << 40, usize::MAX).await.unwrap() == contents);
}

#[tokio::test]
async fn a_replay_on_a_running_server_counts_the_same_and_leaves_nothing() {
    let data = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(data.path(), "");
    let direct = spritefs("replay cases/versions.csv --json", "").json();
    let remote = spritefs(&format!("replay cases/versions.csv --json --server {}", server.address), "").json();
    for (run, key) in (0..7).flat_map(|run| ["to_server", "from_server", "round_trips"].map(|key| (run, key))) {
        assert_eq!(remote["runs"][run][key], direct["runs"][run][key]);
    }
    assert!(spritefs::Client::connect(&server.address).await.unwrap().list("/").await.unwrap().is_empty());
}

#[test]
fn a_server_touches_nothing_that_is_not_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let serve = |flags: &str| spritefs_in(folder.path(), &format!("serve --listen 127.0.0.1:0 {flags}"), b"");
    std::fs::write(folder.path().join("thesis"), "precious").unwrap();
    serve("--data .").assert_fails(2, &["holds other files"]);
    ["ml/checkpoints", "ml/index"].iter().for_each(|inner| std::fs::create_dir_all(folder.path().join(inner)).unwrap());
    std::fs::write(folder.path().join("ml/index/mine.txt"), "precious").unwrap();
    serve("--data ml").assert_fails(2, &["holds other files"]);
    serve("--data store --nvram-file thesis").assert_fails(2, &["holds something else"]);
    assert_eq!(std::fs::read(folder.path().join("thesis")).unwrap(), b"precious");
    let _first = ServerProcess::start(&folder.path().join("store"), "");
    serve("--data store").assert_fails(1, &["another spritefs process"]);
}

/// Forwards connections, and counts bytes towards the server and back. `alter` may change what comes back.
fn relay(server: String, counts: Arc<[AtomicU64; 2]>, alter: fn(&mut [u8])) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let far = TcpStream::connect(&server).unwrap();
            for (direction, (from, to)) in [(&near, &far), (&far, &near)].into_iter().enumerate() {
                let (mut from, mut to, counts) = (from.try_clone().unwrap(), to.try_clone().unwrap(), counts.clone());
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || {
                    let mut buffer = vec![0; 1 << 16];
                    while let Ok(length @ 1..) = from.read(&mut buffer) {
                        counts[direction].fetch_add(length as u64, Ordering::SeqCst);
                        (direction == 1).then(|| alter(&mut buffer[..length]));
                        let _ = to.write_all(&buffer[..length]);
                    }
                    to.shutdown(Shutdown::Write)
                });
            }
        }
    });
    address
}

#[test]
fn wire_is_what_a_relay_sees() {
    let (data, counts) = (tempfile::tempdir().unwrap(), Arc::<[AtomicU64; 2]>::default());
    let server = ServerProcess::start(data.path(), "");
    let trace = spritefs("trace generate -o - --clients 2 --duration 10m", "").out;
    let address = relay(server.address.clone(), counts.clone(), |_| {});
    let run = &spritefs(&format!("replay - --policy delayed --json --server {address}"), trace).json()["runs"][0];
    for (direction, key) in ["to_server", "from_server"].into_iter().enumerate() {
        let (counted, seen) = (run["wire"][key].as_u64().unwrap(), counts[direction].load(Ordering::SeqCst));
        let reported = counted + run["uncounted_wire"][key].as_u64().unwrap();
        // Only the frames that end each connection come after the counts are taken.
        assert!(
            reported.abs_diff(seen) < 500 && counted > run[key]["total"].as_u64().unwrap(),
            "{key}: {reported} of {seen}"
        );
    }
}

#[test]
fn a_wrong_byte_fails_the_replay() {
    let data = tempfile::tempdir().unwrap();
    let server = ServerProcess::start(data.path(), "");
    let flip = |bytes: &mut [u8]| bytes.get_mut(2000).into_iter().for_each(|byte| *byte ^= 1);
    let address = relay(server.address.clone(), Arc::default(), flip);
    let finished = spritefs(&format!("replay cases/versions.csv --policy delayed --server {address}"), "");
    finished.assert_fails(1, &["mismatches", "versions.csv, line 5", "is wrong"]);
}
