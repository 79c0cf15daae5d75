//! Prefetching: opens become predictions, and predictions become wishes for blocks. `fetch` grants them.
//!
//! Invariants: a prefetch holds no file's lock while it is under way, and the server calls nobody back for it. What it
//! brings is cached under a version, as a closed file's blocks are, so the next open decides whether it is still good.

mod adaptive;
mod fetch;
mod graph;
mod habits;
mod lookahead;
mod scans;

use std::collections::VecDeque;
use std::ops::Range;

use lru::LruCache;
use rangemap::RangeSet;
use spritefs_common::{FileId, Time};
use spritefs_proto::Path;

use self::adaptive::Adaptive;
use self::graph::{MOST_NODES, bounded};
use self::lookahead::Lookahead;
pub use self::scans::Sibling;
use crate::{ClientConfig, Prefetch, PrefetchCounts};

/// A file that is read in more pieces is read at random, and the rest is not remembered.
const MOST_PIECES: usize = 16;
/// Of wishes and of hints. Beyond it the oldest are dropped: their moment has passed.
const MOST_QUEUED: usize = 4096;
/// Hints are given up after this many opens in a row of files that none of them names.
const HINT_PATIENCE: u32 = 64;

#[derive(Clone, Copy, PartialEq)]
enum Urge {
    /// The file has just been opened: what it has cached must not make way for the next one's.
    Protect,
    Rescue,
    Fetch,
    /// Fetch it if there is a batch anyway.
    Join,
    Hinted,
}

struct Prediction {
    file: FileId,
    urge: Urge,
}

#[derive(Clone)]
struct Wish {
    file: FileId,
    urge: Urge,
    blocks: Vec<Range<u64>>,
}

enum Predictor {
    Lookahead(Lookahead),
    Adaptive(Adaptive),
}

/// The blocks that were read under a file's last open that read any.
#[derive(Default)]
struct Footprint {
    blocks: RangeSet<u64>,
    is_from_earlier_open: bool,
    /// It has since been opened to be read, and was not: a program whose text the pager has, say.
    is_unneeded: bool,
}

pub struct Prefetcher {
    predictor: Predictor,
    footprints: LruCache<FileId, Footprint>,
    wishes: VecDeque<Wish>,
    /// Those that did not fit beside this open file, and wait for its close.
    deferred: Option<(FileId, Vec<Wish>)>,
    hints: VecDeque<Path>,
    /// What hints have asked for, until it is opened. As much of it as fits is kept in the cache.
    hinted: VecDeque<Wish>,
    opens_since_hint: u32,
    /// Something has happened since the last round.
    is_due: bool,
    pub counts: PrefetchCounts,
    /// When the modelled link will have carried the batches so far.
    link_free_at: Time,
}

fn enqueue<T>(queue: &mut VecDeque<T>, item: T) {
    queue.drain(..queue.len().saturating_sub(MOST_QUEUED - 1));
    queue.push_back(item);
}

impl Prefetcher {
    pub fn new(config: &ClientConfig) -> Option<Prefetcher> {
        let predictor = match config.prefetch {
            Prefetch::Off => return None,
            Prefetch::Rescue | Prefetch::On => {
                Predictor::Lookahead(Lookahead::new(config.lookahead, config.min_chance))
            }
            Prefetch::Auto => Predictor::Adaptive(Adaptive::new()),
        };
        let (footprints, (wishes, deferred, hints, hinted, opens_since_hint, is_due, counts)) =
            (bounded(MOST_NODES), Default::default());
        Some(Prefetcher {
            predictor,
            footprints,
            wishes,
            deferred,
            hints,
            hinted,
            opens_since_hint,
            is_due,
            counts,
            link_free_at: Time(i64::MIN),
        })
    }

    fn opened(&mut self, process: u64, file: FileId, write: bool) {
        let predictions = match &mut self.predictor {
            Predictor::Lookahead(predictor) => predictor.opened(file, &mut self.counts),
            Predictor::Adaptive(predictor) => predictor.opened(process, file, &mut self.counts),
        };
        // The application is about to ask for it itself.
        self.wishes.retain(|wish| wish.file != file);
        (self.is_due, self.deferred) = (true, None);
        let hint = self.hinted.iter().position(|wish| wish.file == file).and_then(|index| self.hinted.remove(index));
        self.opens_since_hint = if hint.is_some() { 0 } else { self.opens_since_hint.saturating_add(1) };
        if self.opens_since_hint > HINT_PATIENCE {
            self.hinted.clear();
        }
        let own = hint
            .or_else(|| self.wish(file, Urge::Protect))
            .filter(|_| !predictions.is_empty() || !self.hinted.is_empty());
        let wishes: Vec<Wish> =
            predictions.into_iter().filter_map(|prediction| self.wish(prediction.file, prediction.urge)).collect();
        for wish in own.map(|own| Wish { urge: Urge::Protect, ..own }).into_iter().chain(wishes) {
            if self.wishes.iter().all(|other| other.file != wish.file) {
                enqueue(&mut self.wishes, wish);
            }
        }
        if let Some(footprint) = self.footprints.get_mut(&file) {
            (footprint.is_from_earlier_open, footprint.is_unneeded) = (true, footprint.is_unneeded || !write);
        }
    }

    fn wish(&self, file: FileId, urge: Urge) -> Option<Wish> {
        let footprint = self.footprints.peek(&file).filter(|footprint| !footprint.is_unneeded)?;
        Some(Wish { file, urge, blocks: footprint.blocks.iter().cloned().collect() })
    }

    fn closed(&mut self, file: FileId) {
        if let Some((_, wishes)) = self.deferred.take_if(|(awaited, _)| *awaited == file) {
            wishes.into_iter().for_each(|wish| enqueue(&mut self.wishes, wish));
            self.is_due = true;
        }
    }

    fn read(&mut self, file: FileId, blocks: Range<u64>) {
        if !blocks.is_empty() {
            let footprint = self.footprints.get_or_insert_mut(file, Footprint::default);
            if footprint.is_from_earlier_open {
                *footprint = Footprint::default();
            }
            if footprint.blocks.len() < MOST_PIECES {
                footprint.blocks.insert(blocks);
            }
        }
    }

    pub fn may_wish_for(&self, file: FileId) -> bool {
        self.footprints.contains(&file) || self.hinted.iter().any(|wish| wish.file == file)
    }

    /// Arcs to the file stay until they age, but wish for nothing.
    pub fn forget(&mut self, file: FileId) {
        self.footprints.pop(&file);
        self.hinted.retain(|wish| wish.file != file);
    }
}
