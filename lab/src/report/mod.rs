//! This module presents results: as text tables and HTML pages for people, and as JSON and CSV for programs. It covers
//! replays, studies, workload statistics and the status of servers.

mod breakdowns;
mod chart;
mod estimate;
pub mod figure;
mod figures_folder;
mod grid;
mod page;
mod provenance;
mod records;
mod replay_page;
mod result_file;
mod results_folder;
mod rows;
mod status;
mod sweeps;
mod table;
mod workload;

pub use figures_folder::FiguresFolder;
pub use page::page;
pub use provenance::Provenance;
pub use records::{replay_csv, replay_json};
pub use replay_page::{cache_sizes, replay_section};
pub use result_file::ResultFile;
pub use results_folder::ResultsFolder;
pub use rows::{Replayed, Trial, references};
pub use status::{ServerStatus, activity_text, status_json, status_text, with_activity};
pub use table::replay_table;
pub use workload::{stats_json, stats_table};

/// `part` as a share of `whole`. A share that is not zero never shows as zero.
pub(crate) fn percent(part: u64, whole: u64) -> String {
    match share(part, whole) {
        _ if whole == 0 => "-".into(),
        share if part > 0 && share < 0.05 => "<0.1%".into(),
        share => format!("{share:.1}%"),
    }
}

/// In percent. Not finite if `whole` is 0.
pub(crate) fn share(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole as f64
}

/// As "3.1% more than", "the same as" and so on.
pub(crate) fn compared(value: f64, other: f64) -> String {
    let change = 100.0 * (value - other).abs() / other;
    match change {
        _ if value == other || change < 0.05 || change.is_nan() => "the same as".into(),
        _ if change.is_infinite() => "more than".into(),
        _ => format!("{change:.1}% {} than", if value > other { "more" } else { "less" }),
    }
}
