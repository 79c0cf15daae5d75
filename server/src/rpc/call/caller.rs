//! Who made a call, and on what terms. None of this changes while the call is served.

use std::sync::Arc;

use spritefs_common::{ClientId, FileId, Result};
use spritefs_proto::{Call as Header, Level, Suspended, Terms};

use crate::coherence::Held;
use crate::namespace::Scope;
use crate::sessions::{Attachment, Sessions};
use crate::store::Observer;

/// How the call came to be made.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Direct,
    /// It applies a change from the client's queue, after which the client has no use for `victim`.
    Queue {
        victim: Option<FileId>,
    },
}

pub struct Caller {
    /// 0 for the server, acting by itself.
    pub client: ClientId,
    pub header: Header,
    pub attachment: Arc<Attachment>,
    pub observer: Observer,
    /// Without them, it is granted no lease.
    pub terms: Option<Terms>,
    origin: Origin,
}

impl Caller {
    pub fn new(attachment: Arc<Attachment>, header: Header, terms: Option<Terms>) -> Caller {
        let client = attachment.scope.client;
        let observer = Observer::new(client.0, header.sequence, header.sequence.saturating_sub(header.unanswered));
        Caller { client, header, attachment, observer, terms, origin: Origin::Direct }
    }

    /// For one step of an Apply.
    pub fn step(&self, sequence: u64, victim: Option<FileId>) -> Caller {
        let Header { session, unanswered, unsettled, .. } = self.header;
        let further = sequence.saturating_sub(self.header.sequence);
        let [unanswered, unsettled] = [unanswered, unsettled].map(|back| back.saturating_add(further));
        let header = Header { session, sequence, unanswered, unsettled, ..Header::default() };
        Caller { origin: Origin::Queue { victim }, ..Caller::new(self.attachment.clone(), header, None) }
    }

    pub fn is_server(&self) -> bool {
        self.client == ClientId(0)
    }

    pub fn scope(&self) -> &Scope {
        &self.attachment.scope
    }

    /// Fails if a newer attach or a lapse has ended the call's session.
    pub fn check_session(&self, sessions: &Sessions) -> Result<()> {
        if self.is_server() { Ok(()) } else { sessions.with_current(self.attachment.token, |_| ()) }
    }

    /// Whether the client queues changes to what it has the sole lease of.
    pub fn queues(&self) -> bool {
        self.terms.as_ref().is_some_and(|terms| terms.queues)
    }

    /// The directories that it needs a watch of.
    pub fn watches(&self) -> impl Iterator<Item = FileId> {
        self.terms.iter().flat_map(|terms| &terms.watches).copied().map(FileId)
    }

    /// The files whose leases the client does not use until this call is answered.
    pub fn suspended(&self) -> impl Iterator<Item = FileId> {
        self.terms.iter().flat_map(|terms| &terms.suspended).map(|suspended| FileId(suspended.file))
    }

    /// Whether the call may change the file, though the caller has this lease of it.
    pub fn waives(&self, file: FileId, held: Held) -> bool {
        self.origin != Origin::Direct || self.suspension(file, held).is_some()
    }

    /// Whether the caller has no more use for the file, of which it has this lease.
    pub fn lets_go_of(&self, file: FileId, held: Held) -> bool {
        self.origin == Origin::Queue { victim: Some(file) }
            || self.suspension(file, held).is_some_and(|suspended| !suspended.is_open && held.level >= Level::Read)
    }

    /// A lease that has been recalled or granted again since it was suspended may stand for a later open.
    fn suspension(&self, file: FileId, held: Held) -> Option<&Suspended> {
        let suspended = self.terms.as_ref()?.suspended.iter().find(|suspended| suspended.file == file.0);
        suspended.filter(|suspended| suspended.stamp == held.stamp)
    }
}
