//! The calls that change nothing: Read, Stat and List.

use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeSet;
use spritefs_common::limits::{MAX_EXTENTS, MAX_TRANSFER};
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};
use spritefs_proto::{
    Callback, DataMap, Delta, Demand, Level, ListReply, ListRequest, Path, ReadReply, ReadRequest, StatReply,
    StatRequest, Stretch,
};

use super::call::{Call, Outcome, Txn, call_back};
use crate::namespace::{self, Holders, LIST_PAGE, Lookup};
use crate::store::schema::Inode;
use crate::store::{Attempt, FileView, Intent};
use crate::waiting::blocking;

/// A program asks anew at each hole, so more would mostly be wasted.
const EXTENTS_PER_MAP: usize = 64;

pub fn check_transfer(bytes: u64, extents: usize) -> Result<()> {
    if bytes > MAX_TRANSFER || extents > MAX_EXTENTS {
        return Err(Error::invalid(format!("one call moves at most {MAX_TRANSFER} bytes in {MAX_EXTENTS} extents")));
    }
    Ok(())
}

pub async fn read(call: &mut Call<'_>, request: ReadRequest) -> Result<ReadReply> {
    let (file, offset, length) = (FileId(request.file), request.offset, u64::from(request.length));
    check_transfer(length, 1)?;
    if request.maps {
        let map = call.view(|txn| map_data(txn, file, offset))?;
        return Ok(ReadReply { map: Some(map), ..ReadReply::default() });
    }
    let view = view_range(call, file, offset, length).await?;
    blocking(|| {
        let data = call.context.store.read(view)?;
        let delta = Delta::new(&request.signature, &data)?;
        Ok(ReadReply { data: if delta.is_some() { Bytes::new() } else { data }, map: None, delta })
    })
}

fn check_held(txn: &Txn, file: FileId) -> Result<()> {
    txn.coherence.table.holds(file, txn.caller.client, Level::Read).then_some(()).ok_or_else(Error::lapsed)
}

/// The latest of these bytes, whoever has written them.
pub async fn view_range(call: &mut Call<'_>, file: FileId, offset: u64, length: u64) -> Result<FileView> {
    recall_range(call, file, offset..offset.saturating_add(length)).await?;
    call.view(|txn| {
        check_held(txn, file).and_then(|()| check_not_lost(txn, file))?;
        txn.store.view_file(file, offset, length)
    })
}

/// The reader may be holding up its own recall, so it is sent away to open the file again.
pub fn check_not_lost(txn: &Txn, file: FileId) -> Result<()> {
    if txn.coherence.table.dirty(file).is_some_and(|dirty| dirty.is_lost()) { Err(Error::lapsed()) } else { Ok(()) }
}

/// Brings to the server whatever of `bytes` is dirty data that another client keeps.
async fn recall_range(call: &Call<'_>, file: FileId, bytes: Range<u64>) -> Result<()> {
    let (context, reader) = (call.context, call.caller.client);
    let (writer, due) = {
        let coherence = &mut *context.coherence.lock();
        let may_read = coherence.table.holds(file, reader, Level::Read);
        let Some(dirty) = coherence.table.dirty_mut(file).filter(|_| may_read) else { return Ok(()) };
        let Some(due) = dirty.begin_recall(reader, &bytes) else { return Ok(()) };
        if dirty.is_read_widely() {
            coherence.contention.note_wide_reading(file);
        }
        (dirty.writer(), due)
    };
    let callback = Callback { bytes: Some(due.clone().into()), ..Callback::of(file, Demand::WriteBack) };
    if call_back(context, reader, writer, callback, true).await?.is_some()
        && let Some(dirty) = context.coherence.lock().table.dirty_mut(file)
    {
        dirty.note_arrived(due);
    }
    Ok(())
}

/// Where the file has data from `offset` on, at the server or with its writer.
pub fn map_data(txn: &Txn, file: FileId, offset: u64) -> Attempt<DataMap> {
    map_range(txn, file, offset..u64::MAX, EXTENTS_PER_MAP)
}

