//! The generated workload against Sprite's published statistics.

use std::time::Duration;

use spritefs_lab::generate::Workload;
use spritefs_lab::model::Survey;
use spritefs_lab::stats::Stats;

use crate::support::spritefs;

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
            ("megabytes written", stats.written as f64 / 1e6, 476.0..1383.0),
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
