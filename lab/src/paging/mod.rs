//! The pager simulates one client's virtual memory, after Babaoglu, Joy and Porcar's design for Berkeley Unix, so that
//! a replay can count paging traffic. It does no I/O: it queues page transfers for the replay to make. Its *floor* is
//! the share of memory that it never gives up to the file cache.
//!
//! Invariants: every frame that the pager owns is unused or holds one page; it never owns fewer than its floor; a
//! dirty page is queued to go out before its frame is freed, reused or given away.

mod daemon;
mod frames;
mod swapper;

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spritefs_client::Rival;
use spritefs_common::{FileId, Time};

use self::frames::{Frame, Frames};

/// Sprite's virtual memory keeps this part of memory.
const FLOOR_SHARE: u64 = 16;
pub const MIN_FRAMES: u64 = 8;
/// Stands for a process's page tables and kernel state, which move only when it is swapped.
const STATE_PAGE: u64 = u64::MAX;

/// One program's run: an exec begins another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProcessId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Segment {
    Data(ProcessId),
    /// Of one version of a program. Its processes share it, and it stays after the last until the clock takes it.
    Text(FileId, u64),
}

pub type Page = (Segment, u64);

/// A page's copy in its process's swap file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SwapCopy {
    pub slot: u64,
    /// Tells each page-out's contents from every other's.
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transfer {
    Out {
        owner: ProcessId,
        copy: SwapCopy,
        is_awaited: bool,
    },
    In {
        owner: ProcessId,
        copy: SwapCopy,
    },
    /// From the faulting process's program.
    Text {
        page: u64,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Faults {
    pub zero_fills: u64,
    pub text_fills: u64,
    pub swap_fills: u64,
    pub reclaims: u64,
    pub processes_swapped_out: u64,
}

#[derive(Default)]
struct Process {
    copies: BTreeMap<u64, SwapCopy>,
    last_ran: Time,
    resident_since: Time,
    is_swapped_out: bool,
    /// What it held when it was last swapped out.
    pages_at_swap: u64,
}

#[derive(Default)]
pub struct Pager {
    /// In frames, the cache's included. The thresholds follow it.
    memory: u64,
    owned: u64,
    frames: Frames,
    processes: BTreeMap<ProcessId, Process>,
    now: Time,
    /// Up to when the daemon has run.
    swept_until: Option<Time>,
    /// Pages that processes just swapped in are expected to fault in.
    deficit: u64,
    /// Frames that faults have had to take with the free list empty, and that the daemon has not made up for.
    shortfall: u64,
    page_outs: u64,
    pub transfers: Vec<Transfer>,
    pub faults: Faults,
}

impl Pager {
    pub fn new(memory: u64, owned: u64) -> Pager {
        Pager { memory, owned, ..Pager::default() }
    }

    fn floor(&self) -> u64 {
        (self.memory / FLOOR_SHARE).max(MIN_FRAMES)
    }

    pub fn unused(&self) -> u64 {
        self.owned - self.frames.len()
    }

    pub fn oldest_use(&mut self) -> Option<Time> {
        self.frames.oldest(self.now).map(|frame| frame.last_use)
    }

    pub fn set_time(&mut self, now: Time) {
        self.now = now;
    }

    pub fn gain_frame(&mut self) {
        self.owned += 1;
    }

    /// Returns false if the page is absent: then offer the pager a frame, and call [`Pager::fault`].
    pub fn reference(&mut self, page: Page, writes: bool) -> bool {
        let reclaimed = self.frames.reference(page, writes, self.now);
        self.faults.reclaims += u64::from(reclaimed == Some(true));
        reclaimed.is_some()
    }

    pub fn fault(&mut self, process: ProcessId, page: Page, writes: bool) {
        if self.unused() == 0 && self.frames.free() == 0 {
            self.fall_behind(process);
        }
        if self.unused() == 0 {
            self.evict_oldest();
        }
        self.frames.insert(page, writes, self.now);
        self.deficit = self.deficit.saturating_sub(1);
        match page {
            (Segment::Text(..), page) => {
                self.faults.text_fills += 1;
                self.transfers.push(Transfer::Text { page });
            }
            (Segment::Data(owner), number) if self.page_in(owner, number) => self.faults.swap_fills += 1,
            (Segment::Data(_), _) => self.faults.zero_fills += 1,
        }
    }

    /// Its pages die unsent.
    pub fn end(&mut self, process: ProcessId) {
        self.release(process);
        self.processes.remove(&process);
    }

    fn release(&mut self, process: ProcessId) -> Vec<Frame> {
        let pages: Vec<Page> = self.frames.pages_of(Segment::Data(process)).collect();
        pages.into_iter().filter_map(|page| self.frames.remove(page)).collect()
    }

    fn evict_oldest(&mut self) {
        let oldest = self.frames.oldest(self.now).map(|frame| frame.page);
        if let Some(frame) = oldest.and_then(|page| self.frames.remove(page)).filter(|frame| frame.is_dirty) {
            self.page_out(frame.page, true);
        }
        self.frames.pass_vacant();
    }

    /// Returns false if the page has never gone out.
    fn page_in(&mut self, owner: ProcessId, number: u64) -> bool {
        let copy = self.processes.get(&owner).and_then(|process| process.copies.get(&number));
        self.transfers.extend(copy.map(|copy| Transfer::In { owner, copy: *copy }));
        copy.is_some()
    }

    fn page_out(&mut self, page: Page, is_awaited: bool) {
        let (Segment::Data(owner), number) = page else { return };
        let copies = &mut self.processes.entry(owner).or_default().copies;
        self.page_outs += 1;
        let copy =
            SwapCopy { slot: copies.get(&number).map_or(copies.len() as u64, |old| old.slot), serial: self.page_outs };
        copies.insert(number, copy);
        self.transfers.push(Transfer::Out { owner, copy, is_awaited });
    }
}

/// The pager, as the cache sees it.
pub struct SharedPager(pub Mutex<Pager>);

impl Rival for SharedPager {
    fn unused_frames(&self) -> u64 {
        let pager = self.0.lock();
        pager.unused().min(pager.owned.saturating_sub(pager.floor()))
    }

    fn oldest_use(&self) -> Option<Time> {
        let mut pager = self.0.lock();
        (pager.owned > pager.floor()).then(|| pager.oldest_use())?
    }

    fn give_up_frame(&self) {
        let mut pager = self.0.lock();
        if pager.unused() == 0 {
            pager.evict_oldest();
        }
        pager.owned -= 1;
    }
}

#[cfg(test)]
mod tests;
