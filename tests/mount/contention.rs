//! A directory that two mounts change by turns, so that neither keeps a lease of it.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::rig;
use crate::rig::{Mounted, errno, is_root};

const TURNS: u64 = 100;

/// Both mounts take `TURNS` turns. Returns the round trips for one, rounded, with the answers to callbacks.
fn cost(mounts: [&Mounted; 2], turn: impl Fn(&Mounted, u64)) -> u64 {
    let calls = || mounts.iter().map(|mount| mount.status().traffic.round_trips).sum::<u64>();
    let before = calls();
    (0..2 * TURNS).for_each(|number| turn(mounts[number as usize % 2], number));
    (calls() - before + TURNS) / (2 * TURNS)
}

fn contend(mounts: [&Mounted; 2], directory: &str) {
    for number in 0..40 {
        let (mount, name) = (mounts[number % 2], format!("{directory}/passing"));
        fs::create_dir(mount.at(&name)).and_then(|()| fs::remove_dir(mount.at(&name))).unwrap();
    }
}

#[test]
fn a_change_costs_one_round_trip_beside_the_lookup_of_a_new_name() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    let mounts = [&a, &b];
    a.run("mkdir d");
    contend(mounts, "d");
    let [old, new] =
        ["old", "new"].map(|name| move |mount: &Mounted, number: u64| mount.at(format!("d/{name}{number}")));
    let deliver = |mount: &Mounted, number| {
        fs::write(old(mount, number), "text").and_then(|()| fs::rename(old(mount, number), new(mount, number))).unwrap()
    };
    let costs = [
        ("create", cost(mounts, |mount, number| drop(fs::File::create(old(mount, number)).unwrap())), 2),
        ("rename", cost(mounts, |mount, number| fs::rename(old(mount, number), new(mount, number)).unwrap()), 2),
        ("remove", cost(mounts, |mount, number| fs::remove_file(new(mount, number)).unwrap()), 1),
        ("deliver", cost(mounts, deliver), 5),
    ];
    assert!(costs.iter().all(|(_, cost, most)| cost <= most), "{costs:?}");
}

#[test]
fn names_and_the_directory_itself_are_never_stale() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir d e");
    let changes =
        [("mv d/f d/g", None), ("rm d/f", None), ("echo new > d/g; mv d/g d/f", Some("new\n")), ("mv d e/d", None)];
    for (change, expected) in changes {
        contend([&a, &b], "d");
        a.put("d/f", "old");
        b.run(change);
        assert_eq!(fs::read_to_string(a.at("d/f")).ok().as_deref(), expected, "after {change}");
    }
    contend([&a, &b], "e/d");
    b.run("mkdir e/d/inner");
    let [seen, real] = [&a, &b].map(|mount| fs::metadata(mount.at("e/d")).unwrap());
    assert_eq!((seen.nlink(), seen.modified().unwrap()), (3, real.modified().unwrap()));
    contend([&a, &b], "e/d");
    let held = fs::File::open(a.at("e/d")).unwrap();
    b.run("mv e/d moved");
    let parent = rustix::fs::openat(&held, "..", rustix::fs::OFlags::DIRECTORY, rustix::fs::Mode::empty()).unwrap();
    assert_eq!(fs::File::from(parent).metadata().unwrap().ino(), fs::metadata(&a.directory).unwrap().ino());
    b.run("rm -r moved");
    assert_eq!(errno(rustix::fs::mkdirat(&held, "x", rustix::fs::Mode::RWXU).map_err(Into::into)), Some(libc::ENOENT));
}

#[test]
fn a_right_that_either_mount_takes_away_is_gone_at_once() {
    crate::need!(is_root(), "root");
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir d");
    let may_create = |name: &str| {
        a.run(&format!(
            "setpriv --reuid 65534 --regid 65534 --clear-groups sh -c 'true > d/{name}' && echo yes || echo no"
        ))
    };
    for (number, changer) in [&b, &a].into_iter().enumerate() {
        for (mode, expected) in [("777", "yes"), ("755", "no")] {
            contend([&a, &b], "d");
            changer.run(&format!("chmod {mode} d"));
            assert_eq!(may_create(&format!("{number}-{mode}")), expected);
        }
    }
}

#[test]
fn other_threads_in_the_directory_do_not_make_a_check_of_rights_stale() {
    crate::need!(is_root(), "root");
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir d; echo secret > d/f");
    let is_done = AtomicBool::new(false);
    let wrong = std::thread::scope(|scope| {
        for (number, mount) in [&a, &a, &b].into_iter().enumerate() {
            let (is_done, path) = (&is_done, mount.at(format!("d/{number}")));
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    fs::write(&path, "").unwrap();
                    (0..5).for_each(|_| drop(fs::File::open(&path).unwrap()));
                    fs::remove_file(&path).unwrap();
                }
            });
        }
        // A path from the root would need rights to the test's folder.
        let top = fs::File::open(&a.directory).unwrap();
        let is_wrong = |mode: &u32| {
            fs::set_permissions(b.at("d"), fs::Permissions::from_mode(*mode)).unwrap();
            let open_as_nobody = || {
                rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65534)).unwrap();
                rustix::fs::openat(&top, "d/f", rustix::fs::OFlags::RDONLY, rustix::fs::Mode::empty()).is_ok()
            };
            std::thread::scope(|scope| scope.spawn(open_as_nobody).join().unwrap()) != (*mode == 0o777)
        };
        let wrong = std::panic::catch_unwind(AssertUnwindSafe(|| {
            [0o777, 0o700].repeat(100).into_iter().filter(is_wrong).count()
        }));
        is_done.store(true, Ordering::Relaxed);
        wrong.unwrap()
    });
    assert_eq!(wrong, 0);
    a.assert_met_no_deadline();
}

#[test]
fn a_mount_that_is_left_alone_earns_the_directory_back() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir d");
    contend([&a, &b], "d");
    a.run("cd d; seq 300 | xargs touch");
    let before = a.status().traffic.round_trips;
    a.run("cd d; seq 301 600 | xargs touch");
    assert!(a.status().traffic.round_trips - before < 10, "{before}, then {:?}", a.status().traffic);
}
