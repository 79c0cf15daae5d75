//! The binary, as scripts and people use it.

use serde_json::json;

use crate::support::{HEADER, spritefs, spritefs_in};

#[test]
fn with_no_arguments_replay_compares_every_policy() {
    let finished = spritefs("replay", "");
    assert_eq!(finished.code, 0, "{}", finished.err);
    for policy in spritefs_client::Policy::ALL {
        let tables = || finished.out.split("\n\n").filter(|table| !table.starts_with("Without the final drain"));
        let rows = || tables().flat_map(str::lines).filter(|line| line.starts_with(policy.name()));
        let leased = if ["delayed", "unified"].contains(&policy.name()) { 3 } else { 0 };
        let counts = (rows().count(), rows().filter(|row| row.contains("lease")).count());
        assert_eq!(counts, (3 + leased, leased), "{}", finished.out);
    }
    assert!(finished.out.ends_with("no mismatch.\n"));
}

#[test]
fn the_table_measures_against_the_delayed_policy_even_if_it_is_not_asked_for() {
    let table = spritefs("replay cases/dies-young.csv --policy write-through", "").out;
    let row = table.lines().find(|line| line.starts_with("write-through")).unwrap();
    assert_eq!(row.split_whitespace().collect::<Vec<_>>()[1..5], ["56.0", "KiB", "100.0%", "+250.0%"]);
    assert!(!table.contains("delayed"));
}

#[test]
fn lists_run_every_combination_and_the_link_changes_no_count() {
    let flags = "replay cases/nvram-full.csv --policy unified,delayed --nvram 16KiB,1M --rtt 1ms,11ms";
    let runs = spritefs(&format!("{flags} --json"), "").json()["runs"].as_array().unwrap().clone();
    assert_eq!(runs.len(), 8);
    let config = json!({"policy": "unified", "consistency": "sprite", "cache": 8_388_608, "nvram": 16_384, "delay": 30.0,
        "replacement": "lru", "server_nvram": 524_288, "rtt": 0.011, "bandwidth": 12_500_000.0, "memory": null,
        "vm_penalty": 1200.0, "prefetch": "off", "lookahead": 1, "min_chance": 0.3, "ordered": false, "seed": 1,
        "shape": false, "min_attribute_timeout": 3.0, "max_attribute_timeout": 60.0});
    assert_eq!((&runs[1]["config"], &runs[0]["to_server"]), (&config, &runs[1]["to_server"]));
    // An open, two evictions and a close are waited for; the drain is not.
    let stall = |run: usize| runs[run]["stall_seconds"].as_f64().unwrap();
    assert_eq!((((stall(1) - stall(0)) * 1000.0).round(), &runs[0]["round_trips"]), (40.0, &json!(5)));

    let csv = spritefs(&format!("{flags} --csv"), "").out;
    let rows: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    let column = rows[0].iter().position(|name| *name == "to_server.eviction").unwrap();
    assert_eq!((rows.len(), rows[1][column], rows[3][column]), (9, "8192", "0"));
}

#[test]
fn bad_arguments_and_input_exit_with_two() {
    for (arguments, saying) in [
        ("replay --policy lazy", "write-on-close"),
        ("replay --cache 8parsecs", "is not a size"),
        ("replay --server-nvram 1T", "at most 1GiB"),
        ("replay --memory 8MiB --cache 8MiB", "leaves processes no room"),
        ("replay --memory 100K", "give at least 160KiB"),
        ("replay --lookahead 0", "from 1 to 64"),
        ("replay --min-chance NaN", "not a fraction"),
        ("study nvarm", "neither a study nor a file"),
        ("study vm cases/fsync.csv", "only nvram and prefetch"),
        ("trace generate -o - --profile ifs --sleep 0", "a sleep of"),
        ("replay --server nowhere", "HOST:PORT"),
        ("replay missing.csv", "cannot open missing.csv"),
        ("replay cases", "cannot read cases"),
        ("replay cases/fsync.csv --format dbench", "line 2"),
        ("replay cases/fsync.csv --root /elsewhere", "no events"),
        ("trace generate -o - --clients 0", "at least one client"),
        ("trace generate -o - --duration 9999d", "client-hours"),
        ("serve --data unused --listen 0.0.0.0:0", "--insecure"),
    ] {
        let finished = spritefs(arguments, "");
        finished.assert_fails(2, &[saying]);
        assert_eq!(finished.out, "");
    }
}

