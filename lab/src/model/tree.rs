//! This module holds the model's files and directories. A file stores no data: for each byte range it records only
//! which write the range came from, and `contents` computes the bytes from that.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};
use spritefs_common::{Error, Result, Time};

use super::Step;
use crate::trace::paths;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

/// One write. Its contents follow from its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub number: u64,
    /// `None` if it was before the trace.
    pub time: Option<Time>,
    /// Where the bytes were first written, less where they are now. It wraps around.
    pub shift: u64,
}

/// The clients that have written or truncated a file.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Writers {
    #[default]
    None,
    One(u32),
    Several,
}

impl Writers {
    pub fn has_other_than(self, client: u32) -> bool {
        self != Writers::None && self != Writers::One(client)
    }

    pub fn add(&mut self, client: u32) {
        *self = if self.has_other_than(client) { Writers::Several } else { Writers::One(client) };
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Node {
    /// Set for a directory.
    pub entries: Option<BTreeMap<String, NodeId>>,
    pub size: u64,
    pub contents: RangeMap<u64, Stamp>,
    pub writers: Writers,
    /// Names and opens.
    pub references: u64,
}

/// How far a path leads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Walk<'a> {
    Found(NodeId),
    /// `prefix` is the path up to the name that `parent` lacks.
    Missing {
        parent: NodeId,
        prefix: &'a str,
    },
    /// A file stands where the path needs a directory.
    Blocked {
        file: NodeId,
        prefix: &'a str,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Tree {
    nodes: BTreeMap<NodeId, Node>,
    made: u64,
    /// What all files hold, holes aside.
    pub live_bytes: u64,
}

impl Default for Tree {
    fn default() -> Tree {
        let root = Node { entries: Some(BTreeMap::new()), references: 1, ..Node::default() };
        Tree { nodes: [(Tree::ROOT, root)].into(), made: 0, live_bytes: 0 }
    }
}

impl Tree {
    pub const ROOT: NodeId = NodeId(0);

    /// Without even a root.
    pub fn empty() -> Tree {
        Tree { nodes: BTreeMap::new(), made: 0, live_bytes: 0 }
    }

    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[&id]
    }

    /// For a tree that may be an excerpt.
    pub fn known(&self, id: NodeId) -> Result<&Node> {
        self.nodes.get(&id).ok_or_else(|| Error::invalid("an order names a file that it does not describe"))
    }

    /// Just enough to make `steps`, and to page in `program`.
    pub fn excerpt(&self, steps: &[Step], program: Option<NodeId>) -> Tree {
        let needs = steps.iter().filter_map(|step| match *step {
            Step::Read { opened, offset, length, .. } | Step::Write { opened, offset, length } => {
                Some((opened.node, offset..offset + length, false))
            }
            Step::Stat { node, .. } => Some((node?, 0..0, false)),
            Step::List { node, .. } => Some((node?, 0..0, true)),
            _ => None,
        });
        let mut excerpt = Tree::empty();
        for (id, bytes, lists) in needs.chain(program.map(|program| (program, 0..u64::MAX, false))) {
            let Some(whole) = self.nodes.get(&id) else { continue };
            let part = excerpt.nodes.entry(id).or_default();
            (part.size, part.writers) = (whole.size, whole.writers);
            part.entries = whole.entries.as_ref().map(|entries| if lists { entries.clone() } else { BTreeMap::new() });
            part.contents.extend(whole.contents.overlapping(&bytes).map(|(range, stamp)| (range.clone(), *stamp)));
        }
        excerpt
    }

    pub fn node_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("a node outlives its references")
    }

    pub fn is_directory(&self, id: NodeId) -> bool {
        self.node(id).entries.is_some()
    }

