//! The log-structured store: a table of small pairs, and file contents, changed by transactions.
//!
//! The log is the truth. A transaction is appended to it and applied to the table in one step, and is durable once
//! [`Store::sync`] has covered it. Checkpoints bound how much of the log a restart reads.
//!
//! Invariants:
//! - What survives a crash is a prefix of the transactions, and holds all that a sync covered.
//! - After a device fails to write, nothing more is acknowledged: what it holds is unknown.
//! - Locks are taken in this order: upkeep, readers, flusher, core. No write to a device happens under core.

pub mod bucket;
mod buffer;
mod check;
mod checkpoint;
mod cleaner;
mod contents;
mod devices;
pub mod disk;
mod flusher;
pub mod index;
mod lifecycle;
mod manifest;
mod read_cache;
mod reading;
mod record;
mod recovery;
mod run;
pub mod schema;
mod space;
mod table;
mod tail;
#[cfg(test)]
mod tests;
mod transaction;
mod turns;
mod unsynced;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use check::{Audit, Findings, audit};
pub use devices::Devices;
pub use flusher::DiskCounts;
pub use lifecycle::StoreConfig;
use parking_lot::{Mutex, MutexGuard, RwLock};
pub use record::Position;
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{Error, ErrorKind, Result};
pub use transaction::Transaction;
pub use unsynced::Observer;

use self::bucket::Replica;
use self::cleaner::Cleaner;
use self::disk::Disk;
use self::flusher::Flusher;
use self::index::Index;
use self::manifest::{Manifest, State};
use self::read_cache::ReadCache;
use self::record::Layout;
use self::space::Checkpointed;
use self::table::Table;
use self::tail::Tail;
use self::turns::Turns;
use self::unsynced::Unsynced;
use crate::waiting::{SlowMutex, blocking};

/// Of segments, checkpoints and the buffer alike.
const FORMAT_VERSION: u32 = 1;
const SEGMENT_SIZES: RangeInclusive<u64> = 16 * KIB..=256 * MIB;

fn check_version(found: u32, place: &str) -> Result<()> {
    if found == FORMAT_VERSION {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{place} has store format version {found}, and this spritefs reads version {FORMAT_VERSION}; use a newer one"
    )))
}

/// For the store's own work, which tells nobody what it saw.
static NOBODY: Observer = Observer::new(0, 0, 0);

pub struct Store {
    layout: Layout,
    epoch: u64,
    disk: Arc<dyn Disk>,
    /// The disk again, if that has a bucket.
    replica: Option<Arc<Replica>>,
    index: Arc<dyn Index>,
    read_cache: ReadCache,
    durable: AtomicU64,
    upkeep: Mutex<(Cleaner, Manifest)>,
    /// Held while reading segments, so that none is removed meanwhile. Each checkpoint puts a new one in its place, so
    /// that later reads do not queue behind one that waits for a bucket.
    readers: Mutex<Arc<RwLock<()>>>,
    flusher: Turns<Flusher>,
    core: SlowMutex<Core>,
    halt: tokio::sync::Notify,
}

/// What a transaction changes.
struct Core {
    layout: Layout,
    config: StoreConfig,
    table: Table,
    tail: Tail,
    checkpointed: Checkpointed,
    unsynced: Unsynced,
    /// Space that clients have been promised for their delayed writes.
    reserved: u64,
    cleaned_segments: u64,
    cleaner_bytes: u64,
    /// A trim may be pending.
    trimming: bool,
    /// The log has been sealed for a stop.
    closing: bool,
    /// Why the store takes no more changes.
    halted: Option<Error>,
}

impl Core {
    /// A stop closes the index for a moment, so reads end with it too. Clients ask again after the restart.
    fn check_open(&self) -> Result<()> {
        if self.closing { Err(Error::disconnected("the server is stopping")) } else { Ok(()) }
    }

    /// Whether a writer of `bytes` must first take a checkpoint, and whether it must clean.
    fn overdue_for(&self, bytes: u64) -> (bool, bool) {
        (self.intervals_since_checkpoint() > 1, self.lacks_room_for(bytes))
    }

    fn check_writable(&self) -> Result<()> {
        self.check_open()?;
        self.halted.clone().map_or(Ok(()), Err)
    }
}

impl Store {
    /// How many times the store has been opened before.
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    pub fn id(&self) -> u64 {
        self.layout.store
    }

