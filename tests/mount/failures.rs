//! Mounts and servers that are frozen, killed, stopped, slow or full.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rustix::process::Signal;

use crate::rig::{PROGRAM, errno, eventually, freeze, is_root, names, shell, signal};
use crate::support::{noise, spritefs};
use crate::{need, rig};

#[test]
fn a_lock_that_has_lapsed_lets_nothing_be_written() {
    let rig = rig!("--lease 2s");
    let (a, b) = rig.pair();
    let ours = a.open("f");
    ours.lock().and_then(|()| ours.write_all_at(b"from a", 0)).and_then(|()| ours.sync_all()).unwrap();
    freeze(a.pid());
    let theirs = b.open("f");
    theirs.lock().and_then(|()| theirs.write_all_at(b"from b", 0)).unwrap();
    signal(a.pid(), Signal::CONT);
    assert_eq!(errno(ours.write_all_at(b"late a", 0)), Some(libc::EIO));
    assert!(a.status().recent_errors[0].contains("lapsed"));
    signal(b.pid(), Signal::TERM);
    drop((ours, theirs));
    let ours = a.open("f");
    ours.lock().unwrap();
    assert_eq!(a.get("f"), b"from b");
}

#[test]
fn an_open_directory_that_was_removed_keeps_its_last_attributes_over_a_restart() {
    let mut rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir d");
    let open = File::open(a.at("d")).unwrap();
    b.run("chmod 711 d; touch -d @1000 d; rmdir d; ls; sync .");
    assert_eq!(names(a.at("")), [""; 0]);
    rig.restart_server();
    let last = open.metadata().unwrap();
    assert_eq!((last.nlink(), last.mode() & 0o777, last.mtime()), (0, 0o711, 1000));
}

#[test]
fn a_running_program_is_guarded_again_after_a_lapse() {
    let rig = rig!("--lease 1s");
    let (a, b) = rig.pair();
    a.run("cp /bin/bash tool; sync tool");
    let mut command = Command::new(a.at("tool"));
    let mut running = command.args(["-c", "read line"]).stdin(std::process::Stdio::piped()).spawn().unwrap();
    let open = || errno(File::options().write(true).open(b.at("tool")));
    assert_eq!(open(), Some(libc::ETXTBSY));
    freeze(a.pid());
    eventually("the lease has lapsed", || open().is_none());
    signal(a.pid(), Signal::CONT);
    eventually("it is guarded again", || open() == Some(libc::ETXTBSY));
    running.wait().unwrap();
}

#[test]
fn a_conflict_is_reported_by_fsync_and_status_and_its_copy_keeps_the_mode() {
    let rig = rig!("--lease 1s");
    let (a, b) = rig.pair();
    let owner = if is_root() { "chown 1001:2000 f" } else { "true" };
    b.run(&format!("echo first > f; chmod 664 f; {owner}; sync f"));
    let ours = a.open("f");
    ours.write_all_at(b"from a", 0).unwrap();
    freeze(a.pid());
    // No child may start now, since it would close `ours` and wait for the frozen mount.
    let theirs = b.open("f");
    theirs.write_all_at(b"from b", 0).and_then(|()| theirs.sync_all()).unwrap();
    signal(a.pid(), Signal::CONT);
    eventually("status lists the copy", || a.status().conflicts.iter().any(|text| text.contains("f.conflict-1")));
    // As a child process closes what it inherits.
    drop(ours.try_clone().unwrap());
    assert_eq!([(); 2].map(|()| errno(ours.sync_all())), [Some(libc::EIO), None]);
    assert_eq!(b.run("stat -c '%a %u %g' f.conflict-1"), b.run("stat -c '%a %u %g' f"));
    assert!(rig.run("$SPRITEFS status a").contains("Conflict: "));
}

