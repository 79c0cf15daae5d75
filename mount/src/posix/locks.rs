//! fcntl and flock locks. fuser does not say which of the two a request is, so they are one kind, as on NFS.

use std::time::Duration;

use fuser::Errno;
use spritefs_client::Handle;
use spritefs_common::ErrorKind;
use spritefs_proto::Lock;

use super::FileSystem;
use crate::caller::{Caller, EndedBy};
use crate::failure::{Failure, Outcome};
use crate::tree::Located;

/// The kernel's `OFFSET_MAX`, which stands for the end of the file, is the last byte.
const EVERYTHING: std::ops::Range<u64> = 0..1 << 63;
/// The kernel tells us of the close that ends an flock only after the program has gone on.
const LATE_RELEASE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy)]
pub struct Locking {
    pub handle: u64,
    pub owner: u64,
    pub lock: Lock,
}

fn refused(error: spritefs_common::Error) -> Failure {
    match error.kind() {
        ErrorKind::Unavailable => Failure { errno: Errno::ENOLCK, cause: Some(error) },
        _ => error.into(),
    }
}

impl FileSystem {
    /// It waits for as long as the program does.
    pub async fn lock(&self, caller: Caller, Locking { handle, owner, lock }: Locking, waits: bool) -> Outcome<()> {
        let (open, mut may_be_closing) = (self.files.get(handle)?, lock.range() == EVERYTHING);
        while open.file.client.lock(&*open.handle().await?, owner, lock, false).await.map_err(refused)?.is_some() {
            if !waits && !std::mem::take(&mut may_be_closing) {
                return Err(Errno::EAGAIN.into());
            }
            let open = open.clone();
            // A task of its own, because the client's calls must run to their end.
            let freed = tokio::spawn(async move {
                open.file.client.await_lock(&*open.handle().await?, owner, lock).await.map_err(refused)
            });
            tokio::select! {
                freed = freed => freed.unwrap_or(Ok(()))?,
                () = caller.gives_up(EndedBy::AnySignal), if waits => return Err(Errno::EINTR.into()),
                () = tokio::time::sleep(LATE_RELEASE), if !waits => {}
            }
        }
        Ok(())
    }

    pub async fn unlock(&self, Locking { handle, owner, lock }: Locking) -> Outcome<()> {
        let open = self.files.get(handle)?;
        open.file.client.unlock(&*open.handle().await?, owner, lock).await.map_err(refused)
    }

    pub async fn test_lock(&self, Locking { handle, owner, lock }: Locking) -> Outcome<Option<Lock>> {
        let open = self.files.get(handle)?;
        open.file.client.test_lock(&*open.handle().await?, owner, lock).await.map_err(refused)
    }

    /// Closing any descriptor of a file ends the process's fcntl locks on it.
    pub(super) async fn end_locks(&self, file: &Located, handle: &Handle, owner: u64) -> Outcome<()> {
        if file.client.holds_locks(handle, owner) {
            file.client.unlock(handle, owner, Lock { bytes: Some(EVERYTHING.into()), ..Lock::default() }).await?;
        }
        Ok(())
    }
}
