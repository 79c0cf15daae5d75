//! Moving file data as its difference from a base: patches for what is written back, and signatures for what is read.
//!
//! Both are only other ways to spell the same call, so the rest of the client sees and counts plain data. The searches
//! and the encoding happen with the cache unlocked.

use std::ops::Range;

use bytes::Bytes;
use spritefs_common::limits::MAX_PATCH_BASES;
use spritefs_common::units::KIB;
use spritefs_common::{FileId, Result};
use spritefs_proto::{Delta, Extent, Patch, Request, Unary, WriteRequest, delta};

use super::context::Context;
use crate::cache::bases;
use crate::deltas::{Excerpt, Search};
use crate::link::{CallKind, SessionState, Ticket};

/// Less than this gains too little to pay for a hash and a search.
const MIN_BYTES: u64 = KIB;
/// A base reaches this far beyond a piece on either side, and a quarter of the piece's length more. A writer can
/// afford a wider one, since it does not send its base.
const WRITER_MARGIN: u64 = 32 * KIB;
const READER_MARGIN: u64 = 8 * KIB;
/// One in this many samples must be found in an earlier version of the file, and in a mere neighbour.
const EARLIER_SHARE: usize = 8;
const NEIGHBOUR_SHARE: usize = 2;

fn is_on(cx: &Context) -> bool {
    cx.config.uses_deltas() && cx.link.look(SessionState::has_deltas)
}

/// The bytes of a base that lie `shift` further on than `piece`, and `margin` around those.
fn around(piece: &Range<u64>, shift: i64, margin: u64) -> Range<u64> {
    let (start, length) = (piece.start.saturating_add_signed(shift), piece.end - piece.start);
    let margin = margin + length / 4;
    start.saturating_sub(margin)..piece.end.saturating_add_signed(shift).saturating_add(margin)
}

/// One piece of a file, and the bases in which it may be found, each with the share of samples that must be there.
struct Candidates {
    file: FileId,
    piece: Range<u64>,
    search: Search,
    excerpts: Vec<(Excerpt, usize)>,
}

impl Candidates {
    fn of(cx: &Context, file: FileId, piece: Range<u64>, for_writing: bool) -> Option<Candidates> {
        let length = Some(piece.end - piece.start).filter(|length| *length >= MIN_BYTES)?;
        let mut cache = cx.cache();
        let search = cache.lineage.search(file, length)?;
        let reach = around(&piece, search.shift, WRITER_MARGIN + search.radius);
        let excerpt = |base: &FileId| bases::excerpt(&cache, file, *base, reach.clone(), for_writing);
        let earlier = search.earlier.iter().find_map(excerpt).map(|excerpt| (excerpt, EARLIER_SHARE));
        let neighbours = search.neighbours.iter().filter(|_| for_writing).filter_map(excerpt);
        let excerpts = Vec::from_iter(earlier.into_iter().chain(neighbours.map(|excerpt| (excerpt, NEIGHBOUR_SHARE))));
        if excerpts.is_empty() {
            cache.lineage.note_missed(file, length);
            return None;
        }
        Some(Candidates { file, piece, search, excerpts })
    }

    /// The base that has the piece's data and how much further on, which is noted for the next piece too.
    fn locate(&self, cx: &Context, data: &[u8]) -> Option<(FileId, i64)> {
        let start = self.piece.start as i64;
        let found = self.excerpts.iter().find_map(|(excerpt, share)| {
            Some((
                excerpt.file,
                excerpt.locate(data, start.saturating_add(self.search.shift), *share)?.saturating_sub(start),
            ))
        });
        match found {
            Some((base, shift)) => cx.cache().lineage.note_found(self.file, base, shift),
            None => cx.cache().lineage.note_missed(self.file, data.len() as u64),
        }
        found
    }
}

/// Makes a Write or an Apply call, with patches in place of the extents that gain by it.
pub async fn write_back<R: Unary + Clone>(
    cx: &Context,
    ticket: &Ticket<'_>,
    request: R,
    kind: CallKind,
) -> Result<R::Reply> {
    let mut patched_files = Vec::new();
    if is_on(cx) {
        let (mut patched, mut room) = (request.clone().into(), MAX_PATCH_BASES);
        let writes = match &mut patched {
            Request::Write(write) => vec![write],
            Request::Apply(apply) => apply.writes_mut().collect(),
            _ => Vec::new(),
        };
        patched_files.extend(writes.into_iter().filter_map(|write| patch_extents(cx, write, &mut room)));
        ticket.set_patched((!patched_files.is_empty()).then_some(patched));
    }
    let reply = cx.link.call_as(ticket, request, kind).await;
    if !ticket.is_patched() {
        patched_files.into_iter().for_each(|file| cx.cache().lineage.note_refused(file));
    }
    reply
}

/// `room` is how many bytes of bases the call may still refer to. Returns the file, if it has made any patch.
fn patch_extents(cx: &Context, write: &mut WriteRequest, room: &mut u64) -> Option<FileId> {
    let (file, patches) = (FileId(write.file), &mut write.patches);
    write.extents.retain(|extent| patch(cx, file, extent, room).map(|patch| patches.push(patch)).is_none());
    (!patches.is_empty()).then_some(file)
}

fn patch(cx: &Context, file: FileId, extent: &Extent, room: &mut u64) -> Option<Patch> {
    let piece = extent.offset..extent.offset + extent.data.len() as u64;
    let (base, shift) = Candidates::of(cx, file, piece.clone(), true)?.locate(cx, &extent.data)?;
    let window = around(&piece, shift, WRITER_MARGIN);
    let excerpt = bases::excerpt(&cx.cache(), file, base, window.clone(), true)?;
    let (bytes, data) = excerpt.copy(window)?;
    let left = room.checked_sub(data.len() as u64)?;
    Patch::new(extent, base, bytes, &data).inspect(|_| *room = left)
}

/// The reader's side of one fetch that may come as a delta.
pub struct Fetching {
    candidates: Candidates,
    /// What the signature is of. It is empty if a signature is unlikely to pay.
    base: Vec<u8>,
}

impl Fetching {
    pub fn begin(cx: &Context, file: FileId, bytes: Range<u64>) -> Option<Fetching> {
        let candidates = is_on(cx).then(|| Candidates::of(cx, file, bytes, false))??;
        let Candidates { piece, search, excerpts, .. } = &candidates;
        let copy = search.is_promising.then(|| excerpts[0].0.copy(around(piece, search.shift, READER_MARGIN)));
        Some(Fetching { base: copy.flatten().map(|(_, base)| base).unwrap_or_default(), candidates })
    }

    pub fn signature(&self) -> Bytes {
        if self.base.is_empty() { Bytes::new() } else { delta::signature(&self.base) }
    }

    /// Returns the bytes that the reply stands for, or nothing if they must be fetched again without a signature.
    pub fn finish(self, cx: &Context, plain: Bytes, delta: Option<Delta>) -> Option<Bytes> {
        let Candidates { file, piece, .. } = &self.candidates;
        if delta.is_none() && !self.base.is_empty() {
            cx.cache().lineage.note_unlike();
        }
        let Some(data) = delta.map_or(Some(plain), |delta| delta.apply(&self.base, (piece.end - piece.start) as usize))
        else {
            cx.cache().lineage.note_refused(*file);
            return None;
        };
        self.candidates.locate(cx, &data);
        Some(data)
    }
}
