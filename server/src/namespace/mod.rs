//! Names and inodes, as changes within one transaction of the store.
//!
//! A file's link count is the number of its entries. A directory has one entry, and counts two links plus one for each
//! subdirectory. The directories form a tree, and an inode without a name is listed as an orphan.
//!
//! The namespace knows nothing of leases. It records what it reads and changes, and its caller checks that for
//! conflicts.

mod accesses;
pub mod contents;
mod directories;
pub mod removed;
mod scope;
#[cfg(test)]
mod tests;
mod walk;

use std::collections::BTreeSet;

pub use accesses::Accesses;
use bytes::Bytes;
pub use directories::{LIST_PAGE, is_empty, lies_within, name_of, page};
pub use scope::Scope;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Time};
use spritefs_proto::walk::{Place, Stop, fault};
use spritefs_proto::{self as proto, Attributes, Kind, Ownership, Path};

use self::walk::Walk;
use crate::store::schema::{Entry, Inode, Tag};
use crate::store::{Attempt, Transaction};

/// What a new file is to be.
pub struct NewFile {
    pub file: FileId,
    pub kind: Kind,
    pub ownership: Ownership,
    pub target: Bytes,
}

/// A file that has ceased to exist, and who may still hold dirty data of it.
#[derive(Clone, Copy)]
pub struct Destroyed {
    pub file: FileId,
    pub last_writer: ClientId,
}

/// What the namespace needs to know of the clients that hold files.
pub trait Holders: Copy {
    /// Whether the file is in use, and so must outlive its last name.
    fn keep(&self, inode: &Inode) -> bool;
    /// Whether the caller may have queued changes in the directory, and so knows it better than the server does.
    fn caller_knows_better(&self, directory: FileId) -> bool;
}

/// The result of a lookup that may be handed back to the caller.
pub enum Lookup<T> {
    Found(T),
    /// The caller must go on by itself from here.
    Resume(Path),
}

pub struct Namespace<'a, 'store, H> {
    pub transaction: &'a mut Transaction<'store>,
    pub scope: &'a Scope,
    pub accesses: &'a mut Accesses,
    pub holders: H,
    pub now: Time,
}

impl<H: Holders> Namespace<'_, '_, H> {
    /// For a change. All that the caller had queued has come before that, so the server knows the whole path.
    pub fn locate(&mut self, path: &Path, follow: bool) -> Attempt<Place> {
        match self.walk(path, follow, &|_| false)? {
            Lookup::Found(place) => Ok(place),
            Lookup::Resume(_) => unreachable!("this walk stops nowhere"),
        }
    }

    pub fn find(&mut self, path: &Path, follow: bool) -> Attempt<Inode> {
        let place = self.locate(path, follow)?;
        self.inode_at(&place)
    }

    /// For a call that may overtake the caller's queued changes.
    pub fn look_up(&mut self, path: &Path, follow: bool) -> Attempt<Lookup<Place>> {
        let holders = self.holders;
        self.walk(path, follow, &|directory| holders.caller_knows_better(directory))
    }

    pub fn inode_at(&mut self, place: &Place) -> Attempt<Inode> {
        let file = place.node()?.id();
        self.accesses.read.push(file);
        self.accesses.found = Some(file);
        self.transaction.inode(file)
    }

    pub fn look_up_directory(&mut self, path: &Path) -> Attempt<Lookup<FileId>> {
        match self.look_up(path, true)? {
            Lookup::Found(place) => match self.inode_at(&place)? {
                inode if inode.kind() == Kind::Directory => Ok(Lookup::Found(inode.id())),
                _ => Err(fault(ErrorKind::NotDirectory, &path.names).into()),
            },
            Lookup::Resume(rest) => Ok(Lookup::Resume(rest)),
        }
    }

    fn walk(&mut self, path: &Path, follow: bool, stops_at: &dyn Fn(FileId) -> bool) -> Attempt<Lookup<Place>> {
        match Walk::new(self.transaction, self.scope, self.accesses, stops_at).follow(path, follow) {
            Ok(place) => Ok(Lookup::Found(place)),
            Err(Stop::Resume(rest)) => Ok(Lookup::Resume(rest)),
            Err(Stop::Failed(abort)) => Err(abort),
        }
    }

    pub fn ensure_root(&mut self) -> Attempt<()> {
        if self.transaction.find_inode(FileId::ROOT)?.is_none() {
            let ownership = Ownership { mode: 0o1777, ..Ownership::default() };
            let new = NewFile { file: FileId::ROOT, kind: Kind::Directory, ownership, target: Bytes::new() };
            self.transaction.put_inode(&self.new_inode(new, FileId::ROOT)?);
        }
        Ok(())
    }

