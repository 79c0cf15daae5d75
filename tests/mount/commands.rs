//! Ways to mount, and the commands around a mount.

use std::fs;
use std::process::Command;

use spritefs_client::Fetch;

use crate::rig::{PROGRAM, Watchdog, errno, eventually, has, is_root, names, shell};
use crate::support::{ServerProcess, free_address, spritefs};
use crate::{need, rig};

#[test]
fn the_command_returns_once_the_mount_is_ready_or_says_why_not() {
    let rig = rig!("");
    let (address, _watchdog) = (&rig.address, Watchdog::over(&rig.path("a"), 0));
    let mount = |rest: &str| {
        shell(&rig.path(""), &format!("export XDG_STATE_HOME=$PWD XDG_CACHE_HOME=$PWD; $SPRITEFS mount {rest}"))
    };
    rig.run("mkdir a; touch file");
    for (rest, code, saying) in [
        ("@ missing", 2, "name a directory that exists"),
        ("@ file", 2, "not a directory"),
        ("@:/missing a", 1, "missing"),
        ("@ a -o nonsense", 2, "\"nonsense\" is no option"),
        ("@ a -o cache=lots", 2, "--cache"),
        ("@ a --policy unified", 2, "--nvram-file"),
        ("@ a --nvram-file a/nv", 2, "inside"),
        ("@ a --record missing/trace", 2, "cannot record"),
        ("@ a --record new --nvram-file new", 2, "cannot record"),
        ("@/sub a", 2, "HOST:PORT:/PATH"),
        ("@:sub a", 2, "HOST:PORT:/PATH"),
        ("@ a -o remount,ro", 2, "mount again"),
        ("nowhere a", 2, "HOST:PORT"),
        (&format!("{} a", free_address()), 1, "127.0.0."),
    ] {
        mount(&rest.replace('@', address)).assert_fails(code, &[saying]);
    }
    assert_eq!(rig.status()["client_count"], 0);
    assert_eq!(mount(&format!("{address} a && echo text > a/f")).code, 0);
    mount(&format!("{address} a")).assert_fails(2, &["mounted already"]);
    let status = spritefs(&format!("status {} --json", rig.path("a").display()), "").json();
    assert_eq!([&status["mount"]["dirty"]["bytes"], &status["servers"][0]["client_count"]], [5, 1]);
    assert!(
        rig.run("$SPRITEFS flush a; $SPRITEFS status a; $SPRITEFS unmount a; cat spritefs/*.log").contains("drain 5 B")
    );
    for command in ["flush a", "hint file", "status a", "unmount a"] {
        shell(&rig.path(""), &format!("$SPRITEFS {command}")).assert_fails(2, &["spritefs"]);
    }
}

#[test]
fn fstab_and_mount_8_find_the_helper() {
    need!(is_root(), "root");
    let rig = rig!("");
    let (address, top, _watchdog) = (&rig.address, rig.path(""), Watchdog::over(&rig.path("a"), 0));
    let table = format!(
        "{address} {}a spritefs defaults,_netdev,noexec,cache=1MiB,policy=write-through,log_file=/dev/null 0 0",
        top.display()
    );
    // In a namespace of its own, which has the helpers and ends with the script.
    let script = format!(
        "mount --bind helpers $(realpath /sbin); mount -a -T fstab; echo text > a/f; $SPRITEFS status a | grep -o write-through; umount a
        mount -t spritefs -o ro,log-file=/dev/null {address} a; findmnt -no FSTYPE,VFS-OPTIONS a; cat a/f; umount a"
    );
    fs::write(rig.path("fstab"), table).and_then(|()| fs::write(rig.path("script"), script)).unwrap();
    rig.run("mkdir a helpers; ln -s $SPRITEFS helpers/mount.spritefs; ln -s $SPRITEFS helpers/umount.spritefs");
    let said =
        rig.run("XDG_CACHE_HOME=$PWD timeout 60 unshare --mount --pid --fork --kill-child --mount-proc bash -e script");
    assert_eq!(
        Vec::from_iter(said.split_whitespace()),
        ["write-through", "fuse.spritefs", "ro,nosuid,nodev,noatime", "text"]
    );
}

#[test]
fn a_user_mounts_through_fusermount() {
    need!(is_root() && has("fusermount3"), "root and fusermount3");
    let rig = rig!("");
    // The machine's own /dev/fuse and fusermount3 may be for root only, so the namespace gets others.
    let script = format!(
        "mount -t tmpfs none home; mknod -m 666 home/fuse c 10 229; mount --bind home/fuse /dev/fuse; cp $SPRITEFS home; cd home
        install -m 4755 $(command -v fusermount3) .
        setpriv --reuid 65534 --regid 65534 --clear-groups env HOME=$PWD PATH=$PWD:$PATH sh -ec \
            'mkdir a; ./spritefs mount {} a; echo text > a/f; ./spritefs unmount a'",
        rig.address
    );
    fs::write(rig.path("script"), script).unwrap();
    rig.run("mkdir home; timeout 60 unshare --mount --pid --fork --kill-child --mount-proc bash -e script");
    assert_eq!(rig.mount("b", "").run("stat -c %u f; cat f"), "65534\ntext");
}

#[test]
fn a_subtree_can_be_mounted_read_only() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.run("mkdir -p top/sub; echo text > top/sub/f");
    let b = rig.mount_with(Command::new(PROGRAM), &format!("{}:/top/sub", rig.address), "b", "-o ro");
    assert_eq!((b.get("f"), errno(fs::write(b.at("g"), ""))), (b"text\n".to_vec(), Some(libc::EROFS)));
    a.run("mv top moved; touch moved/sub/g");
    assert_eq!(names(&b.directory), ["f", "g"]);
}

