//! Four threads on two or three mounts use the same names at once. Each test has an invariant, and fails on any error that
//! a local disk could not give. The rig's watchdog ends a hang.
//!
//! Each round has a new directory, since the hardest moment is the first, when all still have leases.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use libc::{EEXIST, EINVAL, EISDIR, ELOOP, ENOENT, ENOTDIR, ENOTEMPTY, EPERM};
use rustix::fs::{CWD, Mode, RenameFlags, XattrFlags, chmod, renameat_with, setxattr};

use crate::rig;
use crate::rig::{Mounted, names, seeds, shortened};

const THREADS: usize = 4;
const FLAGS: [&str; 4] = ["", "", "--nvram-file nv --nvram 4MiB", "--consistency sprite"];
/// Which of those mounts take part, in each round.
const ROUNDS: [&[usize]; 6] = [&[0, 1], &[0, 2, 1], &[0, 3, 1], &[1, 0], &[2, 0], &[3, 0]];

/// One thread's part in a round.
struct Worker<'a> {
    number: usize,
    directory: PathBuf,
    random: Rng,
    finished: &'a AtomicUsize,
}

impl Worker<'_> {
    fn at(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.join(name)
    }

    /// Until the first thread has done its work.
    fn goes_on(&self) -> bool {
        self.finished.load(SeqCst) == 0
    }
}

/// Also when its thread fails.
impl Drop for Worker<'_> {
    fn drop(&mut self) {
        self.finished.fetch_add(1, SeqCst);
    }
}

/// `check` is given what the threads returned, and the directory on each mount in turn.
fn race<T: Send>(prepare: impl Fn(&Path), work: impl Fn(&mut Worker) -> T + Sync, check: impl Fn(&[T], &Path)) {
    for seed in seeds(1) {
        let rig = rig!("");
        let mounts = [0, 1, 2, 3].map(|number| rig.mount(&format!("m{number}"), FLAGS[number]));
        for (round, chosen) in ROUNDS.into_iter().take(shortened(ROUNDS.len())).enumerate() {
            eprintln!("seed {seed}, round {round}");
            let directories = Vec::from_iter(chosen.iter().map(|mount| mounts[*mount].at(round.to_string())));
            fs::create_dir(&directories[0]).unwrap();
            prepare(&directories[0]);
            // So that each kernel has the names that are there, and one that is about to be.
            for directory in &directories {
                names(directory).into_iter().chain(["lock".into()]).for_each(|name| _ = directory.join(name).exists());
            }
            let (start, finished, work) = (&Barrier::new(THREADS), &AtomicUsize::new(0), &work);
            let results = std::thread::scope(|scope| {
                let spawn = |number: usize| {
                    let random = Rng::with_seed((seed << 16) + (round * THREADS + number) as u64);
                    let mut worker =
                        Worker { number, directory: directories[number % chosen.len()].clone(), random, finished };
                    scope.spawn(move || (start.wait(), work(&mut worker)).1)
                };
                Vec::from_iter(Vec::from_iter((0..THREADS).map(spawn)).into_iter().map(|thread| thread.join().unwrap()))
            });
            directories.iter().for_each(|directory| check(&results, directory));
        }
        mounts.iter().for_each(Mounted::assert_met_no_deadline);
    }
}

/// `None` after one of the errors that are `allowed`.
#[track_caller]
fn unless<T>(allowed: &[i32], outcome: io::Result<T>) -> Option<T> {
    match outcome {
        Err(error) if error.raw_os_error().is_some_and(|errno| allowed.contains(&errno)) => None,
        outcome => Some(outcome.unwrap()),
    }
}

