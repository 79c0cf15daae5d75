//! From a path to the directory entry that it names.

use bytes::Bytes;
use spritefs_common::limits::{MAX_NAME, MAX_PATH};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Kind, Path, redirect};

use super::Scope;
use crate::store::Transaction;
use crate::store::schema::{Entry, Inode, Tag};

/// Linux's limit.
const MAX_SYMLINKS: usize = 40;

/// A name in a directory, taken or not.
pub struct Place {
    pub directory: FileId,
    /// `None` if the path ended in `.` or `..`, or had no names.
    name: Option<Bytes>,
    pub entry: Option<Entry>,
}

impl Place {
    pub fn name(&self) -> Result<&[u8]> {
        self.name.as_deref().ok_or_else(|| Error::invalid("the path must end in a name other than \".\" and \"..\""))
    }

    pub fn vacancy(&self) -> Result<&[u8]> {
        match self.entry {
            Some(_) => Err(fault(ErrorKind::Exists, self.name.as_deref().unwrap_or(b"."))),
            None => self.name(),
        }
    }

    pub fn occupant(&self) -> Result<(&[u8], Entry)> {
        let name = self.name()?;
        Ok((name, self.entry.ok_or_else(|| fault(ErrorKind::NotFound, name))?))
    }

    pub fn inode(&self, view: &Transaction) -> Result<Inode> {
        match self.entry {
            Some(entry) => view.inode(FileId(entry.file)),
            None => Err(fault(ErrorKind::NotFound, self.name()?)),
        }
    }
}

pub fn fault(kind: ErrorKind, name: &[u8]) -> Error {
    let what = match kind {
        ErrorKind::NotFound => "does not exist",
        ErrorKind::Exists => "exists already",
        ErrorKind::NotDirectory => "is not a directory",
        ErrorKind::IsDirectory => "is a directory",
        ErrorKind::NotEmpty => "is not empty",
        ErrorKind::NameTooLong => "is too long",
        ErrorKind::Loop => "leads through too many symbolic links",
        _ => "is not a valid name",
    };
    Error::new(kind, format!("{} {what}", quoted(name)))
}

pub fn find(view: &Transaction, scope: &Scope, path: &Path, follow: bool) -> Result<Inode> {
    locate(view, scope, path, follow)?.inode(view)
}

/// Every name but the last must exist. `follow` says whether a symbolic link in last place is followed.
pub fn locate(view: &Transaction, scope: &Scope, path: &Path, follow: bool) -> Result<Place> {
    if path.names.len() > MAX_PATH {
        return Err(fault(ErrorKind::NameTooLong, &path.names));
    }
    let start = match path.start {
        0 => directory(scope.root.0),
        file => Entry { file, kind: scope.inode(view, FileId(file))?.attributes.kind },
    };
    if let Some(border) = scope.below.get(&FileId(start.file)) {
        return Err(goes_on(border.as_bytes(), std::slice::from_ref(&path.names)));
    }
    let mut place = Place { directory: FileId(start.file), name: None, entry: Some(start) };
    let (mut remaining, mut symlinks) = (Vec::new(), 0);
    push_names(&mut remaining, &path.names);
    while let Some(name) = remaining.pop() {
        let leaves_root = name == b".."[..] && place.entry.is_some_and(|entry| entry.file == scope.root.0);
        place = step(view, &place, if leaves_root { Bytes::from_static(b".") } else { name })?;
        let border = if leaves_root {
            scope.above.as_ref()
        } else {
            place.entry.and_then(|entry| scope.below.get(&FileId(entry.file)))
        };
        if let Some(border) = border {
            return Err(goes_on(border.as_bytes(), &remaining));
        }
        let followed = |entry: &Entry| entry.kind() == Kind::Symlink && (follow || !remaining.is_empty());
        if let Some(link) = place.entry.filter(followed) {
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return Err(fault(ErrorKind::Loop, &path.names));
            }
            let target = view.inode(FileId(link.file))?.target;
            if target.starts_with(b"/") && scope.above.is_some() {
                return Err(goes_on(&target, &remaining));
            }
            let from = if target.starts_with(b"/") { scope.root } else { place.directory };
            place = Place { directory: from, name: None, entry: Some(directory(from.0)) };
            push_names(&mut remaining, &target);
        }
    }
    Ok(place)
}

fn goes_on(start: &[u8], remaining: &[Bytes]) -> Error {
    let path = remaining.iter().rev().fold(start.to_vec(), |path, name| [&path[..], b"/", name].concat());
    if path.len() > MAX_PATH { fault(ErrorKind::NameTooLong, &path) } else { redirect(&path) }
}

fn step(view: &Transaction, from: &Place, name: Bytes) -> Result<Place> {
    let from_name = from.name.as_deref().unwrap_or(b".");
    let parent = from.entry.ok_or_else(|| fault(ErrorKind::NotFound, from_name))?;
    if parent.kind() != Kind::Directory {
        return Err(fault(ErrorKind::NotDirectory, from_name));
    }
    let (entry, name) = match &name[..] {
        b"." => (Some(parent), None),
        b".." => (Some(directory(view.inode(FileId(parent.file))?.parent)), None),
        long if long.len() > MAX_NAME => return Err(fault(ErrorKind::NameTooLong, long)),
        odd if odd.contains(&0) => return Err(fault(ErrorKind::Invalid, odd)),
        plain => (view.get(&Tag::Entry.key_with(parent.file, plain))?, Some(name)),
    };
    Ok(Place { directory: FileId(parent.file), name, entry })
}

/// Pushes so that the first name pops first.
fn push_names(stack: &mut Vec<Bytes>, names: &Bytes) {
    stack.extend(names.rsplit(|byte| *byte == b'/').filter(|name| !name.is_empty()).map(|name| names.slice_ref(name)));
}

fn directory(file: u64) -> Entry {
    Entry { file, kind: Kind::Directory.into() }
}
