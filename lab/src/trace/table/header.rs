//! This module finds the table in a file's first lines, which may also hold titles and comments. It works out the
//! delimiter, the names of the columns, and where the rows start.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use spritefs_common::Result;
use spritefs_common::text::{printable, quoted};

use super::fields::Splitter;
use crate::trace::lines::Lines;

/// A space stands for any run of white space. It is last, and is tried only for `--columns`.
const DELIMITERS: [u8; 5] = *b",;\t| ";
/// What a spreadsheet saves for a broken formula. A row that starts so is a damaged row, not a comment.
const CELL_ERRORS: [&str; 7] = ["#N/A", "#VALUE!", "#REF!", "#DIV/0!", "#NUM!", "#NAME?", "#NULL!"];
const NAMES_SHOWN: usize = 20;

#[derive(Clone)]
pub struct Header {
    pub delimiter: u8,
    /// The rows come after this line.
    pub line: u64,
    /// In lower case. Empty if the table has none.
    pub names: Vec<String>,
    pub width: usize,
}

fn delimiters(with_spaces: bool) -> impl DoubleEndedIterator<Item = u8> {
    DELIMITERS.into_iter().filter(move |delimiter| with_spaces || *delimiter != b' ')
}

/// A spreadsheet puts a comment in quotes if it holds the delimiter.
pub fn is_comment(text: &str) -> bool {
    let text = text.trim_start().trim_start_matches('"');
    text.starts_with('#') && !CELL_ERRORS.iter().any(|error| text.starts_with(error))
}

/// Whether a cell looks like a number in some notation. It need not be a valid one.
pub fn is_numeric(cell: &str) -> bool {
    let is_part = |c: char| c.is_ascii_digit() || c.is_whitespace() || ".,'’eE+".contains(c);
    cell.starts_with("0x") || (cell.starts_with(|c: char| c.is_ascii_digit()) && cell.chars().all(is_part))
}

/// The first lines as cells, without comments, blank rows, or the empty cells that end a row.
pub fn opening_rows(lines: &mut Lines, delimiter: u8) -> Result<Vec<(u64, Vec<String>)>> {
    let mut splitter = Splitter::new(delimiter);
    let rows = lines.opening()?.filter(|line| !is_comment(&line.text)).filter_map(|line| {
        let mut cells = splitter.split_alone(&line.text)?;
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        Some((line.number, cells))
    });
    Ok(rows.collect())
}

impl Header {
    /// The first line that has the most of the `required` names. It may lack some.
    pub fn by_names(
        lines: &mut Lines,
        required: &[&str],
        others: &[&str],
        with_spaces: bool,
    ) -> Result<Option<Header>> {
        let least = (required.len() + others.len()).min(2);
        let mut readings = Vec::new();
        for line in lines.opening()?.filter(|line| !is_comment(&line.text)) {
            let text = line.text.to_lowercase();
            if required.iter().chain(others).filter(|name| text.contains(*name)).count() < least {
                continue;
            }
            let reading = |delimiter| {
                let names = Splitter::new(delimiter).split_alone(&text)?;
                Some(Header { delimiter, line: line.number, width: names.len(), names })
            };
            let known = |header: &Header| header.count(required) + header.count(others);
            let best = delimiters(with_spaces).rev().filter_map(reading).max_by_key(known);
            readings.extend(best.filter(|header| known(header) >= least));
        }
        Ok(readings.into_iter().min_by_key(|header| (Reverse(header.count(required)), header.delimiter == b' ')))
    }

    /// The header that has all of these names, if there is one.
    pub fn with_all(lines: &mut Lines, names: &[&str]) -> Result<Option<Header>> {
        Ok(Header::by_names(lines, names, &[], false)?.filter(|header| header.count(names) == names.len()))
    }

    /// A header that is written as a comment, such as `# time,op,size`. The row under it must be as wide.
    pub fn in_comment(lines: &mut Lines, required: &[&str]) -> Result<Option<Header>> {
        let comments = lines.opening()?.filter(|line| is_comment(&line.text));
        let comments: Vec<_> =
            comments.map(|line| (line.number, line.text.replacen('#', "", 1).to_lowercase())).collect();
        for delimiter in delimiters(true) {
            let rows = opening_rows(lines, delimiter)?;
            for (line, text) in &comments {
                let names = Splitter::new(delimiter).split_alone(text).unwrap_or_default();
                let header = Header { delimiter, line: *line, width: names.len(), names };
                let is_as_wide = rows.iter().any(|(number, cells)| number > line && cells.len() == header.width);
                if is_as_wide && header.count(required) == required.len() {
                    return Ok(Some(header));
                }
            }
        }
        Ok(None)
    }

