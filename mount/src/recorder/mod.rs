//! The recorder implements `mount --record`. It writes the requests that reach the client to a trace in the native
//! format, which `spritefs replay` can read. If recording fails, it stops, and never fails the program's request.

mod destination;
mod paths;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use paths::{Found, Name, Named, Paths};
use spritefs_common::{Error, Result};
use spritefs_proto::Kind;
use tokio::time::Instant;

use crate::NodeId;
use crate::caller::Caller;
use crate::kernel::Described;

const COLUMNS: [&str; 9] = ["time", "client", "pid", "op", "path", "offset", "length", "arg", "handle"];
/// About a gigabyte of memory.
const MAX_NAMES: usize = 1 << 22;
/// It is flushed when half full, between rows, so that the file always ends with a whole one.
const BUFFER: usize = 256 << 10;
/// The most that a row takes, not counting its paths.
const MAX_ROW_BYTES: usize = 128;

#[derive(Default)]
pub struct Recorder(Option<Mutex<Recording>>);

struct Recording {
    file: PathBuf,
    rows: csv::Writer<File>,
    /// At least the bytes that `rows` holds back.
    unflushed: usize,
    began: Instant,
    paths: Paths,
    handles: u64,
    /// Why it has stopped.
    failure: Option<Error>,
}

/// How rows name a file. Empty if nothing is recorded of it.
#[derive(Default)]
pub struct Recorded {
    path: Option<String>,
    pid: u32,
    handle: Option<u64>,
}

#[derive(Default)]
struct Details<'a> {
    offset: Option<u64>,
    length: Option<u64>,
    arg: &'a str,
}

fn by(caller: Caller, path: Option<String>) -> Recorded {
    Recorded { path, pid: caller.thread, handle: None }
}

impl Recording {
    fn row(&mut self, op: &str, subject: &Recorded, Details { offset, length, arg }: Details) {
        let Some(path) = &subject.path else { return };
        // The reader sorts the rows.
        let time = if op == "exists" { 0.0 } else { self.began.elapsed().as_secs_f64() };
        let [offset, length, handle] =
            [offset, length, subject.handle].map(|number| number.map(|number| number.to_string()).unwrap_or_default());
        let written = self.rows.write_record([
            &format!("{time:.6}"),
            "mount",
            &subject.pid.to_string(),
            op,
            path,
            &offset,
            &length,
            arg,
            &handle,
        ]);
        self.check(written.map_err(io::Error::other));
        self.unflushed += 2 * (path.len() + arg.len()) + MAX_ROW_BYTES;
        if self.unflushed > BUFFER / 2 {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let flushed = self.rows.flush();
        self.unflushed = 0;
        self.check(flushed)
    }

    fn open(&mut self, caller: Caller, path: Option<String>, may_write: bool) -> Recorded {
        self.handles += 1;
        let open = Recorded { handle: Some(self.handles), ..by(caller, path) };
        self.row("open", &open, Details { arg: if may_write { "rw" } else { "r" }, ..Details::default() });
        open
    }

    /// A trace has only directories and files, so any other kind becomes an empty file.
    fn make(&mut self, caller: Caller, path: Option<String>, is_directory: bool) {
        if is_directory {
            self.plain("mkdir", &by(caller, path))
        } else {
            let open = self.open(caller, path, true);
            self.plain("close", &open)
        }
    }

    /// For what another client has removed, moved or emptied. A directory may not be empty in the trace.
    fn clear_away(&mut self, caller: Caller, name: &Name) {
        let old = by(caller, self.paths.of_name(name.0, &name.1));
        let Some(named) = self.paths.remove(name) else { return };
        self.handles += 1;
        match named.is_directory {
            true => self.moved("rename", &old, Some(&format!("/.spritefs-gone-{}", self.handles))),
            false => self.plain("delete", &old),
        }
    }

    fn plain(&mut self, op: &str, subject: &Recorded) {
        self.row(op, subject, Details::default())
    }

    fn moved(&mut self, op: &str, from: &Recorded, to: Option<&str>) {
        to.inspect(|arg| self.row(op, from, Details { arg, ..Details::default() }));
    }

    fn check(&mut self, outcome: io::Result<()>) {
        let too_many =
            || (self.paths.count() > MAX_NAMES).then(|| io::Error::other(format!("it has met over {MAX_NAMES} names")));
        if let Some(cause) = outcome.err().or_else(too_many).filter(|_| self.failure.is_none()) {
            let error = Error::io(format_args!("go on with the recording {}", self.file.display()), cause);
            tracing::warn!("{error}");
            self.failure = Some(error);
        }
    }
}

impl Recorder {
    /// `flags` go at the top, in a comment.
    pub fn to(file: &Path, flags: &str) -> Result<Recorder> {
        let unusable = |cause: io::Error| {
            Error::invalid(format!("cannot record to {}: {cause}; name a new file that you may write", file.display()))
        };
        let (mut out, top) = (
            destination::open(file).map_err(unusable)?,
            format!("{} under {flags}\n{}\n", spritefs_common::text::RECORDING_HEADING, COLUMNS.join(",")),
        );
        out.write_all(top.as_bytes()).map_err(unusable)?;
        let (rows, began) = (csv::WriterBuilder::new().buffer_capacity(BUFFER).from_writer(out), Instant::now());
        Ok(Recorder(Some(Mutex::new(Recording {
            file: file.into(),
            rows,
            unflushed: 0,
            began,
            paths: Paths::new(),
            handles: 0,
            failure: None,
        }))))
    }

