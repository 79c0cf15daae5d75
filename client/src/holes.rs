//! Making holes in files. The server does it, after it has all that was dirty.

use std::ops::Range;

use spritefs_common::{Error, Result};
use spritefs_proto::TruncateRequest;

use crate::cache::Selection;
use crate::link::Manner;
use crate::{Cause, Client, Handle};

impl Client {
    /// The bytes then read as zeros and take no space. The size stays.
    pub async fn make_hole(&self, handle: &Handle, mut bytes: Range<u64>) -> Result<()> {
        handle.check_writable(Some(bytes.end))?;
        while !bytes.is_empty() {
            bytes.start = self.persist(handle, true, || self.try_hole(handle, bytes.clone())).await?;
        }
        Ok(())
    }

    /// Returns how far it got.
    async fn try_hole(&self, handle: &Handle, bytes: Range<u64>) -> Result<u64> {
        let (file, _alone) = (handle.file(), handle.locks.operation.write().await);
        self.write_back(file, Selection::All, Cause::Recall).await?;
        self.send_what_precedes_data(file).await?;
        let (now, version) = (self.config.clock.now(), self.cache_for(handle, true)?.known_version(file));
        let hole = Some(bytes.clone().into());
        let request = TruncateRequest { file: file.0, modified: now.0, version, hole, ..TruncateRequest::default() };
        let changed = self.link.call(request, Manner::Waited).await.inspect_err(|error| self.doubt(file, error))?;
        self.cache().holed(file, bytes.clone(), changed.holes, now, self.link.next_call());
        let reach = Some(changed.offset).filter(|reach| *reach > bytes.start);
        reach.ok_or_else(|| Error::unavailable("the server has made nothing of a hole"))
    }
}
