//! Saving this client's version of a file beside the file, because another client has changed or removed that
//! meanwhile.

use spritefs_common::limits::MAX_TRANSFER;
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Ownership, Path, RemoveRequest, StatRequest, conflict_name};

use super::context::Context;
use super::{handles, open, transfers};
use crate::cache::lapse::{self, LocalVersion};
use crate::cache::validity;
use crate::coherence::Origin;
use crate::handle::Handle;
use crate::link::CallKind;

const MAX_COPIES_OF_A_FILE: u32 = 1000;

/// Writes the copy, reports it, and drops the file's late data.
pub async fn save(cx: &Context, file: FileId) -> Result<()> {
    let version = lapse::local_version(&cx.cache(), file);
    let (handle, original, copy) = create(cx, file, &version.origin).await?;
    let written = fill(cx, handle.file(), version).await;
    if let Err(error) = handles::release(cx, handle).await.and(written) {
        // The next try makes a whole one, and may need the space.
        let _ = cx.link.call(RemoveRequest { call: None, path: Some(copy), directory: false }, CallKind::Late).await;
        return Err(error);
    }
    let is_at_top = copy.start == cx.config.root.0 && !copy.names.contains(&b'/');
    let report = format!(
        "{} was changed or removed while this client was away; this client's version is saved as {}{}",
        quoted(original.names),
        quoted(copy.names),
        if is_at_top { ", at the top of the tree" } else { "" }
    );
    tracing::warn!("{}: {report}", cx.config.name);
    let mut cache = cx.cache();
    cx.reports.lock().add_conflict(file, cache.files.last_handle(), report);
    lapse::saved_as_copy(&mut cache, file);
    Ok(())
}

/// Makes the copy beside the file. If that is gone, it goes beside where the file was opened, and failing that at the
/// top. This also returns the path that it is named after, and its own.
async fn create(cx: &Context, file: FileId, origin: &Origin) -> Result<(Handle, Path, Path)> {
    let request = StatRequest { path: Some(Path::of_file(file)), locate: true, ..StatRequest::default() };
    let (location, attributes) = match cx.link.call(request, CallKind::Late).await {
        Err(error) if error.kind() == ErrorKind::Stale => (None, None),
        found => found.map(|found| (found.location, found.attributes))?,
    };
    // What others wrote may have earned the set-id bits, but this did not.
    let ownership = attributes.and_then(|attributes| attributes.ownership).or(origin.ownership);
    let ownership = ownership.map_or(open::owned(0o600), |theirs| Ownership { mode: theirs.mode & 0o777, ..theirs });
    let last_name = origin.path.rsplit(|byte| *byte == b'/').next().filter(|name| !name.is_empty());
    let opened_as = last_name.map(|name| {
        let start = origin.directory.filter(|_| name == origin.path).unwrap_or(cx.config.root);
        Path { start: start.0, names: origin.path.clone() }
    });
    // At the top, the file's own directories no longer keep anybody out.
    let private = Ownership { mode: ownership.mode & 0o700, ..ownership };
    let names = last_name.map_or(format!("file-{file}").into_bytes(), Vec::from).into();
    let at_top = Some(Path { start: cx.config.root.0, names });
    let mut failure =
        Error::unavailable(format!("there are {MAX_COPIES_OF_A_FILE} conflict copies of a file; remove some"));
    for (beside, ownership) in [(location, ownership), (opened_as, ownership), (at_top, private)] {
        let Some(beside) = beside else { continue };
        for number in 1..=MAX_COPIES_OF_A_FILE {
            let copy = Path { start: beside.start, names: conflict_name(&beside.names, number).into() };
            match open::without_lease(cx, open::uncached_creation(copy.clone(), ownership), CallKind::Late).await {
                Ok(handle) => return Ok((handle, beside, copy)),
                Err(error) if error.kind() == ErrorKind::Exists => {}
                Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => return Err(error),
                Err(error) => {
                    failure = error;
                    break;
                }
            }
        }
    }
    Err(failure)
}

async fn fill(cx: &Context, copy: FileId, version: LocalVersion) -> Result<()> {
    validity::distrust(&mut cx.cache(), copy, 0);
    for run in version.extents.chunk_by(|one, next| one.offset + one.data.len() as u64 == next.offset) {
        let data = Vec::from_iter(run.iter().map(|extent| &extent.data[..])).concat();
        for (piece, offset) in data.chunks(MAX_TRANSFER as usize).zip((run[0].offset..).step_by(MAX_TRANSFER as usize))
        {
            transfers::write(cx, copy, Some(offset), piece, CallKind::Late).await?;
        }
    }
    transfers::truncate(cx, copy, version.size, CallKind::Late).await
}
