//! What a call earns: leases on the directories that it walked, on their entries, and on the file that it found.
//!
//! Nobody is called back for these. They are granted after the call, and tell of the state at that moment.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;
use spritefs_common::{FileId, Result};
use spritefs_proto::{Entry, Grants, Kind, Lease, Level, Page, Request, Terms};

use super::table::{Holding, Need};
use super::{Dealings, FULL_TABLES, Leases};
use crate::caller::Caller;
use crate::namespace::{self, LIST_PAGE};
use crate::server::Server;
use crate::store::Transaction;
use crate::store::schema::{self, Inode, Tag};

/// Entries that come with a lookup: most directories whole, in about 6 KiB once compressed.
const FIRST_PAGE: usize = 256;
/// With the page of a listing, a reply then still fits a message.
const MOST_BYTES: usize = 768 << 10;

/// What a call was about, as far as its trail does not say.
#[derive(Default)]
pub struct Purpose {
    /// It lists a directory, from after this name.
    lists: Option<Bytes>,
    /// It reads a file by its number, or writes it.
    transfers: Option<(FileId, bool)>,
    opens_for_writing: Option<bool>,
}

impl Purpose {
    pub fn of(request: &Request) -> Purpose {
        let none = Purpose::default();
        match request {
            Request::List(list) => Purpose { lists: Some(list.after.clone()), ..none },
            Request::Read(read) => Purpose { transfers: Some((FileId(read.file), false)), ..none },
            Request::Write(write) => Purpose { transfers: Some((FileId(write.file), true)), ..none },
            Request::Open(open) => Purpose { opens_for_writing: Some(open.write), ..none },
            _ => none,
        }
    }
}

struct Granting<'a, 'store> {
    server: &'a Server,
    caller: &'a Caller,
    terms: &'a Terms,
    dealings: &'a Dealings,
    leases: &'a mut Leases,
    transaction: &'a mut Transaction<'store>,
    granted: Vec<Lease>,
    offered: BTreeSet<FileId>,
    bytes: usize,
}

impl Server {
    /// Ends a call.
    pub(crate) fn grants_for(&self, caller: &Caller, purpose: Purpose) -> Grants {
        let mut dealings = std::mem::take(&mut *caller.dealings());
        self.note_heat(caller, &dealings, &purpose);
        let mut grants = Grants { resume: dealings.trail.resume.take(), ..std::mem::take(&mut dealings.grants) };
        let Some(terms) = &caller.terms else { return grants };
        let earned = self.change(caller, 0, |namespace| {
            let (transaction, leases) = (&mut *namespace.transaction, &mut *self.leases.lock());
            let numbers = if terms.wants_numbers && terms.queues { self.grant_numbers(transaction)? } else { None };
            let (granted, offered) = Default::default();
            let granting = Granting {
                server: self,
                caller,
                terms,
                dealings: &dealings,
                leases,
                transaction,
                granted,
                offered,
                bytes: 0,
            };
            Ok((granting.all(&purpose)?, numbers))
        });
        // The call has done its work, and the client can do without.
        (grants.leases, grants.numbers) = earned.unwrap_or_default();
        grants
    }

    fn note_heat(&self, caller: &Caller, dealings: &Dealings, purpose: &Purpose) {
        let (trail, heat) = (&dealings.trail, &mut self.leases.lock().heat);
        let directories = || trail.steps.iter().map(|(directory, _)| *directory);
        if caller.terms.as_ref().is_some_and(|terms| terms.queues) {
            directories().filter(|directory| trail.changed.contains(directory)).for_each(|changed| heat.watch(changed));
        }
        if !heat.is_empty() {
            for file in BTreeSet::from_iter(directories().chain(trail.found)) {
                let is_written = trail.found == Some(file) && purpose.opens_for_writing == Some(true);
                heat.note_call(file, caller.client, is_written || trail.changed.contains(&file));
            }
            purpose.transfers.inspect(|(file, is_change)| heat.note_call(*file, caller.client, *is_change));
            purpose.transfers.filter(|(_, is_change)| !is_change).inspect(|(file, _)| heat.note_read(*file));
            let last = directories().next_back();
            if let Some(last) = last.filter(|last| dealings.bounced.iter().any(|file| file != last)) {
                heat.note_bounce_in(last);
            }
        }
    }

