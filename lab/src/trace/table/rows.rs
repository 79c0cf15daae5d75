//! This module turns one row of a table into a timed action, following the table's layout. If it leaves a row out, it
//! gives the reason.

use std::collections::BTreeSet;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, Time};

use super::header::{Header, is_numeric, opening_rows};
use super::layout::{Column, Field, Layout, SKIP};
use super::sheet::{Cells, Sheet};
use crate::trace::lines::Lines;
use crate::trace::numbers::{Notation, check_name};
use crate::trace::write::unguard;
use crate::trace::{Access, Action, Builder, Format, Op, foreign};

const OTHER_OPS_SHOWN: usize = 8;
const OTHER_OPS: &str = "ops that are not known to be reads or writes";
const UNANSWERED: &str = "requests that got no response";

/// An event, or why the row is left out.
type Parsed = Result<(Time, Action), &'static str>;

pub struct RowReader<'a> {
    layout: &'a Layout,
    /// The positions of each field's columns.
    positions: [Vec<usize>; Field::ALL.len()],
    notation: Notation,
    /// The name of the client, and of the file, where no column gives one.
    own_name: String,
    last_time: Time,
    other_ops: BTreeSet<String>,
}

fn find_header(layout: &Layout, lines: &mut Lines) -> Result<Header> {
    let ((required, others), with_spaces) = (layout.names(), layout.format == Format::Columns);
    let header = if required.is_empty() {
        let fits = |cells: &[String]| {
            let cell = |wanted| {
                let (_, column) = layout.table.columns.0.iter().find(|(field, _)| *field == wanted)?;
                if let Column::At(position) = column { cells.get(*position) } else { None }
            };
            let is_timed = cell(Field::Time).is_some_and(|time| time.starts_with(|c: char| c.is_ascii_digit()));
            is_timed && cell(Field::Op).is_some() && cell(Field::Length).is_none_or(|n| n.is_empty() || is_numeric(n))
        };
        let ends =
            layout.table.columns.0.iter().map(|(_, column)| if let Column::At(at) = column { at + 1 } else { 0 });
        Header::by_rows(lines, with_spaces, ends.max().unwrap_or(0), fits)?
    } else {
        match Header::by_names(lines, &required, &others, with_spaces)? {
            None if with_spaces => Header::in_comment(lines, &required)?,
            header => header,
        }
    };
    let Some(header) = header else {
        let lacking = match &required[..] {
            _ if layout.format == Format::Native => return Err(foreign::refuse(lines)?),
            [] => "no row has a time, an op and a length in the columns where they should be".into(),
            names => format!("no header has the columns {}", names.iter().map(quoted).collect::<Vec<_>>().join(", ")),
        };
        let flag = if with_spaces { "--columns" } else { "--format" };
        let first = lines.opening()?.next().map(|line| quoted(&line.text)).unwrap_or("nothing".into());
        return Err(Error::invalid(format!("{lacking}; check {flag}. The file starts with {first}")).at(lines.place(1)));
    };
    let Some(mut problem) = header.problem(&required, &others) else {
        return Ok(Header { width: layout.width.unwrap_or(header.width), ..header });
    };
    if layout.format == Format::Native && required.iter().any(|name| header.position(name).is_none()) {
        problem += ". If this is a table of another kind, say which column is which with \
                    `--columns time=C,op=C,path=C,offset=C,length=C`, and name its ops with `--ops read=R,write=W`";
    }
    Err(Error::invalid(problem).at(lines.place(header.line)))
}

impl<'a> RowReader<'a> {
    pub fn open(layout: &'a Layout, lines: &mut Lines, builder: &mut Builder) -> Result<(Sheet, RowReader<'a>)> {
        let (header, columns) = (find_header(layout, lines)?, &layout.table.columns);
        let positions = Field::ALL.map(|wanted| {
            let own = columns.0.iter().filter(|(field, _)| *field == wanted);
            Vec::from_iter(own.filter_map(|(_, column)| match column {
                Column::Named(name) => header.position(name),
                Column::At(position) => Some(*position),
            }))
        });
        let own_name = match layout.client {
            Some(name) => name.into(),
            None if columns.has(Field::Client) => "disk".into(),
            None => builder.new_client(&lines.name).map(|client| builder.client_name(client))?,
        };
        let mut notation = Notation::new(header.delimiter).with_time_unit(layout.time_unit);
        for (_, cells) in opening_rows(lines, header.delimiter)?.iter().filter(|(line, _)| *line > header.line) {
            notation
                .learn_from(positions[Field::Time as usize].first().and_then(|at| cells.get(*at)).map_or("", |t| t));
        }
        let mut sheet = Sheet::new(header, positions.iter().flatten().copied());
        sheet.starts_with_names = layout.format != Format::Native
            && [Field::Path, Field::Client].iter().any(|field| positions[*field as usize].contains(&0));
        sheet.allows_remarks =
            layout.format == Format::Columns && (sheet.header.delimiter == b' ' || sheet.header.names.is_empty());
        let (last_time, other_ops) = Default::default();
        Ok((sheet, RowReader { layout, positions, notation, own_name, last_time, other_ops }))
    }

