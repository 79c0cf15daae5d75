//! Changing names and attributes in the cache, under sole leases, and queueing the changes for the server.
//!
//! Each function either changes nothing, or makes its change whole and logs it as one record. `room` is the space that
//! the server has granted for what it does not have yet.

use bytes::Bytes;
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::walk::{Node, Place, fault};
use spritefs_proto::{
    Action, Attributes, BORN_VERSION, Change, Kind, Level, Name, Ownership, SetAttributesRequest, Victim,
};

use super::state::Cache;
use super::{bases, contents, journaling, leasing};
use crate::coherence::{Leases, Mark};
use crate::deltas::Retirement;
use crate::names::{Fate, directories};

/// This covers an inode, an entry and their commit twice over, as the store counts them.
const CHANGE_RESERVATION: u64 = 1024;
/// This is far more directories than a path can name.
const MAX_ANCESTORS: usize = 4096;

/// How an attempt at a change in the cache has ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Local {
    Done,
    /// The queue must be sent first.
    Blocked,
    /// Only the server can do it.
    Remote,
}

pub fn make(cache: &mut Cache, place: &Place, kind: Kind, owner: Ownership, target: &[u8], room: u64) -> Result<Local> {
    place.vacancy()?;
    let Some((file, proof)) = cache.leases.numbers.peek().filter(|_| are_sole(cache, &[place.directory])) else {
        return Ok(Local::Remote);
    };
    let (now, to, version) = (cache.now(), name_of(place)?, if kind == Kind::File { BORN_VERSION } else { 0 });
    let attributes = Attributes { version, ..Attributes::of_new(file, kind, owner, target, now)? };
    let change = Change {
        to: Some(to.clone()),
        kind: kind.into(),
        ownership: Some(owner),
        target: Bytes::copy_from_slice(target),
        proof,
        time: now.0,
        ..next_change(cache, Action::Make, file)
    };
    commit(cache, change, None, room, |cache, now| {
        cache.leases.insert_created(attributes, place.directory, target, now);
        cache.leases.set_entry(&to, kind, Some(file), now);
        if kind == Kind::File {
            let state = cache.files.entry(file);
            state.cache_as(version);
            state.raise_known_version(version);
            state.set_lease(Level::Write);
            cache.blocks.metadata_mut(file).modified = now;
            cache.blocks.placement().note_created();
        }
    })
}

pub fn link(cache: &mut Cache, existing: &Place, new: &Place, room: u64) -> Result<Local> {
    let node = existing.node()?;
    new.vacancy()?;
    let is_named = cache.leases.get(node.id()).is_some_and(|held| held.attributes.links > 0);
    if node.is_directory() || !is_named || !are_sole(cache, &[node.id(), new.directory]) {
        return Ok(Local::Remote);
    }
    let to = name_of(new)?;
    let change = Change { to: Some(to.clone()), ..next_change(cache, Action::Link, node.id()) };
    commit(cache, change, None, room, |cache, now| {
        cache.leases.alter(node.id(), now, |attributes| attributes.links = attributes.links.saturating_add(1));
        cache.leases.set_entry(&to, node.kind(), Some(node.id()), now);
    })
}

pub fn remove(cache: &mut Cache, place: &Place, as_directory: bool, room: u64) -> Result<Local> {
    let (_, node) = place.occupant()?;
    if !are_sole(cache, &[place.directory, node.id()]) || !is_removable(&cache.leases, place, as_directory)? {
        return Ok(Local::Remote);
    }
    let change = Change { to: Some(name_of(place)?), ..next_change(cache, Action::Remove, FileId(0)) };
    commit(cache, change, Some(node), room, |_, _| {})
}

pub fn rename(cache: &mut Cache, from: &Place, to: &Place, room: u64) -> Result<Local> {
    let ((_, moved), new_name) = (from.occupant()?, name_of(to)?);
    if to.entry.is_some_and(|replaced| replaced.file == moved.file) {
        return Ok(Local::Done);
    }
    // During a recall, a borrower's name could move to where the server believes that it has let go of all.
    let is_local = !cache.leases.is(to.directory, Mark::Withdrawn)
        && are_sole(cache, &[from.directory, to.directory, moved.id(), to.entry.unwrap_or(moved).id()])
        && (!moved.is_directory() || may_move(&cache.leases, moved.id(), from.directory, to.directory))
        && (to.entry.is_none() || is_removable(&cache.leases, to, moved.is_directory())?);
    if !is_local {
        return Ok(Local::Remote);
    }
    let old_name = name_of(from)?;
    let change = Change {
        from: Some(old_name.clone()),
        to: Some(new_name.clone()),
        kind: moved.kind,
        follows_data: to.entry.is_some() && moved.kind() == Kind::File,
        ..next_change(cache, Action::Rename, moved.id())
    };
    commit(cache, change, to.entry, room, |cache, now| {
        cache.leases.alter(moved.id(), now, |_| {});
        cache.leases.set_parent(moved.id(), to.directory);
        cache.leases.set_entry(&old_name, moved.kind(), None, now);
        cache.leases.set_entry(&new_name, moved.kind(), Some(moved.id()), now);
    })
}