#[test]
fn a_conflict_of_a_closed_file_waits_for_an_fsync_and_a_copy_of_a_replaced_one_stays_in_its_place() {
    for flags in ["--consistency lease", "--consistency sprite"] {
        let rig = rig!("--lease 1s");
        // The mounts must not meet before the freeze, or the first would send its work early.
        let (maker, owner) = (rig.mount("c", ""), if is_root() { "chown 1001:2000 d/* e/*" } else { "true" });
        maker.run(&format!("mkdir d e; touch d/kept d/replaced e/orphan; chmod 664 d/* e/*; {owner}"));
        let owner = maker.run("stat -c '%u %g' d/kept");
        maker.stop();
        let (a, b) = (rig.mount("a", &format!("{flags} --delay 1h")), rig.mount("b", ""));
        a.run("for f in d/kept d/replaced e/orphan; do echo from a 1<> $f; done; chmod 640 d/replaced; sync d");
        freeze(a.pid());
        b.run("echo from b > d/kept; echo from b > d/new; mv d/new d/replaced; rm -r e; sync d/*");
        signal(a.pid(), Signal::CONT);
        eventually("status lists the copies", || a.status().conflicts.len() == 3);
        a.run("cat d/kept; echo more >> d/kept");
        assert_eq!([(); 2].map(|()| shell(&a.directory, "sync d/kept").code), [1, 0], "{flags}");
        let copies = [("d/kept", 664), ("d/replaced", 640), ("orphan", 600)];
        for (name, mode) in copies {
            let found = b.run(&format!("cat {name}.conflict-1; stat -c '%a %u %g' {name}.conflict-1"));
            assert_eq!(found, format!("from a\n{mode} {owner}"), "{flags}");
        }
    }
}

#[test]
fn a_frozen_mount_holds_up_only_its_own_files_and_is_named() {
    let rig = rig!("--lease 4s");
    let (a, b) = rig.pair();
    b.run("echo old > f; echo other > g; sync f g");
    a.put("f", "new\n");
    freeze(a.pid());
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| b.get("f"));
        eventually("somebody waits", || rig.status()["waits"][0].is_object());
        assert_eq!(b.get("g"), b"other\n");
        let shown = rig.run("$SPRITEFS status b");
        assert!(
            shown.split_once("Waiting").is_some_and(|(_, waits)| waits.contains(&format!(":{})", a.pid()))),
            "{shown}"
        );
        assert!(!reader.is_finished() && !reader.join().unwrap().starts_with(b"new"));
    });
    signal(a.pid(), Signal::CONT);
    eventually("the late write is applied", || a.get("f") == b"new\n" && b.get("f") == b"new\n");
}

#[test]
fn waiting_for_a_frozen_server_ends() {
    let rig = rig!("--lease 1s");
    let (a, mut b) = rig.pair();
    a.put("f", "kept");
    let file = File::open(a.at("f")).unwrap();
    a.flush();
    freeze(rig.server_pid());
    eventually("ls waits, and is interrupted", || rig.run("timeout -s INT 0.3 ls a || echo $?") == "124");
    assert!(a.status().recent_errors.is_empty(), "the interrupt came only at the deadline");
    assert_eq!(errno(fs::metadata(a.at("other"))), Some(libc::ETIMEDOUT));
    rig.run("$SPRITEFS unmount --force b");
    std::thread::scope(|scope| {
        let lister = scope.spawn(|| names(&a.directory));
        signal(rig.server_pid(), Signal::CONT);
        assert_eq!(lister.join().unwrap(), ["f"]);
    });
    assert_eq!((std::io::read_to_string(file).unwrap().as_str(), b.ended().code), ("kept", 0));
}

#[test]
fn every_way_to_unmount_drains() {
    let rig = rig!("");
    let ways = [
        "kill -TERM $0",
        "kill -INT $0",
        "kill -HUP $0",
        "$SPRITEFS unmount a",
        if is_root() { "umount $PWD/a" } else { "fusermount3 -u a" },
    ];
    for (round, way) in ways.into_iter().enumerate() {
        // Under `nohup`, the mount would inherit that SIGHUP is ignored.
        let mut command = Command::new("env");
        command.args(["--default-signal=HUP", PROGRAM]);
        let (mut a, data) = (rig.mount_with(command, &rig.address, "a", ""), noise(round as u64, 3 << 20));
        a.run(&format!("mkdir d{round}"));
        a.put(&format!("d{round}/f"), &data);
        rig.run(&way.replace("$0", &a.pid().to_string()));
        if way.contains("mount ") && !way.contains("fusermount") {
            assert!(
                rig.status()["space"]["used"].as_u64().unwrap() > (round as u64 + 1) * (3 << 20),
                "{way} did not wait"
            );
        }
        assert!(a.ended().code == 0 && names(&a.directory).is_empty(), "{way}");
        let b = rig.mount("b", "");
        assert!(b.get(&format!("d{round}/f")) == data, "{way}");
        b.stop();
    }
}

