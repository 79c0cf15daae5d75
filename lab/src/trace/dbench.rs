//! This importer reads dbench's load files. Each lists the SMB operations of one client, with the status that each
//! returned.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};

use super::lines::Lines;
use super::numbers::seconds;
use super::recording::{PACE, PACE_NOTE, Recording, Skipped};
use super::{Access, Builder, Import, Moved, Op, Slot, paths};

const PID: &str = "1";
const DIRECTORY_OPTION: u64 = 0x1;
/// The disposition that fails if the file exists.
const FILE_CREATE: u64 = 2;
const NOT_OPEN: &str = "on a handle that is not an open file";

pub fn is_operation(text: &str) -> bool {
    text.trim_end().rsplit([' ', '\t']).next().is_some_and(|status| status.starts_with("NT_STATUS_"))
}

struct OpenFile {
    path: String,
    /// The file's open, until it is known whether anything is written.
    undecided: Option<Slot>,
}

struct Importer {
    /// dbench gives each of its clients a tree of its own by renaming `client1`.
    own_directory: String,
    /// `None` is a directory.
    handles: BTreeMap<String, Option<OpenFile>>,
    /// What `Deltree` would find.
    files: BTreeSet<String>,
    directories: BTreeSet<String>,
    timed: bool,
}

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import, client_number: usize) -> Result<()> {
    let mut recording = Recording::new(builder, &lines.name)?;
    let mut importer = Importer {
        own_directory: format!("/client{client_number}/"),
        handles: BTreeMap::new(),
        files: BTreeSet::new(),
        directories: BTreeSet::new(),
        timed: false,
    };
    recording.each_line(lines, import, |recording, text, place| {
        let mut words = split(text);
        match words.first().and_then(|first| seconds(first)) {
            Some(time) => (recording.now, importer.timed, _) = (time, true, words.remove(0)),
            None => recording.now = recording.now.after(PACE),
        }
        importer.take(recording, &words)?.ok_or_else(|| {
            let example = "WriteX 9938 0 4096 4096 NT_STATUS_OK";
            Error::invalid(format!(
                "{}: {} is no dbench operation like `{example}`; fix or remove it",
                place(),
                quoted(text)
            ))
        })
    })?;
    while let Some(handle) = importer.handles.keys().next().cloned() {
        importer.close(&mut recording, &handle)?;
    }
    import.notes.extend((!importer.timed).then(|| PACE_NOTE.into()));
    Ok(())
}

/// Words are separated by spaces, or enclosed in quotes.
fn split(text: &str) -> Vec<&str> {
    let parts = text.split('"').enumerate();
    parts
        .flat_map(|(index, part)| if index % 2 == 1 { vec![part] } else { part.split_whitespace().collect() })
        .collect()
}

fn number(word: &str) -> Option<u64> {
    word.strip_prefix("0x").map_or_else(|| word.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok())
}

impl Importer {
    /// `None` if the line is malformed.
    fn take(&mut self, recording: &mut Recording, words: &[&str]) -> Result<Option<Skipped>> {
        let [operation, arguments @ .., status] = words else { return Ok(None) };
        let succeeded = matches!(*status, "NT_STATUS_OK" | "0x00000000" | "*");
        if !succeeded && !status.starts_with("NT_STATUS_") && !status.starts_with("0x") {
            return Ok(None);
        }
        match (*operation, arguments) {
            ("QUERY_FS_INFORMATION" | "QUERY_FILE_INFORMATION" | "SET_FILE_INFORMATION", _) => {
                return Ok(Some(Some("attributes of an open file, or of the file system")));
            }
            ("LockX" | "UnlockX", _) => return Ok(Some(Some("locks"))),
            ("Sleep", [microseconds]) => {
                let Some(microseconds) = number(microseconds) else { return Ok(None) };
                recording.now = recording.now.after(std::time::Duration::from_micros(microseconds));
            }
            ("FIND_FIRST", [pattern, ..]) => self.search(recording, pattern)?,
            ("QUERY_PATH_INFORMATION", [path, ..]) => recording.emit(PID, "", &self.path(path), Op::Stat)?,
            ("NTCreateX" | "Unlink" | "Rename" | "Mkdir" | "Rmdir" | "Deltree", [path, ..]) if !succeeded => {
                recording.emit(PID, "", &self.path(path), Op::Stat)?
            }
            ("ReadX" | "WriteX" | "Close" | "Flush", [_, ..]) if !succeeded => {
                return Ok(Some(Some("failed on an open file")));
            }
            ("NTCreateX", [path, options, disposition, handle]) => {
                let (Some(options), Some(disposition)) = (number(options), number(disposition)) else {
                    return Ok(None);
                };
                self.open(recording, self.path(path), options, disposition, handle)?
            }
            ("ReadX" | "WriteX", [handle, offset, _asked, done]) => {
                let (Some(offset), Some(length)) = (number(offset), number(done)) else { return Ok(None) };
                let op = if *operation == "ReadX" { Op::Read { offset, length } } else { Op::Write { offset, length } };
                return self.on_handle(recording, handle, op).map(Some);
            }
            ("Flush", [handle]) => return self.on_handle(recording, handle, Op::Fsync).map(Some),
            ("Close", [handle]) => return self.close(recording, handle).map(Some),
            ("Unlink", [path, ..]) => self.name_change(recording, self.path(path), Op::Delete)?,
            ("Rename", [from, to]) => self.name_change(recording, self.path(from), Op::Rename { to: self.path(to) })?,
            ("Mkdir", [path]) => self.name_change(recording, self.path(path), Op::Mkdir)?,
            ("Rmdir", [path]) => self.name_change(recording, self.path(path), Op::Rmdir)?,
            ("Deltree", [path]) => self.delete_tree(recording, &self.path(path))?,
            _ => return Ok(None),
        }
        Ok(Some(None))
    }

