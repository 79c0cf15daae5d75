//! What is known of one directory's entries.

use std::collections::BTreeMap;

use bytes::Bytes;
use spritefs_proto::walk::Node;
use spritefs_proto::{Entry, Page};

/// Lookups that go to the server for each page that is fetched beside them.
const MISSES_PER_PAGE: u32 = 8;
/// A directory this small comes in one page.
const SMALL: usize = 256;

#[derive(Default)]
pub struct Listing {
    /// `None` for a name that does not exist, where the pages do not say so.
    entries: BTreeMap<Bytes, Option<Node>>,
    /// The pages reach from the start to this name, or to the end.
    through: Bytes,
    is_complete: bool,
    misses: u32,
}

impl Listing {
    pub fn of_new_directory() -> Listing {
        Listing { is_complete: true, ..Listing::default() }
    }

    pub fn weight(&self) -> usize {
        self.entries.len()
    }

    /// The outer `None` is a name of which nothing is known.
    pub fn get(&self, name: &[u8]) -> Option<Option<Node>> {
        self.entries.get(name).copied().or(self.is_paged(name).then_some(None))
    }

    pub fn set(&mut self, name: &[u8], entry: Option<Node>) {
        if entry.is_none() && self.is_paged(name) {
            self.entries.remove(name);
        } else {
            // A copy: a slice would pin the whole message.
            self.entries.insert(Bytes::copy_from_slice(name), entry);
        }
    }

    /// Unless it `is_news`, the server's word counts only for unknown names: the client may have changed the others.
    pub fn learn(&mut self, entries: &[Entry], page: Option<&Page>, is_news: bool) {
        for Entry { name, file, kind } in entries {
            if is_news || self.get(name).is_none() {
                self.set(name, (*file != 0).then_some(Node { file: *file, kind: *kind }));
            }
        }
        match page.filter(|page| page.after <= self.through).map(|page| &page.through) {
            Some(Some(through)) => self.through = Bytes::copy_from_slice(through.max(&self.through)),
            Some(None) => self.is_complete = true,
            None => {}
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = (&Bytes, Node)> {
        self.entries.iter().filter_map(|(name, entry)| Some((name, (*entry)?)))
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Notes that the server must be asked about `name`, or about its file. Returns where a page should begin, if one
    /// is due.
    pub fn miss(&mut self, name: &Bytes) -> Option<Bytes> {
        self.misses = self.misses.wrapping_add(1);
        let is_due = self.misses % MISSES_PER_PAGE == 1;
        is_due.then(|| match self.is_complete {
            false => self.through.clone(),
            true if self.entries.len() <= SMALL => Bytes::new(),
            true => name.clone(),
        })
    }

    fn is_paged(&self, name: &[u8]) -> bool {
        self.is_complete || *name <= self.through[..]
    }
}
