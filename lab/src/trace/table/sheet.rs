//! This module yields the data rows under a header, and skips the comments, blank rows and repeated headers between
//! them. It refuses a row whose cells may have slipped into the wrong columns.

use spritefs_common::text::{RECORDING_HEADING, quoted};
use spritefs_common::{Error, Result};

use super::fields::Splitter;
use super::header::{Header, is_comment, is_numeric};
use crate::trace::Import;
use crate::trace::import::NO_RECORD;
use crate::trace::lines::{Line, Lines};

/// One row.
pub struct Cells {
    pub line: u64,
    pub cells: Vec<String>,
}

impl Cells {
    /// Empty for a column that the table or the row lacks.
    pub fn at(&self, position: Option<usize>) -> &str {
        position.and_then(|position| self.cells.get(position)).map_or("", String::as_str)
    }
}

pub struct Sheet {
    pub header: Header,
    /// The columns that are read.
    used: Vec<usize>,
    splitter: Splitter,
    /// The first column holds names, so a full row that starts with `#` is no comment.
    pub starts_with_names: bool,
    /// A row may have words past the table's last column.
    pub allows_remarks: bool,
}

impl Sheet {
    pub fn new(header: Header, used: impl IntoIterator<Item = usize>) -> Sheet {
        let splitter = Splitter::new(header.delimiter);
        Sheet { header, used: used.into_iter().collect(), splitter, starts_with_names: false, allows_remarks: false }
    }

    pub fn next_row(&mut self, lines: &mut Lines, import: &mut Import) -> Result<Option<Cells>> {
        while let Some(Line { number, text, .. }) = lines.next_line()? {
            import.is_from_mount |= number == 1 && text.starts_with(RECORDING_HEADING);
            if number > self.header.line && !self.is_comment(&text) {
                let cells = self.splitter.split(text, lines).map_err(|error| error.at(lines.place(number)))?;
                let row = Cells { line: number, cells };
                if row.cells.iter().any(|cell| !cell.is_empty()) && !self.repeats_header(&row) {
                    return Ok(Some(row));
                }
            }
            import.count(1, Some(NO_RECORD));
        }
        Ok(None)
    }

    fn is_comment(&mut self, text: &str) -> bool {
        let is_full =
            |cells: Vec<String>| self.used.iter().all(|at| cells.get(*at).is_some_and(|cell| !cell.is_empty()));
        is_comment(text) && !(self.starts_with_names && self.splitter.split_alone(text).is_some_and(is_full))
    }

    /// Files that were joined may have fewer columns at their end, but none in other places.
    fn repeats_header(&self, row: &Cells) -> bool {
        let is_name =
            |at: &usize| self.header.names.get(*at).is_some_and(|name| row.cells[*at].eq_ignore_ascii_case(name));
        let mut filled = self.used.iter().filter(|at| !row.at(Some(**at)).is_empty()).peekable();
        filled.peek().is_some() && filled.all(is_name)
    }

    /// A slip would have pushed the last number that is read to the right. So where only words follow it, none
    /// happened.
    fn ends_with_remark(&self, row: &Cells) -> bool {
        let after = row.cells.iter().skip(self.used.iter().copied().max().unwrap_or(0));
        let mut numbers = after.take(1 + row.cells.len() - self.header.width).map(|cell| is_numeric(cell));
        self.allows_remarks && numbers.next() == Some(true) && !numbers.any(|is_number| is_number)
    }

    /// Refuses a row whose cells may have slipped into other columns.
    pub fn check(&self, row: &Cells) -> Result<()> {
        let Header { delimiter, width, .. } = self.header;
        if row.cells.iter().skip(width).any(|extra| !extra.is_empty()) && !self.ends_with_remark(row) {
            let others = if self.header.names.is_empty() { "among rows" } else { "under a header" };
            return Err(Error::invalid(format!(
                "{} fields {others} of {width}; put quotes around a value that holds {}",
                row.cells.len(),
                quoted([delimiter])
            )));
        }
        if self.used.iter().any(|position| row.at(Some(*position)).contains('\n')) {
            return Err(Error::invalid("a quote is opened and runs on into the next row; close it, or double it"));
        }
        Ok(())
    }
}
