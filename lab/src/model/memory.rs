//! This module measures how much memory a trace's processes write to. A replay that simulates paging needs that much
//! room for swap files, and refuses a trace that passes the limits.

use std::collections::BTreeMap;

use rangemap::RangeSet;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{Error, Result};

use crate::trace::limits::{LIVE_BYTES, TOTAL_BYTES, TRANSFER_BYTES, check_bytes};
use crate::trace::{Action, Op};

#[derive(Default)]
pub struct Touched {
    /// Pages that each live process has written, by client and pid.
    written: BTreeMap<(u32, String), RangeSet<u64>>,
    live_bytes: u64,
    total_bytes: u64,
    /// The most that swap files can come to.
    pub most_bytes: u64,
    /// Why the trace cannot be paged. Without a pager it does not matter.
    pub excess: Option<Error>,
}

impl Touched {
    pub(super) fn take(&mut self, action: &Action) -> Result<()> {
        let process = || (action.client, action.pid.clone());
        match action.op {
            Op::Touch { offset, length, access } if length > 0 => {
                check_bytes(length, TRANSFER_BYTES, "a touch covers", "split it, or leave out --memory")?;
                let end = offset
                    .checked_add(length)
                    .ok_or_else(|| Error::invalid("a touch ends past 2^64; lower its offset"))?;
                if access.writes() {
                    let (pages, written) =
                        (offset / BLOCK_SIZE..end.div_ceil(BLOCK_SIZE), self.written.entry(process()).or_default());
                    self.live_bytes += written.gaps(&pages).map(|gap| gap.end - gap.start).sum::<u64>() * BLOCK_SIZE;
                    written.insert(pages);
                }
                (self.total_bytes, self.most_bytes) = (self.total_bytes + length, self.most_bytes.max(self.live_bytes));
                check_bytes(self.live_bytes, LIVE_BYTES, "processes now hold", "are the trace's exits missing?")?;
                check_bytes(self.total_bytes, TOTAL_BYTES, "touches come to", "replay a part of the trace")
            }
            Op::Exec | Op::Exit => {
                let pages = self.written.remove(&process()).into_iter().flatten().map(|pages| pages.end - pages.start);
                self.live_bytes -= pages.sum::<u64>() * BLOCK_SIZE;
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
