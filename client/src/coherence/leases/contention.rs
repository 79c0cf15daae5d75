//! Where asking for leases has been in vain lately, because other clients use the same directories.

use std::collections::VecDeque;

use spritefs_common::FileId;

const MAX_REFUSED: usize = 16;

#[derive(Default)]
pub struct Contention {
    /// The last directories that a lookup brought no lease of.
    refused: VecDeque<FileId>,
    /// The directory whose files the server last had to change for us, and how many pages have been due there since.
    futile_pages: (FileId, u32),
}

impl Contention {
    pub fn note_refused(&mut self, directory: FileId) {
        self.refused.truncate(MAX_REFUSED - 1);
        self.refused.push_front(directory);
    }

    /// Any call that passes through the directory brings its lease once the contention is over.
    pub fn is_refused(&mut self, directory: FileId, is_held: impl Fn(FileId) -> bool) -> bool {
        self.refused.retain(|refused| !is_held(*refused));
        self.refused.contains(&directory)
    }

    /// A page of the directory is due. It makes no lease sole while another client holds the files, so ever fewer are
    /// asked for, until [`Contention::note_queued`].
    pub fn should_ask_for_page(&mut self, directory: FileId) -> bool {
        let (last, count) = self.futile_pages;
        self.futile_pages = (directory, if last == directory { count.saturating_add(1) } else { 1 });
        self.futile_pages.1.is_power_of_two()
    }

    pub fn note_queued(&mut self) {
        self.futile_pages.1 = 0;
    }
}
