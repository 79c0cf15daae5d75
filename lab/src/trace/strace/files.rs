//! This module works out which file a system call's path or descriptor refers to, from working directories, symbolic
//! links and the annotations of `strace -y`. It also emits the events for opening, renaming, reading and writing that
//! file.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use spritefs_common::Result;

use super::aio::Pending;
use super::flags::*;
use super::kernel::{Description, Facts, Names, Owner, Queue, Task};
use super::syntax::{self, Annotation};
use crate::trace::recording::Recording;
use crate::trace::{Access, Op, Slot, paths};

/// Stands for the directory that the recording started in, if nothing tells which that was.
const UNKNOWN_START: &str = "/cwd";
const MAX_ALIASES: usize = 4096;

/// What a descriptor stands for.
pub enum Target {
    File(Rc<Description>),
    /// A pipe, a socket or a device.
    Other,
    Unknown,
}

impl Target {
    pub fn file(&self) -> Option<Rc<Description>> {
        if let Target::File(open) = self { Some(open.clone()) } else { None }
    }
}

#[derive(Default)]
pub struct Files {
    pub names: Names,
    pub queue: Queue,
    /// The directory that the recording started in, once that is known or has had to be assumed.
    start: Option<String>,
    pub start_was_assumed: bool,
    /// Directories reached through a symbolic link, and their real paths, as `-y` has shown them.
    aliases: BTreeMap<String, String>,
    /// Named pipes, sockets and devices outside /dev.
    pub special: BTreeSet<String>,
    /// Standard streams that the recording inherited, by path. All its processes share their offsets.
    pub inherited: BTreeMap<String, Rc<Description>>,
    pub pending: Pending,
    pub uses_io_uring: bool,
    /// strace hid whether some child shares its parent's descriptors.
    pub has_hidden_clone: bool,
    handles: u64,
}

impl Files {
    pub fn is_file(&self, path: &str) -> bool {
        !["/dev", "/proc", "/sys"].iter().any(|top| paths::is_within(path, top)) && !self.special.contains(path)
    }

    /// The task was seen to be in `directory`.
    pub fn learn_directory(&mut self, task: &Task, directory: String) {
        let mut current = task.directory.borrow_mut();
        if current.is_empty() && self.start.is_none() {
            self.start = Some(directory.clone());
        }
        // Files written under an assumed directory must keep their names.
        if current.starts_with('/') || !self.start_was_assumed {
            *current = directory;
        }
    }

    pub fn change_directory(task: &Task, path: &str) {
        let mut current = task.directory.borrow_mut();
        *current = if path.starts_with('/') || current.is_empty() { path.into() } else { format!("{current}/{path}") };
    }

    /// The normal path for a directory descriptor, if the call has one, and a quoted path. `None` if it is unknown.
    pub fn resolve(
        &mut self,
        recording: &Recording,
        task: &Task,
        directory: Option<&str>,
        path: &str,
        writes: bool,
    ) -> Option<String> {
        let path = syntax::string(path)?;
        let from_current = directory.is_none_or(is_at_fdcwd);
        let base = match directory.map(syntax::annotation) {
            Some(Annotation::Path { path, .. }) => {
                if from_current {
                    self.learn_directory(task, path.clone());
                }
                path
            }
            _ if path.starts_with('/') => String::new(),
            _ if from_current => self.current_directory(recording, task, writes),
            _ => task.description(syntax::number(directory?)?)?.path.clone(),
        };
        let path = paths::normalize(&if path.starts_with('/') { path } else { format!("{base}/{path}") });
        let real = paths::split(&path).and_then(|(parent, name)| Some(paths::join(self.aliases.get(parent)?, name)));
        Some(real.unwrap_or(path))
    }

    fn current_directory(&mut self, recording: &Recording, task: &Task, writes: bool) -> String {
        let current = task.directory.borrow();
        if current.starts_with('/') {
            return current.clone();
        }
        let assumed = recording.builder.root().unwrap_or(UNKNOWN_START);
        if writes && self.start.is_none() {
            (self.start, self.start_was_assumed) = (Some(assumed.into()), true);
        }
        format!("{}/{current}", self.start.as_deref().unwrap_or(assumed))
    }

    /// An open of `asked` turned out to reach `real`.
    pub fn learn_alias(&mut self, asked: &str, real: &str) {
        self.aliases.remove(paths::split(real).unwrap_or_default().0);
        if let (Some((alias, asked_name)), Some((parent, name))) = (paths::split(asked), paths::split(real))
            && alias != parent
            && asked_name == name
            && self.is_file(alias)
            && self.aliases.len() < MAX_ALIASES
        {
            self.aliases.insert(alias.into(), parent.into());
        }
    }

    pub fn facts(&mut self, recording: &mut Recording, path: &str) -> Rc<Facts> {
        let mut fresh = || Facts {
            first_seen: (recording.slot(), path.into()),
            queue: self.queue.clone(),
            size: Cell::new(0),
            is_directory: Cell::new(false),
            original_size: Cell::new(None),
            is_new: Cell::new(false),
            written_outside: Cell::new(0),
        };
        self.names.0.entry(path.into()).or_insert_with(|| Rc::new(fresh())).clone()
    }

