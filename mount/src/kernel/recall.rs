//! Taking back what the kernel has cached.
//!
//! | What | Its notice waits for | If that is itself waiting for a recall |
//! | --- | --- | --- |
//! | Attributes, a listing | nothing | |
//! | Pages | a read or write of them | The notice goes on alone. Reads ask for attributes first, and so wait for it |
//! | A name | any request in its directory | The server makes one of the two changes yield, and the kernel retries it |

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use spritefs_client::Borrower;
use spritefs_common::FileId;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};

use super::Kernel;
use super::state::{Busy, Inode, Notice, UNKNOWN};
use crate::NodeId;
use crate::caller::Progress;
use crate::tree::Numbering;

/// For a lock on a page that none of our requests explains.
const UNEXPLAINED_WAIT: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(1);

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

    async fn let_go_of_names(&self, directory: FileId, names: &[Bytes]) -> bool {
        self.kernel.let_go_of_names(self.numbering.node(directory), names).await
    }

    fn shed(&self, files: &[FileId]) {
        let (kernel, nodes) =
            (self.kernel.clone(), Vec::from_iter(files.iter().map(|file| self.numbering.node(*file))));
        spawn_blocking(move || kernel.notices.get().into_iter().for_each(|notices| notices.prune(&nodes)));
    }

    async fn write_back(&self, file: FileId) {
        let node = self.numbering.node(file);
        if self.kernel.pages(node, |pages| pages.may_have_stores()) {
            self.kernel.drop_pages_unless_stuck(node).await;
        }
    }

    fn note_stall(&self, file: FileId, begins: bool) {
        match begins {
            true => self.kernel.begin(self.numbering.node(file), Busy::Stall),
            false => self.kernel.pages(self.numbering.node(file), |pages| pages.end(Busy::Stall)),
        }
    }
}

pub fn warn_of_deadline(what: &str) {
    tracing::warn!("the kernel has not {what} in time; a call has waited for a deadline");
}

impl Kernel {
    /// Of all but its names.
    async fn let_go(self: &Arc<Kernel>, node: NodeId) {
        let has_pages = |inode: &mut Inode| {
            inode.pages.are_in_use() || inode.directory().is_some_and(|directory| directory.take_listing())
        };
        let Some(has_pages) = self.with(node, has_pages) else { return };
        // If it is about to move, they must find that out before they are next used.
        let below = self.state().inodes.open_directories_below(node);
        for node in below.into_iter().chain([node]) {
            self.expire_attributes(node).await;
        }
        if has_pages {
            self.drop_pages_unless_stuck(node).await;
        }
    }

    /// Returns whether the kernel has other names of the directory.
    async fn let_go_of_names(self: &Arc<Kernel>, directory: NodeId, names: &[Bytes]) -> bool {
        let notices = self.state().recall(directory, names, Instant::now());
        let movable = self.state().movable(directory, names);
        for node in movable {
            self.expire_attributes(node).await;
        }
        // Side by side, so that all are in the queue for the lock when a change that yields lets go of it.
        join_all(notices.into_iter().map(|notice| self.take_name(notice))).await;
        let (mut state, now) = (self.state(), Instant::now());
        let has_others = state.names.has_any(directory, now);
        if has_others && state.names.note_recall(directory) {
            let (kernel, sent) = (self.clone(), self.send(state.names.drain(directory, &state.threads, now)));
            tokio::spawn(async move {
                sent.await;
                kernel.state().names.end_drain(directory);
            });
        }
        has_others
    }

    /// This mount has changed the name through a stand-in, so the kernel does not know.
    pub async fn let_go_of_entry(self: &Arc<Kernel>, directory: NodeId, name: &[u8]) {
        self.let_go(directory).await;
        self.let_go_of_names(directory, &[Bytes::copy_from_slice(name)]).await;
    }

    async fn take_name(self: &Arc<Kernel>, notice: Notice) {
        let mut sent = pin!(self.send(vec![notice.clone()]));
        loop {
            let taken = self.name_taken.notified();
            if self.state().names.is_overtaken(&notice, Instant::now()) {
                return;
            }
            tokio::select! {
                () = &mut sent => return,
                () = taken => {}
            }
        }
    }

