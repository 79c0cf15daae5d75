//! Opening and stopping a store.
//!
//! The buffer is erased only under a checkpoint that says it is not needed, and is written only under one that says
//! it is. So a crash at any step, also of a recovery, leaves a store that the next start reads the same way.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use spritefs_common::units::{GIB, KIB, MIB, spell_size};
use spritefs_common::{Error, Result};

use super::buffer::Buffer;
use super::cleaner::Cleaner;
use super::disk::{Disk, Object};
use super::flusher::{DiskCounts, Flusher};
use super::index::Index;
use super::manifest::{MAX_EPOCH, Manifest, State};
use super::read_cache::ReadCache;
use super::recovery::{self, FoundSegment};
use super::space::{Checkpointed, LEAST_SEGMENTS};
use super::table::Table;
use super::tail::Tail;
use super::turns::Turns;
use super::{Core, Devices, SEGMENT_SIZES, Store};
use crate::waiting::SlowMutex;

/// The buffer is mirrored in memory.
const MAX_NVRAM: u64 = GIB;

#[derive(Clone, Copy, Debug)]
pub struct StoreConfig {
    /// Of a new store. An existing one keeps its own.
    pub segment_size: u64,
    /// The write buffer; 0 is none.
    pub nvram: u64,
    /// The most that segments and checkpoints may take.
    pub capacity: u64,
    pub read_cache: u64,
    /// Bytes of log between checkpoints. A restart after a crash reads at most about twice this.
    pub checkpoint_interval: u64,
    /// Open a store whose newest acknowledged changes are damaged, without them.
    pub accept_loss: bool,
}

impl Default for StoreConfig {
    /// Segment and buffer are the NVRAM paper's.
    fn default() -> StoreConfig {
        StoreConfig {
            segment_size: 512 * KIB,
            nvram: 512 * KIB,
            capacity: u64::MAX,
            read_cache: 64 * MIB,
            checkpoint_interval: 64 * MIB,
            accept_loss: false,
        }
    }
}

impl StoreConfig {
    pub fn check(&self) -> Result<()> {
        let (least, most) = (*SEGMENT_SIZES.start(), *SEGMENT_SIZES.end());
        let problem = if !SEGMENT_SIZES.contains(&self.segment_size) {
            format!("the segment size must be from {} to {}", spell_size(least), spell_size(most))
        } else if self.nvram > MAX_NVRAM {
            format!("the server's NVRAM buffer can be at most {}", spell_size(MAX_NVRAM))
        } else if self.capacity < LEAST_SEGMENTS * self.segment_size {
            let least = spell_size(LEAST_SEGMENTS * self.segment_size);
            format!("the capacity must be at least {LEAST_SEGMENTS} segments, which is {least}")
        } else {
            return Ok(());
        };
        Err(Error::invalid(problem))
    }
}

impl Store {
    /// Opens the store on `devices`, or makes one there that is known by `new_id`.
    pub fn open(devices: Devices, config: StoreConfig, new_id: u64) -> Result<Store> {
        let Devices { disk, nvram, mut index, replica } = devices;
        let buffer = Buffer::new(nvram);
        let manifest = load_or_create(&*disk, &buffer, config, new_id)?;
        let config = StoreConfig { segment_size: manifest.segment_size, ..config };
        config.check()?;
        if index.stamp() != Some(manifest.index_stamp()) {
            index.clear()?;
            recovery::rebuild_index(&*disk, &manifest, &*index)?;
        }
        let index: Arc<dyn Index> = index.into();
        let mut table = Table::new(index.clone(), manifest.totals());
        let layout = manifest.layout();
        let next_segment = match manifest.state() {
            State::Running => recover(&*disk, &buffer, &manifest, &mut table, config.accept_loss)?,
            State::Whole | State::Stopped => {
                buffer.check_reusable(manifest.store, manifest.state() == State::Whole)?;
                layout.segment_of(manifest.position)
            }
        };
        // What an interrupted checkpoint left behind.
        disk.remove(&[manifest.freed(), vec![Object::Run(manifest.next_run())]].concat())?;

        let tail = Tail::starting_at(layout, next_segment);
        let (start, checkpointed) = (tail.end(), Checkpointed::of(&manifest));
        let store = Store {
            layout,
            epoch: manifest.epoch,
            disk,
            replica,
            index,
            read_cache: ReadCache::new(config.read_cache),
            durable: AtomicU64::new(start),
            upkeep: Mutex::new((Cleaner::default(), manifest)),
            readers: Mutex::default(),
            halt: Default::default(),
            flusher: Turns::new(Flusher { buffer, on_disk: start, counts: DiskCounts::default() }),
            core: SlowMutex::new(Core {
                layout,
                config,
                table,
                tail,
                checkpointed,
                unsynced: Default::default(),
                reserved: 0,
                cleaned_segments: 0,
                cleaner_bytes: 0,
                trimming: true,
                closing: false,
                halted: None,
            }),
        };
        store.renew_buffer(&mut store.upkeep.lock().1, State::Running)?;
        Ok(store)
    }

