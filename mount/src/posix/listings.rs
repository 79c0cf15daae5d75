//! Reading directories.

use std::sync::Arc;

use spritefs_client::listing_position;
use spritefs_common::FileId;
use spritefs_proto::Kind;

use super::locks;
use super::opening::Opened;
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::{Outcome, in_directory};
use crate::kernel::Described;
use crate::open::{Listed, OpenDirectory};
use crate::tree::Located;

/// The entries from `first` on.
pub struct Page {
    pub entries: Arc<Vec<Listed>>,
    pub first: usize,
}

/// A page that can also answer the lookups of its entries. It does so as it is sent, when it is known which of them fit.
pub struct PageWithLookups {
    pub page: Page,
    pub cx: Arc<Context>,
    pub directory: Located,
}

impl PageWithLookups {
    /// The kernel must be given what this returns.
    pub fn look_up(&self, Listed { node, kind, name, .. }: &Listed) -> Option<Described> {
        let is_plain = *kind == Kind::File && self.cx.tree.border(self.directory.node, name).is_none();
        let file = is_plain.then(|| self.cx.kernel.look_up_listed(&self.directory, name, *node))??;
        locks::note_name(&self.cx, file.node, name);
        Some(file)
    }
}

pub fn open(cx: &Context, node: NodeId) -> Opened {
    let directory = cx.tree.locate(node);
    // The kernel may list it from its own cache.
    directory.client.prefetching().enter_directory(directory.file, directory.numbering.file(cx.kernel.parent(node)));
    let listing = cx.kernel.open_directory(&directory);
    let handle = cx.directories.add(OpenDirectory { node, feeds_kernel: listing.is_some() });
    Opened { handle, keeps_cache: listing == Some(true), bypasses_cache: listing.is_none() }
}

pub async fn list(cx: &Context, caller: Caller, handle: u64, after: u64) -> Outcome<Page> {
    let entries = match cx.directories.get(handle)? {
        (_, Some(entries)) if after > 0 => entries,
        (node, _) => entries(cx, caller, node).await?,
    };
    cx.directories.keep_listing(handle, entries.clone());
    Ok(Page { first: entries.partition_point(|entry| entry.position <= after), entries })
}

async fn entries(cx: &Context, caller: Caller, node: NodeId) -> Outcome<Arc<Vec<Listed>>> {
    let directory = cx.tree.locate(node);
    let dot = |position, node, name: &'static str| Listed { position, node, kind: Kind::Directory, name: name.into() };
    let mut entries = vec![dot(1, cx.tree.real(node), "."), dot(2, cx.tree.real(cx.kernel.parent(node)), "..")];
    entries.extend(directory.client.list("").await.map_err(in_directory)?.into_iter().map(|entry| Listed {
        position: listing_position(&entry.name),
        node: directory.numbering.node(FileId(entry.file)),
        kind: entry.kind(),
        name: entry.name,
    }));
    entries.sort_unstable_by(|one, other| (one.position, &one.name).cmp(&(other.position, &other.name)));
    for index in 1..entries.len() {
        entries[index].position = entries[index].position.max(entries[index - 1].position + 1);
    }
    cx.recorder.listed(caller, node);
    Ok(entries.into())
}

pub fn release(cx: &Context, handle: u64) -> Outcome<()> {
    let open = cx.directories.take(handle)?;
    cx.kernel.state().inodes.close_directory(open.node, open.feeds_kernel);
    Ok(())
}
