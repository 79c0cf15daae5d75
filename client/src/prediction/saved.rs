//! What the prefetcher has learnt, as bytes that a later process can take over. `docs/formats.md` has the layout.

use prost::Message;
use spritefs_common::{Error, Result};
use spritefs_proto::Stretch;

use super::graph::SavedNode;

const MAGIC: &[u8] = b"SPRTHAB1";

#[derive(Message)]
pub struct SavedGraph {
    #[prost(message, repeated, tag = "1")]
    pub(super) nodes: Vec<SavedNode>,
    #[prost(message, repeated, tag = "2")]
    pub(super) footprints: Vec<SavedFootprint>,
}

#[derive(Message)]
pub(super) struct SavedFootprint {
    #[prost(uint64, tag = "1")]
    pub file: u64,
    #[prost(message, repeated, tag = "2")]
    pub blocks: Vec<Stretch>,
}

impl SavedGraph {
    pub fn to_bytes(&self) -> Vec<u8> {
        let body = self.encode_to_vec();
        [MAGIC, &crc32c::crc32c(&body).to_le_bytes(), &body].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<SavedGraph> {
        let checked = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let body = checked.filter(|(sum, body)| u32::from_le_bytes(**sum) == crc32c::crc32c(body));
        let saved = body.and_then(|(_, body)| SavedGraph::decode(body).ok());
        saved.ok_or_else(|| Error::damaged("it is damaged, or no prefetch graph"))
    }
}
