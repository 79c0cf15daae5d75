//! The counts that a mount's speed rests on: requests from the kernel, round trips and bytes.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

use spritefs_client::Fetch;
use spritefs_mount::control::MountStatus;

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

/// What one call costs in requests from the kernel and in round trips. Rounding hides what only the first costs.
fn cost(mount: &Mounted, mut call: impl FnMut(u64)) -> (u64, u64) {
    const CALLS: u64 = 200;
    let before = mount.status();
    (0..CALLS).for_each(&mut call);
    let (after, each) = (mount.status(), |count: u64| (count + CALLS / 2) / CALLS);
    (each(after.requests - before.requests), each(after.traffic.round_trips - before.traffic.round_trips))
}

#[test]
fn system_calls_cost_no_more_requests_than_these() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.run("mkdir d");
    let (path, log) = (|number: u64| a.at(format!("d/{number}")), a.at("log"));
    let log = fs::File::options().read(true).write(true).create_new(true).open(log).unwrap();
    let read = |number| {
        let file = fs::File::open(path(number)).unwrap();
        assert_eq!(rustix::fs::fstat(&file).unwrap().st_size, 5000);
        assert_eq!(file.take(u64::MAX).read_to_end(&mut Vec::with_capacity(8192)).unwrap(), 5000);
    };
    let append = |_| (&log).write_all(b"line\n").unwrap();
    let costs = [
        ("make a file", cost(&a, |number| fs::write(path(number), [1; 5000]).unwrap()), (7, 0)),
        ("read it", cost(&a, read), (5, 0)),
        ("read it again", cost(&a, read), (4, 0)),
        ("ask for the birth time", cost(&a, |number| _ = fs::metadata(path(number)).unwrap()), (1, 0)),
        ("stat", cost(&a, |_| assert!(fs::metadata(path(0)).unwrap().is_file())), (0, 0)),
        ("miss a name", cost(&a, |_| assert!(!a.at("d/none").exists())), (0, 0)),
        ("list", cost(&a, |_| assert_eq!(fs::read_dir(a.at("d")).unwrap().count(), 200)), (2, 0)),
        ("remove", cost(&a, |number| fs::remove_file(path(number)).unwrap()), (2, 0)),
        ("write", cost(&a, append), (1, 0)),
        ("read what was written", cost(&a, |number| log.read_exact_at(&mut [0], number).unwrap()), (0, 0)),
        ("write and sync", cost(&a, |_| (&log).write_all(b"line\n").and_then(|()| log.sync_all()).unwrap()), (2, 1)),
    ];
    for (call, cost, most) in costs {
        assert!(cost.0 <= most.0 && cost.1 == most.1, "{call}: {cost:?} requests and round trips, not {most:?}");
    }
}

#[test]
fn a_listing_answers_lookups_only_while_programs_make_them() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    plant_tree(&a);
    a.stop();
    let (a, b) = rig.pair();
    let requests = |mount: &Mounted, command| {
        let before = mount.status().requests;
        mount.run(command);
        mount.status().requests - before
    };
    // Each `stat` would be a request, had the listing not answered it.
    let sizes = "find tree -type f -size +1k | wc -l";
    assert!(requests(&b, sizes) < DIRECTORIES * FILES_IN_EACH / 3);
    a.run("find tree -name 7");
    assert!(requests(&a, "stat tree/7/*") >= FILES_IN_EACH, "a search for names has looked files up");
    a.run("truncate -s 0 tree/*/7; rm tree/*/8; mv tree/3/9 tree/3/8; chmod 600 tree/*/1");
    assert_eq!(b.run(sizes).trim(), (DIRECTORIES * (FILES_IN_EACH - 2)).to_string());
    let long = "ls -lRn --time-style=full-iso tree";
    assert_eq!(b.run(long), a.run(long));
}

#[test]
fn small_files_are_compressed_together() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    // Alone, each would shrink to a half.
    let shared = Vec::from_iter(noise(1, 4000).iter().map(|byte| byte % 16));
    (0..1000).for_each(|file| a.put(&file.to_string(), [&shared[..], file.to_string().as_bytes()].concat()));
    a.flush();
    assert!(a.status().wire_to_server < 400_000, "{}", a.status().wire_to_server);
}