fn open(path: PathBuf) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// `locked` runs its second argument under the lock, or returns false if that is taken.
fn count_under(locked: impl Fn(&Worker, &dyn Fn()) -> bool + Sync) {
    const EACH: usize = 6;
    let read = |directory: &Path| fs::read_to_string(directory.join("count")).unwrap().parse::<usize>().unwrap();
    let work = |worker: &mut Worker| {
        for _ in 0..EACH {
            let replaces = worker.random.bool();
            let add = || {
                let (next, name) = (read(&worker.directory) + 1, if replaces { "next" } else { "count" });
                fs::write(worker.at(name), next.to_string()).unwrap();
                fs::rename(worker.at(name), worker.at("count")).unwrap();
            };
            while !locked(worker, &add) {
                std::thread::yield_now();
            }
        }
    };
    let prepare = |directory: &Path| fs::write(directory.join("count"), "0").unwrap();
    race(prepare, work, |_, directory| assert_eq!(read(directory), THREADS * EACH));
}

/// For a lock that is a name.
fn holding<T>(taken: io::Result<T>, add: &dyn Fn(), unlock: impl Fn() -> io::Result<()>) -> bool {
    unless(&[EEXIST], taken).map(|_| (add(), unlock().unwrap())).is_some()
}

#[test]
fn a_counter_under_flock() {
    count_under(|worker, add| {
        let lock = open(worker.at("lock"));
        lock.lock().map(|()| add()).and_then(|()| lock.unlock()).map(|()| true).unwrap()
    })
}

#[test]
#[expect(unsafe_code, reason = "rustix has no locks of open file descriptions, and threads share the other kind")]
fn a_counter_under_fcntl() {
    count_under(|worker, add| {
        let file = open(worker.at("lock"));
        let set = |kind: i32| {
            let lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: 3, l_len: 1, l_pid: 0 };
            // SAFETY: the call only reads `lock`.
            assert_eq!(unsafe { libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(&file), libc::F_OFD_SETLKW, &lock) }, 0);
        };
        set(libc::F_WRLCK);
        add();
        set(libc::F_UNLCK);
        true
    })
}

#[test]
fn a_counter_under_an_exclusive_create() {
    count_under(|worker, add| holding(File::create_new(worker.at("lock")), add, || fs::remove_file(worker.at("lock"))))
}

#[test]
fn a_counter_under_mkdir() {
    count_under(|worker, add| holding(fs::create_dir(worker.at("lock")), add, || fs::remove_dir(worker.at("lock"))))
}

#[test]
fn a_counter_under_link() {
    count_under(|worker, add| {
        let own = worker.at(worker.number.to_string());
        drop(open(own.clone()));
        holding(fs::hard_link(own, worker.at("lock")), add, || fs::remove_file(worker.at("lock")))
    })
}

/// Each line's offset and start, and how many zeros it has.
fn outline(log: &str) -> Vec<String> {
    let describe = |offset: &mut usize, line: &str| {
        let (start, zeros) = (std::mem::replace(offset, *offset + line.len()), line.matches('\0').count());
        Some(format!("{start}: {}({zeros} zeros)", line.replace(['x', '\0', '\n'], "")))
    };
    log.split_inclusive('\n').scan(0, describe).collect()
}

#[test]
fn appends_stay_whole_and_a_tail_sees_each_once() {
    const LINES: usize = 40;
    let work = |worker: &mut Worker| {
        let (log, mut seen) = (worker.at("log"), String::new());
        let append = || File::options().append(true).open(&log).unwrap();
        let (kept, mut tail) = (append(), File::open(&log).unwrap());
        for line in 0..LINES {
            let line = format!("{} {line} {}\n", worker.number, "x".repeat(worker.random.usize(..3000)));
            let mut file = if worker.number < 2 { append() } else { kept.try_clone().unwrap() };
            file.write_all(line.as_bytes()).unwrap();
            tail.read_to_string(&mut seen).unwrap();
            assert!(seen.contains(&line), "the tail lacks a line that has been written");
        }
        seen
    };
    let check = |tails: &[String], directory: &Path| {
        let log = fs::read_to_string(directory.join("log")).unwrap();
        assert_eq!(log.lines().count(), THREADS * LINES, "the log has {:?}", outline(&log));
        for (number, tail) in tails.iter().enumerate() {
            assert!(log.starts_with(tail), "tail {number} saw {:?}\nof {:?}", outline(tail), outline(&log));
        }
        for number in 0..THREADS {
            let own = log.lines().filter_map(|line| line.strip_prefix(&format!("{number} "))?.split(' ').next());
            assert!(own.eq((0..LINES).map(|line| line.to_string())));
        }
    };
    race(|directory| drop(open(directory.join("log"))), work, check);
}

