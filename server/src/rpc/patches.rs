//! Turning the patches of a call into plain extents, before any of the call is applied.
//!
//! The result is checked by its hash, so a base needs no lease, and it does not matter if it has changed meanwhile.

use spritefs_common::limits::MAX_PATCH_BASES;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{Extent, Patch, WriteRequest};

use super::call::{Call, Txn};
use super::reads::check_transfer;
use crate::store::{Attempt, FileView};
use crate::waiting::blocking;

pub fn expand<'a>(call: &mut Call, writes: impl IntoIterator<Item = &'a mut WriteRequest>) -> Result<()> {
    let writes = Vec::from_iter(writes.into_iter().filter(|write| !write.patches.is_empty()));
    let patches = || writes.iter().flat_map(|write| &write.patches);
    check_transfer(patches().map(|patch| u64::from(patch.length)).sum(), patches().count())?;
    let bases = patches().map(|patch| patch.base_bytes.unwrap_or_default());
    if bases.fold(0, |sum: u64, bytes| sum.saturating_add(bytes.end.wrapping_sub(bytes.start))) > MAX_PATCH_BASES {
        return Err(Error::invalid(format!("the patches of one call refer to at most {MAX_PATCH_BASES} bytes")));
    }
    for write in writes {
        for patch in std::mem::take(&mut write.patches) {
            write.extents.push(apply(call, &patch)?);
        }
    }
    Ok(())
}

/// The error is the same whatever is wrong with the base, so it says nothing of files out of the caller's reach.
fn apply(call: &mut Call, patch: &Patch) -> Result<Extent> {
    for is_retired in [true, false] {
        let Some(view) = call.view(|txn| view_base(txn, patch, is_retired))? else { continue };
        if let Some(extent) = blocking(|| patch.apply(&call.context.store.read(view).ok()?)) {
            return Ok(extent);
        }
    }
    Err(Error::invalid("the server does not have the base of a patch; send plain data"))
}

fn view_base(txn: &mut Txn, patch: &Patch, is_retired: bool) -> Attempt<Option<FileView>> {
    let (file, bytes) = (FileId(patch.base), patch.base_bytes.unwrap_or_default().range());
    if bytes.is_empty() {
        return Ok(None);
    } else if is_retired {
        return Ok(txn.store.view_retired(file, txn.caller.client.0, bytes));
    }
    match txn.caller.scope().inode(&txn.store, file) {
        Err(abort) if abort.is(ErrorKind::Stale) => Ok(None),
        found => found.and_then(|_| txn.store.view_file(file, bytes.start, bytes.end - bytes.start)).map(Some),
    }
}
