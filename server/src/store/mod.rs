//! The log-structured store: a table of small pairs, and file contents, both changed by transactions.
//!
//! The log is the truth. A transaction is appended to the `log` and applied to the `table` in one step, and is durable
//! once a sync of the log has covered it. What survives a crash is a prefix of the transactions, and holds all that a
//! sync covered. A `checkpoint` bounds how much of the log a restart reads, and the `cleaner` wins back space.
//!
//! [`Store`] ties these parts together, and decides when a writer has to help with their work.

pub mod bucket;
mod check;
mod checkpoint;
mod claim;
mod cleaner;
mod config;
mod devices;
pub mod disk;
mod engine;
mod extent;
mod health;
mod log;
mod manifest;
mod opening;
mod read_cache;
mod reader;
mod recovery;
mod retired;
pub mod schema;
mod space;
mod streams;
mod table;
#[cfg(test)]
mod tests;
mod transaction;
mod visibility;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
pub use check::{Audit, Findings, audit};
pub use claim::{Site, claim, inspect, version};
pub use config::StoreConfig;
pub use devices::Devices;
pub use health::Health;
pub use log::Log;
pub use log::record::Position;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
pub use space::Space;
use spritefs_common::Result;
pub use table::{Abort, Attempt, index};
pub use transaction::{FileView, Transaction};
pub use visibility::Observer;

use self::bucket::BucketDisk;
use self::checkpoint::Checkpointer;
use self::cleaner::{Cleaner, CleanerCounts};
use self::engine::Engine;
use self::log::buffer::Buffer;
use self::manifest::State;
use self::opening::Opened;
use self::reader::Reader;
use self::space::Chore;
use crate::waiting::blocking;

/// What a transaction is going to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    /// It changes nothing, so it never waits for a checkpoint or the cleaner.
    Read,
    /// It may commit, and logs about this many bytes of file contents.
    Write(u64),
}

/// What the metrics show of the cleaner and the read cache.
pub struct StoreCounts {
    pub cleaned_segments: u64,
    pub cleaner_bytes: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
}

/// Background work, which one thread does at a time.
struct Upkeep {
    checkpointer: Checkpointer,
    cleaner: Cleaner,
}

pub struct Store {
    engine: Engine,
    reader: Reader,
    /// Held across I/O, and taken before any other lock. A writer needs it only when it has outrun the background work.
    upkeep: Mutex<Upkeep>,
    cleaner_counts: Arc<CleanerCounts>,
    bucket: Option<Arc<BucketDisk>>,
    epoch: u64,
    buffer_size: u64,
}

impl Store {
    /// Opens the store on `devices`, or makes one there that is known by `new_id`.
    pub fn open(devices: Devices, config: StoreConfig, new_id: u64) -> Result<Store> {
        let Devices { disk, nvram, mut index, bucket } = devices;
        let (buffer, health, cleaner_counts) = (Buffer::new(nvram), Arc::<Health>::default(), Arc::default());
        let Opened { manifest, table, next_segment } = opening::open(&*disk, &buffer, &mut *index, config, new_id)?;
        let (layout, epoch) = (manifest.layout(), manifest.epoch);
        let mut space = Space::new(layout, &config);
        space.note_checkpoint(&manifest);
        let log = Log::new(layout, next_segment, disk.clone(), buffer, health.clone());
        let engine = Engine::new(table, space, log, index, health);
        let mut checkpointer = Checkpointer::new(manifest, disk.clone(), bucket.clone());
        checkpointer.renew_buffer(&engine, config.nvram, State::Running)?;
        let upkeep =
            Mutex::new(Upkeep { checkpointer, cleaner: Cleaner::new(disk.clone(), Arc::clone(&cleaner_counts)) });
        let reader = Reader::new(layout, disk, config.read_cache);
        Ok(Store { engine, reader, upkeep, cleaner_counts, bucket, epoch, buffer_size: config.nvram })
    }

    /// Puts everything on disk, so that the next start needs neither the buffer nor a roll-forward.
    pub fn stop(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        self.health().check_writable()?;
        self.engine.seal(true);
        upkeep.checkpointer.renew_buffer(&self.engine, self.buffer_size, State::Stopped)?;
        self.engine.index().prepare_for_restart()
    }

    /// Starts the log on a fresh segment, so that what came before is in no later count.
    pub fn settle(&self) -> Result<()> {
        self.engine.seal(false);
        self.upkeep.lock().checkpointer.take(&self.engine, State::Running).map(drop)
    }

