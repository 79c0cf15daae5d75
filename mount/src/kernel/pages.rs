//! Dropping the kernel's pages of a file, and collecting what programs have stored in them through mappings. The kernel
//! writes such stores, a page at a time, when it is told to drop the pages.

use std::pin::pin;
use std::sync::Arc;

use spritefs_client::Edition;
use spritefs_common::{Error, Result};
use tokio::time::timeout_at;

use super::Kernel;
use super::state::{Busy, Pages};
use crate::NodeId;
use crate::tree::Located;

impl Located {
    pub fn edition(&self) -> Option<Edition> {
        self.client.contents(self.file).map(|contents| contents.edition)
    }
}

/// Counts as [`Busy`] until it is dropped.
pub struct Occupation(Arc<Kernel>, NodeId, Busy);

impl Drop for Occupation {
    fn drop(&mut self) {
        self.0.pages(self.1, |pages| pages.end(self.2));
    }
}

impl Kernel {
    /// The default, for a file that the kernel has forgotten.
    pub fn pages<T: Default>(&self, file: NodeId, change: impl FnOnce(&mut Pages) -> T) -> T {
        self.with(file, |inode| change(&mut inode.pages)).unwrap_or_default()
    }

    pub fn occupy(self: &Arc<Kernel>, file: NodeId, busy: Busy) -> Occupation {
        self.begin(file, busy);
        Occupation(self.clone(), file, busy)
    }

    pub(super) fn begin(&self, file: NodeId, busy: Busy) {
        let begin = |pages: &mut Pages| {
            pages.begin(busy);
            pages.is_stuck()
        };
        if self.pages(file, begin) {
            self.waits_changed.notify_waiters();
        }
    }

    /// Returns whether the kernel may keep its pages.
    pub fn opened(&self, file: &Located, is_mappable: bool) -> bool {
        let inodes = &mut self.state().inodes;
        let keeps = inodes.get_mut(file.node).is_some_and(|inode| inode.pages.opened(file.edition(), is_mappable));
        inodes.note_opens(file.node);
        keeps
    }

    pub fn closed(&self, file: NodeId, was_mappable: bool) {
        let inodes = &mut self.state().inodes;
        inodes.get_mut(file).into_iter().for_each(|inode| inode.pages.closed(was_mappable));
        inodes.note_opens(file);
    }

    /// Before the answer that fills pages. `before` is the file's edition when the request came.
    pub fn filled(&self, file: &Located, before: Option<Edition>) {
        self.pages(file.node, |pages| pages.filled(before.filter(|_| before == file.edition())));
    }

    pub fn has_old_pages(&self, file: &Located) -> bool {
        self.pages(file.node, |pages| !pages.are_good(file.edition()))
    }

    /// The pages go afterwards, in case that byte has been written meanwhile.
    pub async fn lengthen(self: &Arc<Kernel>, file: NodeId, size: u64, last_byte: u8) {
        let kernel = self.clone();
        let lengthen = move || _ = kernel.notices.get().inspect(|notices| notices.lengthen(file, size, last_byte));
        _ = tokio::task::spawn_blocking(lengthen).await;
        self.drop_pages(file).await;
        self.pages(file, |pages| pages.reached(size));
    }

    /// It goes on if the future is dropped.
    pub fn drop_pages(self: &Arc<Kernel>, file: NodeId) -> impl Future<Output = ()> + use<> {
        let dropping = self.occupy(file, Busy::Dropping);
        let sent = tokio::task::spawn_blocking(move || {
            let dropping = dropping;
            dropping.0.notices.get().inspect(|notices| notices.drop_pages(file));
        });
        async { _ = sent.await }
    }

    /// Mappings use pages without asking, so those that nothing vouches for must not stay long.
    pub fn drop_unvouched_pages(self: &Arc<Kernel>, locate: impl Fn(NodeId) -> Located) {
        for file in self.open_files().into_iter().map(locate) {
            if self.pages(file.node, |pages| pages.is_idle() && !pages.are_good(file.edition())) {
                drop(self.drop_pages(file.node));
            }
        }
    }

    pub fn open_files(&self) -> Vec<NodeId> {
        self.state().inodes.open_files().collect()
    }

    /// Returns once the client has them all. Unlike a recall, it holds up nobody, so it waits as long as a call would.
    pub async fn collect_stores(self: &Arc<Kernel>, file: &Located) -> Result<()> {
        if !self.pages(file.node, |pages| pages.may_have_stores()) {
            return Ok(());
        }
        let stores = || self.pages(file.node, |pages| pages.stores);
        let (first, mut dropping) = (stores(), pin!(self.drop_pages(file.node)));
        loop {
            let before = stores();
            let is_done = timeout_at(file.client.deadline(), &mut dropping).await.is_ok();
            let after = stores();
            if after.failed > first.failed || (!is_done && after.written == before.written) {
                return Err(Error::unavailable("what was stored through a mapping is not all on the server"));
            } else if is_done {
                return Ok(());
            }
        }
    }
}
