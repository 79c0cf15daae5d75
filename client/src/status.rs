//! What a client can say about itself, for its user, for metrics and for tests.

use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Activity, StatisticsReply, StatisticsRequest};
use tokio::time::Instant;

use crate::link::{CallKind, Phase, SessionState};
use crate::ops::{Context, prefetch};

#[derive(Clone, Copy)]
pub struct Status<'a>(pub(crate) &'a Context);

impl Status<'_> {
    pub fn activity(self) -> Activity {
        self.0.activity()
    }

    /// Why there is no session, if there is none.
    pub fn trouble(self) -> Option<Error> {
        self.0.link.look(|state| (state.phase() != Phase::Up).then(|| state.why_unavailable()))
    }

    /// When a call that began now would give up.
    pub fn deadline(self) -> Instant {
        self.0.link.deadline()
    }

    /// A number that tells the server's store from all others.
    pub fn store(self) -> u64 {
        self.0.link.look(SessionState::store)
    }

    pub async fn server_statistics(self) -> Result<StatisticsReply> {
        self.0.link.call(StatisticsRequest::default(), CallKind::Upkeep).await
    }

    /// The conflict copies that were made and the changes that were lost, since this was last called.
    pub fn take_reports(self) -> Vec<String> {
        self.0.reports.lock().take_untold()
    }

    /// The latest of those, whether they have been taken or not.
    pub fn recent_reports(self) -> Vec<String> {
        self.0.reports.lock().recent()
    }

    /// Fails with [`Status::take_reports`], if there are any.
    pub fn check_reports(self) -> Result<()> {
        match self.take_reports() {
            reports if reports.is_empty() => Ok(()),
            reports => Err(Error::new(ErrorKind::Conflict, reports.join("\n"))),
        }
    }

    /// How many files the client keeps any state for.
    pub fn known_files(self) -> usize {
        self.0.cache().files.iter().len()
    }

    /// Whether the client could move any of the file's bytes without another open of it.
    pub fn knows(self, file: FileId) -> bool {
        let is_cached = {
            let cache = self.0.cache();
            cache.files.get(file).is_some() || cache.leases.get(file).is_some()
        };
        is_cached || prefetch::may_fetch(self.0, file)
    }

    pub fn queued_changes(self) -> usize {
        self.0.cache().queue.iter().len()
    }

    pub fn lease_count(self) -> usize {
        self.0.cache().leases.iter().len()
    }

    pub(crate) fn describe_unsent(self) -> String {
        let cache = self.0.cache();
        let (bytes, files, names) =
            (cache.blocks.table().dirty_bytes().0, cache.dirty_files().len(), cache.queue.iter().len());
        format!("{bytes} bytes of {files} files and {names} changes to names are not on the server")
    }
}
