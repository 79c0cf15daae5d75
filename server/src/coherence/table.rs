//! The conflict table: all that clients hold of each file, whether by a lease, a handle or a lock.
//!
//! A transaction of the store can be abandoned at any point, so the table keeps an undo log of its changes to leases,
//! handles and dirty data. Locks need none, because setting them again gives the same result.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{ClientId, FileId};
use spritefs_proto::{Attributes, Level};

use super::dirty::DirtyData;
use super::leases::{Held, Leases};
use super::locks::Locks;
use super::opens::{HandleState, OpenLock, Opens};

/// The state before one change.
enum Undo {
    Lease(FileId, ClientId, Held),
    Handle(FileId, ClientId, u64, HandleState),
    Dirty(FileId, Option<DirtyData>),
}

#[derive(Default)]
pub struct ConflictTable {
    leases: Leases,
    opens: Opens,
    locks: Locks,
    dirty: BTreeMap<FileId, DirtyData>,
    /// `None` outside a transaction.
    undo: Option<Vec<Undo>>,
}

impl ConflictTable {
    pub fn begin(&mut self) {
        self.undo = Some(Vec::new());
    }

    pub fn commit(&mut self) {
        self.undo = None;
    }

    /// Does nothing after a commit.
    pub fn roll_back(&mut self) {
        for undo in self.undo.take().into_iter().flatten().rev() {
            match undo {
                Undo::Lease(file, client, held) => self.leases.set(file, client, held),
                Undo::Handle(file, client, handle, state) => self.opens.set(file, client, handle, state),
                Undo::Dirty(file, dirty) => self.set_dirty(file, dirty),
            }
        }
    }

    pub fn leases(&self) -> &Leases {
        &self.leases
    }

    pub fn opens(&self) -> &Opens {
        &self.opens
    }

    pub fn locks(&self) -> &Locks {
        &self.locks
    }

    pub fn locks_mut(&mut self) -> &mut Locks {
        &mut self.locks
    }

    pub fn dirty(&self, file: FileId) -> Option<&DirtyData> {
        self.dirty.get(&file)
    }

    /// For the progress of recalls, which is never rolled back.
    pub fn dirty_mut(&mut self, file: FileId) -> Option<&mut DirtyData> {
        self.dirty.get_mut(&file)
    }

    /// Puts in what a writer that keeps dirty data has reported. Returns whether there is one.
    pub fn correct(&self, attributes: &mut Attributes) -> bool {
        self.dirty(FileId(attributes.file)).inspect(|dirty| dirty.correct(attributes)).is_some()
    }

    /// Whether the client has a handle of the file, or a lease of at least this level.
    pub fn holds(&self, file: FileId, client: ClientId, least: Level) -> bool {
        self.leases.get(file, client).level >= least || self.opens.has_open(file, client)
    }

    pub fn set_lease(&mut self, file: FileId, client: ClientId, held: Held) {
        self.undo.iter_mut().for_each(|undo| undo.push(Undo::Lease(file, client, self.leases.get(file, client))));
        self.leases.set(file, client, held);
    }

    /// `held` is no higher than it was. Dirty ranges are tracked only while the file has readers.
    pub fn lower_lease(&mut self, file: FileId, client: ClientId, held: Held) {
        self.set_lease(file, client, held);
        if self.leases.readers(file).next().is_none() {
            self.set_dirty(file, None);
        }
    }

    pub fn set_dirty(&mut self, file: FileId, dirty: Option<DirtyData>) {
        let old = match dirty {
            Some(dirty) => self.dirty.insert(file, dirty),
            None if self.dirty.contains_key(&file) => self.dirty.remove(&file),
            None => return,
        };
        if let Some(undo) = &mut self.undo {
            undo.push(Undo::Dirty(file, old));
        }
    }

    /// The client is gone, and so is all the dirty data that it kept.
    pub fn lose_dirty_data_of(&mut self, client: ClientId) {
        self.dirty.values_mut().for_each(|dirty| dirty.note_gone(client));
    }

    /// The file has ceased to exist.
    pub fn forget_file(&mut self, file: FileId) {
        for holder in Vec::from_iter(self.leases.holders(file).map(|(holder, _)| holder)) {
            self.set_lease(file, holder, Held::default());
        }
        self.set_dirty(file, None);
    }