    /// Emits what opening `path` with these flags means.
    pub fn open(
        &mut self,
        recording: &mut Recording,
        task: &Task,
        mut path: String,
        flags: &str,
    ) -> Result<Rc<Description>> {
        let has = |flag: Flag| flag.is_in(flags);
        self.handles += 1;
        let is_nameless = has(O_TMPFILE);
        if is_nameless {
            path = paths::join(&path, &format!("#{}-{}", recording.client, self.handles));
        }
        let is_first_sight = !self.names.0.contains_key(&path);
        let facts = self.facts(recording, &path);
        let is_exclusive = is_nameless || (has(O_CREAT) && has(O_EXCL));
        if is_exclusive {
            facts.size.set(0);
            facts.is_new.set(true);
        } else if is_first_sight && !has(O_CREAT) && !has(O_PATH) {
            facts.observe_existing();
        }
        facts.is_directory.set(facts.is_directory.get() || (has(O_DIRECTORY) && !is_nameless));
        let only_names = facts.is_directory.get() || has(O_PATH);
        let description = Rc::new(Description {
            owner: task.owner.clone(),
            facts,
            path,
            handle: if only_names { String::new() } else { self.handles.to_string() },
            offset: Cell::new(0),
            appends: Cell::new(has(O_APPEND)),
            syncs: has(O_SYNC) || has(O_DSYNC),
            deletion: Cell::new(None),
        });
        let access = match () {
            () if has(O_WRONLY) => Access::Write,
            () if has(O_RDWR) || has(O_CREAT) => Access::ReadWrite,
            () => Access::Read,
        };
        let open = if is_exclusive { Op::Create } else { Op::Open };
        description.emit(recording, if only_names { Op::Stat } else { open(access) })?;
        if has(O_TRUNC) && access.writes() && !description.facts.is_empty_and_new() {
            description.truncate(recording, 0)?;
        }
        if is_nameless {
            description.deletion.set(Some(recording.slot()));
            self.names.0.remove(&description.path);
        }
        Ok(description)
    }

    /// Gives an open file the name `to`. Returns false if it is not known where the file is.
    pub fn link_open_file(
        &mut self,
        recording: &mut Recording,
        task: &Task,
        open: &Description,
        to: &str,
    ) -> Result<bool> {
        if open.deletion.take().is_some() {
            self.names.0.insert(open.path.clone(), open.facts.clone());
            return self.rename(recording, task, &open.path, to).map(|()| true);
        }
        let mut names = self.names.0.get_key_value(&open.path).into_iter().chain(&self.names.0);
        let Some(from) = names.find(|(_, facts)| Rc::ptr_eq(facts, &open.facts)).map(|(name, _)| name.clone()) else {
            return Ok(false);
        };
        self.names.0.insert(to.into(), open.facts.clone());
        task.emit(recording, &from, Op::Link { to: to.into() }).map(|()| true)
    }

    pub fn unlink(&mut self, recording: &mut Recording, task: &Task, path: &str, op: Op) -> Result<()> {
        // What looked like a directory and can be unlinked was a symbolic link to one.
        if op == Op::Delete && self.names.0.get(path).is_some_and(|facts| facts.is_directory.get()) {
            self.emit_removal(recording, task, path)?;
        } else {
            task.emit(recording, path, op)?;
        }
        self.names.take_tree(path);
        self.forget_about(path);
        Ok(())
    }

    /// A rename across the edge of `--root` is a copy or a removal, as it would be on a mount of that directory.
    pub fn rename(&mut self, recording: &mut Recording, task: &Task, from: &str, to: &str) -> Result<()> {
        match (recording.builder.keeps(from), recording.builder.keeps(to)) {
            (true, false) => self.emit_removal(recording, task, from)?,
            (false, true) => {
                if self.names.0.contains_key(to) {
                    self.emit_removal(recording, task, to)?;
                }
                for (name, facts) in self.names.tree(from) {
                    recording.builder.take_back_written(facts.written_outside.take().min(facts.size.get()));
                    let write = Op::Write { offset: 0, length: facts.size.get() };
                    let op = if facts.is_directory.get() { Op::Mkdir } else { write };
                    task.emit(recording, &format!("{to}{}", &name[from.len()..]), op)?;
                }
            }
            _ => task.emit(recording, from, Op::Rename { to: to.into() })?,
        }
        self.names.rename(from, to);
        [from, to].into_iter().for_each(|path| self.forget_about(path));
        Ok(())
    }