/// For a new modification time, the caller holds the file's `sending` lock.
pub fn set_attributes(cache: &mut Cache, place: &Place, request: &SetAttributesRequest, room: u64) -> Result<Local> {
    let (file, is_directory) = place.node().map(|node| (node.id(), node.is_directory()))?;
    // After a crash, it is the directory or the dirty data that makes others wait for this client's NVRAM.
    let is_guarded = is_directory || leasing::has_write_lease(cache, file) || are_sole(cache, &[place.directory]);
    if !is_guarded || !are_sole(cache, &[file]) || request.extended.is_some() {
        return Ok(Local::Remote);
    } else if request.modified.is_some() && is_sealed(cache, file) {
        return Ok(Local::Blocked);
    }
    let attributes = Some(SetAttributesRequest { call: None, path: None, extended: None, ..*request });
    let change = Change { attributes, ..next_change(cache, Action::SetAttributes, file) };
    commit(cache, change, None, room, |cache, now| {
        cache.leases.alter(file, now, |attributes| attributes.set(request, now));
        if let Some(modified) = request.modified.filter(|_| cache.files.get(file).is_some()) {
            cache.blocks.metadata_mut(file).modified = Time(modified);
        }
    })
}

/// The caller holds the file's `sending` lock.
pub fn truncate(cache: &mut Cache, file: FileId, size: u64, room: u64) -> Result<Local> {
    if !cache.config.queues() || !leasing::has_write_lease(cache, file) {
        let is_blocked = cache.queue.last_preceding_data(file).is_some() || cache.precedes_barrier(file);
        return Ok(if is_blocked { Local::Blocked } else { Local::Remote });
    } else if is_sealed(cache, file) {
        return Ok(Local::Blocked);
    }
    let version = cache.files.known_version(file);
    let change = Change { size, version, ..next_change(cache, Action::Truncate, file) };
    commit(cache, change, None, room, |cache, now| contents::truncate(cache, file, size, now))
}

/// Destroys a file that has had its last close and has no name. If the server knows that, its space returns at once.
pub fn release(cache: &mut Cache, file: FileId) -> Result<Local> {
    let held = cache.leases.sole(file).filter(|_| cache.queue.last_relying_on(file, false).is_some());
    let Some(kind) = held.map(|held| held.attributes.kind) else { return Ok(Local::Remote) };
    commit(cache, next_change(cache, Action::Release, file), Some(Node { file: file.0, kind }), 0, |_, _| {})
}

/// Queues the time that cancelled changes have left the directory with. Returns false if the queue is full.
pub fn queue_time(cache: &mut Cache, directory: FileId) -> Result<bool> {
    let Some(held) = cache.leases.get(directory).filter(|held| held.has_unsent_time) else { return Ok(true) };
    let attributes = Some(SetAttributesRequest { modified: Some(held.attributes.modified), ..Default::default() });
    let time = held.attributes.changed;
    let change = Change { attributes, time, ..next_change(cache, Action::SetAttributes, directory) };
    Ok(commit(cache, change, None, 0, |cache, _| cache.leases.set_unsent_time(directory, false))? == Local::Done)
}

/// The server has these changes.
pub fn applied(cache: &mut Cache, numbers: Vec<u64>) {
    for change in numbers.iter().filter_map(|number| cache.queue.remove(*number)) {
        cache.files.get_mut(FileId(change.file)).into_iter().for_each(|file| file.note_change(cache.calls.next()));
        if let Some(victim) = change.victim.filter(|victim| !victim.survives) {
            cache.leases.floors.raise(FileId(victim.file));
        }
    }
    journaling::log_queued(cache, None, numbers, None);
}

/// Whether the file must outlive its last name.
pub fn is_in_use(cache: &Cache, file: FileId) -> bool {
    cache.files.is_open(file) || cache.leases.is(file, Mark::Opening)
}

/// What a change makes needless in the queue.
#[derive(Default)]
struct Savings {
    cancelled: Vec<u64>,
    destroyed: Option<FileId>,
    /// The change only undoes the cancelled ones, so the server need not hear of it either.
    is_needless: bool,
    /// It joins the run of removals that begins with this change.
    joins: Option<u64>,
}

