//! `spritefs token` makes a random access token, and prints it or writes it to a file. It never overwrites a file that
//! exists.

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;
use spritefs_common::{Error, Result};
use spritefs_server::access::{Tokens, fresh_secret};

use super::{note, print};

#[derive(Args)]
pub struct Arguments {
    /// Only its owner may read it. One that exists is checked and left alone [default: standard output]
    file: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let line = fresh_secret()?[..20].iter().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n";
    let Some(file) = arguments.file.filter(|file| file != Path::new("-")) else { return print(&line) };
    if file.exists() {
        return Tokens::read(&file).map(|_| note(format_args!("{} has a token already", file.display())));
    }
    let write = || {
        let mut draft = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(Path::new(".")))?;
        draft.write_all(line.as_bytes()).and_then(|()| draft.as_file().sync_all())?;
        draft.persist_noclobber(&file).map(drop).map_err(std::io::Error::from)
    };
    write().map_err(|cause| Error::io(format_args!("write {}", file.display()), cause))
}
