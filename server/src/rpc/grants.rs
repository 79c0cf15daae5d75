//! The leases that a call earns: of the directories that it walked, of their entries, and of the file that it found.
//!
//! Nobody is called back for these. They are granted in a transaction after the call's own, and tell of the state at
//! that moment. A client that queues changes is also granted numbers for its new files.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;
use spritefs_common::limits::MAX_LEASED_AHEAD;
use spritefs_common::{ErrorKind, FileId};
use spritefs_proto::{Entry, Grants, Kind, Lease, Level, NUMBERS_GRANTED, Numbers, Page, Request, Terms};

use super::call::{Call, Summary, Txn};
use super::{leases, partial_grants, versions};
use crate::access::signature;
use crate::coherence::{Access, Need, leases_in_way};
use crate::namespace::{self, LIST_PAGE};
use crate::store::schema::{self, Inode, Tag};
use crate::store::{Attempt, Transaction};

/// Entries that come with a lookup: most directories whole, in about 6 KiB once compressed.
const FIRST_PAGE: usize = 256;
/// With the page of a listing, a reply then still fits a message.
const MAX_BYTES: usize = 768 << 10;

/// What a call was about, as far as its accesses do not say.
pub enum Purpose {
    List { after: Bytes },
    Open { write: bool },
    Read(FileId),
    Write(FileId),
    Other,
}

impl Purpose {
    pub fn of(request: &Request) -> Purpose {
        match request {
            Request::List(list) => Purpose::List { after: list.after.clone() },
            Request::Open(open) => Purpose::Open { write: open.write },
            Request::Read(read) => Purpose::Read(FileId(read.file)),
            Request::Write(write) => Purpose::Write(FileId(write.file)),
            Request::Copy(copy) => Purpose::Write(FileId(copy.file)),
            _ => Purpose::Other,
        }
    }
}

/// Ends a call.
pub fn grant(call: &mut Call, purpose: &Purpose) -> Grants {
    let mut summary = std::mem::take(call.summary());
    note_contention(call, &summary, purpose);
    let mut grants = std::mem::take(&mut summary.grants);
    if call.caller.terms.is_some() {
        let earned = call.transact(|txn| {
            let Some(terms) = &txn.caller.terms else { return Ok(Default::default()) };
            let (granted, offered) = Default::default();
            let leases = Offers { txn, terms, summary: &summary, granted, offered, bytes: 0 }.make_all(purpose)?;
            let numbers = if terms.wants_numbers && terms.queues { grant_numbers(txn)? } else { None };
            let mut earned = Grants { leases, numbers, ..Grants::default() };
            if terms.takes_partial {
                earned.names =
                    partial_grants::names(txn, &summary.accesses, earned.leases.iter().chain(&grants.opened))?;
                earned.permissions = partial_grants::permissions(txn, &summary.accesses)?;
            }
            Ok(earned)
        });
        // The call has done its work, and the client can do without.
        let Grants { leases, numbers, permissions, names, .. } = earned.unwrap_or_default();
        grants.leases.extend(leases);
        (grants.numbers, grants.permissions, grants.names) = (numbers, permissions, names);
    }
    grants
}

/// Grants the lease of a directory with one page of its entries, and those of the files there that `is_wanted`. The
/// reply has `bytes` of leases already.
pub fn grant_page(
    txn: &mut Txn,
    (directory, after, most): (FileId, &Bytes, usize),
    as_sole: bool,
    bytes: usize,
    is_wanted: impl Fn(&Txn, FileId) -> bool,
) -> Attempt<Vec<Lease>> {
    let Some(terms) = &txn.caller.terms else { return Ok(Vec::new()) };
    txn.caller.scope().inode(&txn.store, directory)?;
    let (summary, granted, offered) = Default::default();
    let mut offers = Offers { txn, terms, summary: &summary, granted, offered, bytes };
    let Some(mut lease) = offers.offer(directory, as_sole)? else { return Ok(Vec::new()) };
    add_page(&offers.txn.store, &mut lease, directory, after.clone(), most)?;
    let files = lease.entries.iter().filter(|entry| entry.kind() != Kind::Directory).map(|entry| FileId(entry.file));
    let (files, as_sole) = (Vec::from_iter(files.filter(|file| is_wanted(offers.txn, *file))), as_sole && lease.sole);
    offers.add(lease);
    offers.txn.store.require_inodes(files.iter().copied())?;
    for file in files {
        offers.offer(file, as_sole)?.into_iter().for_each(|lease| offers.add(lease));
    }
    Ok(offers.granted)
}

fn add_page(view: &Transaction, lease: &mut Lease, directory: FileId, after: Bytes, most: usize) -> Attempt<()> {
    let page = namespace::page(view, directory, &after, most)?;
    let through = page.entries.last().filter(|_| page.more).map(|last| last.name.clone());
    lease.page = Some(Page { after, through });
    lease.entries.extend(page.entries);
    Ok(())
}