    /// Removes all that the trace has shown at and under `top`.
    fn emit_removal(&self, recording: &mut Recording, task: &Task, top: &str) -> Result<()> {
        let mut ops = BTreeMap::new();
        for (name, facts) in self.names.tree(top) {
            ops.extend(
                paths::prefixes(name).filter(|prefix| prefix.len() >= top.len()).map(|prefix| (prefix, Op::Rmdir)),
            );
            ops.extend((!facts.is_directory.get()).then_some((name.as_str(), Op::Delete)));
        }
        ops.into_iter().rev().try_for_each(|(path, op)| task.emit(recording, path, op))
    }

    fn forget_about(&mut self, path: &str) {
        self.aliases.retain(|alias, _| !paths::is_within(alias, path));
        self.special.remove(path);
    }

    /// What is behind a descriptor argument. With `-y`, a file that was inherited is opened here.
    pub fn target(&mut self, recording: &mut Recording, task: &Task, argument: &str, flags: &str) -> Result<Target> {
        let Some(descriptor) = syntax::number(argument) else { return Ok(Target::Unknown) };
        let known = task.description(descriptor);
        let (path, deleted) = match syntax::annotation(argument) {
            Annotation::Absent if known.is_none() && task.knows(descriptor) => return Ok(Target::Other),
            Annotation::Absent => return Ok(known.map_or(Target::Unknown, Target::File)),
            Annotation::Path { path, deleted } if self.is_file(&path) => (paths::normalize(&path), deleted),
            _ => return Ok(Target::Other),
        };
        let is_named =
            |known: &Description| self.names.0.get(&path).is_some_and(|facts| Rc::ptr_eq(facts, &known.facts));
        if deleted || known.as_deref().is_some_and(|known| known.path == path || is_named(known)) {
            return Ok(known.map_or(Target::Unknown, Target::File));
        }
        let description = match self.inherited.get(&path).filter(|inherited| descriptor <= 2 && is_named(inherited)) {
            Some(inherited) => inherited.clone(),
            None => self.open(recording, task, path.clone(), flags)?,
        };
        self.inherited.extend((descriptor <= 2).then(|| (path, description.clone())));
        task.install(descriptor, Some(description.clone()), false);
        Ok(Target::File(description))
    }
}

impl Facts {
    fn is_empty_and_new(&self) -> bool {
        self.is_new.get() && self.size.get() == 0
    }

    pub fn resize(&self, size: u64) {
        self.size.set(size);
        self.is_new.set(true);
    }
}

impl Owner {
    fn emit(&self, recording: &mut Recording, slot: Slot, handle: &str, path: &str, op: Op) -> Result<()> {
        let kept = recording.builder.events();
        recording.emit_at(slot, &self.pid, handle, path, op)?;
        self.active.set(self.active.get() || recording.builder.events() > kept);
        Ok(())
    }
}

impl Task {
    pub fn emit(&self, recording: &mut Recording, path: &str, op: Op) -> Result<()> {
        let slot = recording.slot();
        self.owner.emit(recording, slot, "", path, op)
    }
}

impl Description {
    pub fn emit(&self, recording: &mut Recording, op: Op) -> Result<()> {
        let slot = recording.slot();
        self.emit_at(recording, slot, op)
    }

    pub fn emit_at(&self, recording: &mut Recording, slot: Slot, op: Op) -> Result<()> {
        self.owner.emit(recording, slot, &self.handle, &self.path, op)
    }

    pub fn truncate(&self, recording: &mut Recording, length: u64) -> Result<()> {
        self.facts.resize(length);
        self.emit(recording, Op::Truncate { length })
    }

    /// At `offset`, or at the description's own.
    pub fn read(&self, recording: &mut Recording, slot: Slot, offset: Option<u64>, length: u64) -> Result<()> {
        let offset = offset.unwrap_or_else(|| self.offset.replace(self.offset.get().saturating_add(length)));
        if length > 0 {
            self.facts.observe(offset.saturating_add(length));
        }
        self.emit_at(recording, slot, Op::Read { offset, length })
    }

    /// The second slot is for a sync. `flags` are the call's own, as `pwritev2` has them.
    pub fn write(
        &self,
        recording: &mut Recording,
        slots: [Slot; 2],
        given: Option<u64>,
        length: u64,
        flags: &str,
    ) -> Result<()> {
        // Linux appends even where pwrite gives an offset.
        let appends = (self.appends.get() || RWF_APPEND.is_in(flags)) && !RWF_NOAPPEND.is_in(flags);
        let offset = if appends { self.facts.size.get() } else { given.unwrap_or(self.offset.get()) };
        let end = offset.saturating_add(length);
        if given.is_none() {
            self.offset.set(end);
        }
        self.facts.size.set(self.facts.size.get().max(end));
        if !recording.builder.keeps(&self.path) {
            self.facts.written_outside.update(|bytes| bytes.saturating_add(length));
        }
        self.emit_at(recording, slots[0], Op::Write { offset, length })?;
        let syncs = self.syncs || any_in(&[RWF_DSYNC, RWF_SYNC], flags);
        if syncs { self.emit_at(recording, slots[1], Op::Fsync) } else { Ok(()) }
    }
}