    /// A client that was caching counts as caching until a callback confirms that it has stopped, since the reply to
    /// this open could be slow.
    pub fn open_handle(&mut self, file: FileId, client: ClientId, handle: u64, writes: bool, is_caching: bool) {
        self.change_handle(file, client, handle, |old| HandleState {
            is_open: true,
            writes: old.writes || writes,
            is_caching: old.is_caching || is_caching,
        });
    }

    pub fn close_handle(&mut self, file: FileId, client: ClientId, handle: u64) {
        self.change_handle(file, client, handle, |old| HandleState { is_open: false, ..old });
    }

    /// Closes the client's handles, but for those in `kept`. Returns their files.
    pub fn close_handles(&mut self, client: ClientId, kept: &BTreeSet<(FileId, u64)>) -> BTreeSet<FileId> {
        let handles = Vec::from_iter(self.opens.handles_of(client).filter(|handle| !kept.contains(handle)));
        handles.iter().for_each(|(file, handle)| self.close_handle(*file, client, *handle));
        handles.into_iter().map(|(file, _)| file).collect()
    }

    pub fn note_stopped_caching(&mut self, file: FileId, client: ClientId) {
        self.opens.note_stopped_caching(file, client);
    }

    /// Keeps the file in use until [`ConflictTable::unpin`], and returns the lock that its opens take.
    pub fn pin(&mut self, file: FileId) -> OpenLock {
        self.opens.pin(file)
    }

    pub fn unpin(&mut self, file: FileId) {
        self.opens.unpin(file);
    }

    fn change_handle(
        &mut self,
        file: FileId,
        client: ClientId,
        handle: u64,
        new: impl FnOnce(HandleState) -> HandleState,
    ) {
        let old = self.opens.get(file, client, handle);
        self.undo.iter_mut().for_each(|undo| undo.push(Undo::Handle(file, client, handle, old)));
        self.opens.set(file, client, handle, new(old));
    }
}

#[cfg(test)]
mod tests {
    use spritefs_proto::Report;

    use super::*;

    /// All that can be asked about three files and three clients.
    fn describe(table: &ConflictTable) -> Vec<String> {
        let pairs = (1..4).flat_map(|file| (1..4).map(move |client| (FileId(file), ClientId(client))));
        let one = |(file, client)| {
            let handles = [0, 1].map(|handle| table.opens.get(file, client, handle));
            let handles = handles.map(|state| (state.is_open, state.writes, state.is_caching));
            let counts = (table.leases.count(client), table.opens.handle_count(client), table.opens.is_in_use(file));
            format!("{:?}", (table.leases.get(file, client), handles, counts, table.dirty(file).map(DirtyData::writer)))
        };
        pairs.map(one).collect()
    }

    #[test]
    fn a_roll_back_undoes_any_changes_and_a_commit_keeps_them() {
        let (mut table, mut random, mut undone) = (ConflictTable::default(), fastrand::Rng::with_seed(1), 0);
        for stamp in 0..2000 {
            let before = describe(&table);
            table.begin();
            for _ in 0..4 {
                let (file, client, handle) = (FileId(random.u64(1..4)), ClientId(random.u64(1..4)), random.u64(..2));
                match random.u8(..7) {
                    0 => table.set_lease(file, client, Held { level: Level::Read, stamp, ..Held::default() }),
                    1 => table.lower_lease(file, client, Held::default()),
                    2 => table.set_dirty(file, Some(DirtyData::new(client, &Report::default(), false))),
                    3 => table.open_handle(file, client, handle, random.bool(), random.bool()),
                    4 => table.close_handle(file, client, handle),
                    5 => drop(table.close_handles(client, &BTreeSet::new())),
                    _ => table.forget_file(file),
                }
            }
            let (after, commits) = (describe(&table), random.bool());
            if commits {
                table.commit();
            }
            table.roll_back();
            undone += u32::from(!commits && after != before);
            assert_eq!(describe(&table), if commits { after } else { before });
        }
        assert!(undone > 900, "{undone}");
    }
}
