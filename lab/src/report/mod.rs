//! Results for people and for programs.

mod grid;
mod records;
mod table;
mod workload;

pub use records::{replay_csv, replay_json};
pub use table::replay_table;
pub use workload::{stats_json, stats_table};

/// `part` as a share of `whole`. A share that is not zero never shows as zero.
fn percent(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole as f64 {
        _ if whole == 0 => "-".into(),
        share if part > 0 && share < 0.05 => "<0.1%".into(),
        share => format!("{share:.1}%"),
    }
}
