//! This module resolves a path to the directory entry that it names, following symbolic links. The server runs it over
//! its own table, and a client over the directories that it has leased, so both resolve a path by the same rules.

use bytes::Bytes;
use prost::Message;
use spritefs_common::limits::{MAX_NAME, MAX_PATH};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result};

use crate::{Kind, Path, redirect};

/// Linux's limit.
pub const MAX_SYMLINKS: usize = 40;

/// What a name stands for. It is stored as it is here.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Node {
    #[prost(uint64, tag = "1")]
    pub file: u64,
    #[prost(enumeration = "Kind", tag = "2")]
    pub kind: i32,
}

impl Node {
    pub fn directory(file: FileId) -> Node {
        Node { file: file.0, kind: Kind::Directory.into() }
    }

    pub fn id(self) -> FileId {
        FileId(self.file)
    }

    pub fn regular_file(self, path: &[u8]) -> Result<FileId> {
        match self.kind() {
            Kind::File => Ok(self.id()),
            Kind::Directory => Err(fault(ErrorKind::IsDirectory, path)),
            Kind::Symlink => Err(fault(ErrorKind::Loop, path)),
            _ => Err(Error::invalid(format!("{} is a special file, and has no contents", quoted(path)))),
        }
    }

    pub fn is_directory(self) -> bool {
        self.kind() == Kind::Directory
    }
}

/// A name in a directory, taken or not.
pub struct Place {
    pub directory: FileId,
    /// `None` if the path ended in `.` or `..`, or had no names.
    pub name: Option<Bytes>,
    pub entry: Option<Node>,
}

impl Place {
    pub fn name(&self) -> Result<&Bytes> {
        self.name.as_ref().ok_or_else(|| Error::invalid("the path must end in a name other than \".\" and \"..\""))
    }

    pub fn vacancy(&self) -> Result<&Bytes> {
        match self.entry {
            Some(_) => Err(fault(ErrorKind::Exists, self.name.as_deref().unwrap_or(b"."))),
            None => self.name(),
        }
    }

    pub fn occupant(&self) -> Result<(&Bytes, Node)> {
        Ok((self.name()?, self.node()?))
    }

    pub fn node(&self) -> Result<Node> {
        self.entry.ok_or_else(|| fault(ErrorKind::NotFound, self.name.as_deref().unwrap_or(b".")))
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

/// The names that a walk has yet to take.
pub struct Rest(Vec<Bytes>);

impl Rest {
    pub fn of(names: &Bytes) -> Rest {
        let mut rest = Rest(Vec::new());
        rest.push(names);
        rest
    }

    /// As a path that begins with `first`.
    pub fn after(&self, first: &[u8]) -> Bytes {
        Vec::from_iter([first].into_iter().chain(self.0.iter().rev().map(|name| &name[..]))).join(&b'/').into()
    }

    /// Says that the walk goes on at another server, from `start`.
    pub fn elsewhere(&self, start: &[u8]) -> Error {
        let path = self.after(start);
        if path.len() > MAX_PATH { fault(ErrorKind::NameTooLong, &path) } else { redirect(&path) }
    }

    fn push(&mut self, names: &Bytes) {
        let each = names.rsplit(|byte| *byte == b'/').filter(|name| !name.is_empty());
        self.0.extend(each.map(|name| names.slice_ref(name)));
    }
}

/// Why a walk that may be left unfinished has stopped.
pub enum Stop<E> {
    Failed(E),
    /// Whoever knows more must go on from here.
    Resume(Path),
}

impl<E: From<Error>> From<Error> for Stop<E> {
    fn from(error: Error) -> Stop<E> {
        Stop::Failed(error.into())
    }
}

/// A tree can stop the walk with an error, or for a reason of its own.
pub trait Tree {
    type Stop: From<Error>;

    /// `name` is a valid one, or `..`.
    fn look_up(&mut self, directory: FileId, name: &Bytes, rest: &Rest) -> Result<Option<Node>, Self::Stop>;
    fn read_link(&mut self, link: &Place, rest: &Rest) -> Result<Bytes, Self::Stop>;
    /// Where an absolute `target` starts.
    fn root(&mut self, target: &[u8], rest: &Rest) -> Result<FileId, Self::Stop>;
}

/// Every name but the last must exist. `follow` says whether a symbolic link in last place is followed.
pub fn walk<T: Tree>(tree: &mut T, start: Node, names: &Bytes, follow: bool) -> Result<Place, T::Stop> {
    if names.len() > MAX_PATH {
        return Err(fault(ErrorKind::NameTooLong, names).into());
    }
    let at = |node: Node| Place { directory: node.id(), name: None, entry: Some(node) };
    let (mut place, mut rest, mut symlinks) = (at(start), Rest::of(names), 0);
    while let Some(name) = rest.0.pop() {
        place = step(tree, &place, name, &rest)?;
        if place.entry.is_some_and(|entry| entry.kind() == Kind::Symlink) && (follow || !rest.0.is_empty()) {
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return Err(fault(ErrorKind::Loop, names).into());
            }
            let target = tree.read_link(&place, &rest)?;
            place = at(Node::directory(if target.starts_with(b"/") {
                tree.root(&target, &rest)?
            } else {
                place.directory
            }));
            rest.push(&target);
        }
    }
    Ok(place)
}

fn step<T: Tree>(tree: &mut T, from: &Place, name: Bytes, rest: &Rest) -> Result<Place, T::Stop> {
    let parent = from.node()?;
    if !parent.is_directory() {
        return Err(fault(ErrorKind::NotDirectory, from.name.as_deref().unwrap_or(b".")).into());
    }
    let (entry, name) = match &name[..] {
        b"." => (Some(parent), None),
        b".." => (tree.look_up(parent.id(), &name, rest)?, None),
        long if long.len() > MAX_NAME => return Err(fault(ErrorKind::NameTooLong, long).into()),
        odd if odd.contains(&0) => return Err(fault(ErrorKind::Invalid, odd).into()),
        _ => (tree.look_up(parent.id(), &name, rest)?, Some(name)),
    };
    Ok(Place { directory: parent.id(), name, entry })
}
