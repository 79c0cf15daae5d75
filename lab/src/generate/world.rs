//! What the generated users share: their files' sizes, and the random source.

use std::collections::BTreeMap;

/// Sizes at close, as (share of accesses at or below, bytes). Up to 20 KiB these are the measured points. Above it
/// they lie within the plot's precision, and are set so that the mean comes out right.
pub const ANY_FILE: &[(f64, f64)] = &[
    (0.0, 10.0),
    (0.09, 100.0),
    (0.24, 540.0),
    (0.33, 1_024.0),
    (0.42, 2_048.0),
    (0.58, 4_096.0),
    (0.77, 10_240.0),
    (0.90, 20_480.0),
    (0.985, 102_400.0),
    (0.9995, 1_048_576.0),
    (1.0, 4_194_304.0),
];

pub struct World {
    pub random: fastrand::Rng,
    pub users: u32,
    /// Files that exist, and outlast an activity.
    pub sizes: BTreeMap<String, u64>,
    pub last_pid: u64,
}

impl World {
    pub fn new(seed: u64, users: u32) -> World {
        World { random: fastrand::Rng::with_seed(seed), users, sizes: BTreeMap::new(), last_pid: 0 }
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

    pub fn size(&mut self, distribution: &[(f64, f64)]) -> u64 {
        let share = self.random.f64();
        let upper = distribution.partition_point(|(below, _)| *below <= share).clamp(1, distribution.len() - 1);
        self.between(distribution[upper - 1].1, distribution[upper].1) as u64
    }

    /// One of `count`, the first far more often than the last.
    pub fn favourite(&mut self, count: u64) -> u64 {
        (self.random.f64().powi(2) * count as f64) as u64
    }

    /// Another user, if there is one.
    pub fn colleague(&mut self, user: u32) -> u32 {
        (user + self.random.u32(1..self.users.max(2))) % self.users
    }
}
