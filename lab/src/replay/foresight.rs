//! Omniscient replacement chooses which block to evict from NVRAM by knowing the future. This module supplies that
//! knowledge: a pass over the trace finds when each written block will next be overwritten or deleted.
//!
//! The result is one event number for each block of each write, in the order of the writes. It is kept in a temporary
//! file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use spritefs_common::Result;
use spritefs_common::limits::BLOCK_SIZE;

use crate::model::{Model, NodeId, Step, Survey};
use crate::trace::Trace;
use crate::trace::spool::{Stretch, scratch_failed};

const NEVER: [u8; 8] = u64::MAX.to_le_bytes();
/// Numbers held in memory. Most blocks change again soon, so few must be patched in the file.
const WINDOW: usize = 1 << 20;

pub struct Foresight {
    file: File,
    stored: u64,
    recent: Vec<[u8; 8]>,
}

pub fn blocks(offset: u64, length: u64) -> Range<u64> {
    if length == 0 { 0..0 } else { offset / BLOCK_SIZE..(offset + length).div_ceil(BLOCK_SIZE) }
}

impl Foresight {
    pub fn of(trace: &Trace, survey: &Survey) -> Result<Foresight> {
        let mut foresight =
            Foresight { file: tempfile::tempfile().map_err(scratch_failed)?, stored: 0, recent: Vec::new() };
        let mut model = Model::new(&survey.beforehand);
        // Where the number for each live block's last write is.
        let mut awaiting = BTreeMap::<(NodeId, u64), u64>::new();
        for (event, now) in trace.events().zip(0..) {
            model.apply(&event?)?;
            for step in model.steps() {
                let (node, changed) = match *step {
                    Step::Write { opened, offset, length } => (opened.node, blocks(offset, length)),
                    Step::Truncate { opened, size } => (opened.node, size.div_ceil(BLOCK_SIZE)..u64::MAX),
                    Step::Gone { node } => (node, 0..u64::MAX),
                    _ => continue,
                };
                for (_, position) in awaiting.extract_if((node, changed.start)..(node, changed.end), |_, _| true) {
                    foresight.set(position, now)?;
                }
                if let Step::Write { .. } = step {
                    for block in changed {
                        awaiting.insert((node, block), foresight.push()?);
                    }
                }
            }
        }
        foresight.store().map(|()| foresight)
    }

    pub fn reader(&self) -> NextWrites<'_> {
        NextWrites(BufReader::new(Stretch { file: &self.file, range: 0..self.stored * 8 }))
    }

    fn push(&mut self) -> Result<u64> {
        if self.recent.len() == WINDOW {
            self.store()?;
        }
        self.recent.push(NEVER);
        Ok(self.stored + self.recent.len() as u64 - 1)
    }

    fn set(&mut self, position: u64, when: u64) -> Result<()> {
        match position.checked_sub(self.stored) {
            Some(index) => self.recent[index as usize] = when.to_le_bytes(),
            None => self.file.write_all_at(&when.to_le_bytes(), position * 8).map_err(scratch_failed)?,
        }
        Ok(())
    }

    fn store(&mut self) -> Result<()> {
        self.file.write_all_at(self.recent.as_flattened(), self.stored * 8).map_err(scratch_failed)?;
        self.stored += self.recent.drain(..).len() as u64;
        Ok(())
    }
}

pub struct NextWrites<'a>(BufReader<Stretch<'a>>);

impl NextWrites<'_> {
    /// For the blocks of the next write, or of its next part.
    pub fn take(&mut self, blocks: Range<u64>) -> Result<Vec<u64>> {
        let mut numbers = vec![[0; 8]; (blocks.end - blocks.start) as usize];
        self.0.read_exact(numbers.as_flattened_mut()).map_err(scratch_failed)?;
        Ok(numbers.into_iter().map(u64::from_le_bytes).collect())
    }
}
