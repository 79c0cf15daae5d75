//! A transaction: changes to the table and new file contents, which are logged and applied as one, or not at all.
//!
//! It runs under the store's lock and touches only memory. It keeps these true: a file's extents do not overlap, and a
//! segment's usage is the summed cost of the extents that point into it. No extent lies past its file's size, unless a
//! trim is pending, and the store finishes that before the next change.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use crossbeam_utils::sync::WaitGroup;
use prost::Message;
use spritefs_common::limits::MAX_EXTENTS;
use spritefs_common::{Error, ErrorKind, FileId};

use super::extent::{Placed, extent_key, extents_past};
use super::health::Health;
use super::log::record::{Position, encode_change};
use super::log::{Batch, Log};
use super::retired::Retired;
use super::schema::{Extent, Inode, Key, Keys, Tag, decode, split_key};
use super::space::Space;
use super::table::{Attempt, Layer, Table};
use super::visibility::{Observer, Unsynced};

/// Extents removed in one transaction. Deleting a huge file takes many, so that none outgrows the reserve.
const TRIM_STEP: usize = 256;
/// At most what a changed extent takes in its commit and in the next run.
const EXTENT_CHANGE_BYTES: u64 = 128;

/// What the store's lock guards.
pub(super) struct State {
    pub table: Table,
    pub space: Space,
    pub unsynced: Unsynced,
    /// Each [`FileView`] is a member, so that a checkpoint can wait for them before it removes segments.
    pub readers: WaitGroup,
    pub may_have_trims: bool,
    /// How far the last unfinished trim has come. A scan from its start would pass all that it has deleted, at each step.
    pub trimmed_to: Option<(FileId, u64)>,
    pub retired: Retired,
}

/// A range of a file as it was at one moment, which later changes do not affect. Checkpoints wait for it to be dropped.
pub struct FileView {
    file: FileId,
    range: Range<u64>,
    extents: Vec<Placed>,
    _keeps_segments: WaitGroup,
}

impl FileView {
    pub(super) fn file(&self) -> FileId {
        self.file
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub(super) fn extents(&self) -> impl Iterator<Item = Placed> {
        self.extents.iter().filter_map(|placed| placed.within(self.range()))
    }
}

pub struct Transaction<'a> {
    state: &'a mut State,
    log: &'a Log,
    health: &'a Health,
    observer: &'a Observer,
    changes: Layer,
    records: Batch,
    /// How each segment's usage changes. It is added up at the commit, which can ask for all their pages at once.
    usage: BTreeMap<u64, i64>,
    is_essential: bool,
    is_promised: bool,
    credit: u64,
    /// The client for which the contents of emptied files are kept at hand, and those contents.
    retires_for: Option<u64>,
    retiring: Vec<(FileId, Vec<Placed>)>,
    trimmed_to: Option<(FileId, u64)>,
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(state: &'a mut State, log: &'a Log, health: &'a Health, observer: &'a Observer) -> Self {
        let (changes, usage, is_essential, is_promised, credit, retires_for, retiring) = Default::default();
        let records = log.begin_batch();
        Transaction {
            state,
            log,
            health,
            observer,
            changes,
            records,
            usage,
            is_essential,
            is_promised,
            credit,
            retires_for,
            retiring,
            trimmed_to: None,
        }
    }

    pub fn get<T: Message + Default>(&self, key: &[u8]) -> Attempt<Option<T>> {
        self.state.unsynced.observe(key, self.observer);
        let value = match self.changes.get(key) {
            Some(change) => change.value.as_deref(),
            None => self.state.table.get(key)?,
        };
        Ok(value.map(|value| decode(key, value)).transpose()?)
    }

    /// The pairs of `keys`, in order. Stop at the first error.
    pub fn scan<T: Message + Default>(&self, keys: Keys) -> impl Iterator<Item = Attempt<(&[u8], T)>> {
        let mut cursor = self.state.table.scan(keys, Some(&self.changes));
        let pairs = std::iter::from_fn(move || cursor.advance().transpose());
        pairs.map(|pair| pair.and_then(|(key, value)| Ok((key, decode(key, value)?))))
    }

    pub fn put(&mut self, key: Key, value: &impl Message) {
        self.changes.insert(key, Some(value.encode_to_vec()).into());
    }

    pub fn delete(&mut self, key: Key) {
        self.changes.insert(key, None.into());
    }

    pub fn find_inode(&self, file: FileId) -> Attempt<Option<Inode>> {
        self.get(&Tag::Inode.key(file.0))
    }

    pub fn inode(&self, file: FileId) -> Attempt<Inode> {
        let gone = || Error::new(ErrorKind::Stale, format!("file {file} no longer exists")).into();
        self.find_inode(file)?.ok_or_else(gone)
    }

    /// Call this before reading many inodes, so that the transaction restarts once for them and not once for each.
    pub fn require_inodes(&self, files: impl IntoIterator<Item = FileId>) -> Attempt<()> {
        self.state.table.require(files.into_iter().map(|file| Tag::Inode.key(file.0)))
    }