#[test]
fn several_servers_are_one_tree() {
    let rig = rig!("");
    let [top, home] = [(); 2].map(|()| free_address());
    let table = format!("--prefix /={top},/far/home={home}");
    let _servers = [(&top, "/", "one"), (&home, "/far/home", "two")].map(|(address, domain, store)| {
        ServerProcess::start_on(address, &rig.path(store), &format!("{table} --domain {domain}"))
    });
    let [a, b] =
        [(&top, "a"), (&home, "b")].map(|(address, name)| rig.mount_with(Command::new(PROGRAM), address, name, ""));
    assert!(!b.at("far/home/f").exists());
    a.run("echo text > f; echo near > g");
    assert_eq!(errno(fs::rename(a.at("f"), a.at("far/home/f"))), Some(libc::EXDEV));
    a.run("mv f far/home");
    assert_eq!(
        b.run("cat far/home/f; find . -type f | sort; find . -printf '%i\\n' | sort | uniq -d"),
        "text\n./far/home/f\n./g"
    );
}

#[test]
fn hints_and_the_last_mounts_habits_prefetch() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.run("mkdir d; for name in 1 2 3 d/4 d/5; do head -c 8192 /dev/urandom > $name; done; for _ in $(seq 20); do cat 1 2 3; done");
    a.stop();
    let a = rig.mount("a", "");
    let prefetched = || a.status().traffic.fetched(Fetch::Prefetch);
    a.get("1");
    eventually("the next file is prefetched", || prefetched() >= 8192);
    a.run("cat 2 3");
    let before = a.status().traffic;
    rig.run("$SPRITEFS hint a/d");
    eventually("the hinted files are prefetched", || prefetched() >= before.fetched(Fetch::Prefetch) + 16_384);
    a.run("cat d/*");
    assert_eq!(a.status().traffic.fetched(Fetch::Demand), before.fetched(Fetch::Demand));
}

#[test]
fn a_recording_replays_to_the_bytes_that_were_sent() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.run("mkdir -p src/deep; seq 50000 > src/deep/one; seq 9000 > $'src/odd, \"name\\xff'; seq 70000 > old");
    a.stop();
    for (flags, policy) in [("", "delayed"), ("--nvram-file nv --nvram 4MiB", "unified --nvram 4MiB")] {
        let a = rig.mount("a", &format!("--record trace.csv --cache 64MiB --prefetch off {flags}"));
        a.run("mv src moved; mkdir -p out; cat moved/deep/one moved/odd* > out/draft; sync out/draft; sort out/draft > out/sorted
            echo more >> old; ln -f old out/twin; ln -sf old link; truncate -s 1000 out/draft; cp out/sorted out/gone; rm out/gone
            mv out/draft out/final; ls -R; mv moved src");
        a.flush();
        let traffic = a.status().traffic;
        a.stop();
        let replayed = shell(
            &rig.path(""),
            &format!("$SPRITEFS replay trace.csv --json --like mount --prefetch off --cache 64MiB --policy {policy}"),
        );
        let run = &replayed.json()["runs"][0];
        assert_eq!(
            [&run["to_server"]["total"], &run["from_server"]["total"]],
            [traffic.to_server(), traffic.from_server()]
        );
        assert!(traffic.to_server() > 300_000 && !replayed.err.contains("warning"), "{}", replayed.err);
    }
}

#[test]
fn a_recording_destroys_no_file() {
    let rig = rig!("");
    let _watchdog = Watchdog::over(&rig.path("b"), 0);
    let record =
        |file| shell(&rig.path(""), &format!("$SPRITEFS mount --foreground {} b --record {file}", rig.address));
    rig.run("mkdir b; echo precious > notes");
    record("notes").assert_fails(2, &["something else"]);
    for name in ["first", "second", "third"] {
        let a = rig.mount("a", "--record day.csv");
        a.put(name, "");
        record("day.csv").assert_fails(2, &["in use"]);
        a.stop();
    }
    let kept = "cat notes; grep -l open,/first day*; grep -l open,/second day*; grep -l open,/third day*";
    assert_eq!(rig.run(kept), "precious\nday.csv.1\nday.csv.2\nday.csv");
}

#[test]
fn a_recording_replays_while_it_is_made_and_whatever_other_mounts_do() {
    let rig = rig!("");
    let (mounts, mut random) = ([rig.mount("a", "--record day.csv"), rig.mount("b", "")], fastrand::Rng::with_seed(1));
    for _ in 0..4000 {
        let mount = &mounts[usize::from(random.u8(..3) == 0)];
        let [one, other] = [(); 2].map(|()| mount.at(["x", "y", "x/x", "x/y", "y/x"][random.usize(..5)]));
        _ = match random.u8(..5) {
            0 => fs::write(one, "text"),
            1 => fs::create_dir(one),
            2 => fs::remove_file(&one).or_else(|_| fs::remove_dir_all(one)),
            3 => fs::rename(one, other),
            _ => fs::read(one).map(drop),
        };
    }
    let replayed = shell(&rig.path(""), "$SPRITEFS replay day.csv --json --consistency lease --policy delayed");
    assert!(replayed.json()["runs"][0]["app"]["written"].as_u64().unwrap() > 100);
}