/// Makes the change with `apply`, unless something is in its way. `victim` loses a name, or with a release its last
/// handle.
fn commit(
    cache: &mut Cache,
    mut change: Change,
    victim: Option<Node>,
    room: u64,
    apply: impl FnOnce(&mut Cache, Time),
) -> Result<Local> {
    journaling::check(cache)?;
    let (action, file, now) = (change.action(), FileId(change.file), Time(change.time));
    if matches!(action, Action::Make | Action::Link | Action::Rename) {
        let name = change.to.as_ref().map_or(0, |to| to.name.len());
        change.reserved = CHANGE_RESERVATION + (name + change.target.len()) as u64;
    }
    let reserved = cache.blocks.table().reserved() + cache.queue.reserved() + change.reserved;
    if (change.reserved > 0 && reserved > room) || !cache.queue.has_room_for(&change) {
        return Ok(if cache.queue.is_empty() { Local::Remote } else { Local::Blocked });
    }
    let mut savings = Savings::default();
    if let Some(node) = victim {
        let Some(found) = judge_victim(cache, &mut change, node)? else { return Ok(Local::Blocked) };
        savings = found;
        cache.leases.alter(node.id(), now, |attributes| attributes.drop_link(now));
        change.to.iter().for_each(|name| cache.leases.set_entry(name, node.kind(), None, now));
    } else if action == Action::Truncate {
        savings.cancelled = cache.queue.undone_by_truncation(file, change.size);
    }
    apply(cache, now);
    let undone = Vec::from_iter(savings.cancelled.iter().filter_map(|number| cache.queue.remove(*number)));
    for directory in undone.iter().chain(savings.is_needless.then_some(&change)).flat_map(directories) {
        cache.leases.set_unsent_time(directory, true);
    }
    cache.leases.note_change(file, now);
    let change = (!savings.is_needless).then_some(change);
    change.iter().for_each(|change| cache.queue.push(change.clone()));
    savings.joins.inspect(|first| cache.queue.tie(*first));
    savings.destroyed.inspect(|destroyed| destroy(cache, *destroyed));
    journaling::log_queued(cache, change.as_ref(), savings.cancelled, savings.destroyed);
    Ok(Local::Done)
}

/// Fills in the change's victim. Returns nothing if the victim's data has to be sent first.
fn judge_victim(cache: &Cache, change: &mut Change, node: Node) -> Result<Option<Savings>> {
    let (action, attributes) = (change.action(), cache.leases.get(node.id()).ok_or_else(Error::lapsed)?.attributes);
    let survives = is_in_use(cache, node.id()) || (!node.is_directory() && attributes.links > 1);
    change.victim = Some(Victim { file: node.file, version: attributes.version, survives });
    if survives {
        return Ok(Some(Savings::default()));
    }
    let (closed_after, destroyed) = (cache.closed.closed_after(node.id()), Some(node.id()));
    // If nothing has been made of the file since a barrier, its removal can join that one, and its data can die unsent.
    let may_join = |first: &u64| action == Action::Remove && !cache.closed.has_any_since(*first);
    let joins = cache.queue.removals_after(closed_after).filter(may_join);
    Ok(match cache.queue.fate(node.id(), closed_after.filter(|_| joins.is_none()), action != Action::Release) {
        Fate::Sealed => None,
        Fate::Dies { cancelled } => Some(Savings { cancelled, destroyed, is_needless: false, joins }),
        Fate::Vanishes { cancelled, heir } => {
            change.victim = heir;
            Some(Savings { cancelled, destroyed, is_needless: heir.is_none() && action != Action::Rename, joins })
        }
    })
}

fn destroy(cache: &mut Cache, id: FileId) {
    bases::retire(cache, id, Retirement::Own);
    cache.leases.remove(id);
    cache.blocks.placement().note_destroyed();
    if let Some(file) = cache.files.get_mut(id) {
        file.stop_caching(0);
        file.set_lease(Level::None);
        file.origin = Default::default();
        cache.blocks.clear(id);
        cache.unclose_if_clean(id);
        cache.mark_for_sweep(id);
    }
}

fn next_change(cache: &Cache, action: Action, file: FileId) -> Change {
    let number = cache.queue.last_number().saturating_add(1);
    Change { number, action: action.into(), time: cache.now().0, file: file.0, ..Change::default() }
}

fn name_of(place: &Place) -> Result<Name> {
    Ok(Name { directory: place.directory.0, name: Bytes::copy_from_slice(place.name()?) })
}

fn is_sealed(cache: &Cache, file: FileId) -> bool {
    cache.queue.is_sealed(file, cache.closed.closed_after(file))
}

fn are_sole(cache: &Cache, files: &[FileId]) -> bool {
    files.iter().all(|file| cache.leases.sole(*file).is_some())
}

/// Returns false if only the server can tell.
fn is_removable(leases: &Leases, place: &Place, as_directory: bool) -> Result<bool> {
    let (name, node) = place.occupant()?;
    let listing = leases.listing(node.id());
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
fn may_move(leases: &Leases, moved: FileId, from: FileId, to: FileId) -> bool {
    let up = |directory: &FileId| Some(leases.sole(*directory)?.parent).filter(|parent| leases.sole(*parent).is_some());
    let above = |directory| Vec::from_iter(std::iter::successors(Some(directory), up).take(MAX_ANCESTORS));
    let (old, new) = (above(from), above(to));
    !new.contains(&moved) && old.last() == new.last()
}
