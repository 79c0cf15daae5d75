//! Runs: sorted files of table changes. Laid over one another, oldest first, a checkpoint's runs are the table.

use std::iter::Peekable;

use prost::Message;
use spritefs_common::{Error, Result};

use crate::store::disk::{Disk, Object};
use crate::store::log::record::{self, Change, HEADER, Kind, Record};

/// A run is written and verified in blocks of about this size, so that it never has to fit in memory.
const BLOCK: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Run {
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(uint64, tag = "2")]
    pub bytes: u64,
}

pub type Changes<'a> = Box<dyn Iterator<Item = Result<Change>> + 'a>;

fn salt(store: u64, run: u64) -> u64 {
    store ^ !run
}

/// Writes and syncs a run. `changes` must be sorted.
pub fn write(disk: &dyn Disk, store: u64, number: u64, changes: impl Iterator<Item = Result<Change>>) -> Result<Run> {
    let (mut run, mut changes) = (Run { number, bytes: 0 }, changes.peekable());
    loop {
        let (mut body, mut block) = (Vec::new(), Vec::new());
        while body.len() < BLOCK
            && let Some((key, value)) = changes.next().transpose()?
        {
            record::encode_change(&mut body, &key, value.as_deref());
        }
        record::append(&mut block, salt(store, number), run.bytes, Kind::Pairs, &[&body]);
        disk.write(Object::Run(number), run.bytes, &block)?;
        run.bytes += block.len() as u64;
        if changes.peek().is_none() {
            disk.sync(Object::Run(number))?;
            return Ok(run);
        }
    }
}

/// Ends after its first error.
pub fn read(disk: &dyn Disk, store: u64, run: Run) -> Changes<'_> {
    let (mut offset, mut block) = (0, Vec::new().into_iter());
    Box::new(std::iter::from_fn(move || {
        while block.len() == 0 && offset < run.bytes {
            match read_block(disk, store, run, offset) {
                Ok((changes, size)) => (block, offset) = (changes.into_iter(), offset + size),
                Err(error) => {
                    offset = run.bytes;
                    return Some(Err(error));
                }
            }
        }
        block.next().map(Ok)
    }))
}

fn read_block(disk: &dyn Disk, store: u64, run: Run, offset: u64) -> Result<(Vec<Change>, u64)> {
    let object = Object::Run(run.number);
    let header = disk.read(object, offset, HEADER)?.unwrap_or_default();
    let size = record::claimed_size(&header).unwrap_or(0).min(2 * BLOCK);
    let bytes = disk.read(object, offset, size)?.unwrap_or_default();
    let changes =
        Record::parse(salt(store, run.number), offset, &bytes).and_then(|block| record::decode_changes(block.body));
    changes.map(|changes| (changes, size as u64)).ok_or_else(|| {
        let place = disk.place(object);
        Error::damaged(format!("{place}: the block at byte {offset} is damaged or missing; restore it from a backup"))
    })
}

/// Merges sorted sources. Of changes to one key, that of the later source wins.
pub fn merge<'a>(sources: impl IntoIterator<Item = Changes<'a>>) -> impl Iterator<Item = Result<Change>> {
    let mut sources: Vec<Peekable<Changes>> = sources.into_iter().map(Iterator::peekable).collect();
    std::iter::from_fn(move || {
        // An error has no key, and so comes first.
        let heads = sources.iter_mut().filter_map(Peekable::peek);
        let lowest = heads.map(|head| head.as_ref().ok().map(|(key, _)| key)).min()?.cloned();
        let is_lowest = |head: &Result<Change>| head.as_ref().ok().map(|(key, _)| key) == lowest.as_ref();
        sources.iter_mut().filter_map(|source| source.next_if(is_lowest)).last()
    })
}