    /// For columns that go by number: the reading under which the most lines fit and have the `needed` columns.
    pub fn by_rows(
        lines: &mut Lines,
        with_spaces: bool,
        needed: usize,
        fits: impl Fn(&[String]) -> bool,
    ) -> Result<Option<Header>> {
        let mut best: Option<((usize, usize), Header)> = None;
        for delimiter in delimiters(with_spaces) {
            let (rows, mut widths) = (opening_rows(lines, delimiter)?, BTreeMap::<usize, usize>::new());
            let fitting = rows.iter().filter(|(_, cells)| fits(cells));
            fitting.for_each(|(_, cells)| *widths.entry(cells.len()).or_default() += 1);
            let score = (widths.range(needed..).map(|(_, rows)| rows).sum(), widths.values().sum());
            let Some((width, _)) = widths.into_iter().max_by_key(|(_, rows)| *rows) else { continue };
            // A damaged first row must be refused as a row, not passed over as a title.
            let is_row = |cells: &[String]| fits(cells) || cells.iter().filter(|cell| is_numeric(cell)).count() >= 2;
            let first = rows.iter().position(|(_, cells)| is_row(cells)).unwrap_or(0);
            let least = if needed > 0 { needed } else { width };
            let names = rows[..first].last().map(|(_, cells)| cells).filter(|cells| cells.len() >= least);
            let names: Vec<String> = names.into_iter().flatten().map(|name| name.to_lowercase()).collect();
            if best.as_ref().is_none_or(|(most, _)| score > *most) {
                best =
                    Some((score, Header { delimiter, line: rows[first].0 - 1, width: width.max(names.len()), names }));
            }
        }
        best.map(|(_, header)| if needed > 0 { header.narrowed(lines, needed) } else { Ok(header) }).transpose()
    }

    /// Most rows may be too wide, as when digits are grouped without quotes. So the header gives the width, or else
    /// the narrowest row that has the `needed` columns.
    fn narrowed(self, lines: &mut Lines, needed: usize) -> Result<Header> {
        let (mut splitter, is_named) = (Splitter::new(self.delimiter), !self.names.is_empty());
        let rows = lines.opening()?.filter(|line| !is_comment(&line.text) && (line.number <= self.line) == is_named);
        let widths = rows
            .filter_map(|line| splitter.split_alone(&line.text))
            .filter(|cells| cells.iter().skip(needed - 1).any(|cell| !cell.is_empty()));
        let widths = widths.map(|cells| cells.len());
        let width = if is_named { widths.last() } else { widths.min().map(|width| width.min(self.width)) };
        Ok(Header { width: width.unwrap_or(self.width).max(needed), ..self })
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|other| other == name)
    }

    fn count(&self, names: &[&str]) -> usize {
        names.iter().filter(|name| self.position(name).is_some()).count()
    }

    /// What keeps these names from each meaning one column, if anything does.
    pub fn problem(&self, required: &[&str], others: &[&str]) -> Option<String> {
        let missing: Vec<_> = required.iter().filter(|name| self.position(name).is_none()).map(printable).collect();
        let is_twice = |name: &&&str| self.names.iter().filter(|other| other == *name).count() > 1;
        match (missing.is_empty(), required.iter().chain(others).find(is_twice)) {
            (true, twice) => {
                twice.map(|name| format!("the header has two columns named {}; rename or remove one", printable(name)))
            }
            (false, _) => Some(format!(
                "the header has no column {}, only {}; add or rename it",
                missing.join(", no column "),
                listed(&self.names)
            )),
        }
    }
}

fn listed(cells: &[String]) -> String {
    let more = if cells.len() > NAMES_SHOWN { " and more" } else { "" };
    cells.iter().take(NAMES_SHOWN).map(quoted).collect::<Vec<_>>().join(", ") + more
}

/// For a table of no known format: its first line, and a message that says how to read it.
pub fn describe_table(lines: &mut Lines) -> Result<Option<(u64, String)>> {
    let has_numbers = |cells: &[String]| cells.len() >= 2 && cells.iter().any(|cell| is_numeric(cell));
    let header = match Header::by_rows(lines, false, 0, has_numbers)? {
        None => Header::by_rows(lines, true, 0, |cells| cells.iter().filter(|cell| is_numeric(cell)).count() >= 2)?,
        header => header,
    };
    let Some(header) = header else { return Ok(None) };
    let remedy = "say which column is which with `--columns time=C,op=C,path=C,offset=C,length=C`, and what it calls \
                  reads and writes with `--ops read=R,write=W`";
    Ok(Some(match &header.names[..] {
        [] => {
            let what = format!("it seems to be a table of {} columns that have no names", header.width);
            (header.line + 1, format!("{what}; {remedy}. Each C is a column's number, from 1"))
        }
        names => {
            let what = format!("it seems to be a table with the columns {}", listed(names));
            (header.line, format!("{what}; {remedy}. Each C is a column's name, or its number from 1"))
        }
    }))
}
