//! This importer reads the CSV that Process Monitor saves on Windows, with or without its advanced names for
//! operations.
//!
//! Logs are usually filtered, so any kind of row may be missing: a transfer needs no open, and an open no close.

mod cells;

use std::collections::BTreeMap;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};

use self::cells::{Calendar, Detail};
use super::inventory::Inventory;
use super::limits::{OPEN_FILES, check_count};
use super::lines::Lines;
use super::numbers::Notation;
use super::recording::{Recording, Skipped};
use super::table::{Header, Sheet};
use super::{Access, Builder, Import, Moved, Op, Slot, paths};

const COLUMNS: [&str; 6] = ["time of day", "pid", "operation", "path", "result", "detail"];
const PIPES: [&str; 2] = ["/device/namedpipe", "/device/mailslot"];
const PAGING: &str = "paging I/O, which repeats cached reads and writes, or serves mapped files";
const OTHER_TRANSFERS: &str = "transfers by other operations than ReadFile and WriteFile";
const IRRELEVANT: Skipped = Some("operations that move no file data");
const FAILED: Skipped = Some("operations that failed, or were tried again another way");

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Open,
    Close,
    Read,
    Write,
    Flush,
    Resize,
    Dispose,
    Rename,
    List,
    Lookup,
}

impl Operation {
    fn parse(name: &str, detail: Detail) -> Option<Operation> {
        let name = match name.to_lowercase() {
            name if name.ends_with("_set_information") => detail.after("Type")?.split(',').next()?.to_lowercase(),
            name => name,
        };
        Some(match name.as_str() {
            "createfile" | "irp_mj_create" => Operation::Open,
            "closefile" | "irp_mj_cleanup" => Operation::Close,
            "readfile" | "irp_mj_read" | "fastio_read" => Operation::Read,
            "writefile" | "irp_mj_write" | "fastio_write" => Operation::Write,
            "flushbuffersfile" | "irp_mj_flush_buffers" => Operation::Flush,
            "setendoffileinformationfile" => Operation::Resize,
            "querydirectory" => Operation::List,
            "queryopen" | "fastio_network_query_open" => Operation::Lookup,
            name if name.starts_with("setdispositioninformation") => Operation::Dispose,
            name if name.starts_with("setrenameinformation") => Operation::Rename,
            _ => return None,
        })
    }
}

/// Some of the names are enough, so that the reader can say which are missing.
pub fn has_header(lines: &mut Lines) -> Result<bool> {
    let is_telling =
        |header: Header| ["operation", "path", "result"].iter().all(|name| header.position(name).is_some());
    Ok(Header::by_names(lines, &COLUMNS, &[], false)?
        .filter(|header| header.position("pid").is_some())
        .is_some_and(is_telling))
}

/// Operations and results are plain English words in every locale, so anything else is a damaged row.
fn check_word(text: &str, column: &str) -> Result<()> {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" _-/<>".contains(&byte)) {
        return Ok(());
    }
    Err(Error::invalid(format!("{} is no {column} of Process Monitor's; mend or remove the row", quoted(text))))
}

/// Some other operations move data too, such as `FASTIO_MDL_READ`.
fn skip_other(builder: &mut Builder, operation: &str, result: &str, detail: Detail) -> Skipped {
    let (name, length) = (operation.to_lowercase(), detail.number("Offset").and_then(|_| detail.number("Length")));
    let length = length.ok().flatten().filter(|_| result.eq_ignore_ascii_case("SUCCESS"));
    let bytes = match length {
        Some(read) if name.contains("read") => Moved { read, written: 0 },
        Some(written) if name.contains("write") => Moved { read: 0, written },
        _ => return IRRELEVANT,
    };
    builder.drop_bytes(OTHER_TRANSFERS, bytes);
    Some(OTHER_TRANSFERS)
}

struct Open {
    /// As it was opened.
    path: String,
    handle: String,
    /// Its place, until it is known what it is for. Windows also opens a file only to look at it, or to delete it.
    undecided: Option<Slot>,
    is_read: bool,
    deletes_at_close: bool,
}

