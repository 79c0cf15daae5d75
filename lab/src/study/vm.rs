//! This study reruns the experiments of Nelson (1990) on dividing a client's memory between virtual memory and the file
//! cache. It compares caches of fixed size with one that negotiates its size with the pager.

use std::time::Duration;

use spritefs_client::{Cause, Fetch, Policy, Trades};
use spritefs_common::Result;
use spritefs_common::units::{KIB, MIB, show_count, show_size, spell_size};

use super::published::*;
use super::{Plan, Results, Subject, spell_seconds};
use crate::generate::{Profile, Workload};
use crate::replay::{Counts, Response, Settings};
use crate::report::figure::{Figure, Section, Series, Shape, Table, Unit};
use crate::report::{cache_sizes, compared};

const FIXED_CACHES: [u64; 6] = [256 * KIB, 512 * KIB, MIB, 2 * MIB, 4 * MIB, 6 * MIB];
/// In seconds. The paper tried the first and the last.
const PENALTIES: [u64; 6] = [0, 10, 20, 30, 60, 120];

pub fn run(plan: &Plan) -> Result<Section> {
    let ecd = Subject::generate(Workload::of(Profile::Ecd, plan.seed))?;
    let (mut figures, trades) = plan.measure(&ecd, |results| {
        let timeline = cache_sizes(&[("edit-compile-debug in 12 MiB".into(), &ecd_run(results, 12, None, 0).usage)]);
        let figures = [fixed_caches(results), variable_cache(results), largest_cache(results)];
        (figures.into_iter().chain(timeline).collect::<Vec<_>>(), trades(results))
    })?;
    let mut by_sleep = Vec::new();
    for sleep in IFS_SLEEPS.map(Duration::from_secs) {
        let ifs = Subject::generate(Workload { sleep, ..Workload::of(Profile::Ifs, plan.seed) })?;
        by_sleep.push(plan.measure(&ifs, |results| {
            PENALTIES.map(|penalty| interactive(results.of(on_a_sun(IFS_MEMORY, None, penalty))))
        })?);
    }
    figures.extend(ifs_figures(&by_sleep));
    let about = "Nelson, 1990, with a pager after Babaoglu, Joy and Porcar, rerun on the ecd and ifs profiles. These have the \
                 paper's sizes of programs and files, and an order of references of our own. Memory includes the \
                 paper's kernel of 1.3 MiB, and a page takes 6.5 ms on the link, as on Sprite's.";
    Ok(Section {
        name: "vm",
        title: "Virtual memory against the file cache".into(),
        about: about.into(),
        figures,
        tables: vec![trades],
    })
}

fn on_a_sun(memory: u64, cache: Option<u64>, penalty: u64) -> Settings {
    let (rtt, bandwidth, vm_penalty) = (Duration::from_micros(3200), 10_000_000, Duration::from_secs(penalty));
    Settings { rtt, bandwidth, vm_penalty, ..Settings::of(Policy::Delayed).paging(memory, cache) }
}

fn ecd_run(results: &Results, megabytes: u64, cache: Option<u64>, penalty: u64) -> &Counts {
    results.of(on_a_sun(megabytes * MIB - KERNEL_MEMORY, cache, penalty))
}

fn total(counts: &Counts) -> f64 {
    (counts.traffic.to_server() + counts.traffic.from_server()) as f64
}

fn paging(counts: &Counts) -> f64 {
    (counts.traffic.sent(Cause::Paging) + counts.traffic.fetched(Fetch::Paging)) as f64
}

fn fixed_caches(results: &Results) -> Figure {
    let runs = FIXED_CACHES.map(|cache| ecd_run(results, 12, Some(cache), 0));
    let best = (0..runs.len()).min_by_key(|run| total(runs[*run]) as u64).unwrap_or(0);
    let (size, bytes) = (spell_size(FIXED_CACHES[best]), show_size(total(runs[best]) as u64));
    Figure {
        run: None,
        id: "ecd-fixed".into(),
        title: "Edit-compile-debug in 12 MiB: bytes on the link, by the size of a fixed cache".into(),
        finding: format!("The best fixed cache is {size}, and moves {bytes}; the paper's best was 512KiB."),
        axis: "Cache",
        measure: "Traffic",
        columns: FIXED_CACHES.map(spell_size).into(),
        shape: Shape::logarithmic(FIXED_CACHES),
        unit: Unit::Bytes,
        series: vec![
            Series::ours("all", 6, runs.map(total)),
            Series::ours("files", 0, runs.map(|run| total(run) - paging(run))),
            Series::ours("paging", 1, runs.map(paging)),
        ],
    }
}

fn over_memories(id: &'static str, title: &str, finding: String, series: Vec<Series>) -> Figure {
    let (columns, shape) = (ECD_MEMORIES.map(|memory| spell_size(memory * MIB)).into(), Shape::linear(ECD_MEMORIES));
    Figure {
        run: None,
        id: id.into(),
        title: title.into(),
        finding,
        axis: "Memory",
        measure: "Bytes",
        columns,
        shape,
        unit: Unit::Bytes,
        series,
    }
}

