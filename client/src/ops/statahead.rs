//! Choosing the leases that a lookup asks for ahead, in a directory whose files do not all fit the cache.

use spritefs_common::FileId;
use spritefs_proto::walk::Place;

use super::context::Context;
use crate::cache::Cache;
use crate::scans::Named;

/// The files whose leases to ask for along with that of the file at `place`, which the cache lacks.
pub fn lease_ahead(cx: &Context, place: &Place) -> Vec<u64> {
    let count = cx.config.follows_scans().then(|| Some(cx.cache().leases.listing(place.directory)?.weight())).flatten();
    let (Some(count), Ok((name, node))) = (count, place.occupant()) else { return Vec::new() };
    if node.is_directory() {
        return Vec::new();
    }
    let (missed, files) = ((name.clone(), node.id()), || named_files(&cx.cache(), place.directory, |_| true));
    let ahead = cx.scanner.tell(|scans| scans.lease_ahead((place.directory, &missed), count, cx.now(), files));
    let cache = cx.cache();
    let is_sole = |file| cache.leases.sole(file).is_some();
    let lacks = |file: &FileId| cache.leases.get(*file).is_none() || (is_sole(place.directory) && !is_sole(*file));
    ahead.into_iter().filter(lacks).map(|file| file.0).collect()
}

/// In the order of their names.
pub fn named_files(cache: &Cache, directory: FileId, is_wanted: impl Fn(FileId) -> bool) -> Vec<Named> {
    let nodes = cache.leases.listing(directory).into_iter().flat_map(|listing| listing.nodes());
    let wanted = nodes.filter(|(_, node)| !node.is_directory() && is_wanted(node.id()));
    wanted.map(|(name, node)| (name.clone(), node.id())).collect()
}
