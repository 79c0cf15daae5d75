//! Writing a long file back with several calls under way, so that the link never idles for a round trip.
//!
//! Invariants: the calls carry different blocks, so they may land in any order; and the file's last piece is left for
//! the ordinary write-back, which follows them all and so brings the newest time.

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Result};
use tokio::time::Instant;

use crate::cache::Selection;
use crate::write_back::manner_of;
use crate::{Cause, Client};

/// A call is prompt if it is answered within this part of the lease's term.
const PROMPT_SHARE: u32 = 8;

#[derive(Clone, Copy)]
pub struct Pipeline {
    pub calls: usize,
    pub blocks_per_call: usize,
}

impl Pipeline {
    /// Fills a gigabit link with a round trip of 60 ms.
    pub const WIDE: Pipeline = Pipeline { calls: 8, blocks_per_call: (MAX_TRANSFER / BLOCK_SIZE) as usize };

    pub(crate) fn blocks(self) -> u64 {
        (self.calls * self.blocks_per_call) as u64
    }
}

/// How many calls may be under way beside each file's first. Heartbeats queue behind them, so there are only as many as
/// the link has carried promptly: on a slow one, a full pipeline would outlast the lease.
#[derive(Default)]
pub(crate) struct Window {
    extra: usize,
    under_way: usize,
}

impl Window {
    fn has_room(&self) -> bool {
        self.under_way <= self.extra
    }

    fn adapt(&mut self, was_prompt: bool, most_calls: usize) {
        self.extra = if was_prompt { (self.extra + 1).min(most_calls.saturating_sub(1)) } else { self.extra / 2 };
    }
}

/// A call's place in the window.
struct Slot<'a>(&'a Mutex<Window>);

impl<'a> Slot<'a> {
    fn take(window: &'a Mutex<Window>, is_first: bool) -> Option<Slot<'a>> {
        let mut locked = window.lock();
        (is_first || locked.has_room()).then(|| {
            locked.under_way += 1;
            Slot(window)
        })
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.lock().under_way -= 1;
    }
}

impl Client {
    /// Sends all but the last piece of a long selection. The caller holds the file's `sending` lock.
    pub(crate) async fn send_bulk(&self, file: FileId, selection: Selection<'_>, cause: Cause) -> Result<()> {
        let Some(Pipeline { calls, blocks_per_call }) = self.config.pipeline else { return Ok(()) };
        let blocks = self.cache().bulk_of(file, selection);
        let mut unsent =
            blocks.chunks(blocks_per_call).take(blocks.len().saturating_sub(1) / blocks_per_call).peekable();
        let (mut pieces, mut outcome) = (FuturesUnordered::new(), Ok(()));
        loop {
            while outcome.is_ok()
                && unsent.peek().is_some()
                && let Some(slot) = Slot::take(&self.window, pieces.is_empty())
            {
                pieces.extend(unsent.next().map(|blocks| self.send_piece(file, blocks, cause, slot, calls)));
            }
            // Even after a failure: a call that is dropped halfway would end the session.
            let Some(sent) = pieces.next().await else { return outcome };
            outcome = outcome.and(sent);
        }
    }

    async fn send_piece(
        &self,
        file: FileId,
        blocks: &[u64],
        cause: Cause,
        slot: Slot<'_>,
        most_calls: usize,
    ) -> Result<()> {
        let (taken, lapses) = {
            let mut cache = self.cache();
            if !cache.may_send_in_any_order(file) {
                return Ok(());
            }
            // After a power cut, the journal must not hold older bytes than the server does.
            cache.sync_journal()?;
            (cache.take_batch(file, Selection::Blocks(blocks), 0, MAX_TRANSFER), cache.lapses)
        };
        let Some((request, batch)) = taken else { return Ok(()) };
        let start = Instant::now();
        let sent = self.deliver(request, batch, cause, manner_of(cause), lapses).await;
        let was_prompt = sent.is_ok() && start.elapsed() < self.link.look(|state| state.term) / PROMPT_SHARE;
        slot.0.lock().adapt(was_prompt, most_calls);
        sent.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_opens_with_prompt_answers_and_closes_with_late_ones() {
        let window = Mutex::<Window>::default();
        let width_after = |answers: &[bool]| {
            answers.iter().for_each(|was_prompt| window.lock().adapt(*was_prompt, 8));
            Vec::from_iter(std::iter::from_fn(|| Slot::take(&window, false))).len()
        };
        assert_eq!([&[][..], &[true; 2], &[true; 20], &[false], &[false; 2]].map(width_after), [1, 3, 8, 4, 1]);
        let _other_file = Slot::take(&window, true);
        assert!(Slot::take(&window, false).is_none() && Slot::take(&window, true).is_some());
    }
}
