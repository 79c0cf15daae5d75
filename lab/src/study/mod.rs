//! A study reruns one paper's experiments through the real client and server, and shows our results beside the
//! published ones. `docs/papers.md` discusses the results.

mod lfs;
mod nvram;
mod prefetch;
pub mod published;
mod vm;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_common::units::spell_duration;
use spritefs_common::{Error, ErrorKind, Result};

use crate::generate::{Profile, Workload};
use crate::input::Input;
use crate::model::Survey;
use crate::replay::{Counts, Options, Progress, Settings, replay};
use crate::report::figure::Section;
use crate::trace::Trace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Study {
    Nvram,
    Lfs,
    Vm,
    Prefetch,
}

impl Study {
    pub const ALL: [Study; 4] = [Study::Nvram, Study::Lfs, Study::Vm, Study::Prefetch];

    pub fn name(self) -> &'static str {
        ["nvram", "lfs", "vm", "prefetch"][self as usize]
    }

    pub fn takes_a_trace(self) -> bool {
        matches!(self, Study::Nvram | Study::Prefetch)
    }

    /// Why the study has nothing to say of a trace, if so.
    pub fn objection(self, subject: &Subject) -> Option<String> {
        let lacking = match self {
            Study::Nvram if subject.survey.moved.written == 0 => "written",
            Study::Prefetch if subject.survey.moved.read == 0 => "read",
            _ => return None,
        };
        Some(format!("the {} study does not apply, since nothing is {lacking} in {}", self.name(), subject.name))
    }

    pub fn run(self, plan: &Plan) -> Result<Section> {
        [nvram::run, lfs::run, vm::run, prefetch::run][self as usize](plan)
    }
}

/// A trace to run experiments on.
pub struct Subject {
    pub name: String,
    pub trace: Trace,
    pub survey: Survey,
    pub input: Input,
}

impl Subject {
    pub fn generate(workload: Workload) -> Result<Subject> {
        let (Workload { clients, duration, seed, profile, .. }, trace) = (workload, workload.generate()?);
        let (plural, duration) = (if clients == 1 { "" } else { "s" }, spell_duration(duration));
        let name = format!("the {} profile ({clients} client{plural}, {duration}, seed {seed})", profile.name());
        let survey = Survey::of(&trace)?;
        Ok(Subject { input: Input::of(&trace, &survey, Some(name.clone())), name, survey, trace })
    }

    pub fn read(trace: Trace) -> Result<Subject> {
        let survey = Survey::of(&trace)?;
        let input = Input::of(&trace, &survey, None);
        let name = match &input.files[..] {
            [(only, _)] => only.clone(),
            files => format!("{} traces", files.len()),
        };
        Ok(Subject { name, trace, survey, input })
    }
}

pub struct Plan<'a> {
    /// The user's own, instead of the typical profile.
    pub subject: Option<&'a Subject>,
    /// Of generated workloads, instead of each study's own choice. The benchmarks keep their size.
    pub clients: Option<u64>,
    pub duration: Option<Duration>,
    pub seed: u64,
    pub progress: &'a Progress,
}

/// The counts of runs, by their settings.
struct Results {
    known: BTreeMap<Settings, Counts>,
    wanted: RefCell<Vec<Settings>>,
    blank: Counts,
}

impl Results {
    fn of(&self, settings: Settings) -> &Counts {
        self.known.get(&settings).unwrap_or_else(|| {
            self.wanted.borrow_mut().push(settings);
            &self.blank
        })
    }
}

impl Plan<'_> {
    fn generate(&self, profile: Profile, clients: u64, hours: u64) -> Result<Subject> {
        let (clients, duration) =
            (self.clients.unwrap_or(clients), self.duration.unwrap_or(Duration::from_secs(hours * 3600)));
        Subject::generate(Workload { clients, duration, ..Workload::of(profile, self.seed) })
    }

    /// `read` is tried on blank counts, to learn which runs it needs. Those are made together, and it is called again.
    fn measure<T>(&self, subject: &Subject, read: impl Fn(&Results) -> T) -> Result<T> {
        let mut results = Results { known: BTreeMap::new(), wanted: RefCell::default(), blank: Counts::default() };
        loop {
            let (reading, wanted) = (read(&results), results.wanted.take());
            if wanted.is_empty() {
                return Ok(reading);
            }
            let options = Options { seed: self.seed, ..Options::default() };
            for (outcome, settings) in
                replay(&subject.trace, &subject.survey, &wanted, &options, self.progress)?.into_iter().zip(wanted)
            {
                if let Some(fault) = outcome.fault() {
                    return Err(Error::new(
                        ErrorKind::Damaged,
                        format!("{}, under {}: {fault}", subject.name, settings.policy.name()),
                    ));
                }
                results.known.insert(settings, outcome.counts);
            }
        }
    }
}

fn spell_seconds(seconds: u64) -> String {
    spell_duration(Duration::from_secs(seconds))
}