#[test]
fn converting_keeps_the_meaning_and_a_failure_keeps_the_old_output() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str, input: &str| spritefs_in(folder.path(), arguments, input.as_bytes());
    let original = run("replay - --json", crate::traces::recordings::STRACE).json();
    for name in ["t.csv", "t.csv.gz", "t.csv.zst"] {
        assert!(
            run(&format!("trace convert - -o {name}"), crate::traces::recordings::STRACE)
                .err
                .contains("15 lines used, 4 skipped")
        );
        run(&format!("trace convert - -o {name}"), "nonsense").assert_fails(2, &["no header"]);
        run(&format!("trace convert {name} -o ./{name}"), "").assert_fails(2, &["is an input too"]);
        let converted = run(&format!("replay {name} --json"), "").json();
        for key in ["events", "app", "to_server", "from_server", "round_trips"] {
            assert_eq!(converted["runs"][3][key], original["runs"][3][key]);
        }
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 3);
}

#[test]
fn names_stay_text() {
    let trace = format!("{HEADER}0,=cmd(),@1,write,=A1\x1b[2J,0,1,\n");
    let converted = spritefs("trace convert - -o -", &trace).out;
    assert_eq!(converted.lines().nth(1), Some("0,'=cmd(),'@1,write,/=A1\\x1b[2J,0,1,,"));
    assert_eq!(spritefs("trace convert - -o -", &converted).out, converted);
    spritefs("replay -", format!("{HEADER}0,a,1,\x1b]0;x\x07,/f,,,\n"))
        .assert_fails(2, &["\"\\x1b]0;x\\x07\" is not an op"]);
}

#[test]
fn stats_describe_a_worked_case() {
    let stats = spritefs("trace stats cases/dies-young.csv --json", "").json();
    assert_eq!((&stats["app"]["written"], &stats["accesses"]["write_only"]["count"]), (&json!(57_344), &json!(2)));
    assert_eq!(stats["lifetimes"]["bytes"]["cumulative"][2], json!({"up_to": 30, "amount": 40_960}));
    assert_eq!(spritefs("trace stats cases/write-shared.csv --json", "").json()["sharing"]["write_shared"], 1);
}

#[test]
fn events_that_fail_are_replayed_and_reported() {
    let finished = spritefs("replay - --json", format!("{HEADER}0,a,1,delete,/f,,,\n1,a,1,read,/f,0,9,\n"));
    assert_eq!(finished.json()["runs"][0]["app"]["read"], 0);
    assert!(finished.err.contains("1 event used a path that the trace had removed") && finished.err.contains("line 3"));
}

#[test]
fn a_flag_that_has_no_effect_is_warned_of_and_not_shown() {
    let replay = |flags: &str| spritefs(&format!("replay cases/fsync.csv --json --policy {flags}"), "");
    for (policy, flag) in [
        ("delayed", "--replacement omniscient"),
        ("delayed", "--nvram 2MiB"),
        ("unified", "--delay 5s"),
        ("no-cache", "--consistency lease"),
        ("no-cache", "--prefetch on"),
        ("delayed", "--lookahead 3"),
        ("delayed", "--min-chance 0.5"),
        ("delayed", "--vm-penalty 1m"),
        ("delayed", "--wait 1s"),
    ] {
        let (with, without) = (replay(&format!("{policy} {flag}")), replay(policy));
        assert_eq!(with.json()["runs"], without.json()["runs"], "{flag}");
        let warning = format!("warning: {} has no effect", flag.split(' ').next().unwrap());
        assert!(with.err.contains(&warning) && without.err.is_empty(), "{flag}: {}", with.err);
    }
    let mixed = replay("delayed,unified --replacement omniscient --nvram 2MiB");
    let shown = |run: usize| {
        ["/config/replacement", "/config/nvram", "/unused_settings"]
            .map(|key| mixed.json()["runs"][run].pointer(key).cloned())
    };
    assert_eq!(json!([shown(0), shown(1)]), json!([["lru", 2 << 20, "nvram"], ["omniscient", 2 << 20, ""]]));
    assert!(mixed.err.contains("--replacement has no effect on the policies without NVRAM"), "{}", mixed.err);
    assert!(
        spritefs("replay - --time-unit us", crate::traces::recordings::FIO).err.contains("--time-unit has no effect")
    );
}

