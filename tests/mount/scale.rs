//! Very many files, and little memory.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use crate::rig::{Mounted, PROGRAM, Rig, eventually, has, is_root, kernel_version, memory, names, scaled};
use crate::support::noise;
use crate::{need, rig};

fn path(number: usize) -> String {
    format!("{}/{number}", number / 1000)
}

fn create(mount: &Mounted, numbers: std::ops::Range<usize>, data: &str) {
    for number in numbers {
        if number % 1000 == 0 {
            fs::create_dir(mount.at((number / 1000).to_string())).unwrap();
        }
        mount.put(&path(number), data);
        assert_eq!(fs::metadata(mount.at(path(number))).unwrap().len(), data.len() as u64);
    }
}

#[test]
fn a_backlog_in_nvram_holds_a_new_mount_up_for_a_few_calls_only() {
    let rig = rig!("");
    let (flags, count) = (format!("--nvram-file nv --nvram {}MiB", scaled(256)), scaled(50_000));
    let a = rig.mount("a", &flags);
    create(&a, 0..count, "small");
    assert_eq!(a.status().dirty_bytes, 5 * count as u64);
    drop(a);
    let a = rig.mount("a", &flags);
    a.put("new", "at once");
    assert!(a.get(&path(count - 1)) == b"small" && a.get("new") == b"at once");
    assert!(a.status().traffic.round_trips < 20 + count as u64 / 500);
    eventually("it has drained by itself", || a.status().dirty_bytes <= 7);
    assert_eq!(rig.mount("b", "").run("find . -size 5c -type f | wc -l"), count.to_string());
}

#[test]
fn many_leases_are_reclaimed_in_batches() {
    let mut rig = rig!("");
    let (b, count) = (rig.mount("b", ""), scaled(200_000));
    create(&b, 0..count, "");
    b.stop();
    let (a, walk) = (rig.mount("a", "--cache 64MiB"), "find . -type f -empty | wc -l");
    assert_eq!(a.run(walk), count.to_string());
    let before = a.status();
    rig.restart_server();
    eventually("it has reclaimed", || rig.status()["in_grace"] == false && a.status().disconnected.is_empty());
    assert_eq!(a.run(walk), count.to_string());
    assert!(before.leases >= count as u64 && rig.status()["clients"][0]["leases"].as_u64() >= Some(count as u64));
    assert!(a.status().traffic.round_trips - before.traffic.round_trips < 10 + count as u64 / 1000);
}

fn resident(process: u32) -> u64 {
    memory(process, "RssAnon:")
}

/// A server's buffers fill between checkpoints, so its memory can only be compared just after one.
fn resident_after_checkpoint(rig: &Rig) -> u64 {
    let (manifest, filler) = (|| fs::read(rig.path("store/checkpoints/current")).ok(), rig.mount("filler", ""));
    let (before, file) = (manifest(), filler.open("filler"));
    eventually("the server has taken a checkpoint", || {
        file.write_all_at(&[1; 1 << 20], 0).and_then(|()| file.sync_all()).unwrap();
        manifest() != before
    });
    drop(file);
    filler.stop();
    resident(rig.server_pid())
}

#[test]
fn memory_levels_off_under_ever_more_files() {
    let rig = rig!("--max-leases 1024 --index-cache 1MiB --read-cache 1MiB");
    let (a, count) = (rig.mount("a", "--cache 1MiB"), scaled(500_000) / 2000 * 2000);
    let [half, whole] = [0..count / 2, count / 2..count].map(|numbers| {
        create(&a, numbers, "x");
        a.flush();
        (resident(a.pid()), resident_after_checkpoint(&rig), a.status())
    });
    println!(
        "resident at half: {:?}; at the end: {:?}; nodes: {}",
        (half.0, half.1),
        (whole.0, whole.1),
        whole.2.nodes
    );
    assert!(whole.2.leases <= 4096 && whole.2.cached_bytes <= 1 << 20, "{} leases", whole.2.leases);
    // An older kernel cannot be asked to forget a file, and the mount must remember what the kernel does.
    if kernel_version() >= [6, 18] {
        assert!(whole.2.nodes <= 4096 && whole.0 < half.0 + (8 << 20), "the mount's has not");
    }
    // It returns memory only at the very end of a checkpoint.
    eventually("the server's has levelled off", || resident(rig.server_pid()) < half.1 + (24 << 20));
}

