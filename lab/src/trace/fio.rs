//! This importer reads the I/O logs that the benchmark `fio` writes, in versions 2 and 3 of their format.

use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, Time};

use super::import::NO_RECORD;
use super::lines::Lines;
use super::recording::{PACE, PACE_NOTE, Recording, Skipped};
use super::{Access, Builder, Import, Op, Slot};

const PID: &str = "1";

pub fn is_header(text: &str) -> bool {
    version(text).is_some()
}

fn version(text: &str) -> Option<&str> {
    text.trim().strip_prefix("fio version ")?.strip_suffix(" iolog")
}

struct LoggedFile {
    first_mention: Slot,
    size: u64,
    /// How long the file must have been beforehand for all reads to succeed.
    laid_out: Option<u64>,
    open: bool,
    /// The file's open, until it is known whether anything is written.
    undecided: Option<Slot>,
}

#[derive(Default)]
struct Importer {
    version: u8,
    files: BTreeMap<String, LoggedFile>,
}

struct Row<'a> {
    microseconds: Option<u64>,
    path: &'a str,
    verb: &'a str,
    offset: u64,
    length: u64,
}

impl Row<'_> {
    /// Read from the right, since a path may hold spaces.
    fn parse(text: &str, timed: bool) -> Option<Row<'_>> {
        let (stamp, mut rest) = if timed { text.split_once(char::is_whitespace)? } else { ("", text) };
        let mut numbers = Vec::new();
        loop {
            let (before, word) = rest.trim().rsplit_once(char::is_whitespace)?;
            if let Ok(number) = word.parse() {
                numbers.insert(0, number);
                rest = before;
                continue;
            }
            let (offset, length) = match (word, &numbers[..]) {
                ("add" | "open" | "close" | "sync" | "datasync", []) => (0, 0),
                ("wait", [offset]) => (*offset, 0),
                ("read" | "write" | "trim" | "sync" | "datasync" | "sync_file_range" | "wait", [offset, length]) => {
                    (*offset, *length)
                }
                _ => return None,
            };
            let microseconds = if timed { Some(stamp.parse().ok()?) } else { None };
            return Some(Row { microseconds, path: before.trim(), verb: word, offset, length });
        }
    }
}

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import) -> Result<()> {
    let (mut recording, mut importer) = (Recording::new(builder, &lines.name)?, Importer::default());
    let mut job_start = Time(0);
    recording.each_line(lines, import, |recording, text, place| {
        let refuse = |why: String| Err(Error::invalid(format!("{}: {why}", place())));
        match version(text) {
            Some("2") => importer.version = 2,
            Some("3") => importer.version = 3,
            Some(other) => return refuse(format!("iolog version {} is unknown; record version 2 or 3", quoted(other))),
            None if importer.version == 0 => {
                return refuse("a fio log starts with `fio version 3 iolog`, or 2; add that line".into());
            }
            None => {
                let Some(row) = Row::parse(text, importer.version == 3) else {
                    return refuse(format!(
                        "{} is not `[TIME] FILE ACTION [OFFSET LENGTH]`; fix or remove it",
                        quoted(text)
                    ));
                };
                let logged = row.microseconds.map(|time| job_start.after(Duration::from_micros(time)));
                recording.now = logged.map_or(recording.now.after(PACE), |logged| logged.max(recording.now));
                return importer.take(recording, row);
            }
        }
        // fio appends to an existing log, and its times then start again.
        job_start = recording.now;
        Ok(Some(NO_RECORD))
    })?;
    for (path, mut file) in importer.files {
        file.close(&mut recording, &path)?;
        if let Some(length) = file.laid_out {
            recording.emit_at(file.first_mention, "", "", &path, Op::Exists { length, directory: false })?;
        }
    }
    import.notes.extend((importer.version == 2).then(|| format!("{PACE_NOTE}, plus its waits")));
    Ok(())
}

impl Importer {
    fn take(&mut self, recording: &mut Recording, Row { path, verb, offset, length, .. }: Row) -> Result<Skipped> {
        if verb == "wait" {
            recording.now = recording.now.after(Duration::from_micros(offset));
            return Ok(None);
        }
        let file = self.files.entry(path.into()).or_insert_with(|| LoggedFile {
            first_mention: recording.slot(),
            size: 0,
            laid_out: None,
            open: false,
            undecided: None,
        });
        match verb {
            "add" => return Ok(None),
            "close" => return file.close(recording, path).map(|()| None),
            "trim" => return Ok(Some("trims")),
            "sync_file_range" => return Ok(Some("sync_file_range, which promises no durability")),
            _ if !file.open => (file.open, file.undecided) = (true, Some(recording.slot())),
            _ => {}
        }
        let end = offset.saturating_add(length);
        let op = match verb {
            "open" => return Ok(None),
            "read" => {
                file.laid_out = (end > file.size).then_some(end).or(file.laid_out);
                Op::Read { offset, length }
            }
            "write" => {
                file.decide(recording, path, Access::ReadWrite)?;
                Op::Write { offset, length }
            }
            _ => return recording.emit(PID, "", path, Op::Fsync).map(|()| None),
        };
        file.size = file.size.max(end);
        recording.emit(PID, "", path, op).map(|()| None)
    }
}

impl LoggedFile {
    fn decide(&mut self, recording: &mut Recording, path: &str, access: Access) -> Result<()> {
        self.undecided.take().map_or(Ok(()), |slot| recording.emit_at(slot, PID, "", path, Op::Open(access)))
    }

    fn close(&mut self, recording: &mut Recording, path: &str) -> Result<()> {
        self.decide(recording, path, Access::Read)?;
        if std::mem::take(&mut self.open) { recording.emit(PID, "", path, Op::Close) } else { Ok(()) }
    }
}
