//! A trace names files by path, but the kernel's requests carry only node numbers and single names. This module
//! remembers the names that a recording has seen, and rebuilds each node's path from them.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::limits::MAX_PATH;
use spritefs_common::text::printable;
use spritefs_proto::Kind;

use crate::NodeId;
use crate::kernel::Described;
use crate::tree::ROOT;

pub type Name = (NodeId, Box<[u8]>);

#[derive(Clone, Copy)]
pub struct Named {
    pub node: NodeId,
    pub is_directory: bool,
}

impl Named {
    /// Also returns the file's size.
    pub fn of(Described { node, attributes, .. }: Described) -> (Named, u64) {
        (Named { node, is_directory: attributes.kind() == Kind::Directory }, attributes.size)
    }

    /// In a trace, one file is as good as another.
    pub fn can_stand_for(self, other: Named) -> bool {
        self.node == other.node || !(self.is_directory || other.is_directory)
    }
}

/// What a name that a lookup has found is to the recording.
pub enum Found {
    Known,
    /// It existed before the recording, as far as can be told. This is the path that it had then.
    Older(String),
    /// Another client has made it.
    Newer,
}

pub struct Paths {
    nodes: BTreeMap<Name, Named>,
    /// Names that have been removed from the directories in `origins`.
    former: BTreeSet<Name>,
    /// The name that each was last reached by.
    names: BTreeMap<NodeId, Name>,
    /// Where directories that are older than the recording were when it began.
    origins: BTreeMap<NodeId, String>,
}

impl Paths {
    pub fn new() -> Paths {
        let (nodes, former, names) = Default::default();
        Paths { nodes, former, names, origins: [(ROOT, String::new())].into() }
    }

    pub fn count(&self) -> usize {
        self.nodes.len() + self.former.len()
    }

    pub fn get(&self, name: &Name) -> Option<Named> {
        self.nodes.get(name).copied()
    }

    pub fn of_name(&self, directory: NodeId, name: &[u8]) -> Option<String> {
        let (mut names, mut above) = (vec![name], directory);
        while above != ROOT {
            // Another client's renames can leave a cycle here.
            let (directory, name) = self.names.get(&above).filter(|_| names.len() < MAX_PATH)?;
            names.push(name);
            above = *directory;
        }
        Some(names.iter().rev().flat_map(|name| ["/".into(), printable(name)]).collect())
    }

    pub fn of(&self, node: NodeId) -> Option<String> {
        if node == ROOT {
            Some("/".into())
        } else {
            self.names.get(&node).and_then(|(directory, name)| self.of_name(*directory, name))
        }
    }

    fn entries(&self, directory: NodeId) -> impl Iterator<Item = &Name> {
        let from = self.nodes.range((directory, Box::default())..);
        from.map(|(name, _)| name).take_while(move |name| name.0 == directory)
    }

    pub fn has_entries(&self, name: &Name) -> bool {
        self.get(name).is_some_and(|named| self.entries(named.node).next().is_some())
    }

    /// Of a directory that another client has moved to `name`.
    pub fn former_place(&self, named: Named, name: &Name) -> Option<Name> {
        self.names.get(&named.node).filter(|old| named.is_directory && *old != name).cloned()
    }

    /// Returns whether the name is new.
    pub fn add(&mut self, name: Name, named: Named) -> bool {
        self.names.insert(named.node, name.clone());
        self.nodes.insert(name, named).is_none()
    }

    /// For a name that has been found, not made.
    pub fn find(&mut self, name: Name, named: Named) -> Found {
        if !self.add(name.clone(), named) {
            return Found::Known;
        }
        let entries = Vec::from_iter(self.entries(named.node).cloned());
        let was_met = self.origins.remove(&named.node).is_some() || !entries.is_empty();
        entries.iter().for_each(|entry| _ = self.remove(entry));
        let Some(above) = self.origins.get(&name.0).filter(|_| !was_met && !self.former.contains(&name)) else {
            return Found::Newer;
        };
        let origin = format!("{above}/{}", printable(&name.1));
        if named.is_directory {
            self.origins.insert(named.node, origin.clone());
        }
        Found::Older(origin)
    }

    pub fn remove(&mut self, name: &Name) -> Option<Named> {
        let named = self.nodes.remove(name)?;
        if self.names.get(&named.node) == Some(name) {
            self.names.remove(&named.node);
        }
        if self.origins.contains_key(&name.0) {
            self.former.insert(name.clone());
        }
        Some(named)
    }
}
