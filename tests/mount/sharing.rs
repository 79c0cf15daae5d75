//! Single cases of two mounts using one tree, each of which the kernel's caches make hard.
#![expect(unsafe_code, reason = "mapped files are only copied from, and fcntl is given a whole struct")]

use std::fs::{self, File};
use std::io::{IoSlice, Read, Seek, SeekFrom::End, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::*;
use rustix::io::{Errno, ReadWriteFlags, pwritev2};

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

/// The reader's requests bring notices, which make the kernel ignore the answer to the seek.
#[test]
fn the_end_follows_a_truncation_while_another_thread_reads() {
    need!(is_root(), "root, to see which call a thread is in");
    on_pairs(|a, b| {
        a.put("f", [1; 10_000]);
        let (mut theirs, reader, ours) = (b.open("f"), b.open("f"), a.open("f"));
        std::thread::scope(|scope| {
            let seeker = scope.spawn(move || {
                for size in (1..100).rev().map(|step| step * 100) {
                    ours.write_at(b"a", 0).and_then(|_| ours.set_len(size)).unwrap();
                    assert_eq!(theirs.seek(End(0)).unwrap(), size);
                }
            });
            while !seeker.is_finished() {
                reader.read_at(&mut [0; 10], 0).unwrap();
            }
        });
    })
}

#[test]
fn sendfile_sends_what_another_mount_has_written() {
    on_pairs(sendfile_is_fresh)
}

fn sendfile_is_fresh(a: &Mounted, b: &Mounted) {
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
fn a_writer_keeps_its_descriptor_when_another_mount_runs_the_file() {
    on_pairs(|a, b| {
        b.run("cp /bin/bash tool");
        let mut writer = File::options().append(true).open(b.at("tool")).unwrap();
        let mut command = Command::new(a.at("tool"));
        let mut running = command.args(["-c", "read line; exit 42"]).stdin(Stdio::piped()).spawn().unwrap();
        (0..200).try_for_each(|_| writer.write_all(b"x")).unwrap();
        assert!(a.get("tool").ends_with(&[b'x'; 200]) && running.wait().unwrap().code() == Some(42));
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
fn a_removed_directory_refuses_a_link_or_a_rename_before_the_kernel_finds_another_reason() {
    need!(is_root(), "root, to see which call a thread is in");
    on_pairs(|a, b| {
        a.run("mkdir -p d/gone; touch d/gone/x d/f");
        let gone = File::open(a.at("d/gone")).unwrap();
        b.run("rm -r d/gone");
        for name in ["x", "y"] {
            assert_eq!(renameat(CWD, a.at("d"), &gone, name), Err(Errno::NOENT));
            assert_eq!(linkat(CWD, a.at("d"), &gone, name, AtFlags::empty()), Err(Errno::NOENT));
        }
        assert_eq!(renameat(&gone, "../f", &gone, "../g").and(fstat(&gone).map(|found| found.st_nlink)), Ok(0));
    })
}

#[test]
fn a_removed_directory_refuses_a_rename_that_is_already_being_retried() {
    need!(is_root(), "root, to see which call a thread is in");
    on_pairs(|a, b| {
        a.run("mkdir -p from/d/gone to");
        let gone = File::open(a.at("from/d/gone")).unwrap();
        // The kernel cannot move its entry for `d` during a rename, and so retries the call.
        b.run("rmdir from/d/gone; mv from/d to/d");
        assert_eq!(renameat(CWD, a.at("to/d"), &gone, "x"), Err(Errno::NOENT));
    })
}

#[test]
fn a_new_mode_holds_at_once_for_a_file_that_is_growing_under_a_reader() {
    on_pairs(|a, b| {
        a.put("log", "#!/bin/sh\n");
        let mut tail = File::open(a.at("log")).unwrap();
        let mut writer = File::options().append(true).open(b.at("log")).unwrap();
        for (mode, expected) in [(0o755, Ok(())), (0o644, Err(Errno::ACCESS))].repeat(20) {
            fchmod(&writer, Mode::from_raw_mode(mode)).unwrap();
            writer.write_all(b"#\n").unwrap();
            assert!(tail.read(&mut [0; 100]).unwrap() > 0);
            writer.write_all(b"#\n").unwrap();
            // By this path, no lookup tells the kernel the mode.
            assert_eq!(access(format!("/proc/self/fd/{}", tail.as_raw_fd()), Access::EXEC_OK), expected);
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
    set_byte(file, command, libc::F_WRLCK, byte)
}

fn set_byte(file: &File, command: i32, kind: i32, byte: i64) -> Result<libc::flock, Option<i32>> {
    let mut lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: byte, l_len: 1, l_pid: 0 };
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

/// Each thread locks a byte, and then waits for the next one's. Returns the errors of those waits.
fn wait_in_a_circle(mounts: &[&Mounted]) -> Vec<Option<i32>> {
    let holding = &std::sync::Barrier::new(mounts.len());
    let cross = |(byte, mount): (usize, &&Mounted)| {
        // SAFETY: the thread uses only descriptors that it opens afterwards. With a table of its own, it owns its locks.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_FILES) }, 0);
        let file = mount.open("f");
        lock_byte(&file, libc::F_SETLKW, byte as i64).unwrap();
        holding.wait();
        std::thread::sleep(Duration::from_millis(50) * byte as u32);
        lock_byte(&file, libc::F_SETLKW, ((byte + 1) % mounts.len()) as i64).err()
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(mounts.iter().enumerate().map(|part| scope.spawn(move || cross(part))));
        threads.into_iter().filter_map(|thread| thread.join().unwrap()).collect()
    })
}

/// The lease is so long that a circle which only a renewal of the waits finds would outlast the watchdog.
#[test]
fn one_wait_in_a_circle_of_locks_is_refused_whichever_mounts_it_spans() {
    for flags in PROTOCOLS {
        let rig = rig!("--lease 10m");
        let (a, b) = (&rig.mount("a", flags), &rig.mount("b", flags));
        for mounts in [&[a, a][..], &[a, b], &[a, a, b], &[a, b, a], &[a, b, a, b]] {
            assert_eq!(wait_in_a_circle(mounts), [Some(libc::EDEADLK)], "{flags}");
        }
    }
}

#[test]
fn a_lock_of_an_open_file_makes_no_deadlock_since_another_thread_can_end_it() {
    need!(is_root(), "root, to see which call a thread is in");
    on_pairs(|a, b| {
        for other in [a, b] {
            let (ours, theirs) = (a.open("f"), other.open("f"));
            lock_byte(&ours, libc::F_OFD_SETLKW, 0).and(lock_byte(&theirs, libc::F_OFD_SETLKW, 1)).unwrap();
            std::thread::scope(|scope| {
                let first = scope.spawn(|| lock_byte(&ours, libc::F_OFD_SETLKW, 1).err());
                let second = scope.spawn(move || lock_byte(&theirs, libc::F_OFD_SETLKW, 0).err());
                std::thread::sleep(Duration::from_millis(200));
                set_byte(&ours, libc::F_OFD_SETLK, libc::F_UNLCK, 0).unwrap();
                assert_eq!([first, second].map(|wait| wait.join().unwrap()), [None; 2]);
            });
        }
    })
}

#[test]
fn fallocate_sets_the_time_even_if_it_has_nothing_to_do() {
    on_pairs(|a, b| {
        for (flags, offset) in
            [(FallocateFlags::empty(), 0), (FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 9)]
        {
            a.run("echo text > f; touch -d @1 f");
            fallocate(a.open("f"), flags, offset, 1).unwrap();
            assert!(b.at("f").metadata().unwrap().mtime() > 1 && b.get("f") == b"text\n");
        }
    })
}

#[test]
fn a_link_to_a_file_that_another_mount_has_removed_does_not_wait_for_its_own_lock() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    b.run("mkdir d; touch d/f d/other; sync d");
    let path = open(a.at("d/f"), OFlags::PATH, Mode::empty()).unwrap();
    b.run("rm d/f; sync d");
    a.run("for again in 1 2 3; do ls -l d; done");
    let source = format!("/proc/self/fd/{}", path.as_raw_fd());
    assert_eq!(linkat(CWD, source, CWD, a.at("d/g"), AtFlags::SYMLINK_FOLLOW), Err(Errno::NOENT));
    drop(path);
    a.assert_never_waited_for_itself();
}

#[test]
fn a_call_that_locks_a_directory_just_after_a_retry_does_not_wait_for_its_own_lock() {
    let rig = rig!("");
    let (a, b) = rig.pair();
    b.run("mkdir -p old/d new/target; touch new/target/f; sync .");
    a.run("ls -lR; ls -lR");
    b.run("mv old/d new/d; sync .");
    // The kernel retries this, and then refuses it without a word to the mount.
    assert_eq!(rename(a.at("new/d"), a.at("new")), Err(Errno::NOTEMPTY));
    setxattr(a.at("new/target"), "user.k", b"v", XattrFlags::empty()).unwrap();
    a.assert_never_waited_for_itself();
}

#[test]
fn a_descriptor_for_a_path_shows_that_its_file_has_been_removed() {
    need!(is_root(), "root, to see which call a thread is in");
    on_pairs(|a, b| {
        for remover in [a, b] {
            a.put("f", "text");
            let path = open(a.at("f"), OFlags::PATH, Mode::empty()).unwrap();
            remover.run("rm f");
            assert_eq!(fstat(&path).map(|found| found.st_nlink), Ok(0));
        }
    })
}

#[test]
fn a_working_directory_that_another_mount_has_removed_loses_its_path_once_it_is_used() {
    on_pairs(|a, b| {
        a.run("mkdir d");
        let inside = open(a.at("d"), OFlags::PATH, Mode::empty()).unwrap();
        b.run("rmdir d");
        assert_eq!(statat(&inside, "f", AtFlags::empty()).err(), Some(Errno::NOENT));
        let path = || fs::read_link(format!("/proc/self/fd/{}", inside.as_raw_fd())).unwrap();
        eventually("the kernel knows", || path() == a.at("d (deleted)"));
    })
}

#[test]
fn an_append_by_flag_goes_to_the_true_end() {
    need!(is_root(), "root, to see which call a thread is in");
    on_pairs(|a, b| {
        let files = [a.open("f"), b.open("f")];
        for (number, file) in files.iter().cycle().take(20).enumerate() {
            assert_eq!(pwritev2(file, &[IoSlice::new(&[number as u8; 3000])], 0, ReadWriteFlags::APPEND), Ok(3000));
        }
        assert!(b.get("f") == Vec::from_iter((0..20).flat_map(|number| [number; 3000])));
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