struct Importer {
    inventory: Inventory,
    /// By present path and pid.
    opens: BTreeMap<(String, String), Vec<Open>>,
    opened: u64,
    closed: u64,
}

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import) -> Result<()> {
    let none = || Error::invalid("no header has Process Monitor's columns; save the log as CSV, or check --format");
    let header = Header::by_names(lines, &COLUMNS, &[], false)?.ok_or_else(|| none().at(lines.place(1)))?;
    if let Some(problem) = header.problem(&COLUMNS, &[]) {
        return Err(Error::invalid(format!("{problem}, under Options, Select Columns")).at(lines.place(header.line)));
    }
    let (positions, mut notation) = (COLUMNS.map(|name| header.position(name)), Notation::new(header.delimiter));
    let (mut sheet, mut calendar) = (Sheet::new(header, positions[..5].iter().flatten().copied()), Calendar::default());
    let mut recording = Recording::new(builder, &lines.name)?;
    let mut importer = Importer { inventory: Inventory::default(), opens: BTreeMap::new(), opened: 0, closed: 0 };
    while let Some(row) = sheet.next_row(lines, import)? {
        let [time, pid, operation, path, result, detail] = positions.map(|position| row.at(position));
        let mut take = || {
            check_word(operation, "operation")?;
            // The registry's rows hold any text at all, and are not read.
            let Some(operation) = Operation::parse(operation, Detail(detail)) else {
                return Ok(skip_other(recording.builder, operation, result, Detail(detail)));
            };
            // An operation that had not ended when the log was saved has no result.
            Some(result).filter(|result| !result.is_empty()).map_or(Ok(()), |result| check_word(result, "result"))?;
            sheet.check(&row)?;
            (recording.now, recording.line) = (calendar.advance(cells::time(time)?), row.line);
            let (pid, path) = (notation.whole(pid, "PID")?.to_string(), cells::path(path));
            recording.judge(|recording| match result.to_uppercase().as_str() {
                _ if PIPES.iter().any(|top| paths::is_within(&path, top)) => Ok(Some("on a pipe or a mailslot")),
                "SUCCESS" => importer.take(recording, operation, (path, pid), Detail(detail)),
                "NAME NOT FOUND" | "PATH NOT FOUND" if matches!(operation, Operation::Open | Operation::Lookup) => {
                    recording.emit(&pid, "", &path, Op::Stat).map(|()| None)
                }
                _ => Ok(FAILED),
            })
        };
        import.count(1, take().map_err(|error| lines.blame(row.line, error))?);
    }
    for ((_, pid), opens) in std::mem::take(&mut importer.opens) {
        opens.into_iter().try_for_each(|open| open.close(&mut recording, &pid))?;
    }
    import.notes.extend(importer.inventory.take_note());
    if import.used == 0 && builder.root().is_some() {
        import.notes.push(r"for --root, write a path like C:\Data as /c:/data".into());
    }
    importer.inventory.finish(builder)
}

impl Open {
    fn decide(&mut self, recording: &mut Recording, pid: &str, access: Access) -> Result<()> {
        let emit = |slot| recording.emit_at(slot, pid, &self.handle, &self.path, Op::Open(access));
        self.undecided.take().map_or(Ok(()), emit)
    }

    fn close(mut self, recording: &mut Recording, pid: &str) -> Result<()> {
        if let Some(slot) = self.undecided.filter(|_| !self.is_read) {
            return recording.emit_at(slot, pid, "", &self.path, Op::Stat);
        }
        self.decide(recording, pid, Access::Read)?;
        recording.emit(pid, &self.handle, &self.path, Op::Close)
    }
}

/// A path and a pid.
type Key = (String, String);

