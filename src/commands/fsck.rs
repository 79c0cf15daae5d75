//! `spritefs fsck`.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use spritefs_common::units::{show_count, show_size};
use spritefs_common::{Error, Result};
use spritefs_server::fsck::{Report, check};
use spritefs_server::store::Devices;

use super::print;

#[derive(Args)]
pub struct Arguments {
    /// The store's directory
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// As given to `serve` [default: DIR/nvram]
    #[arg(long, value_name = "FILE")]
    nvram_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let scratch = tempfile::tempdir().map_err(|cause| Error::io("make a temporary directory", cause))?;
    let report =
        check(Devices::for_checking(&arguments.data, arguments.nvram_file.as_deref(), &scratch.path().join("index"))?)?;
    print(&if arguments.json { as_json(&report) } else { as_text(&report) })?;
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
        "nvram_holders": holders.collect::<Vec<_>>(),
    });
    format!("{value:#}\n")
}

fn as_text(report: &Report) -> String {
    let findings = &report.findings;
    let mut lines = findings.problems.clone();
    lines.extend(report.damaged_paths.iter().map(|path| format!("cannot be read in full: {path}")));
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
