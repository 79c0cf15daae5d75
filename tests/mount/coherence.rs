//! Two mounts, and nothing stale between them.
#![expect(unsafe_code, reason = "mapped files change behind these tests on purpose, and are only copied from and to")]

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};

use memmap2::{Mmap, MmapMut};
use rustix::process::Signal;

use crate::rig::{Mounted, both, eventually, has, names, scaled, signal};
use crate::support::noise;
use crate::{need, rig};

fn read_at(file: &File, offset: u64, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    let length = file.read_at(&mut data, offset).unwrap();
    data[..length].to_vec()
}

fn map(file: &File) -> MmapMut {
    // SAFETY: see the top of the file.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

#[test]
fn what_is_stored_through_a_mapping_is_no_hole() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    let file = a.open("f");
    file.set_len(1 << 26).unwrap();
    let mut mapping = map(&file);
    mapping[1 << 25] = 1;
    assert_eq!(rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(0)), Ok(1 << 25));
}

#[test]
fn an_open_file_shows_each_append_and_overwrite_at_once() {
    let rig = rig!("");
    for (name, flags) in [("lease", ""), ("sprite", "--consistency sprite"), ("nvram", "--nvram-file nv --nvram 1MiB")]
    {
        let (a, b) = (rig.mount("a", flags), rig.mount("b", flags.trim_end_matches("--nvram-file nv --nvram 1MiB")));
        let mut model = noise(1, 10_000);
        a.put(name, &model);
        let reader = File::open(b.at(name)).unwrap();
        assert_eq!(read_at(&reader, 0, 1 << 20), model);
        let (writer, mut appender) = (a.open(name), File::options().append(true).open(a.at(name)).unwrap());
        for round in 0..100 {
            let (end, more, block) = (model.len(), noise(round, 100), noise(round + 100, 4096));
            appender.write_all(&more).unwrap();
            model.extend(&more);
            if round % 2 == 0 {
                assert_eq!(reader.metadata().unwrap().len(), model.len() as u64, "{name} {round}");
            }
            assert_eq!(read_at(&reader, end as u64, 200), more, "{name} {round}");
            writer.write_all_at(&block, 4096).unwrap();
            model[4096..8192].copy_from_slice(&block);
            assert!(read_at(&reader, 0, 1 << 20) == model, "{name} {round}");
        }
        drop((reader, writer, appender));
        [a, b].into_iter().for_each(Mounted::stop);
    }
}

#[test]
fn a_name_that_was_missed_is_found_and_listed() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    for round in 0..20 {
        let (directory, file) = (format!("d{round}"), format!("d{round}/f"));
        fs::create_dir(a.at(&directory)).unwrap();
        for _ in 0..3 {
            assert!(!b.at(&file).exists() && names(b.at(&directory)).is_empty());
        }
        a.put(&file, "new");
        assert_eq!((b.get(&file), names(b.at(&directory))), (b"new".to_vec(), vec!["f".into()]));
    }
}

#[test]
fn simultaneous_changes_to_one_directory_all_arrive() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    (0..20).for_each(|round| fs::create_dir(a.at(round.to_string())).unwrap());
    let start = std::sync::Barrier::new(2);
    both([&a, &b], |side, mount| {
        for round in 0..20 {
            let [ours, theirs] = [side, 1 - side].map(|side| format!("{round}/{side}"));
            assert!(!mount.at(&theirs).exists());
            start.wait();
            mount.put(&ours, "x");
            drop(mount.open(&format!("{round}/both")));
            start.wait();
            assert_eq!((mount.get(&theirs), names(mount.at(round.to_string())).len()), (b"x".to_vec(), 3));
        }
    });
}

