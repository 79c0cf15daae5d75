//! A predictor with nothing to tune.
//!
//! It follows each process by itself, so that interleaved ones do not blur each other's arcs, and asks the longest
//! history that it has seen before. It does not believe the graph's chances: it scores every guess, acted on or not,
//! and goes by how often guesses on such evidence have been right. Its lookahead is as far as those odds carry.

use std::collections::BTreeMap;

use lru::LruCache;
use spritefs_common::FileId;

use super::candidate::{Prediction, Priority};
use super::graph::{Graph, bounded};
use crate::counts::PrefetchCounts;

/// How many of a process's last opens make a context, longest first. One more context is the whole client's last open.
const HISTORIES: [usize; 4] = [12, 4, 2, 1];
const ARCS: usize = 8;
const MAX_PROCESSES: usize = 1024;
/// Odds worth a rescue, which costs no bytes; a fetch; and a fetch from further ahead. Set on recorded builds.
const RESCUE_ODDS: f32 = 0.1;
const FETCH_ODDS: f32 = 0.4;
const FURTHER_ODDS: f32 = 0.8;
const MAX_AHEAD: usize = 8;
/// How many trials a guess at the odds counts for.
const PRIOR_TRIALS: f32 = 4.0;
const AGE_AT_TRIALS: f32 = 256.0;
const AGE_AT_OPENS: f32 = 4096.0;

/// What speaks for a guess. Guesses that are alike in this share a record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Evidence {
    /// Which context, and how well it is known; `None` stands for all.
    source: Option<(usize, u32)>,
    /// A longer history knows nothing of the file.
    overruled: bool,
    /// The graph's chance, in quarters.
    chance: u8,
}

impl Evidence {
    fn general(self) -> Evidence {
        Evidence { source: None, ..self }
    }
}

#[derive(Clone, Copy, Default)]
struct Record {
    hits: f32,
    trials: f32,
}

struct Guess {
    file: FileId,
    evidence: Evidence,
    odds: f32,
}

#[derive(Default)]
struct Process {
    /// Newest last.
    history: Vec<FileId>,
    guesses: Vec<Guess>,
}

pub struct Adaptive {
    pub graph: Graph,
    processes: LruCache<u64, Process>,
    last_open: Option<FileId>,
    records: BTreeMap<Evidence, Record>,
    /// Each file's recent opens, and everybody's: what a guess would score by luck.
    popularity: BTreeMap<FileId, f32>,
    opens: f32,
}

fn contexts(history: &[FileId], last_open: Option<FileId>) -> impl Iterator<Item = (usize, u64)> {
    // A collision costs a bad guess, no more.
    let mix = |hash: u64, file: &FileId| (hash.rotate_left(23) ^ file.0).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let own = HISTORIES.map(|length| Some(history[history.len().checked_sub(length)?..].iter().fold(1, mix)));
    let all = own.into_iter().chain([last_open.map(|file| mix(2 << 32, &file))]);
    all.enumerate().filter_map(|(source, context)| Some((source, context?)))
}

impl Adaptive {
    pub fn new(most_nodes: usize) -> Adaptive {
        let (records, popularity) = Default::default();
        let (graph, processes) = (Graph::new(most_nodes, ARCS), bounded(MAX_PROCESSES));
        Adaptive { graph, processes, last_open: None, records, popularity, opens: 0.0 }
    }

    pub fn opened(&mut self, process: u64, file: FileId, counts: &mut PrefetchCounts) -> Vec<Prediction> {
        // A new process goes on from the client's last open: that is how one program foretells the next.
        let newborn = || Process { history: Vec::from_iter(self.last_open), guesses: Vec::new() };
        let Process { mut history, guesses } = self.processes.pop(&process).unwrap_or_else(newborn);
        for guess in guesses {
            counts.correct += u64::from(guess.file == file && guess.odds >= FETCH_ODDS);
            self.score(&guess, file);
        }
        self.learn(&history, file);
        history.push(file);
        history.drain(..history.len().saturating_sub(HISTORIES[0]));

        let guesses = self.guess(&history);
        counts.predictions += guesses.iter().filter(|guess| guess.odds >= FETCH_ODDS).count() as u64;
        let predictions = self.predict(history.clone(), &guesses);
        self.processes.put(process, Process { history, guesses });
        predictions
    }