#[test]
fn a_second_signal_ends_the_wait_for_a_server_that_has_everything() {
    let rig = rig!("");
    let mut a = rig.mount("a", "");
    freeze(rig.server_pid());
    rig.run(if is_root() { "umount -c -i $PWD/a" } else { "fusermount3 -u a" });
    a.await_log("unmounted");
    signal(a.pid(), Signal::TERM);
    a.await_log("another signal");
    signal(a.pid(), Signal::TERM);
    a.await_log("this process was stopped");
    assert_eq!(a.ended().code, 0);
    signal(rig.server_pid(), Signal::CONT);
}

#[test]
fn a_signal_after_an_unmount_lets_the_drain_finish_and_a_second_does_not() {
    let rig = rig!("");
    for (name, signals) in [("kept", 1), ("lost", 2)] {
        let mut a = rig.mount("a", "");
        a.put(name, name);
        freeze(rig.server_pid());
        // Like systemd's `umount -c`, it does not begin with a statfs.
        rig.run(if is_root() { "umount -c -i $PWD/a" } else { "fusermount3 -u a" });
        a.await_log("unmounted");
        signal(a.pid(), Signal::TERM);
        a.await_log("another signal");
        if signals == 2 {
            signal(a.pid(), Signal::TERM);
            a.ended().assert_fails(1, &["4 bytes", "lost"]);
        }
        signal(rig.server_pid(), Signal::CONT);
        if signals == 1 {
            assert_eq!((a.ended().code, rig.mount("b", "").get(name)), (0, name.into()));
        }
    }
}

#[test]
fn an_nvram_file_that_does_not_fit_its_disk_is_an_error() {
    need!(is_root(), "root");
    let rig = rig!("");
    rig.mount("a", "--nvram-file nv --nvram 1MiB").stop();
    let mount = format!("timeout 20 $SPRITEFS mount -f {} a --nvram 1MiB --nvram-file", rig.address);
    let said = rig.run(&format!(
        "mkdir small; unshare --mount bash -c 'mount -t tmpfs -o size=1M none small
        {mount} small/new 2>&1; echo left: $(ls small).
        cp --sparse=always nv small/copy; {mount} small/copy 2>&1; echo status $?'"
    ));
    assert!(
        said.matches("No space left").count() == 2 && said.contains("left: .") && said.ends_with("status 1"),
        "{said}"
    );
}

#[test]
fn a_mount_that_was_detached_leaves_its_successor_alone() {
    let rig = rig!("");
    let mut old = rig.mount("a", "");
    let file = old.open("f");
    rig.run("$SPRITEFS unmount --lazy a");
    let new = rig.mount("a", "");
    file.write_all_at(b"late", 0).unwrap();
    signal(old.pid(), Signal::TERM);
    assert_eq!((old.ended().code, new.get("f")), (0, b"late".to_vec()));
}

#[test]
fn an_unmount_that_cannot_drain_fails_and_says_what_remains() {
    need!(is_root(), "root");
    let mut rig = rig!("--lease 1s");
    let (a, mut b) = rig.pair();
    a.put("f", "12345");
    b.put("g", "123");
    rig.server = None;
    signal(b.pid(), Signal::TERM);
    let folder = &rig.path("");
    let [ours, plain] = std::thread::scope(|scope| {
        let unmount = |script: &'static str| scope.spawn(move || shell(folder, script));
        ["$SPRITEFS unmount a", "sleep 2; umount $PWD/a"].map(unmount).map(|unmount| unmount.join().unwrap())
    });
    ours.assert_fails(1, &["5 bytes of 1 files", "stays mounted"]);
    plain.assert_fails(32, &["busy"]);
    b.ended().assert_fails(1, &["3 bytes of 1 files", "lost"]);
    rig.restart_server();
    a.stop();
    assert_eq!(rig.mount("c", "").get("f"), b"12345");
}

#[test]
fn a_killed_server_only_delays_a_program() {
    let mut rig = rig!("");
    let a = rig.mount("a", "--cache 256KiB");
    let (steps, data) = (AtomicUsize::new(0), |step: usize| noise(step as u64, 30_000));
    std::thread::scope(|scope| {
        let program = scope.spawn(|| {
            let mut log = a.open("log");
            for step in 0..150 {
                a.put("draft", data(step));
                fs::rename(a.at("draft"), a.at(step.to_string()))
                    .and_then(|()| log.write_all(&a.get(&(step / 2).to_string())))
                    .unwrap();
                steps.store(step, Ordering::SeqCst);
            }
        });
        for step in [20, 60] {
            eventually("it goes on", || steps.load(Ordering::SeqCst) >= step || program.is_finished());
            rig.restart_server();
        }
    });
    assert!(rig.mount("b", "").get("log") == Vec::from_iter((0..150).flat_map(|step| data(step / 2))));
}

