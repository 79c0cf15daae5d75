//! The table of leases.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spritefs_common::{FileId, Time};
use spritefs_proto::walk::Node;
use spritefs_proto::{Attributes, ExtendedAttribute, Grants, Kind, Lease, Leasing, Level, Name};

use super::contention::Contention;
use super::floors::Floors;
use super::held::{Held, Validity};
use super::listing::Listing;
use super::numbers::FileNumbers;
use super::partial::{PartlyKnown, Permissions};
use crate::call_numbers::CallNumbers;

/// The unit of weight, which is about what a name takes in memory.
const BYTES_EACH: u64 = 128;
/// Where the cache's size means its blocks alone, a lease counts as a name does, and together they may take as much
/// again, or this.
const MIN_WEIGHT: usize = 32_768;
/// What a lease really takes, with all else that a mount keeps for a file.
const REAL_WEIGHT: usize = 24;
/// Where the size covers all, leases and names may take half of it, and this much that it does not count.
const UNCOUNTED_BYTES: u64 = 12 << 20;
/// How long a client with NVRAM keeps an exclusive lease that it does not use. If it died, others would have to wait
/// for its recovery.
const IDLE_LIMIT: Duration = Duration::from_secs(300);

/// What an operation under way is doing with a file. Several may set the same mark.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    /// Its lease is being given back, so nothing new may begin under it.
    Leaving,
    /// It is being taken from the borrower, so nothing of it may be lent.
    Withdrawn,
    /// It is a directory of which a watch must stay if its lease is given back.
    Watched,
    /// The server is being asked to open it, so no queued change may destroy it.
    Opening,
}

#[derive(Default)]
pub struct Leases {
    held: BTreeMap<FileId, Held>,
    marks: BTreeMap<(FileId, Mark), usize>,
    partly_known: PartlyKnown,
    /// Counts uses, which gives the order in which surplus leases go back.
    uses: u64,
    /// The directories that the last walk went through.
    walked: Vec<FileId>,
    /// The memory that leases and names take, in units of [`BYTES_EACH`]. The count is never too low.
    weight: usize,
    most_weight: usize,
    lease_weight: usize,
    /// When to look for idle leases.
    next_review: Option<Time>,
    /// What the server said about leases at the start of the session.
    pub settings: Leasing,
    pub floors: Floors,
    pub numbers: FileNumbers,
    pub contention: Contention,
}

fn weigh(extended: &[ExtendedAttribute]) -> usize {
    extended.iter().map(|attribute| attribute.cost().div_ceil(BYTES_EACH as usize)).sum::<usize>()
}

impl Leases {
    /// `covers_all` says that `cache_bytes` bounds the leases and names too.
    pub fn new(cache_bytes: u64, covers_all: bool, calls: CallNumbers) -> Leases {
        let (most_weight, lease_weight) = match covers_all {
            true => (((UNCOUNTED_BYTES + cache_bytes / 2) / BYTES_EACH) as usize, REAL_WEIGHT),
            false => (MIN_WEIGHT.max((cache_bytes / BYTES_EACH) as usize), 1),
        };
        Leases { most_weight, lease_weight, floors: Floors::new(calls), ..Leases::default() }
    }

    /// About how much of the cache's size the leases take, each with a name.
    pub fn counted_bytes(&self) -> u64 {
        ((self.held.len() * (self.lease_weight + 1)) as u64 * BYTES_EACH).saturating_sub(UNCOUNTED_BYTES)
    }

