//! Names and inodes, as changes within one transaction.
//!
//! Invariants: a file's link count is the number of its entries; a directory has one entry, and counts two links plus
//! one for each subdirectory; the directories form a tree; an inode without a name is listed as an orphan.

mod contents;
pub mod removed;
mod scope;
mod visit;
mod walk;

use std::collections::BTreeSet;

use bytes::Bytes;
pub use scope::Scope;
use spritefs_common::{ClientId, Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::walk::{Place, fault};
use spritefs_proto::{self as proto, Attributes, Kind, ListReply, Ownership, Path};
pub use visit::{Trail, Visit};
pub use walk::find;

use crate::store::Transaction;
use crate::store::schema::{Entry, Inode, Tag, split_key};

/// Entries in one reply: at most about 300 KiB.
pub const LIST_PAGE: usize = 1024;
/// Far deeper than a path can name. Only a damaged table could make the walk to the root longer.
const MAX_DEPTH: usize = 1 << 20;

/// What a new file is to be.
pub struct Blueprint {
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

pub struct Namespace<'a, 'store> {
    pub transaction: &'a mut Transaction<'store>,
    pub visit: &'a Visit,
    pub now: Time,
    /// A file in use outlives its last name.
    pub in_use: &'a dyn Fn(&Inode) -> bool,
}

impl Namespace<'_, '_> {
    pub fn locate(&self, path: &Path, follow: bool) -> Result<Place> {
        walk::locate(self.transaction, self.visit, path, follow)
    }

    pub fn find(&self, path: &Path, follow: bool) -> Result<Inode> {
        find(self.transaction, self.visit, path, follow)
    }

    pub fn ensure_root(&mut self) -> Result<()> {
        if self.transaction.get::<Inode>(&Tag::Inode.key(FileId::ROOT.0))?.is_none() {
            let ownership = Ownership { mode: 0o1777, ..Ownership::default() };
            let blueprint = Blueprint { file: FileId::ROOT, kind: Kind::Directory, ownership, target: Bytes::new() };
            self.transaction.put_inode(&self.new_inode(blueprint, FileId::ROOT)?);
        }
        Ok(())
    }

    pub fn make(&mut self, place: &Place, blueprint: Blueprint) -> Result<Inode> {
        let name = place.vacancy()?;
        let inode = self.new_inode(blueprint, place.directory)?;
        self.visit.trail().made = Some(inode.id());
        self.transaction.put_inode(&inode);
        self.add_entry(place.directory, name, &inode)?;
        Ok(inode)
    }

    /// Makes a file with no name, which lasts only while it is in use.
    pub fn make_nameless(&mut self, directory: &Path, blueprint: Blueprint) -> Result<Inode> {
        let parent = self.find(directory, true)?;
        if parent.kind() != Kind::Directory {
            return Err(fault(ErrorKind::NotDirectory, &directory.names));
        }
        let mut inode = self.new_inode(blueprint, parent.id())?;
        inode.attributes.links = 0;
        self.transaction.put_inode(&inode);
        self.transaction.put(Tag::Orphan.key(inode.id().0), &());
        // A client makes a lost file again by its name, and this one has none.
        self.transaction.force();
        Ok(inode)
    }

    /// `is_first` allows a file that has no name.
    pub fn link(&mut self, existing: &Path, new: &Path, is_first: bool) -> Result<()> {
        let mut inode = self.find(existing, false)?;
        let place = self.locate(new, false)?;
        let name = place.vacancy()?;
        if inode.kind() == Kind::Directory {
            return Err(fault(ErrorKind::IsDirectory, &existing.names));
        }
        match inode.attributes.links {
            0 if is_first => self.transaction.delete(Tag::Orphan.key(inode.id().0)),
            0 => return Err(fault(ErrorKind::NotFound, &existing.names)),
            _ => {}
        }
        inode.attributes.links = inode.attributes.links.saturating_add(1);
        self.touch_named(&mut inode, place.directory);
        self.add_entry(place.directory, name, &inode)
    }

    pub fn remove(&mut self, path: &Path, directory: bool) -> Result<Option<Destroyed>> {
        let place = self.locate(path, false)?;
        let (name, entry) = place.occupant()?;
        self.check_removable(&place, entry, directory)?;
        self.transaction.mark_essential();
        self.remove_entry(place.directory, name, entry)?;
        self.drop_link(FileId(entry.file))
    }

    pub fn rename(&mut self, from: &Place, to: &Place) -> Result<Option<Destroyed>> {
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

    pub fn exchange(&mut self, one: &Place, other: &Place) -> Result<()> {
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

    pub fn set_attributes(&mut self, mut inode: Inode, request: &proto::SetAttributesRequest) -> Result<()> {
        request.extended.iter().try_for_each(|change| change.apply(&mut inode.extended))?;
        inode.attributes.set(request, self.now);
        self.visit.change(inode.id());
        self.transaction.put_inode(&inode);
        Ok(())
    }

    /// A directory that has been removed lives on for as long as it is leased.
    pub fn is_named(&self, file: FileId) -> Result<bool> {
        Ok(self.transaction.inode(file)?.attributes.links > 0)
    }

    /// Destroys the file if it has no name and is not in use.
    pub fn reap(&mut self, inode: &Inode) -> Result<Option<Destroyed>> {
        let file = inode.id();
        if inode.attributes.links > 0 || (self.in_use)(inode) {
            return Ok(None);
        }
        self.visit.trail().destroyed.push(file);
        removed::remember(self.transaction, inode)?;
        if inode.kind() == Kind::Directory && self.transaction.get::<u64>(&Tag::Held.key(file.0))?.is_some() {
            self.transaction.delete(Tag::Held.key(file.0));
        }
        self.transaction.trim(file, 0)?;
        self.transaction.delete(Tag::Inode.key(file.0));
        self.transaction.delete(Tag::Orphan.key(file.0));
        Ok(Some(Destroyed { file, last_writer: ClientId(inode.last_writer) }))
    }

    fn check_movable(&self, moved: Entry, from: &Place, to: &Place) -> Result<()> {
        if self.visit.fixed.contains(&FileId(moved.file)) {
            return Err(Error::new(
                ErrorKind::CrossServer,
                "the directory holds another server's prefix, and cannot be moved",
            ));
        }
        if moved.is_directory() && from.directory != to.directory && self.would_enclose(moved.id(), from, to)? {
            return Err(Error::invalid("a directory cannot be moved into itself"));
        }
        Ok(())
    }

    fn would_enclose(&self, moved: FileId, from: &Place, to: &Place) -> Result<bool> {
        let mut common = BTreeSet::new();
        lies_within(self.transaction, from.directory, FileId::ROOT, |above| _ = common.insert(above))?;
        // A client with the sole lease of a directory on the way up may have moved it.
        let see = |above| {
            if !common.contains(&above) {
                self.visit.see(above)
            }
        };
        lies_within(self.transaction, to.directory, moved, see)
    }

    fn new_inode(&self, blueprint: Blueprint, parent: FileId) -> Result<Inode> {
        let Blueprint { file, kind, ownership, target } = blueprint;
        let attributes = Attributes::of_new(file, kind, ownership, &target, self.now)?;
        Ok(Inode { attributes, parent: parent.0, target, ..Inode::default() })
    }

    fn touch_named(&mut self, inode: &mut Inode, parent: FileId) {
        (inode.parent, inode.may_have_left_parent, inode.attributes.changed) = (parent.0, false, self.now.0);
        self.visit.change(inode.id());
        self.transaction.put_inode(inode);
    }

    fn check_removable(&self, place: &Place, entry: Entry, as_directory: bool) -> Result<()> {
        self.visit.see(entry.id());
        let kind = match (entry.kind() == Kind::Directory, as_directory) {
            (true, false) => ErrorKind::IsDirectory,
            (false, true) => ErrorKind::NotDirectory,
            (true, true) if self.transaction.next::<Entry>(&mut Tag::Entry.under(entry.file))?.is_some() => {
                ErrorKind::NotEmpty
            }
            _ => return Ok(()),
        };
        Err(fault(kind, place.name()?))
    }

    fn add_entry(&mut self, directory: FileId, name: &[u8], inode: &Inode) -> Result<()> {
        let entry = Entry { file: inode.attributes.file, kind: inode.attributes.kind };
        self.transaction.put(Tag::Entry.key_with(directory.0, name), &entry);
        self.visit.change_entry(directory, name);
        self.touch_directory(directory, inode.kind(), true)
    }

    fn remove_entry(&mut self, directory: FileId, name: &[u8], entry: Entry) -> Result<()> {
        // Other clients' paths lead through these, and could not be redone after a crash that undid this.
        if entry.kind() != Kind::File {
            self.transaction.force();
        }
        self.transaction.delete(Tag::Entry.key_with(directory.0, name));
        self.visit.change_entry(directory, name);
        self.touch_directory(directory, entry.kind(), false)
    }

    fn touch_directory(&mut self, directory: FileId, kind: Kind, gained: bool) -> Result<()> {
        let mut inode = self.transaction.inode(directory)?;
        if inode.attributes.links == 0 {
            return Err(Error::new(ErrorKind::Stale, format!("directory {directory} no longer exists")));
        }
        inode.attributes.note_entry(kind, gained, self.now);
        self.visit.change(directory);
        self.transaction.put_inode(&inode);
        Ok(())
    }

    fn drop_link(&mut self, file: FileId) -> Result<Option<Destroyed>> {
        let mut inode = self.transaction.inode(file)?;
        inode.attributes.drop_link(self.now);
        self.visit.change(file);
        let links = inode.attributes.links;
        inode.may_have_left_parent |= links > 0;
        self.transaction.put_inode(&inode);
        if links == 0 {
            self.transaction.put(Tag::Orphan.key(file.0), &());
        }
        self.reap(&inode)
    }
}

fn lies_within(
    view: &Transaction,
    mut directory: FileId,
    ancestor: FileId,
    mut pass: impl FnMut(FileId),
) -> Result<bool> {
    for _ in 0..MAX_DEPTH {
        if directory == ancestor || directory == FileId::ROOT {
            return Ok(directory == ancestor);
        }
        pass(directory);
        directory = FileId(view.inode(directory)?.parent);
    }
    Err(Error::damaged(format!("directory {directory} does not lead to the root; stop the server and run fsck")))
}

pub fn list(view: &Transaction, visit: &Visit, path: &Path, after: &[u8]) -> Result<ListReply> {
    let directory = find(view, visit, path, true)?;
    if directory.kind() != Kind::Directory {
        return Err(fault(ErrorKind::NotDirectory, &path.names));
    }
    if !path.names.is_empty() && visit.is_better_known(directory.id()) {
        return Err(visit.resume_at(Path::of_file(directory.id())));
    }
    page(view, directory.id(), after, LIST_PAGE)
}

pub fn page(view: &Transaction, directory: FileId, after: &[u8], most: usize) -> Result<ListReply> {
    let mut keys = Tag::Entry.under(directory.0).after(&Tag::Entry.key_with(directory.0, after));
    let mut entries = Vec::new();
    while let Some((key, Entry { file, kind })) = view.next(&mut keys)? {
        if entries.len() == most {
            return Ok(ListReply { entries, more: true });
        }
        entries.push(proto::Entry { name: Bytes::copy_from_slice(split_key(&key)?.1), file, kind });
    }
    Ok(ListReply { entries, more: false })
}

/// The file's name in the directory where it last got one, if it still has it.
pub fn name_of(view: &Transaction, inode: &Inode) -> Result<Option<Path>> {
    let mut keys = Tag::Entry.under(inode.parent);
    while let Some((key, entry)) = view.next::<Entry>(&mut keys)? {
        if entry.file == inode.id().0 {
            return Ok(Some(Path { start: inode.parent, names: Bytes::copy_from_slice(split_key(&key)?.1) }));
        }
    }
    Ok(None)
}
