//! This module generates synthetic traces that resemble the workloads measured on Sprite. The same seed always gives
//! the same trace. `docs/traces.md` says which published figures each profile is fitted to.

mod benchmarks;
mod jobs;
mod office;
mod people;
mod script;
mod world;

use std::time::Duration;

use spritefs_common::{Error, Result};

use self::script::Script;
use self::world::World;
use crate::trace::limits::{CLIENTS, check_count};
use crate::trace::{Builder, Trace};

/// A year of forty clients. It bounds the time and temporary space that one command can ask for.
const MAX_CLIENT_HOURS: u64 = 350_400;
const MIN_SLEEP: Duration = Duration::from_millis(100);
/// Two of about forty users ran the simulations.
const USERS_PER_SIMULATION: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// An ordinary day: the six traces that no large simulation dominates.
    Typical,
    /// A day like the two traces that large simulations dominate.
    Simulation,
    /// The database benchmark on Sprite's busiest file system.
    Transactions,
    /// Nelson's edit-compile-debug loop.
    Ecd,
    /// Nelson's interactive program beside a sort.
    Ifs,
}

impl Profile {
    pub const ALL: [Profile; 5] =
        [Profile::Typical, Profile::Simulation, Profile::Transactions, Profile::Ecd, Profile::Ifs];

    pub fn name(self) -> &'static str {
        ["typical", "simulation", "transactions", "ecd", "ifs"][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub clients: u64,
    pub duration: Duration,
    pub seed: u64,
    pub profile: Profile,
    /// How long the interactive program of [`Profile::Ifs`] sleeps.
    pub sleep: Duration,
}

impl Workload {
    /// A morning that all seven policies replay in a few seconds.
    pub fn built_in(seed: u64) -> Workload {
        Workload::of(Profile::Typical, seed)
    }

    /// The benchmarks run as in the paper: on one client, twice round the loop.
    pub fn of(profile: Profile, seed: u64) -> Workload {
        let (clients, seconds) = match profile {
            Profile::Typical | Profile::Simulation | Profile::Transactions => (8, 2 * 3600),
            Profile::Ecd => (1, 2 * benchmarks::ECD_LOOP_SECONDS),
            Profile::Ifs => (1, 2 * benchmarks::SORT_SECONDS + 5),
        };
        Workload { clients, duration: Duration::from_secs(seconds), seed, profile, sleep: Duration::from_secs(30) }
    }

    pub fn generate(&self) -> Result<Trace> {
        if self.clients == 0 || self.duration.is_zero() || self.sleep < MIN_SLEEP {
            return Err(Error::invalid(
                "a workload needs at least one client, a duration above 0, and a sleep of 100ms or more",
            ));
        }
        check_count(self.clients, CLIENTS, "clients", "ask for fewer")?;
        let hours = self.clients * self.duration.as_secs() / 3600;
        // In the other profiles, clients are never idle.
        let most_hours = MAX_CLIENT_HOURS / if self.profile == Profile::Typical { 1 } else { 100 };
        check_count(hours, most_hours, "client-hours", "ask for fewer clients or a shorter time")?;

        let mut builder = Builder::new(None)?;
        builder.add_input("the generated workload");
        (1..=self.clients).try_for_each(|number| builder.client(&format!("client{number}")).map(drop))?;
        let (users, end) = (0..self.clients as u32, self.duration.as_secs_f64());
        let mut stage = Stage { world: World::new(self.seed, users.end), builder, end };
        if matches!(self.profile, Profile::Typical | Profile::Simulation) {
            stage.people_come_and_go()?;
        }
        for user in users.step_by(if self.profile == Profile::Simulation { USERS_PER_SIMULATION } else { 1 }) {
            match self.profile {
                Profile::Typical => {}
                Profile::Simulation => stage.repeat(user, Script::simulate)?,
                Profile::Transactions => stage.repeat(user, Script::transact)?,
                Profile::Ecd => stage.repeat(user, Script::edit_compile_debug)?,
                Profile::Ifs => {
                    stage.repeat(user, |script| script.interact(self.sleep.as_secs_f64()))?;
                    stage.repeat(user, Script::merge_sort)?;
                }
            }
        }
        stage.builder.finish(Vec::new())
    }
}

/// Where scripts are played. Times are in seconds.
struct Stage {
    world: World,
    builder: Builder,
    end: f64,
}

impl Stage {
    /// Returns when the user is free again.
    fn play(&mut self, user: u32, start: f64, steps: impl FnOnce(&mut Script)) -> Result<f64> {
        let mut script = Script::new(std::mem::take(&mut self.world), user, start);
        steps(&mut script);
        script.hand_over(&mut self.builder, self.end)?;
        self.world = script.world;
        Ok(script.now)
    }

    fn repeat(&mut self, user: u32, steps: impl Fn(&mut Script)) -> Result<()> {
        let mut now = 0.0;
        while now < self.end {
            now = self.play(user, now, &steps)?;
        }
        Ok(())
    }
}
