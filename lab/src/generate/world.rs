//! [`World`] is the state that all generated users share: the sizes of their files, their long-running programs, and
//! the seeded source of random numbers. This module also holds the distributions of file sizes and of open times.

use std::collections::BTreeMap;

/// Points of a distribution, as (share at or below, value). Between them, values are even on a logarithmic scale.
pub type Distribution = &'static [(f64, f64)];

/// Sizes at close. Up to 20 KiB these are the measured points. Larger files mostly come from activities of their own.
pub const ANY_FILE: Distribution = &[
    (0.0, 10.0),
    (0.09, 100.0),
    (0.25, 540.0),
    (0.35, 1_024.0),
    (0.45, 2_048.0),
    (0.62, 4_096.0),
    (0.82, 10_240.0),
    (0.95, 20_480.0),
    (1.0, 60_000.0),
];

/// How long files stay open, in seconds. The longest opens come from activities of their own.
pub const OPEN_DURATION: Distribution = &[
    (0.0, 0.003),
    (0.2, 0.01),
    (0.40, 0.02),
    (0.58, 0.05),
    (0.70, 0.1),
    (0.80, 0.25),
    (0.92, 1.0),
    (0.99, 10.0),
    (1.0, 30.0),
];

const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

pub struct World {
    pub random: fastrand::Rng,
    pub users: u32,
    /// Files that exist, and outlast an activity.
    pub sizes: BTreeMap<String, u64>,
    /// The pids of programs that never exit, by user and name.
    pub residents: BTreeMap<(u32, &'static str), u64>,
    pub last_pid: u64,
    last_at_work: [u32; 2],
    /// Where each of [`World::evenly`]'s sequences has got to.
    sequences: BTreeMap<String, f64>,
}

impl Default for World {
    fn default() -> World {
        World::new(0, 0)
    }
}

pub fn value_at(distribution: Distribution, share: f64) -> f64 {
    let upper = distribution.partition_point(|(below, _)| *below <= share).clamp(1, distribution.len() - 1);
    let ((from, least), (to, most)) = (distribution[upper - 1], distribution[upper]);
    least * (most / least).powf((share - from) / (to - from))
}

impl World {
    pub fn new(seed: u64, users: u32) -> World {
        let (random, (sizes, residents, sequences)) = (fastrand::Rng::with_seed(seed), Default::default());
        World { random, users, sizes, residents, last_pid: 0, last_at_work: [0, users.saturating_sub(1)], sequences }
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.f64() < probability
    }

    pub fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.random.f64()).ln()
    }

    /// Evenly on a logarithmic scale.
    pub fn between(&mut self, least: f64, most: f64) -> f64 {
        least * (most / least).powf(self.random.f64())
    }

    /// A share from 0 to 1. The draws under one name spread more evenly than random ones do, so that a few large
    /// files do not decide what a whole day looks like.
    pub fn evenly(&mut self, name: &str) -> f64 {
        let start = self.random.f64();
        let share = self.sequences.entry(name.into()).or_insert(start);
        *share = (*share + GOLDEN_RATIO).fract();
        *share
    }

    pub fn size(&mut self, name: &str, distribution: Distribution) -> u64 {
        value_at(distribution, self.evenly(name)) as u64
    }

    /// One of `count`, the first far more often than the last.
    pub fn favourite(&mut self, count: u64) -> u64 {
        favourite(&mut self.random, count)
    }

    /// Another user, if there is one: the last to have been at work.
    pub fn colleague(&self, user: u32) -> u32 {
        self.last_at_work.into_iter().find(|other| *other != user).unwrap_or(user)
    }

    pub fn note_at_work(&mut self, user: u32) {
        self.last_at_work = [user, self.colleague(user)];
    }
}

pub fn favourite(random: &mut fastrand::Rng, count: u64) -> u64 {
    (random.f64().powi(3) * count as f64) as u64
}
