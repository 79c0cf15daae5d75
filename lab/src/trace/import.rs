//! An [`Import`] is an importer's account of its input: the lines that it used, and the lines and bytes that it
//! dropped, by reason. The user sees this account, so nothing is left out of a replay silently.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::AddAssign;

use spritefs_common::units::show_count;

use super::{Format, Op};

/// These lines hold no record, so skipping them drops nothing.
pub(super) const NO_RECORD: &str = "headers, comments, summaries and blank lines";
pub(super) const OUTSIDE_ROOT: &str = "outside --root";
/// Nobody can tell what these lines moved.
pub const GARBLED: &str = "lines that are cut short, garbled or mixed with other text";

/// File bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moved {
    pub read: u64,
    pub written: u64,
}

impl Moved {
    pub fn by(op: &Op) -> Moved {
        match *op {
            Op::Read { length, .. } => Moved { read: length, written: 0 },
            Op::Write { length, .. } => Moved { read: 0, written: length },
            _ => Moved::default(),
        }
    }

    pub fn total(self) -> u64 {
        self.read.saturating_add(self.written)
    }
}

impl AddAssign for Moved {
    fn add_assign(&mut self, other: Moved) {
        self.read = self.read.saturating_add(other.read);
        self.written = self.written.saturating_add(other.written);
    }
}

impl Sum for Moved {
    fn sum<I: Iterator<Item = Moved>>(parts: I) -> Moved {
        let mut sum = Moved::default();
        parts.for_each(|part| sum += part);
        sum
    }
}

/// What a replay leaves out for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dropped {
    pub why: &'static str,
    pub rows: u64,
    pub bytes: Moved,
    /// Bytes that the rows give without saying whether they were read or written.
    pub other_bytes: u64,
}

impl Dropped {
    pub fn none(why: &'static str) -> Dropped {
        Dropped { why, rows: 0, bytes: Moved::default(), other_bytes: 0 }
    }

    pub fn all_bytes(&self) -> u64 {
        self.bytes.total().saturating_add(self.other_bytes)
    }
}

#[derive(Clone, Debug)]
pub struct Import {
    /// One, except for the files of `strace -ff`.
    pub files: Vec<String>,
    pub format: Format,
    pub used: u64,
    /// Lines, by why they were skipped.
    pub skipped: BTreeMap<&'static str, u64>,
    dropped_bytes: BTreeMap<&'static str, Moved>,
    other_bytes: BTreeMap<&'static str, u64>,
    /// What had to be assumed.
    pub notes: Vec<String>,
    /// Why the counts may be too low.
    pub warnings: Vec<String>,
    /// A mount has recorded it.
    pub is_from_mount: bool,
}

impl Import {
    pub(super) fn new(files: Vec<String>, format: Format) -> Import {
        let (skipped, dropped_bytes, other_bytes, notes, warnings) = Default::default();
        Import { files, format, used: 0, skipped, dropped_bytes, other_bytes, notes, warnings, is_from_mount: false }
    }

    pub fn name(&self) -> String {
        match &self.files[..] {
            [first, others @ ..] if !others.is_empty() => {
                format!("{first} and {} more files of one recording", others.len())
            }
            files => files.concat(),
        }
    }

    /// Counts lines as used, or as skipped for a reason.
    pub(super) fn count(&mut self, lines: u64, skipped: Option<&'static str>) {
        match skipped {
            Some(reason) if lines > 0 => *self.skipped.entry(reason).or_default() += lines,
            Some(_) => {}
            None => self.used += lines,
        }
    }

    pub(super) fn add_dropped(&mut self, dropped: BTreeMap<&'static str, Moved>) {
        dropped.into_iter().for_each(|(why, bytes)| *self.dropped_bytes.entry(why).or_default() += bytes);
    }

    /// Of skipped lines that do not say whether they read or wrote.
    pub(super) fn add_other_bytes(&mut self, reason: &'static str, bytes: u64) {
        let sum = self.other_bytes.entry(reason).or_default();
        *sum = sum.saturating_add(bytes);
    }

    pub(super) fn warn(&mut self, text: &str) {
        self.warnings.push(format!("{}: {text}", self.name()));
    }

    /// A line that copies between two files can lose one side and still be used, so a reason may have bytes and no
    /// rows.
    pub fn dropped(&self) -> impl Iterator<Item = Dropped> {
        let only_bytes = self.dropped_bytes.keys().filter(|why| !self.skipped.contains_key(*why));
        self.skipped.keys().filter(|why| **why != NO_RECORD).chain(only_bytes).map(|why| Dropped {
            why,
            rows: self.skipped.get(why).copied().unwrap_or(0),
            bytes: self.dropped_bytes.get(why).copied().unwrap_or_default(),
            other_bytes: self.other_bytes.get(why).copied().unwrap_or(0),
        })
    }

    /// A native trace that was taken as it stands needs no report.
    pub fn is_noteworthy(&self) -> bool {
        self.format != Format::Native || !self.notes.is_empty() || self.dropped().next().is_some()
    }

    pub fn summary(&self) -> String {
        let (used, skipped) = (show_count(self.used), show_count(self.skipped.values().sum()));
        let mut text = format!("{}: {}, {used} lines used, {skipped} skipped", self.name(), self.format.name());
        self.skipped.iter().for_each(|(reason, lines)| text += &format!("\n  {:>9}  {reason}", show_count(*lines)));
        self.notes.iter().for_each(|note| text += &format!("\n  {note}"));
        text
    }
}