    fn path(&self, path: &str) -> String {
        paths::normalize(&format!("/{}/", path.replace('\\', "/")).replacen("/client1/", &self.own_directory, 1))
    }

    fn search(&self, recording: &mut Recording, pattern: &str) -> Result<()> {
        let path = self.path(pattern);
        match paths::split(&path) {
            Some((directory, name)) if name.contains(['*', '?', '<', '>']) => {
                recording.emit(PID, "", directory, Op::List)
            }
            _ => recording.emit(PID, "", &path, Op::Stat),
        }
    }

    fn open(
        &mut self,
        recording: &mut Recording,
        path: String,
        options: u64,
        disposition: u64,
        handle: &str,
    ) -> Result<()> {
        self.close(recording, handle)?;
        let (creates, truncates) = (disposition != 1, matches!(disposition, 0 | 4 | 5));
        if options & DIRECTORY_OPTION != 0 || self.directories.contains(&path) {
            self.handles.insert(handle.into(), None);
            let op = if creates && !self.directories.contains(&path) { Op::Mkdir } else { Op::Stat };
            return self.name_change(recording, path, op);
        }
        let undecided = (!creates).then(|| recording.slot());
        if creates {
            let open = if disposition == FILE_CREATE { Op::Create } else { Op::Open };
            recording.emit(PID, handle, &path, open(Access::ReadWrite))?;
        }
        if truncates {
            recording.emit(PID, handle, &path, Op::Truncate { length: 0 })?;
        }
        self.files.insert(path.clone());
        self.handles.insert(handle.into(), Some(OpenFile { path, undecided }));
        Ok(())
    }

    fn on_handle(&mut self, recording: &mut Recording, handle: &str, op: Op) -> Result<Skipped> {
        let file = match self.handles.get_mut(handle) {
            Some(Some(file)) => file,
            Some(None) if matches!(op, Op::Close | Op::Fsync) => return Ok(None),
            _ => {
                recording.builder.drop_bytes(NOT_OPEN, Moved::by(&op));
                return Ok(Some(NOT_OPEN));
            }
        };
        if let Some(slot) = file.undecided.take_if(|_| matches!(op, Op::Write { .. } | Op::Close)) {
            let access = if op == Op::Close { Access::Read } else { Access::ReadWrite };
            recording.emit_at(slot, PID, handle, &file.path, Op::Open(access))?;
        }
        recording.emit(PID, handle, &file.path, op).map(|()| None)
    }

    fn close(&mut self, recording: &mut Recording, handle: &str) -> Result<Skipped> {
        let skipped = self.on_handle(recording, handle, Op::Close);
        self.handles.remove(handle);
        skipped
    }

    fn name_change(&mut self, recording: &mut Recording, path: String, op: Op) -> Result<()> {
        match &op {
            Op::Mkdir => drop(self.directories.insert(path.clone())),
            Op::Rmdir => drop(self.directories.remove(&path)),
            Op::Delete => drop(self.files.remove(&path)),
            Op::Rename { to } => {
                for names in [&mut self.files, &mut self.directories] {
                    for old in within(names, &path) {
                        names.remove(&old);
                        names.insert(format!("{to}{}", &old[path.len()..]));
                    }
                }
            }
            _ => {}
        }
        recording.emit(PID, "", &path, op)
    }

    fn delete_tree(&mut self, recording: &mut Recording, top: &str) -> Result<()> {
        recording.emit(PID, "", top, Op::Stat)?;
        let files = within(&self.files, top).into_iter().map(|file| (file, Op::Delete));
        let directories = within(&self.directories, top).into_iter().rev().map(|directory| (directory, Op::Rmdir));
        files.chain(directories).try_for_each(|(path, op)| self.name_change(recording, path, op))
    }
}

fn within(names: &BTreeSet<String>, top: &str) -> Vec<String> {
    let from_top = names.range(top.to_owned()..).take_while(|name| name.starts_with(top));
    from_top.filter(|name| paths::is_within(name, top)).cloned().collect()
}
