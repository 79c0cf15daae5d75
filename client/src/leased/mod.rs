//! What an application does by path, under leases: in the cache as far as they reach, and by a call from there on.
//!
//! Those calls are the ordinary ones. Their replies bring the leases that save the next.

mod batches;
mod changes;
mod lookups;
mod returns;

pub use batches::Parcel;
use parking_lot::MutexGuard;
use spritefs_common::limits::MAX_PATH;
use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::walk::{MAX_SYMLINKS, Place, fault};
use spritefs_proto::{Grants, Path, Suspended, Terms, Unary};

use crate::Client;
use crate::cache::Cache;
use crate::leases::Knowledge;
use crate::link::{Manner, Ticket};

/// How often it starts over because a directory on its way has gone meanwhile.
const MOST_RESTARTS: usize = 16;

/// A path, and how far it has been followed.
struct Route {
    origin: Path,
    at: Path,
    /// Turns between the cache and the server that did not shorten it. Each has followed a symbolic link.
    detours: usize,
    restarts: usize,
}

impl Route {
    fn new(path: Path) -> Route {
        Route { origin: path.clone(), at: path, detours: 0, restarts: 0 }
    }

    /// A number always leads to the same file.
    fn may_restart(&self) -> bool {
        self.restarts < MOST_RESTARTS && !self.origin.names.is_empty()
    }

    /// Takes the outcome of a call. `None` if the route is to be followed again.
    fn heed<T>(&mut self, outcome: Result<T>, resume: Option<Path>) -> Result<Option<T>> {
        match (outcome, resume) {
            (Ok(reply), _) => return Ok(Some(reply)),
            (Err(_), Some(resume)) => {
                self.detours += usize::from(resume.names.len() >= self.at.names.len());
                if self.detours > MAX_SYMLINKS || resume.names.len() > MAX_PATH {
                    return Err(fault(ErrorKind::Loop, &self.origin.names));
                }
                self.at = resume;
            }
            (Err(error), None) if error.kind() == ErrorKind::Stale && self.may_restart() => {
                (self.at, self.restarts) = (self.origin.clone(), self.restarts + 1)
            }
            (Err(error), None) => return Err(error),
        }
        Ok(None)
    }
}

/// A call with terms. It holds the leases that the call may break suspended.
pub(crate) struct Errand<'a> {
    client: &'a Client,
    pub ticket: Ticket<'a>,
    suspended: Vec<(Suspended, Knowledge)>,
    was_sent: bool,
}

impl Drop for Errand<'_> {
    fn drop(&mut self) {
        self.end_suspensions(&mut self.client.cache());
    }
}

impl Errand<'_> {
    fn end_suspensions(&mut self, cache: &mut Cache) {
        for (suspended, before) in self.suspended.drain(..) {
            let before = (!self.was_sent).then_some(before);
            cache.end_suspension(FileId(suspended.file), self.ticket.number, before, self.client.link.next_call());
        }
    }

    /// Takes the leases that come with the reply. Returns the rest of what was granted.
    pub async fn send<R: Unary>(&mut self, request: R) -> (Result<R::Reply>, Grants) {
        self.was_sent = true;
        let outcome = self.client.link.call_as(&self.ticket, request, Manner::Waited).await;
        let mut grants = self.ticket.take_grants();
        self.client.note_interest(grants.contested.iter().copied().map(FileId));
        let mut cache = self.client.cache();
        // If the session has ended since, its reclaim has missed these.
        if self.ticket.is_current() {
            cache.take_leases(&std::mem::take(&mut grants.leases), self.ticket.number);
        }
        grants.numbers.inspect(|numbers| cache.leases.add_numbers(*numbers));
        self.end_suspensions(&mut cache);
        (outcome, grants)
    }
}

impl Client {
    /// The cache, once its leases can be believed. The caller holds no lock.
    async fn leased_cache(&self) -> Result<MutexGuard<'_, Cache>> {
        self.return_surplus().await;
        let (deadline, is_ready) =
            (self.link.deadline(), |state: &crate::link::State| state.lease.is_valid() && !state.has_late_names);
        loop {
            self.link.wait_for(deadline, is_ready).await?;
            let cache = self.cache();
            if self.link.look(is_ready) {
                return Ok(cache);
            }
        }
    }

    /// How to name to the server a file that the leases have led to.
    ///
    /// A confined token can reach some files with several names only by a name, so that is tried after the number.
    async fn address(&self, route: &Route, place: &Place) -> Result<Path> {
        match place.name.clone().filter(|_| route.restarts > 0) {
            Some(names) => self.flush_names().await.map(|()| Path { start: place.directory.0, names }),
            None => Ok(Path::of_file(place.node()?.id())),
        }
    }

    /// For a call that changes nothing, about a path that the leases do not reach the end of.
    pub(crate) async fn lookup(&self, path: &Path, terms: Terms) -> Result<Errand<'_>> {
        let start = FileId(path.start);
        let is_known_better = |cache: MutexGuard<Cache>| cache.queue.is_unborn(start) || cache.queue.destroys(start);
        if is_known_better(self.cache()) {
            self.flush_names().await?;
        }
        let page_after = path.split_first().and_then(|(name, _)| self.cache().leases.miss(start, &name));
        let terms = Terms { queues: self.cache().queues, page_after, ..terms };
        Ok(Errand { client: self, ticket: self.link.ticket().with(terms), suspended: Vec::new(), was_sent: false })
    }

    /// For a call that may change `files`. All that was queued is sent first, so that changes arrive in order.
    async fn change_at_server(&self, files: &[FileId], terms: Terms) -> Result<Errand<'_>> {
        let (ticket, (suspended, terms)) = {
            let (ticket, mut cache) = (self.link.ticket(), self.cache());
            let suspended = cache.suspend(files, ticket.number);
            let listed = suspended.iter().map(|(suspended, _)| *suspended).collect();
            let wants_numbers = cache.queues && !cache.leases.has_numbers();
            (
                ticket,
                (
                    suspended,
                    Terms {
                        queues: cache.queues,
                        wants_numbers,
                        suspended: listed,
                        yields: self.needs.yields,
                        ..terms
                    },
                ),
            )
        };
        let errand = Errand { client: self, ticket: ticket.with(terms), suspended, was_sent: false };
        self.until_settled(|| self.send_all_for(files)).await.map(|()| errand)
    }
}