/// The map reaches to the end of `range`, or of the first `most` extents in it.
pub fn map_range(txn: &Txn, file: FileId, range: Range<u64>, most: usize) -> Attempt<DataMap> {
    check_held(txn, file)?;
    let extents = txn.store.extents(file, range.clone(), most)?;
    let reach = extents.get(most - 1).map_or(range.end, |last| last.end());
    let dirty = txn.coherence.table.dirty(file).into_iter().flat_map(|dirty| dirty.ranges());
    let all = extents.iter().map(|placed| placed.start..placed.end()).chain(dirty);
    let data: RangeSet<u64> = all.filter(|bytes| !bytes.is_empty()).collect();
    Ok(DataMap { stretches: data.into_iter().map(Stretch::from).collect(), reach })
}

/// The last writer knows the size and the time better than the server does, so it is asked.
pub async fn stat(call: &mut Call<'_>, request: StatRequest) -> Result<StatReply> {
    let (path, mut asked_about) = (request.path.clone().unwrap_or_default(), None::<Inode>);
    let body = |txn: &mut Txn| {
        let (scope, client) = (txn.caller.scope(), txn.caller.client);
        let reply = |inode: Inode, location| {
            let (parent, caller_writes) = (scope.parent_of(&inode), inode.last_writer() == Some(client));
            let Inode { attributes, target, extended, .. } = inode;
            Outcome::Done(StatReply { attributes: Some(attributes), target, caller_writes, location, extended, parent })
        };
        // With no report, the writer may have written back just now, so the file is looked at again.
        if let Some(mut inode) = asked_about.take()
            && let Some(report) = txn.report_of(inode.id())
        {
            inode.attributes.note_write(report.size, Time(report.modified));
            return Ok(reply(inode, None));
        }
        let mut inode = match find(txn, &path, &request)? {
            Lookup::Found(inode) => inode,
            Lookup::Resume(rest) => return Ok(Outcome::Resume(rest)),
        };
        let locates = request.locate && scope.contains(&txn.store, &inode)?;
        let location = if locates { namespace::name_of(&txn.store, &inode)? } else { None };
        let is_known = txn.coherence.table.correct(&mut inode.attributes) || request.locate;
        Ok(match txn.unasked_writer(&inode).filter(|writer| *writer != client && !is_known) {
            Some(writer) => Outcome::ask_last_writer(asked_about.insert(inode).id(), writer, Demand::Report),
            None => reply(inode, location),
        })
    };
    call.run(Intent::Read, body).await
}

fn find(txn: &mut Txn, path: &Path, request: &StatRequest) -> Attempt<Lookup<Inode>> {
    match txn.namespace().look_up(path, !request.no_follow) {
        Ok(Lookup::Found(place)) => txn.namespace().inode_at(&place).map(Lookup::Found),
        Ok(Lookup::Resume(rest)) => Ok(Lookup::Resume(rest)),
        Err(gone) if gone.is(ErrorKind::Stale) && request.even_removed && path.names.is_empty() => {
            match namespace::removed::last_state(&txn.store, FileId(path.start))? {
                Some(inode) if txn.caller.scope().contains(&txn.store, &inode)? => Ok(Lookup::Found(inode)),
                _ => Err(gone),
            }
        }
        Err(abort) => Err(abort),
    }
}

pub async fn list(call: &mut Call<'_>, request: ListRequest) -> Result<ListReply> {
    let path = request.path.unwrap_or_default();
    let body = |txn: &mut Txn| {
        let mut namespace = txn.namespace();
        Ok(match namespace.look_up_directory(&path)? {
            Lookup::Resume(rest) => Outcome::Resume(rest),
            Lookup::Found(directory) if !path.names.is_empty() && namespace.holders.caller_knows_better(directory) => {
                Outcome::Resume(Path::of_file(directory))
            }
            Lookup::Found(directory) => {
                Outcome::Done(namespace::page(&txn.store, directory, &request.after, LIST_PAGE)?)
            }
        })
    };
    call.run(Intent::Read, body).await
}
