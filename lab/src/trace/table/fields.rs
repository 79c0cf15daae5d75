//! This module splits one CSV record into its trimmed fields. A record spans several lines if a quoted field holds a
//! line break.

use std::borrow::Cow;

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use spritefs_common::{Error, Result};

use crate::trace::limits::LINE_BYTES;
use crate::trace::lines::Lines;

/// Lines that one quoted field may span. A note in a cell stays below it; a stray quote soon passes it.
const MAX_LINES: usize = 20;

pub struct Splitter {
    delimiter: char,
    reader: Reader,
    unquoted: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    pub fn new(delimiter: u8) -> Splitter {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Splitter { delimiter: delimiter.into(), reader, unquoted: Vec::new(), ends: Vec::new() }
    }

    /// Takes more lines while a quote is open.
    pub fn split(&mut self, mut text: String, lines: &mut Lines) -> Result<Vec<String>> {
        for _ in 0..MAX_LINES {
            if let Some(fields) = self.split_alone(&text) {
                return Ok(fields);
            }
            match lines.next_line()? {
                Some(next) if text.len() < LINE_BYTES => text = format!("{text}\n{}", next.text),
                _ => break,
            }
        }
        Err(Error::invalid("a quote is opened and not closed; close it, and double any quote inside a value"))
    }

    /// `None` if a quote is left open.
    pub fn split_alone(&mut self, text: &str) -> Option<Vec<String>> {
        let mut fields = self.split_at_each_delimiter(text)?;
        fields.retain(|field| self.delimiter != ' ' || !field.is_empty());
        Some(fields)
    }

    fn split_at_each_delimiter(&mut self, text: &str) -> Option<Vec<String>> {
        let text = &if self.delimiter == ' ' { text.replace('\t', " ").into() } else { Cow::from(text) };
        if !text.contains('"') {
            return Some(text.split(self.delimiter).map(|field| field.trim().to_owned()).collect());
        }
        let text = format!("{}\n", self.without_space_before_quotes(text));
        self.unquoted.resize(text.len(), 0);
        self.ends.resize(text.len(), 0);
        self.reader.reset();
        let (outcome, _, _, fields) = self.reader.read_record(text.as_bytes(), &mut self.unquoted, &mut self.ends);
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        let fields = starts.zip(&self.ends[..fields]).map(|(start, end)| {
            let field = String::from_utf8_lossy(&self.unquoted[start..*end]);
            // Windows copies a path with quotes around it, and a spreadsheet keeps them.
            let inner = field.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
            inner.unwrap_or(&field).trim().to_owned()
        });
        (outcome == ReadRecordResult::Record).then(|| fields.collect())
    }

    /// To CSV, a quote after a space is no quote. To the person who typed `a, "b"`, it is.
    fn without_space_before_quotes(&self, text: &str) -> String {
        let mut joined = String::with_capacity(text.len());
        for (index, part) in text.split_inclusive('"').enumerate() {
            let before = part.strip_suffix('"').map(|before| before.trim_end_matches(' '));
            match before.filter(|before| {
                self.delimiter != ' '
                    && index % 2 == 0
                    && (before.ends_with(self.delimiter) || (index == 0 && before.is_empty()))
            }) {
                Some(before) => joined.extend([before, "\""]),
                None => joined.push_str(part),
            }
        }
        joined
    }
}