fn variable_cache(results: &Results) -> Figure {
    let best_fixed = |memory| {
        FIXED_CACHES.map(|cache| total(ecd_run(results, memory, Some(cache), 0))).into_iter().fold(f64::MAX, f64::min)
    };
    let fixed = ECD_MEMORIES.map(best_fixed);
    let [equal, penalised] =
        [0, 1200].map(|penalty| ECD_MEMORIES.map(|memory| total(ecd_run(results, memory, None, penalty))));
    let worst = |variable: [f64; 5]| {
        compared(variable.iter().zip(fixed).map(|(ours, fixed)| ours / fixed).fold(0.0, f64::max), 1.0)
    };
    let finding = format!(
        "At its worst, the variable cache moves {} the best fixed size, and with no penalty {} it; in the paper, slightly less.",
        worst(penalised),
        worst(equal)
    );
    let series = vec![
        Series::ours("best fixed cache", 6, fixed),
        Series::ours("variable, no penalty", 0, equal),
        Series::ours("variable, 20 min penalty", 1, penalised),
    ];
    over_memories("ecd-variable", "Edit-compile-debug: bytes on the link, by memory", finding, series)
}

fn largest_cache(results: &Results) -> Figure {
    let ours = ECD_MEMORIES.map(|memory| ecd_run(results, memory, None, 0).usage.largest_cache as f64);
    let [least, most] = [ours[0], ours[4]].map(|size| Unit::Bytes.show(size));
    let finding = format!("The variable cache reaches {least} in 10 MiB of memory, and {most} in 16 MiB.");
    let series = vec![
        Series::ours("ours", 0, ours),
        Series::paper("Sprite", 0, ECD_LARGEST_CACHE.map(|size| size * MIB as f64)),
    ];
    over_memories(
        "ecd-largest-cache",
        "Edit-compile-debug: the variable cache at its largest, with no penalty",
        finding,
        series,
    )
}

fn trades(results: &Results) -> Table {
    let row = |label: String, counts: [u64; 4]| {
        let [a, b, c, d] = counts.map(show_count);
        [label, a, b, c, d]
    };
    let rows = ECD_MEMORIES.into_iter().zip(ECD_TRADES).flat_map(|(memory, paper)| {
        let Trades { cache_asks, cache_grants, rival_asks, rival_grants } =
            ecd_run(results, memory, None, 0).traffic.trades;
        [
            row(format!("{memory}MiB"), [cache_asks, cache_grants, rival_asks, rival_grants]),
            row(format!("paper: {memory}MiB"), paper),
        ]
    });
    Table::new(
        "Edit-compile-debug: frames traded, with no penalty",
        ["Memory", "cache asked", "and got", "pager asked", "and got"],
        rows,
    )
}

/// The waits of the interactive program, which is the first process to start.
fn interactive(counts: &Counts) -> Response {
    counts.usage.processes.iter().find(|process| process.pid == "1").cloned().unwrap_or_default()
}

fn ifs_figures(by_sleep: &[[Response; 6]]) -> [Figure; 3] {
    let (page_ins, seconds) = (|run: &Response| run.page_ins as f64, |run: &Response| run.mean().as_secs_f64());
    let over_sleeps =
        |id: &str, title: &str, finding, unit: Unit, measure: &dyn Fn(&Response) -> f64, paper: [[f64; 4]; 2]| {
            let pair = |(hue, (name, penalty)): (usize, (&str, usize))| {
                [
                    Series::ours(name, hue, by_sleep.iter().map(|runs| measure(&runs[penalty]))),
                    Series::paper(name, hue, paper[hue]),
                ]
            };
            let series = [("no penalty", 0), ("120 s penalty", 5)].into_iter().enumerate().flat_map(pair).collect();
            let (columns, shape) = (IFS_SLEEPS.map(spell_seconds).into(), Shape::logarithmic(IFS_SLEEPS));
            let measure = if unit == Unit::Count { "Page-ins" } else { "Wait" };
            Figure {
                run: None,
                id: id.into(),
                title: title.into(),
                finding,
                axis: "Sleep",
                measure,
                columns,
                shape,
                unit,
                series,
            }
        };
    let sleepy = &by_sleep[3];
    let [without, with] = [&sleepy[0], &sleepy[5]];
    let faults = format!(
        "With 30 s sleeps, a sort costs the interactive program {} page-ins; with a 120 s penalty, {}.",
        show_count(without.page_ins),
        show_count(with.page_ins)
    );
    let [slow, quick] = [without, with].map(|run| Unit::Seconds.show(seconds(run)));
    let waits = format!("After a 30 s sleep it waits {slow} on average; with the penalty, {quick}.");
    let fewest = (0..PENALTIES.len()).min_by_key(|penalty| sleepy[*penalty].page_ins).unwrap_or(0);
    let mut paper = [f64::NAN; 6];
    (paper[0], paper[5]) = (IFS_PAGE_INS[0][3], IFS_PAGE_INS[1][3]);
    [
        over_sleeps(
            "ifs-page-ins",
            "An interactive program beside a sort: its page-ins",
            faults,
            Unit::Count,
            &page_ins,
            IFS_PAGE_INS,
        ),
        over_sleeps(
            "ifs-response",
            "The same: its mean response time",
            waits,
            Unit::Seconds,
            &seconds,
            IFS_RESPONSE_SECONDS,
        ),
        Figure {
            run: None,
            id: "ifs-penalty".into(),
            title: "The same, with 30 s sleeps: its page-ins, by penalty".into(),
            finding: format!(
                "A penalty of {} s is enough to bring them down to {}.",
                PENALTIES[fewest],
                show_count(sleepy[fewest].page_ins)
            ),
            axis: "Penalty",
            measure: "Page-ins",
            columns: PENALTIES.map(spell_seconds).into(),
            shape: Shape::linear(PENALTIES),
            unit: Unit::Count,
            series: vec![Series::ours("ours", 0, sleepy.iter().map(page_ins)), Series::paper("Sprite", 0, paper)],
        },
    ]
}
