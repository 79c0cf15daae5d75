//! The generated workload against Sprite's published statistics.

use std::time::Duration;

use spritefs_client::{Policy, Replacement};
use spritefs_common::units::{KIB, MIB};
use spritefs_lab::generate::{Profile, Workload};
use spritefs_lab::model::Survey;
use spritefs_lab::replay::{Outcome, Route, Settings};
use spritefs_lab::stats::Stats;

use crate::support::{replay_trace, spritefs};

#[test]
fn a_seed_decides_the_trace() {
    let generate = |seed| spritefs(&format!("trace generate -o - --clients 2 --duration 10m --seed {seed}"), "").out;
    assert_eq!(generate(5), generate(5));
    assert_ne!(generate(5), generate(6));
}

/// The ranges are those over the paper's traces.
#[test]
fn a_day_lies_within_the_measured_ranges() {
    for seed in 1..=2 {
        let trace = Workload { clients: 40, duration: Duration::from_secs(86_400), ..Workload::built_in(seed) }
            .generate()
            .unwrap();
        let survey = Survey::of(&trace).unwrap();
        assert_eq!(survey.anomalies, [].into());
        let stats = Stats::of(&trace, &survey).unwrap();
        let share = |part: u64, whole: u64| 100.0 * part as f64 / whole as f64;
        let accesses = stats.sizes_by_access.total;
        for (name, found, range) in [
            ("opens", stats.opens as f64, 115_929.0..275_140.0),
            ("megabytes written", (stats.written / MIB) as f64, 476.0..626.0),
            ("megabytes read", (stats.read / MIB) as f64, 822.0..2320.0),
            ("deletes", stats.ops["delete"] as f64, 15_762.0..30_691.0),
            ("read-only", share(stats.read_only.count, accesses), 82.0..94.0),
            ("write-only", share(stats.write_only.count, accesses), 6.0..17.0),
            ("bytes read", share(stats.read, stats.read + stats.written), 63.0..93.0),
            ("files up to 10 KiB", share(stats.sizes_by_access.within[3], accesses), 70.0..80.0),
            ("files dead in 30 s", share(stats.file_lifetimes.within[2], stats.file_lifetimes.total), 65.0..80.0),
            ("bytes dead in 30 s", share(stats.byte_lifetimes.within[2], stats.written), 35.0..50.0),
            ("write-shared", share(stats.write_shared_opens, stats.opens), 0.18..0.56),
            ("recalling", share(stats.recalling_opens, stats.opens), 0.79..3.35),
        ] {
            assert!(range.contains(&found), "{name} with seed {seed}: {found}");
        }
    }
}

fn sent(outcome: &Outcome) -> f64 {
    100.0 * outcome.counts.traffic.to_server() as f64 / outcome.counts.traffic.written as f64
}

fn unified(nvram: u64, replacement: Replacement) -> Settings {
    Settings { nvram, replacement, ..Settings::of(Policy::Unified) }
}

/// `benches/nvram-days.sh` does this with 40 clients, for any number of seeds.
#[test]
fn omniscient_nvram_sends_what_it_did_on_sprites_typical_days() {
    let day = Workload { clients: 16, duration: Duration::from_secs(86_400), ..Workload::built_in(3) };
    let runs = [128 * KIB, MIB, 8 * MIB].map(|nvram| unified(nvram, Replacement::Omniscient));
    let outcomes = replay_trace(&day.generate().unwrap(), &runs, Route::Direct);
    for (share, range) in outcomes.iter().map(sent).zip([48.0..70.0, 41.0..51.0, 29.0..45.0]) {
        assert!(range.contains(&share), "{share} is outside {range:?}");
    }
}

#[test]
fn unified_beats_write_aside_and_random_is_close_to_lru() {
    let trace =
        Workload { clients: 4, duration: Duration::from_secs(86_400), ..Workload::built_in(1) }.generate().unwrap();
    let runs = [unified(MIB, Replacement::Lru), unified(MIB, Replacement::Random), Settings::of(Policy::WriteAside)];
    let [lru, random, aside] = &replay_trace(&trace, &runs, Route::Direct)[..] else { panic!() };
    let moved = |outcome: &Outcome| outcome.counts.traffic.to_server() + outcome.counts.traffic.from_server();
    assert!(moved(lru) < moved(aside) && (sent(lru) - sent(random)).abs() < 4.0, "{} {}", sent(lru), sent(random));
}

#[test]
fn the_other_profiles_have_their_papers_marks() {
    let stats = |workload: Workload| {
        let trace = workload.generate().unwrap();
        let survey = Survey::of(&trace).unwrap();
        assert_eq!(survey.anomalies, [].into());
        Stats::of(&trace, &survey).unwrap()
    };
    let simulations =
        stats(Workload { clients: 20, duration: Duration::from_secs(86_400), ..Workload::of(Profile::Simulation, 1) });
    let dead = simulations.byte_lifetimes.within.map(|bytes| 100 * bytes / simulations.written);
    assert!((5..=10).contains(&dead[2]) && dead[4] > 80, "{dead:?}");
    let transactions = stats(Workload::of(Profile::Transactions, 1));
    assert!((6_000..7_500).contains(&(transactions.written / transactions.ops["fsync"])));
    let ecd = stats(Workload::of(Profile::Ecd, 1));
    assert_eq!((ecd.read + ecd.written) / MIB, 2 * 13 - 1, "twice round a loop of 12.9 MB");
}

#[test]
fn the_built_in_workload_drops_nothing() {
    let subject = spritefs_lab::study::Subject::generate(spritefs_lab::generate::Workload::built_in(1)).unwrap();
    assert_eq!((subject.input.dropped, subject.input.moved), (Vec::new(), subject.survey.moved));
}
