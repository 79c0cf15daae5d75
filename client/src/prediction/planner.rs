//! Turns opens into predictions, and predictions and hints into candidates for prefetching.

use std::collections::VecDeque;
use std::ops::Range;

use lru::LruCache;
use rangemap::RangeSet;
use spritefs_common::limits::{BLOCK_SIZE, MAX_FILE_SIZE};
use spritefs_common::{FileId, Time};
use spritefs_proto::{Path, Stretch};

use super::adaptive::Adaptive;
use super::candidate::{Candidate, Deferred, Priority};
use super::graph::{bounded, most_nodes};
use super::lookahead::Lookahead;
use super::saved::{SavedFootprint, SavedGraph};
use crate::config::{ClientConfig, Prefetch};
use crate::counts::{ModelledLink, PrefetchCounts};

/// A file that is read in more pieces than this is read at random, and the rest is not remembered.
const MAX_PIECES: usize = 16;
/// Beyond this many candidates or hints, the oldest are dropped, because their moment has passed.
const MAX_QUEUED: usize = 4096;
/// Hints are given up after this many opens in a row of files that none of them names.
const HINT_PATIENCE: u32 = 64;
/// How far down the hints one round looks.
const MAX_HINTED_FILES: usize = 256;

enum Predictor {
    Lookahead(Lookahead),
    Adaptive(Adaptive),
}

/// The blocks that were read under the file's last open that read any.
#[derive(Default)]
struct Footprint {
    blocks: RangeSet<u64>,
    is_from_earlier_open: bool,
    /// The file has since been opened to be read, and was not read. That is so for a program whose text the pager has.
    is_unneeded: bool,
}

#[derive(Default)]
struct Hints {
    /// The paths that have not been looked up yet.
    paths: VecDeque<Path>,
    /// The files that hints have named, until they are opened. As much of them as fits is kept in the cache.
    files: VecDeque<Candidate>,
    opens_since_hit: u32,
}

pub struct Planner {
    predictor: Predictor,
    footprints: LruCache<FileId, Footprint>,
    candidates: VecDeque<Candidate>,
    deferred: Option<Deferred>,
    hints: Hints,
    /// Something has happened since the last round.
    is_due: bool,
    counts: PrefetchCounts,
    link: Option<ModelledLink>,
    /// When the modelled link will have carried the batches so far.
    link_free_at: Time,
}

fn enqueue<T>(queue: &mut VecDeque<T>, item: T) {
    queue.drain(..queue.len().saturating_sub(MAX_QUEUED - 1));
    queue.push_back(item);
}

impl Planner {
    pub(super) fn new(config: &ClientConfig) -> Option<Planner> {
        let nodes = most_nodes(config);
        let predictor = match config.prefetch {
            Prefetch::Off => return None,
            Prefetch::Rescue | Prefetch::On => {
                Predictor::Lookahead(Lookahead::new(nodes, config.lookahead, config.min_chance))
            }
            Prefetch::Auto => Predictor::Adaptive(Adaptive::new(nodes)),
        };
        let (candidates, deferred, hints, is_due, counts) = Default::default();
        let (footprints, link, link_free_at) = (bounded(nodes), config.modelled_link, Time(i64::MIN));
        Some(Planner { predictor, footprints, candidates, deferred, hints, is_due, counts, link, link_free_at })
    }

    pub fn counts(&self) -> PrefetchCounts {
        self.counts
    }

    pub fn opened(&mut self, process: u64, file: FileId, write: bool) {
        let predictions = match &mut self.predictor {
            Predictor::Lookahead(predictor) => predictor.opened(file, &mut self.counts),
            Predictor::Adaptive(predictor) => predictor.opened(process, file, &mut self.counts),
        };
        // The application is about to ask for it itself.
        self.candidates.retain(|candidate| candidate.file != file);
        (self.is_due, self.deferred) = (true, None);
        let hints = &mut self.hints;
        let hint = hints.files.iter().position(|hint| hint.file == file).and_then(|index| hints.files.remove(index));
        hints.opens_since_hit = if hint.is_some() { 0 } else { hints.opens_since_hit.saturating_add(1) };
        if hints.opens_since_hit > HINT_PATIENCE {
            hints.files.clear();
        }
        let own = hint
            .or_else(|| self.candidate(file, Priority::Protect))
            .filter(|_| !predictions.is_empty() || !self.hints.files.is_empty());
        let next = Vec::from_iter(predictions.into_iter().filter_map(|next| self.candidate(next.file, next.priority)));
        for candidate in own.map(|own| Candidate { priority: Priority::Protect, ..own }).into_iter().chain(next) {
            if self.candidates.iter().all(|other| other.file != candidate.file) {
                enqueue(&mut self.candidates, candidate);
            }
        }
        if let Some(footprint) = self.footprints.get_mut(&file) {
            (footprint.is_from_earlier_open, footprint.is_unneeded) = (true, footprint.is_unneeded || !write);
        }
    }

