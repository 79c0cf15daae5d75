//! Trading memory with virtual memory, frame by frame, as in Nelson's "Virtual Memory vs. The File System".
//!
//! Unused frames go first. Then the side whose oldest page is older gives it up, with the penalty added to the time of
//! the rival's. Neither goes below its floor, and no frame is made or lost.

use std::sync::Arc;
use std::time::Duration;

use spritefs_common::Time;

use super::{Block, Cache, Victims};

/// In blocks, as in Sprite.
pub const CACHE_FLOOR: u64 = 32;

/// Whoever else wants the client's memory. It is called with the cache locked, and must not call the client.
pub trait Rival: Send + Sync {
    /// Frames that it does not use, and could give up without going below its floor.
    fn unused_frames(&self) -> u64;
    /// When the page that it would give up was last used. `None` at its floor.
    fn oldest_use(&self) -> Option<Time>;
    /// An unused frame, or else that page's.
    fn give_up_frame(&self);
}

/// The cache starts at its floor, and the rival with all other frames.
#[derive(Clone)]
pub struct Negotiation {
    pub rival: Arc<dyn Rival>,
    pub penalty: Duration,
}

impl Cache {
    pub(super) fn unused_frames(&self) -> u64 {
        self.negotiation.as_ref().map_or(0, |negotiation| negotiation.rival.unused_frames())
    }

    /// Returns whether volatile memory has gained a frame.
    pub(super) fn try_to_grow(&mut self) -> bool {
        // An access that is tried again after a write-back has had its answer.
        let Some(Negotiation { rival, penalty }) =
            self.negotiation.as_ref().filter(|_| self.refused_at != Some(self.uses))
        else {
            return false;
        };
        if rival.unused_frames() == 0 {
            self.traffic.trades.cache_asks += 1;
            let ages = rival.oldest_use().zip(self.oldest_use());
            if ages.is_none_or(|(theirs, ours)| ours <= theirs.after(*penalty)) {
                self.refused_at = Some(self.uses);
                return false;
            }
            self.traffic.trades.cache_grants += 1;
        }
        rival.give_up_frame();
        self.volatile.capacity += 1;
        true
    }

    /// Frames that a rival whose oldest page was used at `theirs` could begin to take.
    pub fn spare_frames(&self, theirs: Option<Time>) -> u64 {
        let Some(Negotiation { penalty, .. }) = &self.negotiation else { return 0 };
        let loses = self.oldest_use().zip(theirs).is_some_and(|(ours, theirs)| ours < theirs.after(*penalty));
        self.volatile.capacity - if loses { CACHE_FLOOR } else { self.volatile.len().max(CACHE_FLOOR) }
    }

    /// Gives up a frame that holds no block, if there is one.
    pub fn concede_unused(&mut self) -> bool {
        let concedes = self.spare_frames(None) > 0;
        self.volatile.capacity -= u64::from(concedes);
        concedes
    }

    /// Gives up the oldest block's frame, if a rival whose oldest page was used at `theirs` has the better claim.
    pub fn concede(&mut self, theirs: Time) -> Result<bool, Victims> {
        let concedes = self.spare_frames(Some(theirs)) > 0;
        if let Some(victim) = self.volatile.victim().filter(|_| concedes && !self.volatile.has_room()) {
            self.evict(victim).map_err(Victims::only)?;
        }
        self.volatile.capacity -= u64::from(concedes);
        self.traffic.trades.rival_asks += 1;
        self.traffic.trades.rival_grants += u64::from(concedes);
        Ok(concedes)
    }

    /// For a rival that cannot wait for a write-back: gives up the unused frames, and those of up to `most` of the oldest
    /// clean blocks. Returns how many those were.
    pub fn concede_clean(&mut self, most: u64) -> u64 {
        let clean = self.volatile.certain_victims().filter(|key| self.block(*key).is_some_and(Block::is_clean));
        let victims = Vec::from_iter(clean.take(most.min(self.volatile.len().saturating_sub(CACHE_FLOOR)) as usize));
        victims.iter().for_each(|victim| self.remove_block(*victim));
        self.volatile.capacity -= self.spare_frames(None);
        self.traffic.trades.rival_grants += victims.len() as u64;
        victims.len() as u64
    }

    pub fn volatile_capacity(&self) -> u64 {
        self.volatile.capacity
    }

    pub fn volatile_room(&self) -> u64 {
        self.volatile.capacity + self.unused_frames()
    }

    pub fn volatile_blocks(&self) -> u64 {
        self.volatile.len()
    }

    fn oldest_use(&self) -> Option<Time> {
        self.block(self.volatile.certain_victims().next()?).map(|block| block.used_at)
    }
}
