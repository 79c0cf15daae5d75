//! Where a page goes.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use spritefs_common::{Error, Result};

/// A page's file. It is claimed before the work that it reports, and replaced only when that is done.
pub struct PageFile<'a> {
    path: &'a Path,
    /// None for a device or a pipe, which is written in place.
    draft: Option<tempfile::NamedTempFile>,
}

impl<'a> PageFile<'a> {
    pub fn claim(path: &'a Path, inputs: &[PathBuf]) -> Result<PageFile<'a>> {
        let refuse = |why: &dyn std::fmt::Display| {
            Error::invalid(format!("cannot write {}: {why}; give --report another name", path.display()))
        };
        let existing = path.canonicalize().ok();
        if path.is_dir() || path == Path::new("-") || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(refuse(&"it is not a file's name"));
        } else if path.is_file() && inputs.iter().any(|input| input.canonicalize().ok() == existing) {
            return Err(refuse(&"it is an input too"));
        } else if path.exists() && (path.is_symlink() || !path.is_file()) {
            return Ok(PageFile { path, draft: None });
        }
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let everyone = PermissionsExt::from_mode(0o666);
        let draft = tempfile::Builder::new()
            .permissions(everyone)
            .tempfile_in(folder)
            .map_err(|cause| refuse(&cause.kind()))?;
        Ok(PageFile { path, draft: Some(draft) })
    }

    pub fn write(self, page: &str) -> Result<()> {
        let written = match self.draft {
            Some(draft) => std::fs::write(&draft, page).and_then(|()| Ok(draft.persist(self.path).map(drop)?)),
            None => std::fs::write(self.path, page),
        };
        written.map_err(|cause| Error::io(format_args!("write {}", self.path.display()), cause))
    }
}
