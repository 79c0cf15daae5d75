//! Works out what existed before a trace began, by running it on the model once.
//!
//! A name that the trace has never removed may have existed from the start. When an event needs such a name and it
//! is missing, it did: under the path that its directory had before any rename.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use rangemap::RangeSet;
use spritefs_common::units::KIB;
use spritefs_common::{Result, Time};

use super::memory::Touched;
use super::tree::Walk;
use super::{Anomaly, Model, NodeId, Stamp, Step, Tree};
use crate::trace::limits::{LIVE_BYTES, TEXT_BYTES, check_bytes};
use crate::trace::{Access, Action, Op, Slot, Trace, paths};

/// An existing file gets contents around what the trace touches, in pieces of this size; the rest is a hole. Holes
/// cost the same traffic, and a trace of a large disk then needs no large store.
const FILLED_PIECE: u64 = 64 * KIB;

#[derive(Default)]
struct Existing {
    directory: bool,
    size: u64,
    touched: RangeSet<u64>,
}

/// What is on the server before the trace starts.
#[derive(Default)]
pub struct Beforehand(BTreeMap<String, Existing>);

impl Beforehand {
    pub(super) fn plant(&self, tree: &mut Tree, serial: &mut u64) {
        for (path, existing) in &self.0 {
            while let Walk::Missing { parent, prefix } = tree.walk(path) {
                tree.create(parent, prefix, existing.directory || prefix != path);
            }
            let Some(node) = tree.find(path).filter(|node| !tree.is_directory(*node)) else { continue };
            *serial += 1;
            for range in existing.touched.iter() {
                tree.write(node, range.start..range.end.min(existing.size), Stamp { number: *serial, time: None });
            }
            tree.node_mut(node).size = existing.size;
        }
    }
}

/// A node that existed beforehand, or may turn out to have.
struct Origin {
    path: String,
    /// An event needed it, so reads may show how long it was.
    presumed: bool,
    /// An `exists` row gave its size.
    declared: bool,
    /// Its size no longer says anything about the past.
    truncated: bool,
    /// Nothing has shown yet whether it is a file or a directory.
    undecided: bool,
}

struct Surveyor {
    model: Model,
    beforehand: Beforehand,
    origins: BTreeMap<NodeId, Origin>,
    /// Hashes of the original paths that the trace has removed. The one thing here that outlives its file.
    vacated: BTreeSet<u64>,
}

/// What a trace needs, and what is odd about it.
pub struct Survey {
    pub beforehand: Beforehand,
    /// How often each happens, and where first.
    pub anomalies: BTreeMap<Anomaly, (u64, Slot)>,
    pub most_live_bytes: u64,
    pub reads: bool,
    pub writes: bool,
    pub touched: Touched,
    /// Of the first and the last action.
    pub span: (Time, Time),
    /// Those that make any call, hint or touch, in the order of their first.
    pub active_clients: Vec<u32>,
}

impl Survey {
    /// Any error that a replay could meet in the trace itself is met here.
    pub fn of(trace: &Trace) -> Result<Survey> {
        let beforehand = Surveyor::run(trace)?;
        let (mut model, mut anomalies, mut most_live_bytes) = (Model::new(&beforehand), BTreeMap::new(), 0);
        let (mut active_clients, mut is_active) = (Vec::new(), vec![false; trace.clients.len()]);
        let (mut touched, mut span, mut reads, mut writes) = (Touched::default(), None, false, false);
        for event in trace.events() {
            let event = event?;
            let placed = |error: spritefs_common::Error| error.at(trace.place(event.slot));
            if let Some(anomaly) = model.apply(&event).map_err(placed)? {
                anomalies.entry(anomaly).or_insert((0, event.slot)).0 += 1;
            }
            if touched.excess.is_none() {
                touched.excess = touched.take(&event.action).map_err(placed).err();
            }
            if !matches!(event.action.op, Op::Exists { .. }) {
                span.get_or_insert((event.slot.time, event.slot.time)).1 = event.slot.time;
            }
            reads |= model.steps().iter().any(|step| matches!(step, Step::Read { returned: 1.., .. }));
            writes |= model.steps().iter().any(|step| matches!(step, Step::Write { length: 1.., .. }));
            let acts = !model.steps().is_empty() || matches!(event.action.op, Op::Touch { .. } | Op::Hint);
            if acts && !std::mem::replace(&mut is_active[event.action.client as usize], true) {
                active_clients.push(event.action.client);
            }
            most_live_bytes = model.tree.live_bytes.max(most_live_bytes);
            check_bytes(most_live_bytes, LIVE_BYTES, "the files now hold", "replay a part of the trace")
                .map_err(placed)?;
        }
        // Renaming a directory can push what is in it past the limits.
        model
            .tree
            .paths()
            .try_for_each(|(path, _)| paths::check(&path).map_err(|error| error.at("at the end of the trace")))?;
        Ok(Survey {
            beforehand,
            anomalies,
            most_live_bytes,
            reads,
            writes,
            touched,
            span: span.unwrap_or_default(),
            active_clients,
        })
    }

