//! Staying awake for the kernel's next request.
//!
//! A program that works through files sends its next request some microseconds after each answer. Putting a core to
//! sleep and waking it takes longer than most requests do. So one thread polls the device for a moment before it blocks,
//! gives way to any other thread meanwhile, and does so ever more rarely while no request comes that soon.

use std::fs::File;
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::time::Instant;

const LONGEST_POLL: Duration = Duration::from_micros(50);
/// Polls in a row that may be in vain before any is skipped. A program pauses between files.
const FREE_MISSES: u32 = 2;
const MAX_DOUBLINGS: u32 = 6;

#[derive(Default)]
struct Backoff {
    misses: u32,
    skips_left: u32,
}

impl Backoff {
    fn is_due(&mut self) -> bool {
        self.skips_left.checked_sub(1).inspect(|left| self.skips_left = *left).is_none()
    }

    fn note_poll(&mut self, has_met_request: bool) {
        self.misses = if has_met_request { 0 } else { (self.misses + 1).min(FREE_MISSES + MAX_DOUBLINGS) };
        self.skips_left = (1 << self.misses.saturating_sub(FREE_MISSES)) - 1;
    }
}

#[derive(Default)]
pub struct Poller {
    device: OnceLock<File>,
    /// The thread that polls has this locked, so that the others block in their reads as usual.
    backoff: Mutex<Backoff>,
}

impl Poller {
    /// With a single core it never polls, since the program needs that core to make its request.
    pub fn connect(&self, device: File) {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            self.device.get_or_init(|| device);
        }
    }

    /// For a thread that has answered its request and is about to read the next.
    pub fn await_request(&self) {
        let (Some(device), Some(mut backoff)) = (self.device.get(), self.backoff.try_lock()) else { return };
        if backoff.is_due() {
            backoff.note_poll(meets_request(device));
        }
    }
}

fn meets_request(device: &File) -> bool {
    let began = Instant::now();
    while began.elapsed() < LONGEST_POLL {
        if poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0) {
            return true;
        }
        std::thread::yield_now();
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_become_rare_while_they_are_in_vain_and_usual_after_one_that_is_not() {
        let mut backoff = Backoff::default();
        let mut polls = |has_met_request| {
            let mut poll = || backoff.is_due().then(|| backoff.note_poll(has_met_request));
            (0..640).filter_map(|_| poll()).count()
        };
        assert_eq!([false, false, true].map(&mut polls), [16, 10, 640]);
    }
}
