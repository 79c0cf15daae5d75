//! Where this server's part of the tree ends, and how much of it a client's token lets it reach.

use bytes::Bytes;
use spritefs_common::text::quoted;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result};
use spritefs_proto::{Kind, Ownership, Path};

use super::call::Call;
use super::context::Context;
use crate::access::{Grant, denied};
use crate::namespace::{self, NewFile, Scope};
use crate::prefixes::{Borders, TreePath, spell};

/// At the start: makes the root, and the directories that stand for other servers' prefixes.
pub fn make_borders(context: &Context) -> Result<()> {
    let (table, mut borders, call) = (&context.config.prefixes, Borders::default(), &mut Call::internal(context));
    call.transact(|txn| txn.namespace().ensure_root())?;
    for prefix in table.next_below() {
        let mut directory = FileId::ROOT;
        for name in &prefix[table.own().len()..] {
            let found = directory_in(call, directory, name);
            directory = found.map_err(|error| error.at(format_args!("prefix {}", spell(prefix))))?;
            borders.fixed.insert(directory);
        }
        if !call.view(|txn| namespace::is_empty(&txn.store, directory))? {
            let prefix = spell(prefix);
            return Err(Error::invalid(format!(
                "this store has files in {prefix}, which another server's would hide; move them first"
            )));
        }
        borders.points.insert(directory, prefix.clone());
    }
    if !borders.points.is_empty() {
        context.syncer.sync_all()?;
    }
    context.borders.get_or_init(|| borders);
    Ok(())
}

/// Makes it if it is missing.
fn directory_in(call: &mut Call, parent: FileId, name: &str) -> Result<FileId> {
    call.transact(|txn| {
        let place = txn.namespace().locate(&Path { start: parent.0, names: name.to_owned().into() }, false)?;
        let (kind, ownership) = (Kind::Directory, Ownership { mode: 0o755, ..Ownership::default() });
        match place.entry {
            Some(entry) if entry.kind() == kind => Ok(entry.id()),
            Some(_) => {
                Err(Error::invalid(format!("{} is not a directory in this store; move it first", quoted(name))).into())
            }
            None => {
                let new = NewFile { file: txn.new_file(), kind, ownership, target: Bytes::new() };
                Ok(txn.namespace().make(&place, new)?.id())
            }
        }
    })
}

/// What the bearer of `grant` can reach here, and where the ways out lead.
pub fn scope_of(context: &Context, grant: &Grant) -> Result<Scope> {
    let (table, subtree) = (&context.config.prefixes, &grant.subtree[..]);
    let (root, above) = match table.own().strip_prefix(subtree) {
        Some(below) => (FileId::ROOT, below.split_last().map(|(_, parent)| spell(parent))),
        None if table.owner_of(subtree) == table.own() => (subtree_root(context, &subtree[table.own().len()..])?, None),
        None => return Err(denied("this token's subtree is on another server")),
    };
    let visible = |(point, prefix): (&FileId, &TreePath)| Some((*point, spell(prefix.strip_prefix(subtree)?)));
    let borders = context.borders.get_or_init(Borders::default);
    Ok(Scope {
        root,
        client: ClientId(0),
        above,
        below: borders.points.iter().filter_map(visible).collect(),
        fixed: borders.fixed.clone(),
    })
}

/// Through no symbolic link: whoever may write beside the subtree could otherwise move it anywhere.
fn subtree_root(context: &Context, names: &[String]) -> Result<FileId> {
    let step = |parent: FileId, name: &String| {
        let path = Path { start: parent.0, names: name.clone().into() };
        match Call::internal(context).view(|txn| txn.namespace().find(&path, false)) {
            Ok(found) if found.kind() == Kind::Directory => Ok(found.id()),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Err(denied("this token's subtree is not a directory; make it with a token that is not confined")),
        }
    };
    names.iter().try_fold(FileId::ROOT, step)
}
