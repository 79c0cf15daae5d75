//! This module keeps the page frames, and replaces pages by one global clock: a *hand* circles the frames, and frees
//! the pages that have not been used since it last passed. A page is valid, reclaimable or absent. A reclaimable page
//! is still in memory, in the clock's loop or on the free list, so using it again needs no transfer.

use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_common::Time;

use super::{Page, Segment};

/// A fault that finds the free list empty drives the hand in no time. A real turn takes seconds, in which a page that
/// was used this lately would be used again; so the hand passes over those while there are others.
const IN_USE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum FrameState {
    Valid,
    /// The hand has passed it since its last use.
    Reclaimable,
    /// Still reclaimable, at this place on the free list.
    Free(u64),
}

pub struct Frame {
    pub page: Page,
    pub is_dirty: bool,
    pub last_use: Time,
    state: FrameState,
}

/// Only frames that hold a page are here.
#[derive(Default)]
pub struct Frames {
    slots: Vec<Option<Frame>>,
    vacant: Vec<usize>,
    resident: BTreeMap<Page, usize>,
    free_list: BTreeMap<u64, usize>,
    freed: u64,
    hand: usize,
    /// When a whole turn last found every page in use.
    all_in_use_at: Option<Time>,
}

impl Frames {
    pub fn len(&self) -> u64 {
        self.resident.len() as u64
    }

    pub fn free(&self) -> u64 {
        self.free_list.len() as u64
    }

    /// `None` if the page is absent; else whether it had to be reclaimed.
    pub fn reference(&mut self, page: Page, writes: bool, now: Time) -> Option<bool> {
        let frame = self.slots[*self.resident.get(&page)?].as_mut()?;
        (frame.is_dirty, frame.last_use) = (frame.is_dirty || writes, now);
        let was = std::mem::replace(&mut frame.state, FrameState::Valid);
        if let FrameState::Free(place) = was {
            self.free_list.remove(&place);
        }
        Some(was != FrameState::Valid)
    }

    pub fn insert(&mut self, page: Page, is_dirty: bool, now: Time) {
        let slot = self.vacant.pop().unwrap_or(self.slots.len());
        self.slots.resize_with(self.slots.len().max(slot + 1), || None);
        self.slots[slot] = Some(Frame { page, is_dirty, last_use: now, state: FrameState::Valid });
        self.resident.insert(page, slot);
    }

    pub fn remove(&mut self, page: Page) -> Option<Frame> {
        let slot = self.resident.remove(&page)?;
        self.vacant.push(slot);
        let frame = self.slots[slot].take()?;
        if let FrameState::Free(place) = frame.state {
            self.free_list.remove(&place);
        }
        Some(frame)
    }

    pub fn pages_of(&self, segment: Segment) -> impl Iterator<Item = Page> {
        self.resident.range((segment, 0)..=(segment, u64::MAX)).map(|(page, _)| *page)
    }

    /// The daemon's step: a valid page becomes reclaimable, and a reclaimable one free. Returns the latter, to be
    /// cleaned.
    pub fn sweep(&mut self) -> Option<&mut Frame> {
        let slot = self.next_in_loop()?;
        self.hand += 1;
        let frame = self.slots[slot].as_mut()?;
        if frame.state == FrameState::Valid {
            frame.state = FrameState::Reclaimable;
            return None;
        }
        self.freed += 1;
        frame.state = FrameState::Free(self.freed);
        self.free_list.insert(self.freed, slot);
        Some(frame)
    }

    /// The page to give up next: the head of the free list, or else the one that the hand would free.
    pub fn oldest(&mut self, now: Time) -> Option<&Frame> {
        let mut oldest = self.free_list.values().next().copied();
        let mut patience = if self.all_in_use_at == Some(now) { 0 } else { self.len() };
        while oldest.is_none() {
            let slot = self.next_in_loop()?;
            let frame = self.slots[slot].as_ref()?;
            if frame.state == FrameState::Valid {
                self.sweep();
            } else if patience > 0 && now.since(frame.last_use) < IN_USE {
                (patience, self.hand) = (patience - 1, slot + 1);
                self.all_in_use_at = (patience == 0).then_some(now);
            } else {
                oldest = Some(slot);
            }
        }
        self.slots[oldest?].as_ref()
    }

    /// Moves the hand past a frame that has just been taken from under it, so that its next page gets a whole turn.
    pub fn pass_vacant(&mut self) {
        self.hand += usize::from(self.slots.get(self.hand).is_some_and(Option::is_none));
    }

    fn next_in_loop(&mut self) -> Option<usize> {
        let is_in_loop =
            |slot: &usize| self.slots[*slot].as_ref().is_some_and(|frame| !matches!(frame.state, FrameState::Free(_)));
        let (hand, end) = (self.hand.min(self.slots.len()), self.slots.len());
        self.hand = (self.len() > self.free()).then(|| (hand..end).chain(0..hand).find(is_in_loop))??;
        Some(self.hand)
    }
}
