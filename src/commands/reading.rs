//! Every command that takes traces shares the flags defined here, which say how to read them. This module also reads
//! the traces, and tells the user what was skipped or assumed.

use std::path::PathBuf;

use clap::Args;
use spritefs_common::text::printable;
use spritefs_common::units::parse_size;
use spritefs_common::{Error, Result};
use spritefs_lab::study::Subject;
use spritefs_lab::trace::{Columns, Format, OpNames, ReadOptions, TableOptions, TimeUnit, Trace};

use super::{note, one_of, warn};

#[derive(Args)]
#[command(next_help_heading = "Reading traces")]
pub struct Reading {
    /// The traces' format [default: detected]
    #[arg(long, value_parser = one_of(&Format::ALL, Format::name), conflicts_with = "columns")]
    format: Option<Format>,
    /// Keep only what happens under this directory of the trace
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Read any other table: time=C,op=C,path=C,offset=C,length=C[,client=C,pid=C]. C is a header's name, or a
    /// column's number from 1
    #[arg(long, value_parser = Columns::parse, value_name = "FIELD=C,...")]
    columns: Option<Columns>,
    /// What that table calls each op, as in read=R,write=W; skip=X leaves rows out
    #[arg(long, value_parser = OpNames::parse, value_name = "OP=NAME,...", requires = "columns")]
    ops: Option<OpNames>,
    /// Of the times in that table, or in the native format [default: s]
    #[arg(long, value_parser = one_of(&TimeUnit::ALL, TimeUnit::name), value_name = "UNIT")]
    time_unit: Option<TimeUnit>,
    /// Bytes in each unit of that table's offsets, such as 512 [default: 1]
    #[arg(long, value_parser = parse_unit, value_name = "BYTES", requires = "columns")]
    offset_unit: Option<u64>,
    /// Bytes in each unit of that table's lengths [default: 1]
    #[arg(long, value_parser = parse_unit, value_name = "BYTES", requires = "columns")]
    length_unit: Option<u64>,
}

fn parse_unit(text: &str) -> Result<u64> {
    Some(parse_size(text)?).filter(|bytes| *bytes > 0).ok_or_else(|| Error::invalid("a unit is at least 1 byte"))
}

impl Reading {
    fn options(&self) -> Result<ReadOptions> {
        let root = self.root.as_ref().map(std::path::absolute).transpose();
        let root = root.map_err(|cause| Error::invalid(format!("--root is no usable path: {cause}")))?;
        let (offset_unit, length_unit) = (self.offset_unit.unwrap_or(1), self.length_unit.unwrap_or(1));
        Ok(ReadOptions {
            format: self.format,
            root: root.map(|root| printable(root.as_os_str().as_encoded_bytes())),
            table: self.columns.clone().map(|columns| TableOptions {
                columns,
                ops: self.ops.clone(),
                offset_unit,
                length_unit,
            }),
            time_unit: self.time_unit.unwrap_or_default(),
        })
    }

    /// Reads and checks the traces, and says what was skipped, assumed or odd.
    pub fn subject(&self, files: &[PathBuf]) -> Result<Subject> {
        let trace = Trace::read(files, &self.options()?)?;
        trace.imports.iter().filter(|import| import.is_noteworthy()).for_each(|import| note(import.summary()));
        trace.imports.iter().flat_map(|import| &import.warnings).for_each(warn);
        let subject = Subject::read(trace)?;
        subject.survey.notes(&subject.trace).chain(subject.input.warnings()).for_each(warn);
        if self.time_unit.is_some() && !subject.input.takes_time_unit() {
            warn("--time-unit has no effect here; it matters only with the native format or --columns");
        }
        Ok(subject)
    }

    /// For a command that was given no trace.
    pub fn warn_if_given(&self) {
        let given = [
            ("format", self.format.is_some()),
            ("root", self.root.is_some()),
            ("columns", self.columns.is_some()),
            ("time-unit", self.time_unit.is_some()),
        ];
        for (flag, _) in given.into_iter().filter(|(_, is_given)| *is_given) {
            warn(format_args!("--{flag} has no effect here; it matters only with a trace"));
        }
    }
}
