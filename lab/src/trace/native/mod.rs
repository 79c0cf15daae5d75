//! The native format: CSV with a header, as a program writes it or a spreadsheet saves it.

mod fields;
mod write;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, Time};
pub(super) use write::save;

use self::fields::Splitter;
use super::builder::OUTSIDE_ROOT;
use super::lines::{Line, Lines};
use super::numbers::Notation;
use super::{Access, Action, Builder, Import, Op};

const COLUMNS: [&str; 9] = ["time", "client", "pid", "op", "path", "offset", "length", "arg", "handle"];
const REQUIRED: [Column; 4] = [Column::Time, Column::Client, Column::Op, Column::Path];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// What a spreadsheet saves for a broken formula. A row that starts so is a damaged row, not a comment.
const CELL_ERRORS: [&str; 7] = ["#N/A", "#VALUE!", "#REF!", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!"];
const OPS: &str = "exists, open, close, fsync, read, write, truncate, delete, stat, list, mkdir, rmdir, rename, link, \
                   exec, touch, exit or hint";

#[derive(Clone, Copy)]
enum Column {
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

struct Header {
    delimiter: u8,
    names: Vec<String>,
    positions: [Option<usize>; COLUMNS.len()],
}

impl Header {
    /// The reading of a line that finds the most columns.
    fn best_reading(text: &str) -> Option<Header> {
        let lowercase = text.to_lowercase();
        let is_candidate = !is_comment(text) && COLUMNS.iter().filter(|name| lowercase.contains(*name)).count() >= 2;
        let readings = DELIMITERS.into_iter().filter(|_| is_candidate).filter_map(|delimiter| {
            let names = Splitter::new(delimiter).split_alone(&lowercase)?;
            let positions = COLUMNS.map(|column| names.iter().position(|name| name == column));
            Some(Header { delimiter, names, positions })
        });
        readings.max_by_key(Header::known).filter(|header| header.known() >= 2)
    }

    fn known(&self) -> usize {
        self.positions.iter().flatten().count()
    }

    fn missing(&self) -> Vec<&'static str> {
        let missing = REQUIRED.iter().filter(|column| self.positions[**column as usize].is_none());
        missing.map(|column| COLUMNS[*column as usize]).collect()
    }

    fn find(lines: &mut Lines) -> Result<(u64, Header)> {
        let readings = lines.opening()?.filter_map(|line| Some((line.number, Header::best_reading(&line.text)?)));
        let Some((line, header)) = readings.min_by_key(|(_, header)| header.missing().len()) else {
            return Err(Error::invalid(format!(
                "{}: no header, and no line of strace, dbench or fio; a native trace starts with \
                 `time,client,pid,op,path,offset,length,arg`",
                lines.place(1)
            )));
        };
        let twice = COLUMNS.iter().find(|column| header.names.iter().filter(|name| name == column).count() > 1);
        let problem = match (&header.missing()[..], twice) {
            ([], None) => return Ok((line, header)),
            ([], Some(column)) => format!("the header has two columns named {column}; rename or remove one"),
            (missing, _) => format!("the header has no column {}; add or rename it", missing.join(", no column ")),
        };
        Err(Error::invalid(problem).at(lines.place(line)))
    }
}

pub(super) fn is_header(text: &str) -> bool {
    Header::best_reading(text).is_some_and(|header| header.missing().is_empty())
}

/// A spreadsheet puts a comment in quotes if it holds the delimiter.
fn is_comment(text: &str) -> bool {
    let text = text.trim_start().trim_start_matches('"');
    text.starts_with('#') && !CELL_ERRORS.iter().any(|error| text.starts_with(error))
}

pub(super) fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import) -> Result<()> {
    let (header_line, header) = Header::find(lines)?;
    let (mut splitter, mut notation) = (Splitter::new(header.delimiter), Notation::new(header.delimiter));
    for line in lines.opening()?.filter(|line| line.number > header_line && !is_comment(&line.text)) {
        let fields = splitter.split_alone(&line.text).unwrap_or_default();
        notation.learn_from(Row { header: &header, fields: &fields }.field(Column::Time));
    }
    let input = builder.add_input(&lines.name);
    let mut last_time = None;
    while let Some(Line { number, text }) = lines.next_line()? {
        if number <= header_line || is_comment(&text) {
            import.count(1, Some("the header, a title or a comment"));
            continue;
        }
        let fields = splitter.split(text, lines).map_err(|error| error.at(lines.place(number)))?;
        let row = Row { header: &header, fields: &fields };
        if fields.iter().all(String::is_empty) || row.repeats_header() {
            import.count(1, Some("blank, or the header again"));
            continue;
        }
        let (time, action) =
            row.parse(&mut notation, builder, last_time).map_err(|error| error.at(lines.place(number)))?;
        let (kept, slot) = (builder.events(), builder.slot(time, input, number));
        builder.push(slot, action)?;
        import.count(1, (builder.events() == kept).then_some(OUTSIDE_ROOT));
        last_time = Some(time);
    }
    Ok(())
}