    fn with<T: Default>(&self, record: impl FnOnce(&mut Recording) -> T) -> T {
        let recording = self.0.as_ref().map(Mutex::lock).filter(|recording| recording.failure.is_none());
        recording.map(|mut recording| record(&mut recording)).unwrap_or_default()
    }

    pub fn flush(&self) {
        self.with(Recording::flush)
    }

    pub fn finish(&self) -> Result<()> {
        self.flush();
        self.0.as_ref().and_then(|recording| recording.lock().failure.clone()).map_or(Ok(()), Err)
    }

    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    pub fn looked_up(&self, caller: Caller, directory: NodeId, name: &[u8], found: Option<Described>) {
        self.with(|recording| {
            let (key, found) = ((directory, name.into()), found.map(Named::of));
            if recording.paths.get(&key).is_some_and(|known| found.is_none_or(|(found, _)| !known.can_stand_for(found)))
            {
                recording.clear_away(caller, &key);
            }
            if let Some((named, size)) = found {
                recording.paths.former_place(named, &key).inspect(|old| recording.clear_away(caller, old));
                match recording.paths.find(key, named) {
                    Found::Known => {}
                    Found::Older(origin) => {
                        let (length, arg) = if named.is_directory { (None, "dir") } else { (Some(size), "") };
                        recording.row("exists", &by(caller, Some(origin)), Details { offset: None, length, arg });
                    }
                    Found::Newer => {
                        recording.make(caller, recording.paths.of_name(directory, name), named.is_directory)
                    }
                }
            }
            recording.plain("stat", &by(caller, recording.paths.of_name(directory, name)))
        })
    }

    /// The open that follows is what creates it in a replay.
    pub fn created(&self, directory: NodeId, name: &[u8], file: Option<Described>) {
        self.with(|recording| _ = file.map(|file| recording.paths.add((directory, name.into()), Named::of(file).0)))
    }

    pub fn made(&self, caller: Caller, directory: NodeId, name: &[u8], file: Option<Described>) {
        self.created(directory, name, file);
        let is_directory = file.is_none_or(|file| file.attributes.kind() == Kind::Directory);
        self.with(|recording| recording.make(caller, recording.paths.of_name(directory, name), is_directory))
    }