    /// After something that no recall has told of: a lapse, or a change that its caller did not wait for.
    pub async fn let_go_of_all(self: &Arc<Kernel>) {
        let (nodes, directories) = {
            let state = self.state();
            let lent = state.inodes.iter().filter(|(_, inode)| inode.has_lent_anything()).map(|(node, _)| node);
            (Vec::from_iter(lent), Vec::from_iter(state.names.directories()))
        };
        for node in nodes {
            self.let_go(node).await;
        }
        self.drain(&directories).await;
    }

    fn drain(self: &Arc<Kernel>, directories: &[NodeId]) -> impl Future<Output = ()> + use<> {
        let (state, now) = (self.state(), Instant::now());
        self.send(directories.iter().flat_map(|directory| state.names.drain(*directory, &state.threads, now)).collect())
    }

    pub fn has_doubts(&self, directories: &[NodeId]) -> bool {
        let (state, now) = (self.state(), Instant::now());
        directories.iter().any(|directory| !state.names.doubts(*directory, &state.threads, now).is_empty())
    }

    /// Returns once the kernel has no names of these directories, in which none are being lent.
    pub async fn drain_for_certain(self: &Arc<Kernel>, directories: &[NodeId]) {
        let mut progress = BTreeMap::new();
        loop {
            let doubts = {
                let (state, now) = (self.state(), Instant::now());
                let doubts =
                    directories.iter().flat_map(|directory| state.names.doubts(*directory, &state.threads, now));
                Vec::from_iter(doubts.map(|renewal| (renewal, state.threads.is_answered(&renewal))))
            };
            let mut is_certain = true;
            for (renewal, is_answered) in doubts {
                let thread = renewal.thread();
                match is_answered && progress.entry(thread).or_insert_with(|| Progress::of(thread)).has_run_on() {
                    true => self.state().threads.note_taken(&renewal),
                    false => is_certain = false,
                }
            }
            if is_certain {
                return self.drain(directories).await;
            }
            sleep(POLL_PERIOD).await;
        }
    }

    /// Before `thread` gets ESTALE. Its retry may change these directories.
    pub async fn expect_retry(self: &Arc<Kernel>, thread: u32, directories: &[NodeId], is_of_change: bool) {
        self.state().expect_retry(thread, directories, is_of_change, Instant::now());
        for directory in directories {
            self.expire_attributes(*directory).await;
        }
        if thread == UNKNOWN {
            drop(self.drain(directories));
        }
    }

    pub async fn expire_attributes(&self, node: NodeId) {
        let loan = || self.with(node, |inode| inode.loan(Instant::now())).flatten();
        let (Some(notices), Some(until)) = (self.notices.get(), loan()) else { return };
        // Unknown to the kernel, it is either on its way there or about to be forgotten. No event tells of the first.
        while !notices.expire_attributes(node) && loan().is_some() {
            sleep(POLL_PERIOD).await;
        }
        self.with(node, |inode| inode.end_loan(until));
    }

    async fn drop_pages_unless_stuck(self: &Arc<Kernel>, file: NodeId) {
        let mut dropping = pin!(self.drop_pages(file));
        loop {
            let (changed, written) = (self.waits_changed.notified(), self.pages(file, |pages| pages.stores.written));
            if self.pages(file, |pages| pages.is_stuck()) {
                return;
            }
            tokio::select! {
                biased;
                () = &mut dropping => return,
                () = changed => {}
                () = sleep(UNEXPLAINED_WAIT) => {
                    if self.pages(file, |pages| !pages.is_transferring() && pages.stores.written == written) {
                        return warn_of_deadline("dropped a file's pages");
                    }
                }
            }
        }
    }

    /// The future ends when they have landed, or the loans have run out. They go on if it is dropped.
    fn send(self: &Arc<Kernel>, notices: Vec<Notice>) -> impl Future<Output = ()> + use<> {
        let (kernel, until) = (self.clone(), notices.iter().map(|notice| notice.until).max());
        let send = move || {
            for notice in notices {
                kernel.notices.get().inspect(|notices| notices.take_name(notice.directory, &notice.name, notice.drops));
                kernel.state().names.landed(&notice);
                kernel.name_taken.notify_waiters();
            }
        };
        let sent = until.map(|until| (until, spawn_blocking(send)));
        async move {
            if let Some((until, sent)) = sent
                && let began = Instant::now()
                && timeout_at(until, sent).await.is_err()
                && began.elapsed() > UNEXPLAINED_WAIT
            {
                warn_of_deadline("let go of a name");
            }
        }
    }
}
