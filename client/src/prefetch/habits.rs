//! What the prefetcher has learnt, as bytes that a later process can take over. `docs/formats.md` has the layout.

use prost::Message;
use spritefs_common::limits::{BLOCK_SIZE, MAX_FILE_SIZE};
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::Stretch;

use super::Predictor;
use super::graph::{Graph, SavedNode};
use crate::Client;

const MAGIC: &[u8] = b"SPRTHAB1";

#[derive(Message)]
struct Habits {
    #[prost(message, repeated, tag = "1")]
    nodes: Vec<SavedNode>,
    #[prost(message, repeated, tag = "2")]
    footprints: Vec<SavedFootprint>,
}

#[derive(Message)]
struct SavedFootprint {
    #[prost(uint64, tag = "1")]
    file: u64,
    #[prost(message, repeated, tag = "2")]
    blocks: Vec<Stretch>,
}

impl Predictor {
    /// Only this one's is kept: the other's depends on its lookahead.
    fn lasting_graph(&mut self) -> Option<&mut Graph> {
        if let Predictor::Adaptive(adaptive) = self { Some(&mut adaptive.graph) } else { None }
    }
}

impl Client {
    /// `None` unless it prefetches with [`crate::Prefetch::Auto`], and has learnt something.
    pub fn save_habits(&self) -> Option<Vec<u8>> {
        let prefetcher = &mut *self.prefetcher.as_ref()?.lock();
        let nodes = Some(prefetcher.predictor.lasting_graph()?.save()).filter(|nodes| !nodes.is_empty())?;
        let footprints = prefetcher.footprints.iter().rev().map(|(file, footprint)| SavedFootprint {
            file: file.0,
            blocks: footprint.blocks.iter().cloned().map(Stretch::from).collect(),
        });
        let body = Habits { nodes, footprints: footprints.collect() }.encode_to_vec();
        Some([MAGIC, &crc32c::crc32c(&body).to_le_bytes(), &body].concat())
    }

    pub fn load_habits(&self, saved: &[u8]) -> Result<()> {
        let checked = saved.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let body = checked.filter(|(sum, body)| u32::from_le_bytes(**sum) == crc32c::crc32c(body));
        let habits = body.and_then(|(_, body)| Habits::decode(body).ok());
        let habits = habits.ok_or_else(|| Error::damaged("it is damaged, or no prefetch graph"))?;
        let Some(mut prefetcher) = self.prefetcher.as_ref().map(|prefetcher| prefetcher.lock()) else { return Ok(()) };
        prefetcher.predictor.lasting_graph().into_iter().for_each(|graph| graph.load(&habits.nodes));
        for SavedFootprint { file, blocks } in habits.footprints {
            let possible = blocks.iter().filter(|blocks| blocks.end <= MAX_FILE_SIZE / BLOCK_SIZE);
            possible.for_each(|blocks| prefetcher.read(FileId(file), blocks.range()));
        }
        Ok(())
    }
}