    fn learn(&mut self, history: &[FileId], file: FileId) {
        for (_, context) in contexts(history, self.last_open.replace(file)) {
            self.graph.visit(context);
            self.graph.follow(context, file);
        }
        if self.opens >= AGE_AT_OPENS {
            self.opens /= 2.0;
            self.popularity.values_mut().for_each(|opens| *opens /= 2.0);
            self.popularity.retain(|_, opens| *opens >= 1.0);
        }
        *self.popularity.entry(file).or_default() += 1.0;
        self.opens += 1.0;
    }

    /// Luck does not count: where opens are random, a prefetch only pushes out a file that is as likely.
    fn score(&mut self, guess: &Guess, opened: FileId) {
        let luck = self.popularity.get(&guess.file).map_or(0.0, |opens| opens / self.opens);
        for evidence in [guess.evidence, guess.evidence.general()] {
            let record = self.records.entry(evidence).or_default();
            let kept = if record.trials >= AGE_AT_TRIALS { 0.5 } else { 1.0 };
            record.hits = record.hits * kept + (f32::from(guess.file == opened) - luck) / (1.0 - luck).max(0.5);
            record.trials = record.trials * kept + 1.0;
        }
    }

    fn odds(&self, evidence: Evidence) -> f32 {
        let prior = if evidence.chance == 3 && !evidence.overruled { 0.5 } else { 0.0 };
        [evidence.general(), evidence].iter().fold(prior, |prior, evidence| {
            let record = self.records.get(evidence).copied().unwrap_or_default();
            (record.hits + PRIOR_TRIALS * prior) / (record.trials + PRIOR_TRIALS)
        })
    }

    /// What may follow `history`, the likeliest first.
    fn guess(&self, history: &[FileId]) -> Vec<Guess> {
        let (mut guesses, last) = (Vec::<Guess>::new(), history.last().copied());
        let known = contexts(history, last).filter_map(|(source, context)| Some((source, self.graph.node(context)?)));
        for (rank, (source, node)) in known.enumerate() {
            for (file, chance) in node.chances().take_while(|(_, chance)| *chance >= RESCUE_ODDS) {
                if guesses.iter().all(|guess| guess.file != file) {
                    let source = Some((source, (node.visits as u32).max(1).ilog2().min(2)));
                    let evidence = Evidence { source, overruled: rank > 0, chance: ((chance * 4.0) as u8).min(3) };
                    guesses.push(Guess { file, evidence, odds: self.odds(evidence) });
                }
            }
        }
        guesses.sort_by(|a, b| b.odds.total_cmp(&a.odds));
        guesses
    }

    fn predict(&self, mut history: Vec<FileId>, guesses: &[Guess]) -> Vec<Prediction> {
        let priority = |guess: &Guess| if guess.odds >= FETCH_ODDS { Priority::Fetch } else { Priority::Rescue };
        let worthwhile = guesses.iter().filter(|guess| guess.odds >= RESCUE_ODDS);
        let mut predictions: Vec<_> =
            worthwhile.map(|guess| Prediction { file: guess.file, priority: priority(guess) }).collect();
        let mut best = guesses.first().map(|guess| (guess.file, guess.odds));
        for _ in 1..MAX_AHEAD {
            let Some((file, odds)) = best.filter(|(_, odds)| *odds >= FURTHER_ODDS) else { break };
            history.push(file);
            best = self.guess(&history).first().map(|guess| (guess.file, odds * guess.odds));
            let further = best.filter(|(_, odds)| *odds >= FURTHER_ODDS);
            predictions.extend(further.map(|(file, _)| Prediction { file, priority: Priority::Join }));
        }
        predictions
    }
}
