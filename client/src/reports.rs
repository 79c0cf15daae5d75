//! What the client has to tell its programs and its user: conflict copies that it made, and changes that it lost. No
//! I/O.
//!
//! fsync reports a file's conflict as Linux reports a failed write-back. Every handle that was open at the time hears
//! of it once. If none has, it waits for the first fsync through any later handle.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

use lru::LruCache;
use spritefs_common::{Error, ErrorKind, FileId, Result};

/// Kept for the program to read. All are logged.
const MAX_REPORTS: usize = 1000;
const MAX_RECENT: usize = 20;

struct Conflict {
    error: Error,
    /// The id of the newest handle at the time.
    last_handle: u64,
    serial: u64,
    is_reported: bool,
}

/// The serial number of the last conflict that an fsync through one handle has reported.
#[derive(Default)]
pub struct ErrorCursor(AtomicU64);

impl Conflict {
    fn is_news_to(&self, handle: u64, cursor: &ErrorCursor) -> bool {
        handle <= self.last_handle && cursor.0.load(Ordering::Relaxed) < self.serial
    }
}

pub struct Reports {
    /// What the program has not taken yet.
    untold: VecDeque<String>,
    /// The latest, taken or not.
    recent: VecDeque<String>,
    /// Changes are gone, so the next fsync of any file must not succeed.
    loss: Option<Error>,
    conflicts: LruCache<FileId, Conflict>,
    serial: u64,
    /// The server has evicted this client, so even its NVRAM's data has no claim on a file.
    was_evicted: bool,
}

impl Default for Reports {
    fn default() -> Reports {
        let (untold, recent) = Default::default();
        Reports { untold, recent, loss: None, conflicts: LruCache::unbounded(), serial: 0, was_evicted: false }
    }
}

impl Reports {
    pub fn was_evicted(&self) -> bool {
        self.was_evicted
    }

    pub fn note_evicted(&mut self) {
        self.was_evicted = true;
    }

    pub fn add(&mut self, report: String) {
        for (list, most) in [(&mut self.untold, MAX_REPORTS), (&mut self.recent, MAX_RECENT)] {
            list.drain(..(list.len() + 1).saturating_sub(most));
            list.push_back(report.clone());
        }
    }

    pub fn add_loss(&mut self, report: String) {
        self.loss = Some(Error::new(ErrorKind::Conflict, &report));
        self.add(report);
    }

    /// The file's unsent data has gone to a conflict copy.
    pub fn add_conflict(&mut self, file: FileId, last_handle: u64, report: String) {
        self.serial += 1;
        let error = Error::new(ErrorKind::Conflict, &report);
        self.conflicts.put(file, Conflict { error, last_handle, serial: self.serial, is_reported: false });
        if self.conflicts.len() > MAX_REPORTS {
            let unreported = self.conflicts.pop_lru().filter(|(_, oldest)| !oldest.is_reported);
            self.loss = self.loss.take().or(unreported.map(|(_, oldest)| oldest.error));
        }
        self.add(report);
    }

    /// For a close. Programs seldom look at what that returns, and a child closes all that it inherits, so the news
    /// stays.
    pub fn check_conflict(&self, file: FileId, handle: u64, cursor: &ErrorCursor) -> Result<()> {
        let conflict = self.conflicts.peek(&file).filter(|conflict| conflict.is_news_to(handle, cursor));
        conflict.map_or(Ok(()), |conflict| Err(conflict.error.clone()))
    }

    /// For an fsync.
    pub fn take_conflict(&mut self, file: FileId, handle: u64, cursor: &ErrorCursor) -> Result<()> {
        match self.conflicts.peek_mut(&file) {
            Some(conflict) if !conflict.is_reported || conflict.is_news_to(handle, cursor) => {
                conflict.is_reported = true;
                cursor.0.store(conflict.serial, Ordering::Relaxed);
                Err(conflict.error.clone())
            }
            _ => Ok(()),
        }
    }

    pub fn take_loss(&mut self) -> Result<()> {
        self.loss.take().map_or(Ok(()), Err)
    }

    pub fn take_untold(&mut self) -> Vec<String> {
        std::mem::take(&mut self.untold).into()
    }

    pub fn recent(&self) -> Vec<String> {
        self.recent.clone().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: FileId = FileId(7);

    #[test]
    fn each_handle_that_was_open_hears_of_a_conflict_once_and_no_close_takes_it() {
        let (mut reports, cursor) = (Reports::default(), [(); 4].map(|()| ErrorCursor::default()));
        reports.add_conflict(FILE, 1, "copied".into());
        let closes =
            |reports: &Reports| [0, 1, 2].map(|id| reports.check_conflict(FILE, id as u64, &cursor[id]).is_err());
        assert_eq!([closes(&reports), closes(&reports)], [[true, true, false]; 2]);
        let syncs = [2, 2, 3, 0, 0, 1].map(|id| reports.take_conflict(FILE, id as u64, &cursor[id]).is_err());
        assert_eq!((syncs, closes(&reports)), ([true, false, false, true, false, true], [false; 3]));
    }

    #[test]
    fn a_conflict_that_the_table_has_no_room_for_fails_the_next_fsync_of_any_file() {
        let mut reports = Reports::default();
        (0..MAX_REPORTS as u64).for_each(|file| reports.add_conflict(FileId(file), 0, file.to_string()));
        assert!(reports.take_conflict(FileId(0), 1, &ErrorCursor::default()).is_err());
        for (file, loss) in [(5000, None), (5001, Some("1".to_owned()))] {
            reports.add_conflict(FileId(file), 0, String::new());
            assert_eq!(reports.take_loss().err().map(|error| error.to_string()), loss);
        }
    }
}