fn note_contention(call: &Call, Summary { accesses, bounced, .. }: &Summary, purpose: &Purpose) {
    let (client, contention) = (call.caller.client, &mut call.context.coherence.lock().contention);
    if call.caller.queues() {
        accesses
            .directories()
            .filter(|walked| accesses.changed.contains(walked))
            .for_each(|changed| contention.track(changed));
    }
    if contention.is_empty() {
        return;
    }
    for file in BTreeSet::from_iter(accesses.directories().chain(accesses.found)) {
        let is_written = accesses.found == Some(file) && matches!(purpose, Purpose::Open { write: true });
        contention.note_call(file, client, is_written || accesses.changed.contains(&file));
    }
    match *purpose {
        Purpose::Read(file) => {
            contention.note_call(file, client, false);
            contention.note_read(file);
        }
        Purpose::Write(file) => contention.note_call(file, client, true),
        _ => {}
    }
    if let Some(last) = accesses.directories().next_back().filter(|last| bounced.iter().any(|file| file != last)) {
        contention.note_bounce_in(last);
    }
}

/// A grant of numbers is signed, not recorded, so it outlasts restarts and evictions. There is none once half of this
/// run's numbers are gone, and clients then make their files through the server.
fn grant_numbers(txn: &mut Txn) -> Attempt<Option<Numbers>> {
    let key = txn.store.get::<Bytes>(&Tag::Key.key(0))?;
    let Some(first) = txn.context.numbers.new_files(2 * NUMBERS_GRANTED) else { return Ok(None) };
    let key = key.unwrap_or_else(|| [(); 4].map(|()| txn.context.sessions.draw_secret().to_le_bytes()).concat().into());
    txn.store.mark_essential();
    txn.store.put(Tag::Key.key(0), &key);
    txn.store.force();
    let first = first.0.next_multiple_of(NUMBERS_GRANTED);
    Ok(Some(Numbers { first, proof: signature(&key, first) }))
}

pub fn is_granted_number(view: &Transaction, file: FileId, proof: u64) -> Attempt<bool> {
    let key = view.get::<Bytes>(&Tag::Key.key(0))?;
    Ok(key.is_some_and(|key| signature(&key, file.0 - file.0 % NUMBERS_GRANTED) == proof))
}

/// The leases for one reply, as they are chosen.
struct Offers<'a, 'txn, 'store> {
    txn: &'a mut Txn<'txn, 'store>,
    terms: &'a Terms,
    summary: &'a Summary,
    granted: Vec<Lease>,
    /// The files that have been decided on, either way.
    offered: BTreeSet<FileId>,
    bytes: usize,
}

