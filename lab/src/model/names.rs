//! This module implements the model's operations on names, such as rename and remove. Each fails where POSIX says that
//! it must.

use spritefs_common::Result;

use super::tree::Walk;
use super::{Anomaly, Model, NameChange, NodeId, Outcome, Step, Tree, not_a_directory};
use crate::trace::paths;

impl Model {
    pub(super) fn stat(&mut self, path: &str) -> Option<Anomaly> {
        self.steps.push(Step::Stat { path: path.into(), node: self.tree.find(path) });
        None
    }

    pub(super) fn list(&mut self, path: &str) -> Option<Anomaly> {
        let found = self.tree.find(path);
        let node = found.filter(|node| self.tree.is_directory(*node));
        self.steps.push(Step::List { path: path.into(), node });
        node.is_none().then_some(if found.is_some() { Anomaly::Refused } else { Anomaly::Missing })
    }

    pub(super) fn make_parents(&mut self, path: &str) -> Result<()> {
        loop {
            match self.tree.walk(path) {
                Walk::Missing { parent, prefix } if prefix != path => {
                    self.tree.create(parent, prefix, true);
                    self.record(prefix, NameChange::Mkdir, None);
                }
                Walk::Blocked { prefix, .. } => return Err(not_a_directory(prefix)),
                _ => return Ok(()),
            }
        }
    }

    pub(super) fn make_directory(&mut self, path: &str) -> Outcome {
        self.make_parents(path)?;
        let made = self.vacancy(path).map(|parent| self.tree.create(parent, path, true));
        Ok(self.record(path, NameChange::Mkdir, made.is_none().then_some(Anomaly::Refused)))
    }

    pub(super) fn remove(&mut self, path: &str, change: NameChange) -> Option<Anomaly> {
        let Some(node) = self.tree.find(path) else { return self.record(path, change, Some(Anomaly::Missing)) };
        if !self.is_removable(node, change == NameChange::Rmdir) {
            return self.record(path, change, Some(Anomaly::Refused));
        }
        self.record(path, change, None);
        self.tree.unname(path);
        self.release(node);
        None
    }

    pub(super) fn rename(&mut self, from: &str, to: &str) -> Outcome {
        let change = NameChange::Rename(to.into());
        let Some(moved) = self.tree.find(from) else { return Ok(self.record(from, change, Some(Anomaly::Missing))) };
        if moved == Tree::ROOT || (from != to && paths::is_within(to, from)) {
            return Ok(self.record(from, change, Some(Anomaly::Refused)));
        }
        self.make_parents(to)?;
        let replaced = self.tree.find(to);
        if replaced == Some(moved) {
            return Ok(self.record(from, change, None));
        }
        if replaced.is_some_and(|replaced| !self.is_removable(replaced, self.tree.is_directory(moved))) {
            return Ok(self.record(from, change, Some(Anomaly::Refused)));
        }
        self.record(from, change, None);
        if let Some(parent) = self.vacancy(to).or_else(|| self.tree.unname(to)) {
            self.tree.name(parent, to, moved);
            self.tree.unname(from);
            [moved].into_iter().chain(replaced).for_each(|node| self.release(node));
        }
        Ok(None)
    }

    pub(super) fn link(&mut self, existing: &str, new: &str) -> Outcome {
        let change = NameChange::Link(new.into());
        let Some(node) = self.tree.find(existing) else {
            return Ok(self.record(existing, change, Some(Anomaly::Missing)));
        };
        self.make_parents(new)?;
        let parent = self.vacancy(new).filter(|_| !self.tree.is_directory(node));
        parent.inspect(|parent| self.tree.name(*parent, new, node));
        Ok(self.record(existing, change, parent.is_none().then_some(Anomaly::Refused)))
    }

    /// The directory in which `path` could be made.
    fn vacancy(&self, path: &str) -> Option<NodeId> {
        match self.tree.walk(path) {
            Walk::Missing { parent, prefix } if prefix == path => Some(parent),
            _ => None,
        }
    }

    fn is_removable(&self, node: NodeId, as_directory: bool) -> bool {
        node != Tree::ROOT
            && self.tree.node(node).entries.as_ref().map_or(!as_directory, |entries| as_directory && entries.is_empty())
    }

    fn record(&mut self, path: &str, change: NameChange, anomaly: Option<Anomaly>) -> Option<Anomaly> {
        self.steps.push(Step::Name { path: path.into(), change, succeeds: anomaly.is_none() });
        anomaly
    }
}
