//! Opening files. A lease that is held saves the call. Otherwise the server's reply grants either a lease, or a handle
//! as in Sprite's protocol.

use bytes::Bytes;
use spritefs_common::{Error, ErrorKind, FileId, Result, Version};
use spritefs_proto::walk::{Node, Place};
use spritefs_proto::{Kind, OpenReply, OpenRequest, Ownership, Path, Terms};

use super::context::Context;
use super::leased_call::{LeasedCall, MAX_RESTARTS, Route, leased_cache};
use super::{lookups, returns, write_back};
use crate::borrower::Needs;
use crate::cache::changes::{self, Local};
use crate::cache::validity::{self, Unchanged};
use crate::cache::{Cache, leasing};
use crate::coherence::{Mark, Walked};
use crate::handle::Handle;
use crate::link::{CallKind, SessionState};

/// After this many leases that were overtaken, an open asks for a handle.
const MAX_OVERTAKEN: usize = 3;

/// Why a file is opened by its number.
#[derive(Clone, Copy, Default)]
pub struct Purpose {
    /// It is on behalf of a handle that exists, and so is not refused for a program that has begun to run since.
    pub reopens: bool,
    /// The borrower will cache the file in any case, so the open must bring a lease if it can, and otherwise a
    /// callback.
    pub insists: bool,
}

/// What an open has to do next.
enum Step {
    /// `is_new` says that the caller may take the file for created, though the server has not heard of it.
    Done {
        handle: Handle,
        is_new: bool,
    },
    Existing(Place),
    /// The server goes on from here, and creates the file if the request says so.
    ByPath(Path),
    /// The name is in a directory of ours, so the file can be made here if the server says that it is missing.
    LookFirst(Path),
    SendQueue,
}

/// What came of one Open call.
enum Opened {
    Handle(Handle),
    /// The end of the lease, or of the session, has overtaken the reply.
    Overtaken(FileId),
    /// With the path to go on from, if the server gives one.
    Failed(Error, Option<Path>),
}

pub fn owned(mode: u32) -> Ownership {
    Ownership { mode, ..Ownership::default() }
}

/// A request for a file that must not exist yet, and whose writes go straight to the server.
pub(super) fn uncached_creation(path: Path, ownership: Ownership) -> OpenRequest {
    let (path, create) = (Some(path), Some(ownership));
    OpenRequest { path, write: true, create, exclusive: true, writes_through: true, ..OpenRequest::default() }
}

pub async fn by_path(cx: &Context, request: OpenRequest, needs: Needs) -> Result<Handle> {
    let request = OpenRequest { writes_through: cx.policy().writes_through(), ..request };
    let (mut route, mut has_looked) = (Route::new(request.path.clone().unwrap_or_default()), false);
    if !cx.config.leases() {
        return without_lease(cx, request, CallKind::Waited).await;
    } else if request.nameless {
        return at_server(cx, route.at, &request, needs).await?.0;
    }
    loop {
        let step = in_cache(cx, &mut *leased_cache(cx).await?, &route, &request)?;
        let (outcome, resume) = match step {
            Step::Done { handle, is_new: false } => return Ok(handle),
            Step::Done { handle, is_new: true } => return journal_creation(cx, handle).await,
            Step::Existing(place) if route.has_restarted() => {
                at_server(cx, route.address(cx, &place).await?, &request, needs).await?
            }
            Step::Existing(place) => (
                under_lease(cx, place.node()?.id(), request.write, Purpose::default(), &route.origin.names).await,
                None,
            ),
            Step::LookFirst(path) if !std::mem::replace(&mut has_looked, true) => {
                lookups::learn_name(cx, path).await?;
                continue;
            }
            Step::ByPath(path) | Step::LookFirst(path) => at_server(cx, path, &request, needs).await?,
            Step::SendQueue => {
                write_back::flush_queue(cx).await?;
                continue;
            }
        };
        if let Some(handle) = route.take_outcome(outcome, resume)? {
            return Ok(handle);
        }
    }
}

