//! Changing names and attributes: in the cache where sole leases allow it, and otherwise at the server.

use bytes::Bytes;
use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::walk::Place;
use spritefs_proto::{
    Changed, Kind, LinkRequest, MakeRequest, Ownership, Path, RemoveRequest, RenameRequest, SetAttributesRequest,
    StatRequest, Terms, TreeUse, Unary,
};

use super::context::Context;
use super::leased_call::{LeasedCall, Route, leased_cache};
use super::{lookups, returns, trees, write_back};
use crate::borrower::Needs;
use crate::cache::Cache;
use crate::cache::changes::{self, Local};
use crate::coherence::{Mark, Walked};
use crate::counts::Cause;
use crate::data::Selection;
use crate::link::{CallKind, SessionState};

/// What a rename does about a file that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renaming {
    Replace,
    Refuse,
    Exchange,
}

/// Whether the data of closed files must reach the server before a change does. `names::closed` says why.
#[derive(Clone, Copy, PartialEq)]
enum Barrier {
    No,
    Yes,
    /// The change also removes the file at its last path, if there is one.
    Removal,
}

/// Only a symbolic link has a `target`.
pub async fn make(
    cx: &Context,
    path: Path,
    kind: Kind,
    owner: Ownership,
    target: &[u8],
    needs: Needs,
) -> Result<FileId> {
    let locally =
        |cache: &mut Cache, places: &[Place]| changes::make(cache, &places[0], kind, owner, target, cx.room());
    let request = |[path]: [Path; 1]| {
        let (path, ownership, target) = (Some(path), Some(owner), Bytes::copy_from_slice(target));
        MakeRequest { call: None, path, kind: kind.into(), ownership, target, file: 0 }
    };
    Ok(FileId(change(cx, Barrier::No, [path], needs, locally, request).await?.made))
}

/// The paths are the existing one and the new one.
pub async fn link(cx: &Context, paths: [Path; 2], needs: Needs) -> Result<()> {
    link_as(cx, paths, false, needs).await
}

/// The file's data goes first, so that its first name never shows less than had been written by then.
pub async fn name_file(cx: &Context, file: FileId, name: Path, needs: Needs) -> Result<()> {
    write_back::flush_file(cx, file, Cause::Recall).await?;
    link_as(cx, [Path::of_file(file), name], true, needs).await
}

async fn link_as(cx: &Context, paths: [Path; 2], is_first: bool, needs: Needs) -> Result<()> {
    let locally = |cache: &mut Cache, places: &[Place]| changes::link(cache, &places[0], &places[1], cx.room());
    let request =
        |[existing, new]: [Path; 2]| LinkRequest { call: None, existing: Some(existing), new: Some(new), is_first };
    change(cx, Barrier::Yes, paths, needs, locally, request).await.map(drop)
}

pub async fn remove(cx: &Context, path: Path, directory: bool, needs: Needs) -> Result<()> {
    let locally = |cache: &mut Cache, places: &[Place]| changes::remove(cache, &places[0], directory, cx.room());
    let request = |[path]: [Path; 1]| RemoveRequest { call: None, path: Some(path), directory };
    change(cx, Barrier::Removal, [path], needs, locally, request).await.map(drop)
}

pub async fn rename(cx: &Context, paths: [Path; 2], renaming: Renaming, needs: Needs) -> Result<()> {
    let (no_replace, exchange) = (renaming == Renaming::Refuse, renaming == Renaming::Exchange);
    let locally = |cache: &mut Cache, places: &[Place]| {
        let is_doubted = places[0].entry.is_some_and(|node| cx.link.look(|state| state.unshipped().doubts(node.file)));
        if is_doubted || exchange {
            return Ok(Local::Remote);
        } else if no_replace {
            places[0].node().and(places[1].vacancy())?;
        }
        changes::rename(cache, &places[0], &places[1], cx.room())
    };
    let request = |[from, to]: [Path; 2]| RenameRequest {
        from: Some(from),
        to: Some(to),
        no_replace,
        exchange,
        ..Default::default()
    };
    let barrier = if renaming == Renaming::Replace { Barrier::Removal } else { Barrier::Yes };
    change(cx, barrier, paths, needs, locally, request).await.map(drop)
}

pub async fn set_attributes(cx: &Context, path: Path, request: SetAttributesRequest, needs: Needs) -> Result<()> {
    let (mut route, terms) = (Route::new(path), Terms { yields: needs.yields, ..Terms::default() });
    if !cx.config.leases() {
        return send(cx, SetAttributesRequest { path: Some(route.at), ..request }, &[], terms).await.map(drop);
    }
    loop {
        let walked = route.walk(&mut *leased_cache(cx).await?, !request.no_follow)?;
        let (path, file) = match walked {
            Walked::Stuck(path) => (path, None),
            Walked::Found(place) => match set_attributes_locally(cx, &place, &request).await? {
                Local::Done => return cx.append_journal().await,
                Local::Blocked => {
                    write_back::flush_queue(cx).await?;
                    continue;
                }
                Local::Remote => (route.address(cx, &place).await?, Some(place.node()?.id())),
            },
        };
        // The server would recall the data, and the time that the reply brings would then look older than the data's.
        if let Some(file) = file.filter(|_| request.modified.is_some()) {
            write_back::flush_file(cx, file, Cause::Recall).await?;
            // After a crash, the journal must not bring that data back, with its time.
            cx.sync_journal().await?;
        }
        let sent =
            send(cx, SetAttributesRequest { path: Some(path), ..request.clone() }, file.as_slice(), terms.clone());
        if route.take_outcome(sent.await, None)?.is_some() {
            return Ok(());
        }
    }
}

