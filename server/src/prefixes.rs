//! Sprite's prefix table: which server has which part of the tree. Each store's root stands at its server's prefix.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::limits::MAX_NAME;
use spritefs_common::text::quoted;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{Prefix, PrefixesReply};

/// Names from the root down.
pub type TreePath = Vec<String>;

pub fn tree_path(text: &str) -> Result<TreePath> {
    let names: TreePath = text.split('/').filter(|name| !name.is_empty()).map(String::from).collect();
    let is_plain = |name: &String| name != "." && name != ".." && name.len() <= MAX_NAME && !name.contains('\0');
    let is_sound = text.starts_with('/') && names.iter().all(is_plain);
    is_sound.then_some(names).ok_or_else(|| Error::invalid("the path must start with / and have no . or .. in it"))
}

pub(crate) fn spell(names: &[String]) -> String {
    format!("/{}", names.join("/"))
}

#[derive(Clone)]
pub struct PrefixTable {
    /// With each server's address.
    entries: BTreeMap<TreePath, String>,
    own: TreePath,
}

impl Default for PrefixTable {
    fn default() -> PrefixTable {
        PrefixTable { entries: [(Vec::new(), String::new())].into(), own: Vec::new() }
    }
}

impl PrefixTable {
    /// `entries` are prefixes and addresses. With none, this server has the whole tree.
    pub fn new(entries: &[(String, String)], own: &str) -> Result<PrefixTable> {
        let parse =
            |prefix: &str| tree_path(prefix).map_err(|error| error.at(format_args!("prefix {}", quoted(prefix))));
        let mut table = PrefixTable { own: parse(own)?, ..PrefixTable::default() };
        table.entries.retain(|_, _| entries.is_empty());
        for (prefix, address) in entries {
            if table.entries.values().any(|other| other == address)
                || table.entries.insert(parse(prefix)?, address.clone()).is_some()
            {
                return Err(Error::invalid(format!(
                    "{} repeats a prefix or a server; give each once",
                    quoted(format!("{prefix}={address}"))
                )));
            }
        }
        match [Vec::new(), table.own.clone()].iter().find(|needed| !table.entries.contains_key(*needed)) {
            Some(missing) => {
                Err(Error::invalid(format!("the table lacks {0}; add --prefix {0}=HOST:PORT", spell(missing))))
            }
            None => Ok(table),
        }
    }

    /// Fails if the table has this server's address under another prefix than its own.
    pub fn check_address(&self, listening: &str) -> Result<()> {
        match self.entries.iter().find(|(prefix, address)| *address == listening && **prefix != self.own) {
            Some((prefix, _)) => Err(Error::invalid(format!(
                "the table gives {listening} the prefix {0}; add --domain {0}",
                spell(prefix)
            ))),
            None => Ok(()),
        }
    }

    /// The longest prefix of `path`.
    pub(crate) fn owner_of<'a>(&self, path: &'a [String]) -> &'a [String] {
        (0..=path.len())
            .rev()
            .map(|length| &path[..length])
            .find(|prefix| self.entries.contains_key(*prefix))
            .unwrap_or_default()
    }

    pub(crate) fn own(&self) -> &[String] {
        &self.own
    }

    /// The other servers' prefixes that lie directly in this server's part.
    pub(crate) fn next_below(&self) -> impl Iterator<Item = &TreePath> {
        let is_next =
            |prefix: &&TreePath| prefix.split_last().is_some_and(|(_, above)| self.owner_of(above) == self.own);
        self.entries.keys().filter(is_next)
    }

    /// As a client whose root is `subtree` sees the tree.
    pub(crate) fn reply(&self, subtree: &[String]) -> PrefixesReply {
        let top = self.owner_of(subtree);
        let visible = |(prefix, address): (&TreePath, &String)| {
            let path = if prefix == top { &[] } else { prefix.strip_prefix(subtree)? };
            Some(Prefix { path: spell(path), address: address.clone(), is_here: *prefix == self.own })
        };
        PrefixesReply { prefixes: self.entries.iter().filter_map(visible).collect() }
    }
}

/// The directories that stand for other servers' prefixes, so that listings show them and walks stop at them.
#[derive(Default)]
pub(crate) struct Borders {
    pub points: BTreeMap<FileId, TreePath>,
    /// Those, and the directories on the way to them. Moving one would leave the table wrong.
    pub fixed: BTreeSet<FileId>,
}
