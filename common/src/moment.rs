//! A [`Moment`] marks the start of a period that other machines are timing too, such as a lease or a server's ownership
//! of its bucket. The period must run out even while this machine is suspended, so the elapsed time includes time spent
//! asleep.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::time::Instant;

/// The monotonic clock stands still while a machine is suspended, and its peers' do not. So both are read.
#[derive(Clone, Copy)]
pub struct Moment {
    running: Instant,
    asleep: i64,
}

impl Moment {
    pub fn now() -> Moment {
        let [running, total] = [ClockId::MonotonicCoarse, ClockId::Boottime]
            .map(clock_gettime)
            .map(|time| time.tv_sec * 1000 + time.tv_nsec / 1_000_000);
        Moment { running: Instant::now(), asleep: total - running }
    }

    pub fn elapsed(self) -> Duration {
        let now = Moment::now();
        // In whole half seconds, since the two readings are coarse, and not of one instant.
        now.running - self.running + Duration::from_millis((now.asleep - self.asleep).max(0) as u64 / 500 * 500)
    }

    pub fn is_before(self, other: Moment) -> bool {
        self.running < other.running
    }
}