    pub fn linked(&self, caller: Caller, file: NodeId, directory: NodeId, name: &[u8]) {
        self.with(|recording| {
            let (from, to) = (by(caller, recording.paths.of(file)), recording.paths.of_name(directory, name));
            recording.moved("link", &from, to.as_deref());
            recording.paths.add((directory, name.into()), Named { node: file, is_directory: false });
        })
    }

    pub fn removed(&self, caller: Caller, directory: NodeId, name: &[u8], is_directory: bool) {
        self.with(|recording| {
            if recording.paths.has_entries(&(directory, name.into())) {
                return recording.clear_away(caller, &(directory, name.into()));
            }
            recording.plain(
                if is_directory { "rmdir" } else { "delete" },
                &by(caller, recording.paths.of_name(directory, name)),
            );
            recording.paths.remove(&(directory, name.into()));
        })
    }

    /// An exchange becomes three renames.
    pub fn renamed(&self, caller: Caller, from: (NodeId, &[u8]), to: (NodeId, &[u8]), is_exchange: bool) {
        self.with(|recording| {
            let [old, new] = [from, to].map(|(directory, name)| recording.paths.of_name(directory, name));
            if !is_exchange && recording.paths.has_entries(&(to.0, to.1.into())) {
                recording.clear_away(caller, &(to.0, to.1.into()));
            }
            let aside = Some("/.spritefs-exchange".to_owned());
            let steps =
                if is_exchange { vec![(&new, &aside), (&old, &new), (&aside, &old)] } else { vec![(&old, &new)] };
            for (from, to) in steps {
                recording.moved("rename", &by(caller, from.clone()), to.as_deref());
            }
            let [from, to] = [from, to].map(|(directory, name)| (directory, name.into()));
            let (moved, replaced) = (recording.paths.remove(&from), recording.paths.remove(&to));
            for (name, node) in [(to, moved), (from, replaced.filter(|_| is_exchange))] {
                node.inspect(|node| _ = recording.paths.add(name, *node));
            }
        })
    }

    pub fn listed(&self, caller: Caller, directory: NodeId) {
        self.with(|recording| recording.plain("list", &by(caller, recording.paths.of(directory))))
    }

    pub fn hinted(&self, file: NodeId) {
        self.with(|recording| {
            recording.plain("hint", &Recorded { path: recording.paths.of(file), ..Recorded::default() })
        })
    }

    pub fn unopened(&self, caller: Caller, file: NodeId) -> Recorded {
        self.with(|recording| by(caller, recording.paths.of(file)))
    }

    pub fn opened(&self, caller: Caller, file: NodeId, may_write: bool, truncates: bool) -> Recorded {
        let open = self.with(|recording| recording.open(caller, recording.paths.of(file), may_write));
        if truncates {
            self.truncated(&open, 0);
        }
        open
    }

    pub fn transferred(&self, file: &Recorded, op: &str, offset: u64, length: usize) {
        if length > 0 {
            self.with(|recording| {
                recording.row(op, file, Details { offset: Some(offset), length: Some(length as u64), arg: "" })
            })
        }
    }

    /// Each end is a file and an offset.
    pub fn copied(&self, from: (&Recorded, u64), to: (&Recorded, u64), length: u64) {
        let half = |offset| Details { offset: Some(offset), length: Some(length), arg: "copy" };
        if length > 0 {
            self.with(|recording| {
                recording.row("read", from.0, half(from.1));
                recording.row("write", to.0, half(to.1))
            })
        }
    }

    pub fn truncated(&self, file: &Recorded, size: u64) {
        self.with(|recording| recording.row("truncate", file, Details { length: Some(size), ..Details::default() }))
    }

    pub fn synced(&self, file: &Recorded) {
        self.with(|recording| recording.plain("fsync", file))
    }

    pub fn closed(&self, file: &Recorded) {
        self.with(|recording| recording.plain("close", file))
    }
}
