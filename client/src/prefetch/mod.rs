//! Prefetching: opens become predictions, and predictions become wishes for blocks. `fetch` grants them.
//!
//! Invariants: a prefetch holds no file's lock while it is under way, and the server calls nobody back for it. What it
//! brings is cached under a version, as a closed file's blocks are, so the next open decides whether it is still good.

mod adaptive;
mod fetch;
mod graph;
mod lookahead;

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use rangemap::RangeSet;
use spritefs_common::{FileId, Time};

use self::adaptive::Adaptive;
use self::graph::{MOST_NODES, bounded};
use self::lookahead::Lookahead;
use crate::{ClientConfig, Prefetch, PrefetchCounts};

/// A file that is read in more pieces is read at random, and the rest is not remembered.
const MOST_PIECES: usize = 16;
/// Of wishes and of hints. Beyond it the oldest are dropped: their moment has passed.
const MOST_QUEUED: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Urge {
    /// The file has just been opened: what it has cached must not make way for the next one's.
    Protect,
    Rescue,
    Fetch,
    /// Fetch it if there is a batch anyway.
    Join,
}

struct Prediction {
    file: FileId,
    urge: Urge,
}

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
}

pub struct Prefetcher {
    predictor: Predictor,
    footprints: LruCache<FileId, Footprint>,
    wishes: VecDeque<Wish>,
    hints: VecDeque<Bytes>,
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
        let (footprints, (wishes, hints, counts)) = (bounded(MOST_NODES), Default::default());
        Some(Prefetcher { predictor, footprints, wishes, hints, counts, link_free_at: Time(i64::MIN) })
    }

    fn opened(&mut self, process: u64, file: FileId) {
        let predictions = match &mut self.predictor {
            Predictor::Lookahead(predictor) => predictor.opened(file, &mut self.counts),
            Predictor::Adaptive(predictor) => predictor.opened(process, file, &mut self.counts),
        };
        // The application is about to ask for it itself.
        self.wishes.retain(|wish| wish.file != file);
        self.footprints.get_mut(&file).into_iter().for_each(|footprint| footprint.is_from_earlier_open = true);
        let protection = (!predictions.is_empty()).then_some(Prediction { file, urge: Urge::Protect });
        for Prediction { file, urge } in protection.into_iter().chain(predictions) {
            if let Some(footprint) = self.footprints.peek(&file)
                && self.wishes.iter().all(|wish| wish.file != file)
            {
                enqueue(&mut self.wishes, Wish { file, urge, blocks: footprint.blocks.iter().cloned().collect() });
            }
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

    /// Arcs to the file stay until they age, but wish for nothing.
    pub fn forget(&mut self, file: FileId) {
        self.footprints.pop(&file);
    }
}
