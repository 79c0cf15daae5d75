//! This module reads the kernel's table of mounts, to find spritefs mounts and the paths that now lead to them. It also
//! unmounts them, through `fusermount3` if the process lacks the right to do so itself.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use spritefs_common::text::printable;
use spritefs_common::{Error, Result};

pub const FILE_SYSTEM_TYPE: &str = "fuse.spritefs";

#[derive(Debug, PartialEq)]
pub(crate) struct Entry {
    /// `MAJOR:MINOR`, which no other file system has while this one lives.
    pub device: String,
    /// What part of its file system it shows.
    pub root: PathBuf,
    pub directory: PathBuf,
    pub kind: String,
    pub options: String,
}

/// Undoes escapes such as `\040`.
fn path(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|byte| *byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(<[u8]>::split_first_chunk::<3>) {
        bytes.push(digits.iter().fold(0u8, |byte, digit| byte.wrapping_mul(8) | (digit & 7)));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

pub(crate) fn parse(table: &[u8]) -> Vec<Entry> {
    let entry = |line: &[u8]| {
        let fields = Vec::from_iter(line.split(|byte| *byte == b' '));
        let tail = &fields[fields.iter().position(|field| *field == b"-")?..];
        let [device, kind, options] =
            [fields.get(2)?, tail.get(1)?, tail.get(3)?].map(|field| String::from_utf8_lossy(field).into_owned());
        Some(Entry { device, root: path(fields.get(3)?), directory: path(fields.get(4)?), kind, options })
    };
    table.split(|byte| *byte == b'\n').filter_map(entry).collect()
}

pub(crate) fn entries() -> Vec<Entry> {
    parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
}

/// Whether the topmost mount on `directory`, a resolved path, is one of ours.
pub fn has_mount_on(directory: &Path) -> bool {
    device_on(directory).is_some()
}

/// A path that leads to `inside` on that device now. The mount point may have been moved, or be a bind mount of a part.
pub(crate) fn path_to(device: &str, inside: &Path) -> Option<PathBuf> {
    let (entries, inside) = (entries(), Path::new("/").join(inside));
    let is_on_top = |entry: &Entry| {
        entries.iter().rfind(|other| other.directory == entry.directory).is_some_and(|top| top == entry)
    };
    let mut ours = entries.iter().filter(|entry| entry.device == device && is_on_top(entry));
    ours.find_map(|entry| Some(entry.directory.join(inside.strip_prefix(&entry.root).ok()?)))
}

pub(crate) fn device_on(directory: &Path) -> Option<String> {
    let topmost = entries().into_iter().rfind(|entry| entry.directory == directory)?;
    (topmost.kind == FILE_SYSTEM_TYPE).then_some(topmost.device)
}

/// Resolves `directory` to the path that the mount table would show. It never queries a mount that is already there,
/// since that may be dead.
pub fn resolve(directory: &Path) -> Result<PathBuf> {
    let beside = std::path::absolute(directory)
        .ok()
        .and_then(|whole| Some(whole.parent()?.canonicalize().ok()?.join(whole.file_name()?)));
    beside.filter(|resolved| has_mount_on(resolved)).map_or_else(|| directory.canonicalize(), Ok).map_err(|cause| {
        Error::invalid(format!(
            "{}: {cause}; name a directory that exists",
            printable(directory.as_os_str().as_encoded_bytes())
        ))
    })
}

/// Without the right to do it ourselves, through fusermount3.
pub fn unmount(directory: &Path, flags: UnmountFlags) -> Result<()> {
    let failed = |cause| Error::io(format_args!("unmount {}", directory.display()), cause);
    match rustix::mount::unmount(directory, flags) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => {
            return Err(failed(std::io::Error::other("it is busy; close its files and leave it, or add --lazy")));
        }
        outcome => return outcome.map_err(|cause| failed(cause.into())),
    }
    let how = if flags.is_empty() { "-u" } else { "-uz" };
    let output = Command::new("fusermount3").args([how, "--"]).arg(directory).output().map_err(failed)?;
    if output.status.success() {
        Ok(())
    } else {
        Err(failed(std::io::Error::other(printable(output.stderr.trim_ascii()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_unescaped_and_optional_fields_skipped() {
        let table = b"36 35 0:9 / /a\\040b\\134c rw shared:1 master:2 - fuse.spritefs h:1 rw,allow_other\nrubbish\n";
        let (kind, options) = (FILE_SYSTEM_TYPE.into(), "rw,allow_other".into());
        assert_eq!(
            parse(table),
            [Entry { device: "0:9".into(), root: "/".into(), directory: "/a b\\c".into(), kind, options }]
        );
    }
}
