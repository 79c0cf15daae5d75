//! Single cases of two mounts using one tree, each of which the kernel's caches make hard.
#![expect(unsafe_code, reason = "mapped files are only copied from, and fcntl is given a whole struct")]

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom::End, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use rustix::fs::*;
use rustix::io::Errno;

use crate::rig::{Mounted, both, errno, eventually, has, is_root, names, shell};
use crate::{need, rig};

const PROTOCOLS: [&str; 2] = ["--consistency lease", "--consistency sprite"];

/// Runs the case under each protocol, on a new server.
fn on_pairs(case: impl Fn(&Mounted, &Mounted)) {
    for flags in PROTOCOLS {
        let rig = rig!("");
        let (a, b) = (rig.mount("a", flags), rig.mount("b", flags));
        eprintln!("{flags}");
        case(&a, &b);
        [a, b].iter().for_each(Mounted::assert_met_no_deadline);
    }
}

#[test]
fn a_working_directory_follows_another_mounts_moves() {
    on_pairs(|a, b| {
        a.run("mkdir -p old/work new; echo old > old/who; echo new > new/who");
        let moves = format!(
            "a={:?}; cd old/work; mv $a/old/work $a/new; cat ../who; mv $a/new/work $a/new/job; : > $a/new/job/f; : < f; env pwd -P",
            a.directory
        );
        assert_eq!(b.run(&moves), format!("new\n{}", b.at("new/job").display()));
    })
}

#[test]
fn a_working_directory_follows_a_rename_above_it() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir -p old/deep/work; touch old/deep/work/f");
    let renames = format!("a={:?}; cd old/deep/work; : < f; mv $a/old $a/new; : < f; env pwd -P", a.directory);
    assert_eq!(b.run(&renames), b.at("new/deep/work").display().to_string());
}

#[test]
fn moves_are_followed_when_the_mount_point_has_moved_too() {
    let rig = rig!("");
    rig.run("mkdir above");
    let (a, b) = (rig.mount("a", ""), rig.mount("above/b", ""));
    a.run("mkdir -p old/work new; echo old > old/who; echo new > new/who");
    let moves =
        "cd old/work; mv $top/above $top/aside; mv $top/a/old/work $top/a/new; cat ../who; mv $top/aside $top/above";
    assert_eq!(b.run(&format!("top={:?}; {moves}", rig.path(""))), "new");
}

/// The kernel does not retry these calls, so their lookups must not get ESTALE.
#[test]
fn a_name_that_a_rename_has_just_taken_cannot_be_made() {
    need!(is_root(), "root, to see which call a thread is in");
    let rig = rig!("");
    let (a, b) = rig.pair();
    for (number, mover) in [&a, &b, &a, &b].into_iter().enumerate() {
        let [old, new] = ["from", "to"].map(|directory| format!("{directory}{number}/name"));
        a.run(&format!("mkdir from{number} to{number}; {} {old}", if number < 2 { "mkdir" } else { "touch" }));
        assert!(names(a.at(format!("to{number}"))).is_empty());
        assert_eq!(errno(fs::create_dir(a.at(&old))), Some(libc::EEXIST));
        mover.run(&format!("mv {old} {new}"));
        assert_eq!(errno(fs::create_dir(a.at(&new))), Some(libc::EEXIST), "{number}");
    }
}

#[test]
fn a_name_that_is_made_in_a_moved_directory_is_seen_by_those_inside_it() {
    on_pairs(|a, b| {
        a.run("mkdir -p old/work new");
        let inside = File::open(a.at("old/work")).unwrap();
        assert_eq!(statat(&inside, "made", AtFlags::empty()).err(), Some(Errno::NOENT));
        b.run("mv old/work new");
        fs::create_dir(a.at("new/work/made")).unwrap();
        assert_eq!(
            statat(&inside, "made", AtFlags::empty()).unwrap().st_ino,
            b.at("new/work/made").metadata().unwrap().ino()
        );
    })
}

#[test]
fn directories_that_another_mount_has_moved_can_be_renamed() {
    on_pairs(|a, b| {
        a.run("mkdir -p todo/{1,2,3,4,5} doing done up/side/down");
        b.run("stat todo/* up/side/down");
        let held = [File::open(b.at("todo/1")).unwrap(), File::open(b.at("up/side/down")).unwrap()];
        a.run("mv todo/{1,2,4} doing; mv todo/{3,5} done; mv up/side .");
        fs::rename(b.at("doing/1"), b.at("done/1")).and_then(|()| fs::rename(b.at("doing/2"), b.at("done/3"))).unwrap();
        renameat_with(CWD, b.at("doing/4"), CWD, b.at("done/5"), RenameFlags::EXCHANGE).unwrap();
        renameat(CWD, b.at("up"), &held[1], "up").unwrap();
        for mount in [a, b] {
            assert_eq!(mount.run("echo do*/* side/*/*"), "doing/4 done/1 done/3 done/5 side/down/up");
        }
    })
}

