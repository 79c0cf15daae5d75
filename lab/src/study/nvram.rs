//! This study reruns the experiments of Baker et al. (1992) on NVRAM in the clients. It measures how many written bytes
//! still reach the server as the write-back delay, the size of NVRAM and the policy vary.

use std::time::Duration;

use spritefs_client::{Cause, Policy, Replacement};
use spritefs_common::Result;
use spritefs_common::units::{GIB, MIB, show_size, spell_size};

use super::published::*;
use super::{Plan, Results, Subject, spell_seconds};
use crate::generate::{Profile, Workload};
use crate::replay::Settings;
use crate::report::figure::{Figure, Section, Series, Shape, Table, Unit};
use crate::report::{compared, share};

/// Stands in for the paper's infinite memory.
const AMPLE: u64 = GIB;
const ONE_MIB: usize = 2;

pub fn run(plan: &Plan) -> Result<Section> {
    let generated;
    let subject = match plan.subject {
        Some(subject) => subject,
        None => {
            generated = plan.generate(Profile::Typical, 6, 24)?;
            &generated
        }
    };
    let (mut figures, claims) = plan.measure(subject, |results| {
        let figures = [lifetimes, fates, sizes, replacement, models, memory_for_memory].map(|figure| figure(results));
        (figures, claims(results))
    })?;
    let mut about = format!("Baker et al., 1992, rerun on {}.", subject.name);
    if plan.subject.is_none() {
        let duration = plan.duration.unwrap_or(Duration::MAX).min(Duration::from_secs(3 * 3600));
        let simulations =
            Subject::generate(Workload { clients: 2, duration, ..Workload::of(Profile::Simulation, plan.seed) })?;
        let (by_delay, by_size) =
            plan.measure(&simulations, |results| (by_delay(results), by_size(results, Replacement::Omniscient)))?;
        for (figure, ours, [lowest, highest]) in
            [(0, by_delay, SIMULATIONS_BY_DELAY), (2, by_size, SIMULATIONS_BY_SIZE)]
        {
            figures[figure].series.push(Series::ours("ours, with simulations", 1, ours));
            figures[figure].series.extend(Series::paper_range("two days of simulations", 1, lowest, highest));
        }
        about += &format!(
            " The simulations are {}. Both profiles were fitted to this paper's first three figures, so agreement there \
             is not independent evidence.",
            simulations.name
        );
    }
    Ok(Section {
        name: "nvram",
        title: "NVRAM in the clients".into(),
        about,
        figures: figures.into(),
        tables: vec![claims],
    })
}

fn sent(results: &Results, settings: Settings) -> f64 {
    let traffic = results.of(settings).traffic;
    share(traffic.to_server(), traffic.written)
}

/// Reads and writes together, with `added` more of the policy's kind of memory.
fn moved(results: &Results, policy: Policy, cache: u64, added: u64) -> f64 {
    let settings = match policy {
        Policy::Delayed => Settings { cache: cache + added, ..Settings::of(policy) },
        _ if added == 0 => return f64::NAN,
        _ => Settings { cache, nvram: added, ..Settings::of(policy) },
    };
    let traffic = results.of(settings).traffic;
    share(traffic.to_server() + traffic.from_server(), traffic.written + traffic.read)
}

fn by_delay(results: &Results) -> [f64; 6] {
    DELAYS.map(|delay| {
        sent(results, Settings { cache: AMPLE, delay: Duration::from_secs(delay), ..Settings::of(Policy::Delayed) })
    })
}

fn by_size(results: &Results, replacement: Replacement) -> [f64; 6] {
    NVRAM_SIZES.map(|nvram| sent(results, Settings { nvram, replacement, ..Settings::of(Policy::Unified) }))
}

fn against_typical_days(ours: [f64; 6], [lowest, highest]: [[f64; 6]; 2]) -> Vec<Series> {
    [Series::ours("ours", 0, ours)]
        .into_iter()
        .chain(Series::paper_range("six typical days", 0, lowest, highest))
        .collect()
}