    pub fn walk<'a>(&self, path: &'a str) -> Walk<'a> {
        let (mut at, mut walked) = (Tree::ROOT, "");
        for prefix in paths::prefixes(path) {
            let Some(entries) = &self.node(at).entries else { return Walk::Blocked { file: at, prefix: walked } };
            let Some(next) = entries.get(&prefix[walked.len() + 1..]) else {
                return Walk::Missing { parent: at, prefix };
            };
            (at, walked) = (*next, prefix);
        }
        Walk::Found(at)
    }

    pub fn find(&self, path: &str) -> Option<NodeId> {
        if let Walk::Found(id) = self.walk(path) { Some(id) } else { None }
    }

    /// Makes a node under the last name of `path`.
    pub fn create(&mut self, parent: NodeId, path: &str, directory: bool) -> NodeId {
        self.made += 1;
        let id = NodeId(self.made);
        self.nodes.insert(id, Node { entries: directory.then(BTreeMap::new), ..Node::default() });
        self.name(parent, path, id);
        id
    }

    pub fn name(&mut self, parent: NodeId, path: &str, id: NodeId) {
        let name = paths::split(path).unwrap_or_default().1;
        self.node_mut(parent).entries.get_or_insert_default().insert(name.into(), id);
        self.node_mut(id).references += 1;
    }

    /// The caller releases the reference that the name held. Returns the directory that it was in.
    pub fn unname(&mut self, path: &str) -> Option<NodeId> {
        let (parent, name) = paths::split(path)?;
        let parent = self.find(parent)?;
        self.node_mut(parent).entries.as_mut()?.remove(name).and(Some(parent))
    }

    /// Returns the node's contents if that was its last reference.
    pub fn release(&mut self, id: NodeId) -> Option<Vec<(u64, Stamp)>> {
        self.node_mut(id).references -= 1;
        (self.node(id).references == 0).then(|| {
            let lost = self.clear(id, 0..u64::MAX);
            self.nodes.remove(&id);
            lost
        })
    }

    /// Makes a hole. Returns how many bytes of which writes were there.
    pub fn clear(&mut self, id: NodeId, range: Range<u64>) -> Vec<(u64, Stamp)> {
        let contents = &mut self.node_mut(id).contents;
        let clipped =
            |(old, stamp): (&Range<u64>, &Stamp)| (old.end.min(range.end) - old.start.max(range.start), *stamp);
        let lost: Vec<_> =
            if range.is_empty() { Vec::new() } else { contents.overlapping(&range).map(clipped).collect() };
        if !lost.is_empty() {
            contents.remove(range);
        }
        self.live_bytes -= lost.iter().map(|(bytes, _)| bytes).sum::<u64>();
        lost
    }

    pub fn write(&mut self, id: NodeId, range: Range<u64>, stamp: Stamp) -> Vec<(u64, Stamp)> {
        let lost = self.clear(id, range.clone());
        if !range.is_empty() {
            self.live_bytes += range.end - range.start;
            let node = self.node_mut(id);
            node.size = node.size.max(range.end);
            node.contents.insert(range, stamp);
        }
        lost
    }

    /// Makes `length` bytes of `to` the same as those of `from`, holes included. Each is a node and an offset.
    pub fn copy(&mut self, from: (NodeId, u64), to: (NodeId, u64), length: u64, now: Time) -> Vec<(u64, Stamp)> {
        let source = from.1..from.1 + length;
        let place = |offset: u64| offset.clamp(source.start, source.end) - from.1 + to.1;
        let moved = |(range, stamp): (&Range<u64>, &Stamp)| {
            let shift = stamp.shift.wrapping_add(from.1).wrapping_sub(to.1);
            (place(range.start)..place(range.end), Stamp { number: stamp.number, time: Some(now), shift })
        };
        let pieces = Vec::from_iter(self.node(from.0).contents.overlapping(&source).map(moved));
        let lost = self.clear(to.0, to.1..to.1 + length);
        for (range, stamp) in pieces {
            self.write(to.0, range, stamp);
        }
        let node = self.node_mut(to.0);
        node.size = node.size.max(to.1 + length);
        lost
    }

    /// Every path with its node, each directory before what is in it.
    pub fn paths(&self) -> impl Iterator<Item = (String, NodeId)> {
        let mut pending = vec![("/".to_owned(), Tree::ROOT)];
        std::iter::from_fn(move || {
            let (path, id) = pending.pop()?;
            let children = self.node(id).entries.iter().flatten().rev();
            pending.extend(children.map(|(name, child)| (paths::join(&path, name), *child)));
            Some((path, id))
        })
    }
}
