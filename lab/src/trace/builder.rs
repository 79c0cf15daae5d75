//! Where every importer and the generator put their events: one place that cleans names and applies the limits.

use std::collections::BTreeMap;

use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::text::printable;
use spritefs_common::units::show_count;
use spritefs_common::{Error, Result, Time};

use super::event::{Action, Event, Op, Slot};
use super::limits::{self, check_bytes, check_count};
use super::spool::Sorter;
use super::{Format, Trace, paths};

/// What an importer made of its input.
#[derive(Clone, Debug)]
pub struct Import {
    pub name: String,
    pub format: Format,
    pub used: u64,
    /// Lines, by why they were skipped.
    pub skipped: BTreeMap<&'static str, u64>,
    /// What had to be assumed.
    pub notes: Vec<String>,
}

impl Import {
    pub fn new(name: String, format: Format) -> Import {
        Import { name, format, used: 0, skipped: BTreeMap::new(), notes: Vec::new() }
    }

    /// Counts lines as used, or as skipped for a reason.
    pub fn count(&mut self, lines: u64, skipped: Option<&'static str>) {
        match skipped {
            Some(reason) => *self.skipped.entry(reason).or_default() += lines,
            None => self.used += lines,
        }
    }

    /// A native trace that was taken as it stands needs no report.
    pub fn is_noteworthy(&self) -> bool {
        self.format != Format::Native || !self.notes.is_empty() || self.skipped.contains_key(OUTSIDE_ROOT)
    }

    pub fn summary(&self) -> String {
        let skipped = self.skipped.values().sum();
        let (name, format) = (&self.name, self.format.name());
        let mut text =
            format!("{name}: {format}, {} lines used, {} skipped", show_count(self.used), show_count(skipped));
        self.skipped.iter().for_each(|(reason, lines)| text += &format!("\n  {:>9}  {reason}", show_count(*lines)));
        self.notes.iter().for_each(|note| text += &format!("\n  {note}"));
        text
    }
}

pub const OUTSIDE_ROOT: &str = "outside --root";

pub struct Builder {
    sorter: Sorter,
    root: Option<String>,
    inputs: Vec<String>,
    clients: BTreeMap<String, u32>,
    slots: u64,
    events: u64,
    moved: u64,
}

impl Builder {
    /// With a `root`, only what happens under it is kept.
    pub fn new(root: Option<&str>) -> Result<Builder> {
        let (sorter, root) = (Sorter::new()?, root.map(paths::normalize));
        Ok(Builder { sorter, root, inputs: Vec::new(), clients: BTreeMap::new(), slots: 0, events: 0, moved: 0 })
    }

    pub fn root(&self) -> Option<&str> {
        self.root.as_deref()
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

    /// A place in the order. An importer may keep it until it knows what happened there.
    pub fn slot(&mut self, time: Time, input: u32, line: u64) -> Slot {
        self.slots += 1;
        Slot { time, order: self.slots, input, line }
    }

    pub fn push(&mut self, slot: Slot, action: Action) -> Result<()> {
        let action = self.clean(action).map_err(|error| error.at(place(&self.inputs, slot)))?;
        self.events += u64::from(action.is_some());
        action.map_or(Ok(()), |action| self.sorter.push(&Event { slot, action }))
    }

    pub fn finish(self, imports: Vec<Import>) -> Result<Trace> {
        let mut clients: Vec<_> = self.clients.into_iter().collect();
        clients.sort_by_key(|(_, index)| *index);
        let clients = clients.into_iter().map(|(name, _)| name).collect();
        Ok(Trace { spool: self.sorter.finish()?, inputs: self.inputs, clients, events: self.events, imports })
    }

    fn clean(&mut self, mut action: Action) -> Result<Option<Action>> {
        action.pid = label(&action.pid, "bytes in a pid")?;
        action.handle = label(&action.handle, "bytes in a handle")?;
        if !action.op.has_path() {
            action.path.clear();
            return Ok(Some(action));
        }
        action.path = paths::normalize(&action.path);
        let kept = |path: &str| self.root.as_deref().is_none_or(|root| paths::is_within(path, root));
        let renames = matches!(action.op, Op::Rename { .. });
        if let Op::Rename { to } | Op::Link { to } = &mut action.op {
            *to = paths::normalize(to);
            match (kept(&action.path), kept(to)) {
                (true, true) => paths::check(to)?,
                (true, false) => action.op = if renames { Op::Delete } else { Op::Stat },
                // What comes in from outside is found to have existed, when it is read.
                (false, _) => (action.path, action.op) = (std::mem::take(to), Op::Stat),
            }
        }
        if !kept(&action.path) {
            return Ok(None);
        }
        paths::check(&action.path)?;
        self.check_amounts(&action.op).map(|()| Some(action))
    }

    fn check_amounts(&mut self, op: &Op) -> Result<()> {
        let end = match *op {
            Op::Read { offset, length } | Op::Write { offset, length } => {
                check_bytes(length, limits::TRANSFER_BYTES, "one transfer of", "check the length, or split it")?;
                self.moved += length;
                check_bytes(
                    self.moved,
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
