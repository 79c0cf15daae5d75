//! This study reruns the experiment of Baker et al. (1992) on an NVRAM buffer in front of a log-structured file system.
//! It counts the server's full and partial segment writes, with and without the buffer.

use spritefs_client::Policy;
use spritefs_common::Result;
use spritefs_common::units::{KIB, show_count, show_size, spell_size};

use super::Plan;
use super::published::{PARTIAL_SEGMENTS, SAVED_BY_BUFFER};
use crate::generate::Profile;
use crate::replay::Settings;
use crate::report::figure::{Figure, Section, Series, Shape, Table, Unit};
use crate::report::share;

const BUFFERS: [u64; 2] = [0, 512 * KIB];
const WORKLOADS: [&str; 2] = ["transactions (/user6)", "typical (/user1)"];

pub fn run(plan: &Plan) -> Result<Section> {
    let subjects = [plan.generate(Profile::Transactions, 4, 2)?, plan.generate(Profile::Typical, 4, 8)?];
    let mut disks = Vec::new();
    for subject in &subjects {
        let settings = BUFFERS.map(|server_nvram| Settings { server_nvram, ..Settings::of(Policy::Delayed) });
        disks.push(plan.measure(subject, |results| settings.map(|settings| results.of(settings).disk))?);
    }
    let writes = |workload: usize, buffer: usize| {
        disks[workload][buffer].full_segments + disks[workload][buffer].partial_segments
    };
    let partial = [0, 1]
        .map(|buffer| [0, 1].map(|workload| share(disks[workload][buffer].partial_segments, writes(workload, buffer))));
    let saved = [0, 1].map(|workload| 100.0 - share(writes(workload, 1), writes(workload, 0)));

    let bars = |id: &str, title: &str, finding, series| {
        let columns = WORKLOADS.map(String::from).into();
        Figure {
            run: None,
            id: id.into(),
            title: title.into(),
            finding,
            axis: "Workload",
            measure: "Share of segment writes",
            columns,
            shape: Shape::Bars,
            unit: Unit::Percent,
            series,
        }
    };
    let ([in_transactions, in_typical], [of_transactions, of_typical]) =
        (partial[0].map(|share| Unit::Percent.show(share)), saved.map(|share| Unit::Percent.show(share)));
    let figures = vec![
        bars(
            "partial-segments",
            "Share of the server's segment writes that are partial",
            format!(
                "Without a buffer, {in_transactions} of segment writes are partial under transactions, and {in_typical} on a typical day."
            ),
            vec![
                Series::ours("no buffer", 0, partial[0]),
                Series::paper("no buffer", 0, PARTIAL_SEGMENTS),
                Series::ours("512 KiB buffer", 1, partial[1]),
            ],
        ),
        bars(
            "writes-saved",
            "Share of segment writes that a 512 KiB buffer removes",
            format!(
                "The buffer removes {of_transactions} of segment writes under transactions, and {of_typical} on a typical day."
            ),
            vec![Series::ours("ours", 0, saved), Series::paper("those that fsync forced", 0, SAVED_BY_BUFFER)],
        ),
    ];
    let rows = WORKLOADS.iter().zip(&disks).flat_map(|(workload, disks)| {
        disks.map(|disk| {
            let [full, partial, syncs] = [disk.full_segments, disk.partial_segments, disk.nvram_syncs].map(show_count);
            [(*workload).into(), spell_size(disk.nvram_size), full, partial, show_size(disk.segment_bytes), syncs]
        })
    });
    let header = ["Workload", "buffer", "full segments", "partial", "bytes", "buffer syncs"];
    let about = format!(
        "Baker et al., 1992, rerun on {} and {}, beside the Sprite file systems that they resemble. The transactions were \
         fitted to this paper. Its buffer saves only the writes that fsync forces; ours saves the timer's too.",
        subjects[0].name, subjects[1].name
    );
    let tables = vec![Table::new("What the server wrote", header, rows)];
    Ok(Section { name: "lfs", title: "An NVRAM buffer in front of the log".into(), about, figures, tables })
}
