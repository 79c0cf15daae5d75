//! The leases that the client holds, and the names and attributes that they vouch for. No I/O.
//!
//! Invariants:
//! - While a lease is held and known, the server's file differs from it only by this client's own changes.
//! - A grant can be overtaken by the end of its lease. So when one ends, grants of that file are ignored in the
//!   replies to all calls that had begun. The server may then list a lease that is not held, which does no harm.

mod listing;
mod walk;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
pub use listing::Listing;
use spritefs_common::{FileId, Time};
use spritefs_proto::{Attributes, ExtendedAttribute, Kind, Lease, Leasing, Level, NUMBERS_GRANTED, Numbers};
pub use walk::Walked;

/// A lease or a name takes about this much memory; together they may take as much as the blocks do.
const BYTES_EACH: u64 = 128;
const LEAST_WEIGHT: usize = 32_768;
const MOST_REFUSED: usize = 16;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Knowledge {
    /// The attributes and entries must come from the server again.
    #[default]
    Vague,
    /// This call of ours may be changing them.
    Suspended(u64),
    Known,
}

#[derive(Default)]
pub struct Held {
    pub level: Level,
    pub is_sole: bool,
    pub is_borrowed: bool,
    pub stamp: u64,
    pub knowledge: Knowledge,
    pub attributes: Attributes,
    /// Of any other file than a directory: one in which it has a name, or 0.
    pub parent: FileId,
    pub target: Bytes,
    pub extended: Vec<ExtendedAttribute>,
    pub listing: Option<Box<Listing>>,
    /// Changes that were cancelled have left the directory a time that the server lacks.
    pub has_unsent_time: bool,
    /// The calls that it has saved.
    pub uses: u32,
    /// When it was granted, or last let the client change something.
    pub changed_at: Time,
    last_use: u64,
}

impl Held {
    pub fn is_exclusive(&self) -> bool {
        self.is_sole || self.level == Level::Write
    }

    pub fn make_vague(&mut self) {
        (self.knowledge, self.listing) = (Knowledge::Vague, None);
    }
}

/// A set of files, each of which may have been put in more than once.
#[derive(Default)]
pub struct Marks(BTreeMap<FileId, usize>);

impl Marks {
    pub fn contains(&self, file: FileId) -> bool {
        self.0.contains_key(&file)
    }

    pub fn insert(&mut self, file: FileId) {
        *self.0.entry(file).or_default() += 1;
    }

    pub fn remove(&mut self, file: FileId) {
        let others = self.0.remove(&file).map(|count| count - 1).filter(|others| *others > 0);
        self.0.extend(others.map(|others| (file, others)));
    }
}

#[derive(Default)]
pub struct Leases {
    held: BTreeMap<FileId, Held>,
    /// For each file whose lease has ended lately, the first call whose grant counts. And the same, oldest first.
    floors: BTreeMap<FileId, u64>,
    floors_in_order: VecDeque<(u64, FileId)>,
    /// Files whose leases are being given back; and those that are being taken from the borrower for that.
    pub leaving: Marks,
    pub withdrawn: Marks,
    /// Directories of which a watch must stay.
    pub watched: Marks,
    /// Files that the server is being asked to open.
    pub opening: Marks,
    pub leasing: Leasing,
    /// With how many have been used.
    numbers: Option<(Numbers, u64)>,
    uses: u64,
    walked: Vec<FileId>,
    /// The last directories that a lookup brought no lease of.
    refused: VecDeque<FileId>,
    /// The directory whose files were last changed by the server, and the pages that have been due there in vain.
    futile_pages: (FileId, u32),
    /// Of leases and names together. The count is never too low.
    weight: usize,
    most_weight: usize,
}

/// Of a lease without its names.
fn weigh(extended: &[ExtendedAttribute]) -> usize {
    1 + extended.iter().map(|attribute| attribute.cost().div_ceil(BYTES_EACH as usize)).sum::<usize>()
}