impl Offers<'_, '_, '_> {
    fn make_all(mut self, purpose: &Purpose) -> Attempt<Vec<Lease>> {
        let accesses = &self.summary.accesses;
        let after = if let Purpose::List { after } = purpose { Some(after) } else { None };
        let listed = accesses.found.filter(|_| after.is_some());
        let directories = || accesses.directories().chain(listed);
        // An open has had its own say on its file, and may have chosen a handle.
        self.offered.extend(accesses.found.filter(|_| matches!(purpose, Purpose::Open { .. })));
        // No path through a contended directory is cached, so leases beyond it go unused, unless the client takes names.
        let (contention, last) = (&self.txn.coherence.contention, directories().next_back());
        let contended_at = directories().position(|directory| contention.is_contended(directory));
        let is_shared = contended_at.is_some() || last.is_some_and(|last| contention.is_changed_in_turns(last));
        let mut inside = Vec::from_iter(accesses.made.filter(|_| !is_shared).map(|made| (made, true)));
        for (place, directory) in directories().enumerate() {
            if contended_at.is_none_or(|reach| place <= reach) || self.txn.held(directory).level >= Level::Read {
                let listing = after.filter(|_| listed == Some(directory));
                self.offer_directory(directory, last == Some(directory), listing, &mut inside)?;
            }
        }
        // The file that was found comes first among these, so that it too can be sole.
        inside.extend(self.files_ahead()?);
        self.txn.store.require_inodes(inside.iter().map(|(file, _)| *file))?;
        let found = accesses.found.filter(|_| contended_at.is_none() || self.terms.takes_partial);
        let others = self.txn.caller.suspended().chain(found);
        for (file, as_sole) in inside.first().copied().into_iter().chain(others.map(|file| (file, false))).chain(inside)
        {
            if let Some(mut lease) = self.offer(file, as_sole)? {
                // A directory that is new has no entries to tell of, unless another client has been quick.
                if accesses.made == Some(file) && lease.parent != 0 && namespace::is_empty(&self.txn.store, file)? {
                    lease.page = Some(Page::default());
                }
                self.add(lease);
            }
        }
        Ok(self.granted)
    }

    /// Those of the files that the caller has asked for ahead which it could describe by their numbers. As in a page,
    /// each is to be sole if its directory is.
    fn files_ahead(&self) -> Attempt<Vec<(FileId, bool)>> {
        let (store, mut found) = (&self.txn.store, Vec::new());
        let asked = || self.terms.leases_ahead.iter().take(MAX_LEASED_AHEAD).copied().map(FileId);
        store.require_inodes(asked())?;
        for file in asked() {
            match self.txn.caller.scope().inode(store, file) {
                Err(abort) if abort.is(ErrorKind::Stale) => {}
                inode => found.push((file, self.txn.held(FileId(inode?.parent)).is_sole)),
            }
        }
        Ok(found)
    }

    /// Adds to `inside` the entries that are worth a lease of their own, each with whether it is to be sole.
    fn offer_directory(
        &mut self,
        directory: FileId,
        is_last: bool,
        listing: Option<&Bytes>,
        inside: &mut Vec<(FileId, bool)>,
    ) -> Attempt<()> {
        let accesses = &self.summary.accesses;
        let (held, is_changed) = (self.txn.held(directory), accesses.changed.contains(&directory));
        let has_earned = is_changed && self.txn.coherence.contention.has_earned(directory, self.txn.caller.client);
        // One who only changes a directory would have a read lease recalled by the next who does.
        if is_changed && !has_earned && held.level < Level::Read {
            self.offered.insert(directory);
        }
        let Some(mut lease) = self.offer(directory, has_earned)? else { return Ok(()) };
        for (_, name) in accesses.steps.iter().filter(|step| step.0 == directory && step.1 != b".."[..]) {
            let found: schema::Entry = self.txn.store.get(&Tag::Entry.key_with(directory.0, name))?.unwrap_or_default();
            lease.entries.push(Entry { name: name.clone(), file: found.file, kind: found.kind });
        }
        let is_start = accesses.directories().next() == Some(directory);
        let asked = self.terms.page_after.as_ref().filter(|_| is_start && (lease.sole || !is_changed));
        let page = match (listing, asked) {
            (Some(after), _) => Some((after.clone(), LIST_PAGE)),
            _ if !is_last => None,
            (None, Some(after)) => Some((after.clone(), if after.is_empty() { FIRST_PAGE } else { LIST_PAGE })),
            (None, None) => {
                (held.level < Level::Read || lease.sole != held.is_sole).then(|| (Bytes::new(), FIRST_PAGE))
            }
        };
        if let Some((after, most)) = page {
            add_page(&self.txn.store, &mut lease, directory, after, most)?;
        }
        // A directory's attributes change with its entries, so only a listing is taken to want them.
        let is_wanted = |entry: &&Entry| match entry.kind() {
            Kind::Directory => listing.is_some(),
            _ => entry.file != 0 && !self.terms.names_only,
        };
        let as_sole = |entry: &Entry| lease.sole && entry.kind() != Kind::Directory;
        inside.extend(lease.entries.iter().filter(is_wanted).map(|entry| (FileId(entry.file), as_sole(entry))));
        self.add(lease);
        Ok(())
    }

    fn add(&mut self, lease: Lease) {
        self.bytes += lease.encoded_len();
        self.granted.push(lease);
    }

    fn offer(&mut self, file: FileId, as_sole: bool) -> Attempt<Option<Lease>> {
        let txn = &mut *self.txn;
        let (caller, sessions, held) = (txn.caller, &txn.context.sessions, txn.held(file));
        let is_held = held.level >= Level::Read;
        let is_free = self.offered.insert(file)
            && self.bytes < MAX_BYTES
            && !caller.scope().below.contains_key(&file)
            && leases_in_way(&txn.coherence.table, file, caller.client, Access::Read).is_empty()
            && leases::may_lease(txn, file, Level::Read)
            && (is_held || !txn.coherence.contention.is_contended(file))
            && !txn.coherence.table.opens().has_writer(file);
        let found = if is_free { txn.store.find_inode(file)? } else { None };
        // A caller can name anything as suspended.
        let is_in_reach =
            |inode: &Inode| is_held || (inode.attributes.links > 0 && caller.suspended().all(|other| other != file));
        let Some(mut inode) = found.filter(is_in_reach) else { return Ok(None) };
        match inode.last_writer() {
            Some(writer) if !sessions.is_member(writer) => inode.last_writer = 0,
            // Its late writes must then open the file, which recalls this lease.
            Some(writer) if sessions.has_lapsed(writer) && !sessions.retains(writer) => {
                versions::set_last_writer(txn, &mut inode, None)
            }
            Some(writer) if writer != caller.client && txn.coherence.table.dirty(file).is_none() => return Ok(None),
            _ => {}
        }
        // A file with several names can be reached while its directory is held.
        let is_sole = held.is_sole
            || (as_sole
                && (inode.kind() == Kind::Directory || inode.attributes.links == 1)
                && !txn.is_awaited_by_others(file, Need::Read)
                && leases::may_be_sole(txn, &inode));
        txn.store.mark_essential();
        leases::give(txn, &inode, held.level.max(Level::Read), is_sole, txn.context.numbers.new_stamp());
        let renews = (is_held && !self.summary.is_repeat && caller.waives(file, held)).then_some(held.stamp);
        Ok(Some(Lease { renews, ..leases::describe(txn, &inode, Level::Read) }))
    }
}
