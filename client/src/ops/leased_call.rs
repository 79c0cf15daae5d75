//! Following a path under leases: in the cache as far as the leases reach, and by a call from there on.
//!
//! Those calls are the ordinary ones, with [`Terms`] attached. Their replies bring the leases that save the next call.

use parking_lot::MutexGuard;
use spritefs_common::limits::MAX_PATH;
use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::walk::{MAX_SYMLINKS, Place, fault};
use spritefs_proto::{Grants, Path, Suspended, Terms, Unary};

use super::context::Context;
use super::{returns, write_back};
use crate::cache::{Cache, leasing};
use crate::coherence::{Validity, Walked};
use crate::link::{CallKind, SessionState, Ticket};

/// How often a route starts over because a directory on its way has gone meanwhile.
pub const MAX_RESTARTS: usize = 16;

/// A path, and how far it has been followed.
pub struct Route {
    pub origin: Path,
    pub at: Path,
    /// The turns between the cache and the server that did not shorten it. Each has followed a symbolic link.
    detours: usize,
    restarts: usize,
}

impl Route {
    pub fn new(path: Path) -> Route {
        Route { origin: path.clone(), at: path, detours: 0, restarts: 0 }
    }

    pub fn has_restarted(&self) -> bool {
        self.restarts > 0
    }

    /// Takes the outcome of a call, and where the server says to go on. Returns `None` if the route is to be followed
    /// again.
    pub fn take_outcome<T>(&mut self, outcome: Result<T>, resume: Option<Path>) -> Result<Option<T>> {
        // A path without names is a number, which always leads to the same file.
        let may_restart = self.restarts < MAX_RESTARTS && !self.origin.names.is_empty();
        match (outcome, resume) {
            (Ok(reply), _) => return Ok(Some(reply)),
            (Err(_), Some(resume)) => {
                self.detours += usize::from(resume.names.len() >= self.at.names.len());
                if self.detours > MAX_SYMLINKS || resume.names.len() > MAX_PATH {
                    return Err(fault(ErrorKind::Loop, &self.origin.names));
                }
                self.at = resume;
            }
            (Err(error), None) if error.kind() == ErrorKind::Stale && may_restart => {
                (self.at, self.restarts) = (self.origin.clone(), self.restarts + 1)
            }
            (Err(error), None) => return Err(error),
        }
        Ok(None)
    }

    pub fn walk(&self, cache: &mut Cache, follow: bool) -> Result<Walked> {
        Walked::along(&mut cache.leases, &self.at, follow)
    }

    /// How to name to the server a file that the leases have led to. A confined token can reach some files with several
    /// names only by a name, so that is tried after the number.
    pub async fn address(&self, cx: &Context, place: &Place) -> Result<Path> {
        match place.name.clone().filter(|_| self.has_restarted()) {
            Some(names) => write_back::flush_queue(cx).await.map(|()| Path { start: place.directory.0, names }),
            None => Ok(Path::of_file(place.node()?.id())),
        }
    }
}

/// The cache, once its leases can be believed. The caller holds no lock.
pub async fn leased_cache(cx: &Context) -> Result<MutexGuard<'_, Cache>> {
    returns::return_surplus(cx).await;
    let (deadline, is_ready) =
        (cx.link.deadline(), |state: &SessionState| state.has_lease() && !state.has_late_names());
    loop {
        cx.link.wait_for(deadline, is_ready).await?;
        let cache = cx.cache();
        if cx.link.look(is_ready) {
            return Ok(cache);
        }
    }
}

/// A call whose reply may bring leases. Until it ends, it keeps the leases that it may break suspended.
pub struct LeasedCall<'a> {
    cx: &'a Context,
    pub ticket: Ticket<'a>,
    suspended: Vec<(FileId, Validity)>,
    was_sent: bool,
}

impl<'a> LeasedCall<'a> {
    /// A call without terms, as Sprite's protocol makes it. It asks for no lease.
    pub fn plain(cx: &'a Context) -> LeasedCall<'a> {
        LeasedCall { cx, ticket: cx.link.ticket(), suspended: Vec::new(), was_sent: false }
    }

    /// A call that changes nothing, about a path that the leases do not reach the end of.
    pub async fn to_look_up(cx: &'a Context, path: &Path, terms: Terms) -> Result<LeasedCall<'a>> {
        if !cx.config.leases() {
            return Ok(LeasedCall::plain(cx));
        }
        let start = FileId(path.start);
        let is_known_better = |cache: &Cache| cache.queue.is_being_made(start) || cache.queue.destroys(start);
        if is_known_better(&cx.cache()) {
            write_back::flush_queue(cx).await?;
        }
        let page_after = path.split_first().and_then(|(name, _)| cx.cache().leases.miss(start, &name));
        let (queues, takes_partial) = (cx.config.queues(), cx.config.partial_leases);
        let ticket = cx.link.ticket().with(Terms { queues, takes_partial, page_after, ..terms });
        Ok(LeasedCall { cx, ticket, suspended: Vec::new(), was_sent: false })
    }

    /// A call that may change `files`. All that was queued is sent first, so that changes arrive in order.
    pub async fn to_change(cx: &'a Context, files: &[FileId], mut terms: Terms) -> Result<LeasedCall<'a>> {
        if !cx.config.leases() {
            return Ok(LeasedCall::plain(cx));
        }
        let (ticket, mut suspended) = (cx.link.ticket(), Vec::new());
        {
            let mut cache = cx.cache();
            for &file in files {
                if let Some((stamp, before)) = cache.leases.suspend(file, ticket.number) {
                    terms.suspended.push(Suspended { file: file.0, stamp, is_open: cache.files.is_open(file) });
                    suspended.push((file, before));
                }
            }
            (terms.queues, terms.takes_partial) = (cx.config.queues(), cx.config.partial_leases);
            terms.wants_numbers = terms.queues && cache.leases.numbers.peek().is_none();
        }
        let call = LeasedCall { cx, ticket: ticket.with(terms), suspended, was_sent: false };
        write_back::until_settled(cx, || write_back::send_queue(cx, files)).await.map(|()| call)
    }

    /// Takes the leases that come with the reply, and returns the rest of what was granted.
    pub async fn send<R: Unary>(&mut self, request: R, kind: CallKind) -> (Result<R::Reply>, Grants) {
        self.was_sent = true;
        let outcome = self.cx.link.call_as(&self.ticket, request, kind).await;
        let mut grants = self.ticket.take_grants();
        self.cx.note_interest(grants.contested.iter().copied().map(FileId));
        let mut cache = self.cx.cache();
        // If the session has ended since, its reclaim has missed these leases.
        if self.ticket.is_current() {
            leasing::take(&mut cache, &std::mem::take(&mut grants.leases), self.ticket.number);
            cache.leases.take_partial(&grants, self.ticket.number);
        }
        grants.numbers.inspect(|numbers| cache.leases.numbers.replace(*numbers));
        self.end_suspensions(&mut cache);
        (outcome, grants)
    }

    fn end_suspensions(&mut self, cache: &mut Cache) {
        for (file, before) in self.suspended.drain(..) {
            cache.leases.end_suspension(file, self.ticket.number, (!self.was_sent).then_some(before));
        }
    }
}

impl Drop for LeasedCall<'_> {
    fn drop(&mut self) {
        if !self.suspended.is_empty() {
            self.end_suspensions(&mut self.cx.cache());
        }
    }
}
