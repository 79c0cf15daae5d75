//! What all parts of one run share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use spritefs_common::{Clock, Time};
use spritefs_server::Server;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::checker::{Ledger, Moment};
use crate::devices::Process;

pub const LEASE: Duration = Duration::from_secs(2);

pub struct RunningServer {
    pub server: Server,
    pub process: Process,
    /// They end with it.
    pub tasks: JoinSet<()>,
}

#[derive(Default)]
pub struct Run {
    pub history: Vec<String>,
    pub violations: Vec<String>,
    pub tally: BTreeMap<&'static str, u64>,
}

pub struct State {
    pub random: fastrand::Rng,
    pub run: Run,
    pub ledger: Ledger,
    pub server: Option<RunningServer>,
    /// One whose bucket has been taken over, and which lives on.
    pub replaced: Option<RunningServer>,
    /// Of a message.
    pub loss_chance: f64,
    pub has_faults: bool,
    /// Until when each host is cut off, and frozen.
    pub partitions: Vec<Instant>,
    pub freezes: Vec<Instant>,
    moments: u64,
}

impl State {
    /// The replaced server if that is `process`, and else the current one.
    pub fn server_at(&mut self, process: Option<&Process>) -> Option<&mut RunningServer> {
        self.replaced.as_mut().filter(|replaced| Some(&replaced.process) == process).or(self.server.as_mut())
    }
}

pub struct World {
    /// Otherwise there are no leases, and no work on homes, locks or the log.
    pub is_mixed: bool,
    pub notes_calls: bool,
    start: Instant,
    state: Mutex<State>,
}

impl World {
    pub fn new(random: fastrand::Rng, hosts: usize, is_mixed: bool) -> Arc<World> {
        let (start, (run, ledger)) = (Instant::now(), Default::default());
        let (partitions, freezes) = (vec![start; hosts], vec![start; hosts]);
        let state = State {
            random,
            run,
            ledger,
            server: None,
            replaced: None,
            loss_chance: 0.0,
            has_faults: false,
            partitions,
            freezes,
            moments: 0,
        };
        let notes_calls = std::env::var_os("SPRITEFS_HISTORY").is_some_and(|detail| detail == "calls");
        Arc::new(World { is_mixed, notes_calls, start, state: Mutex::new(state) })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn draw<T>(&self, draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
        draw(&mut self.state().random)
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.draw(fastrand::Rng::f64) < probability
    }

    /// Mostly short, and up to `most`.
    pub fn span(&self, most: Duration) -> Duration {
        most.mul_f64(self.draw(fastrand::Rng::f64).powi(3))
    }

    pub fn moment(&self) -> Moment {
        let mut state = self.state();
        state.moments += 1;
        Moment { order: state.moments, time: self.start.elapsed() }
    }

    pub fn note(&self, what: impl std::fmt::Display) {
        self.state().run.history.push(format!("{:8.3} {what}", self.start.elapsed().as_secs_f64()));
    }

    pub fn count(&self, what: &'static str, count: u64) {
        if count > 0 {
            *self.state().run.tally.entry(what).or_default() += count;
        }
    }

    pub fn fault(&self, what: &'static str, whom: impl std::fmt::Display) {
        self.note(format_args!("FAULT {what}: {whom}"));
        self.count(what, 1);
    }

    pub fn violation(&self, what: impl std::fmt::Display) {
        self.note(format_args!("VIOLATION {what}"));
        self.state().run.violations.push(what.to_string());
    }
}

impl Clock for World {
    fn now(&self) -> Time {
        Time(0).after(self.start.elapsed())
    }
}
