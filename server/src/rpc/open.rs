//! Open and Close, for both protocols.
//!
//! An open finds or makes its file, chooses between a lease and a handle, and has whoever is in the way called back.
//! It then grants in one transaction. With nobody in the way, that transaction is the whole call.

use std::collections::BTreeMap;

use bytes::Bytes;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::walk::{Node, fault};
use spritefs_proto::{Changed, CloseRequest, Demand, Kind, Lease, Level, OpenReply, OpenRequest, Path, Stretch};

use super::call::{Call, DataRecall, Outcome, Recall, Txn, discard};
use super::exactly_once::{earlier_outcome, record};
use super::{leases, versions};
use crate::coherence::{Access, Need, leases_in_way, sharing_after_open};
use crate::namespace::{Lookup, NewFile};
use crate::store::schema::Inode;
use crate::store::{Attempt, Intent};

/// What an open gives its client.
#[derive(Clone, Copy, PartialEq)]
enum Given {
    Lease,
    /// Sprite's protocol, which also serves the files that are too contended for leases.
    Handle {
        is_cacheable: bool,
    },
}

struct Opened {
    reply: OpenReply,
    lease: Option<Lease>,
    unchanged: Vec<Stretch>,
}

pub async fn open(call: &mut Call<'_>, request: OpenRequest) -> Result<OpenReply> {
    let most = call.context.config.max_open_files;
    if call.context.coherence.lock().table.opens().handle_count(call.caller.client) >= most {
        return Err(Error::unavailable(format!("a client can have {most} files open; close some")));
    }
    let (path, mut created) = (request.path.clone().unwrap_or_default(), false);
    let body = |txn: &mut Txn| {
        // Once it has waited for a file, an open stays with it, whatever becomes of the name.
        let file = match txn.locked_file() {
            Some(file) => file,
            None => match find_or_create(txn, &path, &request)? {
                Lookup::Found((file, is_created)) => {
                    created = is_created;
                    *txn.accesses.found.insert(file)
                }
                Lookup::Resume(rest) => return Ok(Outcome::Resume(rest)),
            },
        };
        open_file(txn, file, &request)
    };
    let Opened { reply, lease, unchanged } = call.run(Intent::Write(0), body).await?;
    let grants = &mut call.summary().grants;
    (grants.opened, grants.unchanged) = (lease, unchanged);
    Ok(OpenReply { created, ..reply })
}

pub async fn close(call: &mut Call<'_>, request: CloseRequest) -> Result<Changed> {
    let (file, client) = (FileId(request.file), call.caller.client);
    call.context.coherence.lock().table.close_handle(file, client, request.handle);
    let destroyed = call.transact(|txn| {
        if let Some(mut inode) = txn.store.find_inode(file)?
            && versions::note_clean(txn, &mut inode, request.clean_version)
        {
            txn.store.put_inode(&inode);
        }
        txn.reap(file)
    })?;
    discard(call.context, client, destroyed).await?;
    Ok(Changed { destroyed: destroyed.map_or(0, |destroyed| destroyed.file.0), ..Changed::default() })
}

/// Also says whether this call created the file.
fn find_or_create(txn: &mut Txn, path: &Path, request: &OpenRequest) -> Attempt<Lookup<(FileId, bool)>> {
    if request.create.is_some()
        && let Some(Changed { made, .. }) = earlier_outcome(txn)?
    {
        let inode = txn.store.find_inode(FileId(made))?.ok_or_else(|| fault(ErrorKind::NotFound, &path.names))?;
        return Ok(Lookup::Found((inode.id(), true)));
    }
    let new =
        |txn: &mut Txn, ownership| NewFile { file: txn.new_file(), kind: Kind::File, ownership, target: Bytes::new() };
    let note_made = |txn: &mut Txn, made: Inode| {
        record(txn, Changed { made: made.id().0, ..Changed::default() }).map(|()| Lookup::Found((made.id(), true)))
    };
    if let Some(ownership) = request.create.filter(|_| request.nameless) {
        let directory = match txn.namespace().look_up_directory(path)? {
            Lookup::Found(directory) => directory,
            Lookup::Resume(rest) => return Ok(Lookup::Resume(rest)),
        };
        let new = new(txn, ownership);
        let made = txn.namespace().make_nameless(directory, new)?;
        return note_made(txn, made);
    }
    // A lease stands for a handle, which keeps working wherever its file goes.
    let (start, is_leased) = (FileId(path.start), txn.held(FileId(path.start)).level > Level::None);
    if path.names.is_empty() && (request.unchanged_since.is_some() || is_leased) {
        let inode =
            if is_leased { txn.store.inode(start) } else { txn.caller.scope().inode_to_write_back(&txn.store, start) }?;
        return Ok(Lookup::Found((Node { file: start.0, kind: inode.attributes.kind }.regular_file(b"")?, false)));
    }
    let place = match txn.namespace().look_up(path, !request.exclusive)? {
        Lookup::Found(place) => place,
        Lookup::Resume(rest) => return Ok(Lookup::Resume(rest)),
    };
    let Some(ownership) = request.create.filter(|_| place.entry.is_none() || request.exclusive) else {
        return Ok(Lookup::Found((place.node()?.regular_file(&path.names)?, false)));
    };
    let new = new(txn, ownership);
    let made = txn.namespace().make(&place, new)?;
    note_made(txn, made)
}

