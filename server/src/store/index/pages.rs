//! Pairs packed into pages, each kept under its highest key.
//!
//! sled puts at most 16 values in a node, and both its memory and its time to open follow its number of nodes, whatever
//! its cache may hold. With a page for a value, it has a fortieth of them.

use std::iter::Peekable;

use super::Pair;
use crate::store::record::{BorrowedChange, encode_change, take_change};

/// Larger pages would make scattered changes dearer: each rewrites its page.
const PAGE: usize = 2048;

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
