//! This module is the NFS model's page cache. It keeps pages in least-recently-used order, and records which bytes of
//! each must be written back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::{FileId, Time};

pub const PAGE: usize = BLOCK_SIZE as usize;

pub struct Page {
    pub data: Vec<u8>,
    /// If not, only the dirty bytes are known.
    pub is_whole: bool,
    /// Reading it starts the next window of readahead.
    pub is_marked: bool,
    /// Bytes that were read ahead, and that no read has used yet.
    pub unused: u64,
    /// When a READ that nobody waited for brought them.
    pub read_ahead_at: Option<Time>,
    /// NFS keeps one range for each page.
    dirty: Range<usize>,
    /// The part of that which applications wrote.
    written: RangeSet<usize>,
    used: u64,
}

impl Page {
    pub fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Whether a write of these bytes would leave two dirty ranges.
    pub fn is_apart_from(&self, bytes: &Range<usize>) -> bool {
        self.is_dirty() && (bytes.start > self.dirty.end || bytes.end < self.dirty.start)
    }
}

/// What one WRITE carries.
pub struct Stretch {
    pub offset: u64,
    pub data: Vec<u8>,
    /// How many of its bytes applications wrote.
    pub written: u64,
}

pub struct Pages {
    pages: BTreeMap<(FileId, u64), Page>,
    by_use: BTreeMap<u64, (FileId, u64)>,
    /// With when the first of them became dirty.
    dirty: BTreeMap<FileId, (Time, BTreeSet<u64>)>,
    uses: u64,
    capacity: u64,
}

impl Pages {
    pub fn new(bytes: u64) -> Pages {
        let (pages, by_use, dirty) = Default::default();
        Pages { pages, by_use, dirty, uses: 0, capacity: bytes / BLOCK_SIZE }
    }

    pub fn bytes(&self) -> u64 {
        self.pages.len() as u64 * BLOCK_SIZE
    }

    pub fn get(&self, file: FileId, index: u64) -> Option<&Page> {
        self.pages.get(&(file, index))
    }

    /// Makes the page the most recently used. One that is missing is added, with nothing known of it.
    pub fn touch(&mut self, file: FileId, index: u64) -> &mut Page {
        let page = self.pages.entry((file, index)).or_insert_with(|| {
            let (is_whole, is_marked, unused, read_ahead_at, dirty, written, used) = Default::default();
            Page { data: vec![0; PAGE], is_whole, is_marked, unused, read_ahead_at, dirty, written, used }
        });
        self.uses += 1;
        self.by_use.remove(&std::mem::replace(&mut page.used, self.uses));
        self.by_use.insert(self.uses, (file, index));
        page
    }

    /// An application has written `bytes`, and `widened` is to be sent. Returns how many dirty bytes that overwrote.
    pub fn dirty(
        &mut self,
        (file, index): (FileId, u64),
        bytes: Range<usize>,
        widened: Range<usize>,
        now: Time,
    ) -> u64 {
        self.dirty.entry(file).or_insert((now, BTreeSet::new())).1.insert(index);
        let page = self.touch(file, index);
        let overlap = |old: &Range<usize>| old.end.min(bytes.end) - old.start.max(bytes.start);
        let overwritten: usize = page.written.overlapping(&bytes).map(overlap).sum();
        page.written.insert(bytes);
        let old = if page.is_dirty() { page.dirty.clone() } else { widened.clone() };
        page.dirty = old.start.min(widened.start)..old.end.max(widened.end);
        page.is_whole |= page.dirty.len() == PAGE;
        overwritten as u64
    }

    pub fn dirty_files(&self) -> impl Iterator<Item = (FileId, Time)> {
        self.dirty.iter().map(|(file, (since, _))| (*file, *since))
    }

    pub fn is_dirty(&self, file: FileId) -> bool {
        self.dirty.contains_key(&file)
    }

    /// Makes these pages clean, and returns what was dirty in them.
    pub fn take_dirty(&mut self, file: FileId, indexes: Range<u64>) -> Vec<Stretch> {
        let Some((_, dirty)) = self.dirty.get_mut(&file) else { return Vec::new() };
        let mut stretches = Vec::<Stretch>::new();
        for index in dirty.extract_if(indexes, |_| true) {
            let Some(page) = self.pages.get_mut(&(file, index)) else { continue };
            let (bytes, written) = (std::mem::take(&mut page.dirty), std::mem::take(&mut page.written));
            let (offset, data) = (index * BLOCK_SIZE + bytes.start as u64, &page.data[bytes]);
            let written = written.iter().map(|range| range.len() as u64).sum();
            let has_room = |last: &Stretch| last.data.len() + data.len() <= MAX_TRANSFER as usize;
            match stretches.last_mut() {
                Some(last) if last.offset + last.data.len() as u64 == offset && has_room(last) => {
                    last.data.extend_from_slice(data);
                    last.written += written;
                }
                _ => stretches.push(Stretch { offset, data: data.into(), written }),
            }
        }
        if dirty.is_empty() {
            self.dirty.remove(&file);
        }
        stretches
    }

    /// Drops what lies at or past `size`. The file has no dirty pages.
    pub fn cut(&mut self, file: FileId, size: u64) {
        let past = (file, size.div_ceil(BLOCK_SIZE))..=(file, u64::MAX);
        self.pages.extract_if(past, |_, _| true).for_each(|(_, page)| _ = self.by_use.remove(&page.used));
        if let Some(last) = self.pages.get_mut(&(file, size / BLOCK_SIZE)) {
            last.data[size as usize % PAGE..].fill(0);
        }
    }

    /// Drops the oldest pages until the rest fit. It stops at a dirty one, and returns its file.
    pub fn shrink(&mut self) -> Option<FileId> {
        while self.pages.len() as u64 > self.capacity {
            let oldest = self.by_use.first_entry()?;
            if self.pages.get(oldest.get()).is_some_and(Page::is_dirty) {
                return Some(oldest.get().0);
            }
            self.pages.remove(&oldest.remove());
        }
        None
    }
}
