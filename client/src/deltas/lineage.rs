//! Which files are likely to be like which, going by their names, and how well that has held for each file so far.
//!
//! A file's *predecessor* is the one that had its name before it. A draft has none until it is renamed into place, so
//! its *neighbours* are tried too: files whose names are a part of its own, and the last ones read in its directory.

use std::collections::VecDeque;
use std::hash::Hash;

use bytes::Bytes;
use lru::LruCache;
use spritefs_common::FileId;
use spritefs_common::units::MIB;

/// A file that is saved again and again before any version is sent has its base this far back, at most.
const MAX_GENERATIONS: usize = 64;
const RECENT_PER_DIRECTORY: usize = 3;
const MAX_DIRECTORIES: usize = 256;
/// How far from its expected place a piece is looked for, at most.
const MAX_RADIUS: u64 = 64 * MIB;
/// After this many files in a row that were not like their bases, the first read of the next carries no signature.
const MAX_UNLIKE_FILES: u32 = 2;
/// About what a name and a file's entry take.
const BYTES_EACH: u64 = 160;

/// A directory, and a name in it.
type Place = (FileId, Bytes);

#[derive(Default)]
struct Entry {
    predecessor: Option<FileId>,
    /// Where it was opened for writing.
    place: Option<Place>,
    progress: Progress,
}

/// How the pieces of one version of a file have fared.
#[derive(Clone, Copy, Default)]
struct Progress {
    /// Where the last piece that was found at all was found, and how much further on it lay there.
    base: Option<FileId>,
    shift: i64,
    /// The pieces since then, and their bytes.
    misses: u32,
    missed_bytes: u64,
    is_refused: bool,
}

/// Where to look for one piece of a file.
pub struct Search {
    /// The likeliest first: the file's own earlier contents, and then its predecessors.
    pub earlier: Vec<FileId>,
    pub neighbours: Vec<FileId>,
    pub shift: i64,
    /// Contents that have moved have done so by about as much as has been missed.
    pub radius: u64,
    /// Whether the piece will probably be found.
    pub is_promising: bool,
}

pub struct Lineage {
    names: LruCache<Place, FileId>,
    files: LruCache<FileId, Entry>,
    recent: LruCache<FileId, VecDeque<FileId>>,
    unlike_files: u32,
    most: usize,
}

fn trim<K: Hash + Eq, V>(table: &mut LruCache<K, V>, most: usize) {
    if table.len() > most {
        table.pop_lru();
    }
}

impl Lineage {
    pub fn new(most_bytes: u64) -> Lineage {
        let (names, files, recent) = (LruCache::unbounded(), LruCache::unbounded(), LruCache::unbounded());
        Lineage { names, files, recent, unlike_files: 0, most: (most_bytes / BYTES_EACH / 2) as usize }
    }

    pub fn bytes(&self) -> u64 {
        (self.names.len() + self.files.len()) as u64 * BYTES_EACH
    }

    pub fn note_open(&mut self, place: Place, file: FileId, writes: bool) {
        match writes {
            true => self.entry(file).place = Some(place.clone()),
            false => self.note_recent(place.0, file),
        }
        self.note_name(place, file);
    }

    /// This precedes the rename, which may send the file's data.
    pub fn note_rename(&mut self, from: &Place, to: Place) {
        if let Some(&file) = self.names.peek(from) {
            self.note_recent(to.0, file);
            self.note_name(to, file);
        }
    }

    /// For a file that may be fetched before it is opened. A name that is not known stays so.
    pub fn note_listed(&mut self, place: Place, file: FileId) {
        if self.names.contains(&place) {
            self.note_name(place, file);
        }
    }

    /// Bytes of `source` are being written to `file`, where they lie `shift` earlier.
    pub fn note_copy(&mut self, file: FileId, source: FileId, shift: i64) {
        if file != source {
            self.note_predecessor(file, source);
            self.entry(file).progress.shift = shift;
        }
    }

    fn note_predecessor(&mut self, file: FileId, predecessor: FileId) {
        let entry = self.entry(file);
        if entry.predecessor.replace(predecessor) != Some(predecessor) {
            entry.progress = Progress::default();
        }
    }

    /// The file has been emptied or outdated, and its old contents have been kept.
    pub fn note_new_version(&mut self, file: FileId) {
        self.entry(file).progress = Progress::default();
    }

