//! Every importer, and the generator, hands its events to the [`Builder`]. It is the one place that cleans names,
//! applies `--root` and enforces the limits, so all formats follow the same rules.

use std::collections::BTreeMap;

use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::text::printable;
use spritefs_common::{Error, Result, Time};

use super::event::{Action, Event, Op, Slot};
use super::import::{Import, Moved, OUTSIDE_ROOT};
use super::limits::{self, check_bytes, check_count};
use super::spool::Sorter;
use super::{Trace, paths};

pub struct Builder {
    sorter: Sorter,
    root: Option<String>,
    inputs: Vec<String>,
    clients: BTreeMap<String, u32>,
    slots: u64,
    events: u64,
    /// The bytes that the kept events move.
    moved: Moved,
    /// The bytes dropped since these counts were last taken, by reason.
    dropped: BTreeMap<&'static str, Moved>,
}

impl Builder {
    /// With a `root`, only what happens under it is kept.
    pub fn new(root: Option<&str>) -> Result<Builder> {
        let (sorter, root) = (Sorter::new()?, root.map(paths::normalize));
        let (inputs, clients, slots, events, moved, dropped) = Default::default();
        Ok(Builder { sorter, root, inputs, clients, slots, events, moved, dropped })
    }

    pub fn root(&self) -> Option<&str> {
        self.root.as_deref()
    }

    /// Whether a normal path is under the root.
    pub fn keeps(&self, path: &str) -> bool {
        self.root().is_none_or(|root| paths::is_within(path, root))
    }

    /// Events that have been kept so far.
    pub fn events(&self) -> u64 {
        self.events
    }

    pub fn add_input(&mut self, name: &str) -> u32 {
        self.inputs.push(name.to_owned());
        self.inputs.len() as u32 - 1
    }

    pub fn client(&mut self, name: &str) -> Result<u32> {
        let (name, next) = (label(name, "bytes in a client's name")?, self.clients.len() as u32);
        let client = *self.clients.entry(name).or_insert(next);
        check_count(self.clients.len() as u64, limits::CLIENTS, "clients", "is the client column the right one?")?;
        Ok(client)
    }

    /// A client of its own for a recording, named after its file.
    pub fn new_client(&mut self, input: &str) -> Result<u32> {
        let file = input.rsplit('/').next().unwrap_or(input);
        let stem: String =
            file.split('.').find(|part| !part.trim().is_empty()).unwrap_or("client").trim().chars().take(60).collect();
        let numbered = (2..).map(|number| format!("{stem}-{number}"));
        let name = std::iter::once(stem.clone()).chain(numbered).find(|name| !self.clients.contains_key(name));
        self.client(&name.unwrap_or(stem))
    }

    pub fn client_name(&self, client: u32) -> String {
        self.clients.iter().find(|(_, index)| **index == client).map(|(name, _)| name.clone()).unwrap_or_default()
    }

    /// The file and line of a slot.
    pub fn place(&self, slot: Slot) -> String {
        place(&self.inputs, slot)
    }

    /// Accounts for bytes that the input says were moved, and that no event will move.
    pub fn drop_bytes(&mut self, reason: &'static str, bytes: Moved) {
        if bytes.total() > 0 {
            *self.dropped.entry(reason).or_default() += bytes;
        }
    }

    /// Bytes that were dropped as written outside the root count after all, as their file is copied into it.
    pub fn take_back_written(&mut self, bytes: u64) {
        if let Some(dropped) = self.dropped.get_mut(OUTSIDE_ROOT) {
            dropped.written = dropped.written.saturating_sub(bytes);
        }
    }

    pub(super) fn take_dropped(&mut self) -> BTreeMap<&'static str, Moved> {
        std::mem::take(&mut self.dropped)
    }

    /// A place in the order. An importer may keep it until it knows what happened there.
    pub fn slot(&mut self, time: Time, input: u32, line: u64) -> Slot {
        self.slots += 1;
        Slot { time, order: self.slots, input, line }
    }

    pub fn push(&mut self, slot: Slot, action: Action) -> Result<()> {
        let action = self.clean(action).map_err(|error| error.at(self.place(slot)))?;
        self.events += u64::from(action.is_some());
        action.map_or(Ok(()), |action| self.sorter.push(&Event { slot, action }))
    }

    pub fn finish(self, imports: Vec<Import>) -> Result<Trace> {
        let mut clients: Vec<_> = self.clients.into_iter().collect();
        clients.sort_by_key(|(_, index)| *index);
        let clients = clients.into_iter().map(|(name, _)| name).collect();
        let Builder { inputs, events, moved, .. } = self;
        Ok(Trace { spool: self.sorter.finish()?, inputs, clients, events, moved, imports })
    }

    fn clean(&mut self, mut action: Action) -> Result<Option<Action>> {
        action.pid = label(&action.pid, "bytes in a pid")?;
        action.handle = label(&action.handle, "bytes in a handle")?;
        if !action.op.has_path() {
            action.path.clear();
            return Ok(Some(action));
        }
        action.path = paths::normalize(&action.path);
        let renames = matches!(action.op, Op::Rename { .. });
        if let Op::Rename { to } | Op::Link { to } = &mut action.op {
            *to = paths::normalize(to);
            match (self.keeps(&action.path), self.keeps(to)) {
                (true, true) => paths::check(to)?,
                (true, false) => action.op = if renames { Op::Delete } else { Op::Stat },
                // What comes in from outside is found to have existed, when it is read.
                (false, _) => (action.path, action.op) = (std::mem::take(to), Op::Stat),
            }
        }
        if !self.keeps(&action.path) {
            self.drop_bytes(OUTSIDE_ROOT, Moved::by(&action.op));
            return Ok(None);
        }
        paths::check(&action.path)?;
        self.check_amounts(&action.op).map(|()| Some(action))
    }

    fn check_amounts(&mut self, op: &Op) -> Result<()> {
        let end = match *op {
            Op::Read { offset, length } | Op::Write { offset, length } => {
                check_bytes(length, limits::TRANSFER_BYTES, "one transfer of", "check the length, or split it")?;
                self.moved += Moved::by(op);
                check_bytes(
                    self.moved.total(),
                    limits::TOTAL_BYTES,
                    "reads and writes so far move",
                    "replay a part of the trace",
                )?;
                offset.saturating_add(length)
            }
            Op::Exists { length, .. } | Op::Truncate { length } => length,
            _ => 0,
        };
        if end > MAX_FILE_SIZE {
            return Err(Error::invalid(
                "this reaches past the limit on a file's size, 2^63 - 1; check the offset and length",
            ));
        }
        Ok(())
    }
}

pub(super) fn place(inputs: &[String], slot: Slot) -> String {
    format!("{}, line {}", inputs.get(slot.input as usize).map_or("the trace", String::as_str), slot.line)
}

fn label(text: &str, what: &str) -> Result<String> {
    let text = printable(text);
    check_count(text.len() as u64, limits::LABEL_BYTES, what, "shorten it").map(|()| text)
}
