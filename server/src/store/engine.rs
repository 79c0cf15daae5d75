//! Running transactions one at a time, under the store's lock, and again after they have missed a page of the index.
//!
//! No device is read or written under this lock, and no file contents are copied or checksummed. So a stalled disk
//! holds up only the calls that need it.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use spritefs_common::Result;

use super::health::Health;
use super::log::Log;
use super::log::record::Position;
use super::manifest::Manifest;
use super::space::Space;
use super::table::index::Index;
use super::table::{Abort, Attempt, Frozen, Loader, Table};
use super::transaction::{State, Transaction};
use super::visibility::{NOBODY, Observer};
use crate::waiting::blocking;

pub struct Engine {
    state: Mutex<State>,
    log: Log,
    index: Box<dyn Index>,
    health: Arc<Health>,
}

impl Engine {
    pub fn new(table: Table, mut space: Space, log: Log, index: Box<dyn Index>, health: Arc<Health>) -> Engine {
        space.note_commit(&table, log.end());
        let (unsynced, readers, retired) = Default::default();
        Engine {
            state: Mutex::new(State {
                table,
                space,
                unsynced,
                readers,
                may_have_trims: true,
                trimmed_to: None,
                retired,
            }),
            log,
            index,
            health,
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn index(&self) -> &dyn Index {
        &*self.index
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    /// This holds the store's lock.
    pub fn space(&self) -> MappedMutexGuard<'_, Space> {
        MutexGuard::map(self.state.lock(), |state| &mut state.space)
    }

    /// Runs `body` until it has had all its pages. Before each run, `ready` gets the locked state. It either hands that
    /// back, or unlocks it to do other work, and is then asked again.
    pub(super) fn run<'a, T>(
        &'a self,
        observer: &Observer,
        mut ready: impl FnMut(MutexGuard<'a, State>) -> Result<Option<MutexGuard<'a, State>>>,
        mut body: impl FnMut(Transaction) -> Attempt<T>,
    ) -> Result<T> {
        let mut loader = Loader::default();
        loop {
            let Some(mut state) = ready(self.state.lock())? else { continue };
            self.health.check_open()?;
            state.table.admit(&mut loader);
            let attempt = body(Transaction::begin(&mut state, &self.log, &self.health, observer));
            drop(state);
            match attempt {
                Ok(value) => return Ok(value),
                Err(Abort::Failed(error)) => return Err(error),
                Err(Abort::NotCached(misses)) => blocking(|| loader.read(self.index(), misses))
                    .or_else(|error| self.health.check_open().and(Err(error)))?,
            }
        }
    }

    /// For the store's own changes, which do not wait for room.
    pub fn transact<T>(&self, change: impl FnMut(Transaction) -> Attempt<T>) -> Result<T> {
        self.run(&NOBODY, |state| Ok(Some(state)), change)
    }

    pub fn view<T>(&self, mut look: impl FnMut(&Transaction) -> Attempt<T>) -> Result<T> {
        self.transact(|view| look(&view))
    }

    /// Closes the open segment. With `stops`, no transaction follows.
    pub fn seal(&self, stops: bool) {
        let (State { table, space, .. }, mut summary) = (&mut *self.state.lock(), self.log.begin_batch());
        summary.seal();
        space.note_commit(table, summary.end());
        self.log.append(summary);
        if stops {
            self.health.begin_stop();
        }
    }

    /// Begins a checkpoint. Returns its changes, and the position in the log up to which they go.
    pub fn freeze(&self) -> (Frozen, Position) {
        let State { table, space, .. } = &mut *self.state.lock();
        let (frozen, position) = (table.freeze(), self.log.end());
        space.note_commit(table, position);
        (frozen, position)
    }

    /// Those of the `freed` segments that patches are still referring to, if the store can do without their space.
    pub fn segments_to_spare(&self, freed: &[u64]) -> BTreeSet<u64> {
        let state = self.state.lock();
        let in_use = state.retired.segments_in_use(self.log.layout(), self.log.end());
        let mut spared = BTreeSet::from_iter(freed.iter().copied().filter(|segment| in_use.contains(segment)));
        if !state.space.can_spare(spared.len() as u64) {
            spared.clear();
        }
        spared
    }

    /// Waits for the reads that have begun, and for no later one.
    pub fn wait_for_readers(&self) {
        let readers = std::mem::take(&mut self.state.lock().readers);
        readers.wait();
    }

    /// Ends the checkpoint that `manifest` describes. Of the segments that it freed, `spared` are still there.
    pub fn thaw(&self, manifest: &Manifest, spared: usize) {
        let mut state = self.state.lock();
        state.space.note_checkpoint(manifest);
        state.space.note_spared(spared as u64);
        let _garbage = state.table.thaw();
        drop(state);
    }
}