#[test]
fn a_listing_shows_each_lasting_name_once_while_others_come_and_go() {
    let rig = rig!("");
    let ((a, b), count) = (rig.pair(), scaled(100_000));
    (0..count).for_each(|number| a.put(&format!("lasting-{number}"), ""));
    let mut seen = Vec::new();
    for (step, entry) in fs::read_dir(&b.directory).unwrap().enumerate() {
        seen.push(entry.unwrap().file_name().into_string().unwrap());
        if step % (count / 10) == 0 {
            [&a, &b][step / (count / 10) % 2].put(&format!("passing-{step}"), "");
            assert!(names(&b.directory).contains(&format!("passing-{step}")));
        }
    }
    seen.retain(|name| name.starts_with("lasting"));
    seen.sort();
    assert!(seen.len() == count && seen == names(&a.directory)[..count]);
}

/// Below the test's own, with a limit on memory.
struct Cgroup(PathBuf);

impl Cgroup {
    fn limited_to(bytes: u64) -> Option<Cgroup> {
        let own = fs::read_to_string("/proc/self/cgroup").ok()?;
        let first = own
            .lines()
            .find_map(|line| Some((format!("memory{}", line.split_once(":memory:")?.1), "memory.limit_in_bytes")));
        // Under version 2, a group with processes in it can have no limited children.
        let (parent, limit) = first.unwrap_or((String::new(), "memory.max"));
        let group = Cgroup(format!("/sys/fs/cgroup/{parent}/spritefs-test-{}", std::process::id()).into());
        fs::create_dir(&group.0).and_then(|()| fs::write(group.0.join(limit), bytes.to_string())).ok().map(|()| group)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", "echo $$ > \"$0/cgroup.procs\" && exec \"$@\""]).arg(&self.0).arg(program);
        command
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        _ = fs::remove_dir(&self.0);
    }
}

#[test]
fn the_cache_gives_way_to_a_growing_program() {
    const MIB: u64 = 1 << 20;
    need!(is_root() && has("python3"), "root and python3");
    let rig = rig!("");
    let Some(group) = Cgroup::limited_to(256 * MIB) else { return crate::support::skip("a memory cgroup") };
    let (a, piece) = (rig.mount_with(group.command(PROGRAM), &rig.address, "a", ""), noise(1, MIB as usize));
    (0..160).for_each(|number| a.put(&number.to_string(), &piece));
    let full = a.status().cached_bytes;
    // The pauses keep it below 2 GB a second, so that the result does not depend on how fast the machine is.
    let grow = "import os, time; held = [time.sleep(0.0005) or b'x' * 2**20 for _ in range(180)]; print(os.getxattr('.', 'system.spritefs.status').decode())";
    let grown = group.command("python3").args(["-c", grow]).current_dir(&a.directory).output().unwrap();
    assert!(grown.status.success(), "{grown:?}");
    let shrunk = serde_json::from_slice::<serde_json::Value>(&grown.stdout).unwrap()["cached_bytes"].as_u64().unwrap();
    println!("cached: {full}, then {shrunk}");
    assert!(full > 110 * MIB && shrunk < 50 * MIB);
    // One pass can be over before the mount next looks at the memory.
    eventually("it has grown again", || {
        for name in (0..160).map(|number| number.to_string()) {
            // The kernel's pages would keep the reads from the mount.
            rustix::fs::fadvise(fs::File::open(a.at(&name)).unwrap(), 0, None, rustix::fs::Advice::DontNeed).unwrap();
            assert!(a.get(&name) == piece);
        }
        a.status().cached_bytes > 80 * MIB
    });
}

