//! The settings of one run, and sweeps over lists of them.

use std::time::Duration;

use spritefs_client::{Policy, Replacement};
use spritefs_common::units::{KIB, MIB};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Consistency {
    Sprite,
}

impl Consistency {
    pub const ALL: [Consistency; 1] = [Consistency::Sprite];

    pub fn name(self) -> &'static str {
        "sprite"
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Settings {
    pub policy: Policy,
    pub consistency: Consistency,
    pub cache: u64,
    pub nvram: u64,
    pub delay: Duration,
    pub replacement: Replacement,
    pub server_nvram: u64,
    pub rtt: Duration,
    /// In bits a second.
    pub bandwidth: u64,
}

impl Settings {
    /// The papers' set-up, on a link of today.
    pub fn of(policy: Policy) -> Settings {
        Settings {
            policy,
            consistency: Consistency::Sprite,
            cache: 8 * MIB,
            nvram: if policy.uses_nvram() { MIB } else { 0 },
            delay: Duration::from_secs(30),
            replacement: Replacement::Lru,
            server_nvram: 512 * KIB,
            rtt: Duration::from_millis(1),
            bandwidth: 100_000_000,
        }
    }

    /// With all that cannot change a count set back to its default. Settings that are then equal share one run.
    pub fn essence(self) -> Settings {
        let (policy, usual) = (self.policy, Settings::of(self.policy));
        Settings {
            cache: if policy == Policy::NoCache { usual.cache } else { self.cache },
            nvram: if policy.uses_nvram() { self.nvram } else { usual.nvram },
            replacement: if policy.uses_nvram() { self.replacement } else { usual.replacement },
            delay: if policy.uses_timer() { self.delay } else { usual.delay },
            rtt: usual.rtt,
            bandwidth: usual.bandwidth,
            ..self
        }
    }

    /// Sprite's 30 s policy, on the same volatile cache.
    pub fn baseline(self) -> Settings {
        let Settings { cache, server_nvram, .. } = self;
        Settings { cache, server_nvram, ..Settings::of(Policy::Delayed) }
    }
}

/// Lists of values. An empty list is the default; for policies, that is all of them.
#[derive(Clone, Debug, Default)]
pub struct Sweep {
    pub policy: Vec<Policy>,
    pub consistency: Vec<Consistency>,
    pub cache: Vec<u64>,
    pub nvram: Vec<u64>,
    pub delay: Vec<Duration>,
    pub replacement: Vec<Replacement>,
    pub server_nvram: Vec<u64>,
    pub rtt: Vec<Duration>,
    pub bandwidth: Vec<u64>,
}

/// A day's work for a large machine, and a bound on what a slip of the hand can start.
const MOST_RUNS: usize = 10_000;

impl Sweep {
    /// Every combination; the policy varies slowest.
    pub fn combinations(&self) -> spritefs_common::Result<Vec<Settings>> {
        fn vary<T: Copy>(runs: &mut Vec<Settings>, values: &[T], field: fn(&mut Settings) -> &mut T) {
            let varied = |mut settings: Settings| {
                values.iter().map(move |value| {
                    *field(&mut settings) = *value;
                    settings
                })
            };
            if !values.is_empty() {
                *runs = runs.iter().copied().flat_map(varied).take(MOST_RUNS + 1).collect();
            }
        }
        let policies = if self.policy.is_empty() { &Policy::ALL[..] } else { &self.policy };
        let mut runs = policies.iter().copied().map(Settings::of).collect();
        vary(&mut runs, &self.consistency, |settings| &mut settings.consistency);
        vary(&mut runs, &self.cache, |settings| &mut settings.cache);
        vary(&mut runs, &self.nvram, |settings| &mut settings.nvram);
        vary(&mut runs, &self.delay, |settings| &mut settings.delay);
        vary(&mut runs, &self.replacement, |settings| &mut settings.replacement);
        vary(&mut runs, &self.server_nvram, |settings| &mut settings.server_nvram);
        vary(&mut runs, &self.rtt, |settings| &mut settings.rtt);
        vary(&mut runs, &self.bandwidth, |settings| &mut settings.bandwidth);
        if runs.len() > MOST_RUNS {
            return Err(spritefs_common::Error::invalid(format!(
                "the lists make over {MOST_RUNS} combinations; shorten them"
            )));
        }
        Ok(runs)
    }
}