pub async fn by_number(cx: &Context, file: FileId, write: bool, purpose: Purpose) -> Result<Handle> {
    match cx.config.leases() {
        true => under_lease(cx, file, write, purpose, &Bytes::new()).await,
        false => without_lease(cx, request_by_number(cx, file, write, purpose), CallKind::Waited).await,
    }
}

/// Gives a handle that the server knows, under either protocol.
pub(super) async fn without_lease(cx: &Context, request: OpenRequest, kind: CallKind) -> Result<Handle> {
    // Each try has the same number, so that the server opens the file only once.
    let (mut call, path) = (LeasedCall::plain(cx), request.path.clone().unwrap_or_default().names);
    loop {
        match send(cx, &mut call, request.clone(), kind, &path).await {
            Opened::Handle(handle) => return Ok(handle),
            Opened::Overtaken(_) => {}
            Opened::Failed(error, _) => return Err(error),
        }
    }
}

fn in_cache(cx: &Context, cache: &mut Cache, route: &Route, request: &OpenRequest) -> Result<Step> {
    let regular = |file| Some(Node { file, kind: Kind::File.into() });
    let mut place = match route.walk(cache, !request.exclusive)? {
        Walked::Found(place) => place,
        Walked::Stuck(path) if path.names.is_empty() => {
            return Ok(Step::Existing(Place { directory: FileId(0), name: None, entry: regular(path.start) }));
        }
        Walked::Stuck(path) => {
            let is_last = path.split_first().is_some_and(|(_, is_last)| is_last);
            let may_create = is_last && request.create.is_some() && cache.leases.sole(FileId(path.start)).is_some();
            return Ok(if may_create { Step::LookFirst(path) } else { Step::ByPath(path) });
        }
    };
    let creation = request.create.filter(|_| place.entry.is_none() || request.exclusive);
    if let Some(ownership) = creation {
        let (name, number) = (place.vacancy()?.clone(), cache.leases.numbers.peek());
        match changes::make(cache, &place, Kind::File, ownership, b"", cx.room())? {
            Local::Done => place.entry = number.and_then(|(file, _)| regular(file.0)),
            Local::Blocked => return Ok(Step::SendQueue),
            Local::Remote => return Ok(Step::ByPath(Path { start: place.directory.0, names: name })),
        }
    }
    let file = lookups::found(cache, &place)?.regular_file(&route.origin.names)?;
    if !leasing::use_for_contents(cache, file, request.write) {
        return Ok(Step::Existing(place));
    }
    // The leases have saved the open and the close.
    cache.leases.credit_walk(&[file], 2);
    let handle = Handle::new(cache, file, None, request.write, &route.origin.names);
    Ok(Step::Done { handle, is_new: request.create.is_some() && cache.queue.is_being_made(file) })
}

async fn journal_creation(cx: &Context, handle: Handle) -> Result<Handle> {
    let appended = cx.append_journal().await;
    appended.inspect_err(|_| _ = validity::close_handle(&mut cx.cache(), handle.file(), 0)).map(|()| handle)
}

/// `path` is what is left of the request's. This also returns where the server says to go on.
async fn at_server(
    cx: &Context,
    path: Path,
    request: &OpenRequest,
    needs: Needs,
) -> Result<(Result<Handle>, Option<Path>)> {
    let directory = path.split_first().filter(|(_, is_last)| *is_last).map(|_| FileId(path.start));
    let origin = request.path.clone().unwrap_or_default().names;
    let terms = Terms { yields: needs.yields, ..Terms::default() };
    let mut call = match request.create {
        Some(_) => LeasedCall::to_change(cx, directory.as_slice(), terms).await?,
        None => LeasedCall::to_look_up(cx, &path, Terms::default()).await?,
    };
    let opened =
        send(cx, &mut call, OpenRequest { path: Some(path), ..request.clone() }, CallKind::Waited, &origin).await;
    drop(call);
    Ok(match opened {
        Opened::Handle(handle) => (Ok(handle), None),
        Opened::Overtaken(file) => (under_lease(cx, file, request.write, Purpose::default(), &origin).await, None),
        Opened::Failed(error, resume) => (Err(error), resume),
    })
}