    /// The same, before writing at many offsets of a file.
    pub fn require_extents(&self, file: FileId, offsets: impl IntoIterator<Item = u64>) -> Attempt<()> {
        self.state.table.require(offsets.into_iter().map(|offset| extents_past(file, offset).from))
    }

    pub fn put_inode(&mut self, inode: &Inode) {
        self.put(Tag::Inode.key(inode.attributes.file), inode);
    }

    /// Whatever is logged from now on lies at or after this.
    pub fn position(&self) -> Position {
        self.records.end()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Lets this through a full store, because it frees space or keeps the protocol going.
    pub fn mark_essential(&mut self) {
        self.is_essential = true;
    }

    /// The reply will promise this change, so no other client may see it before it is durable. Changes without this
    /// mark are protocol state, which clients restore after a crash.
    pub fn mark_promised(&mut self) {
        self.is_promised = true;
    }

    /// Makes the reply wait until all that has been logged so far, this included, is durable.
    pub fn force(&self) {
        self.observer.must_await(Position::MAX);
        self.observer.must_share(Position::MAX);
    }

    /// Says how much space was reserved for this change.
    pub fn spend(&mut self, credit: u64) {
        self.credit = credit;
    }

    /// Lets this client's patches refer to the contents of the files that this transaction empties.
    pub fn retire_for(&mut self, client: u64) {
        self.retires_for = Some(client);
    }

    /// Returns the new end of the log. A transaction that is dropped without this leaves no trace.
    pub fn commit(mut self) -> Attempt<Position> {
        if self.changes.is_empty() {
            return Ok(self.position());
        }
        self.add_up_usage()?;
        let Transaction { state, observer, mut records, .. } = self;
        let (prepared, mut encoded) = (state.table.prepare(self.changes)?, Vec::new());
        prepared.changes().for_each(|(key, value)| encode_change(&mut encoded, key, value));
        if encoded.is_empty() {
            return Ok(records.end());
        }
        self.health.check_writable()?;
        if !self.is_essential {
            state.space.admit(prepared.totals, self.credit)?;
        }
        state.may_have_trims |= prepared.changes().any(|(key, value)| Tag::Trim.marks(key) && value.is_some());
        state.trimmed_to = self.trimmed_to.or(state.trimmed_to);
        records.add_commit(encoded.into());
        let end = records.end();
        self.log.append(records);
        if self.is_promised {
            state.unsynced.note(prepared.changes().map(|(key, _)| key), observer, end);
        }
        state.table.apply(prepared);
        for (file, extents) in self.retiring {
            state.retired.insert(file, self.retires_for.unwrap_or(0), extents);
        }
        state.space.note_commit(&state.table, end);
        Ok(end)
    }

    /// The first `most` extents that overlap `range`.
    pub fn extents(&self, file: FileId, range: Range<u64>, most: usize) -> Attempt<Vec<Placed>> {
        let (mut pairs, mut found) = (self.scan(extents_past(file, range.start)), Vec::<Placed>::new());
        while found.len() < most && found.last().is_none_or(|last| last.end() < range.end) {
            match pairs.next().transpose()?.map(|(key, extent)| Placed::from_pair(key, extent)).transpose()? {
                Some(placed) if placed.start < range.end => found.push(placed),
                _ => break,
            }
        }
        Ok(found)
    }

    /// Up to `length` bytes of the file, to be read once the transaction is over.
    pub fn view_file(&self, file: FileId, offset: u64, length: u64) -> Attempt<FileView> {
        let range = offset..offset + length.min(self.inode(file)?.attributes.size.saturating_sub(offset));
        let extents = self.extents(file, range.clone(), usize::MAX)?;
        Ok(FileView { file, range, extents, _keeps_segments: self.state.readers.clone() })
    }

    /// Bytes that the file had before this client last emptied or removed it. They may fail to read.
    pub fn view_retired(&mut self, file: FileId, client: u64, range: Range<u64>) -> Option<FileView> {
        let extents = self.state.retired.find(file, client, &range, self.records.end())?;
        Some(FileView { file, range, extents, _keeps_segments: self.state.readers.clone() })
    }

    /// The caller updates the file's size. The log holds on to `contents` until they are on disk.
    pub fn write(&mut self, file: FileId, offset: u64, contents: &Bytes) -> Attempt<()> {
        let changed = (self.changes.len() + self.usage.len()) as u64;
        self.state.space.check_room(self.position(), contents.len() as u64 + changed * EXTENT_CHANGE_BYTES)?;
        self.place(file, offset, contents.clone())
    }

    /// Drops the contents from `size` on. The caller updates the file's size.
    pub fn trim(&mut self, file: FileId, size: u64) -> Attempt<()> {
        if size == 0 && self.retires_for.is_some() {
            let extents = self.extents(file, 0..u64::MAX, MAX_EXTENTS)?;
            self.retiring.extend((!extents.is_empty()).then_some((file, extents)));
        }
        self.trim_from(file, size, size)
    }

    /// One step of a trim to `size`, which has left no extent between there and `start`.
    fn trim_from(&mut self, file: FileId, size: u64, start: u64) -> Attempt<()> {
        match self.punch(file, start..u64::MAX, TRIM_STEP)?.get(TRIM_STEP - 1) {
            Some(last) => {
                self.trimmed_to = Some((file, last.end()));
                self.put(Tag::Trim.key(file.0), &size);
            }
            None => self.delete(Tag::Trim.key(file.0)),
        }
        Ok(())
    }

    /// Counts the bytes of `range` that are no hole, as far as one step reaches. Also returns how far that is.
    pub fn stored_in(&self, file: FileId, range: Range<u64>) -> Attempt<(u64, u64)> {
        let extents = if range.is_empty() { Vec::new() } else { self.extents(file, range.clone(), TRIM_STEP)? };
        let reach = extents.get(TRIM_STEP - 1).map_or(range.end, |last| last.end().min(range.end));
        Ok((extents.iter().map(|placed| placed.end().min(range.end) - placed.start.max(range.start)).sum(), reach))
    }

    /// `range` is no more than one step of [`Transaction::stored_in`].
    pub fn make_hole(&mut self, file: FileId, range: Range<u64>) -> Attempt<()> {
        self.punch(file, range, TRIM_STEP).map(drop)
    }

    /// Commits the next step of a trim that one transaction could not finish, if there is one.
    pub(super) fn continue_trim(mut self) -> Attempt<()> {
        let pending = self.scan(Tag::Trim.all()).next().transpose()?;
        let Some((file, size)) = pending.map(|(key, size)| split_key(key).map(|(file, _)| (file, size))).transpose()?
        else {
            self.state.may_have_trims = false;
            return Ok(());
        };
        self.mark_essential();
        let reached = self.state.trimmed_to.filter(|(trimmed, _)| trimmed.0 == file);
        self.trim_from(FileId(file), size, reached.map_or(size, |(_, offset)| offset))?;
        self.commit().map(drop)
    }

    /// The extents that point into the data record at `position`, which holds `length` bytes of `file` from `offset`.
    pub(super) fn extents_in_record(
        &self,
        position: Position,
        file: FileId,
        offset: u64,
        length: usize,
    ) -> Attempt<Vec<Placed>> {
        let mut extents = self.extents(file, offset..offset.saturating_add(length as u64), usize::MAX)?;
        extents.retain(|placed| placed.extent.record == position && placed.span().end <= length);
        Ok(extents)
    }

    /// Logs again what is live of a data record. It may use the cleaner's reserve.
    pub(super) fn move_record(
        &mut self,
        position: Position,
        file: FileId,
        offset: u64,
        contents: &Bytes,
    ) -> Attempt<()> {
        let live = self.extents_in_record(position, file, offset, contents.len())?;
        live.iter().try_for_each(|placed| self.place(file, placed.start, contents.slice(placed.span())))
    }

    fn place(&mut self, file: FileId, mut offset: u64, mut contents: Bytes) -> Attempt<()> {
        self.health.check_writable()?;
        self.punch(file, offset..offset + contents.len() as u64, usize::MAX)?;
        while !contents.is_empty() {
            let (record, taken) = self.records.add_data(file, offset, &contents);
            let extent = Extent { length: taken as u32, record, record_length: taken as u32, skip: 0 };
            self.add_extent(file, Placed { start: offset, extent });
            (offset, contents) = (offset + taken as u64, contents.split_off(taken));
        }
        Ok(())
    }

    /// Makes a hole of `range`, or of as much as `most` extents cover. Returns those extents.
    fn punch(&mut self, file: FileId, range: Range<u64>, most: usize) -> Attempt<Vec<Placed>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let overlapping = self.extents(file, range.clone(), most)?;
        for old in &overlapping {
            self.delete(extent_key(file, old.end()));
            *self.usage_of(&old.extent) -= old.extent.cost() as i64;
            let rests = [old.within(0..range.start), old.within(range.end..u64::MAX)];
            rests.into_iter().flatten().for_each(|rest| self.add_extent(file, rest));
        }
        Ok(overlapping)
    }

    fn add_extent(&mut self, file: FileId, placed: Placed) {
        self.put(extent_key(file, placed.end()), &placed.extent);
        *self.usage_of(&placed.extent) += placed.extent.cost() as i64;
    }

    fn usage_of(&mut self, extent: &Extent) -> &mut i64 {
        self.usage.entry(self.log.layout().segment_of(extent.record)).or_default()
    }

    fn add_up_usage(&mut self) -> Attempt<()> {
        self.state.table.require(self.usage.keys().map(|segment| Tag::Usage.key(*segment)))?;
        for (segment, change) in std::mem::take(&mut self.usage) {
            let key = Tag::Usage.key(segment);
            match self.get::<u64>(&key)?.unwrap_or(0).saturating_add_signed(change) {
                0 => self.delete(key),
                live => self.put(key, &live),
            }
        }
        Ok(())
    }
}