#[test]
fn only_one_mount_wins_a_rename() {
    on_pairs(|a, b| {
        a.run("mkdir new cur; cd new; touch {0..99}");
        let claim =
            |mount: &Mounted, job| errno(fs::rename(mount.at(format!("new/{job}")), mount.at(format!("cur/{job}"))));
        let [ours, theirs] = both([a, b], |_, mount| Vec::from_iter((0..100).map(|job| claim(mount, job))));
        assert!(ours.iter().zip(theirs).all(|(ours, theirs)| ours.xor(theirs) == Some(libc::ENOENT)));
    })
}

#[test]
fn busy_neighbours_leave_a_submount_and_a_working_directory_alone() {
    need!(is_root(), "root");
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("mkdir -p {0..9}/point; touch {0..9}/file");
    let churn = "for n in {1..15}; do : > $d/$BASHPID; : > $d/both; test -e $d/point; rm -f $d/$BASHPID $d/both; done";
    let script = format!(
        "for d in {{0..9}}; do mount -t tmpfs none $d/point; touch $d/point/mark; mount --bind $d/point/mark $d/file
            for top in . {:?}; do (cd $top; {churn}) & done; (cd $d/point; for n in {{1..5}}; do env pwd -P; done) > /dev/null; wait
            test -e $d/point/mark; mountpoint -q $d/file; done",
        b.directory
    );
    fs::write(rig.path("script"), script).unwrap();
    a.run("unshare --mount bash -e ../script");
    [a, b].iter().for_each(Mounted::assert_met_no_deadline);
}

#[test]
fn a_change_to_one_name_leaves_the_kernel_the_others() {
    let rig = rig!("--lease 60s");
    let (a, b) = rig.pair();
    a.run("mkdir d; cd d; touch {0..199}");
    let look = || (0..200).for_each(|name| assert!(lstat(b.at(format!("d/{name}"))).is_ok()));
    look();
    assert!(!b.at("d/new").exists());
    a.put("d/new", "");
    let before = b.status().requests;
    look();
    assert!(b.at("d/new").exists() && b.status().requests - before < 10, "{}", b.status().requests - before);
    a.run("rm d/7 d/8 d/9 d/10");
    assert_eq!((7..12).filter(|name| b.at(format!("d/{name}")).exists()).collect::<Vec<_>>(), [11]);
}

#[test]
fn a_name_that_a_rename_has_brought_is_recalled_too() {
    let rig = rig!("--lease 60s");
    let (a, b) = rig.pair();
    a.run("mkdir own shared");
    for round in 0..20 {
        a.run(&format!("touch own/f shared/a{round}; stat own/f; mv own/f shared/f"));
        b.run("mv shared/f shared/g");
        assert!(!a.at("shared/f").exists(), "{round}");
    }
}

#[test]
fn the_end_of_a_file_follows_another_mounts_truncation() {
    on_pairs(|a, b| {
        a.put("f", [1; 10_000]);
        let (mut theirs, ours) = (b.open("f"), a.open("f"));
        for size in [100, 9000, 5000, 0, 70] {
            (0..8).for_each(|_| _ = ours.write_at(b"a", 0).and_then(|_| theirs.read_at(&mut [0; 10], 0)).unwrap());
            ours.set_len(size).unwrap();
            assert_eq!(theirs.seek(End(0)).unwrap(), size);
        }
    })
}

#[test]
fn sendfile_sends_what_another_mount_has_written() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    b.put("f", [0; 500]);
    let (kept, (near, mut far), mut sent) = (File::open(a.at("f")).unwrap(), UnixStream::pair().unwrap(), [0; 500]);
    for version in 1..60 {
        let mut writer = b.open("f");
        writer.write_all(&[version; 500]).unwrap();
        let _still_open = (version > 30).then_some(writer);
        assert_eq!(sendfile(&near, &kept, Some(&mut 0), 500), Ok(500));
        far.read_exact(&mut sent).unwrap();
        assert_eq!(sent, [version; 500]);
    }
}

#[test]
fn a_mapping_shows_its_own_machines_writes() {
    on_pairs(|a, _| {
        a.put("f", [0; 100]);
        // SAFETY: see the top of the file.
        let mapping = unsafe { memmap2::MmapOptions::new().len(4096).map(&File::open(a.at("f")).unwrap()) }.unwrap();
        let open = |appends| File::options().write(true).append(appends).open(a.at("f")).unwrap();
        let (writer, mut appender) = (open(false), open(true));
        for round in 1..50 {
            writer.write_all_at(&[round], 0).and_then(|()| appender.write_all(&[round])).unwrap();
            assert_eq!([0, 99 + usize::from(round)].map(|at| std::hint::black_box(&mapping)[at]), [round; 2]);
        }
    })
}

