//! This module defines [`File`], the library's handle to an open file, and the advisory locks that it can take.

use std::ops::{Bound, RangeBounds};

use spritefs_client::Handle;
use spritefs_common::Result;

/// An advisory lock: it keeps out other locks, on any client, and no reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lock {
    /// Conflicts with an exclusive one.
    Shared,
    /// Conflicts with any other.
    Exclusive,
}

impl Lock {
    fn on(self, bytes: impl RangeBounds<u64>) -> spritefs_proto::Lock {
        let start = match bytes.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match bytes.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        spritefs_proto::Lock {
            bytes: Some((start..end).into()),
            exclusive: self == Lock::Exclusive,
            whole_file: false,
            ..Default::default()
        }
    }
}

/// An open file. Dropping it closes it in the background; [`File::close`] also reports errors.
pub struct File {
    pub(crate) client: spritefs_client::Client,
    pub(crate) handle: Option<Handle>,
}

impl File {
    /// Reads `length` bytes, or fewer at the end of the file.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.client.read(self.handle(), offset, length as u64).await
    }

    /// Writes all of `data`. After an error, a leading part of it may have been written.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.client.write(self.handle(), offset, data).await
    }

    /// Writes at the end of the file. Up to 1 MiB stays in one piece, whoever else appends.
    pub async fn append(&self, data: &[u8]) -> Result<()> {
        self.client.append(self.handle(), data).await
    }

    /// Locks these bytes, or with `..` all of them, waiting up to two minutes for other locks to end.
    ///
    /// The lock takes the place of this `File`'s earlier ones on those bytes, and ends when it is closed. If the client
    /// is out of reach for a whole lease, the lock is lost, and the file gives [`crate::ErrorKind::Conflict`] until
    /// it is unlocked or closed.
    pub async fn lock(&self, lock: Lock, bytes: impl RangeBounds<u64>) -> Result<()> {
        self.client.locks().lock(self.handle(), self.handle().id(), lock.on(bytes), true).await.map(drop)
    }

    /// As [`File::lock`], but returns false if another lock is in the way.
    pub async fn try_lock(&self, lock: Lock, bytes: impl RangeBounds<u64>) -> Result<bool> {
        Ok(self.client.locks().lock(self.handle(), self.handle().id(), lock.on(bytes), false).await?.is_none())
    }

    /// Ends this `File`'s locks, as far as these bytes go.
    pub async fn unlock(&self, bytes: impl RangeBounds<u64>) -> Result<()> {
        self.client.locks().unlock(self.handle(), self.handle().id(), Lock::Exclusive.on(bytes)).await
    }

    /// Cuts the file, or extends it with zeros.
    pub async fn set_size(&self, size: u64) -> Result<()> {
        self.client.truncate(self.handle(), size).await
    }

    /// Returns once what was written would survive a power cut on either side.
    pub async fn sync(&self) -> Result<()> {
        self.client.fsync(self.handle()).await
    }

    /// Closes the file. That does not sync it.
    pub async fn close(mut self) -> Result<()> {
        match self.handle.take() {
            Some(handle) => self.client.close(handle).await,
            None => Ok(()),
        }
    }

    fn handle(&self) -> &Handle {
        self.handle.as_ref().expect("only close and drop take the handle")
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let (Some(handle), Ok(runtime)) = (self.handle.take(), tokio::runtime::Handle::try_current()) {
            let client = self.client.clone();
            runtime.spawn(async move { client.close(handle).await });
        }
    }
}
