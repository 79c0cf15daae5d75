//! Prefetch: reading files that are not open, without calling anybody back.
//!
//! A write needs an open for writing, and that raises the version. So a view of a file that has no writer holds the
//! bytes of exactly that version.

use spritefs_common::limits::MAX_PREFETCHED_FILES;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{Attributes, Delta, Extent, Kind, PrefetchReply, PrefetchRequest, Prefetched, Span, Wanted};

use super::call::{Call, Summary, Txn};
use super::reads::check_transfer;
use crate::store::{Attempt, FileView};
use crate::waiting::blocking;

pub fn prefetch(call: &mut Call, request: PrefetchRequest) -> Result<PrefetchReply> {
    if request.files.len() > MAX_PREFETCHED_FILES {
        return Err(Error::invalid(format!("a prefetch names at most {MAX_PREFETCHED_FILES} files")));
    }
    let spans = || request.files.iter().flat_map(|wanted| &wanted.spans);
    check_transfer(spans().map(|span| u64::from(span.length)).sum(), spans().count())?;
    // Each further file would wait as long for a bucket that is down.
    let mut is_readable = true;
    // What is wrong with one file is for its open to report.
    let each = request.files.iter().map(|wanted| match prefetch_one(call, wanted, &mut is_readable) {
        Err(error) if error.kind() != ErrorKind::Disconnected => {
            *call.summary() = Summary::default();
            Ok(Prefetched::default())
        }
        prefetched => prefetched,
    });
    Ok(PrefetchReply { files: blocking(|| each.collect::<Result<_>>())? })
}

fn prefetch_one(call: &mut Call, wanted: &Wanted, is_readable: &mut bool) -> Result<Prefetched> {
    let spans = if *is_readable { &wanted.spans[..] } else { &[] };
    let Some((attributes, views)) = call.view(|txn| view(txn, wanted, spans))? else {
        return Ok(Prefetched::default());
    };
    let read = |(span, view): (&Span, _)| Ok(Extent { offset: span.offset, data: call.context.store.read(view)? });
    let extents: Result<_> = spans.iter().zip(views).map(read).collect();
    let mut extents: Vec<_> = extents.inspect_err(|error| *is_readable = error.kind() != ErrorKind::Unavailable)?;
    let delta = extents.first().map(|first| Delta::new(&wanted.signature, &first.data)).transpose()?.flatten();
    if delta.is_some() {
        extents[0].data.clear();
    }
    Ok(Prefetched { attributes: Some(attributes), extents, delta })
}

/// `None` unless it is a regular file that has a name. There are no views if anybody may be writing it.
fn view(txn: &mut Txn, wanted: &Wanted, spans: &[Span]) -> Attempt<Option<(Attributes, Vec<FileView>)>> {
    let inode = txn.namespace().find(&wanted.path.clone().unwrap_or_default(), true)?;
    if inode.kind() != Kind::File || inode.attributes.links == 0 {
        return Ok(None);
    }
    // A guess earns no leases of directories.
    txn.accesses.steps.clear();
    // A client that has left stays the last writer until the next open.
    let may_be_dirty = inode.last_writer().is_some_and(|writer| txn.context.sessions.is_member(writer));
    let spans = if may_be_dirty || txn.coherence.table.opens().has_writer(inode.id()) { &[] } else { spans };
    let views = spans.iter().map(|span| txn.store.view_file(inode.id(), span.offset, span.length.into()));
    Ok(Some((inode.attributes, views.collect::<Attempt<_>>()?)))
}
