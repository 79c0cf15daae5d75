//! The calls that change contents, names and attributes. Each is one transaction, applied exactly once.

use bytes::Bytes;
use spritefs_common::limits::MAX_FILE_SIZE;
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::{
    Changed, Demand, Kind, LinkRequest, MakeRequest, RemoveRequest, RenameRequest, SetAttributesRequest,
    TruncateRequest, WriteRequest,
};

use super::call::{Call, Outcome, Txn, discard};
use super::exactly_once::{earlier_outcome, record};
use super::reads::check_transfer;
use super::{reservations, versions};
use crate::namespace::{Destroyed, NewFile, contents};
use crate::store::schema::{Extent, Inode};
use crate::store::{Attempt, Intent};

/// The log keeps what it is given until that is on disk. Less than this is copied, or it would keep a whole buffer of
/// the network alive.
const MIN_SHARED: usize = 64 << 10;

/// What a change did.
pub(super) struct Effect {
    reply: Changed,
    destroyed: Option<Destroyed>,
}

pub(super) fn done(reply: Changed) -> Outcome<Effect> {
    Outcome::Done(Effect { reply, destroyed: None })
}

fn done_destroying(destroyed: Option<Destroyed>) -> Outcome<Effect> {
    let reply = Changed { destroyed: destroyed.map_or(0, |destroyed| destroyed.file.0), ..Changed::default() };
    Outcome::Done(Effect { reply, destroyed })
}

/// Runs `change`, which logs about `bytes` of contents, unless the call has been applied before.
pub(super) async fn once(
    call: &mut Call<'_>,
    bytes: u64,
    mut change: impl FnMut(&mut Txn) -> Attempt<Outcome<Effect>>,
) -> Result<Changed> {
    let body = |txn: &mut Txn| {
        if let Some(earlier) = earlier_outcome(txn)? {
            return Ok(done(earlier));
        }
        let outcome = change(txn)?;
        if let Outcome::Done(effect) = &outcome {
            record(txn, effect.reply)?;
        }
        if txn.caller.header.redo {
            txn.store.mark_essential();
        }
        Ok(outcome)
    };
    let Effect { reply, destroyed } = call.run(Intent::Write(bytes), body).await?;
    discard(call.context, call.caller.client, destroyed).await.map(|()| reply)
}

/// The recall of the file's dirty data, unless that has been made. A redo follows the redo of what was recalled for it.
fn recall_dirty_data(txn: &Txn, inode: &Inode) -> Option<Outcome<Effect>> {
    let writer = txn.unasked_writer(inode).filter(|_| !txn.caller.header.redo)?;
    Some(Outcome::ask_last_writer(inode.id(), writer, Demand::WriteBack))
}

pub async fn write(call: &mut Call<'_>, mut request: WriteRequest) -> Result<Changed> {
    let (context, file) = (call.context, FileId(request.file));
    let bytes = request.extents.iter().map(|extent| extent.data.len() as u64).sum();
    check_transfer(bytes, request.extents.len())?;
    let logged = bytes + request.extents.len() as u64 * Extent::OVERHEAD;
    request.extents.retain(|extent| !extent.data.is_empty());
    for extent in request.extents.iter_mut().filter(|extent| extent.data.len() < MIN_SHARED) {
        extent.data = Bytes::copy_from_slice(&extent.data);
    }
    let end = request.extents.iter().map(|extent| extent.offset.saturating_add(extent.data.len() as u64)).max();
    let _room = context.syncer.await_room(logged).await?;
    let write = |txn: &mut Txn| {
        let mut inode = writable(txn, file, request.version)?;
        let (modified, offset) = (Time(request.modified), if request.append { inode.attributes.size } else { 0 });
        check_size(end.unwrap_or(0).saturating_add(offset))?;
        reservations::apply_credit(txn, request.reserved);
        txn.store.require_extents(file, request.extents.iter().map(|extent| offset + extent.offset))?;
        for extent in &request.extents {
            contents::write(&mut txn.store, &mut inode, offset + extent.offset, &extent.data, modified)?;
        }
        inode.attributes.note_write(inode.attributes.size, modified);
        // By the time of a redo, the client may have opened the file again without the server knowing.
        versions::note_clean(txn, &mut inode, if txn.caller.header.redo { 0 } else { request.clean_version });
        txn.store.put_inode(&inode);
        Ok(done(Changed { offset, ..Changed::default() }))
    };
    once(call, logged, write).await.inspect(|_| reservations::spend(call, request.reserved))
}

pub async fn truncate(call: &mut Call<'_>, request: TruncateRequest) -> Result<Changed> {
    check_size(request.size)?;
    let truncate = |txn: &mut Txn| {
        let (mut inode, modified) = (writable(txn, FileId(request.file), request.version)?, Time(request.modified));
        let Some(hole) = request.hole else {
            let size = if request.only_grows { request.size.max(inode.attributes.size) } else { request.size };
            return contents::truncate(&mut txn.store, inode, size, modified).map(|()| done(Changed::default()));
        };
        let offset = contents::make_hole(&mut txn.store, &mut inode, hole.range(), modified)?;
        Ok(done(Changed { offset, holes: inode.attributes.holes, ..Changed::default() }))
    };
    once(call, 0, truncate).await
}

