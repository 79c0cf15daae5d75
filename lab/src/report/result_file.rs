//! A [`ResultFile`] is the destination of a report. It is checked before the work starts, so that a bad path fails at
//! once. An ordinary file is replaced only when its new contents are complete.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use spritefs_common::{Error, Result};

/// It is claimed before the work that it reports, and replaced only when that is done.
pub struct ResultFile {
    path: PathBuf,
    /// None for a device or a pipe, which is written in place.
    draft: Option<tempfile::NamedTempFile>,
}

/// From a container, root writes into a folder of the host's. What it makes there should be the owner's.
pub(super) fn give_to_owner_of(folder: &Path, made: &std::fs::File) {
    if let Some(folder) = folder.metadata().ok().filter(|_| rustix::process::geteuid().is_root()) {
        let _ = std::os::unix::fs::fchown(made, Some(folder.uid()), Some(folder.gid()));
    }
}

impl ResultFile {
    pub fn claim(name: PathBuf, inputs: &[PathBuf]) -> Result<ResultFile> {
        let path = name.as_path();
        let refuse = |why: &dyn std::fmt::Display| {
            Error::invalid(format!("cannot write {}: {why}; give another name", path.display()))
        };
        let existing = path.canonicalize().ok();
        if path.is_dir() || path == Path::new("-") || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(refuse(&"it is not a file's name"));
        } else if path.is_file() && inputs.iter().any(|input| input.canonicalize().ok() == existing) {
            return Err(refuse(&"it is an input too"));
        } else if path.exists() && (path.is_symlink() || !path.is_file()) {
            return Ok(ResultFile { path: name, draft: None });
        }
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let everyone = PermissionsExt::from_mode(0o666);
        let draft = tempfile::Builder::new().permissions(everyone).tempfile_in(folder).map_err(|cause| {
            if folder.is_dir() { refuse(&cause.kind()) } else { refuse(&"its directory does not exist") }
        })?;
        give_to_owner_of(folder, draft.as_file());
        Ok(ResultFile { path: name, draft: Some(draft) })
    }

    pub fn write(self, page: &str) -> Result<()> {
        let written = match self.draft {
            Some(mut draft) => std::io::Write::write_all(&mut draft, page.as_bytes())
                .and_then(|()| Ok(draft.persist(&self.path).map(drop)?)),
            None => std::fs::write(&self.path, page),
        };
        written.map_err(|cause| Error::io(format_args!("write {}", self.path.display()), cause))
    }
}
