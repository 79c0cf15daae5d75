//! This module tracks the inodes that the kernel knows. For each, it records the attributes and the listing that the
//! kernel may have cached, and the parent and name under which the kernel has it.
//!
//! The kernel counts its lookups of an inode, and an entry stays here until the kernel has forgotten them all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use spritefs_proto::{Attributes, Kind, StatReply};
use tokio::time::Instant;

use super::pages::Pages;
use super::readers::Readers;
use super::threads::{Place, SLACK};
use crate::NodeId;
use crate::tree::ROOT;

/// The kernel does not say which answers it has kept, and other callers' notices overtake some.
const QUIET_ANSWERS: u8 = 16;

#[derive(Default)]
pub struct Inode {
    lookups: u64,
    /// For a directory, where the kernel has it. For another file, where it was last looked up.
    parent: NodeId,
    name: Bytes,
    /// The attributes that the kernel was last given.
    attributes: Attributes,
    /// How many more answers are to go without a notice, since the mode, owner or link count has changed.
    quiet_answers: u8,
    lent_until: Option<Instant>,
    /// Until then neither its attributes nor its names are lent, so that each walk through it makes a request.
    barred_until: Option<Instant>,
    pub target: Bytes,
    /// The attributes of a file that the server no longer has, kept here once a program has changed it.
    pub after_removal: Option<Box<StatReply>>,
    /// It was opened with `O_TMPFILE`, and has had no name yet.
    pub is_nameless: bool,
    pub is_shared_memory: bool,
    pub pages: Pages,
    pub readers: Readers,
    directory: Option<Box<Directory>>,
}

#[derive(Default)]
pub struct Directory {
    /// Another client may have renamed it.
    pub is_in_doubt: bool,
    /// The kernel has been shown it under another parent, and is not known to have moved it there, nor to have failed.
    pub is_move_pending: bool,
    /// The kernel believes that it has removed it, and lists nothing in it.
    pub is_dead: bool,
    /// A parent to which the kernel cannot be made to move it, since the mount does not reach there.
    pub unreachable_parent: NodeId,
    subdirectories: BTreeMap<Bytes, NodeId>,
    /// The client's count of lapses, if the listing that the kernel may have was right under that lease.
    listing: Option<u64>,
    opens: u32,
    /// How many of the opens fill the kernel's cached listing.
    listers: u32,
    /// Some of those opens have outlasted the lease, and go on filling the cached listing.
    has_unleased_listing: bool,
    /// How often the kernel has been given another mode or owner, and the count at which it certainly had the last.
    rights_changes: u64,
    rights_taken: u64,
}

impl Directory {
    /// `lapses` is given if a lease vouches for the entries. Returns `None` if the kernel is not to cache the listing,
    /// and otherwise whether it may keep the one that it has.
    fn open(&mut self, lapses: Option<u64>) -> Option<bool> {
        self.opens += 1;
        let keeps = self.listing == Some(lapses?);
        // One that was opened before a change may yet feed the kernel old entries.
        (keeps || self.listers == 0).then(|| {
            (self.listing, self.listers) = (lapses, self.listers + 1);
            keeps
        })
    }

    pub fn is_open(&self) -> bool {
        self.opens > 0
    }

    pub fn has_unleased_listing(&self) -> bool {
        self.has_unleased_listing
    }

    /// Whether the kernel may have a listing, and no open is using it.
    pub fn has_idle_listing(&self) -> bool {
        self.listing.is_some() && self.listers == 0
    }

    /// The kernel has dropped the listing, as after a change by this mount, or will do so at the open under way.
    pub fn forget_listing(&mut self) {
        self.listing = None;
    }

    /// At a recall. Returns whether the kernel may have a listing.
    pub fn take_listing(&mut self) -> bool {
        self.has_unleased_listing = self.listers > 0;
        self.listing.take().is_some() || self.listers > 0
    }
}

impl Inode {
    fn new(attributes: Attributes, parent: NodeId) -> Inode {
        let directory = (attributes.kind() == Kind::Directory).then(Box::default);
        Inode { parent, attributes, pages: Pages::of_size(attributes.size), directory, ..Inode::default() }
    }

