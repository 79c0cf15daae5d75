//! The swapper moves whole processes out of memory when the pageout daemon cannot keep up.
//!
//! A trace cannot be held up, so a process that is swapped out comes back as soon as it runs, and the swapper can only
//! make room for it.

use std::time::Duration;

use super::daemon::TICKS_PER_TURN;
use super::{Pager, Process, ProcessId, STATE_PAGE, Segment};

/// A process that has not run for this long is blocked.
const BLOCKED: Duration = Duration::from_secs(20);
/// The daemon may be five seconds behind, at top speed.
const TICKS_BEHIND: u64 = 20;
/// From Sprite's server. A constant, so that the modelled link changes no count.
const PAGE_IN: Duration = Duration::from_micros(6500);

impl Pager {
    /// `process` runs now, and is swapped in if it was out.
    pub fn run(&mut self, process: ProcessId) {
        let now = self.now;
        let running = self.processes.entry(process).or_insert(Process { resident_since: now, ..Process::default() });
        running.last_ran = now;
        if std::mem::take(&mut running.is_swapped_out) {
            let needed = running.pages_at_swap;
            running.resident_since = now;
            while self.available(0) < needed
                && let Some(blocked) = self.longest_blocked()
            {
                self.swap_out(blocked);
            }
            self.deficit += needed;
            self.page_in(process, STATE_PAGE);
        }
    }

    /// `faulting` has found the free list empty.
    pub(super) fn fall_behind(&mut self, faulting: ProcessId) {
        self.shortfall += 1;
        if self.shortfall > self.owned * TICKS_BEHIND / TICKS_PER_TURN {
            self.shortfall = 0;
            self.longest_blocked().or_else(|| self.longest_resident(faulting)).inspect(|victim| self.swap_out(*victim));
        }
    }

    fn holders(&self) -> impl Iterator<Item = (&ProcessId, &Process)> {
        self.processes.iter().filter(|(id, _)| self.frames.pages_of(Segment::Data(**id)).next().is_some())
    }

    fn longest_blocked(&self) -> Option<ProcessId> {
        let blocked = self.holders().filter(|(_, process)| self.now.since(process.last_ran) >= BLOCKED);
        blocked.min_by_key(|(_, process)| process.last_ran).map(|(id, _)| *id)
    }

    /// Of those that have had the time to fault their pages back in.
    fn longest_resident(&self, except: ProcessId) -> Option<ProcessId> {
        let has_had_its_turn =
            |process: &Process| self.now.since(process.resident_since) >= PAGE_IN.mul_f64(process.pages_at_swap as f64);
        let eligible = self.holders().filter(|(id, process)| **id != except && has_had_its_turn(process));
        eligible.min_by_key(|(_, process)| process.resident_since).map(|(id, _)| *id)
    }

    fn swap_out(&mut self, victim: ProcessId) {
        let frames = self.release(victim);
        let dirty = frames.iter().filter(|frame| frame.is_dirty).map(|frame| frame.page);
        dirty.chain([(Segment::Data(victim), STATE_PAGE)]).for_each(|page| self.page_out(page, true));
        let process = self.processes.entry(victim).or_default();
        (process.is_swapped_out, process.pages_at_swap) = (true, frames.len() as u64);
        self.faults.processes_swapped_out += 1;
    }
}