impl Leases {
    pub fn new(cache_bytes: u64) -> Leases {
        Leases { most_weight: LEAST_WEIGHT.max((cache_bytes / BYTES_EACH) as usize), ..Leases::default() }
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (FileId, &Held)> {
        self.held.iter().map(|(file, held)| (*file, held))
    }

    pub fn get(&self, file: FileId) -> Option<&Held> {
        self.held.get(&file)
    }

    pub fn get_mut(&mut self, file: FileId) -> Option<&mut Held> {
        self.held.get_mut(&file)
    }

    /// The lease, if it can be believed. That makes it the newest.
    pub fn consult(&mut self, file: FileId) -> Option<&mut Held> {
        let held = self.held.get_mut(&file).filter(|held| held.knowledge == Knowledge::Known)?;
        self.uses += 1;
        held.last_use = self.uses;
        Some(held)
    }

    /// Credits the lease with a call that was not made.
    pub fn count_use(&mut self, file: FileId) -> Option<&Held> {
        let held = self.held.get_mut(&file)?;
        held.uses = held.uses.saturating_add(1);
        Some(held)
    }

    /// Credits the leases of `files`, and those that the last walk went by, with calls that were not made.
    pub fn note_saved(&mut self, files: &[FileId], calls: u32) {
        self.walked.extend(files);
        self.walked.sort_unstable();
        self.walked.dedup();
        for file in self.walked.drain(..) {
            self.held.get_mut(&file).into_iter().for_each(|held| held.uses = held.uses.saturating_add(calls));
        }
    }

    /// After a lookup in the directory.
    pub fn note_asking(&mut self, directory: FileId) {
        if self.get(directory).is_none() {
            self.refused.truncate(MOST_REFUSED - 1);
            self.refused.push_front(directory);
        }
    }

    /// Whether the directory seems contended. Any call that passes through it brings its lease once that is over.
    pub fn was_refused(&mut self, directory: FileId) -> bool {
        self.refused.retain(|refused| !self.held.contains_key(refused));
        self.refused.contains(&directory)
    }

    /// The lease, if changes may be queued under it.
    pub fn sole(&self, file: FileId) -> Option<&Held> {
        self.get(file).filter(|held| held.is_sole && held.knowledge == Knowledge::Known && !self.is_leaving(file))
    }

    pub fn is_leaving(&self, file: FileId) -> bool {
        self.leaving.contains(file)
    }

    /// Whether a grant in the reply to this call still counts.
    pub fn admits(&self, file: FileId, lease: &Lease, call: u64) -> bool {
        let is_current = |held: &Held| {
            held.stamp <= lease.stamp && !matches!(held.knowledge, Knowledge::Suspended(other) if other != call)
        };
        self.floors.get(&file).is_none_or(|floor| *floor <= call)
            && !self.is_leaving(file)
            && self.get(file).is_none_or(is_current)
    }

    /// Takes a grant that it [admits](Leases::admits). Returns whether the attributes were taken too.
    pub fn take(&mut self, lease: &Lease, attributes: Attributes, now: Time) -> bool {
        self.weight += weigh(&lease.extended) + lease.entries.len();
        self.uses += 1;
        let held = self.held.entry(FileId(attributes.file)).or_default();
        let was_suspended = matches!(held.knowledge, Knowledge::Suspended(_));
        if was_suspended && lease.renews != Some(held.stamp) {
            held.make_vague();
        }
        let is_news = held.knowledge != Knowledge::Known || !held.is_sole;
        if is_news {
            (held.attributes, held.parent) = (attributes, FileId(lease.parent));
            held.target = Bytes::copy_from_slice(&lease.target);
            let copy = |ExtendedAttribute { name, value }: &ExtendedAttribute| ExtendedAttribute {
                name: name.to_vec().into(),
                value: value.to_vec().into(),
            };
            held.extended = lease.extended.iter().map(copy).collect();
        }
        held.attributes.version = attributes.version;
        if attributes.kind() == Kind::Directory {
            held.listing.get_or_insert_default().learn(&lease.entries, lease.page.as_ref(), was_suspended);
        }
        if lease.level() == Level::Write || (lease.sole && !held.is_sole) {
            held.changed_at = now;
        }
        (held.level, held.is_sole) = (held.level.max(lease.level()), held.is_sole || lease.sole);
        (held.stamp, held.is_borrowed, held.knowledge, held.last_use) =
            (lease.stamp, lease.borrowed, Knowledge::Known, self.uses);
        is_news
    }

    /// For a file that the client has made itself.
    pub fn bear(&mut self, attributes: Attributes, parent: FileId, target: &[u8], now: Time) {
        let kind = attributes.kind();
        self.weight += 1;
        let held = Held {
            level: if kind == Kind::File { Level::Write } else { Level::Read },
            is_sole: true,
            knowledge: Knowledge::Known,
            attributes,
            parent,
            target: Bytes::copy_from_slice(target),
            listing: (kind == Kind::Directory).then(|| Box::new(Listing::of_new_directory())),
            changed_at: now,
            last_use: self.uses,
            ..Held::default()
        };
        self.held.insert(FileId(attributes.file), held);
    }

    /// Marks the directory as `watched`. It is entered too, so that a reclaim names it.
    pub fn watch(&mut self, directory: FileId) {
        self.watched.insert(directory);
        self.held.entry(directory).or_insert_with(|| {
            self.weight += 1;
            Held { level: Level::Open, ..Held::default() }
        });
    }

    pub fn note_new_name(&mut self) {
        self.weight += 1;
    }

    /// It is no longer sole. [`Level::Open`] is entered even where there was no lease.
    pub fn lower(&mut self, file: FileId, level: Level, next_call: u64) {
        self.raise_floor(file, next_call);
        let old = self.held.remove(&file);
        let held = match (level, old) {
            (Level::Read | Level::Write, Some(old)) => {
                Held { level: old.level.min(level), is_sole: false, uses: 0, ..old }
            }
            (Level::Open, old) => Held { level, stamp: old.map_or(0, |old| old.stamp), ..Held::default() },
            _ => return,
        };
        self.held.insert(file, held);
    }

    pub fn raise_floor(&mut self, file: FileId, next_call: u64) {
        let floor = self.floors.entry(file).or_default();
        *floor = next_call.max(*floor);
        self.floors_in_order.push_back((next_call, file));
    }

    pub fn forget_floors(&mut self, oldest_call: u64) {
        while let Some((floor, file)) = self.floors_in_order.pop_front_if(|(floor, _)| *floor <= oldest_call) {
            if self.floors.get(&file) == Some(&floor) {
                self.floors.remove(&file);
            }
        }
    }

    pub fn lapse(&mut self) {
        (self.held, self.weight) = Default::default();
    }

    pub fn has_numbers(&self) -> bool {
        self.numbers.is_some_and(|(_, used)| used < NUMBERS_GRANTED)
    }

    pub fn add_numbers(&mut self, numbers: Numbers) {
        self.numbers = Some((numbers, 0));
    }

    /// With its proof.
    pub fn next_number(&self) -> Option<(FileId, u64)> {
        let (numbers, used) = self.numbers.filter(|_| self.has_numbers())?;
        Some((FileId(numbers.first.checked_add(used)?), numbers.proof))
    }

    pub fn use_number(&mut self) {
        self.numbers.iter_mut().for_each(|(_, used)| *used += 1);
    }

    /// Where a page of the directory should begin, if one is due now that the server must be asked about `name`.
    pub fn miss(&mut self, directory: FileId, name: &Bytes) -> Option<Bytes> {
        let most = self.most() / 4;
        let listing = self.held.get_mut(&directory)?.listing.get_or_insert_default();
        listing.miss(name).filter(|_| listing.weight() < most || listing.is_complete())
    }

    /// For a change to a file. A page makes no lease sole while another client holds the files, so ever fewer are
    /// asked for, until [`Leases::note_queued`].
    pub fn miss_of_change(&mut self, directory: FileId, name: &Bytes) -> Option<Bytes> {
        let after = self.miss(directory, name)?;
        let (last, count) = self.futile_pages;
        self.futile_pages = (directory, if last == directory { count.saturating_add(1) } else { 1 });
        self.futile_pages.1.is_power_of_two().then_some(after)
    }

    pub fn note_queued(&mut self) {
        self.futile_pages.1 = 0;
    }

    fn most(&self) -> usize {
        self.most_weight.min(self.leasing.most_leases as usize)
    }

    /// If there are too many, the quarter that was used longest ago. Those that `must_stay` do not count.
    pub fn surplus(&mut self, must_stay: impl Fn(FileId) -> bool) -> Vec<FileId> {
        let most = self.most();
        if self.weight <= most {
            return Vec::new();
        }
        let weighed = |(file, held): (FileId, &Held)| {
            (held.last_use, file, weigh(&held.extended) + held.listing.as_ref().map_or(0, |listing| listing.weight()))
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
}
