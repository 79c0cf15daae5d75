//! Pacing a loop that tries again.

use std::time::Duration;

/// A try can lose a race with another client, and the next one is then likely to win.
const FREE_TRIES: u32 = 16;
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const MAX_DOUBLINGS: u32 = 8;

#[derive(Default)]
pub struct Backoff {
    tries: u32,
}

impl Backoff {
    /// Before each try.
    pub async fn pause(&mut self) {
        if let Some(doublings) = self.tries.checked_sub(FREE_TRIES) {
            tokio::time::sleep(SHORTEST_PAUSE * (1 << doublings.min(MAX_DOUBLINGS))).await;
        }
        self.tries = self.tries.saturating_add(1);
    }
}
