//! The counts that a mount's speed rests on: round trips and bytes.

use spritefs_client::Fetch;

use crate::rig;
use crate::rig::Mounted;
use crate::support::noise;

const DIRECTORIES: u64 = 20;
const FILES_IN_EACH: u64 = 50;
const FILE_BYTES: u64 = 4096;
const TREE_BYTES: u64 = DIRECTORIES * FILES_IN_EACH * FILE_BYTES;

fn plant_tree(mount: &Mounted) {
    for directory in 0..DIRECTORIES {
        std::fs::create_dir_all(mount.at(format!("tree/{directory}"))).unwrap();
        for file in 0..FILES_IN_EACH {
            let data = noise(directory * FILES_IN_EACH + file, FILE_BYTES as usize);
            mount.put(&format!("tree/{directory}/{file}"), data);
        }
    }
}

#[test]
fn a_stream_is_fetched_once_in_large_pieces() {
    let rig = rig!("");
    let ((a, b), data) = (rig.pair(), noise(1, 32 << 20));
    a.put("f", &data);
    a.stop();
    assert!(b.get("f") == data);
    let traffic = b.status().traffic;
    assert!(traffic.from_server() <= 33 << 20 && traffic.round_trips < 64, "{traffic:?}");
}

#[test]
fn a_scan_fetches_small_files_together_and_misses_no_later_change() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    plant_tree(&a);
    let archive = "tar c --sort=name --mtime=@0 tree | cksum";
    let sum = a.run(archive);
    a.stop();
    let (a, b) = rig.pair();
    assert_eq!(b.run(archive), sum);
    let cold = b.status().traffic;
    // The predictor knows these files from the first mount. Only a demand read may fetch what it is fetching too.
    assert!(cold.fetched(Fetch::Prefetch) <= TREE_BYTES && cold.misses < DIRECTORIES, "{cold:?}");
    assert!(cold.round_trips < DIRECTORIES * FILES_IN_EACH / 5, "{cold:?}");
    a.run("for directory in tree/*; do echo more >> $directory/7; rm $directory/8; done");
    assert_eq!(b.run(archive), a.run(archive));
}

#[test]
fn a_scan_that_stops_early_wastes_no_more_than_it_read() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    plant_tree(&a);
    a.stop();
    b.run("cat $(ls -d tree/0/* | head -8) > /dev/null");
    b.flush();
    let fetched = b.status().traffic.from_server();
    assert!((8 * FILE_BYTES..=16 * FILE_BYTES).contains(&fetched), "{fetched}");
}

#[test]
fn with_nvram_synced_files_that_die_young_cost_no_round_trip() {
    let rig = rig!("");
    let a = rig.mount("a", "--nvram-file nv --nvram 1MiB");
    let commit = "dd if=/dev/zero of=d/journal bs=4k count=1 conv=fsync; rm d/journal";
    let commits = format!("mkdir -p d; for _ in $(seq 20); do {commit}; done");
    a.run(&commits);
    let before = a.status().traffic;
    a.run(&commits);
    let after = a.status().traffic;
    assert_eq!((after.round_trips, after.to_server()), (before.round_trips, before.to_server()));
}