#[test]
fn appended_lines_stay_whole() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    both([&a, &b], |side, mount| {
        mount.run(&format!("for line in $(seq 1000); do echo side {side} line $line >> reopened; done"));
        let mut kept = File::options().append(true).create(true).open(mount.at("kept")).unwrap();
        (1..=1000).for_each(|line| kept.write_all(format!("side {side} line {line}\n").as_bytes()).unwrap());
    });
    for (name, side) in [("reopened", 0), ("reopened", 1), ("kept", 0), ("kept", 1)] {
        let text = String::from_utf8([&a, &b][side].get(name)).unwrap();
        let ours = text.lines().filter_map(|line| line.strip_prefix(&format!("side {side} line ")));
        assert!(text.lines().count() == 2000 && ours.eq((1..=1000).map(|line| line.to_string())), "{name}");
    }
}

#[test]
fn a_replaced_file_is_always_one_whole_version() {
    let rig = rig!("");
    let ((a, b), is_done) = (rig.pair(), AtomicBool::new(false));
    a.put("f", [0; 10_000]);
    let [_, versions] = both([&a, &b], |side, mount| {
        let mut seen = vec![0];
        while side == 1 && !is_done.load(Ordering::SeqCst) {
            assert_eq!(fs::metadata(mount.at("f")).unwrap().len(), 10_000);
            let data = mount.get("f");
            assert!(data == [data[0]; 10_000] && Some(&data[0]) >= seen.last());
            seen.push(data[0]);
        }
        for version in (1..=255).filter(|_| side == 0) {
            mount.put("f.new", [version; 10_000]);
            fs::rename(mount.at("f.new"), mount.at("f")).unwrap();
        }
        is_done.store(true, Ordering::SeqCst);
        seen
    });
    assert!(versions.len() > 1 && b.get("f")[0] == 255);
}

#[test]
fn an_open_file_outlives_its_name_and_then_frees_its_space() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    let (file, data, used) = (a.open("f"), noise(1, 4 << 20), || rig.status()["space"]["used"].as_u64().unwrap());
    file.write_all_at(&data, 0).and_then(|()| file.sync_all()).unwrap();
    fs::remove_file(b.at("f")).unwrap();
    b.flush();
    file.write_all_at(b"still", 4 << 20).unwrap();
    assert!(read_at(&file, 0, 5 << 20) == [&data[..], b"still"].concat());
    assert!(file.metadata().unwrap().nlink() == 0 && !a.at("f").exists() && used() > 4 << 20);
    drop(file);
    eventually("the space returned", || (a.flush(), used() < 1 << 20).1);
}

#[test]
fn stores_through_a_mapping_reach_the_other_mount() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.put("f", [0; 20_000]);
    let mut mapping = map(&a.open("f"));
    mapping[5000..5005].copy_from_slice(b"first");
    assert_eq!(&b.get("f")[5000..5005], b"first");
    mapping[15_000..15_006].copy_from_slice(b"second");
    drop(mapping);
    assert_eq!(&b.get("f")[15_000..15_006], b"second");
}

#[test]
fn mappings_that_take_turns_under_a_lock_miss_nothing() {
    let rig = rig!("");
    for flags in ["", "--consistency sprite"] {
        let mounts = ["a", "b"].map(|name| rig.mount(name, flags));
        mounts[0].put("f", [0; 100]);
        let files = mounts.each_ref().map(|mount| mount.open("f"));
        let mut mappings = files.each_ref().map(map);
        for turn in 0..200u8 {
            let (file, mapping) = (&files[usize::from(turn % 2)], &mut mappings[usize::from(turn % 2)]);
            file.lock().unwrap();
            assert_eq!(std::hint::black_box(&*mapping)[7], turn, "{flags}");
            // SQLite reads through its mapping, and writes with calls.
            match turn < 100 {
                true => file.write_all_at(&[turn + 1], 7).unwrap(),
                false => mapping[7] = turn + 1,
            }
            file.unlock().unwrap();
        }
        for turn in 0..30 {
            files[0].lock().unwrap();
            mappings[0][7] = turn;
            files.iter().for_each(|file| file.lock_shared().unwrap());
            assert_eq!(read_at(&files[1], 7, 1), [turn], "after a lock was made shared, with {flags:?}");
            files.iter().for_each(|file| file.unlock().unwrap());
        }
        drop((mappings, files));
        mounts.into_iter().for_each(|mount| mount.stop());
    }
}

