//! The ledger is a checkpoint of one hosted client: how many orders it has done, its open files and its counts. It
//! lives in a mapped file beside the client's NVRAM, so that an agent that was killed can resume the client.
//!
//! The file is a word that names the current half, and two halves that are written in turn. It is never synced: after a
//! power cut, the run is made again.

use std::path::Path;

use serde::{Deserialize, Serialize};
use spritefs_common::nvram::{MappedNvram, Nvram};
use spritefs_common::{FileId, Result};

use crate::replay::workstation::{StepObserver, Summary};
use crate::replay::{Driver, TrafficByPath};

/// Room for about 4,000 open files.
const HALF: usize = 64 << 10;
const WORD: usize = 8;

#[derive(Default, Serialize, Deserialize)]
pub struct Mark {
    boot: u64,
    /// Orders that are done, and steps of the next.
    pub orders: u64,
    pub steps: usize,
    /// By the model's number: the file, and whether it may be written.
    pub handles: Vec<(u64, FileId, bool)>,
    pub books: Summary,
}

#[derive(Default)]
pub struct Ledger {
    file: Option<MappedNvram>,
    pub mark: Mark,
    /// The last batch's traffic by path, kept because the batch is sent again if its answer is lost. It does not
    /// survive a kill.
    pub unconfirmed: TrafficByPath,
    half: usize,
}

impl Ledger {
    pub fn create(path: &Path) -> Result<Ledger> {
        let mut file = MappedNvram::open(path, true)?;
        file.erase(WORD + 2 * HALF)?;
        Ok(Ledger { file: Some(file), ..Ledger::default() })
    }

    /// `None` if there is nothing to go on from.
    pub fn load(path: &Path) -> Option<Ledger> {
        let file = MappedNvram::open(path, false).ok().filter(|file| file.bytes().len() == WORD + 2 * HALF)?;
        let half = [1, 2].iter().position(|word| file.bytes()[..WORD] == u64::to_le_bytes(*word))?;
        let mark = postcard::from_bytes(&file.bytes()[WORD + half * HALF..][..HALF])
            .ok()
            .filter(|mark: &Mark| mark.boot == file.boot())?;
        Some(Ledger { file: Some(file), mark, unconfirmed: TrafficByPath::new(), half })
    }

    pub fn save(&mut self, driver: &Driver, books: &dyn Fn() -> Summary) {
        let Some(file) = &mut self.file else { return };
        self.mark.handles =
            driver.handles.iter().map(|(number, handle)| (*number, handle.file(), handle.may_write())).collect();
        (self.mark.books, self.mark.boot, self.half) = (books(), file.boot(), 1 - self.half);
        match postcard::to_stdvec(&self.mark).ok().filter(|bytes| bytes.len() <= HALF) {
            Some(bytes) => {
                file.store(WORD + self.half * HALF, &bytes);
                file.store_word(0, self.half as u64 + 1);
            }
            None => file.store_word(0, 0),
        }
    }
}

impl StepObserver for Ledger {
    fn steps_done(&self) -> usize {
        self.mark.steps
    }

    fn step_done(&mut self, index: usize, driver: &Driver, books: &dyn Fn() -> Summary) {
        self.mark.steps = index + 1;
        self.save(driver, books);
    }
}
