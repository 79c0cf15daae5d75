//! Stat, list and open.

use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::walk::{Place, fault};
use spritefs_proto::*;

use super::Route;
use crate::cache::{Cache, Local};
use crate::leases::Walked;
use crate::{Client, Handle};

/// After this many leases that were overtaken, an open asks for a handle.
const MOST_OVERTAKEN: usize = 3;

/// What an open has to do next.
enum Opening {
    Done(Handle),
    Existing(Place),
    /// With `create`, if the request has it.
    ByPath(Path),
    /// The name is in a directory of ours, so the file can be made here if it is missing.
    LookFirst(Path),
    Blocked,
}

/// Until it is dropped, no queued change destroys the file. An open is on its way, which may come back with a lease.
struct Pinned<'a>(&'a Client, FileId);

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.0.cache().leases.opening.remove(self.1);
    }
}

impl Client {
    pub(crate) async fn describe_leased(&self, path: Path, request: StatRequest) -> Result<StatReply> {
        let mut route = Route::new(path);
        loop {
            let walked = {
                let mut cache = self.leased_cache().await?;
                let walked = cache.leases.walk(&route.at, !request.no_follow)?;
                if let Walked::Found(place) = &walked
                    && let file = found(&mut cache, place)?.id()
                    && let Some(described) = cache.describe(file)
                {
                    cache.leases.note_saved(&[file], 1);
                    return Ok(described);
                }
                walked
            };
            let path = match walked {
                Walked::Found(place) => self.address(&route, &place).await?,
                Walked::Stuck(path) => path,
            };
            let mut errand = self.lookup(&path, Terms::default()).await?;
            let (outcome, grants) = errand.send(StatRequest { path: Some(path), ..request.clone() }).await;
            let Some(reply) = route.heed(outcome, grants.resume)? else { continue };
            let file = FileId(reply.attributes.unwrap_or_default().file);
            let ours = self.cache().leases.get(file).is_some_and(|held| held.is_exclusive());
            match ours.then(|| self.cache().describe(file)).flatten() {
                Some(described) => return Ok(described),
                None => match self.correct(reply, errand.ticket.number).await? {
                    Some(reply) => return Ok(reply),
                    None => continue,
                },
            }
        }
    }

    pub(crate) async fn list_leased(&self, path: Path) -> Result<Vec<Entry>> {
        let (mut route, mut entries) = (Route::new(path), Vec::<Entry>::new());
        loop {
            let (path, is_behind) = {
                let mut cache = self.leased_cache().await?;
                match cache.leases.walk(&route.at, true)? {
                    Walked::Found(place) => match known_entries(&mut cache, &place)? {
                        Some(entries) => {
                            cache.leases.note_saved(&[place.node()?.id()], 1);
                            return Ok(entries);
                        }
                        None => (
                            Path::of_file(place.node()?.id()),
                            cache.queue.last_relying_on(place.node()?.id(), false).is_some(),
                        ),
                    },
                    Walked::Stuck(path) => (path, false),
                }
            };
            if is_behind {
                self.flush_names().await?;
            }
            let after = entries.last().map(|last| last.name.clone()).unwrap_or_default();
            let mut errand = self.lookup(&path, Terms::default()).await?;
            let (outcome, grants) = errand.send(ListRequest { call: None, path: Some(path), after }).await;
            let Some(page) = route.heed(outcome, grants.resume)? else { continue };
            let more = page.more && !page.entries.is_empty();
            entries.extend(page.entries);
            if !more {
                return Ok(entries);
            }
        }
    }

    pub(crate) async fn open_leased(&self, request: OpenRequest) -> Result<Handle> {
        let (mut route, mut has_looked) = (Route::new(request.path.clone().unwrap_or_default()), false);
        loop {
            let opening = self.open_in_cache(&mut *self.leased_cache().await?, &route, &request)?;
            let (outcome, resume) = match opening {
                Opening::Done(handle) => return Ok(handle),
                Opening::Existing(place) if route.restarts > 0 => {
                    self.open_at_server(self.address(&route, &place).await?, &request, &route.origin).await?
                }
                Opening::Existing(place) => (self.reopen(place.node()?.id(), request.write, &route.origin).await, None),
                Opening::LookFirst(path) if !std::mem::replace(&mut has_looked, true) => {
                    self.learn_name(path).await?;
                    continue;
                }
                Opening::ByPath(path) | Opening::LookFirst(path) => {
                    self.open_at_server(path, &request, &route.origin).await?
                }
                Opening::Blocked => {
                    self.flush_names().await?;
                    continue;
                }
            };
            if let Some(handle) = route.heed(outcome, resume)? {
                return Ok(handle);
            }
        }
    }