#[test]
fn stores_that_outgrow_the_cache_are_all_there_after_a_recall_a_flush_or_a_stop() {
    let rig = rig!("");
    for way in ["recall", "flush", "stop"] {
        let (mut a, b, data) = (rig.mount("a", "--cache 1MiB"), rig.mount("b", ""), noise(1, 16 << 20));
        let file = a.open(way);
        file.set_len(16 << 20).unwrap();
        let mut mapping = map(&file);
        mapping.copy_from_slice(&data);
        if way == "flush" {
            a.flush();
            assert_eq!(a.status().traffic.to_server(), 16 << 20);
        } else if way == "stop" {
            signal(a.pid(), Signal::TERM);
            assert_eq!(a.ended().code, 0);
        }
        assert!(b.get(way) == data, "{way}");
        b.stop();
    }
}

#[test]
fn fallocate_spares_what_the_other_mount_writes_meanwhile() {
    let rig = rig!("");
    let ((a, b), start) = (rig.pair(), std::sync::Barrier::new(2));
    both([&a, &b], |side, mount| {
        let file = mount.open("f");
        for record in 0..300 {
            start.wait();
            match side {
                0 => rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), record * 100, 50).unwrap(),
                _ => file.write_all_at(&[1; 100], record * 100).unwrap(),
            }
        }
    });
    assert!(a.get("f") == [1; 30_000]);
}

#[test]
fn a_directory_that_stays_open_lists_each_change_though_its_time_is_put_back() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir d; touch -d @1 d");
    a.stop();
    let (a, mut listing) = (rig.mount("a", ""), rustix::fs::Dir::read_from(File::open(b.at("d")).unwrap()).unwrap());
    for count in 0..20 {
        for _ in 0..2 {
            listing.rewind();
            assert_eq!(listing.by_ref().count(), count + 2);
        }
        a.run(&format!("touch d/{count}; touch -d @1 d"));
    }
}

#[test]
fn a_mapping_is_read_while_the_other_mount_rewrites_the_file() {
    let rig = rig!("");
    let ((a, b), is_done) = (rig.pair(), AtomicBool::new(false));
    a.put("f", vec![0; 1 << 20]);
    // SAFETY: see the top of the file.
    let mapping = unsafe { Mmap::map(&File::open(b.at("f")).unwrap()) }.unwrap();
    both([&a, &b], |side, mount| {
        while side == 1 && !is_done.load(Ordering::SeqCst) {
            assert!(std::hint::black_box(&mapping).iter().step_by(4096).all(|byte| *byte <= 30));
        }
        (1..=30).filter(|_| side == 0).for_each(|version| mount.open("f").write_all(&vec![version; 1 << 20]).unwrap());
        is_done.store(true, Ordering::SeqCst);
    });
    eventually("the mapping shows the last version", || std::hint::black_box(&mapping).iter().all(|byte| *byte == 30));
}

#[test]
fn locks_hold_across_mounts_and_end_with_their_holder() {
    use rustix::fs::{FlockOperation::*, fcntl_lock};
    let rig = rig!("");
    let (a, b) = rig.pair();
    let (ours, theirs) = (a.open("f"), b.open("f"));
    ours.lock_shared().and_then(|()| theirs.lock_shared()).and_then(|()| theirs.unlock()).unwrap();
    assert!(theirs.try_lock().is_err() && a.open("f").try_lock().is_err());
    assert_eq!(b.run("timeout 0.3 flock f true || echo $?; flock -w 0.3 f true || echo $?"), "124\n1");
    drop(ours);
    theirs.lock().and_then(|()| theirs.unlock()).unwrap();

    let ours = a.open("f");
    fcntl_lock(&ours, LockExclusive).unwrap();
    assert_eq!(fcntl_lock(&theirs, NonBlockingLockShared), Err(rustix::io::Errno::AGAIN));
    drop(a.open("f"));
    fcntl_lock(&theirs, NonBlockingLockExclusive).and_then(|()| fcntl_lock(&theirs, Unlock)).unwrap();

    a.put("count", "0");
    both([&a, &b], |_, mount| {
        mount.run("for _ in $(seq 50); do flock f sh -c 'echo $(($(cat count) + 1)) > count'; done")
    });
    assert_eq!(b.run("cat count"), "100");
}

