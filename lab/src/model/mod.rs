//! The model is a plain file system in memory, with no caches and no clients. It turns each event of a trace into
//! *steps*: the calls that an application would make, each with the result that it must return. A replay checks the
//! real file system against those results.

mod beforehand;
mod contents;
mod memory;
mod names;
mod step;
mod survey;
mod tree;

use std::collections::BTreeMap;

pub use beforehand::InitialFiles;
pub use contents::made_up;
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result, Time};
pub use step::{Anomaly, NameChange, Opened, Step};
pub use survey::Survey;
pub use tree::{Node, NodeId, Stamp, Tree, Writers};

use self::tree::Walk;
use crate::trace::limits::{OPEN_FILES, check_count};
use crate::trace::{Access, Action, Event, Op};

/// A client, and its pid, path and handle with a NUL after each. Sorted, a process's opens lie together.
type OpenKey = (u32, String);

pub struct Model {
    pub tree: Tree,
    /// A pager reads a program for as long as it runs. Otherwise an exec is an open and a close.
    pub keeps_programs_open: bool,
    opens: BTreeMap<OpenKey, Vec<Opened>>,
    open_count: u64,
    /// Numbers opens and writes.
    serial: u64,
    now: Time,
    steps: Vec<Step>,
}

type Outcome = Result<Option<Anomaly>>;

fn open_key(action: &Action) -> OpenKey {
    (action.client, [&action.pid, "\0", &action.path, "\0", &action.handle, "\0"].concat())
}

/// No action has an empty path, so none goes through this open.
fn program_key(action: &Action) -> OpenKey {
    (action.client, format!("{}\0\0", action.pid))
}

impl Model {
    pub fn new(beforehand: &InitialFiles) -> Model {
        let mut model = Model {
            tree: Tree::default(),
            keeps_programs_open: false,
            opens: BTreeMap::new(),
            open_count: 0,
            serial: 0,
            now: Time(0),
            steps: Vec::new(),
        };
        beforehand.plant(&mut model.tree, &mut model.serial);
        model
    }

    /// Applies an event. [`Model::steps`] then has its calls.
    pub fn apply(&mut self, event: &Event) -> Outcome {
        let action = &event.action;
        self.steps.clear();
        self.now = event.slot.time;
        match &action.op {
            Op::Open(access) | Op::Create(access) => self.open_and_keep(action, *access),
            Op::Close => Ok(self.close_latest(action)),
            Op::Exit => Ok(self.close_all((action.client, format!("{}\0", action.pid)))),
            Op::Exec if self.keeps_programs_open => self.exec(action),
            Op::Read { .. } | Op::Write { .. } | Op::Truncate { .. } | Op::Fsync | Op::Exec => self.use_file(action),
            Op::Exists { .. } | Op::Touch { .. } | Op::Hint => Ok(None),
            Op::Stat => Ok(self.stat(&action.path)),
            Op::List => Ok(self.list(&action.path)),
            Op::Mkdir => self.make_directory(&action.path),
            Op::Delete => Ok(self.remove(&action.path, NameChange::Delete)),
            Op::Rmdir => Ok(self.remove(&action.path, NameChange::Rmdir)),
            Op::Rename { to } => self.rename(&action.path, to),
            Op::Link { to } => self.link(&action.path, to),
        }
    }

    /// Applies two events as one [`Step::Copy`], if they are the halves of a copy between two open files. If it returns
    /// nothing, it has changed nothing.
    pub fn apply_copy(&mut self, Event { slot, action: read }: &Event, write: &Action) -> Option<()> {
        let (&Op::Read { offset: source_offset, length }, &Op::Write { offset, length: written }) =
            (&read.op, &write.op)
        else {
            return None;
        };
        let (source, opened) = (self.matching_open(read, false)?.1, self.matching_open(write, true)?.1);
        let is_pair = write.is_copy && read.client == write.client && length == written && length > 0;
        if !is_pair || source.node == opened.node || source_offset + length > self.tree.node(source.node).size {
            return None;
        }
        self.steps.clear();
        self.now = slot.time;
        self.tree.node_mut(opened.node).writers.add(write.client);
        let lost = self.tree.copy((source.node, source_offset), (opened.node, offset), length, self.now);
        self.note_deaths(lost, true);
        self.steps.push(Step::Copy { source, source_offset, opened, offset, length });
        Some(())
    }