    /// How many times the store has been opened before.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn id(&self) -> u64 {
        self.log().layout().store
    }

    /// The size of the NVRAM write buffer, or 0.
    pub fn buffer_size(&self) -> u64 {
        self.buffer_size
    }

    pub fn log(&self) -> &Log {
        self.engine.log()
    }

    pub fn health(&self) -> &Health {
        self.engine.health()
    }

    /// This holds the store's lock, so a transaction must not call it.
    pub fn space(&self) -> MappedMutexGuard<'_, Space> {
        self.engine.space()
    }

    pub(crate) fn bucket(&self) -> Option<&Arc<BucketDisk>> {
        self.bucket.as_ref()
    }

    pub fn counts(&self) -> StoreCounts {
        let ((cache_hits, cache_misses), cleaner) = (self.reader.hits_and_misses(), &self.cleaner_counts);
        let [cleaned_segments, cleaner_bytes] = [&cleaner.segments, &cleaner.bytes].map(|n| n.load(Ordering::Relaxed));
        StoreCounts { cleaned_segments, cleaner_bytes, cache_hits, cache_misses }
    }

    /// Runs `body` alone. It may run several times, since it starts over whenever it needs a page of the index that is
    /// not in memory. So it must leave no trace outside the store until its own call of [`Transaction::commit`].
    pub fn transact<T>(
        &self,
        observer: &Observer,
        intent: Intent,
        body: impl FnMut(Transaction) -> Attempt<T>,
    ) -> Result<T> {
        let Intent::Write(bytes) = intent else { return self.engine.run(observer, |state| Ok(Some(state)), body) };
        let mut cleaning_helps = true;
        let outcome = self.engine.run(observer, |state| self.make_room(state, bytes, &mut cleaning_helps), body);
        let unwritten = self.log().unwritten_segments();
        let overflows = self.log().layout().start_of(unwritten.end - unwritten.start) > self.buffer_size;
        if overflows && self.health().check_writable().is_ok() {
            blocking(|| self.log().write_full_segments())?;
        }
        outcome
    }

    /// Waits for the disk.
    pub fn read(&self, view: FileView) -> Result<Bytes> {
        self.reader.read(self.log(), &view)
    }

    /// Does one step of whatever background work is due. Returns whether another step may be worthwhile.
    pub fn maintain(&self) -> Result<bool> {
        let upkeep = self.upkeep.lock();
        let is_worthwhile = |chore: &Chore| {
            *chore == Chore::Checkpoint || (upkeep.cleaner.may_gain(self.log().end()) && self.may_log_more())
        };
        let due = self.space().due();
        let due = due.filter(|_| self.health().check_writable().is_ok()).filter(is_worthwhile);
        self.do_chore(upkeep, due)
    }

    /// Hands `state` back once no trim is pending, and the log has all the room for `bytes` that cleaning can make.
    /// Otherwise it does one step towards that. Making writers do this is what bounds memory and disk.
    fn make_room<'a>(
        &self,
        mut state: MutexGuard<'a, transaction::State>,
        bytes: u64,
        cleaning_helps: &mut bool,
    ) -> Result<Option<MutexGuard<'a, transaction::State>>> {
        let is_overdue = state.space.overdue_for(bytes).is_some_and(|chore| chore != Chore::Clean || *cleaning_helps);
        if !(is_overdue || state.may_have_trims) || self.health().check_writable().is_err() {
            state.unsynced.forget_up_to(self.bucket().map_or(self.log().durable(), |bucket| bucket.shipped()));
            return Ok(Some(state));
        }
        drop(state);
        *cleaning_helps = blocking(|| {
            if !is_overdue {
                return self.engine.transact(|transaction| transaction.continue_trim()).map(|()| true);
            }
            let upkeep = self.upkeep.lock();
            let chore = self.space().overdue_for(bytes);
            Ok(self.do_chore(upkeep, chore)? || chore.is_none())
        })?;
        Ok(None)
    }

    /// Returns whether it got anywhere.
    fn do_chore(&self, mut upkeep: MutexGuard<Upkeep>, chore: Option<Chore>) -> Result<bool> {
        let Upkeep { checkpointer, cleaner } = &mut *upkeep;
        let gained = match chore {
            Some(Chore::Checkpoint) => checkpointer.take(&self.engine, State::Running).map(|_| true),
            Some(Chore::Clean) => cleaner.clean(&self.engine, checkpointer, || self.may_log_more()),
            None => Ok(false),
        };
        MutexGuard::unlock_fair(upkeep);
        gained
    }

    /// Whether the cleaner may. Without a bucket, only the capacity bounds it.
    fn may_log_more(&self) -> bool {
        self.bucket().is_none_or(|bucket| bucket.has_room(self.log().end()))
    }
}
