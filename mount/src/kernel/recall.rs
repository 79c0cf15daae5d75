//! Taking back what the kernel has cached, without ever waiting for a request that may be waiting for this recall.
//!
//! | What | Its notice waits for | If that waits for the server |
//! | --- | --- | --- |
//! | Attributes | nothing | |
//! | Pages | a read or write of them | The notice goes on alone. Reads ask for attributes first, and so wait for it |
//! | Names | any request in the directory | A new epoch drops all names, or else they are waited out |

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use spritefs_client::Borrower;
use spritefs_common::FileId;
use spritefs_proto::Kind;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Kernel, LentName, Node, Pages, SLACK};
use crate::NodeId;
use crate::tree::Numbering;

/// For a request that waits for the server, in case it is not behind this recall.
const PATIENCE: Duration = Duration::from_millis(50);
/// For a lock that none of our requests explains.
const BACKSTOP: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(1);
/// For a caller to run again after we have answered it.
const SETTLING: Duration = Duration::from_millis(20);

pub struct KernelBorrower {
    pub kernel: Arc<Kernel>,
    pub numbering: Numbering,
}

#[async_trait]
impl Borrower for KernelBorrower {
    async fn let_go(&self, files: &[FileId]) {
        for file in files {
            self.kernel.let_go(self.numbering.node(*file)).await;
        }
    }

    async fn write_back(&self, file: FileId) {
        self.kernel.write_back(self.numbering.node(file)).await;
    }
}

/// How one name is taken back.
struct Taking {
    name: Box<[u8]>,
    lent: LentName,
    /// The kernel renews a name under no lock, so a reply that has just gone out could undo an expiry.
    is_fresh: bool,
    /// Dropping it would show it as deleted to whoever has it open or stands in it.
    is_in_use: bool,
}

impl Kernel {
    pub async fn let_go(self: &Arc<Kernel>, node: NodeId) {
        let look = |node: &mut Node| {
            let has_pages = node.opens > 0 && (node.pages != Pages::Empty || node.droppings > 0);
            node.has_unvouched_listing = node.listers > 0;
            (node.listing.take().is_some() || node.listers > 0, has_pages, !node.names.is_empty())
        };
        let Some((has_listing, has_pages, has_names)) = self.with(node, look) else { return };
        self.expire_attributes(node).await;
        if has_listing || has_pages {
            self.unless_stuck(node, self.drop_pages(node)).await;
        }
        if has_names {
            self.take_names(node).await;
        }
    }

    /// After something that no recall has told of: a lapse, or a change that its caller did not wait for.
    pub async fn let_go_of_all(self: &Arc<Kernel>) {
        let has_any =
            |node: &Node| node.lent.is_some() || node.listing.is_some() || node.listers > 0 || !node.names.is_empty();
        let nodes =
            Vec::from_iter(self.ledger.lock().nodes.iter().filter(|(_, node)| has_any(node)).map(|(id, _)| *id));
        for node in nodes {
            self.let_go(node).await;
        }
    }

    /// What has been stored through a mapping.
    async fn write_back(self: &Arc<Kernel>, file: NodeId) {
        if self.may_have_stores(file) {
            self.unless_stuck(file, self.drop_pages(file)).await;
        }
    }

    pub async fn expire_attributes(&self, node: NodeId) {
        let (Some(notices), Some(Some(lent))) = (self.notices.get(), self.with(node, |node| node.lent)) else { return };
        // Unknown to the kernel, it is either on its way there or about to be forgotten.
        while lent.is_running() && !notices.expire_attributes(node) && self.with(node, |_| ()).is_some() {
            sleep(RETRY).await;
        }
        self.with(node, |node| node.lent.take_if(|newest| *newest == lent));
    }

    fn is_waiting(&self, node: NodeId) -> bool {
        self.with(node, |node| node.waiting > node.stores.flowing) == Some(true)
    }