/// Returns how many zeros the readers got. They open before the writer does, and so read through the kernel's pages.
fn follow_a_growing_file(read: &Path, written: &Path, random: &mut Rng) -> usize {
    const READERS: usize = 6;
    const WRITES: usize = 100;
    const PAGE: usize = 4096;
    drop(open(read.into()));
    let (tails, is_done) = ([(); READERS].map(|()| File::open(read).unwrap()), &AtomicBool::new(false));
    let follow = |number: usize, mut tail: File| {
        let (mut buffer, mut zeros) = ([0; 8192], 0);
        while !is_done.load(SeqCst) {
            // A lookup or a `stat` tells the kernel the new size too.
            let size = if number < READERS / 2 { fs::metadata(read).unwrap().len() } else { 0 };
            // On the writer's own mount, `stat` can show a write through the pages just before that call returns.
            if number == 0 && size > 0 && read != written {
                assert_eq!(tail.read_at(&mut [0], size - 1).unwrap(), 1, "a read ends before the size that was shown");
            }
            let length = tail.read(&mut buffer).unwrap();
            zeros += buffer[..length].iter().filter(|byte| **byte == 0).count();
        }
        zeros
    };
    let mut writer = File::options().read(random.bool()).write(true).append(random.bool()).open(written).unwrap();
    let (mut size, begins_pages) = (0, random.bool());
    let write = |number: usize| {
        // The kernel treats a last byte that begins a page differently.
        let length = if begins_pages && number % 2 == 1 { PAGE - (size - 1) % PAGE } else { random.usize(1..700) };
        size += length;
        writer.write_all(&vec![b'x'; length])
    };
    std::thread::scope(|scope| {
        let readers = tails.into_iter().enumerate().map(|(number, tail)| scope.spawn(move || follow(number, tail)));
        let readers = Vec::from_iter(readers);
        let outcome = (0..WRITES).try_for_each(write);
        is_done.store(true, SeqCst);
        outcome.unwrap();
        readers.into_iter().map(|reader| reader.join().unwrap()).sum()
    })
}

#[test]
fn readers_at_the_end_of_a_growing_file_never_see_zeros() {
    const FILES: usize = 120;
    for seed in seeds(1) {
        let (rig, mut random) = (rig!(""), Rng::with_seed(seed));
        let mounts = [rig.mount("a", FLAGS[0]), rig.mount("b", FLAGS[3])];
        for file in 0..shortened(FILES) {
            let (reading, writing) = [(0, 0), (1, 0), (1, 1), (1, 0), (0, 1), (1, 0)][file % 6];
            let [read, written] = [reading, writing].map(|mount: usize| mounts[mount].at(file.to_string()));
            assert_eq!(follow_a_growing_file(&read, &written, &mut random), 0, "seed {seed}, file {file}");
        }
        mounts.iter().for_each(Mounted::assert_met_no_deadline);
    }
}

#[test]
fn a_growing_file_never_ends_inside_an_append() {
    const RECORD: [u8; 4096] = [b'x'; 4096];
    let rig = rig!("");
    let ((a, b), is_done) = (rig.pair(), AtomicBool::new(false));
    // Each record's last byte then begins a page.
    a.put("f", "x");
    let (mut tail, mut log) = (File::open(a.at("f")).unwrap(), File::options().append(true).open(b.at("f")).unwrap());
    let mut ends = BTreeSet::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let appended = (0..shortened(1000)).try_for_each(|_| log.write_all(&RECORD));
            is_done.store(true, SeqCst);
            appended.unwrap();
        });
        while ends.is_empty() || !is_done.load(SeqCst) {
            ends.insert(tail.seek(SeekFrom::End(0)).unwrap() % RECORD.len() as u64);
        }
    });
    assert_eq!(ends, BTreeSet::from([1]));
}

