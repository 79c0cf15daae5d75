//! Ending advisory locks, and telling the server of locks that were taken under a lease. Neither can conflict.

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::LockRequest;

use super::context::Context;
use crate::coherence::Advisory;
use crate::handle::Handle;
use crate::link::CallKind;

/// Ends the locks that `change` removes.
pub async fn release(cx: &Context, handle: &Handle, change: impl FnOnce(&mut Advisory)) -> Result<()> {
    let (file, _still) = (handle.file(), handle.locks().advisory.lock().await);
    let is_published = {
        let mut cache = cx.cache();
        let advisory = &mut cache.file(file).advisory;
        let mut after = advisory.clone();
        change(&mut after);
        *advisory = within_limit(after)?;
        advisory.is_published()
    };
    handle.locks().unlocked.notify_waiters();
    if is_published { tell_server(cx, file).await } else { Ok(()) }
}

/// Ends the locks that were taken through this handle.
pub async fn release_all(cx: &Context, handle: &Handle) -> Result<()> {
    let has_any = cx.cache().file(handle.file()).advisory.has_any_of(handle.id());
    if has_any { release(cx, handle, |advisory| advisory.close(handle.id())).await } else { Ok(()) }
}

/// This precedes the end of the lease that covers the file's locks.
pub async fn publish(cx: &Context, file: FileId) -> Result<()> {
    let locks = cx.cache().locks(file);
    let _still = locks.advisory.lock().await;
    let is_due =
        cx.cache().files.get(file).is_some_and(|file| !file.advisory.is_empty() && !file.advisory.is_published());
    if is_due { tell_server(cx, file).await } else { Ok(()) }
}

pub fn within_limit(advisory: Advisory) -> Result<Advisory> {
    let too_many = || Error::unavailable(format!("a client can hold {MAX_STRETCHES} locks on a file"));
    (advisory.locks().len() <= MAX_STRETCHES).then_some(advisory).ok_or_else(too_many)
}

/// The caller holds the file's `advisory` lock.
async fn tell_server(cx: &Context, file: FileId) -> Result<()> {
    let locks = cx.cache().file(file).advisory.publish();
    let is_empty = locks.is_empty();
    match cx.link.call(LockRequest { file: file.0, locks, ..LockRequest::default() }, CallKind::Waited).await {
        // They have ended with the lease.
        Err(error) if error.kind() == ErrorKind::Lapsed => {}
        Err(error) => return Err(error),
        Ok(_) if is_empty => cx.cache().file(file).advisory.unpublish(),
        Ok(_) => {}
    }
    Ok(())
}
