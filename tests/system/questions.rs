//! Ranges, seeds and the final drain, and bad values for the flags with which a replay is questioned.

use serde_json::{Value, json};

use crate::support::{spritefs, spritefs_in, trace_of};

fn configs(flags: &str, key: &str) -> Value {
    let result = spritefs(&format!("replay cases/fsync.csv --json {flags}"), "").json();
    result["runs"].as_array().unwrap().iter().map(|run| run["config"][key].clone()).collect()
}

#[test]
fn a_range_doubles_and_can_be_one_item_of_a_list() {
    assert_eq!(configs("--policy delayed --cache 0,4KiB..20KiB", "cache"), json!([0, 4096, 8192, 16_384]));
    assert_eq!(configs("--policy delayed --delay 0.5s..2s", "delay"), json!([0.5, 1.0, 2.0]));
    assert_eq!(configs("--policy delayed --bandwidth 8Mbit..16Mbit", "bandwidth"), json!([1e6, 2e6]));
    assert_eq!(configs("--policy delayed --seed 9 --seed 1..3,7", "seed"), json!([1, 2, 3, 7]));
}

#[test]
fn a_bad_value_gets_status_2_and_an_example() {
    let cases = [
        ("--cache 0..1MiB", "256KiB..64MiB"),
        ("--nvram 2MiB..1MiB", "256KiB..64MiB"),
        ("--cache 1MiB..", "256KiB..64MiB"),
        ("--delay 1s..2s..4s", "5s..80s"),
        ("--seed 8..1", "1..8"),
        ("--seed 1,1", "1..8"),
        ("--seed -1", "1..8"),
        ("--seed 0..18446744073709551615", "1..8"),
        ("--seed 1..9000", "--seed 1..8"),
        ("--by size", "--by time,file"),
        ("--by time --interval 0", "10s or 1m"),
        ("--by time --interval 1ns", "such as --interval"),
        ("--by file --top 0", "such as 20"),
        ("--warm-up soon", "like 10ms"),
        ("--warm-up 1000h", "such as --warm-up"),
        ("--shape", "--shape --speed 1"),
        ("--consistency nfs --min-attribute-timeout 2m", "--min-attribute-timeout 3s"),
        ("--consistency nfs --memory 16MiB", "--cache 8MiB"),
        ("--figures cases/fsync.csv", "--figures charts"),
    ];
    for (flags, example) in cases {
        spritefs(&format!("replay cases/fsync.csv {flags}"), "").assert_fails(2, &[example]);
    }
}

#[test]
fn a_flag_that_has_no_effect_is_warned_of() {
    for flags in ["--top 3", "--interval 1s", "--max-attribute-timeout 5s", "--prefetch on --consistency nfs"] {
        let warning = format!("{} has no effect", flags.split(' ').next().unwrap());
        assert!(spritefs(&format!("replay cases/fsync.csv {flags}"), "").err.contains(&warning), "{flags}");
    }
}

#[test]
fn the_summary_has_the_mean_and_the_interval_of_the_seeds_runs() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(spritefs_in(folder.path(), "trace generate --clients 2 --duration 10m -o t.csv", b"").code, 0);
    let command = "replay t.csv --policy unified --nvram 32KiB --replacement random --seed 1..3";
    let result = spritefs_in(folder.path(), &format!("{command} --json"), b"").json();
    let sent = [0, 1, 2].map(|run| result["runs"][run]["to_server"]["total"].as_f64().unwrap());
    let mean = sent.iter().sum::<f64>() / 3.0;
    let margin = 4.302_653 * (sent.iter().map(|bytes| (bytes - mean).powi(2)).sum::<f64>() / 2.0 / 3.0).sqrt();
    let summary = &result["summary"][0];
    for (key, expected) in [("mean", mean), ("low", mean - margin), ("high", mean + margin)] {
        assert!(
            margin > 10.0 && (summary["to_server"]["total"][key].as_f64().unwrap() - expected).abs() < 1.0,
            "{key}"
        );
    }
    assert_eq!((&summary["seeds"], summary["config"].get("seed")), (&json!([1, 2, 3]), None));
    let table = spritefs_in(folder.path(), &format!("{command} --figures charts"), b"").out;
    assert!(table.lines().any(|line| line.starts_with("unified") && line.contains(" ± ")), "{table}");
    let numbers = std::fs::read_to_string(folder.path().join("charts/to-server.csv")).unwrap();
    assert!(numbers.contains(&format!(",{mean},{},", summary["to_server"]["total"]["low"])), "{numbers}");
}

#[test]
fn each_seed_of_the_built_in_workload_has_its_own_input() {
    let result = spritefs("replay --policy delayed --seed 1,2 --json", "").json();
    let runs = result["runs"].as_array().unwrap();
    assert!(result.get("input").is_none() && runs[0]["input"]["written"] != runs[1]["input"]["written"]);
    assert!(runs.iter().all(|run| run["input"]["written"] == run["app"]["written"]));
}

#[test]
fn the_drain_is_shown_apart_where_it_decides_a_comparison() {
    let table = |policies: &str| {
        let rows = trace_of("0,a,1,write,/f,0,4096, 100,a,1,stat,/f,,,");
        spritefs(&format!("replay - --policy {policies}"), rows).out
    };
    let decided = table("delayed,unified");
    let row = decided.lines().skip_while(|line| !line.starts_with("Without the final drain")).nth(1).unwrap();
    assert_eq!(Vec::from_iter(row.split_whitespace()).join(" "), "unified 4.00 KiB 100.0% 0 B -100.0% same");
    assert!(!table("delayed,write-through").contains("final drain"));
}