impl Importer {
    fn take(&mut self, recording: &mut Recording, operation: Operation, key: Key, detail: Detail) -> Result<Skipped> {
        let (path, pid) = (key.0.as_str(), key.1.as_str());
        self.make_way(recording, path)?;
        match operation {
            Operation::Open => self.open(recording, key, detail)?,
            Operation::Close => {
                let Some(open) = self.opens.get_mut(&key).and_then(Vec::pop) else { return Ok(IRRELEVANT) };
                let deletes = open.deletes_at_close;
                self.closed += 1;
                open.close(recording, pid)?;
                if self.opens.get(&key).is_some_and(Vec::is_empty) {
                    self.opens.remove(&key);
                }
                if deletes {
                    self.delete(recording, path, pid)?;
                }
            }
            Operation::Read | Operation::Write => return self.transfer(recording, operation, key, detail),
            Operation::Flush | Operation::Resize if self.inventory.is_directory(path) => return Ok(IRRELEVANT),
            Operation::Flush => {
                self.inventory.found(recording, path, false)?;
                self.through_open(recording, &key, Op::Fsync)?
            }
            Operation::Resize => {
                let Some(length) = detail.number("EndOfFile")? else { return Ok(IRRELEVANT) };
                self.inventory.made(recording, path, false, length);
                self.through_open(recording, &key, Op::Truncate { length })?
            }
            Operation::Dispose => {
                let deletes = detail.has("Delete", "True") || detail.has("Flags", "FILE_DISPOSITION_DELETE");
                match self.opens.get_mut(&key).and_then(|opens| opens.last_mut()) {
                    Some(open) => open.deletes_at_close = deletes,
                    None if deletes => self.delete(recording, path, pid)?,
                    None => return Ok(IRRELEVANT),
                }
            }
            Operation::Rename => return self.rename(recording, key, detail),
            // With a filter, the path ends with the pattern or the name that was asked for.
            Operation::List => match paths::split(path).filter(|_| detail.after("Filter").is_some()) {
                Some((directory, name)) if name.contains(['*', '?', '<', '>']) && !directory.is_empty() => {
                    self.inventory.found(recording, directory, true)?;
                    recording.emit(pid, "", directory, Op::List)?
                }
                Some(_) => self.look_up(recording, path, pid, false)?,
                None => return Ok(IRRELEVANT),
            },
            Operation::Lookup => self.look_up(recording, path, pid, false)?,
        }
        Ok(None)
    }

    /// A file that stands where `path` needs a directory has been removed unseen.
    fn make_way(&mut self, recording: &mut Recording, path: &str) -> Result<()> {
        match paths::prefixes(path).find(|prefix| *prefix != path && self.inventory.is_file(prefix)) {
            Some(file) => self.delete(recording, file, ""),
            None => Ok(()),
        }
    }

    fn look_up(&mut self, recording: &mut Recording, path: &str, pid: &str, is_directory: bool) -> Result<()> {
        self.inventory.found(recording, path, is_directory || self.inventory.is_directory(path))?;
        recording.emit(pid, "", path, Op::Stat)
    }

    fn open(&mut self, recording: &mut Recording, key: Key, detail: Detail) -> Result<()> {
        let ((path, pid), outcome) = (&key, |name| detail.has("OpenResult", name));
        self.opened += 1;
        check_count(self.opened - self.closed, OPEN_FILES, "files are open at once", "keep CloseFile in the log")?;
        let is_directory = detail.has("Options", "Directory") || self.inventory.is_directory(path);
        let (handle, is_known) = (self.opened.to_string(), self.inventory.knows(path));
        let makes_file = !is_directory && ["Created", "Overwritten", "Superseded"].into_iter().any(outcome);
        if makes_file {
            let is_new = outcome("Created") && !is_known;
            self.inventory.made(recording, path, false, 0);
            let ops = match is_new {
                true => vec![Op::Create(Access::ReadWrite)],
                false => vec![Op::Open(Access::ReadWrite), Op::Truncate { length: 0 }],
            };
            ops.into_iter().try_for_each(|op| recording.emit(pid, &handle, path, op))?;
        } else if outcome("Created") && !is_known && !self.inventory.is_directory(path) {
            self.inventory.made(recording, path, true, 0);
            recording.emit(pid, "", path, Op::Mkdir)?;
        } else {
            self.inventory.found(recording, path, is_directory)?;
        }
        let (undecided, deletes_at_close) =
            ((!makes_file).then(|| recording.slot()), detail.has("Options", "Delete On Close"));
        let open = Open { path: path.clone(), handle, undecided, is_read: false, deletes_at_close };
        self.opens.entry(key).or_default().push(open);
        Ok(())
    }