/// Returns once all changes to names and attributes so far would survive a power cut.
pub async fn sync(cx: &Context) -> Result<()> {
    if !cx.policy().uses_nvram() {
        write_back::flush_queue(cx).await?;
    }
    write_back::finish_sync(cx).await
}

async fn set_attributes_locally(cx: &Context, place: &Place, request: &SetAttributesRequest) -> Result<Local> {
    let file = place.node()?.id();
    let locks = cx.cache().locks(file);
    // A write-back that landed later would undo the new time.
    let (_no_write_back, mut cache) = (locks.sending.lock().await, cx.cache());
    if !cx.link.look(SessionState::has_lease) {
        return Ok(Local::Remote);
    }
    let local = changes::set_attributes(&mut cache, place, request, cx.room())?;
    if local == Local::Done {
        cache.leases.credit_walk(&[file], 1);
    }
    Ok(local)
}

/// What came of trying a change in the cache, with what the server would need to make it instead.
struct Attempt<const N: usize> {
    local: Local,
    /// The number that a file made in the cache has.
    made: FileId,
    /// Each is a name in a directory, where that is known.
    paths: [Path; N],
    /// The files that the change may touch, as far as they are known.
    files: Vec<FileId>,
    page_after: Option<Bytes>,
}

/// `locally` tries the change in the cache, given the places that the paths name. `request` makes the call for it. The
/// outcome names the file, if one was made.
async fn change<const N: usize, R: Unary<Reply = Changed>>(
    cx: &Context,
    barrier: Barrier,
    paths: [Path; N],
    needs: Needs,
    locally: impl Fn(&mut Cache, &[Place]) -> Result<Local>,
    request: impl Fn([Path; N]) -> R,
) -> Result<Changed> {
    if !cx.config.leases() {
        flush_closed(cx, barrier, &paths).await?;
        return send(cx, request(paths), &[], Terms::default()).await;
    }
    let (mut routes, mut may_recall_tree) = (paths.map(Route::new), barrier == Barrier::Removal && N == 1);
    loop {
        // What is wrong with the first path comes first, so the server judges a fault in the second.
        for (index, route) in routes.iter_mut().enumerate() {
            match approach(cx, route).await {
                Err(error) if index == 0 || error.kind() == ErrorKind::Unavailable => return Err(error),
                _ => {}
            }
        }
        if barrier != Barrier::No {
            await_closed_late_data(cx).await?;
        }
        let Attempt { local, made, paths, files, page_after } =
            attempt(&mut *leased_cache(cx).await?, &routes, &locally)?;
        if local == Local::Remote
            && std::mem::take(&mut may_recall_tree)
            && trees::note_conflict(cx, TreeUse::Remove, FileId(paths[0].start)).await
        {
            continue;
        }
        let outcome = match local {
            Local::Done => return cx.append_journal().await.map(|()| Changed { made: made.0, ..Changed::default() }),
            Local::Blocked => {
                write_back::flush_queue(cx).await?;
                continue;
            }
            Local::Remote => {
                flush_closed(cx, barrier, &paths).await?;
                let watches = Vec::from_iter(paths.iter().filter(|_| needs.watches).map(|path| path.start));
                let _watched =
                    Vec::from_iter(watches.iter().map(|directory| cx.mark(FileId(*directory), Mark::Watched)));
                send(
                    cx,
                    request(paths),
                    &files,
                    Terms { page_after, watches, yields: needs.yields, ..Terms::default() },
                )
                .await
            }
        };
        // Only a path with names can be followed anew, so a file that is given by number has no say.
        let mut named = routes.iter_mut().filter(|route| N == 1 || !route.origin.names.is_empty());
        named.try_for_each(|route| route.take_outcome(outcome.clone(), None).map(drop))?;
        if outcome.is_ok() || routes.iter().all(|route| route.origin.names.is_empty()) {
            return outcome;
        }
        routes.iter_mut().for_each(|route| route.at = route.origin.clone());
    }
}

