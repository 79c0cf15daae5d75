//! `--by` and `--warm-up`, on traces that can be worked out on paper. `random_traces` checks that all breakdowns sum.

use serde_json::{Value, json};

use crate::support::{spritefs, trace_of};

/// Ann writes a draft and renames it, and Bob reads it in the next minute. Ann's last write is still dirty at the end.
const OFFICE: &str = "
    0,ann,1,exists,/lib/font,,8192,
    100,ann,1,read,/lib/font,0,8192,
    101,ann,1,write,/docs/draft,0,5000,
    102,ann,1,rename,/docs/draft,,,/docs/final
    170,bob,1,read,/docs/final,0,5000,
    290,ann,1,write,/top,0,300,";

fn replay(rows: &str, flags: &str) -> Value {
    spritefs(&format!("replay - --policy delayed --json {flags}"), trace_of(rows)).json()["runs"][0].take()
}

/// Each row's key and bytes.
fn bytes(list: &Value) -> Value {
    list.as_array().unwrap().iter().map(|row| json!([row["key"], row["to_server"], row["from_server"]])).collect()
}

#[track_caller]
pub fn assert_sums(run: &Value) {
    for (dimension, list) in run["by"].as_object().unwrap() {
        let sum = |key| json!(list.as_array().unwrap().iter().map(|row| row[key].as_u64().unwrap()).sum::<u64>());
        let totals = [&run["to_server"]["total"], &run["from_server"]["total"], &run["round_trips"]];
        assert_eq!(["to_server", "from_server", "round_trips"].map(sum).each_ref(), totals, "by {dimension}");
    }
}

#[test]
fn bytes_go_to_the_time_at_which_they_move_and_to_the_name_that_the_file_then_has() {
    for consistency in ["sprite", "lease"] {
        let run = replay(OFFICE, &format!("--by time,client,file,directory --consistency {consistency}"));
        let by = &run["by"];
        assert_sums(&run);
        assert_eq!(bytes(&by["time"]), json!([[0, 5000, 8192], [60, 0, 5000], [120, 0, 0], [180, 300, 0]]));
        assert_eq!(bytes(&by["client"]), json!([["ann", 5300, 8192], ["bob", 0, 5000]]));
        let heaviest = |list: &Value| Value::from(&bytes(list).as_array().unwrap()[..3]);
        assert_eq!(
            heaviest(&by["file"]),
            json!([["/docs/final", 5000, 5000], ["/lib/font", 0, 8192], ["/top", 300, 0]])
        );
        assert_eq!(heaviest(&by["directory"]), json!([["/docs", 5000, 5000], ["/lib", 0, 8192], ["/", 300, 0]]));
        assert_eq!(by["file"][0]["why"], json!({ "to_server": { "timer": 5000 }, "from_server": { "demand": 5000 } }));
    }
}

#[test]
fn a_recall_counts_for_the_client_that_sends_and_the_time_of_the_open() {
    let run =
        replay("0,ann,1,write,/f,0,100, 25,bob,1,read,/f,0,10, 45,bob,1,stat,/f,,,", "--by time,client --interval 10s");
    let recalled = Vec::from_iter(run["by"]["time"].as_array().unwrap().iter().map(|row| &row["to_server"]));
    assert_eq!(recalled, [0, 0, 100, 0, 0]);
    assert_eq!(run["by"]["client"][0]["why"]["to_server"], json!({ "recall": 100 }));
    assert_eq!(run["by"]["client"][0]["key"], "ann");
}

#[test]
fn the_peak_leaves_out_the_final_drain() {
    let run = replay("0,a,1,read,/f,0,4096, 70,a,1,write,/g,0,900000,", "--by time");
    assert_eq!(bytes(&run["by"]["time"]), json!([[0, 0, 4096], [60, 900_000, 0]]));
    assert_eq!((&run["peak"]["start"], &run["peak"]["bytes"]), (&json!(0), &json!(4096)));
}