    pub(crate) fn replica(&self) -> Option<&Replica> {
        self.replica.as_deref()
    }

    /// Whether the cleaner may log more. Without a bucket, only the capacity bounds that.
    fn can_stage_more(&self) -> bool {
        self.replica().is_none_or(|replica| replica.has_room(self.log_end()))
    }

    /// Returns, to one caller, once a failed device or a takeover has stopped all writes.
    pub async fn halting(&self) {
        self.halt.notified().await
    }

    pub fn log_end(&self) -> Position {
        self.core.lock().tail.end()
    }

    pub fn view<T>(&self, observer: &Observer, look: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let mut core = self.core.lock();
        core.check_open()?;
        look(&Transaction::begin(&mut core, observer))
    }

    /// Runs `change`, which will log about `bytes` of contents, alone. Unless it fails, commits what it changed.
    pub fn transact<T>(
        &self,
        observer: &Observer,
        bytes: u64,
        change: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut core = self.lock_with_room(bytes)?;
        core.check_open()?;
        core.unsynced.forget_up_to(self.replica().map_or(self.durable(), Replica::shipped));
        let mut transaction = Transaction::begin(&mut core, observer);
        let outcome = change(&mut transaction).and_then(|value| transaction.commit().map(|()| value));
        let backlog = core.tail.open_start() - self.layout.start_of(core.tail.first_segment());
        let overflowing = backlog > core.config.nvram && core.check_writable().is_ok();
        drop(core);
        if overflowing {
            blocking(|| self.write_full_segments())?;
        }
        outcome
    }

    /// Does one step of whatever background work is due. Returns whether another step may be worthwhile.
    pub fn maintain(&self) -> Result<bool> {
        let upkeep = self.upkeep.lock();
        let core = self.core.lock();
        if core.check_writable().is_err() {
            return Ok(false);
        }
        let (checkpoint, clean) =
            (core.intervals_since_checkpoint() > 0, core.cleaning_is_due() && upkeep.0.may_gain(core.tail.end()));
        drop(core);
        self.catch_up(upkeep, checkpoint, clean && self.can_stage_more())
    }

    fn catch_up(&self, mut upkeep: MutexGuard<(Cleaner, Manifest)>, checkpoint: bool, clean: bool) -> Result<bool> {
        let (cleaner, manifest) = &mut *upkeep;
        let gained = if checkpoint {
            self.checkpoint(manifest, State::Running).map(|_| true)
        } else if clean {
            self.clean(cleaner, manifest)
        } else {
            Ok(false)
        };
        MutexGuard::unlock_fair(upkeep);
        gained
    }

    /// Locks the core once no trim is pending, and the log has all the room for `bytes` that cleaning can make.
    /// A writer that outruns the background work does it itself, which is what bounds memory and disk.
    fn lock_with_room(&self, bytes: u64) -> Result<MutexGuard<'_, Core>> {
        let core = self.core.lock();
        if core.overdue_for(bytes) == (false, false) && !core.trimming {
            return Ok(core);
        }
        drop(core);
        blocking(|| self.make_room(bytes))
    }

    fn make_room(&self, bytes: u64) -> Result<MutexGuard<'_, Core>> {
        let mut cleaning_helps = true;
        loop {
            let mut core = self.core.lock();
            let (checkpoint, clean) = core.overdue_for(bytes);
            if core.check_writable().is_err() {
                return Ok(core);
            } else if checkpoint || (clean && cleaning_helps) {
                drop(core);
                let upkeep = self.upkeep.lock();
                let (checkpoint, clean) = self.core.lock().overdue_for(bytes);
                cleaning_helps = self.catch_up(upkeep, checkpoint, clean)? || !clean;
            } else if core.trimming {
                let mut transaction = Transaction::begin(&mut core, &NOBODY);
                let more = transaction.continue_trim()?;
                transaction.commit()?;
                (core.trimming, cleaning_helps) = (more, true);
            } else {
                return Ok(core);
            }
        }
    }

    fn stopping_on_error<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        self.core.lock().halted.clone().map_or(Ok(()), Err)?;
        write().map_err(|error| {
            let halt = || {
                self.halt.notify_one();
                tracing::error!("no more writes will be accepted: {error}");
                let message = format!("the server accepts no writes until it is restarted, because: {error}");
                Error::new(ErrorKind::Io, message)
            };
            self.core.lock().halted.get_or_insert_with(halt).clone()
        })
    }
}