/// The inode, if the caller may write it.
pub(super) fn writable(txn: &Txn, file: FileId, version: u64) -> Attempt<Inode> {
    let (mut inode, caller) = (txn.store.inode(file)?, txn.caller);
    if caller.header.redo && inode.kind() == Kind::File {
        caller.scope().inode_to_write_back(&txn.store, file)?;
        inode.attributes.version = inode.attributes.version.max(txn.context.numbers.earlier_version(version));
    } else if inode.last_writer != caller.client.0 && !txn.coherence.table.opens().is_writing(file, caller.client) {
        return Err(Error::lapsed().into());
    }
    Ok(inode)
}

pub async fn make(call: &mut Call<'_>, request: MakeRequest) -> Result<Changed> {
    let kind =
        Kind::try_from(request.kind).map_err(|_| Error::invalid(format!("no file is of kind {}", request.kind)))?;
    let (path, ownership) = (request.path.unwrap_or_default(), request.ownership.unwrap_or_default());
    let make = |txn: &mut Txn| {
        let is_redo = txn.caller.header.redo;
        let file = if is_redo { FileId(request.file) } else { txn.new_file() };
        let is_old_number = file > FileId::ROOT && txn.context.numbers.is_from_earlier_run(file.0);
        if is_redo && !(is_old_number && txn.store.find_inode(file)?.is_none()) {
            return Err(Error::invalid(format!("file {file} cannot be made again")).into());
        }
        // An open creates through a dangling symbolic link, and so does its redo.
        let place = txn.namespace().locate(&path, is_redo && kind == Kind::File)?;
        txn.namespace().make(&place, NewFile { file, kind, ownership, target: request.target.clone() })?;
        Ok(done(Changed { made: file.0, ..Changed::default() }))
    };
    once(call, 0, make).await
}

pub async fn link(call: &mut Call<'_>, request: LinkRequest) -> Result<Changed> {
    let (existing, new) = (request.existing.unwrap_or_default(), request.new.unwrap_or_default());
    once(call, 0, |txn| txn.namespace().link(&existing, &new, request.is_first).map(|()| done(Changed::default())))
        .await
}

pub async fn remove(call: &mut Call<'_>, request: RemoveRequest) -> Result<Changed> {
    let path = request.path.unwrap_or_default();
    once(call, 0, |txn| txn.namespace().remove(&path, request.directory).map(done_destroying)).await
}

/// A file replaces another only once its contents are here, so that its writer's death leaves no empty file.
pub async fn rename(call: &mut Call<'_>, request: RenameRequest) -> Result<Changed> {
    let (from, to) = (request.from.unwrap_or_default(), request.to.unwrap_or_default());
    let rename = |txn: &mut Txn| {
        let (from, to) = (txn.namespace().locate(&from, false)?, txn.namespace().locate(&to, false)?);
        let moved = txn.store.inode(from.node()?.id())?;
        let replacing = if request.exchange {
            vec![moved, txn.store.inode(to.node()?.id())?]
        } else {
            request.no_replace.then(|| to.vacancy()).transpose()?;
            let replaces = to.entry.is_some_and(|old| old.kind() != Kind::Directory && old.id() != moved.id());
            Vec::from_iter(replaces.then_some(moved))
        };
        if replacing.iter().any(|inode| request.doubted.contains(&inode.id().0)) {
            let why =
                "the file may have lost its newest contents in a takeover, so it replaces no other; write it anew";
            return Err(Error::new(ErrorKind::Conflict, why).into());
        }
        match replacing.iter().find_map(|inode| recall_dirty_data(txn, inode)) {
            Some(recall) => Ok(recall),
            None if request.exchange => txn.namespace().exchange(&from, &to).map(|()| done(Changed::default())),
            None => txn.namespace().rename(&from, &to).map(done_destroying),
        }
    };
    once(call, 0, rename).await
}

pub async fn set_attributes(call: &mut Call<'_>, request: SetAttributesRequest) -> Result<Changed> {
    let path = request.path.clone().unwrap_or_default();
    let set = |txn: &mut Txn| {
        let inode = txn.namespace().find(&path, !request.no_follow)?;
        // A write-back that came later would undo the new time.
        match recall_dirty_data(txn, &inode).filter(|_| request.modified.is_some()) {
            Some(recall) => Ok(recall),
            None => txn.namespace().set_attributes(inode, &request).map(|()| done(Changed::default())),
        }
    };
    once(call, 0, set).await
}

pub fn check_size(size: u64) -> Result<()> {
    if size > MAX_FILE_SIZE {
        return Err(Error::invalid(format!("a file holds at most {MAX_FILE_SIZE} bytes")));
    }
    Ok(())
}