#[test]
fn a_reader_does_not_undo_a_truncation() {
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.put("f", "");
    let [watched, own] = [(); 2].map(|()| File::open(a.at("f")).unwrap());
    let (writer, is_done) = (File::options().write(true).open(a.at("f")).unwrap(), AtomicBool::new(false));
    let is_undone = || {
        writer.write_all_at(&[b'x'; 300], 0).and_then(|()| writer.set_len(50))?;
        own.read_at(&mut [0; 400], 0).map(|length| length != 50)
    };
    let undone = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                watched.metadata().and_then(|_| watched.read_at(&mut [0; 400], 0)).unwrap();
            }
        });
        let undone = io::Result::<Vec<_>>::from_iter((0..shortened(8000)).map(|_| is_undone()));
        is_done.store(true, SeqCst);
        undone
    });
    assert_eq!(undone.unwrap().into_iter().filter(|is_undone| *is_undone).count(), 0);
}

/// The first thread makes new versions, and the others must never see one that is older than the last it has finished.
fn versions(publish: impl Fn(&Path, usize) + Sync, read: impl Fn(&Path) -> usize + Sync) {
    const VERSIONS: usize = 25;
    let published = AtomicUsize::new(0);
    let work = |worker: &mut Worker| {
        for version in (1..=VERSIONS).filter(|_| worker.number == 0) {
            publish(&worker.directory, version);
            published.store(version, SeqCst);
        }
        while worker.number > 0 && worker.goes_on() {
            let (least, seen) = (published.load(SeqCst), read(&worker.directory));
            assert!(seen >= least, "version {seen} was read after {least} was published");
        }
    };
    let prepare = |directory: &Path| (published.store(0, SeqCst), publish(directory, 0)).1;
    race(prepare, work, |_, directory| assert_eq!(read(directory), VERSIONS));
}

fn write_version(path: PathBuf, version: usize) {
    fs::write(path, vec![version as u8; 5000 + version]).unwrap()
}

fn read_version(path: PathBuf) -> usize {
    let data = fs::read(path).unwrap();
    assert!(data == vec![data[0]; 5000 + usize::from(data[0])], "a version is not whole");
    data[0].into()
}

#[test]
fn a_file_is_replaced_under_its_readers() {
    let publish = |directory: &Path, version| {
        write_version(directory.join("new"), version);
        fs::rename(directory.join("new"), directory.join("file")).unwrap();
    };
    versions(publish, |directory| read_version(directory.join("file")));
}

#[test]
fn a_symbolic_link_is_swapped_under_its_readers() {
    let publish = |directory: &Path, version: usize| {
        fs::create_dir(directory.join(version.to_string())).unwrap();
        write_version(directory.join(format!("{version}/file")), version);
        symlink(version.to_string(), directory.join("new")).unwrap();
        fs::rename(directory.join("new"), directory.join("current")).unwrap();
    };
    versions(publish, |directory| read_version(directory.join("current/file")));
}

#[test]
fn a_directory_is_swapped_under_its_readers() {
    let publish = |directory: &Path, version: usize| {
        let new = directory.join(format!("stage/{version}"));
        fs::create_dir_all(&new).unwrap();
        write_version(new.join("file"), version);
        let flags = if version == 0 { RenameFlags::empty() } else { RenameFlags::EXCHANGE };
        renameat_with(CWD, new, CWD, directory.join("current"), flags).unwrap();
    };
    versions(publish, |directory| read_version(directory.join("current/file")));
}

#[test]
fn a_file_that_is_rewritten_in_place_has_its_new_end() {
    let publish = |directory: &Path, version: usize| {
        let file = open(directory.join("file"));
        file.write_all_at(&[version as u8], 0).and_then(|()| file.set_len(30_000 - 1000 * version as u64)).unwrap();
    };
    let read = |directory: &Path| {
        let (file, mut first) = (File::open(directory.join("file")).unwrap(), [0]);
        file.read_exact_at(&mut first, 0).unwrap();
        usize::from(first[0]).min(30 - file.metadata().unwrap().len() as usize / 1000)
    };
    versions(publish, read);
}

