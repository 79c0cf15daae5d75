//! This module implements `--results`. Each replay's report and JSON go into a subfolder named for the time, and a copy
//! of the latest stays at the top of the folder.

use std::io::ErrorKind::AlreadyExists;
use std::path::{Path, PathBuf};

use spritefs_common::{Error, Result, Time};

use super::result_file::{ResultFile, give_to_owner_of};

const NAMES: [&str; 2] = ["report.html", "result.json"];

pub struct ResultsFolder {
    path: PathBuf,
    latest: [ResultFile; 2],
}

impl ResultsFolder {
    pub fn claim(path: &Path, inputs: &[PathBuf]) -> Result<ResultsFolder> {
        std::fs::create_dir_all(path)
            .map_err(|cause| Error::invalid(format!("cannot make {}: {cause}", path.display())))?;
        let [page, json] = NAMES.map(|name| ResultFile::claim(path.join(name), inputs));
        Ok(ResultsFolder { path: path.into(), latest: [page?, json?] })
    }

    /// Returns the replay's own folder, which is named for `now`.
    pub fn write(self, page: &str, json: &str, now: Time) -> Result<PathBuf> {
        let own = self.make_own_folder(now)?;
        for ((name, latest), text) in NAMES.into_iter().zip(self.latest).zip([page, json]) {
            ResultFile::claim(own.join(name), &[])?.write(text)?;
            latest.write(text)?;
        }
        Ok(own)
    }

    fn make_own_folder(&self, now: Time) -> Result<PathBuf> {
        let time = jiff::Timestamp::from_nanosecond(now.0.into()).unwrap_or_default();
        let name = time.strftime("%Y-%m-%dT%H-%M-%SZ").to_string();
        let (mut own, mut number) = (self.path.join(&name), 1);
        loop {
            match std::fs::create_dir(&own).and_then(|()| std::fs::File::open(&own)) {
                Ok(made) => break give_to_owner_of(&self.path, &made),
                Err(cause) if cause.kind() == AlreadyExists => number += 1,
                Err(cause) => return Err(Error::io(format_args!("make {}", own.display()), cause)),
            }
            own = self.path.join(format!("{name}-{number}"));
        }
        Ok(own)
    }
}
