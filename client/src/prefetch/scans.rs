//! What a caller needs to run ahead of a program that goes through a tree.

use bytes::Bytes;
use spritefs_common::{FileId, Result};
use spritefs_proto::{Kind, ListRequest, Path, Terms};

use crate::cache::blocks_of;
use crate::files::DemandRead;
use crate::{Client, Prefetch};

/// A regular file, as the leases show it.
#[derive(Clone)]
pub struct Sibling {
    pub name: Bytes,
    pub file: FileId,
    pub size: u64,
}

impl Client {
    pub fn follows_scans(&self) -> bool {
        self.is_leasing && self.prefetcher.is_some() && self.config.prefetch != Prefetch::Rescue
    }

    /// Those of the directory's files that are leased, and of which the server has bytes that the cache lacks.
    pub fn uncached_files(&self, directory: FileId) -> Vec<Sibling> {
        let cache = self.cache();
        let listing = cache.leases.get(directory).and_then(|held| held.listing.as_ref());
        let files =
            listing.into_iter().flat_map(|listing| listing.nodes()).filter(|(_, node)| node.kind() == Kind::File);
        let sibling = |(name, node): (&Bytes, spritefs_proto::walk::Node)| {
            let attributes = cache.leases.get(node.id())?.attributes;
            cache.lacks_start_of(&attributes).then(|| Sibling {
                name: name.clone(),
                file: node.id(),
                size: attributes.size,
            })
        };
        files.filter_map(sibling).collect()
    }

    pub fn lacks_start_of(&self, file: FileId) -> bool {
        let cache = self.cache();
        cache.leases.get(file).is_some_and(|held| cache.lacks_start_of(&held.attributes))
    }

    /// In one call, so that they are compressed as a whole. They must fit its limits.
    pub async fn fetch_whole(&self, files: &[Sibling]) -> Result<()> {
        let _ahead_of_predictions = DemandRead::begin(&self.demand_reads);
        let _shared = self.fetching_ahead.read().await;
        let missing = files.iter().filter(|sibling| self.lacks_start_of(sibling.file));
        self.fetch_batch(missing.map(|sibling| (sibling.file, vec![blocks_of(&(0..sibling.size))])).collect()).await
    }

    /// Gets the leases that come with the first page of a listing. Returns the directories that are known to be in it.
    pub async fn list_ahead(&self, directory: FileId) -> Result<Vec<FileId>> {
        let known = |must_be_complete: bool| {
            let cache = self.cache();
            let listing = cache.leases.get(directory)?.listing.as_ref()?;
            let inside = listing.nodes().filter(|(_, node)| node.is_directory()).map(|(_, node)| node.id());
            (listing.is_complete() || !must_be_complete).then(|| inside.collect())
        };
        if let Some(inside) = known(true) {
            return Ok(inside);
        }
        let path = Path::of_file(directory);
        let mut errand = self.lookup(&path, Terms::default()).await?;
        errand.send(ListRequest { call: None, path: Some(path), after: Bytes::new() }).await.0?;
        Ok(known(false).unwrap_or_default())
    }
}
