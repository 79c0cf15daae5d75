//! Real programs run on a mount that is killed or frozen at a random moment. Another mount must then find an earlier state
//! of their work, never a broken one.

use std::fs::{File, read_to_string};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group};

use crate::rig::{Mounted, Rig, eventually, freeze, has, seeds};
use crate::{need, rig};

/// By the seed. A short delay and a small cache make a mount send parts of its work all the time.
const FLAGS: [&str; 4] = ["--delay 1s", "--consistency sprite", "--cache 1MiB", ""];
const GIT: &str = "git() { command git -c user.name=a -c user.email=a@example.invalid -c gc.auto=0 \"$@\"; }";
const COMMIT: &str = "seq $RANDOM > f$((RANDOM % 9)); echo $RANDOM >> log; git add .; git commit -qm more";
const FSCK: &str = "git fsck --strict --no-dangling";

/// Each script runs in a new directory. `step` is repeated until the mount dies, and `check` then runs on another.
struct Program<'a> {
    prepare: &'a str,
    step: &'a str,
    check: &'a str,
}

/// The other mount has looked into the directory, as a colleague would have.
fn prepared(rig: &Rig, seed: u64, prepare: &str) -> (Mounted, Mounted) {
    let (a, b) = (rig.mount("a", FLAGS[seed as usize % FLAGS.len()]), rig.mount("b", ""));
    a.run(&format!("{GIT}; mkdir d; cd d; {prepare}"));
    a.flush();
    b.run("ls d");
    (a, b)
}

fn survives(Program { prepare, step, check }: Program, usual_seeds: u64) {
    for seed in seeds(usual_seeds) {
        let (rig, mut random) = (rig!("--lease 1s"), fastrand::Rng::with_seed(seed));
        let ((a, b), steps) = (prepared(&rig, seed, prepare), rig.path("steps"));
        // An fsync of another file sends the queue, and no data that it need not.
        let script = format!(
            "{GIT}; RANDOM={seed}; cd d; while true; do {step}; echo >> {steps:?}; ((RANDOM % 3)) || {{ : > ../other; sync ../other; }}; done"
        );
        let mut command = Command::new("bash");
        command.args(["-ec", &script]).current_dir(&a.directory).stdout(Stdio::null());
        command.stderr(File::create(rig.path("errors")).unwrap());
        let mut program = command.process_group(0).spawn().unwrap();
        let wanted = random.u64(1..4);
        eventually("the program is at work", || {
            assert_eq!(program.try_wait().unwrap(), None, "seed {seed}: {:?}", read_to_string(rig.path("errors")));
            steps.metadata().is_ok_and(|found| found.len() >= wanted)
        });
        std::thread::sleep(Duration::from_micros(random.u64(..300_000)));
        let frozen = random.bool().then(|| freeze(a.pid())).and(Some(a));
        eprintln!("seed {seed}, frozen: {}", frozen.is_some());
        b.run(&format!("{GIT}; cd d; {check}"));
        drop(frozen);
        _ = kill_process_group(Pid::from_child(&program), Signal::KILL);
        program.wait().unwrap();
    }
}

#[test]
fn git_leaves_a_sound_repository() {
    need!(has("git"), "git");
    survives(Program { prepare: &format!("git init -q; {COMMIT}"), step: COMMIT, check: FSCK }, 2);
}

#[test]
fn another_mount_can_commit_when_the_first_died_seconds_after_its_own() {
    need!(has("git"), "git");
    for seed in seeds(1) {
        let rig = rig!("--lease 1s");
        let (a, b) = prepared(&rig, seed + 3, &format!("git init -q; {COMMIT}"));
        a.run(&format!("{GIT}; cd d; {COMMIT}; sleep 5"));
        drop(a);
        assert_eq!(b.run(&format!("{GIT}; cd d; {FSCK}; {COMMIT}; git rev-list --count HEAD")), "3", "seed {seed}");
    }
}

#[test]
fn an_editors_save_leaves_one_whole_version() {
    let save = "lines=$((RANDOM + 1)); { echo $lines; seq $lines; } > .text.new; mv .text.new text";
    survives(Program { prepare: save, step: save, check: "cmp <(tail -n +2 text) <(seq $(head -n 1 text))" }, 1);
}

#[test]
fn gzip_leaves_the_input_or_the_output() {
    need!(has("gzip"), "gzip");
    let check = "cmp log <(seq 200000) >&2 || cmp <(zcat log.gz) <(seq 200000) || { ls -l >&2; false; }";
    survives(Program { prepare: "seq 200000 > log", step: "gzip -1 log; gunzip log.gz", check }, 1);
}

/// The kernel reports a last close some time after it, so any file can still seem to be open when it is removed.
#[test]
fn a_new_file_that_is_removed_while_open_leaves_the_file_that_was_made_from_it() {
    let rig = rig!("--lease 1s");
    let a = rig.mount("a", "");
    a.run("mkdir d; seq 1000 > d/first");
    a.flush();
    a.run("cd d; seq 1000 > second; rm first; exec 3< second; seq 1000 > third; rm second; : > other; sync other");
    drop(a);
    assert_eq!(rig.mount("b", "").run("cd d; ls; wc -l < third"), "other\nthird\n1000");
}

#[test]
fn dpkg_leaves_whole_files_and_a_database_that_it_can_read() {
    need!(has("dpkg-deb") && crate::rig::is_root(), "dpkg and root");
    let prepare = "mkdir -p package/{DEBIAN,files} root/var/lib/dpkg; for n in {1..20}; do seq 5000 > package/files/$n; done
        printf 'Package: p\\nVersion: 1\\nArchitecture: all\\nMaintainer: a\\nDescription: d\\n' > package/DEBIAN/control
        dpkg-deb --build package p.deb; dpkg --root=root --log=/dev/null --install p.deb";
    let check = "dpkg --root=root --list p; for n in {1..20}; do cmp root/files/$n <(seq 5000); done";
    survives(Program { prepare, step: "dpkg --root=root --log=/dev/null --install p.deb", check }, 1);
}