    pub fn make(&mut self, place: &Place, new: NewFile) -> Attempt<Inode> {
        let name = place.vacancy()?;
        let inode = self.new_inode(new, place.directory)?;
        self.accesses.made = Some(inode.id());
        self.transaction.put_inode(&inode);
        self.add_entry(place.directory, name, &inode)?;
        Ok(inode)
    }

    /// Makes a file with no name, which lasts only while it is in use.
    pub fn make_nameless(&mut self, directory: FileId, new: NewFile) -> Attempt<Inode> {
        let mut inode = self.new_inode(new, directory)?;
        inode.attributes.links = 0;
        self.transaction.put_inode(&inode);
        self.transaction.put(Tag::Orphan.key(inode.id().0), &());
        // A client makes a lost file again by its name, and this one has none.
        self.transaction.force();
        Ok(inode)
    }

    /// `is_first` allows a file that has no name.
    pub fn link(&mut self, existing: &Path, new: &Path, is_first: bool) -> Attempt<()> {
        let mut inode = self.find(existing, false)?;
        let place = self.locate(new, false)?;
        let name = place.vacancy()?;
        if inode.kind() == Kind::Directory {
            return Err(fault(ErrorKind::IsDirectory, &existing.names).into());
        }
        match inode.attributes.links {
            0 if is_first => self.transaction.delete(Tag::Orphan.key(inode.id().0)),
            0 => return Err(fault(ErrorKind::NotFound, &existing.names).into()),
            _ => {}
        }
        inode.attributes.links = inode.attributes.links.saturating_add(1);
        self.touch_named(&mut inode, place.directory);
        self.add_entry(place.directory, name, &inode)
    }

    pub fn remove(&mut self, path: &Path, directory: bool) -> Attempt<Option<Destroyed>> {
        let place = self.locate(path, false)?;
        let (name, entry) = place.occupant()?;
        self.check_removable(&place, entry, directory)?;
        self.transaction.mark_essential();
        self.remove_entry(place.directory, name, entry)?;
        self.drop_link(FileId(entry.file))
    }

    pub fn rename(&mut self, from: &Place, to: &Place) -> Attempt<Option<Destroyed>> {
        let ((old_name, moved), new_name) = (from.occupant()?, to.name()?);
        let is_directory = moved.kind() == Kind::Directory;
        if to.entry.is_some_and(|replaced| replaced.file == moved.file) {
            return Ok(None);
        }
        self.check_movable(moved, from, to)?;
        let mut destroyed = None;
        if let Some(replaced) = to.entry {
            self.check_removable(to, replaced, is_directory)?;
            self.remove_entry(to.directory, new_name, replaced)?;
            destroyed = self.drop_link(FileId(replaced.file))?;
        }
        let mut inode = self.transaction.inode(FileId(moved.file))?;
        self.touch_named(&mut inode, to.directory);
        self.remove_entry(from.directory, old_name, moved)?;
        self.add_entry(to.directory, new_name, &inode)?;
        Ok(destroyed)
    }

    pub fn exchange(&mut self, one: &Place, other: &Place) -> Attempt<()> {
        let sides = [(one, one.occupant()?, other), (other, other.occupant()?, one)];
        if one.entry == other.entry {
            return Ok(());
        }
        for (from, (_, moved), to) in sides {
            self.check_movable(moved, from, to)?;
        }
        for (from, (name, moved), _) in sides {
            self.remove_entry(from.directory, name, moved)?;
        }
        for (_, (_, moved), to) in sides {
            let mut inode = self.transaction.inode(moved.id())?;
            self.touch_named(&mut inode, to.directory);
            self.add_entry(to.directory, to.name()?, &inode)?;
        }
        Ok(())
    }

    pub fn set_attributes(&mut self, mut inode: Inode, request: &proto::SetAttributesRequest) -> Attempt<()> {
        request.extended.iter().try_for_each(|change| change.apply(&mut inode.extended))?;
        inode.attributes.set(request, self.now);
        self.accesses.changed.push(inode.id());
        self.transaction.put_inode(&inode);
        Ok(())
    }

    /// Whether the file has a name. A directory that has been removed lives on for as long as it is leased.
    pub fn is_named(&self, file: FileId) -> Attempt<bool> {
        Ok(self.transaction.inode(file)?.attributes.links > 0)
    }

