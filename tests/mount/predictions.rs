//! `replay --like mount` against the mount that it is to predict.

use serde_json::Value;

use crate::rig;
use crate::rig::has;
use crate::support::{noise, skip, spritefs_in};

/// Its strace does not show how long the files are, so only a recording of the mount predicts it.
const READS_STARTS: &str = "head -c 100 tree/*/* | cksum; head -c 300000 big | cksum";
const PROGRAMS: [&str; 5] = [
    "cp big copy; cksum copy",
    "dd if=big of=/dev/null bs=4k",
    "tar c tree | cksum",
    READS_STARTS,
    "mkdir out; for directory in tree/*; do cat $directory/* | gzip > out/new; mv out/new out/$(basename $directory); done",
];

fn total(counts: &Value) -> u64 {
    counts["total"].as_u64().or(counts.as_u64()).unwrap()
}

#[test]
fn a_replay_like_a_mount_is_close_to_the_mount() {
    if !has("strace") {
        return skip("strace");
    }
    let rig = rig!("");
    let a = rig.mount("a", "");
    a.put("big", noise(1, 32 << 20));
    for number in 0..600 {
        std::fs::create_dir_all(a.at(format!("tree/{}", number / 30))).unwrap();
        a.put(&format!("tree/{}/{}", number / 30, number % 30), noise(number, 1 + number as usize * 997 % 40_000));
    }
    a.stop();
    for (number, program) in PROGRAMS.into_iter().enumerate() {
        // The prefetch graph of an earlier mount would know more than a replay does.
        rig.run("rm -rf cache");
        let mount = rig.mount("a", &format!("--record {number}.csv"));
        std::fs::write(rig.path("program"), program).unwrap();
        mount.run(&format!("strace -f -ttt -y -o ../{number}.strace sh ../program"));
        mount.flush();
        let (actual, root) = (mount.status().traffic, mount.directory.clone());
        mount.stop();
        let strace = (program != READS_STARTS).then(|| format!("{number}.strace --root {}", root.display()));
        for trace in std::iter::once(format!("{number}.csv")).chain(strace) {
            let result = spritefs_in(&rig.path(""), &format!("replay {trace} --like mount --json"), b"").json();
            let run = &result["runs"][0];
            let (bytes, calls) = (total(&run["to_server"]) + total(&run["from_server"]), total(&run["round_trips"]));
            let byte_ratio = bytes as f64 / (actual.to_server() + actual.from_server()) as f64;
            let call_ratio = calls as f64 / actual.round_trips as f64;
            let said = format!("{program}, from {trace}: {bytes} bytes and {calls} calls, against {actual:?}");
            println!("{program}, from {trace}: {byte_ratio:.3} times the bytes, {call_ratio:.2} times the round trips");
            assert!((0.9..=1.1).contains(&byte_ratio) && (1.0 / 1.5..=1.5).contains(&call_ratio), "{said}");
            assert_eq!(run["config"]["like"], "mount");
        }
    }
}