fn open_file(txn: &mut Txn, file: FileId, request: &OpenRequest) -> Attempt<Outcome<Opened>> {
    let (client, write, is_locked) = (txn.caller.client, request.write, txn.locked_file().is_some());
    if !is_locked && txn.coherence.table.opens().is_being_opened(file) {
        return Ok(Outcome::LockOpens(file));
    }
    let inode = txn.store.inode(file)?;
    if inode.last_writer() != Some(client)
        && request.unchanged_since.is_some_and(|known| inode.attributes.version > known)
    {
        return Err(Error::new(ErrorKind::Exists, "another client has opened the file for writing since").into());
    }
    let (gets_lease, table) = (gets_lease(txn, file, request), &txn.coherence.table);
    let access = if gets_lease { Access::OpenWithLease { write } } else { Access::OpenWithHandle { write } };
    if let Some(recall) = Outcome::recall_leases(file, leases_in_way(table, file, client, access)) {
        return Ok(recall);
    }
    let mut demands = BTreeMap::new();
    // A reader with a lease leaves dirty data with its writer, and has it recalled as it reads.
    let leaves_dirty_data = gets_lease && !write && table.dirty(file).is_some();
    let writer = txn.unasked_writer(&inode).filter(|writer| *writer != client && !leaves_dirty_data);
    demands.extend(writer.map(|writer| (writer, Demand::WriteBack)));
    let mut given = Given::Lease;
    if !gets_lease {
        if write && request.unchanged_since.is_none() && !request.reopens {
            table.locks().check_not_running(file, client)?;
        }
        let sharing = sharing_after_open(table, file, client, write);
        demands.extend(sharing.cachers.into_iter().map(|cacher| (cacher, Demand::StopCaching)));
        given = Given::Handle { is_cacheable: sharing.is_cacheable };
    }
    let recall =
        |(holder, demand)| DataRecall { file, holder, demand, is_last_writer: inode.last_writer() == Some(holder) };
    match Vec::from_iter(demands.into_iter().map(recall)) {
        recalls if recalls.is_empty() => grant(txn, inode, request, given).map(Outcome::Done),
        recalls if is_locked => Ok(Outcome::Recall(Recall::Data(recalls))),
        _ => Ok(Outcome::LockOpens(file)),
    }
}

fn gets_lease(txn: &Txn, file: FileId, request: &OpenRequest) -> bool {
    let wanted = txn.caller.terms.as_ref().filter(|terms| !terms.wants_handle && request.unchanged_since.is_none());
    let Some(terms) = wanted else { return false };
    let (write, level, table) = (request.write, level_of(request), &txn.coherence.table);
    // For a client that opens whole paths, the files under a contended directory count as contended too: it caches no
    // names there, so their leases go unused.
    let is_contended = || {
        let contention = &txn.coherence.contention;
        contention.will_be_contended(file, txn.caller.client, write)
            || (!terms.takes_partial && txn.directories().any(|above| contention.is_contended(above)))
    };
    let is_worthwhile =
        terms.insists || txn.held(file).level >= level || (!write && table.dirty(file).is_some()) || !is_contended();
    // Clients that know leases are asked, once, to give up their handles.
    let may_give_way = |opener| !txn.has_awaited(file, Need::Change) && txn.context.sessions.uses_leases(opener);
    leases::may_lease(txn, file, level) && is_worthwhile && table.opens().in_way_of_lease(file, write).all(may_give_way)
}

fn grant(txn: &mut Txn, mut inode: Inode, request: &OpenRequest, given: Given) -> Attempt<Opened> {
    let (file, client, write) = (inode.id(), txn.caller.client, request.write);
    let (valid_version, unchanged) = (inode.attributes.version, versions::unchanged(txn, &inode)?);
    // A full store still opens the files that it has.
    if txn.store.is_empty() {
        txn.store.mark_essential();
    }
    let (table, was_writer) = (&txn.coherence.table, inode.last_writer() == Some(client));
    let writer = match given {
        Given::Lease if !write && table.dirty(file).is_some() => inode.last_writer(),
        Given::Lease => (write || was_writer).then_some(client),
        Given::Handle { is_cacheable } => {
            let caches_writes =
                (write || table.opens().is_writing(file, client)) && is_cacheable && !request.writes_through;
            (caches_writes || request.unchanged_since.is_some() || was_writer).then_some(client)
        }
    };
    if write {
        versions::raise_version(txn, &mut inode);
    }
    if write || given != Given::Lease || writer != inode.last_writer() {
        versions::set_last_writer(txn, &mut inode, writer);
    }
    let stamp = txn.context.numbers.new_stamp();
    let (lease, cacheable) = match given {
        Given::Lease => {
            let (held, level) = (txn.held(file), level_of(request));
            let is_sole = held.is_sole || (write && leases::may_be_sole(txn, &inode));
            leases::give(txn, &inode, level.max(held.level), is_sole, stamp);
            (Some(leases::describe(txn, &inode, level)), true)
        }
        Given::Handle { is_cacheable } => {
            let is_caching = is_cacheable || request.wants_callback;
            txn.coherence.table.open_handle(file, client, txn.caller.header.sequence, write, is_caching);
            (None, is_cacheable)
        }
    };
    let attributes = lease.as_ref().map_or(Some(inode.attributes), |lease| lease.attributes);
    Ok(Opened {
        reply: OpenReply { attributes, valid_version, cacheable, stamp, ..OpenReply::default() },
        lease,
        unchanged,
    })
}

fn level_of(request: &OpenRequest) -> Level {
    if request.write { Level::Write } else { Level::Read }
}
