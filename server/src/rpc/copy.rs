//! Copy: copying from one file to another without the bytes crossing the network. Holes stay holes.
//!
//! A record of the log belongs to one file, so the bytes are read and logged again. The client has no data to redo the
//! call with after a crash, so the call is durable before its reply.

use bytes::Bytes;
use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::{FileId, Result, Time};
use spritefs_proto::{Changed, CopyRequest};

use super::call::{Call, Txn};
use super::changes::{check_size, done, once, writable};
use super::reads;
use crate::namespace::contents;
use crate::store::Attempt;
use crate::store::schema::Extent;
use crate::waiting::blocking;

/// What the source has at the place to copy from.
enum Run {
    Hole(u64),
    Data(u64),
}

pub async fn copy(call: &mut Call<'_>, request: CopyRequest) -> Result<Changed> {
    let CopyRequest { offset, source_offset, length, .. } = request;
    let (context, source, modified) = (call.context, FileId(request.source), Time(request.modified));
    let (hole, data) = match call.view(|txn| next_run(txn, source, source_offset))? {
        Run::Hole(hole) => (hole.min(length), Bytes::new()),
        Run::Data(run) => {
            let view = reads::view_range(call, source, source_offset, run.min(length).min(MAX_TRANSFER)).await?;
            (0, blocking(|| context.store.read(view))?)
        }
    };
    check_size(offset.saturating_add(hole).saturating_add(data.len() as u64))?;
    let logged = data.len() as u64 + Extent::OVERHEAD;
    let _room = context.syncer.await_room(logged).await?;
    let copy = |txn: &mut Txn| {
        let (mut inode, mut reach) = (writable(txn, FileId(request.file), 0)?, offset + data.len() as u64);
        if hole > 0 {
            reach = contents::make_hole(&mut txn.store, &mut inode, offset..offset + hole, modified)?;
            contents::lengthen(&mut inode, reach, modified);
        } else if !data.is_empty() {
            contents::write(&mut txn.store, &mut inode, offset, &data, modified)?;
        }
        txn.store.put_inode(&inode);
        txn.store.force();
        Ok(done(Changed { offset: reach, holes: inode.attributes.holes, ..Changed::default() }))
    };
    once(call, logged, copy).await
}

/// At the file's end, that is a hole of no length.
fn next_run(txn: &Txn, file: FileId, offset: u64) -> Attempt<Run> {
    // However small the extents are, one call copies as much as a read would give.
    let near = reads::map_range(txn, file, offset..offset.saturating_add(MAX_TRANSFER), usize::MAX)?;
    let mut attributes = txn.store.inode(file)?.attributes;
    reads::check_not_lost(txn, file)?;
    txn.coherence.table.correct(&mut attributes);
    let to = |end: u64| end.min(attributes.size).saturating_sub(offset);
    if let Some(data) = near.stretches.iter().find(|data| data.range().contains(&offset)) {
        return Ok(Run::Data(to(data.end)));
    }
    let next = reads::map_data(txn, file, offset)?.stretches.into_iter().find(|data| data.end > offset);
    Ok(Run::Hole(to(next.map_or(u64::MAX, |data| data.start))))
}
