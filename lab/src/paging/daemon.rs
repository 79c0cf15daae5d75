//! The pageout daemon frees memory by moving the clock's hand over the page frames. It runs only while free memory is
//! short, and the shorter that is, the faster it moves.

use std::time::Duration;

use super::Pager;

const TICK: Duration = Duration::from_millis(250);
/// At top speed: the paper's three turns a minute.
pub(super) const TICKS_PER_TURN: u64 = 80;
/// The daemon starts when less than the first part of memory is free, and is at top speed from the second. The paper
/// leaves both to be tuned.
const UPPER_SHARE: u64 = 64;
const LOWER_SHARE: u64 = 256;
/// The deficit halves in about three seconds.
const DEFICIT_TICKS: u64 = 16;

impl Pager {
    fn upper_threshold(&self) -> u64 {
        (self.memory / UPPER_SHARE).max(2)
    }

    /// Frames that the hand passes in a tick.
    pub(super) fn speed(&self, free: u64) -> u64 {
        let (upper, lower) = (self.upper_threshold(), self.memory / LOWER_SHARE);
        (self.top_speed() * upper.saturating_sub(free).min(upper - lower)).div_ceil(upper - lower)
    }

    fn top_speed(&self) -> u64 {
        self.owned.div_ceil(TICKS_PER_TURN)
    }

    pub(super) fn available(&self, spare: u64) -> u64 {
        (self.unused() + self.frames.free() + spare).saturating_sub(self.deficit)
    }

    pub fn is_short(&self, spare: u64) -> bool {
        self.available(spare) < self.upper_threshold()
    }

    pub fn is_daemon_due(&self) -> bool {
        self.swept_until.is_none_or(|until| self.now.since(until) >= TICK)
    }

    /// Runs the daemon for the time that has passed. The cache would give up `spare` frames, so they are as good as
    /// free.
    pub fn run_daemon(&mut self, spare: u64) {
        let until = *self.swept_until.get_or_insert(self.now);
        let ticks = (self.now.since(until).as_nanos() / TICK.as_nanos()) as u64;
        self.swept_until = Some(until.after(Duration::from_millis(ticks * TICK.as_millis() as u64)));
        self.shortfall = self.shortfall.saturating_sub(self.top_speed().saturating_mul(ticks));
        for _ in 0..ticks {
            let steps = self.speed(self.available(spare));
            if self.deficit == 0 && (steps == 0 || self.frames.free() == self.frames.len()) {
                break;
            }
            for _ in 0..steps {
                if self.is_short(spare)
                    && let Some(freed) = self.frames.sweep()
                    && std::mem::take(&mut freed.is_dirty)
                {
                    let page = freed.page;
                    self.page_out(page, false);
                }
            }
            self.deficit -= self.deficit.div_ceil(DEFICIT_TICKS);
        }
    }
}
