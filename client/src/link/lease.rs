//! For how long the cache may be believed without a word from the server.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::time::Instant;

/// The client stops using its lease a tenth early, in case its clock runs slow.
const MARGIN: u32 = 10;

/// The monotonic clock stands still while a machine is suspended, and the server's does not. So both are read.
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

    fn elapsed(self) -> Duration {
        let now = Moment::now();
        // In whole half seconds, since the two readings are coarse, and not of one instant.
        now.running - self.running + Duration::from_millis((now.asleep - self.asleep).max(0) as u64 / 500 * 500)
    }
}

#[derive(Default)]
pub struct Lease(Option<(Moment, Duration)>);

impl Lease {
    /// The server has answered a call that was sent at `sent`, and so heard from us no earlier than that.
    pub fn renew(&mut self, sent: Moment, term: Duration) {
        if self.0.is_none_or(|(since, _)| since.running < sent.running) {
            self.0 = Some((sent, term - term / MARGIN));
        }
    }

    pub fn is_valid(&self) -> bool {
        !self.remaining().is_zero()
    }

    pub fn remaining(&self) -> Duration {
        self.0.map_or(Duration::ZERO, |(since, term)| term.saturating_sub(since.elapsed()))
    }
}
