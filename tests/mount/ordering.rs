//! A mount that dies leaves an earlier state of its work, not a broken one.

use std::fs;

use crate::rig::{Mounted, Rig, eventually, has, names};
use crate::{need, rig};

const PROTOCOLS: [&str; 2] = ["--consistency lease", "--consistency sprite"];

/// Runs `script` in a new directory of a mount, and kills that mount once the server has all names. `prepared` has
/// reached the server before.
fn killed_after(rig: &Rig, flags: &str, directory: &str, prepared: &str, script: &str) {
    let a = rig.mount("a", flags);
    a.run(&format!("mkdir {directory}; cd {directory}; {prepared}"));
    a.flush();
    // An fsync of another file sends the queue, and no data that it need not.
    a.run(&format!("cd {directory}; {script}; touch .last; sync .last"));
}

fn text(mount: &Mounted, path: String) -> String {
    fs::read_to_string(mount.at(path)).unwrap()
}

#[test]
fn closed_data_arrives_before_a_rename_a_link_or_a_removal() {
    let rig = rig!("--lease 1s");
    let b = rig.mount("b", "");
    let signs = ["mv old renamed", "ln old linked", "rm old", "mv made moved; mv moved made"];
    for (protocol, flags) in PROTOCOLS.into_iter().enumerate() {
        for (number, sign) in signs.into_iter().enumerate() {
            let directory = format!("d{protocol}{number}");
            let script = format!("echo whole > made; {sign}; echo unsent > later");
            killed_after(&rig, flags, &directory, "echo input > old", &script);
            assert_eq!(text(&b, format!("{directory}/made")), "whole\n", "{flags}: {sign}");
            assert_eq!(text(&b, format!("{directory}/later")), "", "{flags}: {sign} sent what was closed after it");
        }
    }
}

#[test]
fn data_that_dies_before_any_barrier_is_never_sent() {
    let rig = rig!("");
    for flags in PROTOCOLS {
        let a = rig.mount("a", flags);
        a.run("for n in $(seq 20); do head -c 10000 /dev/urandom > scratch; cat scratch > /dev/null; rm scratch; done");
        a.flush();
        assert_eq!((a.status().traffic.to_server(), names(&a.directory)), (0, vec![]), "{flags}");
        a.stop();
    }
}

#[test]
fn a_run_of_removals_sends_none_of_its_files_unless_it_is_long_or_broken() {
    let rig = rig!("");
    // The server has the names of these files, so removing one of them is a barrier.
    for (directory, meanwhile, sent) in [("d", "true", 0), ("e", "cat 9 > result", 10), ("f", "rm empty-*", 9)] {
        let a = rig.mount("a", "");
        a.run(&format!(
            "mkdir {directory}; sync {directory}; cd {directory}; touch empty-{{0..1100}}; for n in {{0..9}}; do printf x > $n; done; sync ."
        ));
        a.run(&format!("cd {directory}; rm 0; {meanwhile}; rm [1-9]"));
        a.flush();
        assert_eq!(a.status().traffic.to_server(), sent, "{meanwhile}");
        a.stop();
    }
}

#[test]
fn finished_work_is_sent_early_only_where_another_mount_has_looked() {
    let rig = rig!("");
    let (a, b) = (rig.mount("a", "--delay 1h"), rig.mount("b", ""));
    let maker = rig.mount("c", "");
    maker.run("mkdir -p top/far/private top/seen-before top/seen-after");
    maker.stop();
    b.run("ls top/seen-before");
    let work =
        |directory: &str| a.run(&format!("cd top/{directory}; for n in 1 2 3 4 5; do echo 123 > $RANDOM$n; done"));
    let sent = || (a.status().dirty_bytes, a.status().queued_changes);
    work("seen-before");
    eventually("the work is sent, though other work goes on", || {
        a.run("touch top/seen-before/busy-$RANDOM");
        sent().0 == 0
    });
    eventually("the names are sent", || sent() == (0, 0));
    work("seen-after");
    b.run("cat top/seen-after/*");
    work("seen-after");
    work("far/private");
    eventually("only the private work is left", || sent().0 == 20);
}

#[test]
fn a_repository_is_whole_after_its_writer_is_killed() {
    need!(has("git"), "git");
    let rig = rig!("--lease 1s");
    let b = rig.mount("b", "");
    let commit = |file: &str| {
        format!(
            "echo {file} > {file}; git add {file}; git -c user.name=a -c user.email=a@example.invalid commit -qm {file}"
        )
    };
    for (protocol, flags) in PROTOCOLS.into_iter().enumerate() {
        let directory = format!("r{protocol}");
        killed_after(&rig, flags, &directory, &format!("git init -q; {}", commit("f")), &commit("g"));
        let log = b.run(&format!("cd {directory}; git fsck --strict; {}; git log --format=%s", commit("h")));
        assert_eq!(log, "h\ng\nf", "{flags}");
    }
}