    /// Returns whether the notice went through.
    async fn unless_stuck(&self, node: NodeId, notice: impl Future) -> bool {
        let (mut notice, mut deadline, mut stores) = (pin!(notice), Instant::now() + BACKSTOP, self.stores(node));
        while timeout(PATIENCE, &mut notice).await.is_err() {
            let before = std::mem::replace(&mut stores, self.stores(node));
            if stores.written > before.written {
                deadline = Instant::now() + BACKSTOP;
            } else if self.is_waiting(node) || (stores.flowing == 0 && Instant::now() >= deadline) {
                return false;
            }
        }
        true
    }

    async fn take_names(self: &Arc<Kernel>, directory: NodeId) {
        let (takings, deadline) = (self.takings(directory), Instant::now() + PATIENCE);
        let Some(until) = takings.iter().map(|taking| taking.lent.lent.until).max() else { return };
        let newest_in_use = takings.iter().filter(|taking| taking.is_in_use).map(|taking| taking.lent.lent.at).max();
        if let Some(at) = newest_in_use.filter(|at| at.elapsed() < SETTLING) {
            sleep_until(at + SETTLING).await;
        }
        while self.is_waiting(directory) && Instant::now() < deadline {
            sleep(RETRY).await;
        }
        if self.is_waiting(directory) || !self.unless_stuck(directory, self.send(directory, &takings)).await {
            match self.notices.get().filter(|notices| notices.has_epochs()) {
                Some(notices) => notices.begin_epoch(),
                None => sleep_until(until).await,
            }
        }
        self.with(directory, |node| {
            for Taking { name, lent, .. } in takings.iter() {
                if node.names.get(name) == Some(lent) {
                    node.names.remove(name);
                }
            }
        });
        let doubtful =
            Arc::from_iter(takings.iter().filter(|taking| taking.is_fresh && taking.is_in_use).map(Taking::again));
        if !doubtful.is_empty() {
            let kernel = self.clone();
            tokio::spawn(async move {
                sleep(SLACK).await;
                kernel.send(directory, &doubtful).await
            });
        }
    }

    fn takings(&self, directory: NodeId) -> Arc<[Taking]> {
        let nodes = &self.ledger.lock().nodes;
        let names = nodes.get(&directory).into_iter().flat_map(|directory| &directory.names);
        let taking = |name: &[u8], lent: &LentName| Taking {
            name: name.into(),
            lent: *lent,
            is_fresh: lent.lent.at.elapsed() < SLACK,
            is_in_use: nodes.get(&lent.node).is_some_and(|node| node.opens > 0 || node.attributes.kind() != Kind::File),
        };
        names.filter(|(_, name)| name.lent.is_running()).map(|(name, lent)| taking(name, lent)).collect()
    }

    fn send(self: &Arc<Kernel>, directory: NodeId, takings: &Arc<[Taking]>) -> tokio::task::JoinHandle<()> {
        let (kernel, takings) = (self.clone(), takings.clone());
        spawn_blocking(move || {
            let Some(notices) = kernel.notices.get() else { return };
            for Taking { name, is_fresh, is_in_use, .. } in takings.iter() {
                if *is_fresh && !is_in_use {
                    notices.drop_name(directory, name)
                } else {
                    notices.expire_name(directory, name)
                }
            }
        })
    }

    /// For a name that a rename is about to bring. Returns once the notice is on its way: it waits for the rename.
    pub async fn expire_name_next(self: &Arc<Kernel>, directory: NodeId, name: &[u8]) {
        let (kernel, name, (started, start)) = (self.clone(), name.to_vec(), tokio::sync::oneshot::channel());
        spawn_blocking(move || {
            _ = started.send(());
            kernel.notices.get().inspect(|notices| notices.expire_name(directory, &name));
        });
        _ = start.await;
    }
}

impl Taking {
    fn again(&self) -> Taking {
        Taking { name: self.name.clone(), is_fresh: false, ..*self }
    }
}
