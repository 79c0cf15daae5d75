//! Random traces of several clients, over a few names so that they collide.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spritefs_client::{Flows, Policy, Prefetch, Replacement, Traffic};
use spritefs_lab::model::Survey;
use spritefs_lab::replay::{Counting, Counts, Dimension, Options, Protocol, Route, Settings};
use spritefs_lab::trace::Trace;

use crate::support::{HEADER, parse, replay_trace, replay_with};

fn row() -> impl Strategy<Value = (u32, String)> {
    let file = || prop::sample::select(vec!["/f", "/f", "/g", "/d/f", "/d/g", "/e/f"]);
    let directory = || prop::sample::select(vec!["/d", "/e"]);
    let amount = || prop_oneof![0..24_000u64, (0..6u64).prop_map(|blocks| blocks * 4096), 0..64u64];
    let plain = |op: &'static str| file().prop_map(move |path| format!("{op},{path},,,"));
    let transfer =
        |op: &'static str| (file(), amount(), amount()).prop_map(move |(path, at, n)| format!("{op},{path},{at},{n},"));
    let naming = prop::sample::select(vec!["rename", "link"]);
    let action = prop_oneof![
        6 => (file(), prop::sample::select(vec!["r", "w", "rw"])).prop_map(|(path, mode)| format!("open,{path},,,{mode}")),
        6 => plain("close"),
        12 => transfer("write"),
        10 => transfer("read"),
        2 => (file(), amount()).prop_map(|(path, size)| format!("truncate,{path},,{size},")),
        2 => plain("fsync"),
        2 => plain("delete"),
        3 => plain("stat"),
        2 => (naming, file(), file()).prop_map(|(op, from, to)| format!("{op},{from},,,{to}")),
        2 => (prop::sample::select(vec!["list", "mkdir", "rmdir"]), directory()).prop_map(|(op, path)| format!("{op},{path},,,")),
        1 => (directory(), directory()).prop_map(|(from, to)| format!("rename,{from},,,{to}")),
        2 => plain("exec"),
        2 => plain("hint"),
        2 => (amount(), amount(), prop::sample::select(vec!["r", "w"])).prop_map(|(at, n, mode)| format!("touch,,{},{},{mode}", 4 * at, 4 * n)),
        4 => Just("exit,,,,".to_owned()),
    ];
    let pause = prop_oneof![4 => 0..3u32, 1 => 0..40u32];
    (pause, prop::sample::select(vec!["a", "a", "b", "c"]), 1..3u8, action)
        .prop_map(|(pause, client, pid, action)| (pause, format!("{client},{pid},{action}")))
}

/// The rows of a `copy_file_range` from a file that has just been extended. Some are long enough for the server.
fn copy_rows() -> impl Strategy<Value = Vec<(u32, String)>> {
    let ends = prop::sample::select(vec![("/f", "/g"), ("/g", "/f"), ("/f", "/d/f")]);
    let client = prop::sample::select(vec!["a", "b"]);
    (client, ends, 0..30_000u64, 0..30_000u64, 1..200_000u64).prop_map(|(client, (from, to), start, offset, length)| {
        let rows = [
            format!("open,{from},,,rw"),
            format!("open,{to},,,w"),
            format!("write,{from},{},9000,", start + length - 1),
            format!("read,{from},{start},{length},copy"),
            format!("write,{to},{offset},{length},copy"),
            "exit,,,,".to_owned(),
        ];
        Vec::from(rows.map(|row| (0, format!("{client},9,{row}"))))
    })
}

fn trace_of(rows: &[(u32, String)]) -> Trace {
    let mut time = 0;
    let rows = rows.iter().map(|(pause, row)| {
        time += pause;
        format!("{time},{row}\n")
    });
    parse(HEADER.to_owned() + &rows.collect::<String>()).unwrap()
}

prop_compose! {
    /// Every policy, and the NFS model, under the same random settings.
    fn runs()(
        cache in prop_oneof![0..10u64, Just(2048)],
        nvram in 0..8u64,
        replacement in prop::sample::select(Replacement::ALL.to_vec()),
        server_nvram in prop::sample::select(vec![0, 8192, 524_288]),
        prefetch in prop::sample::select(Prefetch::ALL.to_vec()),
        memory in prop::option::of((8..20u64, any::<bool>())),
        penalty in 0..30u64,
        consistency in prop::sample::select(vec![Protocol::Sprite, Protocol::Lease]),
        ordered in any::<bool>(),
    ) -> Vec<Settings> {
        let (cache, nvram) = (cache * 4096, nvram * 4096);
        let runs = Policy::ALL.map(|policy| Settings { consistency, ordered, cache, nvram, replacement, server_nvram, prefetch, vm_penalty: Duration::from_secs(penalty), ..Settings::of(policy) });
        let runs = runs.map(|run| match memory {
            None => run,
            Some((frames, true)) => run.paging((32 + frames) * 4096, None),
            Some((frames, false)) => run.paging(cache + frames * 4096, Some(cache)),
        });
        runs.into_iter().chain([Settings { consistency: Protocol::Nfs, cache, ..Settings::of(Policy::WriteOnClose) }]).collect()
    }
}

