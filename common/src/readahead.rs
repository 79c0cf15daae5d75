//! This module models how far Linux reads ahead in one open file. All numbers are in pages.
//!
//! A read that looks sequential fetches a window, in which one page is marked. Reading the marked page fetches the next
//! window, which is larger, while the application goes on.

use std::ops::Range;

/// `read_ahead_kb` is 128 on NFS and FUSE mounts.
const USUAL_WINDOW: u64 = 32;
/// A larger read may have a window as large as itself, up to `rsize`.
const LARGEST_WINDOW: u64 = 256;

#[derive(Debug, PartialEq)]
pub struct Window {
    pub pages: Range<u64>,
    pub marked: Option<u64>,
}

#[derive(Default)]
pub struct Readahead {
    start: u64,
    size: u64,
    /// How far before the window's end the marked page is.
    lead: u64,
    /// Where the last read ended.
    pub last_page: Option<u64>,
}

fn first_size(wanted: u64, most: u64) -> u64 {
    match wanted.next_power_of_two() {
        size if size <= most / 32 => 4 * size,
        size if size <= most / 4 => 2 * size,
        _ => most,
    }
}

fn next_size(size: u64, most: u64) -> u64 {
    (size * if size < most / 16 { 4 } else { 2 }).min(most)
}

impl Readahead {
    /// For a read that wants `wanted` more pages, and has come to one that is missing or else marked.
    pub fn window(&mut self, page: u64, wanted: u64, is_marked: bool, is_cached: impl Fn(u64) -> bool) -> Window {
        let (most, end) = (wanted.clamp(USUAL_WINDOW, LARGEST_WINDOW), self.start + self.size);
        let follows_last_read = self.last_page.is_some_and(|last| page.wrapping_sub(last) <= 1);
        if page > 0 && (page == end - self.lead || page == end) {
            self.set(end, next_size(self.size, most), None);
        } else if page > 0 && is_marked {
            let Some(gap) = (page + 1..=page + most).find(|next| !is_cached(*next)) else {
                return Window { pages: page..page, marked: None };
            };
            self.set(gap, next_size(gap - page + wanted, most), None);
        } else if page == 0 || wanted > most || follows_last_read {
            let size = first_size(wanted, most);
            self.set(page, size, size.checked_sub(wanted).filter(|lead| *lead > 0));
        } else {
            // The pages that a stream has left behind show it, also when several share the descriptor.
            let trail = (0..page).rev().take(most as usize).take_while(|earlier| is_cached(*earlier)).count() as u64;
            if trail <= wanted {
                return Window { pages: page..page + wanted, marked: None };
            }
            self.set(page, (wanted + if trail >= page { 2 * trail } else { trail }).min(most), Some(1));
        }
        // This read would reach the mark at once, so the next window is fetched with this one.
        if page == self.start && self.size == self.lead {
            let more = next_size(self.size, most);
            (self.size, self.lead) = if self.size + more <= most { (self.size + more, more) } else { (most, most / 2) };
        }
        Window { pages: self.start..self.start + self.size, marked: Some(self.start + self.size - self.lead) }
    }

    /// Without a `lead`, the window's first page is marked.
    fn set(&mut self, start: u64, size: u64, lead: Option<u64>) {
        (self.start, self.size, self.lead) = (start, size, lead.unwrap_or(size));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_gets_growing_windows_and_a_lone_read_gets_none() {
        let mut stream = Readahead::default();
        let mut windows = vec![stream.window(0, 1, false, |_| false)];
        while let Some(marked) = windows.last().unwrap().marked.filter(|_| windows.len() < 5) {
            windows.push(stream.window(marked, 1, true, |_| true));
        }
        assert_eq!(Vec::from_iter(windows.into_iter().map(|each| each.pages)), [0..4, 4..12, 12..28, 28..60, 60..92]);
        assert_eq!(stream.window(500, 2, false, |_| false), Window { pages: 500..502, marked: None });
    }
}
