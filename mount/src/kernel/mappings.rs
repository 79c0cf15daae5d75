//! What programs have stored through mappings. The kernel writes it, a page at a time, when told to drop the pages.

use std::pin::pin;
use std::sync::Arc;

use spritefs_common::{Error, Result};
use tokio::time::timeout_at;

use super::{Kernel, Node, Pages};
use crate::NodeId;
use crate::failure::Outcome;
use crate::tree::Located;

/// Counts of the writes of such pages.
#[derive(Clone, Copy, Default)]
pub struct Stores {
    /// In progress, and behind no recall. So a recall can wait for them.
    pub flowing: u32,
    pub written: u64,
    failed: u64,
}

impl Kernel {
    pub async fn follow_store<T>(
        &self,
        file: NodeId,
        flows: bool,
        write: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        self.with(file, |node| node.stores.flowing += u32::from(flows));
        let outcome = write.await;
        self.with(file, |Node { stores, .. }| {
            stores.flowing = stores.flowing.saturating_sub(flows.into());
            *if outcome.is_ok() { &mut stores.written } else { &mut stores.failed } += 1;
        });
        outcome
    }

    pub(super) fn stores(&self, file: NodeId) -> Stores {
        self.with(file, |node| node.stores).unwrap_or_default()
    }

    pub(super) fn may_have_stores(&self, file: NodeId) -> bool {
        self.with(file, |node| node.mappable_opens > 0 && (node.pages != Pages::Empty || node.droppings > 0))
            == Some(true)
    }

    /// Returns once the client has them all. Unlike a recall, it holds up nobody, so it waits as long as a call would.
    pub async fn collect_stores(self: &Arc<Kernel>, file: &Located) -> Result<()> {
        if !self.may_have_stores(file.node) {
            return Ok(());
        }
        let (first, mut dropping) = (self.stores(file.node), pin!(self.drop_pages(file.node)));
        loop {
            let before = self.stores(file.node);
            let is_done = timeout_at(file.client.deadline(), &mut dropping).await.is_ok();
            let after = self.stores(file.node);
            if after.failed > first.failed || (!is_done && after.written == before.written) {
                return Err(Error::unavailable("what was stored through a mapping is not all on the server"));
            } else if is_done {
                return Ok(());
            }
        }
    }
}