fn lifetimes(results: &Results) -> Figure {
    let ours = by_delay(results);
    Figure {
        run: None,
        id: "lifetimes".into(),
        title: "Share of written bytes that reach the server, by write-back delay, with an ample cache".into(),
        finding: format!(
            "A delay of 30 s absorbs {:.0}% of written bytes, and one of 8 hours {:.0}%.",
            100.0 - ours[0],
            100.0 - ours[5]
        ),
        axis: "Delay",
        measure: "Of written bytes, sent",
        columns: DELAYS.map(spell_seconds).into(),
        shape: Shape::logarithmic(DELAYS),
        unit: Unit::Percent,
        series: against_typical_days(ours, TYPICAL_BY_DELAY),
    }
}

fn fates(results: &Results) -> Figure {
    let traffic = results.of(Settings { nvram: AMPLE, ..Settings::of(Policy::Unified) }).traffic;
    let remaining = traffic.sent(Cause::Drain) + traffic.sent(Cause::Eviction);
    let ours =
        [traffic.overwritten, traffic.deleted, traffic.sent(Cause::Recall), traffic.sent(Cause::Uncached), remaining];
    let ours = ours.map(|bytes| share(bytes, traffic.written));
    Figure {
        run: None,
        id: "fates".into(),
        title: "The fate of written bytes, with ample NVRAM".into(),
        finding: format!(
            "With ample NVRAM, {:.0}% of written bytes die on the client, and other clients call back {:.0}%.",
            ours[0] + ours[1],
            ours[2]
        ),
        axis: "Fate",
        measure: "Share of written bytes",
        columns: ["overwritten", "deleted", "called back", "write-shared", "remaining"].map(String::from).into(),
        shape: Shape::Bars,
        unit: Unit::Percent,
        series: vec![Series::ours("ours", 0, ours), Series::paper("six typical days", 0, FATES)],
    }
}

fn over_sizes(id: &'static str, title: &str, finding: String, series: Vec<Series>) -> Figure {
    let (columns, shape) = (NVRAM_SIZES.map(spell_size).into(), Shape::logarithmic(NVRAM_SIZES));
    Figure {
        run: None,
        id: id.into(),
        title: title.into(),
        finding,
        axis: "NVRAM",
        measure: "Of written bytes, sent",
        columns,
        shape,
        unit: Unit::Percent,
        series,
    }
}

fn sizes(results: &Results) -> Figure {
    let ours = by_size(results, Replacement::Omniscient);
    let [least, one, most] = [0, ONE_MIB, 5].map(|size| 100.0 - ours[size]);
    let finding =
        format!("128 KiB of NVRAM can absorb {least:.0}% of written bytes, 1 MiB {one:.0}%, and 8 MiB {most:.0}%.");
    let title =
        "Share of written bytes that reach the server, by the size of unified NVRAM, under omniscient replacement";
    over_sizes("nvram-size", title, finding, against_typical_days(ours, TYPICAL_BY_SIZE))
}

fn replacement(results: &Results) -> Figure {
    let [lru, random, omniscient] = Replacement::ALL.map(|replacement| by_size(results, replacement)[ONE_MIB]);
    let finding = format!(
        "At 1 MiB, random replacement sends {} LRU, and knowing the future {} LRU.",
        compared(random, lru),
        compared(omniscient, lru)
    );
    let pair = |(hue, replacement): (usize, Replacement)| {
        let paper = Series::paper(&format!("trace 7, {}", replacement.name()), hue, TRACE_7_BY_REPLACEMENT[hue]);
        [Series::ours(replacement.name(), hue, by_size(results, replacement)), paper]
    };
    let series = Replacement::ALL.into_iter().enumerate().flat_map(pair).collect();
    over_sizes("replacement", "Share of written bytes that reach the server, by replacement policy", finding, series)
}

