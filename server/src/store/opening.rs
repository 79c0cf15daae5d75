//! Reading a store's devices at the start: finding or making its checkpoint, and recovering the log that follows it.

use spritefs_common::{Error, Result};

use super::config::StoreConfig;
use super::disk::{Disk, Object};
use super::log::buffer::Buffer;
use super::manifest::{MAX_EPOCH, Manifest, State};
use super::recovery::{self, FoundSegment};
use super::table::Table;
use super::table::index::Index;

pub struct Opened {
    pub manifest: Manifest,
    pub table: Table,
    /// The segment at which the log goes on.
    pub next_segment: u64,
}

/// Makes a store that is known by `new_id` if the devices have none.
pub fn open(
    disk: &dyn Disk,
    buffer: &Buffer,
    index: &mut dyn Index,
    config: StoreConfig,
    new_id: u64,
) -> Result<Opened> {
    let manifest = load_or_create(disk, buffer, config, new_id)?;
    StoreConfig { segment_size: manifest.segment_size, ..config }.check()?;
    if index.stamp() != Some(manifest.index_stamp()) {
        index.clear()?;
        recovery::rebuild_index(disk, &manifest, index)?;
    }
    let mut table = Table::new(manifest.totals(), index);
    let next_segment = match manifest.state() {
        State::Running => recover(disk, buffer, &manifest, (&mut table, index), config.accept_loss)?,
        State::Whole | State::Stopped => {
            buffer.check_reusable(manifest.store, manifest.state() == State::Whole)?;
            manifest.layout().segment_of(manifest.position)
        }
    };
    // What an interrupted checkpoint left behind.
    disk.remove(&[manifest.freed(), vec![Object::Run(manifest.next_run())]].concat())?;
    Ok(Opened { manifest, table, next_segment })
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
fn recover(
    disk: &dyn Disk,
    buffer: &Buffer,
    manifest: &Manifest,
    table: (&mut Table, &dyn Index),
    accept_loss: bool,
) -> Result<u64> {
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