fn attempt<const N: usize>(
    cache: &mut Cache,
    routes: &[Route; N],
    locally: impl Fn(&mut Cache, &[Place]) -> Result<Local>,
) -> Result<Attempt<N>> {
    let (mut places, mut paths, mut files) = (Vec::new(), routes.each_ref().map(|route| route.at.clone()), Vec::new());
    for (index, (route, path)) in routes.iter().zip(&mut paths).enumerate() {
        match route.walk(cache, false) {
            Ok(Walked::Found(place)) => {
                if let Some(name) = &place.name {
                    *path = Path { start: place.directory.0, names: name.clone() };
                    files.push(place.directory);
                }
                files.extend(place.entry.map(|entry| entry.id()));
                places.push(place);
            }
            Ok(Walked::Stuck(rest)) => {
                files.push(FileId(rest.start));
                *path = rest;
            }
            Err(error) if index == 0 => return Err(error),
            Err(_) => files.push(FileId(path.start)),
        }
    }
    let made = cache.leases.numbers.peek().unwrap_or_default().0;
    let local = if places.len() == N { locally(cache, &places)? } else { Local::Remote };
    cache.leases.credit_walk(&files, (local == Local::Done).into());
    let (is_of_file, directory) =
        (places.first().is_some_and(|place| place.occupant().is_ok()), FileId(paths[0].start));
    let mut page_after = None;
    match local {
        Local::Done if is_of_file => cache.leases.contention.note_queued(),
        // A page makes the leases of a directory's files sole, so that the next ones can be changed here.
        Local::Remote if is_of_file => {
            let due = cache.leases.miss(directory, &paths[0].names);
            page_after = due.filter(|_| cache.leases.contention.should_ask_for_page(directory));
        }
        _ => {}
    }
    Ok(Attempt { local, made, paths, files, page_after })
}

/// Follows the route to the directory of its last name. It looks up the name too, if that may make the change a local
/// one.
async fn approach(cx: &Context, route: &mut Route) -> Result<()> {
    let Walked::Stuck(mut path) = route.walk(&mut *leased_cache(cx).await?, false)? else { return Ok(()) };
    if let Some(slash) = path.names.iter().rposition(|byte| *byte == b'/') {
        let start = FileId(path.start);
        if cx.cache().leases.is_contended(start) {
            route.at = path;
            return Ok(());
        }
        let parent = Path { start: path.start, names: [&path.names[..slash], b"/."].concat().into() };
        let parent = match lookups::describe(cx, parent, StatRequest::default()).await {
            // The change itself will say where its whole path goes on, or start over.
            Err(error) if matches!(error.kind(), ErrorKind::Elsewhere | ErrorKind::Stale) => return Ok(()),
            described => described?.attributes.unwrap_or_default().file,
        };
        let leases = &mut cx.cache().leases;
        if leases.get(start).is_none() {
            leases.contention.note_refused(start);
        }
        path = Path { start: parent, names: path.names.slice(slash + 1..) };
    }
    route.at = path.clone();
    let is_ours = cx.cache().leases.sole(FileId(path.start)).is_some();
    if is_ours { lookups::learn_name(cx, path).await } else { Ok(()) }
}

/// `files` are those that the call may change, as far as they are known.
async fn send(cx: &Context, request: impl Unary<Reply = Changed>, files: &[FileId], terms: Terms) -> Result<Changed> {
    let changed = LeasedCall::to_change(cx, files, terms).await?.send(request, CallKind::Waited).await.0;
    if let Ok(changed) = &changed {
        cx.discard(FileId(changed.destroyed)).await;
    }
    for file in files {
        returns::release_if_nameless(cx, *file).await;
    }
    changed
}

/// Sends the data of closed files ahead of a barrier that the server is about to be asked for. If the barrier removes
/// the last name of such a file, that file's data can die unsent.
async fn flush_closed(cx: &Context, barrier: Barrier, paths: &[Path]) -> Result<()> {
    if barrier == Barrier::No || cx.cache().closed.files().next().is_none() {
        return Ok(());
    }
    let mut spared = None;
    let may_be_doomed = |doomed: &&Path| {
        let mut cache = cx.cache();
        // A program that renames the file that it has just closed needs no call to learn that this is not the one.
        let moved =
            (paths.first() != Some(doomed)).then(|| cache.leases.named_file(FileId(paths[0].start), &paths[0].names));
        cache.closed.files().any(|file| Some(file) != moved.flatten().map(|moved| moved.id()))
    };
    if let Some(doomed) = paths.last().filter(|_| barrier == Barrier::Removal).filter(may_be_doomed) {
        let request = StatRequest { no_follow: true, ..StatRequest::default() };
        let found =
            Box::pin(lookups::describe(cx, doomed.clone(), request)).await.ok().and_then(|reply| reply.attributes);
        spared = found.filter(|found| found.links == 1).map(|found| FileId(found.file));
    }
    let files = {
        let cache = cx.cache();
        Vec::from_iter(cache.closed.files().filter(|file| Some(*file) != spared || cache.precedes_barrier(*file)))
    };
    Box::pin(write_back::flush_many(cx, 0, &files, Selection::All, Cause::Recall)).await
}

/// This precedes the queueing of a barrier. A recall could not send the barrier while data that goes ahead of it is
/// late.
async fn await_closed_late_data(cx: &Context) -> Result<()> {
    let has_late_files = |cache: &Cache| cache.closed.files().any(|file| cache.files.is_late(file));
    if cx.link.look(SessionState::has_late_data) && has_late_files(&cx.cache()) {
        cx.link.await_late_data(cx.link.deadline()).await?;
    }
    Ok(())
}