/// Opens a file by its number, under a lease if the server will give one.
async fn under_lease(cx: &Context, file: FileId, write: bool, purpose: Purpose, path: &Bytes) -> Result<Handle> {
    let opening = cx.mark(file, Mark::Opening);
    if cx.cache().queue.destroys(file) {
        return Err(Error::new(ErrorKind::Stale, format!("file {file} no longer exists")));
    }
    let opened = ask_for_lease(cx, file, write, purpose, path).await;
    drop(opening);
    if opened.is_err() && cx.cache().leases.get(file).is_some_and(|held| held.attributes.links == 0) {
        returns::release_if_nameless(cx, file).await;
    }
    opened
}

async fn ask_for_lease(cx: &Context, file: FileId, write: bool, purpose: Purpose, path: &Bytes) -> Result<Handle> {
    for overtaken in 0..=MAX_OVERTAKEN + MAX_RESTARTS + 1 {
        let mut terms =
            Terms { wants_handle: overtaken >= MAX_OVERTAKEN, insists: purpose.insists, ..Terms::default() };
        if let Some(version) = cached_version(&cx.cache(), file) {
            (terms.cached_file, terms.cached_version) = (file.0, version.0);
        }
        let mut call = LeasedCall::to_look_up(cx, &Path::of_file(file), terms).await?;
        match send(cx, &mut call, request_by_number(cx, file, write, purpose), CallKind::Waited, path).await {
            Opened::Handle(handle) => return Ok(handle),
            Opened::Overtaken(_) => {}
            Opened::Failed(error, _) => return Err(error),
        }
    }
    Err(cx.link.look(SessionState::why_unavailable))
}

/// The version that the file's blocks were cached under, if there are any.
fn cached_version(cache: &Cache, file: FileId) -> Option<Version> {
    cache.files.get(file)?.version().filter(|_| cache.blocks.table().has_blocks(file))
}

fn request_by_number(cx: &Context, file: FileId, write: bool, Purpose { reopens, insists }: Purpose) -> OpenRequest {
    let (path, writes_through) = (Some(Path::of_file(file)), cx.policy().writes_through());
    OpenRequest { path, write, writes_through, reopens, wants_callback: insists, ..OpenRequest::default() }
}

/// Makes the call and applies its reply. `path` is kept for naming a conflict copy.
async fn send(cx: &Context, call: &mut LeasedCall<'_>, request: OpenRequest, kind: CallKind, path: &Bytes) -> Opened {
    let write = request.write;
    let (reply, grants) = match call.send(request, kind).await {
        (Ok(reply), grants) => (reply, grants),
        (Err(error), grants) => return Opened::Failed(error, grants.resume),
    };
    let (ticket, attributes) = (&call.ticket, reply.attributes.unwrap_or_default());
    let file = FileId(attributes.file);
    let unchanged = ticket.terms().map(|terms| Unchanged {
        file: FileId(terms.cached_file),
        since: Version(terms.cached_version),
        stretches: &grants.unchanged,
    });
    if let Some(lease) = &grants.opened {
        let locks = cx.cache().locks(file);
        let (_alone, mut cache) = (locks.operation.write().await, cx.cache());
        return match ticket.is_current() && leasing::apply_open(&mut cache, &reply, lease, ticket.number, unchanged) {
            true => Opened::Handle(Handle::new(&mut cache, file, None, write, path)),
            false => Opened::Overtaken(file),
        };
    }
    let handle = {
        let mut cache = cx.cache();
        // If the session has ended since the reply, its reclaim has missed this handle.
        if !ticket.is_current() {
            return Opened::Overtaken(file);
        }
        cache.files.entry(file).add_handle(ticket.number, write, attributes.version);
        Handle::new(&mut cache, file, Some((ticket.number, attributes.version)), write, path)
    };
    let alone = handle.locks().operation.write().await;
    // A reclaim since then has named the handle, but not the caching that this reply allows.
    let cacheable = reply.cacheable && kind != CallKind::Late && ticket.is_current();
    validity::apply_handle(&mut cx.cache(), OpenReply { cacheable, ..reply }, ticket.number, unchanged);
    drop(alone);
    Opened::Handle(handle)
}
