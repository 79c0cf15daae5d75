//! This module follows the threads of a recording. It joins the two halves of a call that strace printed on separate
//! lines, and gives each new child its parent's descriptors.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{Result, Time};

use super::calls::Syscall;
use super::files::Files;
use super::kernel::Task;
use super::syntax::{self, Call, call_name};
use crate::trace::Import;
use crate::trace::import::{GARBLED, NO_RECORD};
use crate::trace::recording::{Recording, Skipped};

/// Bytes of lines held back for children whose parent is not known yet.
const MAX_HELD: usize = 16 << 20;
/// The first process, which has no pid on its lines until it forks, when strace writes to a terminal.
const UNNAMED: u32 = 0;
const UNFINISHED: Skipped = Some("calls that never finished");
const NO_CALL: Skipped = Some("signals, stack traces, dumps of data, and strace's own messages");
/// How the lines that hold no system call start.
const NO_CALL_STARTS: [&str; 7] = ["--- ", "> ", "| ", "* ", "strace: ", "Process ", "% time"];

/// A line without its prefix.
pub struct Entry {
    pub pid: Option<u32>,
    pub time: Time,
    pub input: u32,
    pub line: u64,
    pub text: String,
}

pub struct Tasks<'a> {
    pub recording: Recording<'a>,
    pub import: &'a mut Import,
    files: Files,
    tasks: BTreeMap<u32, Task>,
    /// First halves of calls.
    unfinished: BTreeMap<u32, String>,
    /// Children that ran before their parent's clone returned. It must not start them again.
    adopted: BTreeSet<u32>,
    held: BTreeMap<u32, Vec<Entry>>,
    held_bytes: usize,
    /// Kept only until some child shows a line of its own.
    silent_children: BTreeSet<u32>,
    follows_children: bool,
    /// The table of `-C` has begun.
    is_in_summary: bool,
}

fn is_clone(text: &str) -> bool {
    matches!(call_name(text), Some("clone" | "clone3" | "fork" | "vfork"))
}

/// The flags in a clone's line, whole or not. `None` if strace hid them.
fn clone_flags(text: &str) -> Option<&str> {
    let flags = match (call_name(text), text.split_once("flags=")) {
        (_, Some((_, flags))) => flags,
        (Some("clone"), None) => text.strip_prefix("clone(")?,
        (Some("clone3"), None) => return None,
        _ => "",
    };
    flags.split([',', '}', ')']).next()
}

/// The pid that a whole line says was started.
pub fn child_of(text: &str) -> Option<u32> {
    Call::parse(Some(text).filter(|text| is_clone(text))?)?.value()?.try_into().ok()
}