    /// Whether the client may be given `level` of the file, once other clients' leases are out of the way.
    pub(super) fn may_lease(
        &self,
        leases: &Leases,
        caller: &Caller,
        dealings: &Dealings,
        file: FileId,
        level: Level,
    ) -> bool {
        let (held, most) = (leases.table.get(file, caller.client), self.config.max_leases);
        let has_room = leases.table.count(caller.client) < most && leases.table.total() < FULL_TABLES * most;
        let is_exclusive = level == Level::Write || held.is_exclusive();
        (has_room || held.level > Level::None)
            && !leases.is_wanted(file, Need::Change, dealings)
            && !(is_exclusive && leases.is_wanted(file, Need::Look, dealings))
            && leases.locks.allow(file, caller.client, level)
    }

    pub(super) fn may_be_sole(&self, leases: &Leases, caller: &Caller, inode: &Inode) -> bool {
        let file = inode.id();
        caller.terms.as_ref().is_some_and(|terms| terms.queues)
            && leases.table.holders(file).all(|(holder, _)| holder == caller.client)
            && inode.last_writer().is_none_or(|writer| writer == caller.client)
            && !self.sharing.lock().has_users(file)
            && !caller.visit.fixed.contains(&file)
    }

    /// Enters a lease in the table, and in the store if it must outlast a restart.
    pub(super) fn enter(
        &self,
        leases: &mut Leases,
        transaction: &mut Transaction,
        caller: &Caller,
        inode: &Inode,
        holding: Holding,
    ) {
        let is_marked = holding.is_sole && inode.kind() == Kind::Directory && self.sessions.retains(caller.client);
        if is_marked && !leases.table.get(inode.id(), caller.client).is_marked {
            transaction.put(Tag::Held.key(inode.id().0), &caller.client.0);
            transaction.force();
        }
        leases.table.set(inode.id(), caller.client, Holding { is_marked, ..holding });
    }
}

pub(super) fn describe(leases: &Leases, caller: &Caller, inode: &Inode) -> Lease {
    let (held, mut attributes) = (leases.table.get(inode.id(), caller.client), inode.attributes);
    let caller_writes = inode.last_writer() == Some(caller.client);
    Lease {
        borrowed: !caller_writes && leases.debts.correct(&mut attributes),
        attributes: Some(attributes),
        level: Level::Read.into(),
        sole: held.is_sole,
        stamp: held.stamp,
        caller_writes,
        target: inode.target.clone(),
        extended: inode.extended.clone(),
        parent: caller.visit.parent_of(inode),
        ..Lease::default()
    }
}

impl Granting<'_, '_> {
    fn all(mut self, purpose: &Purpose) -> Result<Vec<Lease>> {
        let trail = &self.dealings.trail;
        let listed = trail.found.filter(|_| purpose.lists.is_some());
        let last = listed.or(trail.steps.last().map(|(directory, _)| *directory));
        // An open has had its own say on its file, and may have chosen a handle.
        self.offered.extend(trail.found.filter(|_| purpose.opens_for_writing.is_some()));
        // No path through a contended directory is cached, so leases beyond it would go unused.
        let directories = || trail.steps.iter().map(|(directory, _)| *directory).chain(listed);
        let reach = directories().position(|directory| self.leases.heat.is_contended(directory));
        let is_contended = reach.is_some();
        let is_shared = is_contended || last.is_some_and(|last| self.leases.heat.is_changed_in_turns(last));
        let mut inside = Vec::from_iter(trail.made.filter(|_| !is_shared).map(|made| (made, true)));
        for (place, directory) in directories().enumerate() {
            if reach.is_some_and(|reach| place > reach)
                && self.leases.table.get(directory, self.caller.client).level < Level::Read
            {
                continue;
            }
            let listing = purpose.lists.as_ref().filter(|_| listed == Some(directory));
            self.offer_directory(directory, last == Some(directory), listing, &mut inside)?;
        }
        let suspended = self.terms.suspended.iter().map(|suspended| FileId(suspended.file));
        let others = suspended.chain(trail.found.filter(|_| !is_contended)).map(|file| (file, false));
        for (file, as_sole) in inside.iter().take(1).copied().chain(others).chain(inside.clone()) {
            if let Some(mut lease) = self.offer(file, as_sole)? {
                // A directory that is new has no entries to tell of, unless another client has been quick.
                let is_new = trail.made == Some(file) && lease.parent != 0;
                if is_new && namespace::page(self.transaction, file, b"", 1)?.entries.is_empty() {
                    lease.page = Some(Page::default());
                }
                self.add(lease);
            }
        }
        Ok(self.granted)
    }