fn sum<'a>(parts: impl Iterator<Item = &'a Flows>) -> Flows {
    let mut sum = Flows::default();
    parts.for_each(|part| sum += *part);
    sum
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 160, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// `replay_trace` checks every read, lookup and listing against the model, and the books of every run.
    #[test]
    fn every_policy_matches_the_model_on_both_transports(rows in prop::collection::vec(row(), 1..120), runs in runs()) {
        let trace = trace_of(&rows);
        let (direct, grpc) = (replay_trace(&trace, &runs, Route::Direct), replay_trace(&trace, &runs, Route::Grpc));
        let application = |traffic: Traffic| (traffic.read, traffic.written);
        for (one, other) in direct.iter().zip(&grpc) {
            prop_assert_eq!(one.counts.traffic, other.counts.traffic, "{:?}", one.settings);
            prop_assert_eq!(application(one.counts.traffic), application(direct[0].counts.traffic));
        }
    }

    #[test]
    fn every_breakdown_sums_to_the_totals_and_changes_no_count(
        rows in prop::collection::vec(row(), 1..120),
        runs in runs(),
        top in prop_oneof![1..4usize, Just(1000)],
        interval in 1..90u64,
        warm_up_share in prop_oneof![Just(0), 0..=10u32],
    ) {
        let trace = trace_of(&rows);
        let (start, end) = Survey::of(&trace).unwrap().span;
        let (interval, warm_up) = (Duration::from_secs(interval), end.since(start) * warm_up_share / 10);
        let options = Options { seed: 1, counting: Counting { by: Dimension::ALL.into(), interval, top, warm_up }, ..Options::default() };
        for (plain, outcome) in replay_trace(&trace, &runs, Route::Direct).iter().zip(replay_with(&trace, &runs, &options)) {
            let Counts { traffic, by, .. } = &outcome.counts;
            prop_assert_eq!(traffic.combine(outcome.counts.warm_up.traffic, u64::saturating_add), plain.counts.traffic);
            prop_assert_eq!(sum(by.time.as_ref().unwrap().flows.iter()), Flows::of(traffic));
            prop_assert_eq!(by.rankings.len(), 3);
            for (dimension, ranking) in &by.rankings {
                prop_assert_eq!(sum(ranking.rows().map(|(_, flows)| flows)), Flows::of(traffic), "{:?}", dimension);
                // The last row is what the others leave, so they must leave nothing when all are there.
                prop_assert!(ranking.top.len() == top || (ranking.top.len() < top && ranking.others.is_none()));
                let is_nameless = |(key, flows): &(String, Flows)| key == "/" && flows.bytes() > 0;
                prop_assert!(*dimension != Dimension::File || !ranking.top.iter().any(is_nameless), "{:?}", outcome.settings);
            }
        }
    }

    #[test]
    fn replays_like_a_mount_match_the_model_with_copies(
        rows in prop::collection::vec(prop_oneof![8 => row().prop_map(|row| vec![row]), 1 => copy_rows()], 1..60),
        runs in runs(),
    ) {
        let trace = trace_of(&rows.concat());
        let runs = Vec::from_iter(runs.into_iter().map(|run| Settings { is_like_mount: true, ..run }));
        let outcomes = replay_trace(&trace, &runs, Route::Direct);
        let application = |index: usize| (outcomes[index].counts.traffic.read, outcomes[index].counts.traffic.written);
        prop_assert!((1..runs.len()).all(|index| application(index) == application(0)));
    }

    /// With no other client to be stale against, any wrong byte or name would be a mismatch.
    #[test]
    fn one_nfs_client_is_never_stale(rows in prop::collection::vec(row(), 1..200), cache in prop_oneof![0..10u64, Just(2048)]) {
        let alone = Vec::from_iter(rows.into_iter().map(|(pause, row)| (pause, format!("a{}", &row[1..]))));
        let run = Settings { consistency: Protocol::Nfs, cache: cache * 4096, ..Settings::of(Policy::WriteOnClose) };
        let nfs = replay_trace(&trace_of(&alone), &[run], Route::Direct)[0].counts.nfs;
        prop_assert_eq!([nfs.stale_reads, nfs.stale_bytes, nfs.stale_lookups, nfs.lost_bytes], [0; 4]);
    }
}
