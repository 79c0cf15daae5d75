//! Changing names and attributes: in the cache where the leases allow it, and otherwise at the server.

use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::walk::Place;
use spritefs_proto::*;

use super::Route;
use crate::cache::{Cache, Local, Selection};
use crate::leases::Walked;
use crate::names::Order;
use crate::{Cause, Client};

impl Client {
    /// `locally` is given the places that the paths name, and the space that is left. `request` is given each as a
    /// name in a directory, where that is known. The outcome names the file, if one was made.
    pub(crate) async fn change_names<const N: usize, R: Unary<Reply = Changed>>(
        &self,
        order: Order,
        paths: [Path; N],
        locally: impl Fn(&mut Cache, &[Place], u64) -> Result<Local>,
        request: impl Fn([Path; N]) -> R,
    ) -> Result<Changed> {
        let mut routes = paths.map(Route::new);
        loop {
            // What is wrong with the first path comes first, so the server judges a fault in the second.
            for (index, route) in routes.iter_mut().enumerate() {
                match self.approach(route).await {
                    Err(error) if index == 0 || error.kind() == ErrorKind::Unavailable => return Err(error),
                    _ => {}
                }
            }
            if order != Order::Any {
                self.await_closed_late_data().await?;
            }
            let (mut places, mut paths, mut files) =
                (Vec::new(), routes.each_ref().map(|route| route.at.clone()), Vec::new());
            let (local, made, page_after) = {
                let mut cache = self.leased_cache().await?;
                for (index, path) in paths.iter_mut().enumerate() {
                    let walked = cache.leases.walk(path, false);
                    match if index == 0 { walked? } else { walked.unwrap_or_else(|_| Walked::Stuck(path.clone())) } {
                        Walked::Found(place) => {
                            place
                                .name
                                .iter()
                                .for_each(|name| *path = Path { start: place.directory.0, names: name.clone() });
                            files.extend(
                                place
                                    .name
                                    .as_ref()
                                    .map(|_| place.directory)
                                    .into_iter()
                                    .chain(place.entry.map(|entry| entry.id())),
                            );
                            places.push(place);
                        }
                        Walked::Stuck(rest) => {
                            files.push(FileId(rest.start));
                            *path = rest;
                        }
                    }
                }
                let (room, made) =
                    (self.link.look(|state| state.room()), cache.leases.next_number().unwrap_or_default().0);
                let local = if places.len() == N { locally(&mut cache, &places, room)? } else { Local::Remote };
                cache.leases.note_saved(&files, (local == Local::Done).into());
                // A page makes the leases of a directory's files sole, so that the next ones can be changed here.
                let is_of_file = places.first().is_some_and(|place| place.occupant().is_ok());
                if is_of_file && local == Local::Done {
                    cache.leases.note_queued();
                }
                let wants_page = is_of_file && local == Local::Remote;
                (
                    local,
                    made,
                    wants_page.then(|| cache.leases.miss_of_change(FileId(paths[0].start), &paths[0].names)).flatten(),
                )
            };
            let outcome = match local {
                Local::Done => return Ok(Changed { made: made.0, ..Changed::default() }),
                Local::Blocked => {
                    self.flush_names().await?;
                    continue;
                }
                Local::Remote => {
                    self.keep_order(order, &paths).await?;
                    let watches = Vec::from_iter(paths.iter().filter(|_| self.needs.watches).map(|path| path.start));
                    let _watching = Vec::from_iter(watches.iter().map(|directory| self.watch(FileId(*directory))));
                    self.send_change(request(paths), &files, Terms { page_after, watches, ..Terms::default() }).await
                }
            };
            // Only a path with names can be followed anew, so a file that is given by number has no say.
            let mut named = routes.iter_mut().filter(|route| N == 1 || !route.origin.names.is_empty());
            named.try_for_each(|route| route.heed(outcome.clone(), None).map(drop))?;
            if outcome.is_ok() || routes.iter().all(|route| route.origin.names.is_empty()) {
                return outcome;
            }
            routes.iter_mut().for_each(|route| route.at = route.origin.clone());
        }
    }

    pub(crate) async fn set_attributes_leased(&self, path: Path, request: SetAttributesRequest) -> Result<()> {
        let mut route = Route::new(path);
        loop {
            let walked = self.leased_cache().await?.leases.walk(&route.at, !request.no_follow)?;
            let (path, file) = match walked {
                Walked::Stuck(path) => (path, None),
                Walked::Found(place) => {
                    let file = place.node()?.id();
                    match self.set_attributes_locally(&place, &request).await? {
                        Local::Done => {
                            self.cache().leases.note_saved(&[file], 1);
                            return Ok(());
                        }
                        Local::Blocked => {
                            self.flush_names().await?;
                            continue;
                        }
                        Local::Remote => (self.address(&route, &place).await?, Some(file)),
                    }
                }
            };
            // The server would recall it, and the time that the reply brings would then look older than the data's.
            if let Some(file) = file.filter(|_| request.modified.is_some()) {
                self.flush(file, Selection::All, Cause::Recall).await?;
            }
            let sent = self.send_change(
                SetAttributesRequest { path: Some(path), ..request.clone() },
                file.as_slice(),
                Terms::default(),
            );
            if route.heed(sent.await, None)?.is_some() {
                return Ok(());
            }
        }
    }

    async fn set_attributes_locally(&self, place: &Place, request: &SetAttributesRequest) -> Result<Local> {
        let locks = self.cache().locks(place.node()?.id());
        // A write-back that landed later would undo the new time.
        let _no_write_back = locks.sending.lock().await;
        let mut cache = self.cache();
        match self.link.look(|state| state.lease.is_valid().then(|| state.room())) {
            Some(room) => cache.set_attributes(place, request, room),
            None => Ok(Local::Remote),
        }
    }

    /// Follows the route to the directory of its last name; and to the name, if that may make the change a local one.
    async fn approach(&self, route: &mut Route) -> Result<()> {
        let Walked::Stuck(mut path) = self.leased_cache().await?.leases.walk(&route.at, false)? else { return Ok(()) };
        if let Some(slash) = path.names.iter().rposition(|byte| *byte == b'/') {
            let start = FileId(path.start);
            if self.cache().leases.was_refused(start) {
                route.at = path;
                return Ok(());
            }
            let parent = Path { start: path.start, names: [&path.names[..slash], b"/."].concat().into() };
            path = match self.describe_leased(parent, StatRequest::default()).await {
                Ok(parent) => {
                    self.cache().leases.note_asking(start);
                    Path { start: parent.attributes.unwrap_or_default().file, names: path.names.slice(slash + 1..) }
                }
                // The change itself will say where its whole path goes on, or start over.
                Err(error) if matches!(error.kind(), ErrorKind::Elsewhere | ErrorKind::Stale) => return Ok(()),
                Err(error) => return Err(error),
            };
        }
        route.at = path.clone();
        let is_ours = self.cache().leases.sole(FileId(path.start)).is_some();
        if is_ours { self.learn_name(path).await } else { Ok(()) }
    }

    /// `files` are those that it may change, as far as they are known.
    async fn send_change(
        &self,
        request: impl Unary<Reply = Changed>,
        files: &[FileId],
        terms: Terms,
    ) -> Result<Changed> {
        let changed = self.change_at_server(files, terms).await?.send(request).await.0;
        changed.iter().for_each(|changed| self.discard(FileId(changed.destroyed)));
        for file in files {
            self.release_if_nameless(*file).await;
        }
        changed
    }
}
