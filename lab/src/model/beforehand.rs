//! A trace uses files that existed before it began, and a replay must create those first. This module works out which
//! they were, and how large, by running the trace on the model once.
//!
//! A name that the trace has never removed may have existed from the start. When an event needs such a name and it
//! is missing, it did: under the path that its directory had before any rename.
//!
//! A capture may start while its files are in use. So a read past all known contents also means that the file was
//! there before, even if the trace seemed to create it, unless the trace has shown the file's size.

use std::collections::{BTreeMap, BTreeSet};

use rangemap::RangeSet;
use spritefs_common::Result;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::units::{KIB, MIB};

use super::tree::Walk;
use super::{Model, NodeId, Stamp, Step, Tree};
use crate::trace::limits::TEXT_BYTES;
use crate::trace::paths::{self, hash};
use crate::trace::{Access, Action, Op, Trace};

/// An existing file gets contents around what the trace touches, in pieces of this size; the rest is a hole. Holes
/// cost the same traffic, and a trace of a large disk then needs no large store.
const FILLED_PIECE: u64 = 64 * KIB;
/// Past this offset only whole blocks are filled. A disk is touched in many scattered places, and nothing prefetches
/// there.
const FAR_OFFSET: u64 = 64 * MIB;

#[derive(Default)]
struct Existing {
    directory: bool,
    size: u64,
    touched: RangeSet<u64>,
}

/// What is on the server before the trace starts.
#[derive(Default)]
pub struct InitialFiles(BTreeMap<String, Existing>);

impl InitialFiles {
    pub fn of(trace: &Trace) -> Result<InitialFiles> {
        Surveyor::run(trace)
    }

    pub(super) fn plant(&self, tree: &mut Tree, serial: &mut u64) {
        for (path, existing) in &self.0 {
            while let Walk::Missing { parent, prefix } = tree.walk(path) {
                tree.create(parent, prefix, existing.directory || prefix != path);
            }
            let Some(node) = tree.find(path).filter(|node| !tree.is_directory(*node)) else { continue };
            *serial += 1;
            for range in existing.touched.iter() {
                tree.write(
                    node,
                    range.start..range.end.min(existing.size),
                    Stamp { number: *serial, time: None, shift: 0 },
                );
            }
            tree.node_mut(node).size = existing.size;
        }
    }
}

/// A node that existed beforehand, or may turn out to have.
#[derive(Default)]
struct Origin {
    path: String,
    /// An event needed it, so reads may show how long it was.
    presumed: bool,
    /// The trace made it, and shows that it was not there: by an exclusive create, a mkdir or a failed lookup.
    is_new: bool,
    /// An `exists` row gave its size.
    declared: bool,
    /// Its size no longer says anything about the past.
    truncated: bool,
    /// Nothing has shown yet whether it is a file or a directory.
    undecided: bool,
}

struct Surveyor {
    model: Model,
    beforehand: InitialFiles,
    origins: BTreeMap<NodeId, Origin>,
    /// Hashes of the original paths that the trace has removed. These outlive their files.
    vacated: BTreeSet<u64>,
    /// Likewise of those that a lookup did not find.
    not_found: BTreeSet<u64>,
}

impl Surveyor {
    fn run(trace: &Trace) -> Result<InitialFiles> {
        let root = Origin { path: "/".into(), ..Origin::default() };
        let (model, origins) = (Model::new(&InitialFiles::default()), [(Tree::ROOT, root)].into());
        let (beforehand, vacated, not_found) = Default::default();
        let mut surveyor = Surveyor { model, beforehand, origins, vacated, not_found };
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
            match (was_missing, &event.action.op) {
                (Walk::Missing { parent, prefix }, Op::Stat) => surveyor.note_not_found(parent, prefix, path),
                (Walk::Missing { parent, prefix }, op) => {
                    surveyor.note_created(parent, prefix, path, matches!(op, Op::Create(_) | Op::Mkdir))
                }
                _ => {}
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
                    let origin = Origin { path, presumed: true, undecided: true, ..Origin::default() };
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
        // Even a size that adds nothing to what the trace has written rules out a longer past.
        origin.is_new |= !origin.presumed;
    }

    fn extend(&mut self, node: NodeId, end: u64) {
        let Some(origin) = self.origins.get_mut(&node).filter(|_| !self.model.tree.is_directory(node)) else { return };
        origin.undecided = false;
        let file = self.model.tree.node_mut(node);
        if (origin.presumed || !origin.is_new) && !origin.declared && !origin.truncated && end > file.size {
            (file.size, origin.presumed) = (end, true);
            self.beforehand.0.entry(origin.path.clone()).or_default().size = end;
        }
    }

    /// Only the whole path is known to be missing. The directories on the way to it may yet prove to be there.
    fn note_not_found(&mut self, parent: NodeId, first_missing: &str, path: &str) {
        let original = self.original_path(parent, first_missing).map(|start| start + &path[first_missing.len()..]);
        self.not_found.extend(original.as_deref().map(hash));
    }

    /// What the trace made under names that it never removed may yet prove to be older.
    fn note_created(&mut self, mut parent: NodeId, first_missing: &str, made: &str, is_exclusive: bool) {
        for prefix in paths::prefixes(made).filter(|prefix| prefix.len() >= first_missing.len()) {
            let (Some(node), Some(path)) = (self.model.tree.find(prefix), self.original_path(parent, prefix)) else {
                return;
            };
            // A directory that is used without being made was there, so a lookup of it cannot have failed.
            let is_new = (prefix == made && (is_exclusive || self.not_found.contains(&hash(&path))))
                || self.origins.get(&parent).is_some_and(|parent| parent.is_new);
            self.origins.insert(node, Origin { path, is_new, ..Origin::default() });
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
                let piece = if touched.start < FAR_OFFSET { FILLED_PIECE } else { BLOCK_SIZE };
                existing.touched.insert(touched.start / piece * piece..touched.end.next_multiple_of(piece));
            }
        }
    }
}
