//! Describing files and listing directories. Sprite's protocol caches no names, so there each of these is a call.

use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::walk::{Node, Place, fault};
use spritefs_proto::{Entry, ListRequest, Path, StatReply, StatRequest, Terms};

use super::context::Context;
use super::leased_call::{LeasedCall, Route, leased_cache};
use super::{statahead, trees, write_back};
use crate::cache::{Cache, leasing, validity};
use crate::coherence::{Held, Walked};
use crate::link::CallKind;

pub async fn describe(cx: &Context, path: Path, request: StatRequest) -> Result<StatReply> {
    let mut route = Route::new(path);
    loop {
        let mut walked = Walked::Stuck(route.at.clone());
        if cx.config.leases() {
            let mut cache = leased_cache(cx).await?;
            walked = route.walk(&mut cache, !request.no_follow)?;
            if let Walked::Found(place) = &walked
                && let file = found(&mut cache, place)?.id()
                && let Some(described) = leasing::describe(&mut cache, file)
            {
                let paying = leasing::describing_pays(&cache, file).then_some(file);
                cache.leases.credit_walk(paying.as_slice(), 1);
                return Ok(described);
            }
        }
        let (path, leases_ahead) = match walked {
            Walked::Found(place) => (route.address(cx, &place).await?, statahead::lease_ahead(cx, &place)),
            Walked::Stuck(path) => (path, Vec::new()),
        };
        let mut call = LeasedCall::to_look_up(cx, &path, Terms { leases_ahead, ..Terms::default() }).await?;
        let (outcome, grants) = call.send(StatRequest { path: Some(path), ..request.clone() }, CallKind::Waited).await;
        let Some(reply) = take_outcome(cx, &mut route, outcome, grants.resume)? else { continue };
        let reply = add_own_changes(&mut cx.cache(), reply, call.ticket.number);
        if let Some(reply) = reply {
            trees::note_contested(cx, &grants.contested).await;
            return Ok(reply);
        }
        cx.link.await_late_data(cx.link.deadline()).await?;
    }
}

/// The entries are in the byte order of their names.
pub async fn list(cx: &Context, path: Path) -> Result<Vec<Entry>> {
    let (mut route, mut entries) = (Route::new(path), Vec::<Entry>::new());
    loop {
        let (mut path, mut is_behind) = (route.at.clone(), false);
        if cx.config.leases() {
            let mut cache = leased_cache(cx).await?;
            match route.walk(&mut cache, true)? {
                Walked::Stuck(rest) => path = rest,
                Walked::Found(place) => {
                    let directory = place.node()?.id();
                    if let Some(entries) = known_entries(&mut cache, &place)? {
                        cache.leases.credit_walk(&[directory], 1);
                        return Ok(entries);
                    }
                    (path, is_behind) =
                        (Path::of_file(directory), cache.queue.last_relying_on(directory, false).is_some());
                }
            }
        }
        if is_behind {
            write_back::flush_queue(cx).await?;
        }
        let after = entries.last().map(|last| last.name.clone()).unwrap_or_default();
        // More leases would push out the first ones unused. Statahead asks for them when the program gets there.
        let names_only = cx.config.follows_scans() && entries.len() >= cx.cache().leases.capacity() / 2;
        let mut call = LeasedCall::to_look_up(cx, &path, Terms { names_only, ..Terms::default() }).await?;
        let (outcome, grants) = call.send(ListRequest { call: None, path: Some(path), after }, CallKind::Waited).await;
        let Some(page) = take_outcome(cx, &mut route, outcome, grants.resume)? else { continue };
        trees::note_contested(cx, &grants.contested).await;
        let more = page.more && !page.entries.is_empty();
        entries.extend(page.entries);
        if !more {
            return Ok(entries);
        }
    }
}

/// Has the server say whether a name exists, so that the directory's lease covers the answer.
pub(super) async fn learn_name(cx: &Context, path: Path) -> Result<()> {
    match describe(cx, path, StatRequest { no_follow: true, ..StatRequest::default() }).await {
        Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => Err(error),
        _ => Ok(()),
    }
}

/// To know that a name is missing saves a call too.
pub(super) fn found(cache: &mut Cache, place: &Place) -> Result<Node> {
    place.node().inspect_err(|_| cache.leases.credit_walk(&[], 1))
}

/// Without leases the server has followed the whole path, so its answer is final.
fn take_outcome<T>(cx: &Context, route: &mut Route, outcome: Result<T>, resume: Option<Path>) -> Result<Option<T>> {
    if cx.config.leases() { route.take_outcome(outcome, resume) } else { outcome.map(Some) }
}

/// Adds what the server had not seen by call number `call`. Returns nothing if late data has to be settled first.
fn add_own_changes(cache: &mut Cache, mut reply: StatReply, call: u64) -> Option<StatReply> {
    let attributes = reply.attributes.get_or_insert_default();
    let file = FileId(attributes.file);
    if cache.leases.get(file).is_some_and(Held::is_exclusive)
        && let Some(described) = leasing::describe(cache, file)
    {
        return Some(described);
    } else if reply.caller_writes {
        validity::overlay(cache, attributes, call);
    }
    (!cache.files.is_late(file)).then_some(reply)
}

fn known_entries(cache: &mut Cache, place: &Place) -> Result<Option<Vec<Entry>>> {
    let node = place.node()?;
    if !node.is_directory() {
        return Err(fault(ErrorKind::NotDirectory, place.name.as_deref().unwrap_or(b".")));
    }
    let listing = cache.leases.consult(node.id()).and_then(|held| held.listing.as_ref());
    Ok(listing.filter(|listing| listing.is_complete()).map(|listing| {
        listing.nodes().map(|(name, node)| Entry { name: name.clone(), file: node.file, kind: node.kind }).collect()
    }))
}