#[test]
fn a_running_program_cannot_be_written_from_another_mount() {
    on_pairs(|a, b| {
        a.run("cp /bin/bash tool");
        let mut command = Command::new(a.at("tool"));
        let mut running = command.args(["-c", "read line; exit 42"]).stdin(Stdio::piped()).spawn().unwrap();
        assert_eq!(errno(fs::write(b.at("tool"), "")), Some(libc::ETXTBSY));
        assert!(b.get("tool") == fs::read("/bin/bash").unwrap() && running.wait().unwrap().code() == Some(42));
        eventually("it can be written", || fs::write(b.at("tool"), "").is_ok());
    })
}

#[test]
fn a_directory_that_is_removed_while_open_is_empty_and_keeps_its_attributes() {
    on_pairs(|a, b| {
        for remover in [a, b] {
            a.run("mkdir d; touch f");
            let open = File::open(a.at("d")).unwrap();
            setxattr(remover.at("d"), "user.k", b"v", XattrFlags::empty()).unwrap();
            remover.run("chmod 711 d; rmdir d");
            let seen = || fstat(&open).map(|found| (found.st_nlink, found.st_mode & 0o777));
            assert_eq!((seen(), flistxattr(&open, &mut [0; 64])), (Ok((0, 0o711)), Ok(7)));
            assert_eq!(linkat(CWD, a.at("f"), &open, "g", AtFlags::empty()), Err(Errno::NOENT));
            assert_eq!(fchmod(&open, Mode::RWXU).and_then(|()| seen()), Ok((0, 0o700)));
        }
    })
}

#[test]
fn listings_and_inode_numbers_fit_a_32_bit_program() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.run("mkdir d; cd d; touch {1..300}");
    let entries = Vec::from_iter(Dir::read_from(File::open(a.at("d")).unwrap()).unwrap().map(Result::unwrap));
    assert!(entries.len() == 302 && entries.iter().all(|entry| entry.offset() < 1 << 31 && entry.ino() < 1 << 32));
    assert_eq!(
        entries.last().map(DirEntry::ino),
        statat(File::open(a.at("d")).unwrap(), entries[301].file_name(), AtFlags::empty())
            .ok()
            .map(|found| found.st_ino)
    );
}

#[test]
fn holes_are_found_wherever_the_data_is() {
    on_pairs(|a, b| {
        let file = a.open("f");
        file.write_all_at(&[1; 4096], 1 << 30).and_then(|()| file.sync_all()).unwrap();
        file.write_all_at(&[1; 4096], 1 << 35).and_then(|()| file.set_len(1 << 40)).unwrap();
        for file in [file, File::open(b.at("f")).unwrap()] {
            let seeks = [SeekFrom::Data(0), SeekFrom::Hole(1 << 30), SeekFrom::Data(1 << 31), SeekFrom::Data(1 << 36)];
            assert_eq!(
                seeks.map(|to| seek(&file, to)),
                [Ok(1 << 30), Ok((1 << 30) + 4096), Ok(1 << 35), Err(Errno::NXIO)]
            );
        }
        assert!(fs::metadata(b.at("f")).unwrap().blocks() < 100 && b.status().traffic.from_server() == 0);
    })
}

#[test]
fn many_holes_are_walked_in_order() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    let file = a.open("f");
    (0..200).try_for_each(|number| file.write_all_at(&[1; 4096], number << 20)).and_then(|()| file.sync_all()).unwrap();
    let file = File::open(b.at("f")).unwrap();
    for start in (1..200).map(|number| number << 20) {
        assert_eq!(
            [SeekFrom::Data(start - 4096), SeekFrom::Hole(start)].map(|to| seek(&file, to)),
            [Ok(start), Ok(start + 4096)]
        );
    }
}

#[test]
fn a_nameless_file_is_seen_only_once_it_is_linked_and_otherwise_leaves_nothing() {
    on_pairs(|a, b| {
        let make = || File::from(open(&a.directory, OFlags::TMPFILE | OFlags::RDWR, Mode::RWXU).unwrap());
        let (mut kept, mut scratch) = (make(), make());
        kept.write_all(b"kept").and_then(|()| scratch.write_all(&[1; 9999])).unwrap();
        assert!(names(&b.directory).is_empty() && kept.metadata().unwrap().nlink() == 0);
        linkat(CWD, format!("/proc/self/fd/{}", kept.as_raw_fd()), CWD, a.at("f"), AtFlags::SYMLINK_FOLLOW).unwrap();
        drop((kept, scratch));
        eventually("the other has gone", || a.status().dirty_bytes == 0);
        assert_eq!((b.run("cat *; stat -c ' %h %a' f"), a.status().traffic.to_server()), ("kept 1 700".into(), 4));
    })
}