#[test]
fn a_killed_nvram_mount_loses_no_completed_change() {
    let rig = rig!("");
    for (round, recovers) in [false, true, false, true].into_iter().enumerate() {
        let (mut a, done) = (rig.mount("a", "--nvram-file nv --nvram 2MiB"), AtomicUsize::new(0));
        let (name, data) =
            (|step: usize| format!("{round}/{step}"), |step: usize| noise(step as u64, step * 97 % 20_000));
        fs::create_dir(a.at(round.to_string())).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let draft = a.at(format!("{round}/draft"));
                let write = |step: &usize| {
                    fs::write(&draft, data(*step)).and_then(|()| fs::rename(&draft, a.at(name(*step)))).is_ok()
                };
                (0..).take_while(write).for_each(|step| done.store(step + 1, Ordering::SeqCst));
            });
            eventually("it has written", || done.load(Ordering::SeqCst) > 50 + round * 150);
            signal(a.pid(), Signal::KILL);
        });
        a.ended();
        if recovers {
            rig.run(&format!("$SPRITEFS recover nv --server {}", rig.address));
        }
        // On the dead mount's directory.
        let again = rig.mount("a", if recovers { "" } else { "--nvram-file nv --nvram 2MiB" });
        (0..done.load(Ordering::SeqCst))
            .for_each(|step| assert!(again.get(&name(step)) == data(step), "{}", name(step)));
        again.stop();
    }
}

#[test]
fn a_full_server_says_so_and_takes_data_again_after_a_delete() {
    let rig = rig!("--capacity 32MiB");
    let a = rig.mount("a", "");
    let fill = |name: &str| {
        let mut file = File::create(a.at(name)).unwrap();
        let (written, error) =
            (0..64).find_map(|count| Some((count, errno(file.write_all(&noise(count, 1 << 20)))?))).unwrap();
        file.sync_all().unwrap();
        assert!(
            error == libc::ENOSPC
                && a.get(name).chunks_exact(1 << 20).eq((0..written).map(|count| noise(count, 1 << 20)))
        );
        written
    };
    let first = fill("first");
    fs::remove_file(a.at("first")).unwrap();
    eventually("the file is closed", || a.status().open_files == 0);
    assert!(first >= 8 && fill("second") + 2 >= first);
}

/// Carries `rate` bytes a second to the server. Returns its address, and how many it had carried when `marker` passed.
fn slow_link(server: String, rate: usize, marker: Vec<u8>) -> (String, Arc<AtomicUsize>) {
    let (listener, passed_at) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let (address, result) = (listener.local_addr().unwrap().to_string(), passed_at.clone());
    let carry = move |mut near: TcpStream| {
        let (mut far, mut carried, mut piece) = (TcpStream::connect(&server)?, Vec::<u8>::new(), vec![0; rate / 50]);
        let (mut from, mut to) = (far.try_clone()?, near.try_clone()?);
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        while let length @ 1.. = near.read(&mut piece)? {
            std::thread::sleep(Duration::from_secs_f64(length as f64 / rate as f64));
            far.write_all(&piece[..length])?;
            carried.extend(&piece[..length]);
            if carried[carried.len().saturating_sub(length + marker.len())..]
                .windows(marker.len())
                .any(|bytes| bytes == marker)
            {
                passed_at.store(carried.len(), Ordering::SeqCst);
            }
        }
        std::io::Result::Ok(())
    };
    std::thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .zip(std::iter::repeat_n(carry, 4))
            .for_each(|(near, carry)| _ = std::thread::spawn(move || carry(near)))
    });
    (address, result)
}

#[test]
fn later_writes_do_not_starve_an_earlier_one() {
    const RATE: usize = 1 << 20;
    let rig = rig!("");
    let (address, passed_at) = slow_link(rig.address.clone(), RATE, noise(0, 64));
    let (a, mut count) = (rig.mount_with(Command::new(PROGRAM), &address, "a", "--delay 1s"), 0);
    a.put("f", noise(0, 64));
    eventually("f has arrived", || {
        count += 1;
        a.put(&count.to_string(), noise(count, RATE / 10));
        passed_at.load(Ordering::SeqCst) > 0
    });
    // The others come five times as fast as the link takes them, and only one batch of them may travel with it.
    assert!(passed_at.load(Ordering::SeqCst) <= 2 * RATE && count > 20);
    assert_eq!(
        spritefs(&format!("status {} --json", a.directory.display()), "").json()["mount"]["to_server"]["recall"],
        0
    );
}