    fn transfer(
        &mut self,
        recording: &mut Recording,
        operation: Operation,
        key: Key,
        detail: Detail,
    ) -> Result<Skipped> {
        // A directory can have a stream of data too.
        let key = if self.inventory.is_directory(&key.0) { (paths::join(&key.0, ":$data"), key.1) } else { key };
        let offset = detail.number("Offset")?.unwrap_or_else(|| self.inventory.size(&key.0));
        let length = detail.number("Length")?.unwrap_or(u64::MAX);
        let op = if operation == Operation::Read { Op::Read { offset, length } } else { Op::Write { offset, length } };
        if detail.has("I/O Flags", "Paging I/O") || detail.has("I/O Flags", "Synchronous Paging I/O") {
            recording.builder.drop_bytes(PAGING, Moved::by(&op));
            return Ok(Some(PAGING));
        }
        match operation {
            Operation::Read if length == 0 => self.inventory.found(recording, &key.0, false)?,
            Operation::Read => self.inventory.confirm_read(recording, &key.0, offset.saturating_add(length))?,
            _ => self.inventory.written(recording, &key.0, offset, length),
        }
        self.through_open(recording, &key, op)?;
        if operation == Operation::Write && detail.has("I/O Flags", "Write Through") {
            self.through_open(recording, &key, Op::Fsync)?;
        }
        Ok(None)
    }

    /// Emits `op` through the process's latest open of the file, if it has one.
    fn through_open(&mut self, recording: &mut Recording, key: &Key, op: Op) -> Result<()> {
        let Some(open) = self.opens.get_mut(key).and_then(|opens| opens.last_mut()) else {
            return recording.emit(&key.1, "", &key.0, op);
        };
        match op {
            Op::Write { .. } | Op::Truncate { .. } => open.decide(recording, &key.1, Access::ReadWrite)?,
            _ => open.is_read = true,
        }
        recording.emit(&key.1, &open.handle, &open.path, op)
    }

    fn take_opens(&mut self, path: &str) -> Vec<(String, Vec<Open>)> {
        let of_path = self.opens.range((path.to_owned(), String::new())..).take_while(|(key, _)| key.0 == path);
        let keys: Vec<Key> = of_path.map(|(key, _)| key.clone()).collect();
        keys.into_iter().filter_map(|key| self.opens.remove_entry(&key)).map(|((_, pid), opens)| (pid, opens)).collect()
    }

    /// Rows name a file by its path, so those that follow cannot mean the file that had this path.
    fn close_all(&mut self, recording: &mut Recording, path: &str) -> Result<()> {
        for (pid, opens) in self.take_opens(path) {
            self.closed += opens.len() as u64;
            opens.into_iter().try_for_each(|open| open.close(recording, &pid))?;
        }
        Ok(())
    }

    fn delete(&mut self, recording: &mut Recording, path: &str, pid: &str) -> Result<()> {
        let is_directory = self.inventory.is_directory(path);
        self.close_all(recording, path)?;
        self.inventory.found(recording, path, is_directory)?;
        self.inventory.removed(recording.builder, path)?;
        recording.emit(pid, "", path, if is_directory { Op::Rmdir } else { Op::Delete })
    }

    fn rename(&mut self, recording: &mut Recording, (from, pid): Key, detail: Detail) -> Result<Skipped> {
        let Some(to) = detail.after("FileName").map(cells::path).filter(|to| *to != from) else {
            return Ok(IRRELEVANT);
        };
        self.make_way(recording, &to)?;
        self.close_all(recording, &to)?;
        self.inventory.found(recording, &from, self.inventory.is_directory(&from))?;
        self.inventory.renamed(recording.builder, &from, &to)?;
        let opens = self.take_opens(&from);
        self.opens.extend(opens.into_iter().map(|(pid, opens)| ((to.clone(), pid), opens)));
        recording.emit(&pid, "", &from, Op::Rename { to }).map(|()| None)
    }
}
