//! The model of Linux's NFS client, on cases that can be worked out on paper. benches/nfs/check.sh compares it with Linux.

use serde_json::{Value, json};

use crate::support::{spritefs, trace_of};

fn replay_with(flags: &str, rows: &str) -> Value {
    let run = spritefs(&format!("replay - --consistency nfs --json {flags}"), trace_of(rows)).json()["runs"][0].take();
    assert_eq!(run["verified"]["mismatches"], 0);
    run
}

fn replay(rows: &str) -> Value {
    replay_with("", rows)
}

fn calls(run: &Value) -> String {
    let made = run["nfs"]["calls"].as_object().unwrap().iter().filter(|(_, count)| **count != 0);
    Vec::from_iter(made.map(|(name, count)| format!("{count} {name}"))).join(", ")
}

fn stale(run: &Value) -> [&Value; 4] {
    ["reads", "bytes", "lookups", "lost_bytes"].map(|key| &run["stale"][key])
}

#[test]
fn what_was_closed_is_seen_by_the_next_open_at_once() {
    let run = replay("0,a,1,write,/f,0,5000, 0,b,1,read,/f,0,5000, 0,a,1,write,/f,0,5000, 0,b,1,read,/f,0,5000,");
    assert_eq!(stale(&run), [0; 4]);
    assert_eq!([&run["to_server"]["close"], &run["from_server"]["total"]], [10_000; 2]);
}

#[test]
fn an_open_asks_for_attributes_and_keeps_unchanged_pages() {
    let run = replay("0,a,1,read,/f,0,5000, 1,a,1,read,/f,0,5000, 2,a,1,stat,/f,,, 9,a,1,stat,/f,,,");
    assert_eq!(calls(&run), "2 getattr, 1 lookup, 2 access, 1 read");
    assert_eq!([&run["round_trips"], &run["from_server"]["total"]], [6, 5000]);
}

#[test]
fn readahead_does_not_make_a_long_read_faster_than_the_link() {
    let run = replay_with("--bandwidth 10Mbit", "0,a,1,read,/f,0,2500000,");
    assert!((2.0..2.1).contains(&run["stall_seconds"].as_f64().unwrap()), "{run}");
}

/// Bob keeps the file open, and Ann overwrites a part of it.
const KEPT_OPEN: &str = "0,bob,1,open,/f,,,r 0,bob,1,read,/f,0,4096, 1,ann,1,write,/f,0,2000,
    2,bob,1,read,/f,0,4096, 4,bob,1,read,/f,0,4096,";

#[test]
fn an_open_file_is_stale_until_its_attributes_time_out() {
    let run = replay(KEPT_OPEN);
    // One byte in 256 is right by chance.
    assert!(run["stale"]["reads"] == 1 && (1970..=2000).contains(&run["stale"]["bytes"].as_u64().unwrap()), "{run}");
    assert_eq!(replay_with("--min-attribute-timeout 5s", KEPT_OPEN)["stale"]["reads"], 2);
    assert_eq!(stale(&replay_with("--min-attribute-timeout 0 --max-attribute-timeout 0", KEPT_OPEN)), [0; 4]);
}

#[test]
fn our_protocols_are_never_stale_and_only_nfs_is_called_a_model() {
    let command = "replay - --policy delayed,unified --consistency sprite,lease,nfs";
    let result = spritefs(&format!("{command} --json"), trace_of(KEPT_OPEN)).json();
    let runs = result["runs"].as_array().unwrap().iter();
    let runs = runs.map(|run| json!([run["config"]["consistency"], run["stale"]["reads"], run["model"].is_string()]));
    let (sprite, lease) = (json!(["sprite", 0, false]), json!(["lease", 0, false]));
    assert_eq!(Value::from_iter(runs), json!([sprite, lease, ["nfs", 1, true], sprite, lease]));
    let table = spritefs(command, trace_of(KEPT_OPEN)).out;
    assert_eq!(table.lines().filter(|line| line.starts_with("NFS model")).count(), 5, "{table}");
}

#[test]
fn a_missing_name_is_trusted_until_its_directory_times_out() {
    let rows = |time| format!("0,b,1,stat,/f,,, 1,a,1,write,/f,0,10, {time},b,1,stat,/f,,,");
    let rows = |time: u32| format!("0,a,1,write,/f,0,10, 0,a,1,delete,/f,,, {}", rows(time));
    assert_eq!([29, 30].map(|time| replay(&rows(time))["stale"]["lookups"].take()), [1, 0]);
}

#[test]
fn a_write_to_a_cached_page_sends_all_of_it_and_can_undo_another_clients() {
    let run = replay(
        "0,a,1,exists,/f,,4096, 0,a,1,open,/f,,,rw 0,b,1,open,/f,,,rw 1,a,1,write,/f,0,100, 1,b,1,write,/f,2000,100,
         2,a,1,close,/f,,, 2,b,1,close,/f,,,",
    );
    assert_eq!(
        [&run["to_server"]["close"], &run["from_server"]["write_fetch"], &run["nfs"]["padding"]],
        [8192, 8192, 7992]
    );
    assert!((95..=100).contains(&run["stale"]["lost_bytes"].as_u64().unwrap()), "{run}");
}

#[test]
fn a_writer_keeps_its_pages_over_anothers_write_until_it_opens_the_file_anew() {
    let run = replay(
        "0,a,1,exists,/f,,8192, 0,a,1,open,/f,,,rw 0,a,1,read,/f,0,8192, 1,b,1,write,/f,0,4096, 9,a,1,read,/f,0,4096,
         10,a,1,close,/f,,, 11,a,1,read,/f,0,4096,",
    );
    assert_eq!([&run["stale"]["reads"], &run["from_server"]["total"]], [1, 16_384]);
}

#[test]
fn many_writes_that_are_under_way_together_cost_a_file_its_cached_pages() {
    let fetched = |flushes: usize| {
        let flush = "1,a,1,write,/f,0,4096, 1,a,1,write,/f,8192,4096, 1,a,1,fsync,/f,,, ".repeat(flushes);
        replay(&format!("0,a,1,open,/f,,,w {flush} 2,a,1,close,/f,,, 3,a,1,read,/f,0,12288,"))["from_server"]["total"]
            .take()
    };
    assert_eq!([19, 20].map(fetched), [4096, 12_288]);
}

#[test]
fn a_file_that_stays_open_is_written_back_after_30_seconds_and_committed() {
    let run = replay("0,a,1,open,/f,,,w 0,a,1,write,/f,0,3000000, 40,a,1,write,/f,0,4096, 41,a,1,fsync,/f,,,");
    assert_eq!([&run["to_server"]["timer"], &run["to_server"]["fsync"]], [3_000_000, 4096]);
    assert!(calls(&run).ends_with("4 write, 1 create, 1 commit"), "{}", calls(&run));
}

#[test]
fn a_file_that_is_removed_while_open_lasts_only_on_the_client_that_removed_it() {
    let rows =
        |remover| format!("0,a,1,exists,/f,,4096, 0,a,1,open,/f,,,r 1,{remover},2,delete,/f,,, 2,a,1,read,/f,0,4096,");
    let own = replay(&rows("a"));
    assert!(stale(&own) == [0; 4] && calls(&own).ends_with("1 read, 1 remove, 1 rename"), "{}", calls(&own));
    assert_eq!(stale(&replay(&rows("b"))), [1, 4096, 0, 0]);
}