    /// A warning about the operations that were left out without the user's asking.
    pub fn warning(&self) -> Option<String> {
        let ops = Some(&self.other_ops).filter(|ops| !ops.is_empty())?.iter().cloned().collect::<Vec<_>>().join(", ");
        let remedy = if self.layout.format == Format::Columns { "; add each to --ops, or as skip=NAME" } else { "" };
        Some(format!("rows with other ops, such as {ops}, were left out{remedy}"))
    }

    /// The length in a row that was left out for `reason`, if it may have been a transfer's.
    pub fn unexplained_bytes(&mut self, row: &Cells, reason: &str) -> u64 {
        if [OTHER_OPS, UNANSWERED].contains(&reason) { self.bytes(row, Field::Length).unwrap_or(0) } else { 0 }
    }

    fn cell<'r>(&self, row: &'r Cells, field: Field) -> &'r str {
        row.at(self.positions[field as usize].first().copied())
    }

    fn needed<'r>(&self, row: &'r Cells, field: Field) -> Result<&'r str> {
        let name = field.name();
        let (column, columns) = (self.positions[field as usize].first().map_or(0, |at| at + 1), row.cells.len());
        Err(Error::invalid(match self.cell(row, field) {
            "" if column > columns && self.layout.format == Format::Columns => {
                format!("the {name} should be in column {column}, and this row has only {columns}; check --columns")
            }
            "" if !self.positions[field as usize].is_empty() => {
                format!("the {name} is empty, and this row needs one; fill it in or remove the row")
            }
            "" if self.layout.format == Format::Native => {
                format!("this op needs a column named {name}; add it to the header")
            }
            "" => format!("this op needs a column for its {name}; add {name}=COLUMN to --columns"),
            text => return Ok(text),
        }))
    }

    pub fn parse(&mut self, row: &Cells, builder: &mut Builder) -> Result<Parsed> {
        if let Some(width) = self.layout.width.filter(|width| row.at(Some(width - 1)).is_empty()) {
            let format = self.layout.format.name();
            return Err(Error::invalid(format!("a row of {format} has {width} fields; is this one cut short?")));
        }
        let op = match self.op_name(row)? {
            Ok(name) => self.op(row, name)?,
            Err(reason) => return Ok(Err(reason)),
        };
        // What existed beforehand was done by nobody, and at no time.
        let exists = matches!(op, Op::Exists { .. });
        if !(exists && self.cell(row, Field::Time).is_empty()) {
            self.last_time = self.notation.time(self.needed(row, Field::Time)?)?;
        }
        let client = match self.cell(row, Field::Client) {
            "" if exists && self.layout.table.columns.has(Field::Client) => String::new(),
            _ => self.name(row, Field::Client)?,
        };
        let path = if op.has_path() { self.name(row, Field::Path)? } else { String::new() };
        let [pid, handle] = [Field::Pid, Field::Handle].map(|field| match self.cell(row, field) {
            "" => String::new(),
            text => {
                self.notation.whole(text, "").map_or_else(|_| unguard(text).to_owned(), |number| number.to_string())
            }
        });
        let is_copy = op.is_transfer() && self.cell(row, Field::Arg).eq_ignore_ascii_case("copy");
        Ok(Ok((self.last_time, Action { client: builder.client(unguard(&client))?, pid, handle, path, op, is_copy })))
    }

    /// A client's name or a path. Several columns make a path of several levels.
    fn name(&mut self, row: &Cells, field: Field) -> Result<String> {
        if self.layout.format == Format::Native {
            return self.needed(row, field).map(String::from);
        } else if self.positions[field as usize].is_empty() {
            return Ok(self.own_name.clone());
        }
        self.needed(row, field)?;
        let numbers_disks = matches!(self.layout.format, Format::Msr | Format::Systor | Format::Tencent);
        let part = |position: &usize| match row.at(Some(*position)) {
            text if numbers_disks && is_numeric(text) => self.notation.whole(text, "disk").map(|n| n.to_string()),
            text => check_name(text, field.name()).map(String::from),
        };
        Ok(self.positions[field as usize].iter().map(part).collect::<Result<Vec<_>>>()?.join("/"))
    }

    /// Our name for the row's op, or why the row is left out.
    fn op_name(&mut self, row: &Cells) -> Result<Result<&'static str, &'static str>> {
        let (cell, is_described) = (self.cell(row, Field::Op), self.layout.format == Format::Columns);
        let is = |name: &&str| cell.eq_ignore_ascii_case(name);
        let name = match &self.layout.table.ops {
            Some(ops) => ops.ours(cell),
            None if is_described && is(&"r") => Some("read"),
            None if is_described && is(&"w") => Some("write"),
            None => Op::NAMES.into_iter().find(is),
        };
        match name {
            Some(SKIP) if is_described => return Ok(Err("ops that --ops says to skip")),
            Some(SKIP) => return Ok(Err(UNANSWERED)),
            Some("open" | "close") if !self.layout.table.columns.has(Field::Arg) => {
                return Ok(Err("opens and closes, since no column gives their mode"));
            }
            Some(name) => return Ok(Ok(name)),
            None => self.needed(row, Field::Op)?,
        };
        let remedy = match &self.layout.table.ops {
            Some(_) if self.layout.has_other_ops => {
                self.other_ops.extend((self.other_ops.len() < OTHER_OPS_SHOWN).then(|| quoted(cell)));
                return Ok(Err(OTHER_OPS));
            }
            Some(ops) => format!("{} has only {}", self.layout.format.name(), ops.theirs()),
            None if is_described => "say what the table calls its ops, as in `--ops read=R,write=W`".into(),
            None => format!("use {}", Op::NAMES.join(", ")),
        };
        Err(Error::invalid(format!("{} is not an op; {remedy}", quoted(cell))))
    }

    fn bytes(&mut self, row: &Cells, field: Field) -> Result<u64> {
        let unit = if field == Field::Offset { self.layout.table.offset_unit } else { self.layout.table.length_unit };
        // The builder refuses what is too large.
        Ok(self.notation.whole(self.needed(row, field)?, field.name())?.saturating_mul(unit))
    }

    fn op(&mut self, row: &Cells, name: &str) -> Result<Op> {
        let arg = self.cell(row, Field::Arg).to_ascii_lowercase();
        let access = || match arg.as_str() {
            "r" => Ok(Access::Read),
            "w" => Ok(Access::Write),
            "rw" => Ok(Access::ReadWrite),
            other => Err(Error::invalid(format!("the arg is {}; for this op it must be r, w or rw", quoted(other)))),
        };
        let (offset, length) = (Field::Offset, Field::Length);
        Ok(match name {
            "exists" if arg == "dir" => Op::Exists { length: 0, directory: true },
            "exists" => Op::Exists { length: self.bytes(row, length)?, directory: false },
            "open" if arg == "wx" => Op::Create(Access::Write),
            "open" if arg == "rwx" => Op::Create(Access::ReadWrite),
            "open" => Op::Open(access()?),
            "close" => Op::Close,
            "fsync" => Op::Fsync,
            "read" => Op::Read { offset: self.bytes(row, offset)?, length: self.bytes(row, length)? },
            "write" => Op::Write { offset: self.bytes(row, offset)?, length: self.bytes(row, length)? },
            "truncate" => Op::Truncate { length: self.bytes(row, length)? },
            "delete" => Op::Delete,
            "stat" => Op::Stat,
            "list" => Op::List,
            "mkdir" => Op::Mkdir,
            "rmdir" => Op::Rmdir,
            "rename" => Op::Rename { to: self.needed(row, Field::Arg)?.into() },
            "link" => Op::Link { to: self.needed(row, Field::Arg)?.into() },
            "exec" => Op::Exec,
            "touch" => {
                Op::Touch { offset: self.bytes(row, offset)?, length: self.bytes(row, length)?, access: access()? }
            }
            "exit" => Op::Exit,
            "hint" => Op::Hint,
            other => return Err(Error::invalid(format!("{} is not an op", quoted(other)))),
        })
    }
}