#[test]
fn debug_logs_show_every_call_on_either_transport() {
    let writes = ["direct", "grpc"].map(|transport| {
        let flags =
            format!("--policy write-through --transport {transport} --json --log-level debug --log-format json");
        let log =
            spritefs(&format!("replay - {flags}"), format!("{HEADER}0,a,1,write,/f,0,1,\n1,a,1,write,/f,0,1,\n")).err;
        log.lines()
            .filter(|line| line.contains("answered") && line.to_lowercase().contains("\"call\":\"write\""))
            .count()
    });
    assert_eq!(writes, [2, 2]);
}

#[test]
fn each_replay_keeps_its_results_and_the_latest_are_at_the_top() {
    let folder = tempfile::tempdir().unwrap();
    for policy in ["delayed", "unified", "hybrid"] {
        let trace = format!("{HEADER}0,a,1,write,/f,0,1,\n");
        assert_eq!(
            spritefs_in(folder.path(), &format!("replay - --policy {policy} --results ."), trace.as_bytes()).code,
            0
        );
    }
    let mut folders: Vec<_> =
        folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    folders.sort();
    folders.push(folder.path().into());
    assert_eq!(folders.len(), 4);
    for (own, policy) in folders.iter().zip(["delayed", "unified", "hybrid", "hybrid"]) {
        let [json, page] = ["result.json", "report.html"].map(|name| std::fs::read_to_string(own.join(name)).unwrap());
        assert!(json.contains(&format!("\"policy\": \"{policy}\"")) && page.contains(&format!("--policy {policy}")));
    }
}

#[test]
fn every_command_has_a_manual_page() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(spritefs_in(folder.path(), "man pages", b"").code, 0);
    for (page, saying) in [("spritefs", "replay"), ("spritefs-mount", "nvram"), ("spritefs-trace-convert", "columns")] {
        assert!(
            std::fs::read_to_string(folder.path().join(format!("pages/{page}.1"))).unwrap().contains(saying),
            "{page}"
        );
    }
}

#[test]
fn ordered_sends_what_was_closed_before_a_barrier_and_nothing_else() {
    let rows = [
        "exists,/old,,9,",
        "write,/d/first,0,1,",
        "write,/d/second,0,1,",
        "write,/d/third,0,1,",
        "write,/d/early,0,5000,",
        "delete,/d/early,,,",
        "write,/d/kept,0,300,",
        "rename,/d/first,,,/d/renamed",
        "truncate,/d/kept,,0,",
        "write,/d/late,0,20,",
        "delete,/d/late,,,",
    ];
    let trace = HEADER.to_owned() + &rows.map(|row| format!("0,a,1,{row}\n")).concat();
    let result = spritefs("replay - --policy delayed --consistency sprite,lease --ordered off,on --json", trace).json();
    let sent =
        |run: &serde_json::Value| (run["config"]["ordered"] == true, run["to_server"]["total"].as_u64().unwrap());
    let runs = Vec::from_iter(result["runs"].as_array().unwrap().iter().map(sent));
    assert_eq!(runs, [(false, 3), (true, 303), (false, 3), (true, 303)]);
}