impl<'a> Tasks<'a> {
    pub fn new(recording: Recording<'a>, import: &'a mut Import) -> Tasks<'a> {
        let (files, tasks, unfinished, adopted, held, held_bytes, silent_children, follows_children, is_in_summary) =
            Default::default();
        Tasks {
            recording,
            import,
            files,
            tasks,
            unfinished,
            adopted,
            held,
            held_bytes,
            silent_children,
            follows_children,
            is_in_summary,
        }
    }

    /// Whether a call of `pid` would be the first of a process whose parent shows no sign of starting one.
    pub fn is_stranger(&self, pid: u32) -> bool {
        !self.tasks.is_empty() && !self.tasks.contains_key(&pid) && self.cloning().next().is_none()
    }

    /// `clone` is the parent's line, which is still to come.
    pub fn adopt(&mut self, pid: u32, parent: u32, clone: &str) {
        if let Some(task) =
            self.tasks.get(&parent).map(|parent| parent.spawn(pid, clone_flags(clone).unwrap_or_default()))
        {
            self.tasks.insert(pid, task);
            self.adopted.insert(pid);
            self.follows_children = true;
        }
    }

    pub fn take(&mut self, entry: Entry) -> Result<()> {
        let text = entry.text.as_str();
        if call_name(text).is_none() && !text.starts_with("<... ") && !text.starts_with("+++ ") {
            self.is_in_summary |= text.starts_with("------");
            let skipped = match () {
                () if text.is_empty() || self.is_in_summary => Some(NO_RECORD),
                () if NO_CALL_STARTS.iter().any(|start| text.starts_with(start)) => NO_CALL,
                () => Some(GARBLED),
            };
            self.import.count(1, skipped);
            return Ok(());
        }
        self.is_in_summary = false;
        self.follows_children |= entry.pid.is_some_and(|pid| self.silent_children.contains(&pid));
        let pid = entry.pid.unwrap_or_else(|| self.tasks.keys().next().copied().unwrap_or(UNNAMED));
        let has_just_ended = text.starts_with("+++ ") || text.starts_with("<... exit");
        if self.held.contains_key(&pid)
            || !(self.tasks.contains_key(&pid) || has_just_ended || self.introduce(pid, text))
        {
            self.held_bytes += text.len();
            self.held.entry(pid).or_default().push(entry);
        } else {
            self.run(pid, entry)?;
        }
        while let Some(&orphan) = self.held.keys().next()
            && (self.held_bytes > MAX_HELD || self.cloning().next().is_none())
        {
            self.start(orphan, Task::new(orphan, &self.files.queue))?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        while let Some(&orphan) = self.held.keys().next() {
            self.start(orphan, Task::new(orphan, &self.files.queue))?;
        }
        (0..self.unfinished.len()).for_each(|_| self.import.count(1, UNFINISHED));
        self.files.pending.end(&mut self.recording, |_| true)?;
        self.tasks.clear();
        self.files.inherited.clear();
        self.files.names.0.clear();
        if let assumed @ 1.. = self.files.pending.assumed {
            let note =
                format!("{assumed} requests of io_submit show no result, and are taken to move all they asked for");
            self.import.notes.push(note);
        }
        if self.files.uses_io_uring {
            self.import.warn("it uses io_uring, whose transfers strace cannot see; record on a mount, with --record");
        }
        if !self.silent_children.is_empty() && !self.follows_children {
            self.import.warn("it starts processes or threads, and has none of their calls; record with -f");
        }
        if self.files.start_was_assumed {
            let assumed = "the working directory is unknown, so it is taken to be --root, or /cwd; record with -y";
            self.import.notes.push(assumed.into());
        }
        self.emit_implied()
    }

    fn cloning(&self) -> impl Iterator<Item = (&u32, &String)> {
        self.unfinished.iter().filter(|(_, half)| is_clone(half))
    }

    /// Makes a task for a pid that is new. Returns false if several could be its parent.
    fn introduce(&mut self, pid: u32, text: &str) -> bool {
        let parents: Vec<_> = self.cloning().collect();
        let task = match parents[..] {
            _ if self.tasks.contains_key(&UNNAMED)
                && (text.starts_with("<... ") || !self.unfinished.get(&UNNAMED).is_some_and(|half| is_clone(half))) =>
            {
                if let Some(half) = self.unfinished.remove(&UNNAMED) {
                    self.unfinished.insert(pid, half);
                }
                self.tasks.remove(&UNNAMED)
            }
            [] => None,
            [(parent, half)] if self.held.is_empty() => {
                let task =
                    self.tasks.get(parent).map(|parent| parent.spawn(pid, clone_flags(half).unwrap_or_default()));
                self.adopted.insert(pid);
                self.follows_children = true;
                task
            }
            _ => return false,
        };
        self.tasks.insert(pid, task.unwrap_or_else(|| Task::new(pid, &self.files.queue)));
        true
    }

    fn start(&mut self, pid: u32, task: Task) -> Result<()> {
        self.tasks.insert(pid, task);
        for entry in self.held.remove(&pid).unwrap_or_default() {
            self.held_bytes -= entry.text.len();
            self.run(pid, entry)?;
        }
        Ok(())
    }

    fn run(&mut self, pid: u32, Entry { time, input, line, text, .. }: Entry) -> Result<()> {
        (self.recording.now, self.recording.input, self.recording.line) = (time, input, line);
        if let Some(notice) = text.strip_prefix("+++ ") {
            self.notice(pid, notice);
        } else if let Some((_, second)) = text.strip_prefix("<... ").and_then(|rest| rest.split_once(" resumed>")) {
            match self.unfinished.remove(&pid) {
                Some(first) => self.finished(pid, &(first + second), 2)?,
                None => self.import.count(1, Some(GARBLED)),
            }
        } else if let Some(first) = first_half(&text) {
            self.begun(pid, first);
            if self.unfinished.insert(pid, first.to_owned()).is_some() {
                self.import.count(1, UNFINISHED);
            }
        } else {
            self.begun(pid, &text);
            self.finished(pid, &text, 1)?;
        }
        self.emit_implied()
    }

    /// A close acts at once: another thread may be given the descriptor before the call returns.
    fn begun(&mut self, pid: u32, text: &str) {
        if let (Some(task), Some(descriptor)) =
            (self.tasks.get(&pid), text.strip_prefix("close(").map(syntax::without_name).and_then(syntax::number))
        {
            task.close(descriptor);
        }
    }

    fn notice(&mut self, pid: u32, notice: &str) {
        // A thread that calls execve takes over its leader's pid.
        let successor = notice.strip_prefix("superseded by execve in pid ").and_then(syntax::number);
        let successor = successor.and_then(|thread| u32::try_from(thread).ok());
        if self.unfinished.remove(&pid).is_some() {
            self.import.count(1, UNFINISHED);
        }
        let ended = successor.unwrap_or(pid);
        self.tasks.remove(&ended);
        let half = self.unfinished.remove(&ended);
        self.unfinished.extend(half.map(|half| (pid, half)));
        self.import.count(1, None);
    }

    fn finished(&mut self, pid: u32, text: &str, lines: u64) -> Result<()> {
        let (Some(call), Some(task)) = (Call::parse(text), self.tasks.get(&pid).cloned()) else {
            self.import.count(lines, Some(GARBLED));
            return Ok(());
        };
        let skipped = match (call.name, child_of(text)) {
            ("close", _) => None,
            ("exit", _) => self.tasks.remove(&pid).and(None),
            ("exit_group", _) => {
                self.files.pending.end(&mut self.recording, |(owner, _)| *owner == task.owner.pid)?;
                self.tasks.remove(&pid).and(None)
            }
            (_, Some(child)) => {
                self.files.has_hidden_clone |= clone_flags(text).is_none();
                self.follows_children |= self.held.contains_key(&child);
                self.silent_children.extend((!self.follows_children).then_some(child));
                if !self.adopted.remove(&child) {
                    self.start(child, task.spawn(child, clone_flags(text).unwrap_or_default()))?;
                }
                None
            }
            _ => {
                let files = &mut self.files;
                self.recording.judge(|recording| Syscall { files, recording, task: &task, call: &call }.apply())?
            }
        };
        self.import.count(lines, skipped);
        Ok(())
    }

    fn emit_implied(&mut self) -> Result<()> {
        for implied in self.files.queue.take() {
            let slot = implied.slot.unwrap_or_else(|| self.recording.slot());
            self.recording.emit_at(slot, &implied.pid, &implied.handle, &implied.path, implied.op)?;
        }
        Ok(())
    }
}

fn first_half(text: &str) -> Option<&str> {
    let (first, marker) = text.strip_suffix(" ...>")?.rsplit_once('<')?;
    (marker == "unfinished" || marker == "detached" || marker.starts_with("pid changed to")).then_some(first)
}