    /// Returns nothing if this piece of `length` bytes is not worth a search. While none is found, only the first, the
    /// second, the fourth, the sixteenth and so on are.
    pub fn search(&mut self, file: FileId, length: u64) -> Option<Search> {
        let entry = self.files.get_mut(&file)?;
        let Progress { base, shift, misses, missed_bytes, is_refused } = entry.progress;
        let is_due =
            misses == 1 || misses.checked_add(1).is_some_and(|nth| nth.is_power_of_two() && nth.ilog2() % 2 == 0);
        let place = entry.place.clone();
        if is_refused || !is_due {
            self.note_missed(file, length);
            return None;
        }
        let predecessor = |file: &FileId| self.files.peek(file)?.predecessor;
        let predecessors = std::iter::successors(predecessor(&file), predecessor).take(MAX_GENERATIONS);
        let earlier =
            base.into_iter().chain([file]).chain(predecessors.take_while(|earlier| *earlier != file)).collect();
        let mut neighbours = place.filter(|_| base.is_none()).map(|place| self.neighbours(&place)).unwrap_or_default();
        neighbours.retain(|neighbour| *neighbour != file);
        let is_promising = misses == 0 && (base.is_some() || self.unlike_files < MAX_UNLIKE_FILES);
        Some(Search { earlier, neighbours, shift, radius: missed_bytes.min(MAX_RADIUS), is_promising })
    }

    pub fn note_found(&mut self, file: FileId, base: FileId, shift: i64) {
        self.unlike_files = 0;
        let progress = &mut self.entry(file).progress;
        *progress = Progress { base: Some(base), shift, is_refused: progress.is_refused, ..Progress::default() };
    }

    pub fn note_missed(&mut self, file: FileId, length: u64) {
        let progress = &mut self.entry(file).progress;
        (progress.misses, progress.missed_bytes) =
            (progress.misses.saturating_add(1), progress.missed_bytes.saturating_add(length));
    }

    /// A signature has been sent in vain.
    pub fn note_unlike(&mut self) {
        self.unlike_files = self.unlike_files.saturating_add(1);
    }

    /// The two sides disagree about the base, so the rest of this version goes plain.
    pub fn note_refused(&mut self, file: FileId) {
        self.entry(file).progress.is_refused = true;
    }

    fn entry(&mut self, file: FileId) -> &mut Entry {
        trim(&mut self.files, self.most);
        self.files.get_or_insert_mut(file, Entry::default)
    }

    fn note_name(&mut self, place: Place, file: FileId) {
        if let Some(predecessor) = self.names.put(place, file).filter(|before| *before != file) {
            self.note_predecessor(file, predecessor);
        }
        trim(&mut self.names, self.most);
    }

    fn note_recent(&mut self, directory: FileId, file: FileId) {
        let recent = self.recent.get_or_insert_mut(directory, VecDeque::new);
        recent.retain(|other| *other != file);
        recent.truncate(RECENT_PER_DIRECTORY - 1);
        recent.push_front(file);
        trim(&mut self.recent, MAX_DIRECTORIES);
    }

    /// `.notes.txt.tmp12` leads to `notes.txt`, and so do `notes.txt~` and `#notes.txt#`.
    fn neighbours(&self, (directory, name): &Place) -> Vec<FileId> {
        let start = name.iter().position(u8::is_ascii_alphanumeric).unwrap_or(0);
        let ends = (start + 1..=name.len()).rev().filter(|end| name.get(*end).is_none_or(u8::is_ascii_punctuation));
        let named = ends.take(4).filter_map(|end| self.names.peek(&(*directory, name.slice(start..end))));
        let mut found = Vec::new();
        for file in named.chain(self.recent.peek(directory).into_iter().flatten()) {
            found.extend((!found.contains(file)).then_some(*file));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(name: &'static str) -> Place {
        (FileId(1), name.into())
    }

    #[test]
    fn a_draft_is_compared_with_its_neighbours_and_then_with_what_it_replaces() {
        let mut lineage = Lineage::new(MIB);
        for (number, name) in (2..).zip(["notes.txt", "a", "b", "c", "d"]) {
            lineage.note_open(place(name), FileId(number), false);
        }
        lineage.note_open(place(".notes.txt.tmp"), FileId(7), true);
        assert_eq!(lineage.search(FileId(7), 1).unwrap().neighbours, [2, 6, 5, 4].map(FileId));
        lineage.note_rename(&place(".notes.txt.tmp"), place("notes.txt"));
        lineage.note_open(place("x"), FileId(8), true);
        lineage.note_rename(&place("x"), place("notes.txt"));
        assert_eq!(lineage.search(FileId(8), 1).unwrap().earlier, [8, 7, 2].map(FileId));
    }

    #[test]
    fn searches_become_rare_and_wide_while_nothing_is_found() {
        let (mut lineage, file) = (Lineage::new(MIB), FileId(2));
        lineage.note_new_version(file);
        let radii = (0..300).filter_map(|_| lineage.search(file, 1).inspect(|_| lineage.note_missed(file, 1)));
        assert_eq!(Vec::from_iter(radii.map(|search| search.radius)), [0, 1, 3, 15, 63, 255]);
        lineage.note_found(file, file, -5);
        assert!(
            lineage
                .search(file, 1)
                .is_some_and(|search| search.is_promising && (search.shift, search.radius) == (-5, 0))
        );
    }
}
