//! Making changes in the cache, under sole leases, and queueing them for the server.
//!
//! Each either changes nothing, or is complete and in the journal as one record.

use std::time::Duration;

use bytes::Bytes;
use spritefs_common::{Error, ErrorKind, FileId, Result, Time, Version};
use spritefs_proto::walk::{Node, Place, fault};
use spritefs_proto::*;

use super::Cache;
use crate::queue::{Fate, directories};

/// An inode, an entry and their commit, twice over, as the store counts them.
const CHANGE_RESERVATION: u64 = 1024;
/// How long a client with NVRAM keeps an exclusive lease that it does not use. Were it to die, others would have to
/// wait for its recovery.
pub const IDLE_LIMIT: Duration = Duration::from_secs(300);
/// Far more directories than a path can name.
const MOST_ANCESTORS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Local {
    Done,
    /// The queue must be sent first.
    Blocked,
    /// Only the server can do it.
    Remote,
}

fn name_of(place: &Place) -> Result<Option<Name>> {
    Ok(Some(Name { directory: place.directory.0, name: Bytes::copy_from_slice(place.name()?) }))
}

impl Cache {
    pub fn make(&mut self, place: &Place, kind: Kind, ownership: Ownership, target: &[u8], room: u64) -> Result<Local> {
        place.vacancy()?;
        let Some((file, proof)) = self.leases.next_number().filter(|_| self.are_sole(&[place.directory])) else {
            return Ok(Local::Remote);
        };
        let version = if kind == Kind::File { BORN_VERSION } else { 0 };
        let attributes = Attributes { version, ..Attributes::of_new(file, kind, ownership, target, self.clock.now())? };
        let (to, ownership, target) = (name_of(place)?, Some(ownership), Bytes::copy_from_slice(target));
        let change = Change {
            to,
            kind: kind.into(),
            ownership,
            target,
            proof,
            time: attributes.changed,
            ..self.change(Action::Make, file)
        };
        self.commit(change, None, room, |cache, change| {
            cache.leases.use_number();
            cache.leases.bear(attributes, place.directory, &change.target, Time(change.time));
            cache.set_entry(change.to.as_ref(), kind, Some(file), Time(change.time));
            if kind == Kind::File {
                let born = cache.file(file);
                (born.version, born.known_version) = (Some(Version(version)), Version(version));
                (born.leased, born.modified) = (Level::Write, Time(change.time));
                cache.births += 1;
            }
        })
    }

    pub fn link(&mut self, existing: &Place, new: &Place, room: u64) -> Result<Local> {
        let node = existing.node()?;
        new.vacancy()?;
        let is_named = self.leases.get(node.id()).is_some_and(|held| held.attributes.links > 0);
        if node.is_directory() || !is_named || !self.are_sole(&[node.id(), new.directory]) {
            return Ok(Local::Remote);
        }
        self.commit(
            Change { to: name_of(new)?, ..self.change(Action::Link, node.id()) },
            None,
            room,
            |cache, change| {
                cache.alter(node.id(), change, |attributes| attributes.links = attributes.links.saturating_add(1));
                cache.set_entry(change.to.as_ref(), node.kind(), Some(node.id()), Time(change.time));
            },
        )
    }

    pub fn remove(&mut self, place: &Place, as_directory: bool, room: u64) -> Result<Local> {
        let (_, node) = place.occupant()?;
        if !self.are_sole(&[place.directory, node.id()]) || !self.is_removable(place, as_directory)? {
            return Ok(Local::Remote);
        }
        self.commit(
            Change { to: name_of(place)?, ..self.change(Action::Remove, FileId(0)) },
            Some(node),
            room,
            |_, _| {},
        )
    }