    pub fn notes(&self, trace: &Trace) -> impl Iterator<Item = String> {
        self.anomalies.iter().map(|(anomaly, (count, first))| {
            let events = if *count == 1 { "1 event".into() } else { format!("{count} events") };
            format!("{events} {}; the first is at {}", anomaly.describe(), trace.place(*first))
        })
    }
}

fn hash(path: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    path.hash(&mut hasher);
    hasher.finish()
}

impl Surveyor {
    fn run(trace: &Trace) -> Result<Beforehand> {
        let root = Origin { path: "/".into(), presumed: false, declared: false, truncated: false, undecided: false };
        let (model, origins) = (Model::new(&Beforehand::default()), [(Tree::ROOT, root)].into());
        let mut surveyor = Surveyor { model, beforehand: Beforehand::default(), origins, vacated: BTreeSet::new() };
        for event in trace.events() {
            let event = event?;
            let path = &event.action.path;
            surveyor.prepare(&event.action);
            let was_missing = surveyor.model.tree.walk(path);
            let removes = matches!(event.action.op, Op::Delete | Op::Rmdir | Op::Rename { .. });
            let parent =
                paths::split(path).filter(|_| removes).and_then(|(parent, _)| surveyor.model.tree.find(parent));
            let original = parent.and_then(|parent| surveyor.original_path(parent, path));

            surveyor.model.apply(&event).map_err(|error| error.at(trace.place(event.slot)))?;
            surveyor.vacated.extend(original.filter(|_| surveyor.model.tree.find(path).is_none()).as_deref().map(hash));
            if let Walk::Missing { parent, prefix } = was_missing {
                surveyor.note_created(parent, prefix, path);
            }
            surveyor.note_steps(event.action.op == Op::Exec);
        }
        Ok(surveyor.beforehand)
    }

    /// Brings into being what the action needs.
    fn prepare(&mut self, action: &Action) {
        let path = &action.path;
        let open = self.model.matching_open(action, false).map(|(_, opened)| opened.node);
        match &action.op {
            Op::Exists { directory: true, .. } | Op::List | Op::Rmdir => {
                self.presume(path).inspect(|node| self.make_directory(*node));
            }
            Op::Exists { length, .. } => {
                self.presume(path).inspect(|node| self.declare(*node, *length));
            }
            Op::Read { offset, length } => {
                open.or_else(|| self.presume(path))
                    .filter(|_| *length > 0)
                    .inspect(|node| self.extend(*node, offset + length));
            }
            Op::Fsync if open.is_some() => {}
            Op::Open(Access::Read) | Op::Fsync | Op::Exec | Op::Delete => drop(self.presume(path)),
            Op::Rename { to } | Op::Link { to } => {
                if self.presume(path).is_some() && !paths::is_within(to, path) {
                    self.presume(paths::split(to).unwrap_or_default().0).inspect(|parent| self.make_directory(*parent));
                }
            }
            _ => {
                if let Walk::Blocked { file, .. } = self.model.tree.walk(path) {
                    self.make_directory(file);
                }
            }
        }
    }

