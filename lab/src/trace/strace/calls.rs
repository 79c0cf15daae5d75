//! This module interprets one complete system call. It updates the tracked descriptors and names, and emits the events
//! that the call amounts to. `transfers` handles the calls that move data.

use std::rc::Rc;

use spritefs_common::{Error, Result};

use super::files::Files;
use super::flags::*;
use super::kernel::{Description, Descriptor, Facts, Task};
use super::syntax::{self, Annotation, Call, items, member, number};
use super::transfers;
use crate::trace::recording::{Recording, Skipped};
use crate::trace::{Op, Slot, paths};

pub const NOT_A_FILE: Skipped = Some("on a pipe, a socket, a device, /proc, /sys or an unknown descriptor");
const FAILED: Skipped = Some("failed or interrupted, with no path to look up");
const IRRELEVANT: Skipped = Some("system calls that move no file data");
const MAPPED: Skipped = Some("mmap: I/O through a mapping is invisible, and is not counted");

/// For a descriptor that the recording inherited.
pub const READING: &str = "O_RDONLY";
pub const WRITING: &str = "O_WRONLY|O_CREAT";

/// How the names of the calls start that return a descriptor of something other than a file.
const MAKING_OTHER_DESCRIPTORS: [&str; 9] = [
    "socket",
    "accept",
    "eventfd",
    "signalfd",
    "timerfd_create",
    "inotify_init",
    "fanotify_init",
    "memfd_create",
    "userfaultfd",
];

pub struct Syscall<'a, 'b> {
    pub files: &'a mut Files,
    pub recording: &'a mut Recording<'b>,
    pub task: &'a Task,
    pub call: &'a Call<'a>,
}

/// Which argument is the path. One before it, if there is one, is a directory descriptor.
fn path_argument(name: &str) -> Option<usize> {
    match name {
        "open" | "creat" | "stat" | "lstat" | "stat64" | "lstat64" | "access" | "readlink" | "chdir" | "unlink"
        | "rmdir" | "mkdir" | "rename" | "link" | "truncate" | "truncate64" | "execve" | "chmod" | "chown"
        | "lchown" | "utime" | "utimes" | "mknod" => Some(0),
        "openat" | "openat2" | "newfstatat" | "fstatat64" | "statx" | "faccessat" | "faccessat2" | "readlinkat"
        | "unlinkat" | "mkdirat" | "renameat" | "renameat2" | "linkat" | "execveat" | "fchmodat" | "fchownat"
        | "utimensat" | "mknodat" => Some(1),
        _ => None,
    }
}