    pub fn rename(&mut self, from: &Place, to: &Place, room: u64) -> Result<Local> {
        let ((_, moved), new_name) = (from.occupant()?, name_of(to)?);
        if to.entry.is_some_and(|replaced| replaced.file == moved.file) {
            return Ok(Local::Done);
        }
        // During a recall, a borrower's name could move to where the server believes that it has let go of all.
        let is_local = !self.leases.withdrawn.contains(to.directory)
            && self.are_sole(&[from.directory, to.directory, moved.id(), to.entry.unwrap_or(moved).id()])
            && (!moved.is_directory() || self.may_move(moved.id(), from.directory, to.directory))
            && (to.entry.is_none() || self.is_removable(to, moved.is_directory())?);
        if !is_local {
            return Ok(Local::Remote);
        }
        let follows_data = to.entry.is_some() && moved.kind() == Kind::File;
        let change = Change {
            from: name_of(from)?,
            to: new_name,
            kind: moved.kind,
            follows_data,
            ..self.change(Action::Rename, moved.id())
        };
        self.commit(change, to.entry, room, |cache, change| {
            cache.alter(moved.id(), change, |_| {});
            cache.leases.get_mut(moved.id()).into_iter().for_each(|held| held.parent = to.directory);
            cache.set_entry(change.from.as_ref(), moved.kind(), None, Time(change.time));
            cache.set_entry(change.to.as_ref(), moved.kind(), Some(moved.id()), Time(change.time));
        })
    }

    /// For a new modification time, the caller holds the file's `sending` lock.
    pub fn set_attributes(&mut self, place: &Place, request: &SetAttributesRequest, room: u64) -> Result<Local> {
        let node = place.node()?;
        // After a crash, it is the directory or the dirty data that makes others wait for this client's NVRAM.
        let is_guarded = node.is_directory() || self.has_write_lease(node.id()) || self.are_sole(&[place.directory]);
        if !is_guarded || !self.are_sole(&[node.id()]) || request.extended.is_some() {
            return Ok(Local::Remote);
        } else if request.modified.is_some() && self.is_sealed(node.id()) {
            return Ok(Local::Blocked);
        }
        let attributes = Some(SetAttributesRequest { call: None, path: None, extended: None, ..*request });
        self.commit(
            Change { attributes, ..self.change(Action::SetAttributes, node.id()) },
            None,
            room,
            |cache, change| {
                cache.alter(node.id(), change, |attributes| attributes.set(request, Time(change.time)));
                if let Some((file, modified)) = cache.files.get_mut(&node.id()).zip(request.modified) {
                    file.modified = Time(modified);
                }
            },
        )
    }

    /// The caller holds the file's `sending` lock.
    pub fn truncate(&mut self, file: FileId, size: u64, room: u64) -> Result<Local> {
        if !self.queues || !self.has_write_lease(file) {
            let is_blocked = self.queue.last_preceding_data(file).is_some() || self.precedes_barrier(file);
            return Ok(if is_blocked { Local::Blocked } else { Local::Remote });
        } else if self.is_sealed(file) {
            return Ok(Local::Blocked);
        }
        let change = Change { size, version: self.known_version(file), ..self.change(Action::Truncate, file) };
        self.commit(change, None, room, |cache, change| cache.cut(file, size, Time(change.time)))
    }

    /// Ends a file that has had its last close, and has no name. If the server knows that, its space returns at once.
    pub fn release(&mut self, file: FileId) -> Result<Local> {
        let held = self.leases.sole(file).filter(|_| self.queue.last_relying_on(file, false).is_some());
        let Some(kind) = held.map(|held| held.attributes.kind) else { return Ok(Local::Remote) };
        self.commit(self.change(Action::Release, file), Some(Node { file: file.0, kind }), 0, |_, _| {})
    }

