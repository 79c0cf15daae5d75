//! This module tracks who may be reading one file through the kernel's pages.
//!
//! The kernel fills the rest of a file's last page with zeros. A `read` first takes the page, and then looks at the
//! size. If the size has grown in between, and the new bytes did not go through that page, it returns those zeros as
//! data. So before the mount lets the size grow, it drops the pages and waits for the readers that may still hold one.
//!
//! A kernel that takes a new size from an answer also zeroes the page from there on, whenever that caller next runs.
//! By then the file may have grown further. So while there are readers, no answer with attributes may raise the size.

use std::collections::BTreeMap;

use tokio::time::Instant;

use super::threads::{MOMENT, UNKNOWN};

/// How an open file uses the kernel's pages.
#[derive(Clone, Copy, PartialEq)]
pub enum PageUse {
    Reads,
    /// It writes without changing them.
    WritesPast,
    Neither,
}

#[derive(Default)]
pub struct Readers {
    /// How many opens there are of each [`PageUse`].
    opens: [u32; 3],
    /// When each thread last began a read. Only one that first asks for the attributes is seen.
    began: BTreeMap<u32, Instant>,
}

impl Readers {
    pub fn opened(&mut self, page_use: PageUse) {
        self.opens[page_use as usize] += 1;
    }

    pub fn closed(&mut self, page_use: PageUse) {
        self.opens[page_use as usize] = self.opens[page_use as usize].saturating_sub(1);
        if !self.exist() {
            self.began.clear();
        }
    }

    pub fn exist(&self) -> bool {
        self.opens[PageUse::Reads as usize] > 0
    }

    /// Whether each read must ask for the attributes, so that it is seen.
    pub fn must_ask(&self) -> bool {
        self.exist() && self.opens[PageUse::WritesPast as usize] > 0
    }

    pub fn begin(&mut self, thread: u32, now: Instant) {
        self.began.retain(|_, began| *began + MOMENT > now);
        if thread != UNKNOWN && self.exist() {
            self.began.insert(thread, now);
        }
    }

    /// The thread has finished any read that it began before `seen`.
    pub fn end(&mut self, thread: u32, seen: Instant) {
        self.began.retain(|other, began| *other != thread || *began >= seen);
    }

    /// The threads that may still be in a read. Nothing tells of a read's end.
    pub fn recent(&self, now: Instant) -> Vec<u32> {
        self.began.iter().filter(|(_, began)| **began + MOMENT > now).map(|(thread, _)| *thread).collect()
    }
}
