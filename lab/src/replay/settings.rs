//! [`Settings`] holds all that can differ between runs, such as the write policy and the cache size. A [`Sweep`] holds
//! a list of values for each setting, and expands into one run for each combination.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_client::{CACHE_FLOOR, ModelledLink, Policy, Prefetch, Replacement};
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::text::quoted;
use spritefs_common::units::{GIB, KIB, MIB, spell_duration, spell_size};
use spritefs_common::{Error, Result};

use super::relevance;
use crate::paging::MIN_FRAMES;

/// The graph's memory grows with it.
const MAX_LOOKAHEAD: usize = 64;

/// In millionths, so that settings can be ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Chance(u32);

impl Chance {
    pub fn percent(percent: u32) -> Chance {
        Chance(percent * 10_000)
    }

    pub fn parse(text: &str) -> Result<Chance> {
        let fraction = text.trim().parse::<f64>().ok().filter(|fraction| (0.0..=1.0).contains(fraction));
        let chance = fraction.map(|fraction| Chance((fraction * 1e6).round() as u32));
        chance.ok_or_else(|| Error::invalid(format!("{} is not a fraction from 0 to 1, such as 0.3", quoted(text))))
    }

    pub fn fraction(self) -> f64 {
        f64::from(self.0) / 1e6
    }
}

/// How a run's clients keep their caches coherent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Protocol {
    Sprite,
    Lease,
    /// Not ours, but [a model](crate::nfs) of Linux's NFS client.
    Nfs,
}

impl Protocol {
    pub const ALL: [Protocol; 3] = [Protocol::Sprite, Protocol::Lease, Protocol::Nfs];

    pub fn name(self) -> &'static str {
        ["sprite", "lease", "nfs"][self as usize]
    }
}

/// What each client has for its cache and its pager together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Memory {
    pub size: u64,
    /// If not, the pager has what the cache leaves.
    pub is_negotiated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Settings {
    pub policy: Policy,
    pub consistency: Protocol,
    /// The data of closed files goes ahead of later renames, links and removals.
    pub ordered: bool,
    /// The client has a mount's readahead, scans, write-behind, bulk recalls and deltas.
    pub is_like_mount: bool,
    /// If the memory is negotiated, all of it.
    pub cache: u64,
    pub nvram: u64,
    pub delay: Duration,
    pub replacement: Replacement,
    pub server_nvram: u64,
    /// Without it, nothing pages.
    pub memory: Option<Memory>,
    pub vm_penalty: Duration,
    pub prefetch: Prefetch,
    pub lookahead: usize,
    pub min_chance: Chance,
    pub rtt: Duration,
    /// In bits a second.
    pub bandwidth: u64,
    /// The link really has that round trip and bandwidth.
    pub is_shaped: bool,
    /// For how long the NFS model trusts a file's attributes.
    pub min_attribute_timeout: Duration,
    pub max_attribute_timeout: Duration,
}

impl Settings {
    /// The papers' set-up, on a link of today.
    pub fn of(policy: Policy) -> Settings {
        Settings {
            policy,
            consistency: Protocol::Sprite,
            ordered: false,
            is_like_mount: false,
            cache: 8 * MIB,
            nvram: if policy.uses_nvram() { MIB } else { 0 },
            delay: Duration::from_secs(30),
            replacement: Replacement::Lru,
            server_nvram: 512 * KIB,
            memory: None,
            vm_penalty: Duration::from_secs(20 * 60),
            prefetch: Prefetch::Off,
            lookahead: 1,
            min_chance: Chance::percent(30),
            rtt: Duration::from_millis(1),
            bandwidth: 100_000_000,
            is_shaped: false,
            min_attribute_timeout: Duration::from_secs(3),
            max_attribute_timeout: Duration::from_secs(60),
        }
    }

    /// A mount's defaults. Its cache takes up to half of its machine's memory, which is here taken to be 2 GiB.
    pub fn like_mount(policy: Policy) -> Settings {
        let (consistency, prefetch, nvram) =
            (Protocol::Lease, Prefetch::Auto, if policy.uses_nvram() { 64 * MIB } else { 0 });
        Settings {
            consistency,
            prefetch,
            nvram,
            cache: GIB,
            ordered: true,
            is_like_mount: true,
            ..Settings::of(policy)
        }
    }

