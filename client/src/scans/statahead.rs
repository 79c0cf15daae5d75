//! Leasing files ahead of a program that goes through a directory whose names are cached, but whose files' leases are
//! not. That happens when the directory has more files than the cache has room for. Lustre calls this statahead.

use std::array::from_fn;

use bytes::Bytes;
use spritefs_common::FileId;
use spritefs_common::limits::MAX_LEASED_AHEAD;

use super::order::{ORDERS, rank};

const MIN_MISSES: usize = 4;
/// Sorting takes time, which a program that hops between huge directories must not pay at each miss.
const SORTED_PER_MISS: usize = 1024;
/// A miss follows an order if it lies at most this far beyond what was last asked for in it.
const LONGEST_GAP: usize = 64;
const FIRST_WINDOW: usize = 8;

pub type Named = (Bytes, FileId);

/// A directory's files, in each order that programs go by.
#[derive(Default)]
struct Orders {
    by_name: Box<[Named]>,
    /// For each order, the files' places in `by_name`.
    sorted: [Vec<u32>; ORDERS],
}

impl Orders {
    fn of(files: Vec<Named>) -> Orders {
        let unsorted = Orders { by_name: files.into(), ..Orders::default() };
        let sorted = from_fn(|order| {
            let mut places = Vec::from_iter(0..unsorted.by_name.len() as u32);
            places.sort_by_cached_key(|place| unsorted.rank(order, *place));
            places
        });
        Orders { sorted, ..unsorted }
    }

    fn rank(&self, order: usize, place: u32) -> u64 {
        let (name, file) = &self.by_name[place as usize];
        rank(order, place.into(), name, *file)
    }

    fn places(&self, (name, _): &Named) -> Option<[usize; ORDERS]> {
        let own = self.by_name.binary_search_by(|(other, _)| other.cmp(name)).ok()? as u32;
        Some(from_fn(|order| {
            let wanted = self.rank(order, own);
            self.sorted[order].partition_point(|place| self.rank(order, *place) < wanted)
        }))
    }

    fn at(&self, order: usize, place: usize) -> Option<&Named> {
        self.by_name.get(*self.sorted[order].get(place)? as usize)
    }
}

#[derive(Default)]
pub struct Statahead {
    directory: FileId,
    orders: Orders,
    /// Misses of files that `orders` lacks.
    unsorted_misses: usize,
    /// Where the last miss lay in each order, and how many files after it were asked for.
    last: Option<[usize; ORDERS]>,
    window: usize,
}

impl Statahead {
    /// A program has needed the server to describe `missed`, which is one of `count` entries. Returns the files that it is
    /// likely to want next. `files` gives all of them, in the order of their names.
    pub fn advance(
        &mut self,
        directory: FileId,
        missed: &Named,
        count: usize,
        files: impl FnOnce() -> Vec<Named>,
    ) -> Vec<Named> {
        if self.directory != directory {
            *self = Statahead { directory, ..Statahead::default() };
        }
        let Some(places) = self.orders.places(missed) else {
            self.unsorted_misses += 1;
            if self.unsorted_misses >= MIN_MISSES.max(count / SORTED_PER_MISS) {
                *self = Statahead { directory, orders: Orders::of(files()), ..Statahead::default() };
            }
            return Vec::new();
        };
        let last = self.last.replace(places);
        let step = |order: usize| Some((places[order].checked_sub(last?[order] + 1)?, order));
        let nearest = (0..ORDERS).filter_map(step).filter(|(step, _)| *step <= self.window + LONGEST_GAP);
        let Some((_, order)) = nearest.min_by_key(|(step, _)| step.abs_diff(self.window)) else {
            self.window = 0;
            return Vec::new();
        };
        self.window = (2 * self.window).clamp(FIRST_WINDOW, MAX_LEASED_AHEAD);
        (places[order]..=places[order] + self.window).map_while(|place| self.orders.at(order, place).cloned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::scans::listing_position;

    const FILES: u64 = 20_000;

    fn files() -> Vec<Named> {
        (0..FILES).map(|place| (format!("{place:05}").into(), FileId(place * 7919 % FILES))).collect()
    }

    /// Returns the misses, and how many files were asked for in all.
    fn follow(visits: &[Named]) -> (usize, usize) {
        let (mut statahead, mut leased, mut counts) = (Statahead::default(), BTreeSet::new(), (0, 0));
        for visit in visits {
            if !leased.contains(&visit.1) {
                let asked = statahead.advance(FileId(1), visit, FILES as usize, files);
                counts = (counts.0 + 1, counts.1 + asked.len());
                leased = asked.into_iter().map(|(_, file)| file).collect();
            }
        }
        counts
    }

    #[test]
    fn each_usual_order_is_followed_and_a_random_one_asks_for_little() {
        let mut orders = [files(), files(), files(), files()];
        orders[1].sort_by_key(|(name, _)| listing_position(name));
        orders[2].sort_by_key(|(_, file)| *file);
        fastrand::Rng::with_seed(1).shuffle(&mut orders[3]);
        let [usual @ .., random] = orders.map(|visits| follow(&visits));
        assert!(usual.iter().all(|(misses, asked)| *misses < 70 && *asked <= FILES as usize), "{usual:?}");
        assert!(random.1 < FILES as usize / 8, "{random:?}");
    }
}
