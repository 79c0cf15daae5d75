//! Griffioen and Appleton's probability graph: which files have followed a context, and how often.

use std::num::NonZeroUsize;

use lru::LruCache;
use spritefs_common::FileId;

use crate::config::ClientConfig;

/// At about 150 bytes each, 10 MB. The paper's eight days made 6,500.
const MAX_NODES: usize = 1 << 16;
const MIN_NODES: u64 = 1 << 13;
/// A node and a file's footprint take about a fifth of this.
const CACHE_BYTES_PER_NODE: u64 = 2048;
/// At this many visits a node's counts are halved, so that new patterns replace old ones.
const AGE_AT_VISITS: f32 = 64.0;

#[derive(Default)]
pub struct Node {
    pub visits: f32,
    /// The heaviest first.
    arcs: Vec<(FileId, f32)>,
}

impl Node {
    /// How likely each file is to follow, the likeliest first.
    pub fn chances(&self) -> impl Iterator<Item = (FileId, f32)> {
        self.arcs.iter().map(|(file, weight)| (*file, weight / self.visits.max(*weight)))
    }
}

#[derive(prost::Message)]
pub struct SavedNode {
    #[prost(fixed64, tag = "1")]
    context: u64,
    #[prost(float, tag = "2")]
    visits: f32,
    #[prost(uint64, repeated, tag = "3")]
    files: Vec<u64>,
    #[prost(float, repeated, tag = "4")]
    weights: Vec<f32>,
}

pub struct Graph {
    nodes: LruCache<u64, Node>,
    most_arcs: usize,
}

impl Graph {
    pub fn new(most_nodes: usize, most_arcs: usize) -> Graph {
        Graph { nodes: bounded(most_nodes), most_arcs }
    }

    pub fn node(&self, context: u64) -> Option<&Node> {
        self.nodes.peek(&context)
    }

    /// The oldest first.
    pub fn save(&self) -> Vec<SavedNode> {
        let save = |(context, node): (&u64, &Node)| {
            let (files, weights) = node.arcs.iter().map(|(file, weight)| (file.0, *weight)).unzip();
            SavedNode { context: *context, visits: node.visits, files, weights }
        };
        self.nodes.iter().rev().map(save).collect()
    }

    pub fn load(&mut self, nodes: &[SavedNode]) {
        for SavedNode { context, visits, files, weights } in nodes {
            let arcs = files.iter().zip(weights).map(|(file, weight)| (FileId(*file), *weight));
            self.nodes.put(*context, Node { visits: *visits, arcs: arcs.take(self.most_arcs).collect() });
        }
    }

    pub fn visit(&mut self, context: u64) {
        let node = self.nodes.get_or_insert_mut(context, Node::default);
        if node.visits >= AGE_AT_VISITS {
            node.visits /= 2.0;
            node.arcs.iter_mut().for_each(|(_, weight)| *weight /= 2.0);
            node.arcs.retain(|(_, weight)| *weight >= 0.5);
        }
        node.visits += 1.0;
    }

    /// `file` has followed a visit to `context`.
    pub fn follow(&mut self, context: u64, file: FileId) {
        let Some(Node { arcs, .. }) = self.nodes.get_mut(&context) else { return };
        let weight = arcs.iter().position(|(known, _)| *known == file).map_or(0.0, |index| arcs.remove(index).1) + 1.0;
        arcs.truncate(self.most_arcs - 1);
        arcs.insert(arcs.partition_point(|(_, other)| *other > weight), (file, weight));
    }
}

/// Where the cache's size bounds all memory, a small cache has a small graph.
pub fn most_nodes(config: &ClientConfig) -> usize {
    let affordable = (config.cache / CACHE_BYTES_PER_NODE).clamp(MIN_NODES, MAX_NODES as u64) as usize;
    if config.cache_covers_all { affordable } else { MAX_NODES }
}

/// Unlike `LruCache::new`, it takes memory only as it fills.
pub fn bounded<K: std::hash::Hash + Eq, V>(most: usize) -> LruCache<K, V> {
    let mut cache = LruCache::unbounded();
    cache.resize(NonZeroUsize::new(most).unwrap_or(NonZeroUsize::MIN));
    cache
}

#[cfg(test)]
mod tests {
    use super::*;

    fn learn(graph: &mut Graph, context: u64, file: u64, times: usize) {
        for _ in 0..times {
            graph.visit(context);
            graph.follow(context, FileId(file));
        }
    }

    #[test]
    fn a_chance_is_the_share_of_visits() {
        let mut graph = Graph::new(MAX_NODES, 8);
        learn(&mut graph, 1, 7, 1);
        learn(&mut graph, 1, 8, 3);
        assert_eq!(Vec::from_iter(graph.node(1).unwrap().chances()), [(FileId(8), 0.75), (FileId(7), 0.25)]);
    }

    #[test]
    fn a_new_habit_replaces_an_old_one_however_long_that_lasted() {
        let mut graph = Graph::new(MAX_NODES, 8);
        learn(&mut graph, 1, 7, 100_000);
        learn(&mut graph, 1, 8, 64);
        assert_eq!(graph.node(1).unwrap().chances().next().unwrap().0, FileId(8));
    }

    #[test]
    fn nodes_and_arcs_are_bounded() {
        let mut graph = Graph::new(MAX_NODES, 8);
        for number in 1..2 * MAX_NODES as u64 {
            learn(&mut graph, number, 1, 1);
            learn(&mut graph, 0, number, 1);
        }
        assert_eq!(graph.nodes.len(), MAX_NODES);
        assert!(graph.node(0).unwrap().arcs.len() <= 8);
    }
}
