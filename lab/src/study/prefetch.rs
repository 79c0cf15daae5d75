//! This study reruns the experiments of Griffioen and Appleton (1994) on prefetching by a probability graph, which
//! predicts the next files to be opened from earlier opens. It measures cache misses, and the accuracy of the
//! predictions.

use spritefs_client::{Fetch, Policy, Prefetch, Traffic};
use spritefs_common::Result;
use spritefs_common::units::{KIB, show_size, spell_size};

use super::published::ACCURACY_AT_CHANCE;
use super::{Plan, Results};
use crate::generate::Profile;
use crate::replay::{Chance, Settings};
use crate::report::figure::{Figure, Section, Series, Shape, Table, Unit};
use crate::report::{compared, percent, share};

const CACHES: [u64; 4] = [400 * KIB, 800 * KIB, 1600 * KIB, 3200 * KIB];
/// What the paper calls small and large.
const TUNED_CACHES: [u64; 2] = [CACHES[0], CACHES[3]];
const HEADLINE_CACHE: u64 = CACHES[1];
const LOOKAHEADS: [u64; 4] = [1, 2, 4, 8];
/// In percent.
const CHANCES: [u32; 5] = [10, 30, 50, 65, 95];

pub fn run(plan: &Plan) -> Result<Section> {
    let generated;
    let (subject, caveat) = match plan.subject {
        Some(subject) => (subject, ""),
        None => {
            generated = plan.generate(Profile::Typical, 1, 72)?;
            (
                &generated,
                " How predictable that is was our own choice, so give this study a recorded trace for evidence.",
            )
        }
    };
    let (figures, claims) = plan.measure(subject, |results| {
        ([by_cache, by_lookahead, by_chance, accuracy, fates].map(|figure| figure(results)), claims(results))
    })?;
    let fetched =
        plan.measure(subject, |results| run_with(results, CACHES[0], Prefetch::On).fetched(Fetch::Prefetch))?;
    let caveat = if fetched == 0 {
        " Nothing was worth a prefetch even in the smallest cache, so what follows says little."
    } else {
        caveat
    };
    let about = format!(
        "Griffioen and Appleton, 1994, rerun on {}.{caveat} Only the figures in the paper's text are given, not its curves.",
        subject.name
    );
    Ok(Section {
        name: "prefetch",
        title: "Prefetching across applications".into(),
        about,
        figures: figures.into(),
        tables: vec![claims],
    })
}

fn settings(cache: u64, prefetch: Prefetch) -> Settings {
    Settings { cache, prefetch, ..Settings::of(Policy::Delayed) }
}

fn run_with(results: &Results, cache: u64, prefetch: Prefetch) -> Traffic {
    results.of(settings(cache, prefetch)).traffic
}

fn with_chance(cache: u64, percent: u32) -> Settings {
    Settings { min_chance: Chance::percent(percent), ..settings(cache, Prefetch::On) }
}

fn misses(results: &Results, cache: u64, prefetch: Prefetch) -> f64 {
    run_with(results, cache, prefetch).misses as f64
}

fn by_cache(results: &Results) -> Figure {
    let [lru, on, auto] =
        [Prefetch::Off, Prefetch::On, Prefetch::Auto].map(|prefetch| misses(results, HEADLINE_CACHE, prefetch));
    let line = |(prefetch, hue): (Prefetch, usize)| {
        Series::ours(prefetch.name(), hue, CACHES.map(|cache| misses(results, cache, prefetch)))
    };
    let doubled =
        Series::ours("off, with twice the cache", 8, CACHES.map(|cache| misses(results, 2 * cache, Prefetch::Off)));
    Figure {
        run: None,
        id: "misses-by-cache".into(),
        title: "Blocks that miss the cache, by its size; in the paper, on does as well as off with twice the cache"
            .into(),
        finding: format!(
            "In 800 KiB, misses under the paper's graph are {} under LRU, and under auto {} under LRU.",
            compared(on, lru),
            compared(auto, lru)
        ),
        axis: "Cache",
        measure: "Misses",
        columns: CACHES.map(spell_size).into(),
        shape: Shape::logarithmic(CACHES),
        unit: Unit::Count,
        series: Prefetch::ALL.into_iter().zip([6, 2, 0, 1]).map(line).chain([doubled]).collect(),
    }
}

/// Misses as a share of LRU's, in a small and a large cache, as one parameter varies.
fn tuning(
    results: &Results,
    id: &'static str,
    axis: &'static str,
    columns: Vec<String>,
    shape: Shape,
    vary: impl Fn(u64, usize) -> Settings,
) -> Figure {
    let line = |(hue, cache): (usize, u64)| {
        let lru = run_with(results, cache, Prefetch::Off).misses;
        let shares = (0..columns.len()).map(|column| share(results.of(vary(cache, column)).traffic.misses, lru));
        Series::ours(format!("{} cache", spell_size(cache)), hue, shares)
    };
    let series: Vec<Series> = TUNED_CACHES.into_iter().enumerate().map(line).collect();
    let best = |series: &Series| {
        &columns[(0..columns.len()).min_by(|a, b| series.values[*a].total_cmp(&series.values[*b])).unwrap_or(0)]
    };
    let name = axis.to_lowercase();
    let finding = format!(
        "The {name} with the fewest misses is {} in the small cache, and {} in the large one.",
        best(&series[0]),
        best(&series[1])
    );
    Figure {
        run: None,
        id: id.into(),
        title: format!("Misses as a share of LRU's, by {name}"),
        finding,
        axis,
        measure: "Of LRU's misses",
        columns,
        shape,
        unit: Unit::Percent,
        series,
    }
}

