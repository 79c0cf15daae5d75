//! The head: the one object in a bucket that is replaced, always conditionally.

use bytes::Bytes;
use prost::Message;
use spritefs_common::{Error, Result};

use crate::store::log::record::Position;
use crate::store::manifest::{MAX_POSITION, Manifest, seal, unseal};

pub const HEAD: &str = "head";
const MAGIC: &[u8; 8] = b"SPRTHEAD";
/// A client that has been away through more takeovers than this is judged by the oldest that is left.
const MAX_CUTS: usize = 256;

#[derive(Clone, PartialEq, Message)]
pub struct Head {
    /// Drawn at each start of a server.
    #[prost(fixed64, tag = "1")]
    pub term: u64,
    /// Drawn for each stage, which keeps it across starts.
    #[prost(fixed64, tag = "2")]
    pub owner: u64,
    /// Counts puts, so that no two versions have the same tag.
    #[prost(uint64, tag = "3")]
    pub serial: u64,
    /// How long a server may go on answering after it has been replaced. 0 after a clean stop.
    #[prost(uint32, tag = "4")]
    pub tenure_milliseconds: u32,
    /// `migrate` has not finished.
    #[prost(bool, tag = "5")]
    pub is_arriving: bool,
    /// None until a new store's first commit.
    #[prost(message, optional, tag = "6")]
    pub manifest: Option<Manifest>,
    /// Of the log. The segments before the one that it is in are objects.
    #[prost(uint64, tag = "7")]
    pub end: Position,
    /// That segment is these objects, and then `inline`.
    #[prost(string, repeated, tag = "8")]
    pub pieces: Vec<String>,
    #[prost(bytes = "bytes", tag = "9")]
    pub inline: Bytes,
    /// Oldest first.
    #[prost(message, repeated, tag = "10")]
    pub cuts: Vec<Cut>,
}

/// Where a takeover ended the log of a run of the server, which may have acknowledged more.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Cut {
    #[prost(uint64, tag = "1")]
    pub epoch: u64,
    #[prost(uint64, tag = "2")]
    pub end: Position,
}

impl Head {
    pub fn parse(bytes: &[u8], place: &str) -> Result<Head> {
        let is_plausible = |head: &Head| {
            let fits = |manifest: &Manifest| manifest.is_plausible() && manifest.position <= head.end;
            head.end < MAX_POSITION && head.manifest.iter().all(fits)
        };
        let head = unseal(MAGIC, bytes, place)?.and_then(|fields| Head::decode(fields).ok()).filter(is_plausible);
        head.ok_or_else(|| {
            Error::damaged(format!("{place} is damaged, or no store's; restore the store from a backup"))
        })
    }

    pub fn to_bytes(&self) -> Bytes {
        seal(MAGIC, self).into()
    }

    pub fn open_segment(&self) -> u64 {
        self.manifest.as_ref().map_or(0, |manifest| manifest.layout().segment_of(self.end))
    }

    pub fn cut_here(&mut self) {
        let cut = self.manifest.as_ref().map(|manifest| Cut { epoch: manifest.epoch, end: self.end });
        self.cuts.extend(cut);
        self.cuts.dedup();
        self.cuts.drain(..self.cuts.len().saturating_sub(MAX_CUTS));
    }

    pub fn has_cut_off(&self, epoch: u64, position: Position) -> bool {
        self.cuts.iter().find(|cut| cut.epoch >= epoch).is_some_and(|cut| cut.end < position)
    }
}