#[test]
fn a_waiter_that_is_killed_leaves_no_lock_on_a_shared_descriptor() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    let (theirs, shared) = (b.open("f"), a.open("f"));
    for _ in 0..8 {
        theirs.lock().unwrap();
        let mut waiter = std::process::Command::new("timeout");
        waiter.args(["--foreground", "-s", "KILL", "0.2", "flock", "0"]).stdin(shared.try_clone().unwrap());
        assert!(!waiter.status().unwrap().success());
        let calls = a.status().traffic.round_trips;
        theirs.unlock().unwrap();
        eventually("the wait has ended", || a.status().traffic.round_trips > calls);
        eventually("the lock is free", || theirs.try_lock().is_ok());
    }
}

#[test]
fn sqlite_counts_every_commit() {
    need!(has("sqlite3"), "sqlite3");
    let rig = rig!("");
    let (a, b) = rig.pair();
    let commit = |count| {
        format!("{{ echo .timeout 100000; seq {count} | sed 's/.*/insert into t values (&);/'; }} | sqlite3 -bail")
    };
    a.run("sqlite3 db 'create table t (n)'; sqlite3 wal 'pragma journal_mode = wal; create table t (n)'");
    both([&a, &b], |_, mount| mount.run(&format!("{} db", commit(scaled(1000)))));
    let counted = b.run("sqlite3 db 'select count(*), count(distinct n) from t; pragma integrity_check'");
    assert_eq!(counted, format!("{}|{}\nok", scaled(2000), scaled(1000)));

    let killed = "coproc exec sqlite3 wal; victim=$COPROC_PID
        say() { echo \"$1 select 'done';\" >&${COPROC[1]}; read -r <&${COPROC[0]}; }; say 'insert into t values (0);'";
    a.run(&format!(
        "{killed}; {0} wal; say 'begin; insert into t values (-1);'; kill -9 $victim; {0} wal",
        commit(100)
    ));
    assert_eq!(b.run("sqlite3 wal 'select count(*), min(n) from t; pragma integrity_check'"), "201|0\nok");
}

#[test]
fn a_second_git_status_sends_nothing_and_a_third_sees_the_edit() {
    need!(has("git"), "git");
    let rig = rig!("--lease 2s");
    let (a, b) = rig.pair();
    b.run("git init -q; seq 200 | split -l 1; touch -d yesterday x*; git add .; git -c user.name=a -c user.email=a@b commit -qm all");
    b.flush();
    assert_eq!(a.run("git status --short; git status --short"), "");
    a.flush();
    let before = a.status().traffic;
    // Longer than the lease, and so than anything that the kernel was lent.
    std::thread::sleep(std::time::Duration::from_secs(scaled(120) as u64));
    assert_eq!(a.run("git status --short"), "");
    let after = a.status().traffic;
    assert!(
        after.round_trips - before.round_trips <= 2 && after.from_server() == before.from_server(),
        "{before:?} {after:?}"
    );
    b.put("xaa", "2\n");
    assert_eq!(a.run("git status --short"), " M xaa");
}

#[test]
fn the_kernel_answers_alone_while_the_lease_is_held() {
    let rig = rig!("--lease 60s");
    let (a, b) = rig.pair();
    b.run("mkdir d; echo text > d/f; ln -s f d/l");
    b.stop();
    let (mut file, mut text) = (File::open(a.at("d/f")).unwrap(), String::new());
    file.read_to_string(&mut text).unwrap();
    let look = || assert!(a.at("d/l").is_file() && !a.at("d/none").exists() && read_at(&file, 0, 9) == b"text\n");
    (0..3).for_each(|_| look());
    let before = a.status().requests;
    (0..100).for_each(|_| look());
    // A kernel that cannot expire names is lent them for a second at a time.
    assert!(a.status().requests - before <= 5);
}