    pub fn closed(&mut self, file: FileId) {
        if let Some(deferred) = self.deferred.take_if(|deferred| deferred.open_file == file) {
            deferred.candidates.into_iter().for_each(|candidate| enqueue(&mut self.candidates, candidate));
            self.is_due = true;
        }
    }

    pub fn read(&mut self, file: FileId, blocks: Range<u64>) {
        if !blocks.is_empty() {
            let footprint = self.footprints.get_or_insert_mut(file, Footprint::default);
            if footprint.is_from_earlier_open {
                *footprint = Footprint::default();
            }
            if footprint.blocks.len() < MAX_PIECES {
                footprint.blocks.insert(blocks);
            }
        }
    }

    /// Counts the prefetched blocks that one read was the first to use, given their arrival times and sizes.
    pub fn count_first_uses(&mut self, first_uses: &[(Time, u64)], now: Time) {
        let late: u64 = first_uses.iter().filter(|(arrival, _)| *arrival > now).map(|(_, bytes)| bytes).sum();
        self.counts.used += first_uses.iter().map(|(_, bytes)| bytes).sum::<u64>() - late;
        self.counts.late += late;
        if let Some((link, (arrival, _))) = self.link.zip(first_uses.iter().max()) {
            // A read that would wait longer than a fetch of its own makes one.
            self.counts.waited = self.counts.waited.saturating_add(arrival.since(now).min(link.price(1, late)));
        }
    }

    /// When a batch of this size, asked for `now`, would arrive over the modelled link.
    pub fn arrival(&mut self, now: Time, bytes: u64) -> Time {
        let Some(link) = self.link else { return now };
        self.link_free_at = now.max(self.link_free_at).after(link.price(0, bytes));
        self.link_free_at.after(link.rtt)
    }

    pub fn hint(&mut self, path: Path) {
        enqueue(&mut self.hints.paths, path);
    }

    pub fn take_hinted_paths(&mut self) -> Vec<Path> {
        std::mem::take(&mut self.hints.paths).into()
    }

    /// The files that some of those paths have led to.
    pub fn add_hinted(&mut self, files: Vec<Candidate>) {
        for candidate in files {
            self.drop_hint(candidate.file);
            enqueue(&mut self.hints.files, candidate);
        }
        (self.is_due, self.hints.opens_since_hit) = (true, 0);
    }

    pub fn drop_hint(&mut self, file: FileId) {
        self.hints.files.retain(|hint| hint.file != file);
    }

    /// The candidates of the next round, if anything has happened since the last.
    pub fn take_round(&mut self) -> Option<Vec<Candidate>> {
        let hinted = self.hints.files.iter().take(MAX_HINTED_FILES).cloned();
        std::mem::take(&mut self.is_due).then(|| self.candidates.drain(..).chain(hinted).collect())
    }

    pub fn defer(&mut self, deferred: Option<Deferred>) {
        self.deferred = deferred;
    }

    pub fn may_propose(&self, file: FileId) -> bool {
        self.footprints.contains(&file) || self.hints.files.iter().any(|hint| hint.file == file)
    }

    /// Arcs to the file stay until they age, but lead to no candidate.
    pub fn forget(&mut self, file: FileId) {
        self.footprints.pop(&file);
        self.drop_hint(file);
    }

    /// Only the adaptive predictor's graph is kept, because the other's depends on its lookahead.
    pub fn save(&self) -> Option<SavedGraph> {
        let Predictor::Adaptive(adaptive) = &self.predictor else { return None };
        let nodes = Some(adaptive.graph.save()).filter(|nodes| !nodes.is_empty())?;
        let footprints = self.footprints.iter().rev().map(|(file, footprint)| SavedFootprint {
            file: file.0,
            blocks: footprint.blocks.iter().cloned().map(Stretch::from).collect(),
        });
        Some(SavedGraph { nodes, footprints: footprints.collect() })
    }

    pub fn load(&mut self, saved: SavedGraph) {
        if let Predictor::Adaptive(adaptive) = &mut self.predictor {
            adaptive.graph.load(&saved.nodes);
        }
        for SavedFootprint { file, blocks } in saved.footprints {
            let possible = blocks.iter().filter(|blocks| blocks.end <= MAX_FILE_SIZE / BLOCK_SIZE);
            possible.for_each(|blocks| self.read(FileId(file), blocks.range()));
        }
    }

    fn candidate(&self, file: FileId, priority: Priority) -> Option<Candidate> {
        let footprint = self.footprints.peek(&file).filter(|footprint| !footprint.is_unneeded)?;
        Some(Candidate { file, priority, blocks: footprint.blocks.iter().cloned().collect() })
    }
}