#[test]
fn the_cache_size_bounds_the_memory_for_names_and_leases_too() {
    let rig = rig!("");
    let a = rig.mount("a", "--cache 16MiB");
    a.run("for directory in $(seq 300); do mkdir $directory; (cd $directory; seq 200 | xargs touch); done");
    a.put("data", vec![1; 40 << 20]);
    a.flush();
    // The code of a test build is several times larger than a release's.
    let (status, peak) = (a.status(), rig::memory(a.pid(), "VmHWM:") - rig::memory(a.pid(), "RssFile:") / 2);
    assert!(
        status.leases < 7000 && status.cached_bytes < 16 << 20,
        "{} leases, {} bytes",
        status.leases,
        status.cached_bytes
    );
    // Before Linux 6.18, the kernel cannot be asked to forget files.
    assert!(peak < (16 + 64) << 20 || rig::kernel_version() < [6, 18], "{peak}");
}

#[test]
fn the_cache_size_bounds_the_memory_when_long_writes_replace_short_ones() {
    let rig = rig!("");
    let (a, data) = (rig.mount("a", "--cache 128MiB"), noise(1, 1 << 20));
    let [short, long, overlapping] = ["short", "long", "overlapping"].map(|name| fs::File::create(a.at(name)).unwrap());
    (0..24_000).for_each(|piece| short.write_all_at(&data[..6000], piece * 6000).unwrap());
    (0..200).for_each(|piece| long.write_all_at(&data, piece << 20).unwrap());
    (0..200).rev().for_each(|piece| overlapping.write_all_at(&data, piece << 19).unwrap());
    // The code of a test build is several times larger than a release's.
    let peak = memory(a.pid(), "VmHWM:") - memory(a.pid(), "RssFile:") / 2;
    assert!(peak < (128 + 64) << 20, "{peak}");
}

#[test]
fn going_through_ever_more_files_of_one_directory_takes_little_memory_for_each() {
    // An older kernel cannot be asked to forget files.
    let most_for_each = if kernel_version() < [6, 18] { 1500 } else { 450 };
    let rig = rig!("");
    let (a, b) = (rig.mount("a", ""), rig.mount("b", "--cache 4MiB"));
    let peak_with = |names: &str| {
        a.run(&format!("for name in $(seq {names}); do echo text > $name; done"));
        a.flush();
        b.run("ls -l > /dev/null; tar c . | wc -c");
        memory(b.pid(), "VmHWM:") - memory(b.pid(), "RssFile:")
    };
    let (fewer, more) = (peak_with("1 10000"), peak_with("10001 30000"));
    assert!(more.saturating_sub(fewer) < 20_000 * most_for_each, "{fewer} bytes, and then {more}");
}

#[test]
fn files_past_the_cache_are_listed_read_and_removed_in_bulk() {
    const FILES: u64 = 9000;
    for in_each in [FILES, 100] {
        let rig = rig!("");
        let (a, b) = (rig.mount("a", ""), rig.mount("b", "--cache 4MiB"));
        for number in 0..FILES {
            let directory = a.at((number / in_each).to_string());
            fs::create_dir_all(&directory)
                .and_then(|()| fs::write(directory.join(number.to_string()), "text"))
                .unwrap();
        }
        a.flush();
        for script in
            ["ls -lR | grep -c ^-", "tar cv . 2>&1 >../archive | grep -cv /$", "find . -type f -print -delete | wc -l"]
        {
            let before = b.status();
            assert_eq!(b.run(script), FILES.to_string());
            let after = b.status();
            let calls = after.traffic.round_trips - before.traffic.round_trips;
            let bytes = after.wire_from_server - before.wire_from_server;
            println!("{script}, {in_each}: {calls} calls, {bytes} bytes");
            assert!(calls < FILES / 10 && bytes < 200 * FILES, "{script}, {in_each}: {calls} calls, {bytes} bytes");
        }
    }
}
