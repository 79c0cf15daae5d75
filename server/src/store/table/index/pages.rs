//! Pairs packed into pages, each kept under its highest key.
//!
//! sled puts at most 16 values in a node, and both its memory and its time to open follow its number of nodes, whatever
//! its cache may hold. With a page for a value, it has a fortieth of them.

use std::iter::Peekable;

use crate::store::log::record::{BorrowedChange, encode_change, take_change};

/// Larger pages would make scattered changes dearer: each rewrites its page.
pub const PAGE: usize = 2048;

pub type Pair = (Vec<u8>, Vec<u8>);

/// All the pairs that the index has in a range of keys.
pub struct Page {
    start: Vec<u8>,
    /// The first key past the range. `None` if the range has no end.
    end: Option<Vec<u8>>,
    bytes: Vec<u8>,
    /// Where each pair begins in `bytes`.
    offsets: Vec<u32>,
}

impl Page {
    pub(super) fn new(start: Vec<u8>, end: Option<Vec<u8>>, bytes: Vec<u8>) -> Page {
        let mut rest = &bytes[..];
        let offsets = std::iter::from_fn(|| {
            let offset = (bytes.len() - rest.len()) as u32;
            take_change(&mut rest)?.1.map(|_| offset)
        });
        Page { start, end, offsets: offsets.collect(), bytes }
    }

    pub fn start(&self) -> &[u8] {
        &self.start
    }

    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        self.start() <= key && self.end().is_none_or(|end| key < end)
    }

    pub fn pair(&self, number: usize) -> Option<(&[u8], &[u8])> {
        self.pair_at(*self.offsets.get(number)?)
    }

    /// The number of the first pair from `key` on.
    pub fn seek(&self, key: &[u8]) -> usize {
        self.offsets.partition_point(|offset| self.pair_at(*offset).is_some_and(|(found, _)| found < key))
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.pair(self.seek(key)).filter(|(found, _)| *found == key).map(|(_, value)| value)
    }

    fn pair_at(&self, offset: u32) -> Option<(&[u8], &[u8])> {
        pairs(&self.bytes[offset as usize..]).next()
    }
}

pub fn pairs(mut page: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || take_change(&mut page).and_then(|(key, value)| Some((key, value?))))
}

/// So small that it should be joined to the next.
pub fn is_sparse(page: &[u8]) -> bool {
    page.len() < PAGE / 4
}

/// The pages that replace `page`, with their keys. It takes the changes up to `last`; or, with none, many pages' worth.
pub fn rewrite<'a>(
    page: &[u8],
    last: Option<&[u8]>,
    changes: &mut Peekable<impl Iterator<Item = BorrowedChange<'a>>>,
) -> Vec<Pair> {
    let (mut old, mut merged) = (pairs(page).peekable(), Vec::new());
    let size = |(key, value): &(&[u8], &[u8])| key.len() + value.len() + 2;
    let mut added = 0;
    while let Some((key, value)) = changes.next_if(|(key, _)| last.map_or(added < 64 * PAGE, |last| *key <= last)) {
        merged.extend(std::iter::from_fn(|| old.next_if(|(old_key, _)| *old_key < key)));
        old.next_if(|(old_key, _)| *old_key == key);
        merged.extend(value.map(|value| (key, value)).inspect(|pair| added += size(pair)));
    }
    merged.extend(old);

    // Even pages, so that one pair too many leaves two halves.
    let bytes: usize = merged.iter().map(size).sum();
    let (each, mut pages, mut page) = (bytes.div_ceil(bytes.div_ceil(PAGE).max(1)), Vec::new(), Vec::new());
    for (index, (key, value)) in merged.iter().enumerate() {
        encode_change(&mut page, key, Some(value));
        if page.len() >= each || index + 1 == merged.len() {
            pages.push((key.to_vec(), std::mem::take(&mut page)));
        }
    }
    pages
}
