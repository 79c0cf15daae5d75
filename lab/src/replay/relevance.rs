//! Not every setting affects every run: the size of NVRAM, for example, means nothing to a policy without NVRAM. This
//! module knows which settings a run uses. Runs that differ only in the others are made once, and a report does not
//! suggest that those values were tried.

use spritefs_client::{Policy, Prefetch};

use super::{Settings, Sweep};

/// When a result may show a value that its run did not use.
#[derive(PartialEq)]
enum Shown {
    /// The value names a mechanism, and the run had another.
    Never,
    /// The value is the run's place in a sweep, beside runs that do use it.
    InSweeps,
    /// The run that it is compared with uses the value.
    Always,
}

struct Setting {
    /// Its key in the JSON.
    name: &'static str,
    is_given: fn(&Sweep) -> bool,
    is_used_by: fn(&Settings) -> bool,
    copy: fn(&mut Settings, &Settings),
    shown: Shown,
    needs: &'static str,
}

macro_rules! setting {
    ($name:ident, $shown:ident, $needs:expr, $is_used_by:expr) => {
        Setting {
            name: stringify!($name),
            is_given: |sweep| !sweep.$name.is_empty(),
            is_used_by: $is_used_by,
            copy: |to, from| to.$name = from.$name,
            shown: Shown::$shown,
            needs: $needs,
        }
    };
}

const CACHING: &str = "a policy that caches";
const NVRAM: &str = "a policy with NVRAM: write-aside, unified or hybrid";
const OURS: &str = "a policy that caches, under --consistency sprite or lease";
const NFS: &str = "--consistency nfs";
const TUNED: &str = "--prefetch on or rescue";

fn caches(run: &Settings) -> bool {
    run.policy != Policy::NoCache
}

fn may_prefetch(run: &Settings) -> bool {
    caches(run) && !run.is_nfs()
}

const SETTINGS: [Setting; 12] = [
    setting!(consistency, Never, CACHING, caches),
    setting!(ordered, Never, "a policy that keeps data past a close", |run| run.policy.uses_timer()
        || run.policy.uses_nvram()),
    setting!(cache, Always, CACHING, |run| caches(run) || run.memory.is_some()),
    setting!(nvram, InSweeps, NVRAM, |run| run.policy.uses_nvram()),
    setting!(delay, InSweeps, "the policy delayed or hybrid", |run| run.policy.uses_timer()),
    setting!(replacement, Never, NVRAM, |run| run.policy.uses_nvram()),
    setting!(vm_penalty, InSweeps, "--memory, and without --cache", Settings::is_negotiated),
    setting!(prefetch, Never, OURS, may_prefetch),
    setting!(lookahead, InSweeps, TUNED, |run| may_prefetch(run) && run.prefetch.is_tuned()),
    setting!(min_chance, InSweeps, TUNED, |run| may_prefetch(run) && run.prefetch.is_tuned()),
    setting!(min_attribute_timeout, InSweeps, NFS, Settings::is_nfs),
    setting!(max_attribute_timeout, InSweeps, NFS, Settings::is_nfs),
];

impl Setting {
    fn reset(&self, run: &mut Settings) {
        (self.copy)(run, &Settings::of(run.policy))
    }
}

pub fn normalized(mut run: Settings) -> Settings {
    for setting in &SETTINGS {
        if !(setting.is_used_by)(&run) {
            setting.reset(&mut run);
        }
    }
    // Response times and late prefetches are priced as the run goes.
    let uses_link = run.is_shaped || run.memory.is_some() || run.prefetch >= Prefetch::On;
    let link = if uses_link { run } else { Settings::of(run.policy) };
    Settings { rtt: link.rtt, bandwidth: link.bandwidth, ..run }
}

pub fn unused(run: &Settings) -> impl Iterator<Item = &'static str> {
    let is_unused = |setting: &&Setting| {
        let mut without = *run;
        setting.reset(&mut without);
        without != *run && !(setting.is_used_by)(run)
    };
    SETTINGS.iter().filter(is_unused).map(|setting| setting.name)
}

/// Takes out of `runs` what must not be shown, and returns a warning for each flag that has no effect.
pub fn remove_unused(sweep: &Sweep, runs: &mut [Settings]) -> Vec<String> {
    let mut warnings = Vec::new();
    for setting in SETTINGS.iter().filter(|setting| (setting.is_given)(sweep)) {
        let (flag, needs) = (setting.name.replace('_', "-"), setting.needs);
        let users = runs.iter().filter(|run| (setting.is_used_by)(run)).count();
        if users == 0 {
            warnings.push(format!("--{flag} has no effect here; it matters only with {needs}"));
        } else if setting.name == "replacement" && users < runs.len() {
            warnings.push(format!("--{flag} has no effect on the policies without NVRAM, whose caches are always LRU"));
        }
        if setting.shown == Shown::Never || (setting.shown == Shown::InSweeps && users == 0) {
            runs.iter_mut().filter(|run| !(setting.is_used_by)(run)).for_each(|run| setting.reset(run));
        }
    }
    warnings
}
