//! One call's way through the namespace. What it saw and changed decides which leases are recalled, and which granted.

use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use spritefs_common::{Error, FileId};
use spritefs_proto::Path;

use super::Scope;

/// Of one transaction.
#[derive(Default)]
pub struct Trail {
    /// Names looked up, each with its directory.
    pub steps: Vec<(FileId, Bytes)>,
    /// Where a whole path led.
    pub found: Option<FileId>,
    /// Files whose attributes or entries the outcome rests on, in the order in which it came to.
    pub seen: Vec<FileId>,
    pub changed: Vec<FileId>,
    /// Entries that were added or removed, each with its directory.
    pub entries: Vec<(FileId, Bytes)>,
    pub made: Option<FileId>,
    pub destroyed: Vec<FileId>,
    pub resume: Option<Path>,
}

type Test = Box<dyn Fn(FileId) -> bool + Send + Sync>;

#[derive(Default)]
pub struct Visit {
    scope: Arc<Scope>,
    trail: Mutex<Trail>,
    /// Tells the directories in which the caller may have queued changes.
    pub stops_at: Option<Test>,
}

impl Deref for Visit {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.scope
    }
}

impl Visit {
    pub fn new(scope: Arc<Scope>) -> Visit {
        Visit { scope, ..Visit::default() }
    }

    pub fn scope(&self) -> Arc<Scope> {
        self.scope.clone()
    }

    pub fn trail(&self) -> MutexGuard<'_, Trail> {
        self.trail.lock()
    }

    pub fn see(&self, file: FileId) {
        self.trail().seen.push(file);
    }

    pub fn change(&self, file: FileId) {
        self.trail().changed.push(file);
    }

    pub(super) fn change_entry(&self, directory: FileId, name: &[u8]) {
        self.trail().entries.push((directory, Bytes::copy_from_slice(name)));
    }

    pub(super) fn step(&self, directory: FileId, name: &Bytes) {
        self.see(directory);
        self.trail().steps.push((directory, name.clone()));
    }

    pub(super) fn find(&self, file: FileId) {
        self.see(file);
        self.trail().found = Some(file);
    }

    pub(super) fn resume_at(&self, path: Path) -> Error {
        self.trail().resume = Some(path);
        Error::unavailable("the path goes on in a directory of which the caller has the sole lease")
    }

    pub(super) fn is_better_known(&self, directory: FileId) -> bool {
        self.stops_at.as_ref().is_some_and(|stops_at| stops_at(directory))
    }
}