    /// Queues the time that cancelled changes left the directory. Returns false if the queue is full.
    pub fn queue_time(&mut self, directory: FileId) -> Result<bool> {
        let Some(held) = self.leases.get(directory).filter(|held| held.has_unsent_time) else { return Ok(true) };
        let attributes = Some(SetAttributesRequest { modified: Some(held.attributes.modified), ..Default::default() });
        let change =
            Change { attributes, time: held.attributes.changed, ..self.change(Action::SetAttributes, directory) };
        let sent = |cache: &mut Cache, _: &Change| {
            cache.leases.get_mut(directory).into_iter().for_each(|held| held.has_unsent_time = false)
        };
        Ok(self.commit(change, None, 0, sent)? == Local::Done)
    }

    /// The server has them.
    pub fn changes_applied(&mut self, numbers: Vec<u64>, next_call: u64) -> Result<()> {
        for change in numbers.iter().filter_map(|number| self.queue.remove(*number)) {
            self.files.get_mut(&FileId(change.file)).into_iter().for_each(|file| file.note_change(next_call));
            if let Some(victim) = change.victim.filter(|victim| !victim.survives) {
                self.leases.raise_floor(FileId(victim.file), next_call);
            }
        }
        self.retain_queued(None, numbers, None);
        self.check_journal()
    }

    /// The server has refused this truncation, since the lease has lapsed. It shares the fate of the file's late data.
    pub fn strand_cut(&mut self, number: u64) {
        let Some(&Change { file: id, size, time, version, .. }) = self.queue.after(number.saturating_sub(1)) else {
            return;
        };
        let file = self.file(FileId(id));
        if file.unclean.is_empty() {
            file.size = size;
        }
        file.lost.push_back(TruncateRequest { file: id, size, modified: time, version, ..Default::default() }.into());
        file.known_version = file.known_version.max(Version(version));
        self.make_late(FileId(id));
    }

    fn change(&self, action: Action, file: FileId) -> Change {
        let (number, time) = (self.queue.last_number().saturating_add(1), self.clock.now().0);
        Change { number, action: action.into(), time, file: file.0, ..Change::default() }
    }

    fn is_sealed(&self, file: FileId) -> bool {
        self.queue.is_sealed(file, self.closed.closed_after(file))
    }

    fn are_sole(&self, files: &[FileId]) -> bool {
        files.iter().all(|file| self.leases.sole(*file).is_some())
    }

    /// False if that is not known.
    fn is_removable(&self, place: &Place, as_directory: bool) -> Result<bool> {
        let (name, node) = place.occupant()?;
        let listing = self.leases.get(node.id()).and_then(|held| held.listing.as_ref());
        match (node.is_directory(), as_directory) {
            (true, false) => Err(fault(ErrorKind::IsDirectory, name)),
            (false, true) => Err(fault(ErrorKind::NotDirectory, name)),
            (true, true) if listing.is_some_and(|listing| listing.nodes().next().is_some()) => {
                Err(fault(ErrorKind::NotEmpty, name))
            }
            (true, true) => Ok(listing.is_some_and(|listing| listing.is_complete())),
            (false, false) => Ok(true),
        }
    }

    /// Whether sole leases show that `to` does not lie within `moved`, and keep others from making it so.
    fn may_move(&self, moved: FileId, from: FileId, to: FileId) -> bool {
        let up =
            |directory: &FileId| Some(self.leases.sole(*directory)?.parent).filter(|parent| self.are_sole(&[*parent]));
        let above = |directory| Vec::from_iter(std::iter::successors(Some(directory), up).take(MOST_ANCESTORS));
        let (old, new) = (above(from), above(to));
        !new.contains(&moved) && old.last() == new.last()
    }