    /// With memory of this size, of which the cache has a fixed part or what it can negotiate.
    pub fn paging(self, size: u64, cache: Option<u64>) -> Settings {
        Settings { memory: Some(Memory { size, is_negotiated: cache.is_none() }), cache: cache.unwrap_or(size), ..self }
    }

    pub fn without_prefetch(self) -> Settings {
        Settings { prefetch: Prefetch::Off, ..self }
    }

    /// Of its policy. The NFS model is never shown as if it were measured.
    pub fn name(&self) -> &'static str {
        if self.is_nfs() { "NFS model" } else { self.policy.name() }
    }

    pub fn is_nfs(&self) -> bool {
        self.consistency == Protocol::Nfs
    }

    pub fn is_negotiated(&self) -> bool {
        self.memory.is_some_and(|memory| memory.is_negotiated)
    }

    pub fn link(&self) -> ModelledLink {
        ModelledLink { rtt: self.rtt, bandwidth: self.bandwidth }
    }

    pub fn check(&self) -> Result<()> {
        if self.is_nfs() && self.memory.is_some() {
            return Err(Error::invalid("the NFS model has no pager; in place of --memory, give it --cache 8MiB, say"));
        } else if self.is_nfs() && self.min_attribute_timeout > self.max_attribute_timeout {
            let [least, most] = [self.min_attribute_timeout, self.max_attribute_timeout].map(spell_duration);
            return Err(Error::invalid(format!(
                "the least attribute timeout, {least}, is above the greatest, {most}; give them like \
                 --min-attribute-timeout 3s --max-attribute-timeout 60s"
            )));
        }
        let cache = if self.is_negotiated() { CACHE_FLOOR * BLOCK_SIZE } else { self.cache };
        let least = cache.saturating_add(MIN_FRAMES * BLOCK_SIZE);
        if let Some(Memory { size, .. }) = self.memory.filter(|memory| memory.size < least) {
            let (size, cache, least) = (spell_size(size), spell_size(cache), spell_size(least));
            return Err(Error::invalid(format!(
                "--memory {size} leaves processes no room beside a cache of {cache}; give at least {least}"
            )));
        }
        let is_sound = (1..=MAX_LOOKAHEAD).contains(&self.lookahead);
        is_sound
            .then_some(())
            .ok_or_else(|| Error::invalid(format!("--lookahead must be from 1 to {MAX_LOOKAHEAD} opens")))
    }

    /// With all that cannot change a count set back to its default. Settings that are then equal share one run.
    pub fn normalized(self) -> Settings {
        relevance::normalized(self)
    }

    /// The names of those that are not at their defaults, and that the run does not use.
    pub fn unused(&self) -> impl Iterator<Item = &'static str> {
        relevance::unused(self)
    }

    /// Sprite's 30 s policy, on the same volatile cache, with no prefetching.
    pub fn baseline(self) -> Settings {
        let Settings { cache, server_nvram, memory, vm_penalty, rtt, bandwidth, is_shaped, .. } = self;
        Settings { cache, server_nvram, memory, vm_penalty, rtt, bandwidth, is_shaped, ..Settings::of(Policy::Delayed) }
    }
}

/// Lists of values. An empty list is the default; for policies, that is all of them.
#[derive(Clone, Debug, Default)]
pub struct Sweep {
    pub policy: Vec<Policy>,
    pub consistency: Vec<Protocol>,
    pub ordered: Vec<bool>,
    pub cache: Vec<u64>,
    pub nvram: Vec<u64>,
    pub delay: Vec<Duration>,
    pub replacement: Vec<Replacement>,
    pub server_nvram: Vec<u64>,
    pub memory: Vec<u64>,
    pub vm_penalty: Vec<Duration>,
    pub prefetch: Vec<Prefetch>,
    pub lookahead: Vec<usize>,
    pub min_chance: Vec<Chance>,
    pub rtt: Vec<Duration>,
    pub bandwidth: Vec<u64>,
    pub min_attribute_timeout: Vec<Duration>,
    pub max_attribute_timeout: Vec<Duration>,
    pub is_shaped: bool,
    /// The defaults are a mount's, and the policy is `delayed`.
    pub is_like_mount: bool,
}

/// The policies that the default comparison also runs with leases, after all the others.
const LEASED_BY_DEFAULT: [Policy; 2] = [Policy::Delayed, Policy::Unified];

