//! Making holes in files, and finding them. The server makes them, after it has all that was dirty.

use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::{Error, Result};
use spritefs_proto::{DataMap, ReadRequest, TruncateRequest};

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

    /// The first offset from `from` on that has data, or else that lies in a hole. It may lie past the file's end.
    pub async fn seek(&self, handle: &Handle, mut from: u64, finds_data: bool) -> Result<u64> {
        loop {
            let (data, reach) = self.persist(handle, false, || self.try_map(handle, from)).await?;
            let found = match finds_data {
                true => data.overlapping(from..u64::MAX).next().map_or(u64::MAX, |bytes| bytes.start.max(from)),
                false => data.get(&from).map_or(from, |bytes| bytes.end),
            };
            if found < reach || reach == u64::MAX {
                return Ok(found);
            } else if reach <= from {
                return Err(Error::unavailable("the server has said nothing of the file's holes"));
            }
            from = reach;
        }
    }

    /// Where the file has data, here or at the server; and how far from `offset` on that is known.
    async fn try_map(&self, handle: &Handle, offset: u64) -> Result<(RangeSet<u64>, u64)> {
        let (file, _shared) = (handle.file(), handle.locks.operation.read().await);
        // First, since what is written back meanwhile may be in neither place otherwise.
        let dirty = self.cache_for(handle, false)?.dirty_stretches(file);
        self.send_what_precedes_data(file).await?;
        let request = ReadRequest { file: file.0, offset, maps: true, ..ReadRequest::default() };
        // To an older server, all of a file is data.
        let unknown = || DataMap { stretches: vec![(0..u64::MAX).into()], reach: u64::MAX };
        let DataMap { stretches, reach } = self.link.call(request, Manner::Waited).await?.map.unwrap_or_else(unknown);
        let all = stretches.into_iter().chain(dirty).map(|bytes| bytes.range());
        Ok((all.filter(|bytes| !bytes.is_empty()).collect(), reach))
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
