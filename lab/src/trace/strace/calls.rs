//! What each system call means for the trace.

use std::rc::Rc;

use spritefs_common::Result;

use super::files::Files;
use super::kernel::{Description, Facts, Task};
use super::syntax::{self, Annotation, Call, has_flag, member, number};
use crate::trace::recording::{Recording, Skipped};
use crate::trace::{Op, paths};

const NOT_A_FILE: Skipped = Some("on a pipe, a socket, a device, /proc, /sys or an unknown descriptor");
const FAILED: Skipped = Some("failed or interrupted, with no path to look up");
const IRRELEVANT: Skipped = Some("system calls that move no file data");
const MAPPED: Skipped = Some("mmap: I/O through a mapping is invisible, and is not counted");

/// For a descriptor that the recording inherited.
const READING: &str = "O_RDONLY";
const WRITING: &str = "O_WRONLY|O_CREAT";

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
            (None, Some(value)) => self.on_descriptor(value),
            (None, None) => Ok(FAILED),
        }
    }

    fn path(&mut self, index: usize, with_directory: bool) -> Option<String> {
        let directory = with_directory.then(|| self.call.argument(index - 1));
        let creates = self.call.name == "creat"
            || self.call.arguments.iter().skip(index + 1).any(|flags| has_flag(flags, "O_CREAT"));
        let writes = self.call.value().is_some() && (creates || self.call.name.starts_with("mkdir"));
        self.files.resolve(self.recording, self.task, directory, self.call.argument(index), writes)
    }

    fn on_path(&mut self, index: usize) -> Result<Skipped> {
        let (name, next) = (self.call.name, self.call.argument(index + 1));
        let path = self.path(index, index == 1);
        match (name, self.call.value()) {
            ("creat", Some(descriptor)) => return self.open(path, "O_WRONLY|O_CREAT|O_TRUNC", descriptor),
            ("open" | "openat" | "openat2", Some(descriptor)) => return self.open(path, next, descriptor),
            ("chdir", Some(_)) => {
                Files::change_directory(self.task, &syntax::string(self.call.argument(0)).unwrap_or_default())
            }
            ("execve" | "execveat", Some(_)) => self.task.table.borrow_mut().retain(|_, open| !open.close_on_exec),
            _ => {}
        }
        let is_special =
            |argument: &&str| ["S_IFIFO", "S_IFSOCK", "S_IFCHR", "S_IFBLK"].iter().any(|kind| has_flag(argument, kind));
        if self.call.value().is_some() && self.call.arguments.iter().skip(index + 1).any(is_special) {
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
                let op = if name == "rmdir" || has_flag(next, "AT_REMOVEDIR") { Op::Rmdir } else { Op::Delete };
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
        self.task.install(descriptor, description, has_flag(flags, "O_CLOEXEC"));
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
        if has_flag(self.call.argument(4), "RENAME_EXCHANGE") {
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
            .find(|status| status.starts_with('{') && (has_flag(status, "S_IFREG") || has_flag(status, "S_IFDIR")))
    }

    fn file(&mut self, index: usize, flags: &str) -> Result<Option<Rc<Description>>> {
        self.files.description(self.recording, self.task, self.call.argument(index), flags)
    }

    fn on_descriptor(&mut self, value: u64) -> Result<Skipped> {
        let argument = |index| self.call.argument(index);
        let offset = |index| number(argument(index).trim_start_matches('['));
        match self.call.name {
            "read" | "readv" => self.transfer(Some((0, None)), None, value),
            "pread64" | "pread" | "preadv" | "preadv2" => self.transfer(Some((0, offset(3))), None, value),
            "write" | "writev" => self.transfer(None, Some((0, None)), value),
            "pwrite64" | "pwrite" | "pwritev" | "pwritev2" => self.transfer(None, Some((0, offset(3))), value),
            "sendfile" | "sendfile64" => self.transfer(Some((1, offset(2))), Some((0, None)), value),
            "copy_file_range" | "splice" => self.transfer(Some((0, offset(1))), Some((2, offset(3))), value),
            "dup" | "dup2" | "dup3" => self.duplicate(value, has_flag(argument(2), "O_CLOEXEC")),
            "fcntl" | "fcntl64" if argument(1).starts_with("F_DUPFD") => {
                self.duplicate(value, argument(1).ends_with("CLOEXEC"))
            }
            "fcntl" | "fcntl64" | "ioctl" => Ok(self.set_flags()),
            "close_range" => {
                let closed = number(argument(0)).unwrap_or(0)..=number(argument(1)).unwrap_or(u64::MAX);
                self.task.table.borrow_mut().retain(|descriptor, open| {
                    open.close_on_exec |= closed.contains(descriptor);
                    !closed.contains(descriptor) || has_flag(argument(2), "CLOSE_RANGE_CLOEXEC")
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

    /// Each side is an argument's index, and an offset if the call gives one.
    fn transfer(
        &mut self,
        from: Option<(usize, Option<u64>)>,
        to: Option<(usize, Option<u64>)>,
        length: u64,
    ) -> Result<Skipped> {
        let mut skipped = NOT_A_FILE;
        for (side, flags) in [(from, READING), (to, WRITING)] {
            let Some((index, offset)) = side else { continue };
            let Some(open) = self.file(index, flags)?.filter(|open| !open.handle.is_empty()) else { continue };
            if flags == READING {
                self.files.unexplained =
                    self.files.unexplained.saturating_add(open.read(self.recording, offset, length)?);
            } else {
                open.write(self.recording, offset, length)?;
            }
            skipped = None;
        }
        Ok(skipped)
    }

    fn duplicate(&mut self, new: u64, close_on_exec: bool) -> Result<Skipped> {
        let description = number(self.call.argument(0)).and_then(|old| self.task.description(old));
        let skipped = if description.is_some() { None } else { NOT_A_FILE };
        self.task.install(new, description, close_on_exec);
        Ok(skipped)
    }

    fn set_flags(&mut self) -> Skipped {
        let mut table = self.task.table.borrow_mut();
        let Some(open) = number(self.call.argument(0)).and_then(|descriptor| table.get_mut(&descriptor)) else {
            return NOT_A_FILE;
        };
        match self.call.argument(1) {
            "F_SETFD" => open.close_on_exec = has_flag(self.call.argument(2), "FD_CLOEXEC"),
            "F_SETFL" => open.description.appends.set(has_flag(self.call.argument(2), "O_APPEND")),
            request @ ("FIOCLEX" | "FIONCLEX") => open.close_on_exec = request == "FIOCLEX",
            _ => return IRRELEVANT,
        }
        None
    }

    fn on_open_file(&mut self, flags: &str, value: u64) -> Result<Skipped> {
        let Some(open) = self.file(0, flags)? else { return Ok(NOT_A_FILE) };
        let argument = |index| number(self.call.argument(index).trim_start_matches('[')).unwrap_or(0);
        match self.call.name {
            "lseek" | "_llseek" => {
                open.offset.set(if self.call.name == "lseek" { value } else { argument(2) });
                if self.call.argument(1) == "0" && self.call.arguments.last() == Some(&"SEEK_END") {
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
                if self.call.argument(1) == "0" && argument(2).saturating_add(argument(3)) > open.facts.size.get() =>
            {
                open.truncate(self.recording, argument(2).saturating_add(argument(3)))?
            }
            _ => return Ok(IRRELEVANT),
        }
        Ok(None)
    }
}

fn observe_status(facts: &Facts, status: &str) {
    if has_flag(status, "S_IFDIR") {
        facts.is_directory.set(true);
    } else if let Some(size) = member(status, "st_size=").or_else(|| member(status, "stx_size=")).and_then(number) {
        facts.observe(size);
    }
}