/// A day's work for a large machine, and a bound on what a slip of the hand can start.
pub const MAX_RUNS: usize = 10_000;

impl Sweep {
    /// Every combination as its result may show it, and a warning for each list that has no effect.
    pub fn runs(&self) -> Result<(Vec<Settings>, Vec<String>)> {
        let mut runs = self.combinations()?;
        let mut warnings = relevance::remove_unused(self, &mut runs);
        if !self.policy.is_empty() && runs.iter().all(Settings::is_nfs) {
            warnings.push("--policy has no effect here; the NFS model always writes back at close".into());
        }
        Ok((runs, warnings))
    }

    /// Every combination; the policy varies slowest.
    pub fn combinations(&self) -> Result<Vec<Settings>> {
        fn vary<T: Copy>(runs: &mut Vec<Settings>, values: &[T], field: fn(&mut Settings) -> &mut T) {
            let varied = |mut settings: Settings| {
                values.iter().map(move |value| {
                    *field(&mut settings) = *value;
                    settings
                })
            };
            if !values.is_empty() {
                *runs = runs.iter().copied().flat_map(varied).take(MAX_RUNS + 1).collect();
            }
        }
        let (usual, defaults): (&[Policy], fn(Policy) -> Settings) =
            if self.is_like_mount { (&[Policy::Delayed], Settings::like_mount) } else { (&Policy::ALL, Settings::of) };
        let policies = if self.policy.is_empty() { usual } else { &self.policy };
        let mut runs: Vec<_> = policies.iter().copied().map(defaults).collect();
        if self.policy.is_empty() && self.consistency.is_empty() && !self.is_like_mount {
            runs.extend(
                LEASED_BY_DEFAULT.map(|policy| Settings { consistency: Protocol::Lease, ..Settings::of(policy) }),
            );
        }
        vary(&mut runs, &self.consistency, |settings| &mut settings.consistency);
        // NFS has a policy of its own, so it is one run beside all of ours.
        let mut has_nfs = false;
        runs.retain(|run| !run.is_nfs() || !std::mem::replace(&mut has_nfs, true));
        for run in runs.iter_mut().filter(|run| run.is_nfs()) {
            *run = Settings { consistency: Protocol::Nfs, ..Settings::of(Policy::WriteOnClose) };
        }
        vary(&mut runs, &self.ordered, |settings| &mut settings.ordered);
        vary(&mut runs, &self.cache, |settings| &mut settings.cache);
        vary(&mut runs, &self.nvram, |settings| &mut settings.nvram);
        vary(&mut runs, &self.delay, |settings| &mut settings.delay);
        vary(&mut runs, &self.replacement, |settings| &mut settings.replacement);
        vary(&mut runs, &self.server_nvram, |settings| &mut settings.server_nvram);
        let memories: Vec<_> =
            self.memory.iter().map(|size| Some(Memory { size: *size, is_negotiated: self.cache.is_empty() })).collect();
        vary(&mut runs, &memories, |settings| &mut settings.memory);
        for settings in runs.iter_mut().filter(|settings| settings.is_negotiated()) {
            settings.cache = settings.memory.map_or(0, |memory| memory.size);
        }
        vary(&mut runs, &self.vm_penalty, |settings| &mut settings.vm_penalty);
        vary(&mut runs, &self.prefetch, |settings| &mut settings.prefetch);
        vary(&mut runs, &self.lookahead, |settings| &mut settings.lookahead);
        vary(&mut runs, &self.min_chance, |settings| &mut settings.min_chance);
        vary(&mut runs, &self.rtt, |settings| &mut settings.rtt);
        vary(&mut runs, &self.bandwidth, |settings| &mut settings.bandwidth);
        vary(&mut runs, &self.min_attribute_timeout, |settings| &mut settings.min_attribute_timeout);
        vary(&mut runs, &self.max_attribute_timeout, |settings| &mut settings.max_attribute_timeout);
        vary(&mut runs, &[self.is_shaped], |settings| &mut settings.is_shaped);
        if runs.len() > MAX_RUNS {
            return Err(Error::invalid(format!("the lists make over {MAX_RUNS} combinations; shorten them")));
        }
        runs.iter().try_for_each(Settings::check).map(|()| runs)
    }
}