fn by_lookahead(results: &Results) -> Figure {
    let vary =
        |cache, column: usize| Settings { lookahead: LOOKAHEADS[column] as usize, ..settings(cache, Prefetch::On) };
    tuning(
        results,
        "misses-by-lookahead",
        "Lookahead",
        LOOKAHEADS.map(|opens| opens.to_string()).into(),
        Shape::linear(LOOKAHEADS),
        vary,
    )
}

fn chance_axis() -> (Vec<String>, Shape) {
    (CHANCES.map(|percent| format!("{percent}%")).into(), Shape::linear(CHANCES.map(u64::from)))
}

fn by_chance(results: &Results) -> Figure {
    let (columns, shape) = chance_axis();
    tuning(results, "misses-by-chance", "Minimum chance", columns, shape, |cache, column| {
        with_chance(cache, CHANCES[column])
    })
}

fn accuracy(results: &Results) -> Figure {
    let accuracy = |chance| {
        let counts = results.of(with_chance(CACHES[0], chance)).traffic.prefetch;
        share(counts.correct, counts.predictions)
    };
    let ((columns, shape), (chance, published)) = (chance_axis(), ACCURACY_AT_CHANCE);
    Figure {
        run: None,
        id: "accuracy".into(),
        title: "Share of predictions that come true, by minimum chance".into(),
        finding: format!(
            "At a minimum chance of {chance}%, the accuracy is {}; the paper's was {published}%.",
            Unit::Percent.show(accuracy(chance))
        ),
        axis: "Minimum chance",
        measure: "Accuracy",
        columns,
        shape,
        unit: Unit::Percent,
        series: vec![
            Series::ours("ours", 0, CHANCES.map(accuracy)),
            Series::paper("one workstation", 0, CHANCES.map(|each| if each == chance { published } else { f64::NAN })),
        ],
    }
}

fn fates(results: &Results) -> Figure {
    let runs: Vec<_> = CACHES.into_iter().flat_map(|cache| [(cache, Prefetch::On), (cache, Prefetch::Auto)]).collect();
    let part = |name, hue, bytes: fn(Traffic) -> u64| {
        Series::ours(name, hue, runs.iter().map(|(cache, prefetch)| bytes(run_with(results, *cache, *prefetch)) as f64))
    };
    let [on, auto] =
        [Prefetch::On, Prefetch::Auto].map(|prefetch| show_size(run_with(results, HEADLINE_CACHE, prefetch).wasted()));
    Figure {
        run: None,
        id: "prefetched-bytes".into(),
        title: "What became of prefetched bytes, on a link of 1 ms and 100 Mbit".into(),
        finding: format!("In 800 KiB, the paper's graph wastes {on}, and auto {auto}."),
        axis: "Run",
        measure: "Prefetched",
        columns: runs.iter().map(|(cache, prefetch)| format!("{}, {}", spell_size(*cache), prefetch.name())).collect(),
        shape: Shape::StackedBars,
        unit: Unit::Bytes,
        series: vec![
            part("used", 2, |run| run.prefetch.used),
            part("late", 4, |run| run.prefetch.late),
            part("wasted", 1, |run| run.wasted()),
        ],
    }
}

fn claims(results: &Results) -> Table {
    let all = CACHES.map(|cache| {
        [Prefetch::Off, Prefetch::Rescue, Prefetch::On].map(|prefetch| run_with(results, cache, prefetch).misses)
    });
    let best = all.iter().map(|[lru, _, on]| share(*lru, *on) - 100.0).fold(f64::NAN, f64::max);
    let halved = CACHES
        .iter()
        .filter(|cache| misses(results, **cache, Prefetch::On) <= misses(results, 2 * **cache, Prefetch::Off));
    let saved = |by: usize| {
        all.iter().map(|misses| misses[0]).sum::<u64>().saturating_sub(all.iter().map(|misses| misses[by]).sum())
    };
    let counts = run_with(results, HEADLINE_CACHE, Prefetch::On).prefetch;
    let rows = [
        ("LRU's misses exceed the graph's by up to", "280%", Unit::Percent.show(best)),
        (
            "The graph does as well as LRU with twice the cache",
            "at all sizes shown",
            format!("at {} of {} sizes", halved.count(), CACHES.len()),
        ),
        ("Part of the gain that rescue alone brings", "5 to 30%", percent(saved(1), saved(2))),
        (
            "Useful prefetches that come in time",
            "94% of files",
            format!("{} of bytes", percent(counts.used, counts.used + counts.late)),
        ),
    ];
    Table::new(
        "The paper's claims",
        ["Claim", "paper", "ours"],
        rows.map(|(claim, paper, ours)| [claim.into(), paper.into(), ours]),
    )
}
