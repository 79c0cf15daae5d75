//! `spritefs fsck` checks a store, in a directory or in a bucket, and prints what it finds. It changes nothing, and is
//! meant for a store that no server is using.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use serde_json::json;
use spritefs_common::units::{show_count, show_size};
use spritefs_common::{Error, Result};
use spritefs_server::fsck::{Report, check};
use spritefs_server::store::bucket::S3;
use spritefs_server::store::{Devices, Site, inspect, version};

use super::{note, print, runtime};

#[derive(Args)]
pub struct Arguments {
    /// The store's directory
    #[arg(long, value_name = "DIR", required_unless_present = "segments")]
    data: Option<PathBuf>,
    /// The store's bucket. With --data, what is not yet shipped is checked too
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    segments: Option<String>,
    /// As given to `serve` [default: DIR/nvram]
    #[arg(long, value_name = "FILE", requires = "data")]
    nvram_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn of(data: Option<&Path>, segments: Option<&str>) -> Arguments {
        Arguments { data: data.map(Into::into), segments: segments.map(Into::into), nvram_file: None, json: false }
    }

    fn check(&self, scratch: &Path) -> Result<Report> {
        let (data, nvram_file) = (self.data.as_deref(), self.nvram_file.as_deref());
        let Some(bucket) = self.segments.as_deref().map(S3::open).transpose()?.map(Arc::new) else {
            return check(Devices::for_checking(data.unwrap_or(scratch), nvram_file, &scratch.join("index"))?);
        };
        let (site, runtime) = (Site::for_checking(data, nvram_file, scratch)?, runtime()?);
        let before = runtime.block_on(version(&*bucket))?;
        let report = runtime.block_on(inspect(site, bucket.clone())).and_then(check);
        // A running server deletes what it no longer needs, which looks like damage.
        let is_clean = report.as_ref().is_ok_and(|report| report.findings.problem_count == 0);
        if !is_clean && runtime.block_on(version(&*bucket))? != before {
            return Err(Error::invalid("the store changed while it was checked; stop its server, and check again"));
        }
        report
    }
}

pub fn run(arguments: Arguments) -> Result<()> {
    let scratch = tempfile::tempdir().map_err(|cause| Error::io("make a temporary directory", cause))?;
    let report = arguments.check(scratch.path())?;
    print(&if arguments.json { as_json(&report) } else { as_text(&report) })?;
    if arguments.data.is_none() && !report.findings.was_stopped_cleanly {
        note(format_args!("Its server may be running, or have newer changes: only what the bucket has was checked."));
    }
    match report.findings.problems.first() {
        None => Ok(()),
        Some(first) => Err(Error::damaged(format!("the store is damaged: {first}"))),
    }
}

fn as_json(report: &Report) -> String {
    let holders =
        report.holders.iter().map(|(client, name, files)| json!({ "client": client, "name": name, "files": files }));
    let value = json!({
        "clean": report.findings.problem_count == 0,
        "stopped_cleanly": report.findings.was_stopped_cleanly,
        "files": report.files,
        "directories": report.directories,
        "bytes": report.bytes,
        "segments": report.findings.segments,
        "problem_count": report.findings.problem_count,
        "problems": report.findings.problems,
        "damaged_files": report.damaged_paths,
        "strays": report.findings.strays,
        "nvram_holders": holders.collect::<Vec<_>>(),
    });
    format!("{value:#}\n")
}

fn as_text(report: &Report) -> String {
    let findings = &report.findings;
    let mut lines = findings.problems.clone();
    lines.extend(report.damaged_paths.iter().map(|path| format!("cannot be read in full: {path}")));
    lines.extend(findings.strays.iter().map(|place| format!("not needed, and may be deleted: {place}")));
    let holder = |(client, name, files): &(u64, String, u64)| {
        format!("client {client} ({name}) may hold newer data of {files} files in its NVRAM")
    };
    lines.extend(report.holders.iter().map(holder));
    let [files, directories, segments] = [report.files, report.directories, findings.segments].map(show_count);
    lines.push(format!(
        "{files} files and {directories} directories hold {} in {segments} segments.",
        show_size(report.bytes)
    ));
    lines.push(match (findings.problem_count, findings.was_stopped_cleanly) {
        (0, true) => "The store is clean.".into(),
        (0, false) => "The store is clean. It was not stopped, so the next start rolls forward.".into(),
        (problems, _) => format!("The store is DAMAGED. Problems found: {}.", show_count(problems)),
    });
    lines.join("\n") + "\n"
}
