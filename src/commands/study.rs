//! `spritefs study` reruns the experiments of the papers behind spritefs, and prints their figures beside ours.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use spritefs_common::text::quoted;
use spritefs_common::units::parse_duration;
use spritefs_common::{Error, Result};
use spritefs_lab::report::figure::{sections_json, sections_text};
use spritefs_lab::report::{Provenance, ResultFile, page};
use spritefs_lab::study::{Plan, Study};

use super::reading::Reading;
use super::{command_line, note, print, watching};

#[derive(Args)]
pub struct Arguments {
    /// nvram, lfs, vm or prefetch [default: all that apply]; and, for nvram and prefetch, traces of your own
    #[arg(value_name = "NAME|TRACE")]
    words: Vec<PathBuf>,
    /// A trace of your own, whatever it is called; `-` is standard input
    #[arg(long, value_name = "TRACE")]
    trace: Vec<PathBuf>,
    /// Clients in the generated workloads; the paper had 40 [default: a few]
    #[arg(long)]
    clients: Option<u64>,
    /// Length of the generated workloads [default: each study's own]
    #[arg(long, value_parser = parse_duration, value_name = "TIME")]
    duration: Option<Duration>,
    /// For the generated workloads, file contents and random replacement
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON, not tables
    #[arg(long)]
    json: bool,
    /// Also write a page with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    fn studies_and_traces(&self) -> Result<(Vec<Study>, Vec<PathBuf>)> {
        let (mut studies, mut traces) = (Vec::new(), self.trace.clone());
        for word in &self.words {
            match Study::ALL.into_iter().find(|study| word.as_os_str() == study.name()) {
                Some(study) if studies.contains(&study) => {}
                Some(study) => studies.push(study),
                None if word.exists() || word.as_os_str() == "-" => traces.push(word.clone()),
                None => {
                    let word = quoted(word.as_os_str().as_encoded_bytes());
                    return Err(Error::invalid(format!(
                        "{word} is neither a study nor a file; use nvram, lfs, vm or prefetch"
                    )));
                }
            }
        }
        let applies = |study: &Study| traces.is_empty() || study.takes_a_trace();
        if let Some(study) = studies.iter().find(|study| !applies(study)) {
            return Err(Error::invalid(format!(
                "{} runs its own workloads; only nvram and prefetch take a trace",
                study.name()
            )));
        } else if !traces.is_empty() && (self.clients.is_some() || self.duration.is_some()) {
            return Err(Error::invalid(
                "--clients and --duration are for generated workloads; leave them out, or the trace",
            ));
        } else if studies.is_empty() {
            studies.extend(Study::ALL.into_iter().filter(applies));
        }
        Ok((studies, traces))
    }
}

pub fn run(arguments: Arguments) -> Result<()> {
    let (mut studies, traces) = arguments.studies_and_traces()?;
    let file = arguments.report.clone().map(|path| ResultFile::claim(path, &traces)).transpose()?;
    let subject = (!traces.is_empty()).then(|| arguments.reading.subject(&traces)).transpose()?;
    if subject.is_none() {
        arguments.reading.warn_if_given();
    }
    let Arguments { clients, duration, seed, json, .. } = arguments;
    studies.retain(|study| {
        subject.as_ref().and_then(|subject| study.objection(subject)).inspect(|why| note(why)).is_none()
    });
    if studies.is_empty() {
        return Err(Error::invalid("there is nothing to study; see what the trace does with `spritefs trace stats`"));
    }
    let sections: Vec<_> = watching(|progress| {
        let plan = Plan { subject: subject.as_ref(), clients, duration, seed, progress };
        studies.iter().map(|study| study.run(&plan)).collect()
    })?;
    let provenance = Provenance { command: &command_line(), input: subject.as_ref().map(|subject| &subject.input) };
    print(&if json {
        sections_json(provenance, &sections)
    } else {
        provenance.text() + "\n" + &sections_text(&sections)
    })?;
    file.map_or(Ok(()), |file| file.write(&page("Sprite's papers, rerun", provenance, &sections)?))
}
