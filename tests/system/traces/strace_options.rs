//! One program under the real strace, with each of its options for output: the totals are right, or it is refused by name.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Finished, skip, spritefs_in};

/// Each is given beside `-f -o`, both with `-y` and without.
const READABLE: [&str; 36] = [
    "-q",
    "-qqq",
    "-a 0",
    "-a 120",
    "-A",
    "-C",
    "-C -w -S name",
    "-i",
    "-k",
    "-n",
    "-N",
    "-N -X verbose",
    "-r",
    "--relative-timestamps=s",
    "-t",
    "-tt -r",
    "-ttt -T",
    "--absolute-timestamps=unix,s",
    "--absolute-timestamps=unix,ns --syscall-times=ns",
    "-s 4",
    "-s 100000",
    "-v",
    "-x",
    "-xx",
    "-X raw",
    "-X verbose",
    "-yy",
    "-Y",
    "--decode-pids=pidns",
    "--color=always",
    "-z",
    "-e read=all -e write=all",
    "-e raw=read,write,pwritev2,fcntl,lseek,close",
    "-e abbrev=none -e signal=none",
    "-e trace=%file,%desc,%process,io_submit,io_getevents",
    "-ff",
];

/// With what the message must name.
const REFUSED: [(&str, &str); 7] = [
    ("-c", "strace -c"),
    ("-e raw=all", "-e raw"),
    ("-e raw=sendfile", "-e raw"),
    ("-e verbose=none", "-e verbose"),
    ("-e verbose=!clone3", "-e verbose"),
    ("-e verbose=!io_getevents", "-e verbose"),
    ("-s 0", "the limit of -s"),
];

/// `None` if this strace is too old to have the options.
fn record_and_replay(folder: &Path, options: &str) -> Option<Finished> {
    let run = tempfile::tempdir_in(folder).unwrap();
    let work = run.path().canonicalize().unwrap().join("work");
    std::fs::create_dir(&work).and_then(|()| std::fs::write(work.join("old"), [0; 3000])).unwrap();
    let mut strace = Command::new("strace");
    strace
        .current_dir(run.path())
        .args(["-f", "-o", "log"])
        .args(options.split(' '))
        .arg(folder.join("workload"))
        .arg(&work);
    let output = strace.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    if ["invalid option", "unrecognized option", "not supported by this build"]
        .iter()
        .any(|words| complaint.contains(words))
    {
        return None;
    }
    assert!(output.status.success(), "{options}: {complaint}");
    let names = run.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let logs = names.filter(|name| name.starts_with("log")).collect::<Vec<_>>().join(" ");
    Some(spritefs_in(run.path(), &format!("replay {logs} --root {} --policy delayed --json", work.display()), b""))
}

fn counts(finished: &Finished) -> Value {
    let run = &finished.json()["runs"][0];
    json!([run["app"], run["to_server"]["fsync"], run["to_server"]["drain"], run["absorbed"]])
}

#[test]
fn every_option_gives_the_right_totals_or_is_refused_by_name() {
    if !Command::new("strace").args(["-o", "/dev/null", "true"]).status().is_ok_and(|status| status.success()) {
        return skip("strace");
    }
    let folder = tempfile::tempdir().unwrap();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/traces/workload.c");
    assert!(
        Command::new("cc")
            .arg(source)
            .args(["-pthread", "-o", "workload"])
            .current_dir(&folder)
            .status()
            .unwrap()
            .success()
    );
    // The log's first 1,570 bytes and all 8,492 of the asynchronous ones are synced. Of the rest, 11 are deleted.
    let right = json!([{"read": 7000, "written": 13_173}, 10_062, 3030, {"overwritten": 70, "deleted": 11}]);
    let mut tried = 0;
    for options in READABLE.iter().flat_map(|options| [options.to_string(), format!("{options} -y")]) {
        if let Some(finished) = record_and_replay(folder.path(), &options) {
            assert_eq!(counts(&finished), right, "{options}: {}", finished.err);
            assert!(!finished.err.contains("unreadable"), "{options}: {}", finished.err);
            tried += 1;
        }
    }
    assert!(tried >= 60, "{tried}");
    for (options, name) in REFUSED {
        record_and_replay(folder.path(), options).unwrap().assert_fails(2, &[name]);
    }
    let only_failures = record_and_replay(folder.path(), "-Z").unwrap();
    assert!(
        only_failures.err.contains("no events") || only_failures.err.contains("no transfers"),
        "{}",
        only_failures.err
    );
}
