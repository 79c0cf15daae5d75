//! For how long the cache may be believed without a word from the server.

use std::time::Duration;

use spritefs_common::Moment;

/// The client stops using its lease a tenth early, in case its clock runs slow.
const MARGIN: u32 = 10;

#[derive(Default)]
pub struct SessionLease(Option<(Moment, Duration)>);

impl SessionLease {
    /// The server has answered a call that was sent at `sent`, and so heard from us no earlier than that.
    pub fn renew(&mut self, sent: Moment, term: Duration) {
        if self.0.is_none_or(|(since, _)| since.is_before(sent)) {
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