impl<'a> Syscall<'a, '_> {
    pub fn apply(&mut self) -> Result<Skipped> {
        let is_on_descriptor = |index: &usize| *index == 1 && matches!(self.call.argument(1), "\"\"" | "NULL");
        match (path_argument(self.call.name).filter(|index| !is_on_descriptor(index)), self.call.value()) {
            (Some(index), _) => self.on_path(index),
            (None, Some(value)) => transfers::apply(self, value)?.map_or_else(|| self.on_descriptor(value), Ok),
            (None, None) => Ok(FAILED),
        }
    }

    /// The error for a call that strace printed with too little in it.
    pub fn refusal(&self, why: &str) -> Error {
        let slot = Slot { time: self.recording.now, order: 0, input: self.recording.input, line: self.recording.line };
        Error::invalid(format!("this {} {why}", self.call.name)).at(self.recording.builder.place(slot))
    }

    /// Of an open whose path is the argument at `index`.
    fn open_flags(&self, index: usize) -> Option<&'a str> {
        match self.call.name {
            "creat" => Some("O_WRONLY|O_CREAT|O_TRUNC"),
            "open" | "openat" => Some(self.call.argument(index + 1)),
            "openat2" => member(self.call.argument(index + 1), "flags"),
            _ => None,
        }
    }

    fn path(&mut self, index: usize, with_directory: bool) -> Option<String> {
        let directory = with_directory.then(|| self.call.argument(index - 1));
        let creates = self.open_flags(index).is_some_and(|flags| O_CREAT.is_in(flags));
        let writes = self.call.value().is_some() && (creates || self.call.name.starts_with("mkdir"));
        self.files.resolve(self.recording, self.task, directory, self.call.argument(index), writes)
    }

    fn on_path(&mut self, index: usize) -> Result<Skipped> {
        let (name, next) = (self.call.name, self.call.argument(index + 1));
        if self.call.value().is_some() && self.call.argument(index).starts_with("0x") && !name.starts_with("exec") {
            return Err(self.refusal("has an address for its path, as under -e raw; record again without that"));
        }
        let path = self.path(index, index == 1);
        match (name, self.call.value()) {
            ("creat" | "open" | "openat" | "openat2", Some(descriptor)) => {
                let hidden = || self.refusal("hides its flags, as -e verbose does; record again without that");
                return self.open(path, self.open_flags(index).ok_or_else(hidden)?, descriptor);
            }
            ("linkat", Some(_)) if let Some(descriptor) = path.as_deref().and_then(descriptor_in_proc) => {
                return self.link_descriptor(descriptor);
            }
            ("chdir", Some(_)) => {
                Files::change_directory(self.task, &syntax::string(self.call.argument(0)).unwrap_or_default())
            }
            ("execve" | "execveat", Some(_)) => self.task.table.borrow_mut().retain(|_, open| !open.close_on_exec),
            _ => {}
        }
        let mode = if name.starts_with("mknod") {
            Some(next)
        } else {
            self.call.arguments.iter().find_map(|status| mode(status))
        };
        if self.call.value().is_some() && mode.is_some_and(|mode| any_in(&SPECIAL_FILES, mode)) {
            self.files.special.extend(path.clone().filter(|path| self.files.is_file(path)));
        } else if name.starts_with("unlink") && path.as_ref().is_some_and(|path| self.files.special.remove(path)) {
            return Ok(NOT_A_FILE);
        }
        let Some(path) = path.filter(|path| self.files.is_file(path)) else { return Ok(NOT_A_FILE) };
        if self.call.result.starts_with('?') || self.call.result.contains("ENAMETOOLONG") {
            return Ok(FAILED);
        }
        let op = match name {
            _ if self.call.value().is_none() => Op::Stat,
            "execve" | "execveat" => Op::Exec,
            "unlink" | "unlinkat" | "rmdir" => {
                let op = if name == "rmdir" || AT_REMOVEDIR.is_in(next) { Op::Rmdir } else { Op::Delete };
                return self.files.unlink(self.recording, self.task, &path, op).map(|()| None);
            }
            "mkdir" | "mkdirat" => {
                let facts = self.files.facts(self.recording, &path);
                facts.is_new.set(true);
                facts.is_directory.set(true);
                Op::Mkdir
            }
            "truncate" | "truncate64" => {
                let length = number(next).unwrap_or(0);
                self.files.facts(self.recording, &path).resize(length);
                Op::Truncate { length }
            }
            "rename" | "renameat" | "renameat2" | "link" | "linkat" => return self.second_name(path, index),
            _ => {
                if let Some(status) = self.status() {
                    // Once the recording has opened a name, it may also have created it.
                    let is_first_sight = !self.files.names.0.contains_key(&path);
                    let facts = self.files.facts(self.recording, &path);
                    is_first_sight.then(|| facts.observe_existing());
                    observe_status(&facts, status);
                }
                Op::Stat
            }
        };
        self.task.emit(self.recording, &path, op).map(|()| None)
    }

    fn open(&mut self, asked: Option<String>, flags: &str, descriptor: u64) -> Result<Skipped> {
        let path = match syntax::annotation(self.call.result) {
            Annotation::Path { path, deleted: false } => {
                let real = paths::normalize(&path);
                asked.inspect(|asked| self.files.learn_alias(asked, &real));
                Some(real)
            }
            Annotation::NotAFile => None,
            _ => asked,
        };
        let path = path.filter(|path| self.files.is_file(path));
        let description = path.map(|path| self.files.open(self.recording, self.task, path, flags)).transpose()?;
        let skipped = if description.is_some() { None } else { NOT_A_FILE };
        self.task.install(descriptor, description, O_CLOEXEC.is_in(flags));
        Ok(skipped)
    }

    fn second_name(&mut self, from: String, index: usize) -> Result<Skipped> {
        let Some(to) = self.path(2 * index + 1, index == 1).filter(|to| self.files.is_file(to)) else {
            return Ok(NOT_A_FILE);
        };
        let facts = self.files.facts(self.recording, &from);
        if self.call.name.starts_with("link") {
            self.files.names.0.insert(to.clone(), facts);
            return self.task.emit(self.recording, &from, Op::Link { to }).map(|()| None);
        }
        let mut moves = vec![(from.clone(), to.clone())];
        if RENAME_EXCHANGE.is_in(self.call.argument(4)) {
            let aside = paths::join(paths::split(&to).unwrap_or_default().0, "#exchange");
            moves = vec![(to.clone(), aside.clone()), (from.clone(), to), (aside, from)];
        }
        for (from, to) in moves {
            self.files.rename(self.recording, self.task, &from, &to)?;
        }
        Ok(None)
    }

    /// The structure that a stat call filled in, for a file or a directory.
    fn status(&self) -> Option<&'a str> {
        self.call
            .arguments
            .iter()
            .copied()
            .find(|status| mode(status).is_some_and(|mode| any_in(&[S_IFREG, S_IFDIR], mode)))
    }

    fn file(&mut self, index: usize, flags: &str) -> Result<Option<Rc<Description>>> {
        Ok(self.files.target(self.recording, self.task, self.call.argument(index), flags)?.file())
    }

    fn on_descriptor(&mut self, value: u64) -> Result<Skipped> {
        let argument = |index| self.call.argument(index);
        match self.call.name {
            "dup" | "dup2" | "dup3" => Ok(self.duplicate(value, O_CLOEXEC.is_in(argument(2)))),
            "fcntl" | "fcntl64" if any_in(&[F_DUPFD, F_DUPFD_CLOEXEC], argument(1)) => {
                Ok(self.duplicate(value, F_DUPFD_CLOEXEC.is_in(argument(1))))
            }
            "fcntl" | "fcntl64" | "ioctl" => Ok(self.set_flags()),
            "pipe" | "pipe2" | "socketpair" => {
                let ends = items(argument(if self.call.name == "socketpair" { 3 } else { 0 }));
                ends.into_iter().filter_map(number).for_each(|end| self.task.install(end, None, false));
                Ok(NOT_A_FILE)
            }
            name if MAKING_OTHER_DESCRIPTORS.iter().any(|start| name.starts_with(start)) => {
                self.task.install(value, None, false);
                Ok(NOT_A_FILE)
            }
            "linkat" => self.link_descriptor(argument(0)),
            "sync" | "syncfs" => Ok(Some("sync and syncfs, which name no file")),
            "close_range" => {
                let closed = number(argument(0)).unwrap_or(0)..=number(argument(1)).unwrap_or(u64::MAX);
                self.task.table.borrow_mut().retain(|descriptor, open| {
                    open.close_on_exec |= closed.contains(descriptor);
                    !closed.contains(descriptor) || CLOSE_RANGE_CLOEXEC.is_in(argument(2))
                });
                Ok(None)
            }
            "getcwd" => {
                syntax::string(argument(0))
                    .inspect(|directory| self.files.learn_directory(self.task, directory.clone()));
                Ok(None)
            }
            "mmap" | "mmap2" if number(argument(4)).is_some() => Ok(MAPPED),
            "ftruncate" | "ftruncate64" | "fallocate" => self.on_open_file(WRITING, value),
            "lseek" | "_llseek" | "fsync" | "fdatasync" | "getdents" | "getdents64" | "fchdir" => {
                self.on_open_file(READING, value)
            }
            "fstat" | "fstat64" | "newfstatat" | "fstatat64" | "statx" => {
                let known = number(argument(0)).and_then(|descriptor| self.task.description(descriptor));
                let observed = known.zip(self.status()).map(|(open, status)| observe_status(&open.facts, status));
                Ok(observed.map_or(NOT_A_FILE, |()| None))
            }
            _ => Ok(IRRELEVANT),
        }
    }

    fn duplicate(&mut self, new: u64, close_on_exec: bool) -> Skipped {
        let Some(old) = number(self.call.argument(0)).filter(|old| self.task.knows(*old)) else {
            self.task.close(new);
            return NOT_A_FILE;
        };
        self.task.install(new, self.task.description(old), close_on_exec);
        self.task.description(new).map_or(NOT_A_FILE, |_| None)
    }

    fn set_flags(&mut self) -> Skipped {
        let (mut table, [request, flags]) =
            (self.task.table.borrow_mut(), [1, 2].map(|index| self.call.argument(index)));
        let Some(Descriptor { description: Some(open), close_on_exec }) =
            number(self.call.argument(0)).and_then(|descriptor| table.get_mut(&descriptor))
        else {
            return NOT_A_FILE;
        };
        match self.call.name {
            "ioctl" if any_in(&[FIOCLEX, FIONCLEX], request) => *close_on_exec = FIOCLEX.is_in(request),
            "ioctl" => return IRRELEVANT,
            _ if F_SETFD.is_in(request) => *close_on_exec = FD_CLOEXEC.is_in(flags),
            _ if F_SETFL.is_in(request) => open.appends.set(O_APPEND.is_in(flags)),
            _ => return IRRELEVANT,
        }
        None
    }

    /// For a `linkat` of an open file, which is how one that was opened with `O_TMPFILE` gets its name.
    fn link_descriptor(&mut self, descriptor: &str) -> Result<Skipped> {
        let open = number(descriptor).and_then(|descriptor| self.task.description(descriptor));
        let Some((open, to)) = open.zip(self.path(3, true).filter(|to| self.files.is_file(to))) else {
            return Ok(NOT_A_FILE);
        };
        Ok(if self.files.link_open_file(self.recording, self.task, &open, &to)? { None } else { NOT_A_FILE })
    }

    fn on_open_file(&mut self, flags: &str, value: u64) -> Result<Skipped> {
        let Some(open) = self.file(0, flags)? else { return Ok(NOT_A_FILE) };
        let argument = |index| number(self.call.argument(index).trim_start_matches('[')).unwrap_or(0);
        match self.call.name {
            "lseek" | "_llseek" => {
                open.offset.set(if self.call.name == "lseek" { value } else { argument(2) });
                if self.call.argument(1) == "0"
                    && self.call.arguments.last().is_some_and(|whence| SEEK_END.is_in(whence))
                {
                    open.facts.observe(open.offset.get());
                }
            }
            "fchdir" => Files::change_directory(self.task, &open.path),
            // A listing takes several calls, of which the first counts.
            "getdents" | "getdents64" if open.offset.replace(1) == 0 => {
                open.facts.is_directory.set(true);
                self.task.emit(self.recording, &open.path, Op::List)?
            }
            "fsync" | "fdatasync" if !open.handle.is_empty() => open.emit(self.recording, Op::Fsync)?,
            "ftruncate" | "ftruncate64" => open.truncate(self.recording, argument(1))?,
            "fallocate"
                if FALLOC_FL_ALLOCATE_RANGE.is_in(self.call.argument(1))
                    && argument(2).saturating_add(argument(3)) > open.facts.size.get() =>
            {
                open.truncate(self.recording, argument(2).saturating_add(argument(3)))?
            }
            _ => return Ok(IRRELEVANT),
        }
        Ok(None)
    }
}

/// The number in a path like `/proc/self/fd/3`.
fn descriptor_in_proc(path: &str) -> Option<&str> {
    let (directory, descriptor) = path.rsplit_once("/fd/")?;
    (directory == "/dev" || directory.starts_with("/proc/")).then_some(descriptor)
}

fn mode(status: &str) -> Option<&str> {
    member(status, "st_mode").or_else(|| member(status, "stx_mode"))
}

fn observe_status(facts: &Facts, status: &str) {
    if mode(status).is_some_and(|mode| S_IFDIR.is_in(mode)) {
        facts.is_directory.set(true);
    } else if let Some(size) = member(status, "st_size").or_else(|| member(status, "stx_size")).and_then(number) {
        facts.observe(size);
    }
}