    pub fn attributes(&self) -> Attributes {
        self.attributes
    }

    pub fn parent(&self) -> NodeId {
        self.parent
    }

    pub fn name(&self) -> &Bytes {
        &self.name
    }

    pub fn directory(&mut self) -> Option<&mut Directory> {
        self.directory.as_deref_mut()
    }

    /// Nothing has it open, so a new size can mislead no reader.
    pub fn is_idle(&self) -> bool {
        self.pages.opens() == 0 && self.pages.is_idle() && !self.readers.exist()
    }

    pub fn is_barred(&self, now: Instant) -> bool {
        self.barred_until.is_some_and(|until| until > now)
    }

    pub fn bar(&mut self, until: Instant) {
        self.barred_until = Some(until);
    }

    /// When the kernel's attributes run out by themselves, if it may have good ones.
    pub fn loan(&self, now: Instant) -> Option<Instant> {
        self.lent_until.filter(|until| *until > now)
    }

    /// The kernel has been told to let go of that loan.
    pub fn end_loan(&mut self, until: Instant) {
        self.lent_until.take_if(|newest| *newest == until);
    }

    /// While the file has readers, only a size that has been allowed. Any lookup could otherwise make it grow.
    pub fn size_to_tell(&self, size: u64) -> u64 {
        if self.readers.exist() { size.min(self.pages.allowed_size()) } else { size }
    }

    pub fn grows_under_readers(&self, size: u64) -> bool {
        self.readers.exist() && self.pages.may_be_shorter(size)
    }

    /// The kernel checks rights and links against what it has kept, and keeps no answer that a notice has overtaken.
    fn note_rights(&mut self, found: &Attributes) {
        if (self.attributes.ownership, self.attributes.links) != (found.ownership, found.links) {
            self.quiet_answers = QUIET_ANSWERS;
        }
        if let Some(directory) = self.directory.as_mut().filter(|_| self.attributes.ownership != found.ownership) {
            directory.rights_changes += 1;
        }
    }

    /// For a directory that is about to be described as `found`. If the kernel may have another mode or owner, this
    /// returns what to pass to [`Inode::note_rights_taken`] once it has these.
    pub fn doubt_rights(&mut self, found: &Attributes) -> Option<u64> {
        self.note_rights(found);
        self.attributes.ownership = found.ownership;
        self.directory.as_ref().filter(|own| own.rights_taken != own.rights_changes).map(|own| own.rights_changes)
    }

    pub fn note_rights_taken(&mut self, changes: u64) {
        self.directory().into_iter().for_each(|own| own.rights_taken = changes.max(own.rights_taken));
    }

    /// Whether to send no notice ahead of an answer. After the first, the readers of any pages come before that.
    pub fn needs_quiet(&self) -> bool {
        self.quiet_answers == QUIET_ANSWERS || (self.quiet_answers > 0 && !self.pages.may_exist())
    }

    /// As [`Inode::needs_quiet`], for a request for attributes that is about to be answered with `found`.
    pub fn take_quiet_answer(&mut self, found: &Attributes) -> bool {
        self.note_rights(found);
        (self.attributes.ownership, self.attributes.links) = (found.ownership, found.links);
        let is_quiet = self.needs_quiet();
        self.quiet_answers -= u8::from(is_quiet);
        is_quiet
    }

    /// Notes an answer, and returns the time to live that it may have.
    pub fn tell(&mut self, attributes: Attributes, term: Duration, has_good_pages: bool, now: Instant) -> Duration {
        let has_good_listing = self.directory.as_ref().is_none_or(|directory| !directory.has_unleased_listing);
        let is_vouched = has_good_listing && (self.pages.opens() == 0 || has_good_pages) && !self.readers.must_ask();
        let term = if is_vouched && !self.is_barred(now) { term } else { Duration::ZERO };
        if !term.is_zero() {
            self.lent_until = Some(now + term + SLACK);
        }
        self.note_rights(&attributes);
        self.attributes = attributes;
        self.pages.offer_size(attributes.size);
        term
    }