#[test]
fn a_stream_travels_once_each_way_in_large_pieces() {
    let rig = rig!("");
    let ((a, b), data) = (rig.pair(), noise(1, 32 << 20));
    a.put("f", &data);
    a.flush();
    let written = a.status();
    a.stop();
    assert!(b.get("f") == data);
    let MountStatus { traffic, wire_from_server, .. } = b.status();
    assert!(written.wire_to_server.max(wire_from_server) < (32 << 20) / 100 * 101, "over 1% goes to framing");
    assert!(written.traffic.round_trips < 48 && written.requests < 64, "{:?}", written.traffic);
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

#[test]
fn removing_files_that_another_client_holds_fetches_few_pages_of_their_directory() {
    const FILES: u64 = 3000;
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run(&format!("mkdir d; cd d; seq {FILES} | xargs touch"));
    b.run("ls -l d");
    a.run("ls -l d");
    let before = b.status().wire_from_server;
    b.run("rm -r d");
    let each = (b.status().wire_from_server - before) / FILES;
    assert!(each < 500, "{each} bytes for each");
}

#[test]
fn a_tree_is_handed_to_another_mount_and_back_in_bulk() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    plant_tree(&a);
    let calls = || a.status().traffic.round_trips + b.status().traffic.round_trips;
    let (archive, planted) = ("tar c --sort=name --mtime=@0 tree | cksum", calls());
    assert_eq!(b.run(archive), a.run(archive));
    let read = calls();
    a.run("rm -r tree");
    let removed = calls();
    assert!(read - planted < 250 && removed - read < 100, "{planted}, {read} and {removed} round trips");
    assert!(rig::names(&b.directory).is_empty() && !b.at("tree/3/7").exists());
}

#[test]
fn a_file_that_is_saved_whole_travels_as_its_change_both_ways() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.put("table", noise(1, 8 << 20));
    a.flush();
    b.get("table");
    let wire = |mount: &Mounted| mount.status().wire_to_server + mount.status().wire_from_server;
    for save in ["sed -i '9i a line' table", "(echo top; cat table) > ../draft; cat ../draft > table"] {
        let before = [&a, &b].map(wire);
        a.run(save);
        a.flush();
        assert!(b.get("table") == a.get("table"));
        let (written, read) = (wire(&a) - before[0], wire(&b) - before[1]);
        assert!(written < 20_000 && read < 200_000, "{save}: {written} and {read}");
    }
}

#[test]
fn cp_moves_no_data_and_keeps_holes() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.put("big", noise(1, 5 << 20));
    a.put("small", noise(2, 30_000));
    a.run("truncate -s 1G big; echo end >> big");
    a.flush();
    b.get("small");
    let wire = || b.status().wire_to_server + b.status().wire_from_server;
    let before = wire();
    for name in ["big", "small"] {
        fs::copy(b.at(name), b.at(format!("{name}.copy"))).unwrap();
    }
    b.flush();
    assert!(wire() - before < 15_000, "{}", wire() - before);
    a.run("cmp small small.copy; cmp -n 6000000 big big.copy; cmp -i 1073740000 big big.copy");
    assert_eq!(a.run("stat -c '%s %b' big.copy"), format!("{} {}", (1 << 30) + 4, (5 << 11) + 1));
}

#[test]
fn a_file_of_many_small_extents_is_copied_in_one_call() {
    let rig = rig!("");
    let ((a, b), data) = (rig.pair(), noise(1, 100_000));
    a.put("log", "");
    let log = a.open("log");
    for (number, line) in data.chunks(200).enumerate() {
        log.write_all_at(line, 200 * number as u64).unwrap();
        log.sync_all().unwrap();
    }
    let (mut source, mut target) = (fs::File::open(b.at("log")).unwrap(), fs::File::create(b.at("copy")).unwrap());
    let before = b.status().traffic.round_trips;
    std::io::copy(&mut source, &mut target).unwrap();
    let traffic = b.status().traffic;
    assert!(traffic.round_trips - before <= 5 && traffic.copied == 100_000, "{before}, then {traffic:?}");
    assert!(a.get("copy") == data);
}

#[test]
fn a_copy_has_what_either_mount_had_not_sent() {
    let rig = rig!("");
    let ((a, b), data) = (rig.pair(), noise(1, 3 << 20));
    for (number, copier) in [&a, &b].into_iter().enumerate() {
        let [source, target] = [format!("source{number}"), format!("target{number}")];
        a.put(&source, &data);
        b.put(&target, vec![1; 4 << 20]);
        let (held, mut seen) = (copier.open(&target), vec![0; 4 << 20]);
        held.read_exact_at(&mut seen, 0).unwrap();
        std::io::copy(&mut fs::File::open(copier.at(&source)).unwrap(), &mut &held).unwrap();
        held.read_exact_at(&mut seen, 0).unwrap();
        let expected = [&data[..], &[1; 1 << 20]].concat();
        assert!(seen == expected && a.get(&target) == expected && b.get(&target) == expected);
    }
}