    fn open_in_cache(&self, cache: &mut Cache, route: &Route, request: &OpenRequest) -> Result<Opening> {
        let mut place = match cache.leases.walk(&route.at, !request.exclusive)? {
            Walked::Found(place) => place,
            Walked::Stuck(path) if path.names.is_empty() => {
                let entry = Some(walk::Node { file: path.start, kind: Kind::File.into() });
                return Ok(Opening::Existing(Place { directory: FileId(0), name: None, entry }));
            }
            Walked::Stuck(path) => {
                let is_ours = cache.leases.sole(FileId(path.start)).is_some()
                    && path.split_first().is_some_and(|(_, is_last)| is_last);
                return Ok(if is_ours && request.create.is_some() {
                    Opening::LookFirst(path)
                } else {
                    Opening::ByPath(path)
                });
            }
        };
        if let Some(ownership) = request.create.filter(|_| place.entry.is_none() || request.exclusive) {
            let (name, file) = (place.vacancy()?.clone(), cache.leases.next_number());
            match cache.make(&place, Kind::File, ownership, b"", self.link.look(|state| state.room()))? {
                Local::Done => place.entry = file.map(|(file, _)| walk::Node { file: file.0, kind: Kind::File.into() }),
                Local::Blocked => return Ok(Opening::Blocked),
                Local::Remote => return Ok(Opening::ByPath(Path { start: place.directory.0, names: name })),
            }
        }
        let file = found(cache, &place)?.regular_file(&route.origin.names)?;
        Ok(match cache.use_lease(file, request.write) {
            true => {
                // The open and the close.
                cache.leases.note_saved(&[file], 2);
                Opening::Done(Handle::open(cache, file, 0, request.write, &route.origin.names))
            }
            false => Opening::Existing(place),
        })
    }

    /// Also returns where the path is to be resumed.
    pub(crate) async fn open_at_server(
        &self,
        path: Path,
        request: &OpenRequest,
        origin: &Path,
    ) -> Result<(Result<Handle>, Option<Path>)> {
        let directory = path.split_first().filter(|(_, is_last)| *is_last).map(|_| FileId(path.start));
        let errand = match request.create {
            Some(_) => self.change_at_server(directory.as_slice(), Terms::default()).await?,
            None => self.lookup(&path, Terms::default()).await?,
        };
        let (opened, resume) =
            self.open_on(errand, OpenRequest { path: Some(path), ..request.clone() }, &origin.names).await;
        Ok(match opened {
            Ok(Ok(handle)) => (Ok(handle), None),
            Ok(Err(file)) => (self.reopen(file, request.write, origin).await, None),
            Err(error) => (Err(error), resume),
        })
    }

    /// Opens a file by its number, under a lease if the server will give one.
    pub(crate) async fn reopen(&self, file: FileId, write: bool, origin: &Path) -> Result<Handle> {
        let opening = {
            let mut cache = self.cache();
            if cache.queue.destroys(file) {
                return Err(Error::new(ErrorKind::Stale, format!("file {file} no longer exists")));
            }
            cache.leases.opening.insert(file);
            Pinned(self, file)
        };
        let opened = self.ask_to_open(file, write, origin).await;
        drop(opening);
        if opened.is_err() && self.cache().leases.get(file).is_some_and(|held| held.attributes.links == 0) {
            self.release_if_nameless(file).await;
        }
        opened
    }

    async fn ask_to_open(&self, file: FileId, write: bool, origin: &Path) -> Result<Handle> {
        let (path, request) = (Path::of_file(file), self.request_to_open(file, write));
        let mut overtaken = 0;
        loop {
            let (cached_file, cached_version) =
                self.cache().cached_version(file).map_or((0, 0), |version| (file.0, version));
            let terms = Terms {
                wants_handle: overtaken >= MOST_OVERTAKEN,
                insists: self.needs.insists,
                cached_file,
                cached_version,
                ..Terms::default()
            };
            match self.open_on(self.lookup(&path, terms).await?, request.clone(), &origin.names).await.0? {
                Ok(handle) => return Ok(handle),
                Err(_) if overtaken > MOST_OVERTAKEN + super::MOST_RESTARTS => {
                    return Err(self.link.look(|state| state.excuse()));
                }
                Err(_) => overtaken += 1,
            }
        }
    }

    /// Has the server say whether a name exists.
    pub(super) async fn learn_name(&self, path: Path) -> Result<()> {
        match self.describe_leased(path, StatRequest { no_follow: true, ..StatRequest::default() }).await {
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => Err(error),
            _ => Ok(()),
        }
    }
}

/// To know that a name is missing saves a call too.
fn found(cache: &mut Cache, place: &Place) -> Result<walk::Node> {
    place.node().inspect_err(|_| cache.leases.note_saved(&[], 1))
}

fn known_entries(cache: &mut Cache, place: &Place) -> Result<Option<Vec<Entry>>> {
    let node = place.node()?;
    if !node.is_directory() {
        return Err(fault(ErrorKind::NotDirectory, place.name.as_deref().unwrap_or(b".")));
    }
    let listing =
        cache.leases.consult(node.id()).and_then(|held| held.listing.as_ref()).filter(|listing| listing.is_complete());
    Ok(listing.map(|listing| {
        listing.nodes().map(|(name, node)| Entry { name: name.clone(), file: node.file, kind: node.kind }).collect()
    }))
}