    pub fn has_lent_anything(&self) -> bool {
        self.lent_until.is_some() || self.directory.as_ref().is_some_and(|own| own.listing.is_some() || own.listers > 0)
    }
}

pub struct Inodes {
    by_node: BTreeMap<NodeId, Inode>,
    open_files: BTreeSet<NodeId>,
    open_directories: BTreeSet<NodeId>,
}

impl Inodes {
    pub fn new(root: Attributes) -> Inodes {
        let by_node = BTreeMap::from([(ROOT, Inode { lookups: 1, ..Inode::new(root, ROOT) })]);
        Inodes { by_node, open_files: BTreeSet::new(), open_directories: BTreeSet::new() }
    }

    pub fn count(&self) -> usize {
        self.by_node.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &Inode)> {
        self.by_node.iter().map(|(node, inode)| (*node, inode))
    }

    pub fn get(&self, node: NodeId) -> Option<&Inode> {
        self.by_node.get(&node)
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Inode> {
        self.by_node.get_mut(&node)
    }

    pub fn directory(&mut self, node: NodeId) -> Option<&mut Directory> {
        self.get_mut(node)?.directory()
    }

    pub fn count_lookup(
        &mut self,
        node: NodeId,
        attributes: Attributes,
        (parent, name): (NodeId, &[u8]),
    ) -> &mut Inode {
        let inode = self.by_node.entry(node).or_insert_with(|| Inode::new(attributes, parent));
        (inode.lookups, inode.after_removal) = (inode.lookups + 1, None);
        if inode.directory.is_none() && (inode.parent, &inode.name[..]) != (parent, name) {
            (inode.parent, inode.name) = (parent, Bytes::copy_from_slice(name));
        }
        inode
    }

    /// Returns the inode, if the kernel now has nothing of it.
    pub fn forget(&mut self, node: NodeId, lookups: u64) -> Option<Inode> {
        let inode = self.get_mut(node).filter(|_| node != ROOT)?;
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups > 0 {
            return None;
        }
        self.leave_place(node);
        [&mut self.open_files, &mut self.open_directories].into_iter().for_each(|open| _ = open.remove(&node));
        self.by_node.remove(&node)
    }

    pub fn place(&self, directory: NodeId) -> Option<Place> {
        self.get(directory).filter(|inode| inode.directory.is_some()).map(|inode| (inode.parent, inode.name.clone()))
    }

    /// Whether the kernel may have this directory under another parent than `parent`.
    pub fn has_moved(&self, directory: NodeId, parent: NodeId) -> bool {
        let Some(inode) = self.get(directory) else { return false };
        inode.directory.as_ref().is_some_and(|own| own.is_move_pending || inode.parent != parent)
    }

    /// The kernel has just walked through this place. If that led to the directory, it is no longer in doubt.
    pub fn confirm(&mut self, (parent, name): &Place, directory: NodeId) {
        if self.subdirectory(*parent, name) == Some(directory) {
            self.directory(directory).into_iter().for_each(|own| own.is_in_doubt = false);
        }
    }

    pub fn subdirectory(&self, directory: NodeId, name: &[u8]) -> Option<NodeId> {
        self.get(directory)?.directory.as_ref()?.subdirectories.get(name).copied()
    }

    fn leave_place(&mut self, directory: NodeId) {
        if let Some((parent, name)) =
            self.place(directory).filter(|(parent, name)| self.subdirectory(*parent, name) == Some(directory))
        {
            self.directory(parent).map(|parent| parent.subdirectories.remove(&name));
        }
    }

    pub fn is_dead(&self, directory: NodeId) -> bool {
        self.get(directory).and_then(|inode| inode.directory.as_ref()).is_some_and(|own| own.is_dead)
    }

    /// Takes a removed directory out of its place, if it is still there. Returns the names that led to it, the last
    /// first.
    pub fn vacate(&mut self, directory: NodeId) -> Option<Vec<Bytes>> {
        self.place(directory).filter(|(parent, name)| self.subdirectory(*parent, name) == Some(directory))?;
        self.leave_place(directory);
        self.names_up_from(directory)
    }

    /// The names that lead to the directory in the kernel's tree, the last first.
    pub fn names_up_from(&self, directory: NodeId) -> Option<Vec<Bytes>> {
        let way = [directory].into_iter().chain(self.ancestors(directory)).filter(|node| *node != ROOT);
        way.map(|node| Some(self.place(node)?.1)).collect()
    }

    /// The kernel has `occupant` under this name, if that is a directory; and no other directory any longer.
    pub fn put(&mut self, (parent, name): (NodeId, &[u8]), occupant: Option<NodeId>) {
        let earlier = self.subdirectory(parent, name);
        if let Some(earlier) = earlier.filter(|earlier| Some(*earlier) != occupant) {
            self.leave_place(earlier);
            self.directory(earlier).into_iter().for_each(|earlier| earlier.is_in_doubt = true);
        }
        let Some(node) = occupant.filter(|node| self.place(*node).is_some()) else { return };
        if earlier != occupant {
            let name = Bytes::copy_from_slice(name);
            self.leave_place(node);
            self.directory(parent).map(|parent| parent.subdirectories.insert(name.clone(), node));
            self.get_mut(node).into_iter().for_each(|inode| (inode.parent, inode.name) = (parent, name.clone()));
        }
        self.directory(node).into_iter().for_each(|directory| directory.is_in_doubt = false);
    }

    /// The directories above this one as the kernel has them, nearest first.
    pub fn ancestors(&self, directory: NodeId) -> impl Iterator<Item = NodeId> {
        let up = |node: &NodeId| self.get(*node).filter(|_| *node != ROOT).map(|inode| inode.parent);
        // Answers that raced each other could make a circle here, though never in the kernel.
        std::iter::successors(up(&directory), up).take(self.count())
    }

    pub fn with_all_below(&self, directories: impl Iterator<Item = NodeId>) -> Vec<NodeId> {
        let (mut all, mut next) = (BTreeSet::new(), Vec::from_iter(directories));
        while let Some(node) = next.pop() {
            let own = self.get(node).and_then(|inode| inode.directory.as_ref()).filter(|_| all.insert(node));
            next.extend(own.into_iter().flat_map(|own| own.subdirectories.values()));
        }
        Vec::from_iter(all)
    }

    /// Whether another client may have renamed a directory above this one, to a place that the mount can reach.
    pub fn has_doubtful_ancestor(&self, directory: NodeId) -> bool {
        let mut above = self.ancestors(directory).filter_map(|above| self.get(above)?.directory.as_ref());
        above.any(|above| above.is_in_doubt && above.unreachable_parent == 0)
    }

    pub fn open_files(&self) -> impl Iterator<Item = NodeId> {
        self.open_files.iter().copied()
    }

    /// After an open or a close of the file.
    pub fn note_opens(&mut self, file: NodeId) {
        match self.get(file).is_some_and(|inode| inode.pages.opens() > 0) {
            true => self.open_files.insert(file),
            false => self.open_files.remove(&file),
        };
    }

    /// As [`Directory::open`].
    pub fn open_directory(&mut self, node: NodeId, lapses: Option<u64>) -> Option<bool> {
        let listing = self.directory(node)?.open(lapses);
        self.open_directories.insert(node);
        listing
    }

    pub fn close_directory(&mut self, node: NodeId, was_lister: bool) {
        let Some(directory) = self.directory(node) else { return };
        directory.opens = directory.opens.saturating_sub(1);
        directory.listers = directory.listers.saturating_sub(was_lister.into());
        directory.has_unleased_listing &= directory.listers > 0;
        if directory.opens == 0 {
            self.open_directories.remove(&node);
        }
    }

    pub fn open_directories_below(&self, directory: NodeId) -> Vec<NodeId> {
        let has_any = self
            .get(directory)
            .and_then(|inode| inode.directory.as_ref())
            .is_some_and(|own| !own.subdirectories.is_empty());
        let open = self.open_directories.iter().copied().filter(|_| has_any && directory != ROOT);
        open.filter(|open| self.ancestors(*open).any(|above| above == directory)).collect()
    }
}