    /// How many leases there is room for, each with a name.
    pub fn capacity(&self) -> usize {
        self.most() / (self.lease_weight + 1)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (FileId, &Held)> {
        self.held.iter().map(|(file, held)| (*file, held))
    }

    pub fn get(&self, file: FileId) -> Option<&Held> {
        self.held.get(&file)
    }

    pub fn listing(&self, directory: FileId) -> Option<&Listing> {
        self.get(directory)?.listing.as_deref()
    }

    pub fn parent(&self, file: FileId) -> Option<FileId> {
        Some(self.get(file)?.parent).filter(|parent| parent.0 != 0)
    }

    /// The lease, if changes may be queued under it.
    pub fn sole(&self, file: FileId) -> Option<&Held> {
        self.get(file).filter(|held| held.is_sole && held.validity == Validity::Valid && !self.is(file, Mark::Leaving))
    }

    /// The lease, if it can be believed. That makes it the newest.
    pub fn consult(&mut self, file: FileId) -> Option<&Held> {
        let held = self.held.get_mut(&file).filter(|held| held.validity == Validity::Valid)?;
        self.uses += 1;
        held.last_use = self.uses;
        Some(held)
    }

    /// What the name stands for. The outer `None` means that nothing is known of it.
    pub fn entry(&mut self, directory: FileId, name: &[u8]) -> Option<Option<Node>> {
        let entry = self.consult(directory)?.listing.as_ref()?.get(name)?;
        entry.filter(|node| !node.is_directory()).inspect(|node| self.set_parent(node.id(), directory));
        Some(entry)
    }

    /// The file with this name, if its own lease says so.
    pub fn named_file(&mut self, directory: FileId, name: &Bytes) -> Option<Node> {
        let (file, stamp) = self.partly_known.name(directory, name)?;
        let held = self.consult(file).filter(|held| held.stamp == stamp && held.level >= Level::Read)?;
        Some(Node { file: file.0, kind: held.attributes.kind })
    }

    pub fn permissions(&mut self, directory: FileId) -> Option<Permissions> {
        self.partly_known.permissions(directory)
    }

    /// Takes what the reply to call number `call` says of directories that are not leased. Under a lease that has come
    /// meanwhile, the client may have changed them by itself.
    pub fn take_partial(&mut self, grants: &Grants, call: u64) {
        let Leases { held, floors, partly_known, .. } = self;
        let admits = |directory| {
            floors.admit(FileId(directory), call)
                && held.get(&FileId(directory)).is_none_or(|held| held.level < Level::Read)
        };
        grants.names.iter().filter(|name| admits(name.directory)).for_each(|name| partly_known.add_name(name));
        if let Some(Lease { attributes: Some(attributes), parent, .. }) = grants.permissions
            && admits(attributes.file)
        {
            partly_known.add_permissions(Permissions { attributes, parent: FileId(parent) });
        }
    }

    pub fn forget_permissions(&mut self, directory: FileId) {
        self.floors.raise(directory);
        self.partly_known.forget_permissions(directory);
    }

    /// A session is beginning, and the server may have restarted.
    pub fn forget_partial(&mut self) {
        self.partly_known = PartlyKnown::default();
    }

    pub fn is(&self, file: FileId, mark: Mark) -> bool {
        self.marks.contains_key(&(file, mark))
    }

    pub fn mark(&mut self, file: FileId, mark: Mark) {
        *self.marks.entry((file, mark)).or_default() += 1;
        // A watch is entered as a lease too, so that a reclaim names it.
        if mark == Mark::Watched && !self.held.contains_key(&file) {
            self.weight += self.lease_weight;
            self.held.insert(file, Held { level: Level::Open, ..Held::default() });
        }
    }

    pub fn unmark(&mut self, file: FileId, mark: Mark) {
        let others = self.marks.remove(&(file, mark)).map(|count| count - 1).filter(|others| *others > 0);
        self.marks.extend(others.map(|others| ((file, mark), others)));
    }

    /// Credits the lease with calls that it has saved. The server weighs that against the cost of recalls.
    pub fn credit(&mut self, file: FileId, calls: u32) {
        self.edit(file, |held| held.uses = held.uses.saturating_add(calls));
    }

    /// Credits the leases of `files`, and of the directories that the last walk went through.
    pub fn credit_walk(&mut self, files: &[FileId], calls: u32) {
        self.walked.extend(files);
        self.walked.sort_unstable();
        self.walked.dedup();
        while let Some(file) = self.walked.pop() {
            self.credit(file, calls);
        }
    }

    pub(super) fn walked(&mut self) -> &mut Vec<FileId> {
        &mut self.walked
    }

    /// Whether the directory's lease was refused lately, and has not come since.
    pub fn is_contended(&mut self, directory: FileId) -> bool {
        self.contention.is_refused(directory, |file| self.held.contains_key(&file))
    }

    /// Whether a grant in the reply to call number `call` still counts.
    pub fn admits(&self, file: FileId, lease: &Lease, call: u64) -> bool {
        let is_current = |held: &Held| {
            held.stamp <= lease.stamp && !matches!(held.validity, Validity::Suspended(other) if other != call)
        };
        self.floors.admit(file, call) && !self.is(file, Mark::Leaving) && self.get(file).is_none_or(is_current)
    }

    /// Takes a grant that it [admits](Leases::admits). Returns whether it took the attributes too.
    pub fn take(&mut self, lease: &Lease, attributes: Attributes, now: Time) -> bool {
        self.weight += self.lease_weight + weigh(&lease.extended) + lease.entries.len();
        self.partly_known.forget_permissions(FileId(attributes.file));
        self.uses += 1;
        let held = self.held.entry(FileId(attributes.file)).or_default();
        held.last_use = self.uses;
        held.renew(lease, attributes, now)
    }

    /// Enters the sole lease of a file that the client has made with the next of its numbers.
    pub fn insert_created(&mut self, attributes: Attributes, parent: FileId, target: &[u8], now: Time) {
        let kind = attributes.kind();
        let held = Held {
            level: if kind == Kind::File { Level::Write } else { Level::Read },
            is_sole: true,
            validity: Validity::Valid,
            attributes,
            parent,
            target: Bytes::copy_from_slice(target),
            listing: (kind == Kind::Directory).then(|| Box::new(Listing::of_new_directory())),
            changed_at: now,
            last_use: self.uses,
            ..Held::default()
        };
        self.numbers.advance();
        self.weight += self.lease_weight;
        self.held.insert(FileId(attributes.file), held);
    }

    /// Drops the lease of a file that the client has destroyed.
    pub fn remove(&mut self, file: FileId) {
        self.held.remove(&file);
    }

    /// Changes the attributes, as of `now`.
    pub fn alter(&mut self, file: FileId, now: Time, alter: impl FnOnce(&mut Attributes)) {
        self.edit(file, |held| {
            alter(&mut held.attributes);
            held.attributes.changed = now.0;
        });
    }

    /// Points the name at `file`. Without one, it removes the name's entry, which is of this `kind`.
    pub fn set_entry(&mut self, name: &Name, kind: Kind, file: Option<FileId>, now: Time) {
        self.partly_known.forget_name(FileId(name.directory), &name.name);
        let Some(held) = self.held.get_mut(&FileId(name.directory)) else { return };
        held.attributes.note_entry(kind, file.is_some(), now);
        held.listing.get_or_insert_default().set(&name.name, file.map(|file| Node { file: file.0, kind: kind.into() }));
        held.changed_at = now;
        self.weight += 1;
    }

    pub fn set_parent(&mut self, file: FileId, parent: FileId) {
        self.edit(file, |held| held.parent = parent);
    }

    pub fn set_unsent_time(&mut self, directory: FileId, is_unsent: bool) {
        self.edit(directory, |held| held.has_unsent_time = is_unsent);
    }

    /// The lease has let the client change something, so it is not idle.
    pub fn note_change(&mut self, file: FileId, now: Time) {
        self.edit(file, |held| held.changed_at = now);
    }

    /// Lowers the lease to `level` or ends it. It is no longer sole. [`Level::Open`] is entered even if there was no
    /// lease.
    pub fn lower(&mut self, file: FileId, level: Level) {
        self.floors.raise(file);
        let held = match (level, self.held.remove(&file)) {
            (Level::Read | Level::Write, Some(old)) => {
                Held { level: old.level.min(level), is_sole: false, uses: 0, ..old }
            }
            (Level::Open, old) => Held { level, stamp: old.map_or(0, |old| old.stamp), ..Held::default() },
            _ => return,
        };
        self.held.insert(file, held);
    }

    /// Lowers the lease for a return, and gives the stamp to send with that. A write lease leaves the attributes with
    /// our writes in them, if those are known as `written`.
    pub fn give_back(&mut self, file: FileId, keeps: Level, stamp: u64, written: Option<Attributes>) -> u64 {
        let (was, stamp) = self.get(file).map_or((Level::None, stamp), |held| (held.level, held.stamp.max(stamp)));
        self.lower(file, keeps);
        self.edit(file, |held| {
            held.stamp = stamp;
            match written {
                Some(attributes) => held.attributes = attributes,
                None if was == Level::Write => held.invalidate(),
                None => {}
            }
        });
        stamp
    }

    /// Stops using a lease that call number `call` may break. Returns its stamp, and how valid it was.
    pub fn suspend(&mut self, file: FileId, call: u64) -> Option<(u64, Validity)> {
        let is_leaving = self.is(file, Mark::Leaving);
        let held = self.held.get_mut(&file).filter(|held| held.level >= Level::Read && !held.is_suspended())?;
        (!is_leaving).then(|| (held.stamp, std::mem::replace(&mut held.validity, Validity::Suspended(call))))
    }

    /// Ends a suspension that the call's reply has not ended. `before` is given if the call was never sent.
    pub fn end_suspension(&mut self, file: FileId, call: u64, before: Option<Validity>) {
        if let Some(held) = self.held.get_mut(&file).filter(|held| held.validity == Validity::Suspended(call)) {
            match before {
                Some(before) => held.validity = before,
                None => held.invalidate(),
            }
        }
        self.floors.raise(file);
    }

    pub fn lapse(&mut self) {
        (self.held, self.weight) = Default::default();
    }

    /// The server must be asked about `name`. Returns where a page of the directory should begin, if one is due.
    pub fn miss(&mut self, directory: FileId, name: &Bytes) -> Option<Bytes> {
        let most = self.most() / 4;
        let listing = self.held.get_mut(&directory)?.listing.get_or_insert_default();
        listing.miss(name).filter(|_| listing.weight() < most || listing.is_complete())
    }

    pub fn next_review(&self) -> Option<Time> {
        self.next_review
    }

    pub fn plan_review(&mut self, now: Time) {
        self.next_review.get_or_insert(now.after(IDLE_LIMIT));
    }

    /// If a review is due, the exclusive leases under which nothing has been changed for a long time.
    pub fn review(&mut self, now: Time) -> Option<Vec<FileId>> {
        self.next_review.filter(|due| *due <= now)?;
        self.next_review = self.held.values().any(Held::is_exclusive).then(|| now.after(IDLE_LIMIT));
        let idle = self.iter().filter(|(_, held)| held.is_exclusive() && held.changed_at.after(IDLE_LIMIT) <= now);
        Some(idle.map(|(file, _)| file).collect())
    }

    /// If there are too many leases, the quarter that was used longest ago. Those that `must_stay` do not count.
    pub fn surplus(&mut self, must_stay: impl Fn(FileId) -> bool) -> Vec<FileId> {
        let most = self.most();
        if self.weight <= most {
            return Vec::new();
        }
        let weighed = |(file, held): (FileId, &Held)| {
            let names = held.listing.as_ref().map_or(0, |listing| listing.weight());
            (held.last_use, file, self.lease_weight + weigh(&held.extended) + names)
        };
        let mut spare = Vec::from_iter(self.iter().filter(|(file, _)| !must_stay(*file)).map(weighed));
        self.weight = spare.iter().map(|(.., weight)| weight).sum();
        // Weighing takes time, so it must leave room for a good many more.
        if self.weight <= most - most / 8 {
            return Vec::new();
        }
        spare.sort_unstable();
        let is_over = |(.., weight): &(u64, FileId, usize)| {
            let is_over = self.weight > most - most / 4;
            self.weight -= if is_over { *weight } else { 0 };
            is_over
        };
        spare.into_iter().take_while(is_over).map(|(_, file, _)| file).collect()
    }

    fn most(&self) -> usize {
        self.most_weight.min((self.settings.most_leases as usize).saturating_mul(self.lease_weight))
    }

    fn edit(&mut self, file: FileId, edit: impl FnOnce(&mut Held)) {
        if let Some(held) = self.held.get_mut(&file) {
            edit(held);
        }
    }
}
