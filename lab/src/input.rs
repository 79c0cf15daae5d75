//! This module describes the input of a replay, and how much of it the replay leaves out. Reports show this, so that a
//! reader can tell when the counts cover only a part of the trace.
//!
//! Invariant: the bytes that applications move in any run, plus all dropped bytes, equal what the input says was moved.

use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_common::units::{show_count, show_duration, show_size};

use crate::model::Survey;
use crate::report::percent;
use crate::trace::{Dropped, Format, GARBLED, Moved, Trace};

/// A loss of one part in this many deserves a warning.
const MUCH: u64 = 10;
/// A longer trace more likely has its times in another unit.
const LONGEST_LIKELY_SPAN: Duration = Duration::from_secs(90 * 86_400);

#[derive(Clone)]
pub struct Input {
    /// None, if the workload was generated.
    pub files: Vec<(String, Format)>,
    /// How it was generated.
    pub workload: Option<String>,
    pub events: u64,
    /// How many clients make at least one call.
    pub clients: u64,
    pub span: Duration,
    pub moved: Moved,
    /// The most bytes first.
    pub dropped: Vec<Dropped>,
    /// Used or dropped.
    rows: u64,
}

impl Input {
    pub fn of(trace: &Trace, survey: &Survey, workload: Option<String>) -> Input {
        let imports = || trace.imports.iter();
        let unread = || imports().flat_map(|import| import.dropped());
        let mut by_reason = BTreeMap::<&str, Dropped>::new();
        for part in unread().chain(survey.short_reads.iter().copied()) {
            let sum = by_reason.entry(part.why).or_insert(Dropped::none(part.why));
            sum.rows += part.rows;
            sum.bytes += part.bytes;
            sum.other_bytes = sum.other_bytes.saturating_add(part.other_bytes);
        }
        let mut dropped: Vec<Dropped> = by_reason.into_values().collect();
        dropped.sort_by_key(|dropped| std::cmp::Reverse(dropped.all_bytes()));
        Input {
            files: imports().flat_map(|import| import.files.iter().map(|name| (name.clone(), import.format))).collect(),
            workload,
            events: trace.events,
            clients: survey.active_clients.len() as u64,
            span: survey.span.1.since(survey.span.0),
            moved: unread().map(|dropped| dropped.bytes).chain([trace.moved]).sum(),
            dropped,
            rows: imports().map(|import| import.used).chain(unread().map(|dropped| dropped.rows)).sum(),
        }
    }

    pub fn dropped_bytes(&self) -> Moved {
        self.dropped.iter().map(|dropped| dropped.bytes).sum()
    }

    pub fn other_bytes(&self) -> u64 {
        self.dropped.iter().fold(0, |sum, dropped| sum.saturating_add(dropped.other_bytes))
    }

    /// Whether any file's times are in a unit that the user can choose.
    pub fn takes_time_unit(&self) -> bool {
        self.files.iter().any(|(_, format)| matches!(format, Format::Native | Format::Columns))
    }

    /// Why the counts of a replay may mislead.
    pub fn warnings(&self) -> Vec<String> {
        let (lost, mut warnings) = (self.dropped_bytes(), Vec::new());
        if self.moved.total() == 0 {
            warnings.push(format!(
                "the trace has no transfers, so every count of file bytes is 0; {}",
                self.how_to_record()
            ));
        }
        let most = |side: fn(Moved) -> u64| self.dropped.iter().max_by_key(|dropped| side(dropped.bytes));
        let sides: [fn(Moved) -> u64; 2] = [|bytes| bytes.read, |bytes| bytes.written];
        for (verb, side) in ["read", "written"].into_iter().zip(sides) {
            if let Some(most) = most(side).filter(|_| side(lost) > 0 && side(lost) >= side(self.moved) / MUCH) {
                let (share, size) = (percent(side(lost), side(self.moved)), show_size(side(lost)));
                warnings.push(format!("{share} of the bytes {verb}, or {size}, are skipped; most are {}", most.why));
            }
        }
        if self.other_bytes() > self.moved.total() / MUCH {
            let (other, moved) = (show_size(self.other_bytes()), show_size(self.moved.total()));
            warnings
                .push(format!("beside {moved} of reads and writes, {other} are in rows that are skipped as neither"));
        }
        let garbled = self.dropped.iter().find(|dropped| dropped.why == GARBLED).map_or(0, |dropped| dropped.rows);
        if garbled > 0 && garbled >= self.rows.div_ceil(MUCH) {
            let (garbled, rows) = (show_count(garbled), show_count(self.rows));
            warnings.push(format!("{garbled} of {rows} lines are skipped as unreadable, so transfers may be missing"));
        }
        if self.takes_time_unit() && self.span > LONGEST_LIKELY_SPAN {
            let span = show_duration(self.span);
            warnings
                .push(format!("the trace spans {span}; if its times are in another unit, give that with --time-unit"));
        }
        warnings
    }

    fn how_to_record(&self) -> &'static str {
        match self.files.first().map(|(_, format)| format) {
            Some(Format::Strace) => {
                "record reads and writes too, with `strace -f -ttt -y -o FILE COMMAND` and no filter such as -e trace or -Z"
            }
            Some(Format::Procmon) => "record ReadFile and WriteFile too, with a filter that lets them through",
            Some(Format::Columns) => "check that --ops names the table's reads and writes",
            Some(Format::Native) | None => "it needs `read` or `write` rows that have a length",
            Some(_) => "record while files are being read or written, and keep those requests in the capture",
        }
    }
}