#[test]
fn each_message_of_a_maildir_is_claimed_once() {
    const MESSAGES: usize = 8;
    let work = |worker: &mut Worker| {
        let mut claimed = Vec::new();
        for message in 0..MESSAGES {
            let name = format!("{}.{message}", worker.number);
            fs::write(worker.at(format!("tmp/{name}")), &name).unwrap();
            fs::rename(worker.at(format!("tmp/{name}")), worker.at(format!("new/{name}"))).unwrap();
            for name in names(worker.at("new")) {
                let (new, current) = (worker.at(format!("new/{name}")), worker.at(format!("cur/{name}")));
                if unless(&[ENOENT], fs::rename(new, &current)).is_some() {
                    assert_eq!(fs::read_to_string(current).unwrap(), name);
                    claimed.push(name);
                }
            }
        }
        claimed
    };
    let check = |claimed: &[Vec<String>], directory: &Path| {
        let mut all = claimed.concat();
        all.sort();
        assert_eq!((all.len(), all), (THREADS * MESSAGES, names(directory.join("cur"))));
    };
    race(
        |directory| ["tmp", "new", "cur"].iter().for_each(|name| fs::create_dir(directory.join(name)).unwrap()),
        work,
        check,
    );
}

#[test]
fn an_open_that_may_create_never_fails() {
    let work = |worker: &mut Worker| {
        for _ in 0..30 {
            drop(open(worker.at("lock")));
            unless(&[ENOENT], fs::remove_file(worker.at("lock")));
        }
    };
    race(|_| (), work, |_, directory| assert!(names(directory).is_empty()));
}

/// All paths below the directory, with their inodes.
fn tree(top: &Path, below: &Path) -> BTreeSet<(PathBuf, u64)> {
    let mut all = BTreeSet::new();
    for path in names(top.join(below)).into_iter().map(|name| below.join(name)) {
        let found = top.join(&path).symlink_metadata().unwrap();
        all.extend(found.is_dir().then(|| tree(top, &path)).into_iter().flatten());
        all.insert((path, std::os::unix::fs::MetadataExt::ino(&found)));
    }
    all
}

#[test]
fn any_calls_on_a_few_names_leave_all_mounts_with_one_tree() {
    const PATHS: [&str; 9] = ["a", "b", "c", "a/a", "a/b", "b/a", "b/b", "c/a", "a/a/a"];
    const POSSIBLE: [i32; 8] = [ENOENT, EEXIST, ENOTDIR, EISDIR, ENOTEMPTY, EINVAL, EPERM, ELOOP];
    let work = |worker: &mut Worker| {
        for _ in 0..80 {
            let [one, other] = [(); 2].map(|()| worker.directory.join(PATHS[worker.random.usize(..PATHS.len())]));
            let call = worker.random.u8(..16);
            let outcome = match call {
                0..3 => fs::create_dir(&one),
                3 => fs::remove_dir(&one),
                4 => fs::remove_file(&one),
                5 => fs::write(&one, "text"),
                6..9 => fs::rename(&one, &other),
                9 => renameat_with(CWD, &one, CWD, &other, RenameFlags::EXCHANGE).map_err(Into::into),
                10 => fs::hard_link(&one, &other),
                11 => fs::read(&one).map(drop),
                12 => fs::read_dir(&one).and_then(|mut entries| entries.try_for_each(|entry| entry.map(drop))),
                13 => setxattr(&one, "user.k", b"v", XattrFlags::empty()).map_err(Into::into),
                14 => chmod(&one, Mode::RWXU).map_err(Into::into),
                _ => fs::symlink_metadata(&one).map(drop),
            };
            let is_possible = |error: &io::Error| POSSIBLE.contains(&error.raw_os_error().unwrap());
            assert!(outcome.as_ref().err().is_none_or(is_possible), "call {call} on {one:?}, {other:?}: {outcome:?}");
        }
        worker.directory.clone()
    };
    let check = |directories: &[PathBuf], directory: &Path| {
        assert_eq!(tree(directory, Path::new("")), tree(&directories[0], Path::new("")))
    };
    race(|directory| ["a", "b"].iter().for_each(|name| fs::create_dir(directory.join(name)).unwrap()), work, check);
}
