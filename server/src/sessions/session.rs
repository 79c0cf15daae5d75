//! One client, as the server knows it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use spritefs_common::text::quoted;
use spritefs_common::{ClientId, FileId};
use spritefs_proto::Activity;
use tokio::time::Instant;

use super::callbacks::CallbackQueue;
use super::reservation::Reservation;
use crate::namespace::Scope;
use crate::store::schema::Member;

/// What one attach has settled. All calls of that session share it.
#[derive(Default)]
pub struct Attachment {
    /// The secret that the session's calls carry.
    pub token: u64,
    /// The number of the access token that it attached with.
    pub grant: usize,
    pub scope: Scope,
    /// The client understands the callbacks that go with leases.
    pub uses_leases: bool,
    /// It understands a callback for many files too.
    pub takes_batches: bool,
    pub sends_patches: bool,
    /// The logged outcomes of its calls below this are gone, so no change need step over their deletions again.
    pub forgotten_below: AtomicU64,
}

/// What the client has said that it holds, so far in this session.
#[derive(Default)]
pub struct Claims {
    pub handles: BTreeSet<(FileId, u64)>,
    pub leases: BTreeSet<FileId>,
}

pub struct Session {
    pub callbacks: CallbackQueue,
    pub claims: Claims,
    pub reservation: Reservation,
    pub(super) member: Member,
    /// The newest, also after it has ended. `None` until the client attaches to this run of the server.
    pub(super) attachment: Option<Arc<Attachment>>,
    pub(super) heard: Instant,
    pub(super) reported: (Activity, Instant),
}

impl Session {
    pub(super) fn new(member: Member) -> Session {
        let ((callbacks, claims, reservation, activity), now) = (Default::default(), Instant::now());
        Session { callbacks, claims, reservation, member, attachment: None, heard: now, reported: (activity, now) }
    }

    /// What the store has of the client.
    pub fn member(&self) -> &Member {
        &self.member
    }

    /// Whether it has a lease, and can be sent a callback for many files.
    pub fn takes_batches(&self) -> bool {
        !self.member.lapsed && self.attachment.as_ref().is_some_and(|attachment| attachment.takes_batches)
    }

    pub fn describe(&self, client: ClientId) -> String {
        format!("client {client} ({})", quoted(&self.member.name))
    }

    pub(super) fn term(&self) -> Duration {
        Duration::from_millis(self.member.lease_milliseconds)
    }

    pub(super) fn lease_end(&self) -> Instant {
        self.heard + self.term()
    }
}