    /// Closes what the trace left open, as one client's exit would.
    pub fn end_client(&mut self, client: u32) {
        self.steps.clear();
        self.close_all((client, String::new()));
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The steps, without the consequences.
    pub fn take_calls(&mut self) -> Vec<Step> {
        self.steps.drain(..).filter(|step| !matches!(step, Step::Died { .. } | Step::Gone { .. })).collect()
    }

    /// What the action's process runs, if the action makes it run.
    pub fn program_of(&self, action: &Action) -> Option<NodeId> {
        let runs = self.keeps_programs_open && matches!(action.op, Op::Exec | Op::Touch { .. });
        Some(self.opens.get(&runs.then(|| program_key(action))?)?.first()?.node)
    }

    /// The open that an action goes through, if it has one. Without a handle, any open of the path will do.
    fn matching_open(&self, action: &Action, must_write: bool) -> Option<(&OpenKey, Opened)> {
        let (client, mut prefix) = open_key(action);
        if action.handle.is_empty() {
            prefix.pop();
        }
        let candidates = self
            .opens
            .range((client, prefix.clone())..)
            .take_while(|(key, _)| key.0 == client && key.1.starts_with(&prefix));
        let latest = |opens: &[Opened]| opens.iter().rev().find(|open| open.access.writes() || !must_write).copied();
        candidates.into_iter().find_map(|(key, opens)| Some((key, latest(opens)?)))
    }

    fn open_and_keep(&mut self, action: &Action, access: Access) -> Outcome {
        let Some(opened) = self.open(&action.path, access)? else { return Ok(Some(Anomaly::Missing)) };
        self.opens.entry(open_key(action)).or_default().push(opened);
        self.open_count += 1;
        check_count(self.open_count, OPEN_FILES, "files are open at once", "are the trace's closes missing?")
            .map(|()| None)
    }

    fn exec(&mut self, action: &Action) -> Outcome {
        let Some(opened) = self.open(&action.path, Access::Read)? else { return Ok(Some(Anomaly::Missing)) };
        if self.tree.is_directory(opened.node) {
            self.close(opened);
            return Ok(None);
        }
        let key = program_key(action);
        self.close_all(key.clone());
        self.opens.insert(key, vec![opened]);
        self.open_count += 1;
        check_count(self.open_count, OPEN_FILES, "files are open at once", "are the trace's exits missing?")
            .map(|()| None)
    }

    fn open(&mut self, path: &str, access: Access) -> Result<Option<Opened>> {
        if access.writes() {
            self.make_parents(path)?;
        }
        let node = match self.tree.walk(path) {
            Walk::Found(node) => node,
            Walk::Missing { parent, .. } if access.writes() => self.tree.create(parent, path, false),
            Walk::Missing { .. } => {
                self.steps.push(Step::FailedOpen { path: path.into() });
                return Ok(None);
            }
            Walk::Blocked { prefix, .. } => return Err(not_a_directory(prefix)),
        };
        self.serial += 1;
        let opened = Opened { number: self.serial, node, access };
        match self.tree.is_directory(node) {
            true if access.writes() => return Err(not_a_file(path)),
            true => drop(self.stat(path)),
            false => self.steps.push(Step::Open { opened, path: path.into() }),
        }
        self.tree.node_mut(node).references += 1;
        Ok(Some(opened))
    }

    fn close_latest(&mut self, action: &Action) -> Option<Anomaly> {
        let Some((key, opened)) = self.matching_open(action, false) else { return Some(Anomaly::NotOpen) };
        let key = key.clone();
        if self.opens.get_mut(&key).is_some_and(|opens| opens.pop().is_some() && opens.is_empty()) {
            self.opens.remove(&key);
        }
        self.open_count -= 1;
        self.close(opened);
        None
    }

    fn close_all(&mut self, from: OpenKey) -> Option<Anomaly> {
        while let Some((key, _)) =
            self.opens.range(from.clone()..).next().filter(|(key, _)| key.0 == from.0 && key.1.starts_with(&from.1))
        {
            for opened in self.opens.remove(&key.clone()).unwrap_or_default() {
                self.open_count -= 1;
                self.close(opened);
            }
        }
        None
    }

    fn close(&mut self, opened: Opened) {
        if !self.tree.is_directory(opened.node) {
            self.steps.push(Step::Close { opened, size: self.tree.node(opened.node).size });
        }
        self.release(opened.node);
    }

    fn release(&mut self, node: NodeId) {
        if let Some(lost) = self.tree.release(node) {
            self.note_deaths(lost, false);
            self.steps.push(Step::Gone { node });
        }
    }

    fn note_deaths(&mut self, lost: Vec<(u64, Stamp)>, overwritten: bool) {
        let written_here = lost.into_iter().filter_map(|(bytes, stamp)| Some((bytes, stamp.time?)));
        self.steps.extend(written_here.map(|(bytes, written)| Step::Died {
            bytes,
            age: self.now.since(written),
            overwritten,
        }));
    }

    /// Outside an open: open, use, close.
    fn use_file(&mut self, action: &Action) -> Outcome {
        let writes = matches!(action.op, Op::Write { .. } | Op::Truncate { .. });
        if let Some((_, opened)) = self.matching_open(action, writes).filter(|_| action.op != Op::Exec) {
            return self.use_open(opened, action).map(|()| None);
        }
        let access = if writes { Access::Write } else { Access::Read };
        let Some(opened) = self.open(&action.path, access)? else { return Ok(Some(Anomaly::Missing)) };
        self.use_open(opened, action)?;
        self.close(opened);
        Ok(None)
    }

    fn use_open(&mut self, opened: Opened, action: &Action) -> Result<()> {
        let node = opened.node;
        if matches!(action.op, Op::Write { .. } | Op::Truncate { .. }) {
            self.tree.node_mut(node).writers.add(action.client);
        }
        match action.op {
            Op::Read { .. } if self.tree.is_directory(node) => return Err(not_a_file(&action.path)),
            Op::Fsync if !self.tree.is_directory(node) => self.steps.push(Step::Fsync { opened }),
            Op::Read { offset, length } => {
                let returned = length.min(self.tree.node(node).size.saturating_sub(offset));
                self.steps.push(Step::Read { opened, offset, length, returned });
            }
            Op::Write { offset, length } => {
                self.serial += 1;
                let lost = self.tree.write(
                    node,
                    offset..offset + length,
                    Stamp { number: self.serial, time: Some(self.now), shift: 0 },
                );
                self.note_deaths(lost, true);
                self.steps.push(Step::Write { opened, offset, length });
            }
            Op::Truncate { length } => {
                let lost = self.tree.clear(node, length..u64::MAX);
                self.tree.node_mut(node).size = length;
                self.note_deaths(lost, false);
                self.steps.push(Step::Truncate { opened, size: length });
            }
            _ => {}
        }
        Ok(())
    }
}

fn not_a_directory(path: &str) -> Error {
    Error::invalid(format!(
        "{} is a file by now, and is used as a directory; delete it first, or change a name",
        quoted(path)
    ))
}

fn not_a_file(path: &str) -> Error {
    Error::invalid(format!(
        "{} is a directory, and is read or written as a file; use `list`, or change a name",
        quoted(path)
    ))
}
