//! The paths of the nodes that a recording has seen. The kernel speaks only of numbers and single names.

use std::collections::BTreeMap;

use spritefs_common::limits::MAX_PATH;
use spritefs_common::text::printable;

use crate::NodeId;
use crate::tree::ROOT;

pub type Name = (NodeId, Box<[u8]>);

pub struct Paths {
    nodes: BTreeMap<Name, NodeId>,
    /// The name that each was last reached by.
    names: BTreeMap<NodeId, Name>,
    /// Where directories that are older than the recording were when it began.
    origins: BTreeMap<NodeId, String>,
}

impl Paths {
    pub fn new() -> Paths {
        Paths { nodes: BTreeMap::new(), names: BTreeMap::new(), origins: [(ROOT, String::new())].into() }
    }

    pub fn count(&self) -> usize {
        self.nodes.len()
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

    /// Returns whether the name is new.
    pub fn add(&mut self, name: Name, node: NodeId) -> bool {
        self.names.insert(node, name.clone());
        self.nodes.insert(name, node).is_none()
    }

    /// For a name that has been found, not made. If it is new, returns its path when the recording began.
    pub fn find(&mut self, directory: NodeId, name: &[u8], node: NodeId, is_directory: bool) -> Option<String> {
        let is_new = self.add((directory, name.into()), node);
        let origin = format!("{}/{}", self.origins.get(&directory).filter(|_| is_new)?, printable(name));
        if is_directory {
            self.origins.insert(node, origin.clone());
        }
        Some(origin)
    }

    pub fn remove(&mut self, name: &Name) -> Option<NodeId> {
        let node = self.nodes.remove(name)?;
        if self.names.get(&node) == Some(name) {
            self.names.remove(&node);
        }
        Some(node)
    }
}
