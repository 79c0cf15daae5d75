//! The real client and server under concurrent use and faults, on a simulated clock, network and devices.
//!
//! One seed draws the configuration, the operations and the faults. `SPRITEFS_SEEDS=0..10000` runs more seeds, and
//! `SPRITEFS_SEEDS=7..8 SPRITEFS_HISTORY=1` prints what happened under one; `SPRITEFS_HISTORY=calls` adds every call.
#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod checker;
mod cloud;
mod devices;
mod documents;
mod image;
mod names;
mod network;
mod ordering;
mod outages;
mod scenario;
mod service;
mod setting;
mod sharing;
mod spool;
mod workload;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// Stop looking after this many.
const MAX_FAILURES: usize = 5;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SPRITEFS_SEEDS") else { return 0..300 };
    let (first, end) = text.split_once("..").expect("SPRITEFS_SEEDS is a range, like 0..10000");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_seed_breaks_an_invariant() {
    let seeds = seeds();
    let (next, failures, totals) =
        (AtomicU64::new(seeds.start), Mutex::new(BTreeMap::new()), Mutex::new(BTreeMap::new()));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed))
            && failures.lock().len() < MAX_FAILURES
        {
            let Ok(run) = catch_unwind(|| scenario::run(seed)) else {
                failures.lock().insert(seed, "a panic".to_owned());
                continue;
            };
            if std::env::var_os("SPRITEFS_HISTORY").is_some() {
                println!("{}", run.history.join("\n"));
            }
            run.violations.first().inspect(|first| println!("seed {seed}: {first}"));
            failures.lock().extend(run.violations.first().map(|first| (seed, first.clone())));
            run.tally.into_iter().for_each(|(what, count)| *totals.lock().entry(what).or_insert(0) += count);
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));

    let describe = |(seed, first): (u64, String)| format!("\nSPRITEFS_SEEDS={seed}..{}: {first}", seed + 1);
    let (failures, totals) = (failures.into_inner().into_iter().map(describe).collect::<String>(), totals.into_inner());
    assert!(failures.is_empty(), "{failures}");
    println!("{totals:#?}");
    if seeds.count() >= 300 {
        for what in scenario::MUST_HAPPEN {
            assert!(totals.contains_key(what), "no seed had any {what}");
        }
    }
}

#[test]
fn the_removal_of_a_new_files_first_name_follows_the_data_of_closed_files() {
    for seed in [2603, 4688, 6114, 7207, 9196] {
        assert_eq!(scenario::run(seed).violations, [""; 0]);
    }
}

#[test]
fn a_lost_redo_does_not_stall_the_restart_until_its_client_lapses() {
    assert_eq!(scenario::run_without_leases(5066).violations, [""; 0]);
}

#[test]
fn late_data_that_a_recall_has_taken_makes_no_conflict() {
    assert_eq!(scenario::run_without_leases(4269).violations, [""; 0]);
}

#[test]
fn a_power_cut_brings_back_no_segment_that_a_killed_server_had_shipped() {
    assert_eq!(scenario::run_unordered(1946).violations, [""; 0]);
}

#[test]
fn a_takeover_survives_two_power_cuts_while_it_fills_the_stage() {
    assert_eq!(scenario::run_unordered(2773).violations, [""; 0]);
}

#[test]
fn a_late_put_does_not_make_a_bucket_look_unconditional() {
    assert_eq!(scenario::run_unordered(4725).violations, [""; 0]);
}

#[test]
fn one_large_write_does_not_take_a_small_store_over_its_capacity() {
    assert_eq!(scenario::run_without_leases(9845).violations, [""; 0]);
}

#[test]
fn a_tree_recall_that_outlives_a_lapse_waits_for_the_late_changes() {
    assert_eq!(scenario::run(3013).violations, [""; 0]);
}

#[test]
fn a_late_change_to_an_entry_does_not_let_a_late_chown_undo_a_newer_one() {
    assert_eq!(scenario::run(5565).violations, [""; 0]);
}

#[test]
fn a_seed_decides_the_history() {
    for seed in 0..20 {
        assert!(scenario::run(seed).history == scenario::run(seed).history, "seed {seed}");
    }
    assert!(scenario::run(1).history != scenario::run(2).history);
}