    /// Makes the change, unless something is in its way. `victim` loses a name, or with a release its last handle.
    fn commit(
        &mut self,
        mut change: Change,
        victim: Option<Node>,
        room: u64,
        make: impl FnOnce(&mut Cache, &Change),
    ) -> Result<Local> {
        self.check_journal()?;
        let (action, now) = (change.action(), Time(change.time));
        if matches!(action, Action::Make | Action::Link | Action::Rename) {
            let name = change.to.as_ref().map_or(0, |to| to.name.len());
            change.reserved = CHANGE_RESERVATION + (name + change.target.len()) as u64;
        }
        let lacks_space = change.reserved > 0 && self.reserved + self.queue.reserved + change.reserved > room;
        if lacks_space || !self.queue.has_room_for(&change) {
            return Ok(if self.queue.is_empty() { Local::Remote } else { Local::Blocked });
        }
        let (mut cancelled, mut dead) = (Vec::new(), None);
        if action == Action::Truncate {
            cancelled = self.queue.undone_by_cut(FileId(change.file), change.size);
        }
        let (mut is_needed, mut joined) = (true, None);
        if let Some(node) = victim {
            let described = self.describe_victim(node)?;
            change.victim = Some(described);
            let closed_after = self.closed.closed_after(node.id());
            // If nothing has been made of the file since a barrier, its removal can join that one, and its data can die.
            joined = self
                .queue
                .removals_after(closed_after)
                .filter(|first| action == Action::Remove && !described.survives && !self.closed.has_any_since(*first));
            let closed_after = closed_after.filter(|_| joined.is_none());
            match (!described.survives).then(|| self.queue.fate(node.id(), closed_after, action != Action::Release)) {
                None => {}
                Some(Fate::Sealed) => return Ok(Local::Blocked),
                Some(Fate::Dies { cancelled: undone }) => (cancelled, dead) = (undone, Some(node.id())),
                Some(Fate::Vanishes { cancelled: undone, heir }) => {
                    (cancelled, dead, change.victim) = (undone, Some(node.id()), heir);
                    is_needed = heir.is_some() || action == Action::Rename;
                }
            }
            self.alter(node.id(), &change, |attributes| attributes.drop_link(now));
            self.set_entry(change.to.as_ref(), node.kind(), None, now);
        }
        make(self, &change);
        let undone = cancelled.iter().filter_map(|number| self.queue.remove(*number));
        for undone in Vec::from_iter(undone).iter().chain((!is_needed).then_some(&change)) {
            directories(undone).for_each(|directory| {
                self.leases.get_mut(directory).into_iter().for_each(|held| held.has_unsent_time = true)
            });
        }
        self.leases.get_mut(FileId(change.file)).into_iter().for_each(|held| held.changed_at = now);
        let change = is_needed.then_some(change);
        change.iter().for_each(|change| self.queue.push(change.clone()));
        joined.inspect(|first| self.queue.tie(*first));
        dead.inspect(|dead| self.bury(*dead));
        self.retain_queued(change.as_ref(), cancelled, dead);
        self.check_journal().map(|()| Local::Done)
    }

    pub fn is_in_use(&self, file: FileId) -> bool {
        self.is_open(file) || self.leases.opening.contains(file)
    }

    fn describe_victim(&self, node: Node) -> Result<Victim> {
        let attributes = self.leases.get(node.id()).ok_or_else(Error::lapsed)?.attributes;
        let survives = self.is_in_use(node.id()) || (!node.is_directory() && attributes.links > 1);
        Ok(Victim { file: node.file, version: attributes.version, survives })
    }

    fn alter(&mut self, file: FileId, change: &Change, alter: impl FnOnce(&mut Attributes)) {
        if let Some(held) = self.leases.get_mut(file) {
            alter(&mut held.attributes);
            held.attributes.changed = change.time;
        }
    }

    /// Without a `file`, an entry of this kind goes.
    fn set_entry(&mut self, name: Option<&Name>, kind: Kind, file: Option<FileId>, now: Time) {
        let Some((name, held)) = name.and_then(|name| Some((&name.name, self.leases.get_mut(FileId(name.directory))?)))
        else {
            return;
        };
        held.attributes.note_entry(kind, file.is_some(), now);
        held.listing.get_or_insert_default().set(name, file.map(|file| Node { file: file.0, kind: kind.into() }));
        held.changed_at = now;
        self.leases.note_new_name();
    }
}