    /// Destroys the file if it has no name and is not in use.
    pub fn reap(&mut self, inode: &Inode) -> Attempt<Option<Destroyed>> {
        let file = inode.id();
        if inode.attributes.links > 0 || self.holders.keep(inode) {
            return Ok(None);
        }
        self.accesses.destroyed.push(file);
        removed::remember(self.transaction, inode)?;
        if inode.kind() == Kind::Directory && self.transaction.get::<u64>(&Tag::Held.key(file.0))?.is_some() {
            self.transaction.delete(Tag::Held.key(file.0));
        }
        self.transaction.trim(file, 0)?;
        self.transaction.delete(Tag::Inode.key(file.0));
        self.transaction.delete(Tag::Orphan.key(file.0));
        Ok(Some(Destroyed { file, last_writer: ClientId(inode.last_writer) }))
    }

    fn check_movable(&mut self, moved: Entry, from: &Place, to: &Place) -> Attempt<()> {
        if self.scope.fixed.contains(&FileId(moved.file)) {
            return Err(Error::new(
                ErrorKind::CrossServer,
                "the directory holds another server's prefix, and cannot be moved",
            )
            .into());
        }
        if moved.is_directory() && from.directory != to.directory && self.would_enclose(moved.id(), from, to)? {
            return Err(Error::invalid("a directory cannot be moved into itself").into());
        }
        Ok(())
    }

    fn would_enclose(&mut self, moved: FileId, from: &Place, to: &Place) -> Attempt<bool> {
        let mut common = BTreeSet::new();
        lies_within(self.transaction, from.directory, FileId::ROOT, |above| _ = common.insert(above))?;
        // A client with the sole lease of a directory on the way up may have moved it.
        let see = |above| {
            if !common.contains(&above) {
                self.accesses.read.push(above)
            }
        };
        lies_within(self.transaction, to.directory, moved, see)
    }

    fn new_inode(&self, new: NewFile, parent: FileId) -> Attempt<Inode> {
        let NewFile { file, kind, ownership, target } = new;
        let attributes = Attributes::of_new(file, kind, ownership, &target, self.now)?;
        Ok(Inode { attributes, parent: parent.0, target, ..Inode::default() })
    }

    fn touch_named(&mut self, inode: &mut Inode, parent: FileId) {
        (inode.parent, inode.may_have_left_parent, inode.attributes.changed) = (parent.0, false, self.now.0);
        self.accesses.changed.push(inode.id());
        self.transaction.put_inode(inode);
    }

    fn check_removable(&mut self, place: &Place, entry: Entry, as_directory: bool) -> Attempt<()> {
        self.accesses.read.push(entry.id());
        let kind = match (entry.kind() == Kind::Directory, as_directory) {
            (true, false) => ErrorKind::IsDirectory,
            (false, true) => ErrorKind::NotDirectory,
            (true, true) if !is_empty(self.transaction, entry.id())? => ErrorKind::NotEmpty,
            _ => return Ok(()),
        };
        Err(fault(kind, place.name()?).into())
    }

    fn add_entry(&mut self, directory: FileId, name: &[u8], inode: &Inode) -> Attempt<()> {
        let entry = Entry { file: inode.attributes.file, kind: inode.attributes.kind };
        self.transaction.put(Tag::Entry.key_with(directory.0, name), &entry);
        self.accesses.entries.push((directory, Bytes::copy_from_slice(name)));
        self.touch_directory(directory, inode.kind(), true)
    }

    fn remove_entry(&mut self, directory: FileId, name: &[u8], entry: Entry) -> Attempt<()> {
        // Other clients' paths lead through these, and could not be redone after a crash that undid this.
        if entry.kind() != Kind::File {
            self.transaction.force();
        }
        self.transaction.delete(Tag::Entry.key_with(directory.0, name));
        self.accesses.entries.push((directory, Bytes::copy_from_slice(name)));
        self.touch_directory(directory, entry.kind(), false)
    }

    fn touch_directory(&mut self, directory: FileId, kind: Kind, gained: bool) -> Attempt<()> {
        let mut inode = self.transaction.inode(directory)?;
        if inode.attributes.links == 0 {
            return Err(Error::new(ErrorKind::Stale, format!("directory {directory} no longer exists")).into());
        }
        inode.attributes.note_entry(kind, gained, self.now);
        self.accesses.changed.push(directory);
        self.transaction.put_inode(&inode);
        Ok(())
    }

    fn drop_link(&mut self, file: FileId) -> Attempt<Option<Destroyed>> {
        let mut inode = self.transaction.inode(file)?;
        inode.attributes.drop_link(self.now);
        self.accesses.changed.push(file);
        let links = inode.attributes.links;
        inode.may_have_left_parent |= links > 0;
        self.transaction.put_inode(&inode);
        if links == 0 {
            self.transaction.put(Tag::Orphan.key(file.0), &());
        }
        self.reap(&inode)
    }
}