#[test]
fn a_birth_time_is_kept() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    need!(crate::rig::kernel_version() >= [6, 6], "Linux 6.6");
    let made = a.open("f").metadata().unwrap();
    a.run("echo more >> f; touch -d @1 f");
    assert_eq!(fs::metadata(b.at("f")).unwrap().created().unwrap(), made.modified().unwrap());
}

fn lock_byte(file: &File, command: i32, byte: i64) -> Result<libc::flock, Option<i32>> {
    let mut lock = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: byte, l_len: 1, l_pid: 0 };
    // SAFETY: see the top of the file.
    let outcome = unsafe { libc::fcntl(file.as_raw_fd(), command, &mut lock) };
    if outcome == 0 { Ok(lock) } else { Err(std::io::Error::last_os_error().raw_os_error()) }
}

#[test]
fn a_lock_query_names_a_holder_on_the_same_mount() {
    on_pairs(|a, b| {
        let (held, asker) = (a.open("f"), a.open("f"));
        lock_byte(&held, libc::F_OFD_SETLK, 0).unwrap();
        let holders = [asker, b.open("f")]
            .each_ref()
            .map(|file| lock_byte(file, libc::F_GETLK, 0).map(|lock| (lock.l_len, lock.l_pid)));
        assert_eq!(holders, [Ok((1, std::process::id() as i32)), Ok((1, 0))]);
    })
}

#[test]
fn of_two_crossed_lock_waits_one_is_refused() {
    on_pairs(|a, _| {
        let holding = std::sync::Barrier::new(2);
        let mut outcomes = both([a, a], |side, mount| {
            let file = mount.open("f");
            lock_byte(&file, libc::F_OFD_SETLK, side as i64).unwrap();
            holding.wait();
            lock_byte(&file, libc::F_OFD_SETLKW, 1 - side as i64).err()
        });
        outcomes.sort();
        assert_eq!(outcomes, [None, Some(Some(libc::EDEADLK))]);
    })
}

#[test]
fn two_holders_of_a_shared_flock_can_both_ask_for_more() {
    need!(is_root(), "root");
    on_pairs(|a, b| {
        let holding = std::sync::Barrier::new(2);
        let upgraded = both([a, b], |_, mount| {
            let file = mount.open("f");
            file.lock_shared().map(|()| holding.wait()).and_then(|_| file.lock()).is_ok()
        });
        assert_eq!(upgraded, [true; 2]);
    })
}

#[test]
fn sqlite_in_wal_mode_is_kept_to_one_mount_at_a_time_and_loses_no_commit() {
    need!(has("sqlite3"), "sqlite3");
    let rig = rig!("");
    let (a, b) = rig.pair();
    a.run("sqlite3 db 'pragma journal_mode = wal; create table t (n)'");
    let insert =
        "{ echo .timeout 20000; seq 100 | sed 's/.*/insert into t values (&); select changes();/'; } | sqlite3 db";
    let inserted =
        both([&a, &b], |_, mount| shell(&mount.directory, insert).out.lines().filter(|line| *line == "1").count());
    let counted = b.run("sqlite3 db 'select count(*) from t; pragma integrity_check'");
    assert!(
        inserted.contains(&100) && counted == format!("{}\nok", inserted[0] + inserted[1]),
        "{inserted:?} {counted}"
    );

    let [ours, theirs] = [&a, &b].map(|mount| mount.open("plain-lock"));
    flock(&ours, FlockOperation::NonBlockingLockShared)
        .and(flock(&theirs, FlockOperation::NonBlockingLockShared))
        .unwrap();
    let [ours, theirs] = [&a, &b].map(|mount| mount.open("db.lmdb-lock"));
    lock_byte(&ours, libc::F_OFD_SETLK, 0).unwrap();
    assert_eq!(lock_byte(&theirs, libc::F_OFD_SETLK, 1).err(), Some(Some(libc::EAGAIN)));
    let (ours, theirs) = (a.open("other-shm"), b.open("other-shm"));
    lock_byte(&ours, libc::F_OFD_SETLK, 0).and_then(|_| lock_byte(&a.open("other-shm"), libc::F_OFD_SETLK, 1)).unwrap();
    assert_eq!(lock_byte(&theirs, libc::F_OFD_SETLK, 2).err(), Some(Some(libc::EAGAIN)));
    assert!(b.status().recent_errors.concat().contains("in use on another machine"));
}
