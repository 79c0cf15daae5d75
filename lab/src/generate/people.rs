//! This module decides when each generated user is at work. Users come and go in sessions, and pause between the
//! activities of a session.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use spritefs_common::Result;

use super::{Script, Stage};

/// In Sprite's traces, about 9 of 40 users were active in any ten minutes.
const MEAN_SESSION_SECONDS: f64 = 2_400.0;
const MEAN_ABSENCE_SECONDS: f64 = 11_500.0;
/// Gives Sprite's 150,000 to 200,000 opens a day on 40 clients.
const MEAN_PAUSE_SECONDS: f64 = 37.0;

impl Stage {
    pub(super) fn people_come_and_go(&mut self) -> Result<()> {
        // Microsecond of the user's next activity, the user, and the second at which the session ends.
        let mut turns = BinaryHeap::new();
        for user in 0..self.world.users {
            // Everyone begins at work, so that a short trace is not empty.
            let start = self.world.random.f64() * MEAN_PAUSE_SECONDS.min(self.end / 2.0);
            turns.push(Reverse(((start * 1e6) as u64, user, self.around("session", MEAN_SESSION_SECONDS) as u64)));
        }
        while let Some(Reverse((start, user, mut session_end))) = turns.pop() {
            let mut next =
                self.play(user, start as f64 / 1e6, Script::work)? + self.world.exponential(MEAN_PAUSE_SECONDS);
            if next > session_end as f64 {
                next += self.around("absence", MEAN_ABSENCE_SECONDS);
                session_end = (next + self.around("session", MEAN_SESSION_SECONDS)) as u64;
            }
            turns.extend((next < self.end).then_some(Reverse(((next * 1e6) as u64, user, session_end))));
        }
        Ok(())
    }

    fn around(&mut self, name: &str, mean: f64) -> f64 {
        mean * (0.2 + 1.6 * self.world.evenly(name))
    }
}