    /// Puts everything on disk, so that the next start needs neither the buffer nor a roll-forward.
    pub fn stop(&self) -> Result<()> {
        let mut upkeep = self.upkeep.lock();
        {
            let mut core = self.core.lock();
            core.check_writable()?;
            core.tail.seal();
            core.closing = true;
        }
        self.renew_buffer(&mut upkeep.1, State::Stopped)?;
        self.index.prepare_for_restart()
    }

    /// Starts the log on a fresh segment, so that what came before is in no later count.
    pub fn settle(&self) -> Result<()> {
        self.core.lock().tail.seal();
        self.checkpoint(&mut self.upkeep.lock().1, State::Running).map(drop)
    }

    fn renew_buffer(&self, manifest: &mut Manifest, state: State) -> Result<()> {
        self.checkpoint(manifest, State::Whole)?;
        manifest.set_state(state);
        manifest.epoch += u64::from(state == State::Running);
        let size = self.core.lock().config.nvram;
        self.flusher.take().buffer.format(manifest.owner(), size, manifest.position)?;
        manifest.save(&*self.disk)
    }
}

fn load_or_create(disk: &dyn Disk, buffer: &Buffer, config: StoreConfig, new_id: u64) -> Result<Manifest> {
    let place = disk.place(Object::Checkpoint);
    match Manifest::load(disk)? {
        // A killed server may have left it visible but not durable, and what it frees is about to be removed.
        Some(manifest) if manifest.epoch < MAX_EPOCH => disk.sync(Object::Checkpoint).map(|()| manifest),
        Some(_) => Err(Error::invalid(format!("{place}: a store can be started only {MAX_EPOCH} times"))),
        None if disk.list()?.is_empty() => {
            config.check()?;
            buffer.check_reusable(new_id, false)?;
            let state = State::Whole.into();
            Ok(Manifest { store: new_id, segment_size: config.segment_size, state, ..Manifest::default() })
        }
        None => Err(Error::damaged(format!("{place} is missing, though the store has data; restore it from a backup"))),
    }
}

/// Rolls forward, and puts what it found on disk for good. Returns the segment at which the log goes on.
fn recover(disk: &dyn Disk, buffer: &Buffer, manifest: &Manifest, table: &mut Table, accept_loss: bool) -> Result<u64> {
    let keep = |found: FoundSegment| match found.as_on_disk {
        true => disk.sync(Object::Segment(found.number)),
        false => disk.replace(Object::Segment(found.number), &found.bytes),
    };
    let end = recovery::roll_forward(disk, buffer, manifest, table, accept_loss, keep)?;
    end.repairs.iter().for_each(|repair| tracing::warn!("{repair}"));
    match end.loss {
        Some(loss) if accept_loss => tracing::warn!("going on without the newest changes: {loss}"),
        Some(loss) => {
            return Err(Error::damaged(format!(
                "{loss}. The server did not stop cleanly, so the newest changes depend on it. Check --nvram-file, or \
                 restore the file; `serve --accept-loss` goes on without those changes"
            )));
        }
        None => {}
    }
    // Only an accepted loss leaves segments past the end.
    let mut later = Vec::new();
    while disk.read(Object::Segment(end.next_segment + later.len() as u64), 0, 0)?.is_some() {
        later.push(Object::Segment(end.next_segment + later.len() as u64));
    }
    later.iter().rev().try_for_each(|segment| disk.remove(&[*segment]))?;
    Ok(end.next_segment)
}
