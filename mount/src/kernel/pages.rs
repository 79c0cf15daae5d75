//! Whether the pages that the kernel has of a file can still be believed.

use std::sync::Arc;

use spritefs_client::Edition;

use super::{Kernel, Node};
use crate::NodeId;
use crate::tree::Located;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Pages {
    #[default]
    Empty,
    Of(Edition),
    /// Read while the file could not be cached, or under several editions.
    Mixed,
}

impl Located {
    pub fn edition(&self) -> Option<Edition> {
        self.client.contents(self.file).map(|contents| contents.edition)
    }
}

impl Node {
    fn has_current_pages(&self, file: &Located) -> bool {
        self.droppings == 0 && matches!(self.pages, Pages::Of(edition) if file.edition() == Some(edition))
    }

    pub(super) fn has_good_pages(&self, file: &Located) -> bool {
        (self.droppings == 0 && self.pages == Pages::Empty) || self.has_current_pages(file)
    }
}

impl Kernel {
    /// Returns whether the kernel may keep its pages. If not, it drops them before the open returns.
    pub fn opened(&self, file: &Located, is_mappable: bool) -> bool {
        let mut ledger = self.ledger.lock();
        ledger.open.insert(file.node);
        let Some(node) = ledger.nodes.get_mut(&file.node) else { return false };
        let keeps = node.has_current_pages(file);
        // An earlier open could read them before this one returns.
        if !keeps && node.opens == 0 {
            node.pages = Pages::Empty;
        }
        (node.opens, node.mappable_opens) = (node.opens + 1, node.mappable_opens + u32::from(is_mappable));
        keeps
    }

    pub fn closed(&self, file: NodeId, was_mappable: bool) {
        let mut ledger = self.ledger.lock();
        let Some(node) = ledger.nodes.get_mut(&file) else { return };
        node.opens = node.opens.saturating_sub(1);
        node.mappable_opens = node.mappable_opens.saturating_sub(was_mappable.into());
        if node.opens == 0 {
            ledger.open.remove(&file);
        }
    }

    /// Before the reply that fills pages. `before` is the file's edition when the request came.
    pub fn filled(&self, file: &Located, before: Option<Edition>) {
        self.with(file.node, |node| {
            let added = before.filter(|_| before == file.edition()).map_or(Pages::Mixed, Pages::Of);
            node.pages = if node.pages == Pages::Empty || node.pages == added { added } else { Pages::Mixed };
        });
    }

    /// The file has been written past the kernel's pages.
    pub fn bypassed(&self, file: NodeId) {
        self.with(file, |node| node.pages = if node.pages == Pages::Empty { Pages::Empty } else { Pages::Mixed });
    }

    /// The kernel takes the file to reach at least this far, once a write has been answered.
    pub fn reached(&self, file: NodeId, end: u64) {
        self.with(file, |node| node.least_size = node.least_size.max(end));
    }

    pub fn emptied(&self, file: NodeId) {
        self.with(file, |node| node.least_size = 0);
    }

    pub fn has_good_pages(&self, file: &Located) -> bool {
        self.with(file.node, |node| node.has_good_pages(file)).unwrap_or(true)
    }

    pub fn may_be_shorter(&self, file: NodeId, size: u64) -> bool {
        self.with(file, |node| node.least_size < size) == Some(true)
    }

    /// The pages go afterwards, in case that byte has been written meanwhile.
    pub async fn lengthen(self: &Arc<Kernel>, file: NodeId, size: u64, last_byte: u8) {
        let kernel = self.clone();
        let lengthen = move || _ = kernel.notices.get().inspect(|notices| notices.lengthen(file, size, last_byte));
        _ = tokio::task::spawn_blocking(lengthen).await;
        self.drop_pages(file).await;
        self.reached(file, size);
    }

    /// It goes on if the future is dropped.
    pub fn drop_pages(self: &Arc<Kernel>, file: NodeId) -> impl Future<Output = ()> + use<> {
        self.with(file, |node| (node.pages, node.droppings) = (Pages::Empty, node.droppings + 1));
        let kernel = self.clone();
        let dropping = tokio::task::spawn_blocking(move || {
            kernel.notices.get().inspect(|notices| notices.drop_pages(file));
            kernel.with(file, |node| node.droppings = node.droppings.saturating_sub(1));
        });
        async { _ = dropping.await }
    }

    /// Mappings use pages without asking, so those that nothing vouches for must not stay long.
    pub fn drop_unvouched_pages(self: &Arc<Kernel>, locate: impl Fn(NodeId) -> Located) {
        for file in self.open_files().into_iter().map(locate) {
            let is_due = |node: &mut Node| node.waiting + node.droppings == 0 && !node.has_good_pages(&file);
            if self.with(file.node, is_due) == Some(true) {
                drop(self.drop_pages(file.node));
            }
        }
    }

    pub fn open_files(&self) -> Vec<NodeId> {
        self.ledger.lock().open.iter().copied().collect()
    }
}
