//! The pager and the cache, trading memory.

use serde_json::{Value, json};
use spritefs_client::{Cause, Fetch, Policy, Trades};
use spritefs_common::units::{KIB, MIB};
use spritefs_lab::generate::{Profile, Workload};
use spritefs_lab::replay::{Outcome, Route, Settings};
use spritefs_lab::study::published::{IFS_MEMORY, KERNEL_MEMORY};

use crate::support::{HEADER, replay_rows, replay_trace, spritefs};

/// 256 frames.
fn negotiated(penalty: u64) -> Settings {
    Settings { vm_penalty: std::time::Duration::from_secs(penalty), ..Settings::of(Policy::Delayed).paging(MIB, None) }
}

fn moved(outcome: &Outcome) -> u64 {
    outcome.counts.traffic.to_server() + outcome.counts.traffic.from_server()
}

#[test]
fn pages_go_to_the_server_and_come_back() {
    let rows = "0,a,1,touch,,0,1048576,w 0,a,1,touch,,0,1048576,r 0,a,1,exit,,,,";
    let traffic = replay_rows(rows, Settings::of(Policy::Delayed).paging(MIB, Some(512 * KIB))).counts.traffic;
    assert_eq!((traffic.page_outs, traffic.page_ins), (256, 256));
    assert_eq!((traffic.sent(Cause::Paging), traffic.fetched(Fetch::Paging), traffic.written), (MIB, MIB, 0));
    assert_eq!(moved(&replay_rows(rows, Settings::of(Policy::Delayed))), 0, "nothing pages without --memory");
}

#[test]
fn a_blocked_process_is_swapped_out_whole_and_comes_back_intact() {
    let rows = "0,a,1,touch,,0,819200,w 60,a,2,touch,,0,409600,w 61,a,2,exit,,,, 62,a,1,touch,,0,819200,r";
    let counts = replay_rows(rows, negotiated(0)).counts;
    assert_eq!(
        (counts.usage.faults.processes_swapped_out, counts.traffic.page_outs, counts.traffic.page_ins),
        (1, 201, 201)
    );
}

#[test]
fn text_is_shared_and_kept_until_its_program_changes() {
    let runs = "0,a,,exists,/cc,,40000, 1,a,1,exec,/cc,,, 2,a,2,exec,/cc,,, 3,a,1,exit,,,, 3,a,2,exit,,,, 4,a,3,exec,/cc,,, 5,a,3,exit,,,,";
    let fills = |rows: &str| {
        let counts = replay_rows(rows, negotiated(1200)).counts;
        (counts.usage.faults.text_fills, counts.traffic.fetched(Fetch::Paging))
    };
    assert_eq!(fills(runs), (10, 40_000));
    assert_eq!(fills(&format!("{runs} 6,b,1,write,/cc,0,10, 7,a,4,exec,/cc,,,")), (20, 80_000));
    assert_eq!(fills("0,a,1,write,/new,0,40000, 1,a,2,exec,/new,,,"), (10, 0), "a new program comes from the cache");
}

#[test]
fn a_deleted_program_can_still_be_paged_in() {
    let rows =
        "0,a,1,write,/p,0,40000, 1,b,1,exec,/p,,, 2,a,1,delete,/p,,, 3,b,2,touch,,0,4000000,r 9,b,1,touch,,0,1,r";
    assert_eq!(replay_rows(rows, negotiated(0)).counts.usage.faults.text_fills, 20);
}

#[test]
fn the_cache_takes_a_page_only_once_it_is_older_by_the_penalty() {
    let trades = |penalty| {
        let rows = "0,a,1,touch,,0,917504,w 0.2,a,2,read,/f,0,262144,";
        let rows = format!("{rows} 100,a,2,read,/g,0,4194304,");
        let counts = replay_rows(&rows, negotiated(penalty)).counts;
        (counts.traffic.trades.cache_grants, counts.usage.largest_cache / (4 * KIB))
    };
    assert_eq!(trades(101), (0, 32), "the cache stays at its floor");
    assert_eq!(trades(99), (208, 240), "the pager keeps a sixteenth");
}

#[test]
fn the_pager_takes_old_blocks_down_to_the_floor_and_dirty_ones_are_written_first() {
    let traffic = replay_rows("0,a,1,write,/f,0,819200, 1,a,2,touch,,0,2097152,r", negotiated(0)).counts.traffic;
    assert_eq!(traffic.trades, Trades { rival_asks: 456, rival_grants: 168, ..Trades::default() });
    assert_eq!(traffic.sent(Cause::Eviction), 168 * 4 * KIB);
}

#[test]
fn a_penalty_spares_the_interactive_program() {
    let runs = [0, 120].map(|penalty| negotiated(penalty).paging(IFS_MEMORY, None));
    let outcomes = replay_trace(&Workload::of(Profile::Ifs, 1).generate().unwrap(), &runs, Route::Direct);
    let [without, with] =
        [0, 1].map(|run| outcomes[run].counts.usage.processes.iter().find(|process| process.pid == "1").unwrap());
    assert!(without.page_ins > 1000 && with.page_ins * 100 <= without.page_ins, "{without:?} {with:?}");
    assert_eq!((without.responses, with.longest.as_nanos()), (5, 0));
}

#[test]
fn the_variable_cache_does_as_well_as_the_best_fixed_one() {
    let trace = Workload::of(Profile::Ecd, 1).generate().unwrap();
    for memory in [10, 12, 16].map(|megabytes| megabytes * MIB - KERNEL_MEMORY) {
        let fixed = [128, 512, 1024, 4352].map(|cache| negotiated(0).paging(memory, Some(cache * KIB)));
        let best = replay_trace(&trace, &fixed, Route::Direct).iter().map(moved).min().unwrap();
        for variable in
            replay_trace(&trace, &[0, 1200].map(|penalty| negotiated(penalty).paging(memory, None)), Route::Direct)
        {
            assert!(
                moved(&variable) * 100 <= best * 105,
                "{} against {best}: {:?}",
                moved(&variable),
                variable.settings
            );
        }
    }
}

#[test]
fn the_typical_profile_pages_and_the_link_changes_no_count() {
    let report = spritefs("replay --policy delayed --memory 16MiB --rtt 1ms,10ms --json", "").json();
    let [near, far] = [&report["runs"][0], &report["runs"][1]];
    assert_eq!((&near["config"]["memory"], &near["config"]["cache"]), (&json!(16 * MIB), &Value::Null));
    assert_eq!((&near["to_server"], &near["from_server"]), (&far["to_server"], &far["from_server"]));
    for key in ["page_ins", "page_outs", "cache_grants", "pager_grants", "reclaims"] {
        assert!(near["vm"][key].as_u64() > Some(0) && near["vm"][key] == far["vm"][key], "{key}");
    }
    let longest = |run: &Value| run["vm"]["processes"][0]["total_seconds"].as_f64().unwrap();
    assert!(longest(far) > 5.0 * longest(near));
    assert!(near["vm"]["cache_sizes"].as_array().unwrap().len() > 100);
}

#[test]
fn touches_that_cannot_be_paged_are_refused_only_with_a_pager() {
    let trace = format!("{HEADER}0,a,1,touch,,9223372036854775807,99999999999999,w\n");
    spritefs("replay - --memory 1M", &trace).assert_fails(2, &["line 2", "a touch covers"]);
    assert_eq!(spritefs("replay -", &trace).code, 0);
}
