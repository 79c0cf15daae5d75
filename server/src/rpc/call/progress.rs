//! What a call carries from one of its transactions to the next.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{ClientId, FileId};
use spritefs_proto::{Grants, Report};
use tokio::sync::OwnedMutexGuard;

use crate::coherence::{Awaited, Coherence, Notifier, OpenLock};
use crate::namespace::Accesses;

/// What a call has done, which decides the leases that come with its reply.
#[derive(Default)]
pub struct Summary {
    pub accesses: Accesses,
    /// Files whose leases it recalled before they had paid.
    pub bounced: BTreeSet<FileId>,
    /// It was applied in an earlier session, so its accesses are unknown.
    pub is_repeat: bool,
    pub grants: Grants,
}

/// A file that an open has pinned, so that it outlives its name.
pub(super) struct Pinned {
    pub file: FileId,
    pub lock: OpenLock,
    pub guard: Option<OwnedMutexGuard<()>>,
}

#[derive(Default)]
pub(super) struct Progress {
    pub summary: Summary,
    pub awaited: Awaited,
    pub notifier: Option<Notifier>,
    /// The last writers that have answered, each with its report if it gave one.
    pub answers: BTreeMap<(FileId, ClientId), Option<Report>>,
    pub pinned: Option<Pinned>,
    /// Drawn for a transaction that has not committed yet.
    pub new_file: Option<FileId>,
}

impl Progress {
    pub fn has_waits(&self) -> bool {
        !self.awaited.is_empty() || self.notifier.is_some()
    }

    /// Lets others be granted again what this call has been waiting for.
    pub fn end_waits(&mut self, coherence: &mut Coherence) {
        coherence.waiters.end(std::mem::take(&mut self.awaited));
        self.notifier.take().into_iter().for_each(|notifier| coherence.notified.end(notifier));
    }
}