    /// Where the last name of `path`, in `parent`, was before the trace; unless the trace has removed it.
    fn original_path(&self, parent: NodeId, path: &str) -> Option<String> {
        let original = paths::join(&self.origins.get(&parent)?.path, paths::split(path)?.1);
        (!self.vacated.contains(&hash(&original)) && paths::check(&original).is_ok()).then_some(original)
    }

    fn presume(&mut self, path: &str) -> Option<NodeId> {
        loop {
            match self.model.tree.walk(path) {
                Walk::Found(node) => return Some(node),
                Walk::Missing { parent, prefix } => {
                    let path = self.original_path(parent, prefix)?;
                    self.beforehand.0.insert(path.clone(), Existing::default());
                    let origin = Origin { path, presumed: true, declared: false, truncated: false, undecided: true };
                    self.origins.insert(self.model.tree.create(parent, prefix, false), origin);
                }
                Walk::Blocked { file, .. } if self.origins.get(&file)?.undecided => self.make_directory(file),
                Walk::Blocked { .. } => return None,
            }
        }
    }

    fn make_directory(&mut self, node: NodeId) {
        if let Some(origin) = self.origins.get_mut(&node).filter(|origin| origin.undecided) {
            origin.undecided = false;
            self.beforehand.0.entry(origin.path.clone()).or_default().directory = true;
            self.model.tree.node_mut(node).entries = Some(BTreeMap::new());
        }
    }

    /// An `exists` row holds from the start, even if it comes after an open that would have created the file.
    fn declare(&mut self, node: NodeId, size: u64) {
        let Some(origin) = self.origins.get_mut(&node).filter(|_| !self.model.tree.is_directory(node)) else { return };
        if origin.presumed || (!origin.truncated && size > self.model.tree.node(node).size) {
            let existing = self.beforehand.0.entry(origin.path.clone()).or_default();
            existing.size = if origin.declared { existing.size.max(size) } else { size };
            (origin.presumed, origin.declared, origin.undecided) = (true, true, origin.undecided && size == 0);
        }
    }

    fn extend(&mut self, node: NodeId, end: u64) {
        let Some(origin) = self.origins.get_mut(&node).filter(|_| !self.model.tree.is_directory(node)) else { return };
        origin.undecided = false;
        let file = self.model.tree.node_mut(node);
        if origin.presumed && !origin.declared && !origin.truncated && end > file.size {
            file.size = end;
            self.beforehand.0.entry(origin.path.clone()).or_default().size = end;
        }
    }

    /// What the trace made under names that it never removed may yet prove to be older.
    fn note_created(&mut self, mut parent: NodeId, first_missing: &str, path: &str) {
        for prefix in paths::prefixes(path).filter(|prefix| prefix.len() >= first_missing.len()) {
            let (Some(node), Some(path)) = (self.model.tree.find(prefix), self.original_path(parent, prefix)) else {
                return;
            };
            self.origins
                .insert(node, Origin { path, presumed: false, declared: false, truncated: false, undecided: false });
            parent = node;
        }
    }

    fn note_steps(&mut self, is_exec: bool) {
        for step in self.model.steps() {
            let (node, touched) = match *step {
                Step::Read { opened, offset, length, .. } | Step::Write { opened, offset, length } => {
                    (opened.node, offset..offset + length)
                }
                Step::Truncate { opened, .. } => (opened.node, 0..0),
                Step::Open { opened, .. } if is_exec => (opened.node, 0..TEXT_BYTES),
                Step::Open { opened, .. } if opened.access.writes() => (opened.node, 0..0),
                Step::Gone { node } => {
                    self.origins.remove(&node);
                    continue;
                }
                _ => continue,
            };
            let Some(origin) = self.origins.get_mut(&node) else { continue };
            origin.undecided &= is_exec;
            origin.truncated |= matches!(step, Step::Truncate { .. });
            if let Some(existing) =
                self.beforehand.0.get_mut(&origin.path).filter(|_| !touched.is_empty() && !origin.truncated)
            {
                existing
                    .touched
                    .insert(touched.start / FILLED_PIECE * FILLED_PIECE..touched.end.next_multiple_of(FILLED_PIECE));
            }
        }
    }
}
