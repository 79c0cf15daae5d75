//! The paper's predictor: one stream of all processes' opens, a fixed lookahead and a minimum chance.

use std::collections::VecDeque;

use spritefs_common::FileId;

use super::candidate::{Prediction, Priority};
use super::graph::Graph;
use crate::counts::PrefetchCounts;

/// For each open of lookahead. Files with a chance under about a tenth may lose their arc.
const ARCS: usize = 12;

pub struct Lookahead {
    graph: Graph,
    lookahead: usize,
    min_chance: f32,
    /// The last opens, newest first, each with its predictions that have not come true.
    window: VecDeque<(FileId, Vec<FileId>)>,
}

impl Lookahead {
    pub fn new(most_nodes: usize, lookahead: usize, min_chance: f32) -> Lookahead {
        let lookahead = lookahead.max(1);
        Lookahead { graph: Graph::new(most_nodes, ARCS * lookahead), lookahead, min_chance, window: VecDeque::new() }
    }

    pub fn opened(&mut self, file: FileId, counts: &mut PrefetchCounts) -> Vec<Prediction> {
        // Opening a file twice in a row says nothing new, and would thin out its arcs.
        if self.window.front().is_none_or(|(last, _)| *last != file) {
            for (earlier, predicted) in self.window.iter_mut().take_while(|(earlier, _)| *earlier != file) {
                self.graph.follow(earlier.0, file);
                counts.correct += predicted.extract_if(.., |predicted| *predicted == file).count() as u64;
            }
            let likely = self.graph.node(file.0).into_iter().flat_map(|node| node.chances());
            let predicted: Vec<_> =
                likely.filter(|(_, chance)| *chance >= self.min_chance).map(|(file, _)| file).collect();
            counts.predictions += predicted.len() as u64;
            self.graph.visit(file.0);
            self.window.truncate(self.lookahead - 1);
            self.window.push_front((file, predicted));
        }
        self.window[0].1.iter().map(|file| Prediction { file: *file, priority: Priority::Fetch }).collect()
    }
}
