//! Random traces of several clients, over a few names so that they collide.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spritefs_client::{Consistency, Policy, Prefetch, Replacement, Traffic};
use spritefs_lab::replay::{Route, Settings};

use crate::support::{HEADER, parse, replay_trace};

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

proptest! {
    #![proptest_config(ProptestConfig { cases: 160, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// `replay_trace` checks every read, lookup and listing against the model, and the books of every run.
    #[test]
    fn every_policy_matches_the_model_on_both_transports(
        rows in prop::collection::vec(row(), 1..120),
        cache in prop_oneof![0..10u64, Just(2048)],
        nvram in 0..8u64,
        replacement in prop::sample::select(Replacement::ALL.to_vec()),
        server_nvram in prop::sample::select(vec![0, 8192, 524_288]),
        prefetch in prop::sample::select(Prefetch::ALL.to_vec()),
        memory in prop::option::of((8..20u64, any::<bool>())),
        penalty in 0..30u64,
        consistency in prop::sample::select(Consistency::ALL.to_vec()),
        ordered in any::<bool>(),
    ) {
        let mut time = 0;
        let rows = rows.iter().map(|(pause, row)| {
            time += pause;
            format!("{time},{row}\n")
        });
        let trace = parse(HEADER.to_owned() + &rows.collect::<String>()).unwrap();
        let (cache, nvram) = (cache * 4096, nvram * 4096);
        let runs = Policy::ALL.map(|policy| Settings { consistency, ordered, cache, nvram, replacement, server_nvram, prefetch, vm_penalty: Duration::from_secs(penalty), ..Settings::of(policy) });
        let runs = runs.map(|run| match memory {
            None => run,
            Some((frames, true)) => run.paging((32 + frames) * 4096, None),
            Some((frames, false)) => run.paging(cache + frames * 4096, Some(cache)),
        });
        let (direct, grpc) = (replay_trace(&trace, &runs, Route::Direct), replay_trace(&trace, &runs, Route::Grpc));
        let application = |traffic: Traffic| (traffic.read, traffic.written);
        for (one, other) in direct.iter().zip(&grpc) {
            prop_assert_eq!(one.counts.traffic, other.counts.traffic, "{:?}", one.settings);
            prop_assert_eq!(application(one.counts.traffic), application(direct[0].counts.traffic));
        }
    }
}
