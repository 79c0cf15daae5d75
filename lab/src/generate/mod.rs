//! A seeded model of people at Sprite's workstations. `docs/traces.md` says what it is fitted to.

mod activities;
mod script;
mod world;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use spritefs_common::{Error, Result};

use self::script::Script;
use self::world::World;
use crate::trace::limits::{CLIENTS, check_count};
use crate::trace::{Builder, Trace};

/// A year of forty clients. It bounds the time and temporary space that one command can ask for.
const MOST_CLIENT_HOURS: u64 = 350_400;
/// In Sprite's traces, about 9 of 40 users were active in any ten minutes.
const MEAN_SESSION_SECONDS: f64 = 3_000.0;
const MEAN_ABSENCE_SECONDS: f64 = 10_000.0;
/// Gives Sprite's 150,000 to 200,000 opens a day on 40 clients.
const MEAN_PAUSE_SECONDS: f64 = 45.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// An ordinary day: the six traces that no large simulation dominates.
    Typical,
}

impl Profile {
    pub const ALL: [Profile; 1] = [Profile::Typical];

    pub fn name(self) -> &'static str {
        "typical"
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub clients: u64,
    pub duration: Duration,
    pub seed: u64,
    pub profile: Profile,
}

impl Workload {
    /// A morning that all seven policies replay in a few seconds.
    pub fn built_in(seed: u64) -> Workload {
        Workload { clients: 8, duration: Duration::from_secs(2 * 3600), seed, profile: Profile::Typical }
    }

    pub fn generate(&self) -> Result<Trace> {
        if self.clients == 0 || self.duration.is_zero() {
            return Err(Error::invalid("a workload needs at least one client, and a duration above 0"));
        }
        check_count(self.clients, CLIENTS, "clients", "ask for fewer")?;
        let hours = self.clients * self.duration.as_secs() / 3600;
        check_count(hours, MOST_CLIENT_HOURS, "client-hours", "ask for fewer clients or a shorter time")?;

        let mut builder = Builder::new(None)?;
        builder.add_input("the generated workload");
        (1..=self.clients).try_for_each(|number| builder.client(&format!("client{number}")).map(drop))?;
        let (mut world, end) = (World::new(self.seed, self.clients as u32), self.duration.as_secs_f64());
        // Microsecond of the user's next activity, the user, and the second at which the session ends.
        let mut turns = BinaryHeap::new();
        for user in 0..self.clients as u32 {
            // Everyone begins at work, so that a short trace is not empty.
            let start = world.random.f64() * MEAN_PAUSE_SECONDS.min(end / 2.0);
            turns.push(Reverse(((start * 1e6) as u64, user, world.exponential(MEAN_SESSION_SECONDS) as u64)));
        }
        while let Some(Reverse((start, user, mut session_end))) = turns.pop() {
            let mut script = Script::new(&mut world, user, start as f64 / 1e6);
            script.pick_activity();
            let mut next = script.finish(&mut builder, end)? + world.exponential(MEAN_PAUSE_SECONDS);
            if next > session_end as f64 {
                next += world.exponential(MEAN_ABSENCE_SECONDS);
                session_end = (next + world.exponential(MEAN_SESSION_SECONDS)) as u64;
            }
            turns.extend((next < end).then_some(Reverse(((next * 1e6) as u64, user, session_end))));
        }
        builder.finish(Vec::new())
    }
}
