//! This module opens the file that a recording goes to, without destroying anything. It renames an earlier recording,
//! and refuses a file that is in use or that holds something else.

use spritefs_common::text::RECORDING_HEADING;
use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::Path;

/// An earlier recording is kept as `NAME.1`, or with the next number that is free.
pub fn open(path: &Path) -> io::Result<File> {
    let file = File::options().append(true).create(true).open(path)?;
    let found = file.metadata()?;
    if !found.is_file() {
        return Ok(file);
    } else if let Err(TryLockError::WouldBlock) = file.try_lock() {
        return Err(io::Error::other("it is in use"));
    } else if found.len() == 0 {
        return Ok(file);
    }
    let mut start = Vec::new();
    File::open(path)?.take(RECORDING_HEADING.len() as u64).read_to_end(&mut start)?;
    if start != RECORDING_HEADING.as_bytes() {
        return Err(io::Error::other("it holds something else than a recording"));
    }
    let mut names = (1u64..).map(|number| path.with_added_extension(number.to_string()));
    let aside = names.find(|name| name.symlink_metadata().is_err()).ok_or(io::ErrorKind::AlreadyExists)?;
    std::fs::rename(path, &aside)?;
    tracing::warn!("the earlier recording is now {}", aside.display());
    open(path)
}
