//! `spritefs completions` and `spritefs man` generate shell completions and manual pages. Both are made from the
//! definition of the command line, so they always agree with `--help`.

use std::path::Path;

use clap::Command;
use clap_complete::Shell;
use spritefs_common::{Error, Result};

use super::print;

pub fn completions(shell: Shell, mut definition: Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition, "spritefs", &mut script);
    print(&String::from_utf8_lossy(&script))
}

/// One page for the program, and one for each of its commands.
pub fn pages(folder: &Path, definition: Command) -> Result<()> {
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(definition, folder));
    written.map_err(|cause| Error::io(format_args!("write manual pages into {}", folder.display()), cause))
}