struct Row<'a> {
    header: &'a Header,
    fields: &'a [String],
}

impl Row<'_> {
    fn field(&self, column: Column) -> &str {
        self.header.positions[column as usize].and_then(|position| self.fields.get(position)).map_or("", String::as_str)
    }

    fn repeats_header(&self) -> bool {
        REQUIRED.iter().all(|column| self.field(*column).eq_ignore_ascii_case(COLUMNS[*column as usize]))
    }

    fn needed(&self, column: Column) -> Result<&str> {
        let name = COLUMNS[column as usize];
        match self.field(column) {
            "" if self.header.positions[column as usize].is_none() => {
                Err(Error::invalid(format!("this op needs a column named {name}; add it to the header")))
            }
            "" => Err(Error::invalid(format!(
                "the {name} is empty, and this row needs one; fill it in or remove the row"
            ))),
            text => Ok(text),
        }
    }

    fn parse(&self, notation: &mut Notation, builder: &mut Builder, last_time: Option<Time>) -> Result<(Time, Action)> {
        if self.fields.iter().skip(self.header.names.len()).any(|extra| !extra.is_empty()) {
            return Err(Error::invalid(format!(
                "{} fields under a header of {}; put quotes around a value that holds {}",
                self.fields.len(),
                self.header.names.len(),
                quoted([self.header.delimiter])
            )));
        }
        if self
            .header
            .positions
            .iter()
            .flatten()
            .any(|position| self.fields.get(*position).is_some_and(|field| field.contains('\n')))
        {
            return Err(Error::invalid("a quote is opened and runs on into the next row; close it, or double it"));
        }
        let op = self.op(notation)?;
        // What existed beforehand was done by nobody, and at no time.
        let exists = matches!(op, Op::Exists { .. });
        let time = match self.field(Column::Time) {
            "" if exists => last_time.unwrap_or(Time(0)),
            _ => notation.time(self.needed(Column::Time)?)?,
        };
        let client = if exists { self.field(Column::Client) } else { self.needed(Column::Client)? };
        let path = if op.has_path() { self.needed(Column::Path)? } else { "" };
        let mut label = |column| match self.field(column) {
            "" => String::new(),
            text => {
                notation.whole(text, "").map_or_else(|_| write::unguard(text).to_owned(), |number| number.to_string())
            }
        };
        let (pid, handle) = (label(Column::Pid), label(Column::Handle));
        Ok((time, Action { client: builder.client(write::unguard(client))?, pid, handle, path: path.into(), op }))
    }

    fn op(&self, notation: &mut Notation) -> Result<Op> {
        let mut number = |column| notation.whole(self.needed(column)?, COLUMNS[column as usize]);
        Ok(match self.needed(Column::Op)?.to_ascii_lowercase().as_str() {
            "exists" if self.field(Column::Arg).eq_ignore_ascii_case("dir") => {
                Op::Exists { length: 0, directory: true }
            }
            "exists" => Op::Exists { length: number(Column::Length)?, directory: false },
            "open" => Op::Open(self.access()?),
            "close" => Op::Close,
            "fsync" => Op::Fsync,
            "read" => Op::Read { offset: number(Column::Offset)?, length: number(Column::Length)? },
            "write" => Op::Write { offset: number(Column::Offset)?, length: number(Column::Length)? },
            "truncate" => Op::Truncate { length: number(Column::Length)? },
            "delete" => Op::Delete,
            "stat" => Op::Stat,
            "list" => Op::List,
            "mkdir" => Op::Mkdir,
            "rmdir" => Op::Rmdir,
            "rename" => Op::Rename { to: self.needed(Column::Arg)?.into() },
            "link" => Op::Link { to: self.needed(Column::Arg)?.into() },
            "exec" => Op::Exec,
            "touch" => {
                Op::Touch { offset: number(Column::Offset)?, length: number(Column::Length)?, access: self.access()? }
            }
            "exit" => Op::Exit,
            "hint" => Op::Hint,
            _ => return Err(Error::invalid(format!("{} is not an op; use {OPS}", quoted(self.field(Column::Op))))),
        })
    }

    fn access(&self) -> Result<Access> {
        match self.field(Column::Arg).to_ascii_lowercase().as_str() {
            "r" => Ok(Access::Read),
            "w" => Ok(Access::Write),
            "rw" => Ok(Access::ReadWrite),
            other => Err(Error::invalid(format!("the arg is {}; for this op it must be r, w or rw", quoted(other)))),
        }
    }
}