fn over_added(
    results: &Results,
    id: &'static str,
    cache: u64,
    finding: String,
    models: &[(Policy, [f64; 6])],
) -> Figure {
    let pair = |(policy, paper): &(Policy, [f64; 6])| {
        let (name, hue) = match policy {
            Policy::Delayed => ("volatile", 0),
            _ => (policy.name(), if *policy == Policy::Unified { 2 } else { 1 }),
        };
        let ours = ADDED.map(|added| moved(results, *policy, cache, added));
        [Series::ours(name, hue, ours), Series::paper(&format!("trace 7, {name}"), hue, *paper)]
    };
    Figure {
        run: None,
        id: id.into(),
        title: format!(
            "Share of all bytes read and written that cross the link, as memory is added to a cache of {}",
            spell_size(cache)
        ),
        finding,
        axis: "Added",
        measure: "Of all bytes, moved",
        columns: ADDED.map(spell_size).into(),
        shape: Shape::linear(ADDED),
        unit: Unit::Percent,
        series: models.iter().flat_map(pair).collect(),
    }
}

fn models(results: &Results) -> Figure {
    let policies = [Policy::Delayed, Policy::WriteAside, Policy::Unified];
    let [volatile, aside, unified] = policies.map(|policy| moved(results, policy, 8 * MIB, 8 * MIB));
    let finding = format!(
        "With 8 MiB added, unified NVRAM moves {} write-aside, and {} as much volatile memory.",
        compared(unified, aside),
        compared(unified, volatile)
    );
    over_added(results, "models", 8 * MIB, finding, &Vec::from_iter(policies.into_iter().zip(ADDED_TO_8_MIB)))
}

/// How much volatile memory, added to `cache`, saves as much as `nvram`. Between measured sizes it is interpolated.
fn worth(results: &Results, cache: u64, nvram: u64) -> String {
    let (goal, curve) = (
        moved(results, Policy::Unified, cache, nvram),
        ADDED.map(|added| moved(results, Policy::Delayed, cache, added)),
    );
    match curve.iter().position(|volatile| *volatile <= goal) {
        None => "over 8 MiB".into(),
        Some(0) => "none".into(),
        Some(past) => {
            let part = (curve[past - 1] - goal) / (curve[past - 1] - curve[past]);
            show_size(ADDED[past - 1] + (part * (ADDED[past] - ADDED[past - 1]) as f64) as u64)
        }
    }
}

fn memory_for_memory(results: &Results) -> Figure {
    let [small, large] = [8 * MIB, 16 * MIB].map(|cache| worth(results, cache, 2 * MIB));
    let finding = format!(
        "The volatile memory that 2 MiB of NVRAM is worth: {small} on a cache of 8 MiB, and {large} on one of 16 MiB."
    );
    let models = [(Policy::Delayed, ADDED_TO_16_MIB[0]), (Policy::Unified, ADDED_TO_16_MIB[1])];
    over_added(results, "memory-for-memory", 16 * MIB, finding, &models)
}

fn claims(results: &Results) -> Table {
    let (lru, delayed) = (by_size(results, Replacement::Lru)[ONE_MIB], sent(results, Settings::of(Policy::Delayed)));
    let rows = [
        ("1 MiB of LRU NVRAM sends, of what applications wrote", "58.9%", Unit::Percent.show(lru)),
        ("The 30 s policy sends", "65.4%", Unit::Percent.show(delayed)),
        ("Volatile memory that 2 MiB of NVRAM is worth, on 8 MiB", "4 MB", worth(results, 8 * MIB, 2 * MIB)),
        ("Volatile memory that 4 MiB of NVRAM is worth, on 8 MiB", "8 MB", worth(results, 8 * MIB, 4 * MIB)),
        ("Volatile memory that 512 KiB of NVRAM is worth, on 16 MiB", "over 6 MB", worth(results, 16 * MIB, MIB / 2)),
    ];
    Table::new(
        "The paper's claims, on its trace 7",
        ["Claim", "paper", "ours"],
        rows.map(|(claim, paper, ours)| [claim.into(), paper.into(), ours]),
    )
}
