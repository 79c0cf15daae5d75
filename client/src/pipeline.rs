//! Writing a long file back with several calls under way, so that the link never idles for a round trip.
//!
//! Invariants: the calls carry different blocks, so they may land in any order; and the file's last piece is left for
//! the ordinary write-back, which follows them all and so brings the newest time.

use std::sync::atomic::{AtomicBool, Ordering};

use futures::StreamExt;
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Result};

use crate::cache::Selection;
use crate::write_back::manner_of;
use crate::{Cause, Client};

#[derive(Clone, Copy)]
pub struct Pipeline {
    pub calls: usize,
    pub blocks_per_call: usize,
}

impl Pipeline {
    /// Fills a gigabit link with a round trip of 60 ms. Heartbeats queue behind it, so it is no wider.
    pub const WIDE: Pipeline = Pipeline { calls: 8, blocks_per_call: (MAX_TRANSFER / BLOCK_SIZE) as usize };

    pub(crate) fn blocks(self) -> u64 {
        (self.calls * self.blocks_per_call) as u64
    }
}

impl Client {
    /// Sends all but the last piece of a long selection. The caller holds the file's `sending` lock.
    pub(crate) async fn send_bulk(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<()> {
        let Some(Pipeline { calls, blocks_per_call }) = self.config.pipeline else { return Ok(()) };
        let blocks = self.cache().bulk_of(file, selection);
        // No call is dropped halfway, which would end the session.
        let has_failed = AtomicBool::new(false);
        let piece = |start: usize| self.send_piece(file, &blocks[start..][..blocks_per_call], cause, &has_failed);
        let starts = (0..blocks.len().saturating_sub(blocks_per_call)).step_by(blocks_per_call);
        let mut pieces = futures::stream::iter(starts).map(piece).buffer_unordered(calls);
        let mut outcome = Ok(());
        while let Some(sent) = pieces.next().await {
            has_failed.fetch_or(sent.is_err(), Ordering::Relaxed);
            outcome = outcome.and(sent);
        }
        outcome
    }

    async fn send_piece(&self, file: FileId, blocks: &[u64], cause: Cause, has_failed: &AtomicBool) -> Result<()> {
        let (taken, lapses) = {
            let mut cache = self.cache();
            if has_failed.load(Ordering::Relaxed) || !cache.may_send_in_any_order(file) {
                return Ok(());
            }
            // After a power cut, the journal must not hold older bytes than the server does.
            cache.sync_journal()?;
            (cache.take_batch(file, Selection::Blocks(blocks), 0, MAX_TRANSFER), cache.lapses)
        };
        let Some((request, batch)) = taken else { return Ok(()) };
        self.deliver(request, batch, cause, manner_of(cause), lapses).await.map(drop)
    }
}
