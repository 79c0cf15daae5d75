//! Sprite's prefix table: which server has which part of the tree. Each store's root stands at its server's prefix.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use spritefs_common::limits::MAX_NAME;
use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{Kind, Ownership, Path, Prefix, PrefixesReply};

use crate::access::{Grant, denied};
use crate::caller::Caller;
use crate::namespace::{self, Blueprint, Scope, Visit};
use crate::server::Server;

/// Names from the root down.
pub type TreePath = Vec<String>;

pub fn tree_path(text: &str) -> Result<TreePath> {
    let names: TreePath = text.split('/').filter(|name| !name.is_empty()).map(String::from).collect();
    let is_plain = |name: &String| name != "." && name != ".." && name.len() <= MAX_NAME && !name.contains('\0');
    let is_sound = text.starts_with('/') && names.iter().all(is_plain);
    is_sound.then_some(names).ok_or_else(|| Error::invalid("the path must start with / and have no . or .. in it"))
}

fn spell(names: &[String]) -> String {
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
    fn owner_of<'a>(&self, path: &'a [String]) -> &'a [String] {
        (0..=path.len())
            .rev()
            .map(|length| &path[..length])
            .find(|prefix| self.entries.contains_key(*prefix))
            .unwrap_or_default()
    }

    /// As the bearer of `grant` sees the tree.
    pub(crate) fn reply(&self, grant: &Grant) -> PrefixesReply {
        let top = self.owner_of(&grant.subtree);
        let visible = |(prefix, address): (&TreePath, &String)| {
            let path = if prefix == top { &[] } else { prefix.strip_prefix(&grant.subtree[..])? };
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

impl Server {
    pub(crate) fn make_borders(&self) -> Result<Borders> {
        let (table, mut borders) = (&self.config.prefixes, Borders::default());
        let is_next =
            |prefix: &&TreePath| prefix.split_last().is_some_and(|(_, parent)| table.owner_of(parent) == table.own);
        for prefix in table.entries.keys().filter(is_next) {
            let mut directory = FileId::ROOT;
            for name in &prefix[table.own.len()..] {
                directory = self
                    .directory_in(directory, name)
                    .map_err(|error| error.at(format_args!("prefix {}", spell(prefix))))?;
                borders.fixed.insert(directory);
            }
            let inside = Path { start: directory.0, names: Bytes::new() };
            if !self
                .view(&Caller::server(), |view| namespace::list(view, &Visit::default(), &inside, b""))?
                .entries
                .is_empty()
            {
                let prefix = spell(prefix);
                return Err(Error::invalid(format!(
                    "this store has files in {prefix}, which another server's would hide; move them first"
                )));
            }
            borders.points.insert(directory, prefix.clone());
        }
        if !borders.points.is_empty() {
            self.sync_all()?;
        }
        Ok(borders)
    }

    /// Makes it if it is missing.
    fn directory_in(&self, parent: FileId, name: &str) -> Result<FileId> {
        self.change(&Caller::server(), 0, |namespace| {
            let place = namespace.locate(&Path { start: parent.0, names: name.to_owned().into() }, false)?;
            let (kind, ownership) = (Kind::Directory, Ownership { mode: 0o755, ..Ownership::default() });
            match place.entry {
                Some(entry) if entry.kind() == kind => Ok(FileId(entry.file)),
                Some(_) => {
                    Err(Error::invalid(format!("{} is not a directory in this store; move it first", quoted(name))))
                }
                None => Ok(namespace
                    .make(&place, Blueprint { file: self.new_file(), kind, ownership, target: Bytes::new() })?
                    .id()),
            }
        })
    }

    /// What the bearer of `grant` can reach here, and where the ways out lead.
    pub(crate) fn scope_of(&self, grant: &Grant) -> Result<Scope> {
        let (table, subtree) = (&self.config.prefixes, &grant.subtree[..]);
        let (root, above) = match table.own.strip_prefix(subtree) {
            Some(below) => (FileId::ROOT, below.split_last().map(|(_, parent)| spell(parent))),
            None if table.owner_of(subtree) == table.own => (self.subtree_root(&subtree[table.own.len()..])?, None),
            None => return Err(denied("this token's subtree is on another server")),
        };
        let visible = |(point, prefix): (&FileId, &TreePath)| Some((*point, spell(prefix.strip_prefix(subtree)?)));
        let borders = self.borders.get_or_init(Borders::default);
        Ok(Scope {
            root,
            client: ClientId(0),
            above,
            below: borders.points.iter().filter_map(visible).collect(),
            fixed: borders.fixed.clone(),
        })
    }

    /// Through no symbolic link: whoever may write beside the subtree could otherwise move it anywhere.
    fn subtree_root(&self, names: &[String]) -> Result<FileId> {
        let step = |parent: FileId, name: &String| {
            let path = Path { start: parent.0, names: name.clone().into() };
            match self.view(&Caller::server(), |view| namespace::find(view, &Visit::default(), &path, false)) {
                Ok(found) if found.kind() == Kind::Directory => Ok(found.id()),
                Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
                _ => Err(denied("this token's subtree is not a directory; make it with a token that is not confined")),
            }
        };
        names.iter().try_fold(FileId::ROOT, step)
    }
}