#[test]
fn a_rate_is_of_the_time_that_counted() {
    let steady = String::from_iter((0..70).map(|second| format!("{second},a,1,read,/f,{},4096, ", second * 4096)));
    // A last event that moves nothing ends the trace after 70 s.
    for flags in ["", "--warm-up 50s", "--interval 1h"] {
        let run = replay(&format!("{steady} 70,a,1,stat,/f,,,"), &format!("--by time {flags}"));
        assert_eq!(run["peak"]["bytes_per_second"], 4096.0, "{flags}");
    }
}

#[test]
fn what_top_leaves_out_is_one_last_row() {
    let run = replay(OFFICE, "--by file,client --top 2");
    assert_sums(&run);
    assert_eq!(
        bytes(&run["by"]["file"]),
        json!([["/docs/final", 5000, 5000], ["/lib/font", 0, 8192], ["(others)", 300, 0]])
    );
    assert_eq!(run["by"]["client"].as_array().unwrap().len(), 2);
    assert!(run["by"].get("time").is_none() && replay(OFFICE, "").get("by").is_none());
}

#[test]
fn a_file_that_is_only_hinted_at_has_its_name() {
    let run = replay("0,a,1,exists,/d/f,,9000, 1,a,1,hint,/d/f,,,", "--by file --prefetch on");
    assert_eq!(bytes(&run["by"]["file"]), json!([["/d/f", 0, 9000]]));
}

#[test]
fn a_warm_up_fills_the_cache_and_is_reported_apart() {
    let rows = "0,a,1,read,/f,0,8192, 50,a,1,write,/g,0,700, 60,a,1,read,/f,0,8192, 130,a,1,read,/h,0,4096,";
    for flags in ["", "--speed 100000"] {
        let run = replay(rows, &format!("--warm-up 1m --by time,file {flags}"));
        assert_sums(&run);
        assert_eq!(run["app"], json!({ "read": 12_288, "written": 0 }));
        assert_eq!(bytes(&run["by"]["time"]), json!([[60, 700, 0], [120, 0, 4096]]));
        let apart = ["seconds", "read", "written", "to_server", "from_server", "dirty"].map(|key| &run["warm_up"][key]);
        assert_eq!(json!(apart), json!([60.0, 8192, 700, 0, 8192, 700]));
    }
    let table = spritefs("replay - --policy delayed --warm-up 1m", trace_of(rows)).out;
    assert!(table.split_once("Left by the warm-up").is_some_and(|(_, rest)| rest.contains("700 B")), "{table}");
}

#[test]
fn the_table_and_the_csv_have_the_rows_of_the_json_with_names_as_text() {
    let rows = "0,\"=cmd,x\",1,write,/a\x1b[2J,0,2048, 1,b,1,read,/f,0,4096,";
    let show =
        |flags: &str| spritefs(&format!("replay - --policy delayed --by client,file {flags}"), trace_of(rows)).out;
    let (table, csv) = (show(""), show("--csv"));
    assert!(
        !table.contains('\x1b')
            && table.lines().any(|line| line.starts_with("/a\\x1b[2J") && line.contains("2.00 KiB"))
    );
    let mut reader = csv::Reader::from_reader(csv.as_bytes());
    let header = reader.headers().unwrap().clone();
    let columns = ["config.policy", "by", "key", "to_server.total", "from_server.demand", "app.read"];
    let cells = |record: csv::StringRecord| {
        columns.map(|name| &record[header.iter().position(|column| column == name).unwrap()]).join("|")
    };
    let expected = [
        "delayed|total||2048|4096|4096",
        "delayed|client|b|0|4096|",
        "delayed|client|'=cmd,x|2048|0|",
        "delayed|file|/f|0|4096|",
        "delayed|file|/a\\x1b[2J|2048|0|",
    ];
    assert_eq!(Vec::from_iter(reader.records().map(|record| cells(record.unwrap()))), expected);
}