    /// Adds to `inside` the entries that are worth a lease of their own, each with whether it is to be sole.
    fn offer_directory(
        &mut self,
        directory: FileId,
        is_last: bool,
        listing: Option<&Bytes>,
        inside: &mut Vec<(FileId, bool)>,
    ) -> Result<()> {
        let (trail, client) = (&self.dealings.trail, self.caller.client);
        let (held, is_changed) = (self.leases.table.get(directory, client), trail.changed.contains(&directory));
        let has_earned = is_changed && self.leases.heat.has_earned(directory, client);
        // One who only changes a directory would have a read lease recalled by the next who does.
        if is_changed && !has_earned && held.level < Level::Read {
            self.offered.insert(directory);
        }
        let Some(mut lease) = self.offer(directory, has_earned)? else { return Ok(()) };
        for (_, name) in trail.steps.iter().filter(|step| step.0 == directory && step.1 != b".."[..]) {
            let found: schema::Entry =
                self.transaction.get(&Tag::Entry.key_with(directory.0, name))?.unwrap_or_default();
            lease.entries.push(Entry { name: name.clone(), file: found.file, kind: found.kind });
        }
        let is_start = trail.steps.first().is_some_and(|(start, _)| *start == directory);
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
            let page = namespace::page(self.transaction, directory, &after, most)?;
            let through = page.entries.last().filter(|_| page.more).map(|last| last.name.clone());
            lease.page = Some(Page { after, through });
            lease.entries.extend(page.entries);
        }
        // A directory's attributes change with its entries, so only a listing is taken to want them.
        let is_wanted = |entry: &&Entry| entry.file != 0 && (entry.kind() != Kind::Directory || listing.is_some());
        let as_sole = |entry: &Entry| lease.sole && entry.kind() != Kind::Directory;
        inside.extend(lease.entries.iter().filter(is_wanted).map(|entry| (FileId(entry.file), as_sole(entry))));
        self.add(lease);
        Ok(())
    }

    fn add(&mut self, lease: Lease) {
        self.bytes += lease.encoded_len();
        self.granted.push(lease);
    }

    fn offer(&mut self, file: FileId, as_sole: bool) -> Result<Option<Lease>> {
        let Granting { server, caller, dealings, .. } = *self;
        let (leases, client) = (&mut *self.leases, caller.client);
        let held = leases.table.get(file, client);
        let is_held = held.level >= Level::Read;
        let is_free = self.offered.insert(file)
            && self.bytes < MOST_BYTES
            && !caller.visit.below.contains_key(&file)
            && leases.in_way_of_looking(file, client).is_empty()
            && server.may_lease(leases, caller, dealings, file, Level::Read)
            && (is_held || !leases.heat.is_contended(file))
            && !server.sharing.lock().has_writer(file);
        let found = if is_free { self.transaction.get::<Inode>(&Tag::Inode.key(file.0))? } else { None };
        // A caller can name anything as suspended.
        let is_in_reach = |inode: &Inode| is_held || (inode.attributes.links > 0 && !caller.has_suspended(file));
        let Some(mut inode) = found.filter(is_in_reach) else { return Ok(None) };
        match inode.last_writer() {
            Some(writer) if !server.sessions.is_member(writer) => inode.last_writer = 0,
            // Its late writes must then open the file, which recalls this lease.
            Some(writer) if server.sessions.has_lapsed(writer) && !server.sessions.retains(writer) => {
                self.transaction.mark_essential();
                server.set_last_writer(leases, self.transaction, &mut inode, None)
            }
            _ => {}
        }
        if inode.last_writer().is_some_and(|writer| writer != client)
            && !leases.debts.correct(&mut inode.attributes.clone())
        {
            return Ok(None);
        }
        // A file with several names can be reached while its directory is held.
        let is_sole = held.is_sole
            || (as_sole
                && (inode.kind() == Kind::Directory || inode.attributes.links == 1)
                && !leases.is_wanted(file, Need::Look, dealings)
                && server.may_be_sole(leases, caller, &inode));
        let holding =
            Holding { level: held.level.max(Level::Read), is_sole, stamp: server.sessions.next_stamp(), ..held };
        self.transaction.mark_essential();
        server.enter(leases, self.transaction, caller, &inode, holding);
        let renews = (is_held && !dealings.was_repeated && caller.waives(file, held.stamp)).then_some(held.stamp);
        Ok(Some(Lease { renews, ..describe(leases, caller, &inode) }))
    }
}
