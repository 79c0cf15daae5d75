//! A client counts its traffic by file number, but a report shows paths. This module turns the one into the other.
//!
//! A file's path is the one by which this client last opened or renamed it. That depends on nothing but the client's
//! own calls, so a client at an agent needs no model to know it.

use std::collections::BTreeMap;
use std::sync::Arc;

use spritefs_client::{FileCounts, Flows};
use spritefs_common::FileId;

use crate::model::{NameChange, Step};
use crate::trace::paths::take_subtree;

/// How many files are tracked before the first sweep drops those that the client has forgotten.
const FIRST_SWEEP: usize = 1024;
/// Stands for all of a client's swap files, which have no names.
const SWAP: &str = "/.swap";

/// Traffic by path. A path may come more than once.
pub type TrafficByPath = Vec<(Arc<str>, Flows)>;

pub struct Paths {
    by_file: BTreeMap<FileId, Arc<str>>,
    /// The paths that this client has not removed since.
    by_path: BTreeMap<String, FileId>,
    kept_at_sweep: usize,
    /// For a round trip that is about no file that the client has opened, such as the recall of a directory.
    root: Arc<str>,
    charges: TrafficByPath,
}

impl Default for Paths {
    fn default() -> Paths {
        let (by_file, by_path, charges) = Default::default();
        Paths { by_file, by_path, kept_at_sweep: 0, root: "/".into(), charges }
    }
}

impl Paths {
    pub fn name(&mut self, file: FileId, path: &str) {
        if self.by_path.get(path) != Some(&file) {
            let old = self.by_file.insert(file, path.into());
            if let Some(old) = old.filter(|old| self.by_path.get(&**old) == Some(&file)) {
                self.by_path.remove(&*old);
            }
            self.by_path.insert(path.into(), file);
        }
    }

    pub fn name_swap(&mut self, file: FileId) {
        self.by_file.entry(file).or_insert_with(|| SWAP.into());
    }

    /// Calls by path are charged to `subject`: the path or the file of the step that made them.
    pub fn charge(&mut self, counts: FileCounts, subject: (Option<&str>, Option<FileId>)) {
        counts.hinted.iter().for_each(|(file, path)| self.name(*file, &String::from_utf8_lossy(path)));
        for (file, flows) in counts.flows {
            let known = |file: Option<FileId>| self.by_file.get(&file?).cloned();
            let path = match file {
                None => known(subject.1).or_else(|| subject.0.map(Arc::from)),
                Some(_) => known(file),
            };
            self.charges.push((path.unwrap_or_else(|| self.root.clone()), flows));
        }
    }

    /// After the step has been charged for.
    pub fn follow(&mut self, step: &Step) {
        match step {
            Step::Name { path, change: NameChange::Delete, succeeds: true } => _ = self.by_path.remove(path),
            Step::Name { path, change: NameChange::Rename(to), succeeds: true } => {
                let moved = take_subtree(&mut self.by_path, path);
                self.by_path.remove(to);
                moved.into_iter().for_each(|(old, file)| self.name(file, &format!("{to}{}", &old[path.len()..])));
            }
            _ => {}
        }
    }

    /// Once in a while, forgets the files that can cause no more traffic without another open.
    pub fn sweep(&mut self, is_known: impl Fn(FileId) -> bool) {
        if self.by_file.len() > FIRST_SWEEP + 2 * self.kept_at_sweep {
            self.by_file.retain(|file, _| is_known(*file));
            self.by_path.retain(|_, file| self.by_file.contains_key(file));
            self.kept_at_sweep = self.by_file.len();
        }
    }

    pub fn take_charges(&mut self) -> TrafficByPath {
        std::mem::take(&mut self.charges)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_files_that_the_client_knows_are_kept() {
        let mut paths = Paths::default();
        for number in 0..20_000 {
            paths.name(FileId(number), &format!("/{number}"));
            paths.sweep(|file| file.0 == 7);
            assert!(paths.by_file.len().max(paths.by_path.len()) <= FIRST_SWEEP + 2);
        }
        assert_eq!(&*paths.by_file[&FileId(7)], "/7");
    }
}
