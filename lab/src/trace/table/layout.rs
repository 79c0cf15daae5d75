//! A [`Layout`] says how to read a table: which column holds each field of an event, and what the table calls each
//! operation. It comes from `--columns` and `--ops`, or from a preset that is written the same way.

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};

use crate::trace::numbers::TimeUnit;
use crate::trace::{Format, Op};

/// The native format's columns, in the order of [`Field`].
pub const FIELDS: [&str; 9] = ["time", "client", "pid", "op", "path", "offset", "length", "arg", "handle"];
/// In `--ops`, it stands for rows that are to be left out.
pub const SKIP: &str = "skip";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field {
    Time,
    Client,
    Pid,
    Op,
    Path,
    Offset,
    Length,
    Arg,
    Handle,
}

impl Field {
    pub const ALL: [Field; FIELDS.len()] = {
        use Field::*;
        [Time, Client, Pid, Op, Path, Offset, Length, Arg, Handle]
    };

    pub fn name(self) -> &'static str {
        FIELDS[self as usize]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    /// In lower case.
    Named(String),
    /// From 0.
    At(usize),
}

/// The pairs of a list like `a=1,b=2`, in lower case.
fn pairs(text: &str, example: &str) -> Result<Vec<(String, String)>> {
    let pair = |part: &str| {
        let wrong = || Error::invalid(format!("{} has no `=`; write the list like {example}", quoted(part)));
        part.split_once('=')
            .map(|(key, value)| (key.trim().to_lowercase(), value.trim().to_lowercase()))
            .ok_or_else(wrong)
    };
    text.split(',').map(pair).collect()
}

/// Which column holds each field. A path may be made of several.
#[derive(Clone, Debug, PartialEq)]
pub struct Columns(pub(super) Vec<(Field, Column)>);

impl Columns {
    pub fn parse(text: &str) -> Result<Columns> {
        let mut columns = Vec::new();
        for (key, value) in pairs(text, "time=1,op=Type,path=File,offset=4,length=5")? {
            let Some(field) = Field::ALL.into_iter().find(|field| field.name() == key) else {
                return Err(Error::invalid(format!("{} is not one of {}", quoted(key), FIELDS.join(", "))));
            };
            if field != Field::Path && columns.iter().any(|(other, _)| *other == field) {
                return Err(Error::invalid(format!("{key} is given twice; give it one column")));
            }
            columns.push(match value.parse::<usize>() {
                Ok(number @ 1..) => (field, Column::At(number - 1)),
                Err(_) if !value.is_empty() => (field, Column::Named(value)),
                _ => return Err(Error::invalid(format!("{key} needs a column's name, or its number from 1"))),
            });
        }
        let columns = Columns(columns);
        match [Field::Time, Field::Op, Field::Offset, Field::Length].into_iter().find(|field| !columns.has(*field)) {
            Some(field) => Err(Error::invalid(format!("no column is given for {0}; add {0}=COLUMN", field.name()))),
            None => Ok(columns),
        }
    }

    pub(super) fn has(&self, field: Field) -> bool {
        self.0.iter().any(|(other, _)| *other == field)
    }
}

/// What a table calls each op: pairs of its word, in lower case, and ours.
#[derive(Clone, Debug, PartialEq)]
pub struct OpNames(Vec<(String, &'static str)>);

impl OpNames {
    pub fn parse(text: &str) -> Result<OpNames> {
        let mut names = Vec::new();
        for (key, theirs) in pairs(text, "read=R,write=W")? {
            let Some(ours) = Op::NAMES.into_iter().chain([SKIP]).find(|name| *name == key) else {
                return Err(Error::invalid(format!(
                    "{} is not an op; use {} or {SKIP}",
                    quoted(key),
                    Op::NAMES.join(", ")
                )));
            };
            if names.iter().any(|(other, op)| *other == theirs && *op != ours) {
                return Err(Error::invalid(format!("{} is given for two ops, and case is ignored", quoted(theirs))));
            }
            names.push((theirs, ours));
        }
        Ok(OpNames(names))
    }

    pub(super) fn ours(&self, cell: &str) -> Option<&'static str> {
        let find = |word: &str| self.0.iter().find(|(theirs, _)| theirs == word).map(|(_, ours)| *ours);
        // A spreadsheet may have turned a code of 1 into 1.0.
        let as_whole = || cell.split_once(['.', ',']).filter(|(_, zeros)| zeros.bytes().all(|digit| digit == b'0'));
        let word = cell.to_lowercase();
        find(&word).or_else(|| find(as_whole()?.0)).or_else(|| find(word.strip_prefix("0x")?))
    }

    fn are_only_requests(&self) -> bool {
        self.0.iter().all(|(_, ours)| ["read", "write", "fsync", SKIP].contains(ours))
    }

    pub(super) fn theirs(&self) -> String {
        self.0.iter().map(|(theirs, _)| quoted(theirs)).collect::<Vec<_>>().join(", ")
    }
}

#[derive(Clone, Debug)]
pub struct TableOptions {
    pub columns: Columns,
    /// Without them, the table uses our names, or `r` and `w`.
    pub ops: Option<OpNames>,
    /// Bytes in each unit.
    pub offset_unit: u64,
    pub length_unit: u64,
}

pub struct Layout {
    pub format: Format,
    pub table: TableOptions,
    pub time_unit: TimeUnit,
    /// If so, a row with an op that is not listed is left out with a warning. Otherwise it is an error.
    pub has_other_ops: bool,
    /// The number of columns, for a format without a header, whose rows are all alike.
    pub width: Option<usize>,
    /// Where no column names one. Without either, the file is a client of its own.
    pub client: Option<&'static str>,
    /// The files are disks or the like, which were there before the trace.
    pub files_are_older: bool,
}

impl Layout {
    pub fn native(time_unit: TimeUnit) -> Layout {
        let columns = Columns(Field::ALL.map(|field| (field, Column::Named(field.name().into()))).into());
        let table = TableOptions { columns, ops: None, offset_unit: 1, length_unit: 1 };
        Layout { format: Format::Native, ..Layout::described(&table, time_unit) }
    }

    pub fn described(table: &TableOptions, time_unit: TimeUnit) -> Layout {
        Layout {
            format: Format::Columns,
            table: table.clone(),
            time_unit,
            has_other_ops: table.ops.is_some(),
            width: None,
            client: None,
            // Such a table cannot show a file being made.
            files_are_older: table.ops.as_ref().is_some_and(OpNames::are_only_requests),
        }
    }

    /// The names that its header must have, and those that it may have.
    pub fn names(&self) -> (Vec<&str>, Vec<&str>) {
        let (mut required, mut others) = (Vec::new(), Vec::new());
        for (field, column) in &self.table.columns.0 {
            let Column::Named(name) = column else { continue };
            let is_vital = matches!(field, Field::Time | Field::Client | Field::Op | Field::Path);
            let list = if is_vital || self.format != Format::Native { &mut required } else { &mut others };
            list.extend((!list.contains(&name.as_str())).then_some(name.as_str()));
        }
        (required, others)
    }
}
